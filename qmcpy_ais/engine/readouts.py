"""Fitting a problem's `Readout` between stages, so that each stage has a fixed integrand."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimands.coefficients import Regression, regression
from qmcpy_ais.estimands.exceedances import Exceedances
from qmcpy_ais.estimands.inversion import TailGoal
from qmcpy_ais.estimands.residuals import Residuals
from qmcpy_ais.estimands.thresholds import better_thresholds, first_thresholds
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.execution.tasks import Execute
from qmcpy_ais.pilots.protocol import HALF_WIDTH, Plan
from qmcpy_ais.proposals import Chain

# The points of a first pilot for coefficients, and the least of a later one.
_PILOT = 512
# New thresholds need room for so many times the points that they discard.
_ROOM = 3
# A run is long from so many points, if its error falls as 1/n.
_LONG = 2**12


def started(job: Job, state: State, execute: Execute) -> State:
    """A state with a first readout, if its problem has one."""
    readout = job.problem.readout
    if isinstance(readout, Exceedances):
        pilots = PilotRunner(job, replace(state, readout=readout), execute)
        pilots.adopt(first_thresholds(readout, pilots))
        return pilots.close(None)
    if isinstance(readout, Residuals):
        unused = replace(readout, coefficients=0 * readout.means)
        pilots = PilotRunner(job, replace(state, readout=unused), execute)
        fit = regression(job, unused, pilots, nominal := Chain(job.problem.d), _PILOT)
        # A proposal can lay one kink along an axis, and a residual has those of its controls too.
        # So a long run learns for the integrand first, and then sees what the controls add.
        if fit:
            pilots.adopt(unused if _is_long(job, fit) else fit.residuals)
            pilots.note_whole(fit.sample, nominal)
        return pilots.close(None)
    return state


def with_floors(job: Job, state: State, verdict: Verdict) -> State:
    """The state, with what its estimate shows of the quantiles under a shortfall."""
    goal, estimate = job.goal_at(state), state.estimate
    if not (isinstance(goal, TailGoal) and goal.tails.shortfall and estimate):
        return state
    tails = (goal.tail(k, estimate, verdict.margin) for k in range(job.problem.outputs))
    floors = np.fmax(goal.tails.floors, [each.quantile()[1] for each in tails])
    return replace(state, readout=replace(goal.tails, floors=floors))


def moved_thresholds(
    job: Job, state: State, plan: Plan, verdict: Verdict, execute: Execute
) -> State | None:
    """If those of the stage will not do, a state that asks for a new stage under others."""
    goal, estimate = job.goal_at(state), state.estimate
    if not (isinstance(goal, TailGoal) and estimate):
        return None
    pilots, count = PilotRunner(job, state, execute), int(estimate.count.max())
    room = (pilots.remaining - len(pilots.important.kept)) // plan.cost
    if room < _ROOM * count or not (tails := better_thresholds(goal, estimate, verdict, room)):
        return None
    pilots.adopt(tails)
    return pilots.close(job.strategy.restarted(state.memory, count))


def refitted_coefficients(
    job: Job, state: State, plan: Plan, verdict: Verdict | None, execute: Execute
) -> State | None:
    """After a review, for a stage that is about to open, or for one that began without any."""
    old, stage = state.readout, state.stage
    # A baseline that was found under some coefficients would be wrong under others.
    if not (isinstance(old, Residuals) and stage) or job.strategy.pools or np.any(plan.baseline):
        return None
    first = (stage.number, stage.blocks) == (0, 1) and verdict and verdict.needed.any()
    if not ((opening := plan.stage != stage.number) or (first and not old.coefficients.any())):
        return None
    pilots = PilotRunner(job, state, execute)
    if _ROOM * (len(pilots.important.kept) + job.n_init) > pilots.remaining:
        return None
    points = max(min(plan.points or 0, state.n_total) / 2, _PILOT)
    if not (fit := regression(job, old, pilots, plan.proposal, points)):
        return None
    pilots.adopt(fit.residuals)
    pilots.note_whole(fit.sample, plan.proposal)
    same = opening or not fit.residuals.coefficients.any()
    return pilots.close(state.memory if same else job.strategy.restarted(state.memory, job.n_init))


def _is_long(job: Job, fit: Regression) -> bool:
    """Whether a run would be so long, even with its controls, that a proposal matters more."""
    if job.independent or job.strategy.pools or job.n_limit < _LONG:
        return False
    ends = job.goal.combination.bounds(fit.mean, HALF_WIDTH * fit.error)
    return bool(job.goal.tolerance.excess(*ends).max() > _LONG / len(fit.sample))
