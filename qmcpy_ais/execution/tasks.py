"""Chunks of a block as pure tasks: each can run anywhere, at any time, and gives the same bits."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.random import SeedSequence

from qmcpy_ais.arrays import Array, Bits, Indices
from qmcpy_ais.estimation.diagnostics import largest_jump
from qmcpy_ais.estimation.missing import INFINITE, NO_NUMBER
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.results import LEAST_NOTED, MOST_NOTED, Result, chunk_rows, missing_of
from qmcpy_ais.estimation.sample import SAMPLE_LIMIT, Sample
from qmcpy_ais.estimation.subsample import Subsample, by_priority
from qmcpy_ais.estimation.sums import Tally, tally
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.sums import squared_deviations
from qmcpy_ais.model.errors import Respond, counted
from qmcpy_ais.model.problem import Problem, Response
from qmcpy_ais.model.spaces import Pushforward, Space, UniformBox, fold
from qmcpy_ais.model.streams import RankOne, Stream
from qmcpy_ais.proposals import Proposal, Turn
from qmcpy_ais.proposals.mixture import Stratified

# A chunk leaves one point in this many as an important point.
_NOTED_ONE_IN = 32
# The rounding error of floats that are shorter than a double, by their bytes.
_PRECISION = {2: 2.0**-10, 4: 2.0**-23}


class Task(Protocol):
    """A piece of work that depends on nothing but its own fields."""

    @property
    def size(self) -> int:
        """Its number of evaluations."""

    @property
    def kept(self) -> int:
        """How many of those points its result holds."""

    @property
    def problem(self) -> Problem:
        """What it evaluates."""

    @property
    def readout(self) -> Readout | None:
        """What turns the response into the outputs, if anything."""

    def run(self, respond: Respond) -> Result:
        """Do the work. `respond` is `problem.respond`, or spreads its rows over workers."""


Execute = Callable[[Iterable[Task]], Iterator[Result]]


@dataclass(frozen=True, eq=False)
class Source:
    """What the chunks of a stage or a pilot share.

    Attributes:
        problem: The integral.
        stream: The kind of points.
        proposal: The density to sample from.
        seed: The seed of its randomizations.
        baseline: Taken off the values before they are weighed.
        pilot: Whether its points stay out of the estimate.
        vector: A generating vector in place of the lattice's own.
        readout: That of the problem, as it is now fitted.
    """

    problem: Problem
    stream: Stream
    proposal: Proposal
    seed: SeedSequence
    baseline: Array | float = 0.0
    pilot: bool = False
    vector: Bits | None = None
    readout: Readout | None = None

    @cached_property
    def folded(self) -> tuple[Proposal, Turn | None, Space]:
        """See `spaces.fold`."""
        return fold(self.proposal, self.problem.space)

    @cached_property
    def periodic(self) -> frozenset[int]:
        """The coordinates in which the weighted integrand is periodic already."""
        return Pushforward(self.proposal, self.problem.space).periodic

    @cached_property
    def has_baseline(self) -> bool:
        """Whether any is taken off."""
        return bool(np.count_nonzero(self.baseline))

    def chunks(self, copies: range, index: range, keep: int) -> Iterator["Chunk"]:
        """Cut a block into tasks, in a way that depends on nothing but the block."""
        rows, n = chunk_rows(self.problem), len(index)
        width = self.problem.d + self.problem.outputs
        kept = min(-(-keep // len(copies)), max(SAMPLE_LIMIT // width // len(copies), 1))
        together = max(rows // n, 1)
        for first in range(0, len(copies), together):
            for start in range(0, n, rows):
                part = index[start : start + rows]
                wanted = min(max(kept - start, 0), len(part))
                yield Chunk(self, copies[first : first + together], part, wanted)


@dataclass(frozen=True, eq=False)
class Chunk:
    """Points `index` of the randomizations `copies`, of which the first `keep` are kept."""

    source: Source
    copies: range
    index: range
    keep: int

    @property
    def size(self) -> int:
        return len(self.copies) * len(self.index)

    @property
    def kept(self) -> int:
        return len(self.copies) * self.keep

    @property
    def problem(self) -> Problem:
        return self.source.problem

    @property
    def readout(self) -> Readout | None:
        return self.source.readout

    def run(self, respond: Respond) -> Result:
        source = self.source
        head, turn, space = source.folded
        stream = source.stream
        if source.vector is not None and isinstance(stream, RankOne):
            stream = replace(stream, vectors=source.vector[None])
        u = stream.uniforms(source.seed, self.copies, self.index, source.periodic)
        u = u.reshape(self.size, -1)
        on_cube = False
        if isinstance(space, UniformBox) and not head.steps:
            on_cube = True
            y, log_weight, x, log_factor = u, np.zeros(self.size), space.from_uniform(u), 0.0
        else:
            y, log_weight = head.push(normal_quantile(u, overwrite=True))
            x, log_factor = space.points(y)  # type: ignore[assignment]

        def located(points: Array) -> Array:
            if on_cube:
                return normal_quantile(points)
            return turn.push(points)[0] if turn and len(points) else points

        points, facts = _evaluated(
            source.problem, source.readout, respond, x, log_factor, y, log_weight
        )
        if source.problem.check_sample and points.safety_margin is not None:
            source.problem.check_sample(points.safety_margin)
        if source.readout:
            facts |= source.readout.further_sums(points, self.copies, self.index, source.pilot)
        values = points.values
        if source.has_baseline:
            values = values - np.reshape(source.baseline, (-1, 1))
        first = self.copies.start == self.index.start == 0 and not (source.pilot and self.keep)
        held = space.held(y) if head.steps else None
        blurred = held.rows[held.blurred] if held else None
        log_weight = points.log_weight + points.log_factor
        # A periodizing density goes far out, where steep values look like jumps and weigh nothing.
        weights = log_weight if source.periodic else None
        jump = largest_jump(values, weights) if first else np.zeros(len(values))
        if not source.pilot and any(isinstance(each, Stratified) for each in source.proposal.steps):
            # Slabs end in jumps. And that of a defensive component may meet the integral so seldom
            # that no replication has, although the weights leave a part of the integral to it.
            jump = np.ones(len(values))
        sums, weighted = tally(values, log_weight, self.copies, jump, blurred)
        rows, log_copies = _notable(weighted, sums, y[-1, 0])
        noted, sample = points.take(rows), points
        if self.kept < self.size:
            kept = np.arange(0, self.size, len(self.index))[:, None] + np.arange(self.keep)
            sample = points.take(kept.ravel())
        missing = missing_of(points, held)
        return Result(
            replace(sums, **facts) if facts else sums,
            replace(sample, z=located(sample.z)) if on_cube or turn else sample,
            Subsample(replace(noted, z=located(noted.z), missing=None, raw=None), log_copies),
            missing and replace(missing, z=located(missing.z)),
        )


@dataclass(frozen=True, eq=False)
class Probe:
    """Given points of standard normal space."""

    problem: Problem
    z: Array
    readout: Readout | None = None

    @property
    def size(self) -> int:
        return len(self.z)

    @property
    def kept(self) -> int:
        return len(self.z)

    def run(self, respond: Respond) -> Result:
        x, log_factor = self.problem.space.points(self.z)
        points, facts = _evaluated(
            self.problem, self.readout, respond, x, log_factor, self.z, np.zeros(len(x))
        )
        sums, _ = tally(points.values, points.log_factor, range(1), np.zeros(self.problem.outputs))
        none = replace(points.take(np.arange(0)), raw=None)
        return Result(replace(sums, **facts) if facts else sums, points, Subsample.of(none))


def _notable(weighted: Array, sums: Tally, salt: float) -> tuple[Indices, Array]:
    """As `Subsample.thinned`, in a few passes over values that are weighed already."""
    n, sizes = weighted.shape[1], np.empty(weighted.shape[1])
    spread = np.minimum(sums.points.root / n**0.5, sums.absolute / n)
    squared_deviations(weighted, sums.points.mean, spread, sizes)
    return by_priority(sizes, min(max(n // _NOTED_ONE_IN, LEAST_NOTED), MOST_NOTED // 2), salt)


def _evaluated(
    problem: Problem,
    readout: Readout | None,
    respond: Respond,
    x: Array,
    log_factor: Array | float,
    z: Array,
    log_weight: Array,
) -> tuple[Sample, dict[str, Any]]:
    """The outputs with no NaN or inf left in them, and what a `Tally` keeps of any faults."""
    response, raw = respond(x, readout.wanted if readout else problem.every_row), None
    size = min(part.itemsize for part in response[:2] if part is not None)
    facts: dict[str, Any] = {"precision": _PRECISION[size]} if size in _PRECISION else {}
    if readout:
        response = readout(Response(raw := np.asarray(response.values, dtype=float)))
    errors = None if problem.on_error == "raise" else np.isnan(response.values).any(0)
    values, own_factor, safety_margin = counted(response, problem.on_error)
    values, log_factor = np.asarray(values, dtype=float), np.zeros(len(x)) + log_factor
    if own_factor is not None:
        with np.errstate(invalid="ignore"):
            log_factor += own_factor
    if np.isfinite(values).all() and log_factor.max() < np.inf:
        facts |= {} if errors is None else {"errors": int(errors.sum())}
        return Sample(z, log_weight, values, log_factor, safety_margin, raw=raw), facts
    missing = np.where(np.isinf(values).any(0) | (log_factor == np.inf), INFINITE, 0)
    missing[np.isnan(values).any(0) | np.isnan(log_factor)] = NO_NUMBER
    # Where the weight is 0, no value is needed.
    bad, missing = missing > 0, missing * (log_factor != -np.inf)
    values, log_factor = np.where(bad, 0.0, values), np.where(bad, -np.inf, log_factor)
    safety_margin = None if safety_margin is None else np.where(bad, np.inf, safety_margin)
    points = Sample(
        z, log_weight, values, log_factor, safety_margin, missing if missing.any() else None, raw
    )
    errors = missing > 0 if errors is None else errors | (missing > 0)
    return points, facts | {"errors": int(errors.sum())}
