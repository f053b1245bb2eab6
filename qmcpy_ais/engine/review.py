"""Showing a strategy its last block, and taking in what its pilots find."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.arrays import Mask
from qmcpy_ais.engine import missing
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.stages import measured_rate
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.engine.stopping import judge
from qmcpy_ais.estimation.forecast import HALF_WIDTH, TYPICAL_RATE
from qmcpy_ais.estimation.important_points import ValueRange
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.stage import StageSums
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.execution.tasks import Execute
from qmcpy_ais.pilots.protocol import Plan
from qmcpy_ais.proposals import Turn

# A review gives a larger excess as this one, since inf there means that the run spends a budget.
_LARGEST_EXCESS = 1e30


def reviewed(job: Job, state: State, plan: Plan, verdict: Verdict, execute: Execute) -> State:
    """Return the state after one step of the strategy's review of the last block."""
    strategy, pilots = job.strategy, PilotRunner(job, state, execute)
    if strategy.is_reviewing(state.memory):
        memory = strategy.proceed(state.memory, pilots)
    else:
        memory = strategy.review(state.memory, _review_of(job, state, plan, verdict), pilots)
    if strategy.is_reviewing(memory):
        after = replace(pilots.close(memory), unreviewed=state.unreviewed, piloted=True)
        if not (new := pilots.missing):
            return after
        return missing.settled(job, after, new, pilots.followed, execute)

    job.estimand.audit(pilots, has_news=state.piloted or pilots.spent > state.n_total)
    after = pilots.close(memory)
    if not state.piloted and after.n_total == state.n_total:
        return after
    after = _thinned(taken_in(job, after, plan), strategy.plan(memory))
    return missing.settled(job, after, pilots.missing, pilots.followed, execute)


def taken_in(job: Job, state: State, plan: Plan) -> State:
    """Return the state with an estimate that allows for what the pilots have found.

    The `plan` is that under which the estimate was sampled.
    """
    assert state.estimate and state.important
    unmet = state.important.unmet(_value_range(job, state, plan))
    return replace(state, estimate=state.estimate.lacking(unmet))


def _thinned(state: State, plan: Plan) -> State:
    """Cut the important points down to their capacity. Those that bear on the next block stay."""
    important = state.important
    if not important or len(important.kept) <= important.capacity:
        return state
    log_weight = important.log_weights(plan.proposal)
    return replace(
        state,
        important=important.rebalanced().thinned(log_weight, plan.baseline, important.capacity),
    )


def _whole_tally(state: State) -> Tally:
    stage = state.stage
    assert stage and stage.tally
    return stage.tally + stage.earlier.tally if stage.earlier else stage.tally


def _value_range(job: Job, state: State, plan: Plan) -> ValueRange:
    return job.estimand.value_range(_whole_tally(state), plan.proposal, plan.baseline)


def _review_of(job: Job, state: State, plan: Plan, verdict: Verdict) -> Review:
    if plan.unchecked and all(isinstance(step, Turn) for step in plan.proposal.steps):
        # That a search is still to come is no doubt about the points of the nominal law.
        verdict = judge(job, state, replace(plan, unchecked=False)) or verdict
    estimate, stage, doubts = state.estimate, state.stage, verdict.doubts
    assert estimate and stage and stage.tally and state.unreviewed is not None
    tally = _whole_tally(state)
    doubtful, lacking = doubts["few hits"] | doubts["heavy tail"], doubts["unseen region"]
    error = job.estimand.telling_margins(estimate, verdict)
    excess = min(float(verdict.excess.max()), _LARGEST_EXCESS)
    waiting = _waiting(job, state, verdict, doubtful | lacking | (estimate.hits == 0))
    if waiting.any():
        excess = float((error / verdict.allowed)[~waiting].max())
        error = np.where(waiting, np.minimum(error, excess * verdict.allowed), error)
    excess = np.inf if job.goal.tolerance.is_zero else excess
    rate = measured_rate(job, stage.tally, estimate, verdict)
    return Review(
        state.unreviewed,
        job.estimand.value_range(tally, plan.proposal, plan.baseline),
        count=plan.estimator.work_of(int(estimate.count.max())),
        mean=estimate.mean,
        error=error,
        tolerance=verdict.allowed,
        log_scale=estimate.log_scale,
        excess=excess,
        rate=rate,
        needed=verdict.needed & ~waiting,
        hits=estimate.hits,
        ess=estimate.ess,
        pareto_k=estimate.pareto_k,
        jump=np.maximum(tally.jump, plan.hazards.jump),
        doubtful=bool((doubtful & ~waiting).any()),
        lacks=lacking & ~waiting,
        disagrees=bool(doubts["stages disagree"].any()),
        waiting=waiting,
        sums=StageSums(stage, state.fitted, excess, rate),
    )


def _waiting(job: Job, state: State, verdict: Verdict, unsure: Mask) -> Mask:
    """Return the `unsure` outputs if the others are further from their goal, and else none."""
    estimate = state.estimate
    assert estimate
    if unsure.all() or not unsure.any() or job.goal.tolerance.is_zero or job.strategy.pools:
        return np.zeros_like(unsure)
    with np.errstate(all="ignore"):
        excess = HALF_WIDTH * (estimate.error + estimate.below + estimate.above) / verdict.allowed
        worst = excess[~unsure].max()
        horizon = estimate.count.max() * worst ** (1 / TYPICAL_RATE)
    # Their turn must come while there is still room for it.
    has_room = horizon < (job.n_limit - state.n_total) / 2
    goes_on = verdict.needed[~unsure].any() and has_room
    return unsure & bool(goes_on and (excess[unsure] < worst).all())
