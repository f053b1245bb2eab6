"""Sampling a block into the estimate and the evidence."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.engine import missing
from qmcpy_ais.engine.missing_masses import after_block
from qmcpy_ais.engine.pilots import PilotRunner, as_important
from qmcpy_ais.engine.stages import pooled
from qmcpy_ais.engine.state import Job, Stage, State
from qmcpy_ais.estimands.control_means import check_means
from qmcpy_ais.estimands.residuals import Residuals
from qmcpy_ais.estimation.estimate import INFLATION, Estimate, periodic_freedom
from qmcpy_ais.estimation.important_points import ImportantPoints, Unmet, ValueRange
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.estimation.verdict import LEAST_ESS
from qmcpy_ais.estimators import schedule
from qmcpy_ais.estimators.line_sampling import sample_lines
from qmcpy_ais.estimators.subset_simulation import sample_populations
from qmcpy_ais.execution.tasks import Execute, Result, Source, gather
from qmcpy_ais.model.streams import RankOne, child
from qmcpy_ais.pilots.protocol import Plan


def measured(
    job: Job, state: State, stage: Stage, plan: Plan, block: schedule.Block, execute: Execute
) -> State:
    """The state after a block."""
    seed = child(job.seed, stage.draw)
    parts = job.problem, job.stream, plan.proposal, seed, plan.baseline
    source = Source(*parts, vector=plan.rule.vector if plan.rule else None, readout=state.readout)
    result, spent = _sampled(source, plan, block, PilotRunner(job, state, execute), execute)
    tally = result.tally if stage.tally is None else stage.tally + result.tally
    if isinstance(state.readout, Residuals):
        check_means(job, state.readout, tally, state.readout.coefficients)
    pool = pooled(job, stage, tally)
    copies = pool.count if job.independent else tally.totals.shape[1]
    shifted = (plan.rule or source.periodic) and isinstance(job.stream, RankOne)
    freedom = periodic_freedom(copies) if shifted else copies - 1
    constant = plan.baseline + (state.readout.offset if state.readout else 0.0)
    estimate = Estimate.of(pool, freedom, constant, job.problem.ratio)
    error, least = estimate.error, 0.0
    longer = stage.tally and block.index.start and tally.log_scale == stage.tally.log_scale
    faster = plan.rule.rate > job.stream.best_rate if plan.rule else source.periodic
    if longer and not (job.independent or faster):
        # A fall faster than the points allow is luck in a variance from a few replications.
        least = stage.error * (block.index.start / block.index.stop) ** job.stream.best_rate
    if not job.independent:
        estimate = replace(estimate, error=INFLATION * np.maximum(error, least))
    if (before := stage.before) is not None:
        whole = np.maximum(before.below, before.above) <= before.error + before.rounding
        trusted = whole & (before.ess >= LEAST_ESS) & ~(before.pareto_k > 0.5)
        estimate = estimate.against(before, trusted)
    important, unmet = _recorded(job, state, plan, result, pool.tally)
    estimate = estimate.lacking(unmet)
    after = State(
        state.memory,
        replace(stage, blocks=stage.blocks + 1, tally=tally, error=error),
        estimate,
        result.sample,
        spent,
        max(state.draws, stage.draw + 1),
        state.found | (tally.hits > 0),
        important,
        state.n_errors + result.tally.errors,
        state.readout,
    )
    met = result.missing.among(block.size) if result.missing else None
    return missing.settled(job, after, met, 0, execute)


def _sampled(
    source: Source, plan: Plan, block: schedule.Block, pilots: PilotRunner, execute: Execute
) -> tuple[Result, int]:
    """A block, and the count of evaluations after it."""
    if plan.splitting:
        return sample_populations(source, plan.splitting, block, pilots), pilots.spent
    if plan.lines:
        return sample_lines(source, block, pilots), pilots.spent
    results = execute(source.chunks(block.copies, block.index, plan.keep))
    return gather(results, plan.baseline), pilots.spent + block.size


def _recorded(
    job: Job, state: State, plan: Plan, result: Result, tally: Tally
) -> tuple[ImportantPoints, Unmet]:
    """The evidence after a block, and what it shows that the points of a tally have not met."""
    assert state.important is not None
    count, log_weight = result.tally.count, state.important.log_weights(plan.proposal)
    important = after_block(state.important.after(log_weight, count), plan.proposal, count)
    important = important.listing(plan.proposal, count, job.strategy.most_draws)
    unmet = important.unmet(
        ValueRange.of(tally, plan.proposal, plan.baseline, job.problem.ratio), log_weight
    )
    noted = as_important(result.noted, count)
    log_weight = np.append(log_weight, noted.points.log_weight + np.log(count))
    return important.adding([noted]).thinned(log_weight, plan.baseline, important.capacity), unmet
