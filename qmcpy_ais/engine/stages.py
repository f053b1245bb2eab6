"""What to sample next: the stage, and its next block."""

import numpy as np

from qmcpy_ais.engine.state import Job, Stage, State
from qmcpy_ais.estimation.sums import Observations, Tally
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.estimators import schedule
from qmcpy_ais.pilots.protocol import POPULATIONS, REPLICATIONS, Plan

# The journal holds every evaluation of a block of lines or of populations.
_MOST_JOURNALED = 3 * 2**19
# So many outputs at this level are few.
_FEW_OUTPUTS, _USUAL_ALPHA = 4, 0.01


def next_stage(job: Job, state: State, plan: Plan, verdict: Verdict | None) -> Stage:
    """The current stage if the plan still holds, or else a new one."""
    old, estimate = state.stage, state.estimate
    if old is None or old.tally is None or verdict is None or estimate is None:
        return Stage(plan.stage, state.draws, plan.weight, None, None)
    if plan.stage == old.number and not old.closed:
        return old
    if plan.pooled and not old.closed:
        return Stage(plan.stage, state.draws, plan.weight, pooled(job, old, old.tally), None)
    # Under other thresholds, the outputs are other integrals.
    curve, readout = old.tally.curve, state.readout
    moved = curve and readout and not np.array_equal(curve.thresholds, readout.fitted[0])
    return Stage(plan.stage, state.draws, plan.weight, None, None if moved else estimate)


def block_of(
    job: Job, state: State, stage: Stage, plan: Plan, verdict: Verdict | None
) -> schedule.Block | None:
    """The next block of a stage; `None` if `n_limit` or the sampler leaves no room for one."""
    room, limit = job.n_limit - state.n_total, job.stream.limit
    if plan.cost > 1:
        most = max(_MOST_JOURNALED // plan.cost, job.replications or POPULATIONS)
        room, limit = min(room // plan.cost, most), min(limit, most // 8)
    if stage.tally is None or verdict is None:
        spending = job.goal.tolerance.is_zero and (stage.before is not None or plan.lines)
        usual = schedule.BUDGET_REPLICATIONS if spending else _replications(job)
        usual = plan.rule.copies if plan.rule else usual
        usual = min(POPULATIONS, max(room, 2)) if plan.splitting else usual
        copies = 1 if job.independent else job.replications or usual
        return schedule.first_block(plan.points or job.n_init, copies, room, limit)
    copies = stage.tally.totals.shape[1]
    excess, n = float(verdict.excess.max()), stage.tally.count // copies
    fixed = job.replications is not None
    if plan.rule:
        return schedule.next_shifts(copies, n, excess, room, limit, fixed=fixed)
    rate = least_rate(job, stage.tally, verdict)
    return schedule.next_block(
        copies, n, excess, rate, room, limit, fixed=fixed, overhead=job.overhead
    )


def _replications(job: Job) -> int:
    """Few, to save time. The worst of many errors, or a far quantile, needs more of them."""
    few = job.problem.outputs * _USUAL_ALPHA <= _FEW_OUTPUTS * job.goal.alpha
    short = few and job.overhead and not job.strategy.pools
    return schedule.FEW_REPLICATIONS if short else REPLICATIONS


def least_rate(job: Job, tally: Tally, verdict: Verdict) -> float:
    """The slowest rate at which the error of an unfinished output has fallen."""
    return float(tally.rates[verdict.needed].min(initial=job.stream.best_rate))


def pooled(job: Job, stage: Stage, tally: Tally) -> Observations:
    """A stage's observations, with those of any earlier stages that stay in the estimate."""
    own = Observations.of(tally, job.independent, stage.weight)
    return own if stage.earlier is None else stage.earlier + own
