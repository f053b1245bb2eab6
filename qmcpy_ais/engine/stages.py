"""What to sample next: the stage, and its next block."""

import math
from dataclasses import replace

import numpy as np

from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.forecast import LARGEST_EXCESS, leading_rate, likely_rate
from qmcpy_ais.estimation.stage import Stage
from qmcpy_ais.estimation.sums import Observations, Tally
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.estimators import schedule
from qmcpy_ais.estimators.base import StageSoFar
from qmcpy_ais.pilots.budget import FUNDS_SHARE
from qmcpy_ais.pilots.protocol import Plan

# The most evaluations in a block whose observations take several each. The journal holds them all.
_MOST_JOURNALED = 3 * 2**19
# Such a block may always have this many observations, however dear they are.
_LEAST_JOURNALED = 64
# On a budget of this many first blocks, even a first stage may grow long.
_LONG_BUDGET = 8
# A goal is new to the strategy if it is this many times tighter than at the last review.
_FAR_TIGHTER = 3
# Up to this many outputs are few, at the usual chance of a miss.
_FEW_OUTPUTS = 4
# The usual chance that an interval misses.
_USUAL_ALPHA = 0.01
# A review may wait only while the run has room for this many times the stage that is foreseen.
_ROOM_FACTOR = 4


def next_stage(job: Job, state: State, plan: Plan, verdict: Verdict | None) -> Stage:
    """Return the current stage if the plan still holds, and else an earlier one or a new one."""
    old, estimate = state.stage, state.estimate
    if old is None or old.tally is None or verdict is None or estimate is None:
        return Stage(plan.stage, state.draws, plan.weight, None, None)
    if plan.stage == old.number and not old.closed:
        return old
    if plan.pooled and not old.closed:
        return Stage(plan.stage, state.draws, plan.weight, pooled(job, old, old.tally), None)
    if plan.filed and plan.filed.suit(state.fitted):
        return replace(plan.filed.stage, before=estimate)
    comparable = not state.readout or state.readout.has_integrals_of(old.tally)
    return Stage(plan.stage, state.draws, plan.weight, None, estimate if comparable else None)


def block_of(
    job: Job, state: State, stage: Stage, plan: Plan, verdict: Verdict | None
) -> schedule.Block | None:
    """Return the next block of a stage, or `None` if `n_limit` or the sampler leaves no room."""
    estimator = plan.estimator
    room, limit = job.n_limit - state.n_total, job.stream.limit
    if estimator.cost > 1:
        most = max(_MOST_JOURNALED // estimator.cost, job.replications or _LEAST_JOURNALED)
        room = min(room // estimator.cost, most)
        limit = min(limit, most // 8)
    if stage.tally is None or verdict is None or state.estimate is None:
        usual = estimator.first_copies(_replications(job, stage), room, job.goal.tolerance.is_zero)
        copies = 1 if job.independent else job.replications or usual
        return schedule.first_block(plan.points or job.n_init, copies, room, limit)
    copies = stage.tally.totals.shape[1]
    if plan.filed and stage is not state.stage:  # the verdict is on the stage that it has left
        excess, rate = plan.filed.excess, plan.filed.rate
    else:
        # An error foretells nothing while hits are few.
        excess = np.inf if verdict.doubts["few hits"].all() else float(verdict.excess.max())
        rate = measured_rate(job, stage.tally, state.estimate, verdict)
    n = stage.tally.count // copies
    is_news = _FAR_TIGHTER * max(plan.reviewed_excess, 1) < excess < np.inf
    may_add_copies = copies > 1 and not job.replications and n <= room
    if is_news and may_add_copies and stage is state.stage:
        more = min(math.ceil(job.n_init / n), copies, room // n)
        return schedule.Block(range(copies, copies + more), range(n))
    so_far = StageSoFar(
        copies,
        n=n,
        excess=excess,
        rate=rate,
        room=room,
        limit=limit,
        fixed=job.replications is not None,
        overhead=job.cost.step // estimator.cost,
    )
    return estimator.next_block(so_far)


def is_end_near(job: Job, state: State, plan: Plan, verdict: Verdict) -> bool:
    """Whether a stage in no doubt will end before any learning could pay.

    Such a stage needs no review until it has met its goal. That one then searches in full.
    """
    stage, estimate = state.stage, state.estimate
    assert stage and stage.tally and estimate
    if not (plan.is_patient and job.cost.step) or state.piloted or state.readout:
        return False
    excess = float(verdict.excess.max())
    if not 1 < excess < LARGEST_EXCESS or np.count_nonzero([*verdict.doubts.values()]):
        return False
    rate = likely_rate(measured_rate(job, stage.tally, estimate, verdict), job.independent)
    count = plan.estimator.cost * stage.tally.count
    horizon = count * excess ** (1 / rate)
    has_room = _ROOM_FACTOR * horizon < min(job.n_limit - state.n_total, job.stream.limit)
    return has_room and FUNDS_SHARE * (horizon - count) < job.cost.step


def _replications(job: Job, stage: Stage) -> int:
    """Return the usual randomizations of a new stage."""
    is_long = job.n_limit >= _LONG_BUDGET * job.n_init and not job.strategy.pools
    if job.goal.tolerance.is_zero and (is_long or stage.before is not None):
        return schedule.BUDGET_REPLICATIONS
    # Fewer save time. But the worst of many errors, or a far quantile, needs them all.
    few = job.problem.outputs * _USUAL_ALPHA <= _FEW_OUTPUTS * job.goal.alpha
    short = few and job.cost.call and not job.strategy.pools
    return schedule.FEW_REPLICATIONS if short else schedule.REPLICATIONS


def measured_rate(job: Job, tally: Tally, estimate: Estimate, verdict: Verdict) -> float:
    """Return the rate at which the errors have fallen that are furthest from their goal."""
    rate = leading_rate(tally.rates, np.log(estimate.error / verdict.allowed))
    return min(rate, job.stream.best_rate)


def pooled(job: Job, stage: Stage, tally: Tally) -> Observations:
    """Return a stage's observations, with those of any earlier stages that stay in the estimate."""
    own = Observations.of(tally, job.independent, stage.weight)
    return own if stage.earlier is None else stage.earlier + own
