"""The pilots that a strategy may run."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.forecast import HALF_WIDTH
from qmcpy_ais.estimation.important_points import ImportantPoints, ValueRange
from qmcpy_ais.estimation.missing import NO_NUMBER, MissingPoints
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.results import Result, chunk_rows, gather, missing_of
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import Observations
from qmcpy_ais.execution.tasks import Execute, Probe, Source, Task
from qmcpy_ais.model.problem import Response
from qmcpy_ais.model.streams import IID, RankOne, child
from qmcpy_ais.pilots.protocol import USUAL_RATE, Trial
from qmcpy_ais.proposals import Proposal

# In more dimensions than this, a short point set has pairs of coordinates that move together, and
# a fit would take that for the shape of the integrand. IID points have no such pairs.
_FEW_DIMENSIONS = 6
# Within a step the evidence may grow to so many times its capacity, for the fits that read it.
_CROWDED = 6
# A sample leaves about so many points at least, for a rough mass of its region.
_LEAST_KEPT = 32


def as_important(noted: Subsample, count: int) -> Subsample:
    """Points of a draw of `count` as the evidence holds them, less those that gave no number."""
    points, log_copies = noted.points, noted.log_copies
    if not (sound := points.log_factor + points.log_weight > -np.inf).all():
        points, log_copies = points.take(sound), log_copies[sound]
    log_weight = points.log_weight - math.log(count)
    return Subsample(
        Sample(points.z, log_weight, points.values, points.log_factor, points.safety_margin),
        log_copies,
    )


class PilotRunner:
    """`adaptation.protocol.Pilots` for one step of a run. It counts what the step spends."""

    def __init__(self, job: Job, state: State, execute: Execute) -> None:
        self._job, self._state, self._execute = job, state, execute
        self._draws, self._found, self.spent = state.draws, state.found, state.n_total
        problem = job.problem
        self._important = state.important or ImportantPoints.empty(problem.d, problem.outputs)
        self._noted: list[Subsample] = []
        self.errors, self._calls = state.n_errors, 0
        self.followed = missing.followed if (missing := self._important.missing) else 0
        self._missing: list[MissingPoints] = []
        self._drawn: list[tuple[Proposal, float]] = []
        self.d, self.outputs, self.space = problem.d, problem.outputs, problem.space
        self._readout = state.readout
        self.independent, self.replications = job.independent, job.replications
        stream, self.overhead = job.stream, job.overhead
        self.lattice = stream if isinstance(stream, RankOne) and stream.radical else None

    def close(self, memory: Any, unreviewed: Sample | None = None) -> State:
        """The state after the step."""
        stage, estimate = self._state.stage, self._state.estimate
        counts = self.spent, self._draws, self._found
        return State(
            memory, stage, estimate, unreviewed, *counts, self.important, self.errors, self._readout
        )

    def adopt(self, readout: Readout) -> None:
        """Go on under another readout. The evidence is evaluated anew, so that none is lost."""
        old, self._readout, self._found = self._readout, readout, np.asarray(readout.offset) != 0
        if old and np.array_equal(old.fitted, readout.fitted):
            self._found = self._found | self._state.found
        elif len(kept := self.important.kept):
            now = self.probe(kept.points.z)
            points = replace(kept.points, values=now.values, safety_margin=now.safety_margin)
            self._important = replace(self._important, kept=replace(kept, points=points))

    def point_sets(self, proposal: Proposal, n: int, copies: int, readout: Readout) -> Result:
        """Whole randomizations in turn, under a readout that the evidence knows nothing of."""
        n, copies = self._shaped(n, copies)
        source = replace(self._source(proposal, 0.0), readout=readout)
        return self._run(source.chunks(range(copies), range(n), n * copies), n * copies)

    def note_whole(self, points: Sample, proposal: Proposal) -> None:
        """Add some `point_sets` to the evidence, as the present readout has them."""
        assert self._readout and points.raw is not None
        values = self._readout(Response(points.raw)).values
        points = replace(points, values=np.where(np.isfinite(values), values, 0))
        self._found = self._found | np.asarray(points.values.any(1))
        self._note(Subsample.of(points).thinned(_LEAST_KEPT, 0.0), proposal, len(points))

    @property
    def important(self) -> ImportantPoints:
        if self._noted:
            self._important, self._noted = self._important.adding(self._noted), []
        return self._important

    @property
    def missing(self) -> MissingPoints | None:
        """The points of this step that the estimate cannot count, weighed against all its draws."""
        if not (met := MissingPoints.join(self._missing)):
            return None
        log_weight = replace(self._important, draws=tuple(self._drawn)).balanced(
            met.z, met.log_weight
        )
        return replace(met, log_weight=log_weight)

    @property
    def has_errors(self) -> bool:
        known = [missing.points] if (missing := self._important.missing) else []
        return any((points.kind == NO_NUMBER).any() for points in known + self._missing)

    def record(self, points: Sample) -> None:
        self._noted.append(as_important(Subsample.of(points), 1))
        if missing := missing_of(points):
            self._missing.append(missing)
            self.followed = self.spent

    @property
    def effort(self) -> int:
        return self.spent - self._state.n_total + self._calls * self.overhead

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
        noted, memory = result.noted, self._state.memory
        judged = beside or (memory and self._job.strategy.plan(memory))
        if judged and len(result.sample) == n:
            # The draw dilutes the evidence near it, so it must leave the points that matter there.
            # Those that vary most under its own weights may all lie elsewhere.
            whole = ImportantPoints(Subsample.of(result.sample))
            most = whole.capacity // 2 if beside else max(2 * len(noted), _LEAST_KEPT)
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
        if len((important := self.important).kept) > _CROWDED * important.capacity:
            log_weight = important.log_weights(proposal)
            self._important = important.thinned(log_weight, baseline, 2 * important.capacity)
        pool = Observations.of(result.tally, self.independent)
        constant = baseline + (self._readout.offset if self._readout else 0.0)
        estimate = self._job.estimand.estimate(pool, pool.count - 1, constant, tails=False)
        # As in the verdict, a jump limits the accuracy even if all replications agree.
        error = np.maximum(estimate.error, 1.5 * estimate.grain)
        error = self._job.estimand.telling_errors(estimate, error)
        goal = self._job.goal_at(State(readout=self._readout))
        sizes = [error + estimate.rounding / 4, goal.allowed(estimate, HALF_WIDTH * error)]
        sizes.append(abs(estimate.mean))
        top = result.tally.top[:, -1 - int(USUAL_RATE * result.tally.count) :][:, 0]
        value_range = self._job.estimand.value_range(result.tally, proposal, baseline)
        with np.errstate(divide="ignore"):
            log_error, log_tolerance, log_mean = np.log(sizes) + estimate.log_scale
            log_usual = np.log(top) + value_range.log_scale
        log_error = np.where(estimate.hits == 0, np.inf, log_error)
        rate = float(result.tally.rates.min())
        return Trial(log_error, log_tolerance, log_mean, log_usual, value_range, rate)

    def _shaped(self, n: int, copies: int) -> tuple[int, int]:
        """The length and number of point sets, as the sampler has them. IID points make one."""
        if self.independent:
            n, copies = n * copies, 1
        return int(min(n, self._job.stream.limit)), copies

    def _note(self, noted: Subsample, proposal: Proposal, count: int) -> None:
        self._noted.append(as_important(noted, count))
        self._drawn.append((proposal, count))
        self._important = self._important.listing(proposal, count, self._job.strategy.most_draws)

    def _seed(self) -> SeedSequence:
        self._draws += 1
        return child(self._job.seed, self._draws - 1)

    def _source(self, proposal: Proposal, baseline: Array | float) -> Source:
        parts = self._job.problem, self._job.stream, proposal, self._seed(), baseline
        return Source(*parts, pilot=True, readout=self._readout)

    def _run(self, tasks: Iterable[Task], size: int, baseline: Array | float = 0.0) -> Result:
        if size > self.remaining:
            raise RuntimeError(f"A pilot of {size} points would pass n_limit.")
        result = gather(self._execute(tasks), baseline)
        self.spent, self._calls = self.spent + size, self._calls + 1
        self.errors += result.tally.errors
        if result.missing:
            self._missing.append(result.missing.among(size))
        self._found = self._found | (result.tally.hits > 0)
        return result
