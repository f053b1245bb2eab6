"""The one loop: measure a block, let the strategy review it, and stop when the goal is met."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

import numpy as np

from qmcpy_ais.adaptation.protocol import POPULATIONS, REPLICATIONS, Plan, Review
from qmcpy_ais.arrays import Mask
from qmcpy_ais.engine import readouts, schedule, voids
from qmcpy_ais.engine.lines import sample_lines
from qmcpy_ais.engine.pilots import PilotRunner, as_evidence
from qmcpy_ais.engine.populations import sample_populations
from qmcpy_ais.engine.state import Job, Stage, State
from qmcpy_ais.estimation.estimate import INFLATION, Estimate, periodic_freedom
from qmcpy_ais.estimation.evidence import EvidenceRecord, Reach, Unmet
from qmcpy_ais.estimation.sums import Observations, Tally
from qmcpy_ais.estimation.verdict import LEAST_ESS, Verdict
from qmcpy_ais.execution.tasks import Execute, Result, Source, gather
from qmcpy_ais.model.streams import RankOne, child

# Where to give up on an integrand of zeros, of noise or beyond reach; and on a tolerance below
# rounding error.
_ZEROS_LIMIT = 2**20
_ROUNDING_LIMIT = 2**24
# A stage that contradicts the one before has the last word after this many blocks.
_PROBATION = 4
# The journal holds every evaluation of a block of lines or of populations.
_MOST_JOURNALED = 3 * 2**19
# So many outputs at this level are few.
_FEW_OUTPUTS, _USUAL_ALPHA = 4, 0.01


@dataclass(frozen=True, eq=False)
class Step:
    """A run after one step.

    Attributes:
        state: All that is needed to go on.
        plan: What the strategy wants sampled.
        verdict: On the latest estimate, if there is one.
        status: Why the run ends here, if it does.
    """

    state: State
    plan: Plan
    verdict: Verdict | None
    status: str | None = None

    @property
    def measured(self) -> bool:
        """Whether the step was a block of the estimate, rather than a review."""
        return self.state.unreviewed is not None


def run(job: Job, state: State, execute: Execute) -> Iterator[Step]:
    """Yield the state as given and then after each step. The last step has a status.

    A step is a pure function of the job and the state before it, so a run can be left after any
    step, or in the middle of one, and taken up again with the same result.
    """
    if state.memory is None:
        pilots = PilotRunner(job, readouts.started(job, state, execute), execute)
        state = pilots.close(job.strategy.start(pilots))
        state = voids.settled(job, state, pilots.voids, pilots.followed, execute)
    plan = job.strategy.plan(state.memory)
    verdict = judge(job, state, plan)
    while True:
        block = status = None
        if state.unreviewed is None and not (status := _ending(job, state, plan, verdict)):
            stage = _stage(job, state, plan, verdict)
            block = _block(job, state, stage, plan, verdict)
            status = None if block else "n_limit" if np.any(state.found) else "all_zero"
        yield Step(state, plan, verdict, status)
        if status:
            return
        if block:
            state = _measure(job, state, stage, plan, block, execute)
            verdict = judge(job, state, plan)
        elif verdict and (moved := readouts.moved_thresholds(job, state, plan, verdict, execute)):
            state, plan = moved, job.strategy.plan(moved.memory)
            verdict = judge(job, state, plan)
        else:
            assert verdict is not None
            before, unchecked = state, plan.unchecked
            state, plan = _review(job, state, plan, verdict, execute)
            if unchecked or plan.unchecked or _has_news(before, state, plan):
                verdict = judge(job, state, plan)
            if refitted := readouts.refitted_coefficients(job, state, plan, verdict, execute):
                state, plan = refitted, job.strategy.plan(refitted.memory)
                verdict = judge(job, state, plan)


def _has_news(before: State, after: State, plan: Plan) -> bool:
    """Whether the pilots of a review may have changed the verdict."""
    voids = after.evidence and after.evidence.voids
    same = after.estimate is before.estimate and np.array_equal(after.found, before.found)
    return after.n_total > before.n_total and bool(voids or not same or np.any(plan.floor))


def judge(job: Job, state: State, plan: Plan) -> Verdict | None:
    """The verdict on the latest estimate."""
    if state.estimate is None or state.stage is None:
        return None
    estimate = state.estimate
    if plan.unchecked:
        # A constant is then as sure as with a jump of its own size. Nothing bounds further regions.
        constant = (estimate.error <= estimate.rounding) & (not plan.lines)
        size = np.where(estimate.peak > 0, estimate.peak, estimate.peak.max())
        estimate = replace(estimate, grain=np.where(constant, size, estimate.grain))
        if not np.any(plan.baseline) and not constant.any():
            estimate = replace(estimate, above=np.full_like(size, np.inf))
    noise = (estimate.peak * estimate.count < plan.floor) & (state.n_total < _ZEROS_LIMIT)
    known = state.evidence and state.evidence.voids
    masses = known.masses(estimate.log_scale) if known else None
    early = state.stage.blocks < _PROBATION
    return job.goal_at(state).judge(estimate, state.found, early, noise, masses)


def _ending(job: Job, state: State, plan: Plan, verdict: Verdict | None) -> str | None:
    if verdict is None or state.stage is None or state.estimate is None:
        return None
    if not np.count_nonzero(state.found):
        return "all_zero" if state.n_total >= _ZEROS_LIMIT else None
    if (plan.stage != state.stage.number and not plan.pooled) or state.estimate.is_blank:
        return None
    if not verdict.needed.any():
        return "converged"
    # No number of points clears these two doubts.
    doubts = dict(verdict.doubts)
    lost = doubts.pop("divergence", False) | doubts.pop("beyond reach", False)
    lost &= state.n_total >= _ZEROS_LIMIT
    if (reduce(or_, doubts.values()) & np.logical_not(lost)).any():
        return None
    hopeless = (state.estimate.rounding > verdict.allowed) & (state.n_total >= _ROUNDING_LIMIT)
    stuck = verdict.rounded | hopeless | lost | (state.estimate.hits == 0)
    return "precision_limit" if stuck[verdict.needed].all() else None


def _stage(job: Job, state: State, plan: Plan, verdict: Verdict | None) -> Stage:
    """The current stage if the plan still holds, or else a new one."""
    old, estimate = state.stage, state.estimate
    active = np.ones(job.problem.outputs, dtype=bool)
    if old is None or old.tally is None or verdict is None or estimate is None:
        return Stage(plan.stage, state.draws, active, plan.weight, None, None)
    if verdict.needed.any() and not plan.pooled:
        active = verdict.needed | (estimate.hits == 0) | job.problem.ratio
    if plan.stage == old.number and not (active & ~old.active).any():
        return replace(old, active=active)
    if plan.pooled and old.active.all():
        return Stage(plan.stage, state.draws, active, plan.weight, _pool(job, old, old.tally), None)
    # Under other thresholds, the outputs are other integrals.
    curve, readout = old.tally.curve, state.readout
    moved = curve and readout and not np.array_equal(curve.thresholds, readout.fitted[0])
    return Stage(plan.stage, state.draws, active, plan.weight, None, None if moved else estimate)


def _block(
    job: Job, state: State, stage: Stage, plan: Plan, verdict: Verdict | None
) -> schedule.Block | None:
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
    rate = _rate(job, stage.tally, verdict)
    return schedule.next_block(
        copies, n, excess, rate, room, limit, fixed=fixed, overhead=job.overhead
    )


def _replications(job: Job) -> int:
    """Few, to save time. The worst of many errors, or a far quantile, needs more of them."""
    few = job.problem.outputs * _USUAL_ALPHA <= _FEW_OUTPUTS * job.goal.alpha
    short = few and job.overhead and not job.strategy.pools
    return schedule.FEW_REPLICATIONS if short else REPLICATIONS


def _rate(job: Job, tally: Tally, verdict: Verdict) -> float:
    return float(tally.rates[verdict.needed].min(initial=job.stream.best_rate))


def _measure(
    job: Job, state: State, stage: Stage, plan: Plan, block: schedule.Block, execute: Execute
) -> State:
    seed = child(job.seed, stage.draw)
    parts = job.problem, job.stream, plan.proposal, seed, stage.active, plan.baseline
    source = Source(*parts, vector=plan.rule.vector if plan.rule else None, readout=state.readout)
    result, spent = _sampled(source, plan, block, PilotRunner(job, state, execute), execute)
    tally = result.tally if stage.tally is None else stage.tally + result.tally
    pool = _pool(job, stage, tally)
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
    evidence, unmet = _recorded(job, state, plan, stage.active, result, pool.tally)
    estimate = estimate.lacking(unmet)
    if state.estimate is not None and not stage.active.all():
        estimate = estimate.where(stage.active, state.estimate)
    after = State(
        state.memory,
        replace(stage, blocks=stage.blocks + 1, tally=tally, error=error),
        estimate,
        result.sample,
        spent,
        max(state.draws, stage.draw + 1),
        state.found | (tally.hits > 0),
        evidence,
        state.n_errors + result.tally.errors,
        state.readout,
    )
    met = result.voids.among(block.size) if result.voids else None
    return voids.settled(job, after, met, 0, execute)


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
    job: Job, state: State, plan: Plan, active: Mask, result: Result, tally: Tally
) -> tuple[EvidenceRecord, Unmet]:
    """The evidence after a block, and what it shows that the points of a tally have not met."""
    assert state.evidence is not None
    count, log_weight = result.tally.count, state.evidence.log_weights(plan.proposal)
    evidence = voids.after_block(state.evidence.after(log_weight, count), plan.proposal, count)
    evidence = evidence.listing(plan.proposal, count, job.strategy.most_draws)
    unmet = evidence.unmet(
        Reach.of(tally, plan.proposal, plan.baseline, job.problem.ratio), log_weight
    )
    noted = as_evidence(result.noted, count, active)
    log_weight = np.append(log_weight, noted.points.log_weight + np.log(count))
    return evidence.adding([noted]).thinned(log_weight, plan.baseline, evidence.capacity), unmet


def _pool(job: Job, stage: Stage, tally: Tally) -> Observations:
    own = Observations.of(tally, job.independent, stage.weight)
    return own if stage.earlier is None else stage.earlier + own


def _review(
    job: Job, state: State, plan: Plan, verdict: Verdict, execute: Execute
) -> tuple[State, Plan]:
    estimate, stage, doubts = state.estimate, state.stage, verdict.doubts
    assert estimate and stage and stage.tally and state.unreviewed is not None
    tally = stage.tally + stage.earlier.tally if stage.earlier else stage.tally
    error = verdict.margin.max(0)
    if job.problem.ratio:
        error[:-1] = (verdict.high - verdict.low).ravel() / 2 * estimate.mean[-1]
    review = Review(
        state.unreviewed,
        Reach.of(tally, plan.proposal, plan.baseline, job.problem.ratio),
        count=int(estimate.count.max()) * (plan.cost if plan.splitting else 1),
        mean=estimate.mean,
        error=error,
        tolerance=verdict.allowed,
        log_scale=estimate.log_scale,
        excess=np.inf if job.goal.tolerance.is_zero else min(float(verdict.excess.max()), 1e30),
        rate=_rate(job, stage.tally, verdict),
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
    after, plan = pilots.close(memory), job.strategy.plan(memory)
    if after.n_total == state.n_total:
        return after, plan
    # What the pilots have found bears on the estimate, which stands until the next block.
    evidence = pilots.evidence
    if job.problem.ratio and len(evidence.kept):
        seen = evidence.weighed(np.arange(len(evidence.kept)))
        job.problem.space.check_mass(seen.z, seen.log_factor + seen.log_weight)
    wider = estimate.lacking(evidence.unmet(review.reach))
    estimate = wider if stage.active.all() else wider.where(stage.active, estimate)
    if len(evidence.kept) > evidence.capacity:
        log_weight = evidence.log_weights(plan.proposal)
        evidence = evidence.thinned(log_weight, plan.baseline, evidence.capacity)
    after = replace(after, estimate=estimate, evidence=evidence)
    return voids.settled(job, after, pilots.voids, pilots.followed, execute), plan
