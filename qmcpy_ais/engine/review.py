"""Showing a strategy its last block, and taking in what its pilots find."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.engine import missing
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.stages import least_rate
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.execution.tasks import Execute
from qmcpy_ais.pilots.protocol import Plan

# A review gives a larger excess as this one, since inf there means that the run spends a budget.
_LARGEST_EXCESS = 1e30


def reviewed(
    job: Job, state: State, plan: Plan, verdict: Verdict, execute: Execute
) -> tuple[State, Plan]:
    """Return the state and the plan after one step of the strategy's review of the last block."""
    strategy, pilots = job.strategy, PilotRunner(job, state, execute)
    review = _review_of(job, state, plan, verdict)
    memory = strategy.review(state.memory, review, pilots)
    while strategy.is_reviewing(memory):
        memory = strategy.review(memory, review, pilots)
    finished = not strategy.is_reviewing(memory)
    # Every earlier step of a review has evaluated something.
    has_news = pilots.spent > state.n_total or strategy.is_reviewing(state.memory)
    if finished:
        job.estimand.audit(pilots, has_news)
    after = pilots.close(memory, None if finished else state.unreviewed)
    plan = strategy.plan(memory)
    if not has_news and after.n_total == state.n_total:
        return after, plan

    # What the pilots have found bears on the estimate, which stands until the next block.
    important = pilots.important
    assert state.estimate
    estimate = state.estimate.lacking(important.unmet(review.value_range))
    if finished and len(important.kept) > important.capacity:
        log_weight = important.log_weights(plan.proposal)
        important = important.thinned(log_weight, plan.baseline, important.capacity)
    after = replace(after, estimate=estimate, important=important)
    return missing.settled(job, after, pilots.missing, pilots.followed, execute), plan


def _review_of(job: Job, state: State, plan: Plan, verdict: Verdict) -> Review:
    estimate, stage, doubts = state.estimate, state.stage, verdict.doubts
    assert estimate and stage and stage.tally and state.unreviewed is not None
    tally = stage.tally + stage.earlier.tally if stage.earlier else stage.tally
    spending = job.goal.tolerance.is_zero
    return Review(
        state.unreviewed,
        job.estimand.value_range(tally, plan.proposal, plan.baseline),
        count=plan.estimator.work_of(int(estimate.count.max())),
        mean=estimate.mean,
        error=job.estimand.telling_margins(estimate, verdict),
        tolerance=verdict.allowed,
        log_scale=estimate.log_scale,
        excess=np.inf if spending else min(float(verdict.excess.max()), _LARGEST_EXCESS),
        rate=least_rate(job, stage.tally, verdict),
        needed=verdict.needed,
        hits=estimate.hits,
        ess=estimate.ess,
        jump=tally.jump,
        doubtful=bool((doubts["few hits"] | doubts["heavy tail"]).any()),
        lacking=bool(doubts["unseen region"].any()),
        disagrees=bool(doubts["stages disagree"].any()),
    )
