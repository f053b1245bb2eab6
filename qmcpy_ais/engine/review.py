"""Showing a strategy its last block, and taking in what its pilots find."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.engine import missing
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.stages import least_rate
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimands.resolution import check_resolution
from qmcpy_ais.estimation.important_points import ValueRange
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.execution.tasks import Execute
from qmcpy_ais.pilots.protocol import Plan, Review


def reviewed(
    job: Job, state: State, plan: Plan, verdict: Verdict, execute: Execute
) -> tuple[State, Plan]:
    """The state and the plan after the strategy has seen the last block."""
    estimate, stage, doubts = state.estimate, state.stage, verdict.doubts
    assert estimate and stage and stage.tally and state.unreviewed is not None
    tally = stage.tally + stage.earlier.tally if stage.earlier else stage.tally
    error = verdict.margin.max(0)
    if job.problem.ratio:
        error[:-1] = (verdict.high - verdict.low).ravel() / 2 * estimate.mean[-1]
    review = Review(
        state.unreviewed,
        ValueRange.of(tally, plan.proposal, plan.baseline, job.problem.ratio),
        count=int(estimate.count.max()) * (plan.cost if plan.splitting else 1),
        mean=estimate.mean,
        error=error,
        tolerance=verdict.allowed,
        log_scale=estimate.log_scale,
        excess=np.inf if job.goal.tolerance.is_zero else min(float(verdict.excess.max()), 1e30),
        rate=least_rate(job, stage.tally, verdict),
        needed=verdict.needed,
        hits=estimate.hits,
        ess=estimate.ess,
        jump=tally.jump,
        doubtful=bool((doubts["few hits"] | doubts["heavy tail"]).any()),
        lacking=bool(doubts["unseen region"].any()),
        disagrees=bool(doubts["stages disagree"].any()),
    )
    pilots = PilotRunner(job, state, execute)
    memory = job.strategy.review(state.memory, review, pilots)
    if job.problem.ratio:
        check_resolution(pilots)
    after, plan = pilots.close(memory), job.strategy.plan(memory)
    if after.n_total == state.n_total:
        return after, plan
    # What the pilots have found bears on the estimate, which stands until the next block.
    important = pilots.important
    if job.problem.ratio and len(important.kept):
        seen = important.weighed(np.arange(len(important.kept)))
        job.problem.space.check_mass(seen.z, seen.log_factor + seen.log_weight)
    estimate = estimate.lacking(important.unmet(review.value_range))
    if len(important.kept) > important.capacity:
        log_weight = important.log_weights(plan.proposal)
        important = important.thinned(log_weight, plan.baseline, important.capacity)
    after = replace(after, estimate=estimate, important=important)
    return missing.settled(job, after, pilots.missing, pilots.followed, execute), plan
