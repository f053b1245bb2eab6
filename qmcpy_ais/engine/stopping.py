"""The verdict on a run's estimate, and whether the run ends there."""

from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from qmcpy_ais.arrays import Mask
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.flatness import BUDGET_SHARE, evaluations_to_trust
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.pilots.protocol import Plan

# The evaluations after which a run gives up on an integrand that has given only zeros.
_ZEROS_LIMIT = 2**20
# The evaluations after which it stops doubting an output that has given only rounding noise.
_NOISE_LIMIT = 2**20
# The evaluations after which it gives up on an integral that may diverge or lies beyond reach.
_LASTING_DOUBT_LIMIT = 2**20
# The evaluations after which it gives up on a tolerance that is below the rounding error.
_ROUNDING_LIMIT = 2**24
# A stage that contradicts the one before has the last word after this many blocks.
_PROBATION_BLOCKS = 4


def judge(job: Job, state: State, plan: Plan) -> Verdict | None:
    """Return the verdict on the latest estimate, or `None` if there is no estimate yet."""
    if state.estimate is None or state.stage is None:
        return None
    estimate = state.estimate
    if np.count_nonzero(plan.hazards.jump):
        estimate = replace(estimate, grain=estimate.grain_with(plan.hazards.jump))
    if plan.unchecked:
        # An unchecked constant is only as sure as if it had a jump of its own size. And nothing
        # bounds the regions that have not been ruled out.
        constant = (estimate.error <= estimate.rounding) & plan.estimator.averages_values
        size = np.where(estimate.peak > 0, estimate.peak, estimate.peak.max())
        estimate = replace(estimate, grain=np.where(constant, size, estimate.grain))
        if not np.any(plan.baseline) and not constant.any():
            estimate = replace(estimate, above=np.full_like(size, np.inf))
    largest_value = estimate.peak * estimate.count
    noise = (largest_value < plan.noise_level) & (state.n_total < _NOISE_LIMIT)
    missing = state.important and state.important.missing
    masses = missing.masses(estimate.log_scale) if missing else None
    early = state.stage.blocks < _PROBATION_BLOCKS
    goal, endless = job.goal_at(state), plan.hazards.endless
    verdict = goal.judge(estimate, state.found, early, noise, masses, endless)
    may_wait = state.n_total < BUDGET_SHARE * job.n_limit
    if may_wait and np.count_nonzero(flat := unconfirmed_constants(job, state, verdict)):
        return goal.judge(estimate, state.found, early, noise | flat, masses, endless)
    return verdict


def unconfirmed_constants(job: Job, state: State, verdict: Verdict) -> Mask:
    """Mark the outputs that have had one value only, where a few more points could yet matter.

    Margins show the way to any other value, so an estimand that has those needs no such wait. A
    strategy that pools makes no search, and a closed stage may have left finished outputs out.
    """
    estimate, stage = state.estimate, state.stage
    assert estimate and stage and stage.tally
    is_flat = stage.tally.low == stage.tally.high
    has_no_wait = job.estimand.has_margins or job.strategy.pools or stage.closed
    if not np.count_nonzero(is_flat) or has_no_wait or job.goal.tolerance.is_zero:
        return is_flat & False
    wanted = evaluations_to_trust(
        estimate.mean, verdict.allowed, job.goal.alpha, estimate.log_scale
    )
    # Terms that cancel, as under a perfect control, have been far from 0.
    has_cancelled = state.readout.subtracts if state.readout else False
    return is_flat & (state.n_total < wanted) & np.logical_not(has_cancelled)


def out_of_room(job: Job, state: State) -> str:
    """Return the status of a run that has no room for a block."""
    return "all_zero" if job.estimand.may_be_all_zero and not np.any(state.found) else "n_limit"


def ending(job: Job, state: State, plan: Plan, verdict: Verdict | None) -> str | None:
    """Return the status with which the run ends here, or `None` if it goes on."""
    if verdict is None or state.stage is None or state.estimate is None:
        return None
    awaits_new_stage = plan.stage != state.stage.number and not plan.pooled
    if not np.count_nonzero(state.found):
        # The outputs of a new readout may have had no point at all yet.
        untried = awaits_new_stage and state.readout is not None
        return "all_zero" if state.n_total >= _ZEROS_LIMIT and not untried else None
    if awaits_new_stage or state.estimate.is_blank:
        return None
    if not verdict.needed.any():
        return "converged"
    # No number of points clears these two doubts.
    doubts = dict(verdict.doubts)
    lost = doubts.pop("divergence", False) | doubts.pop("beyond reach", False)
    lost &= state.n_total >= _LASTING_DOUBT_LIMIT
    has_other_doubt = reduce(or_, doubts.values())
    if (has_other_doubt & np.logical_not(lost)).any():
        return None
    hopeless = (state.estimate.rounding > verdict.allowed) & (state.n_total >= _ROUNDING_LIMIT)
    stuck = verdict.rounded | hopeless | lost | (state.estimate.hits == 0)
    return "precision_limit" if stuck[verdict.needed].all() else None
