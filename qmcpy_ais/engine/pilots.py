"""The pilots that a strategy may run."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.engine.access import Access
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.forecast import HALF_WIDTH, leading_rate
from qmcpy_ais.estimation.important_points import ImportantPoints, ValueRange
from qmcpy_ais.estimation.limits import OutputLimits
from qmcpy_ais.estimation.missing import NO_NUMBER, MissingPoints
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.results import Result, chunk_rows, gather, missing_of
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import Observations, Tally
from qmcpy_ais.estimators.base import Estimator
from qmcpy_ais.estimators.schedule import Block
from qmcpy_ais.execution.tasks import Execute, Probe, Source, Task
from qmcpy_ais.model.problem import Response
from qmcpy_ais.model.streams import IID, RankOne, child
from qmcpy_ais.pilots.protocol import USUAL_RATE, Trial
from qmcpy_ais.proposals import Proposal

# In more dimensions than this, a short point set has pairs of coordinates that move together, and
# a fit would take that for the shape of the integrand. IID points have no such pairs.
_FEW_DIMENSIONS = 6
# Within a step the important points may grow to this many times their capacity, for the sake of
# the fits that read them. Beyond that, a trial thins them.
_CROWDED_FACTOR = 6
# A sample leaves at least about this many important points, for a rough mass of its region.
_LEAST_KEPT_POINTS = 32


def as_important(noted: Subsample, count: int) -> Subsample:
    """Return some points of a draw of `count` in the form that `ImportantPoints` holds.

    Their weights are divided by `count`. Points that weigh nothing are left out, and that includes
    the points that gave no number.
    """
    points = noted.points
    log_copies = noted.log_copies
    sound = points.log_factor + points.log_weight > -np.inf
    if not sound.all():
        points = points.take(sound)
        log_copies = log_copies[sound]
    log_weight = points.log_weight - math.log(count)
    return Subsample(
        Sample(points.z, log_weight, points.values, points.log_factor, points.safety_margin),
        log_copies,
    )


class PilotRunner:
    """This runs the pilots of one step of a run, and counts what the step spends.

    It implements `ReadoutPilots` of `pilots.protocol`, which documents most of its members.

    Attributes:
        spent: The evaluations of the run so far.
        errors: How many of those evaluations gave NaN or inf, or raised.
    """

    def __init__(self, job: Job, state: State, execute: Execute) -> None:
        problem = job.problem
        stream = job.stream
        self._job = job
        self._state = state
        self._execute = execute

        self.d = problem.d
        self.outputs = problem.outputs
        self.space = problem.space
        self.independent = job.independent
        self.replications = job.replications
        self.cost = job.cost
        self.spending = job.goal.tolerance.is_zero
        self.lattice = stream if isinstance(stream, RankOne) and stream.radical else None

        # These start as the state has them, and pilots change them.
        self.spent = state.n_total
        self.errors = state.n_errors
        self._draws = state.draws
        self._found = state.found
        self._readout = state.readout
        self._important = state.important or ImportantPoints.empty(problem.d, problem.outputs)
        self.followed = self._important.missing.followed if self._important.missing else 0

        # These are of this step alone.
        self._calls = 0  # the number of its pilots
        self._noted: list[Subsample] = []  # the points that wait to join the important ones
        self._missing: list[MissingPoints] = []
        self._drawn: list[tuple[Proposal, float]] = []  # each draw's proposal and count

    def close(self, memory: Any) -> State:
        """Return the state after the step."""
        return State(
            memory=memory,
            stage=self._state.stage,
            estimate=self._state.estimate,
            unreviewed=None,
            n_total=self.spent,
            draws=self._draws,
            found=self._found,
            important=self.important,
            n_errors=self.errors,
            readout=self._readout,
        )

    def adopt(self, readout: Readout) -> None:
        """Go on under another readout. The important points are evaluated anew, and all stay."""
        old = self._readout
        self._readout = readout
        self._found = np.asarray(readout.offset) != 0
        if old and np.array_equal(old.fitted, readout.fitted):
            self._found = self._found | self._state.found
        elif len(kept := self.important.kept):
            now = self.probe(kept.points.z)
            points = replace(kept.points, values=now.values, safety_margin=now.safety_margin)
            self._important = replace(self._important, kept=replace(kept, points=points))

    def point_sets(self, proposal: Proposal, n: int, copies: int, readout: Readout) -> Result:
        """Evaluate and keep whole randomizations, one after another, under a readout not adopted.

        The important points are of another readout, so these points do not join them.
        """
        n, copies = self._shaped(n, copies)
        source = replace(self._source(proposal, 0.0), readout=readout)
        return self._run(source.chunks(range(copies), range(n), n * copies), n * copies)

    def note_whole(self, points: Sample, proposal: Proposal) -> None:
        """Add some of `point_sets` to the important points, as the present readout has them."""
        assert self._readout and points.raw is not None
        values = self._readout(Response(points.raw)).values
        points = replace(points, values=np.where(np.isfinite(values), values, 0))
        self._found = self._found | np.asarray(points.values.any(1))
        self._note(Subsample.of(points).thinned(_LEAST_KEPT_POINTS, 0.0), proposal, len(points))

    @property
    def important(self) -> ImportantPoints:
        if self._noted:
            self._important = self._important.adding(self._noted)
            self._noted = []
        return self._important

    @property
    def missing(self) -> MissingPoints | None:
        """The points of this step that the estimate cannot count, weighed against all its draws."""
        if not (met := MissingPoints.join(self._missing)):
            return None
        of_this_step = replace(self._important, draws=tuple(self._drawn))
        return replace(met, log_weight=of_this_step.balanced(met.z, met.log_weight))

    @property
    def limits(self) -> OutputLimits:
        limits = self._job.estimand.limits(self._readout)
        assert limits, "only an estimand with safety margins has limits"
        return limits

    @property
    def has_errors(self) -> bool:
        missing = self._important.missing
        known = [missing.points] if missing else []
        return any((points.kind == NO_NUMBER).any() for points in known + self._missing)

    def record(self, points: Sample) -> None:
        self._noted.append(as_important(Subsample.of(points), 1))
        if missing := missing_of(points):
            self._missing.append(missing)
            self.followed = self.spent

    @property
    def effort(self) -> int:
        return self.spent - self._state.n_total + self._calls * self.cost.call

    @property
    def remaining(self) -> int:
        return self._job.n_limit - self.spent

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed())

    def sample(self, proposal: Proposal, n: int, beside: ValueRange | None = None) -> Sample:
        source = self._source(proposal, 0.0)
        if self.d > _FEW_DIMENSIONS or n > source.stream.limit:
            source = replace(source, stream=IID(self.d))
        result = self._run(source.chunks(range(1), range(n), keep=n), n)
        noted = result.noted
        memory = self._state.memory
        # The important points serve to judge a proposal: that of `beside`, or else the stage's.
        judged = beside or (memory and self._job.strategy.plan(memory))
        if judged and len(result.sample) == n:
            # The draw dilutes the important points near it, so it must leave its own points that
            # matter there. The points that vary most under its own weights may all lie elsewhere.
            whole = ImportantPoints(Subsample.of(result.sample))
            most = whole.capacity // 2 if beside else max(2 * len(noted), _LEAST_KEPT_POINTS)
            noted = whole.thinned(whole.log_weights(judged.proposal), judged.baseline, most).kept
        self._note(noted, proposal, n)
        return result.sample

    def probe(self, z: Array) -> Sample:
        rows = chunk_rows(self._job.problem)
        parts = (z[i : i + rows] for i in range(0, len(z), rows))
        probes = (Probe(self._job.problem, part, self._readout) for part in parts)
        return self._run(probes, len(z)).sample

    def trial(
        self,
        proposal: Proposal,
        n: int,
        replications: int,
        baseline: Array,
        vector: Bits | None = None,
    ) -> Trial:
        n, replications = self._shaped(n, replications)
        source = replace(self._source(proposal, baseline), vector=vector)
        chunks = source.chunks(range(replications), range(n), keep=0)
        result = self._run(chunks, n * replications, baseline)
        self._note(result.noted, proposal, n * replications)
        important = self.important
        if len(important.kept) > _CROWDED_FACTOR * important.capacity:
            log_weight = important.log_weights(proposal)
            most = 2 * important.capacity
            self._important = important.rebalanced().thinned(log_weight, baseline, most)
        return self._as_trial(result.tally, proposal, baseline)

    def trial_of(self, estimator: Estimator, n: int, replications: int, baseline: Array) -> Trial:
        n, replications = self._shaped(n, replications)
        source = self._source(estimator.proposal, baseline)
        block = Block(range(replications), range(n))
        result = estimator.sample(Access(self, source, block, 0, self._execute))
        self._note(result.noted, estimator.proposal, block.size)
        if result.missing:
            self._missing.append(result.missing.among(block.size))
        return self._as_trial(result.tally, estimator.proposal, baseline)

    def _as_trial(self, tally: Tally, proposal: Proposal, baseline: Array) -> Trial:
        """Return what the sums of a trial say about its proposal."""
        estimand = self._job.estimand
        pool = Observations.of(tally, self.independent)
        constant = baseline + (self._readout.offset if self._readout else 0.0)
        estimate = estimand.estimate(pool, pool.count - 1, constant, tails=False)
        # As in the verdict, a jump limits the accuracy even if all replications agree.
        memory = self._state.memory
        jump = self._job.strategy.plan(memory).hazards.jump if memory else 0.0
        error = np.maximum(estimate.error, 1.5 * estimate.grain_with(jump))
        error = estimand.telling_errors(estimate, error)
        goal = self._job.goal_at(State(readout=self._readout))
        tolerance = goal.allowed(estimate, HALF_WIDTH * error)
        sizes = [error + estimate.rounding / 4, tolerance, abs(estimate.mean)]
        # The tally keeps only the largest sizes, in rising order. If they are too few to reach
        # down to the usual one, the slice starts at the least of them.
        larger = int(USUAL_RATE * tally.count)
        usual = tally.top[:, -1 - larger :][:, 0]
        value_range = estimand.value_range(tally, proposal, baseline)
        with np.errstate(divide="ignore"):
            log_error, log_tolerance, log_mean = np.log(sizes) + estimate.log_scale
            log_usual = np.log(usual) + value_range.log_scale
        log_error = np.where(estimate.hits == 0, np.inf, log_error)
        rate = leading_rate(tally.rates, log_error - log_tolerance)
        return Trial(log_error, log_tolerance, log_mean, log_usual, value_range, rate)

    def _shaped(self, n: int, copies: int) -> tuple[int, int]:
        """Return the length and the number of point sets that the sampler can give.

        IID points make a single set.
        """
        if self.independent:
            n = n * copies
            copies = 1
        return int(min(n, self._job.stream.limit)), copies

    def _note(self, noted: Subsample, proposal: Proposal, count: int) -> None:
        """Add some points of a draw of `count` to the important points, and list the draw."""
        self._noted.append(as_important(noted, count))
        self._drawn.append((proposal, count))
        self._important = self._important.listing(proposal, count, self._job.strategy.most_draws)

    def _seed(self) -> SeedSequence:
        """Use up the next child of the run's seed, and return it."""
        self._draws += 1
        return child(self._job.seed, self._draws - 1)

    def _source(self, proposal: Proposal, baseline: Array | float) -> Source:
        return Source(
            problem=self._job.problem,
            stream=self._job.stream,
            proposal=proposal,
            seed=self._seed(),
            baseline=baseline,
            pilot=True,
            readout=self._readout,
        )

    def _run(self, tasks: Iterable[Task], size: int, baseline: Array | float = 0.0) -> Result:
        """Run the tasks of one pilot, which take `size` evaluations, and count what they met."""
        if size > self.remaining:
            raise RuntimeError(f"A pilot of {size} points would pass n_limit.")
        result = gather(self._execute(tasks), baseline)
        self.spent += size
        self._calls += 1
        self.errors += result.tally.errors
        if result.missing:
            self._missing.append(result.missing.among(size))
        self._found = self._found | (result.tally.hits > 0)
        return result
