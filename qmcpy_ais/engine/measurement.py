"""Sampling a block into the estimate and the important points."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.engine import missing
from qmcpy_ais.engine.access import Access
from qmcpy_ais.engine.missing_masses import after_block
from qmcpy_ais.engine.pilots import PilotRunner, as_important
from qmcpy_ais.engine.stages import pooled
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.estimate import INFLATION, Estimate, periodic_freedom
from qmcpy_ais.estimation.important_points import ImportantPoints, Unmet
from qmcpy_ais.estimation.results import Result
from qmcpy_ais.estimation.stage import Stage
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.estimation.verdict import LEAST_ESS
from qmcpy_ais.estimators.schedule import Block
from qmcpy_ais.execution.tasks import Execute, Source
from qmcpy_ais.model.streams import RankOne, child
from qmcpy_ais.pilots.protocol import Plan


def measured(
    job: Job, state: State, stage: Stage, plan: Plan, block: Block, execute: Execute
) -> State:
    """Return the state after a block."""
    seed, pilots = child(job.seed, stage.draw), PilotRunner(job, state, execute)
    source = Source(
        job.problem, job.stream, plan.proposal, seed, plan.baseline, readout=state.readout
    )
    access = Access(pilots, source, block, plan.keep, execute)
    result = plan.estimator.sample(access)
    tally = result.tally if stage.tally is None else stage.tally + result.tally
    if state.readout:
        job.estimand.check_block(job.terms_at(state), state.readout, tally)
    pool = pooled(job, stage, tally)
    periodized = bool(access.source.periodic)
    copies = pool.count if job.independent else tally.totals.shape[1]
    shifted = plan.estimator.is_periodic(periodized) and isinstance(job.stream, RankOne)
    constant = plan.baseline + (state.readout.offset if state.readout else 0.0)
    own = job.estimand.estimate(pool, periodic_freedom(copies) if shifted else copies - 1, constant)

    error = own.error
    if not job.independent:
        least: Array | float = 0.0
        if not plan.estimator.may_outpace(job.stream.best_rate, periodized):
            least = _least_error(job, stage, tally, block)
        error = INFLATION * np.maximum(error, least)
    estimate = replace(own, error=error * plan.estimator.widening(own))
    if stage.before is not None:
        estimate = _against(estimate, stage.before)
    important, unmet = _recorded(job, state, plan, result, pool.tally)
    after = State(
        state.memory,
        replace(stage, blocks=stage.blocks + 1, tally=tally, error=own.error),
        estimate.lacking(unmet),
        unreviewed=result.sample,
        n_total=access.spent,
        draws=max(state.draws, stage.draw + 1),
        found=state.found | (tally.hits > 0),
        important=important,
        n_errors=state.n_errors + result.tally.errors,
        readout=state.readout,
    )
    met = result.missing.among(block.size) if result.missing else None
    return missing.settled(job, after, met, 0, execute)


def _least_error(job: Job, stage: Stage, tally: Tally, block: Block) -> Array | float:
    """Return how far the standard errors can have fallen, if a block made the point sets longer.

    A faster fall than the points allow is luck in a variance from a few replications.
    """
    if not (stage.tally and block.index.start and tally.log_scale == stage.tally.log_scale):
        return 0.0
    return stage.error * (block.index.start / block.index.stop) ** job.stream.best_rate


def _against(estimate: Estimate, before: Estimate) -> Estimate:
    """Compare an estimate with that of the stage before, in the outputs where that was sound."""
    whole = np.maximum(before.below, before.above) <= before.error + before.rounding
    trusted = whole & (before.ess >= LEAST_ESS) & ~(before.pareto_k > 0.5)
    return estimate.against(before, trusted)


def _recorded(
    job: Job, state: State, plan: Plan, result: Result, tally: Tally
) -> tuple[ImportantPoints, Unmet]:
    """Return the important points after a block, and those whose like a tally has not met."""
    assert state.important is not None
    count = result.tally.count
    log_weight = state.important.log_weights(plan.proposal)
    important = after_block(state.important.after(log_weight, count), plan.proposal, count)
    important = important.listing(plan.proposal, count, job.strategy.most_draws)
    value_range = job.estimand.value_range(tally, plan.proposal, plan.baseline)
    unmet = important.unmet(value_range, log_weight)
    noted = as_important(result.noted, count)
    log_weight = np.concatenate([log_weight, noted.points.log_weight + np.log(count)])
    return important.adding([noted]).thinned(log_weight, plan.baseline, important.capacity), unmet
