"""Chunks of a block as pure tasks: each can run anywhere, at any time, and gives the same bits."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.random import SeedSequence

from qmcpy_ais.arrays import Array, Bits, Indices, Mask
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
from qmcpy_ais.model.spaces import Held, Pushforward, Space, UniformBox, fold
from qmcpy_ais.model.streams import RankOne, Stream
from qmcpy_ais.proposals import Proposal, Turn
from qmcpy_ais.proposals.mixture import Stratified

# A chunk leaves one point in this many as an important point.
_NOTED_ONE_IN = 32
# The relative rounding error of floats that are shorter than a double, by their size in bytes.
_PRECISION = {2: 2.0**-10, 4: 2.0**-23}


class Task(Protocol):
    """A task is a piece of work that depends on nothing but its own fields."""

    @property
    def size(self) -> int:
        """The number of evaluations that the task takes."""

    @property
    def kept(self) -> int:
        """The number of the evaluated points that its result holds."""

    @property
    def problem(self) -> Problem:
        """The problem whose integrand it evaluates."""

    @property
    def readout(self) -> Readout | None:
        """The readout that turns the response into the outputs, if there is one."""

    def run(self, respond: Respond) -> Result:
        """Do the work. `respond` is `problem.respond`, or spreads its rows over workers."""


# A function that runs a batch of tasks. It gives their results in order, and may merge some.
Execute = Callable[[Iterable[Task]], Iterator[Result]]


@dataclass(frozen=True, eq=False)
class Source:
    """A source holds what the chunks of a stage or of a pilot share.

    Attributes:
        problem: The integral.
        stream: The kind of points.
        proposal: The density to sample from.
        seed: The seed of its randomizations.
        baseline: A constant that is taken off the values before they are weighed.
        pilot: Whether its points stay out of the estimate.
        vector: A generating vector in place of the lattice's own.
        readout: The problem's readout, as it is now fitted.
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
        """The proposal and the space, with a last turn moved into the space: see `spaces.fold`."""
        return fold(self.proposal, self.problem.space)

    @cached_property
    def periodic(self) -> frozenset[int]:
        """The coordinates in which the weighted integrand is periodic already."""
        return Pushforward(self.proposal, self.problem.space).periodic

    @cached_property
    def has_baseline(self) -> bool:
        """Whether the baseline of any output differs from 0."""
        return bool(np.count_nonzero(self.baseline))

    def chunks(self, copies: range, index: range, keep: int) -> Iterator["Chunk"]:
        """Cut a block into tasks, in a way that depends on nothing but the block.

        Args:
            copies: The randomizations of the block.
            index: The indices of its points in each randomization.
            keep: How many points the results should hold in all, as far as memory allows. They are
                the first points of each randomization.
        """
        rows = chunk_rows(self.problem)
        n = len(index)
        numbers_per_point = self.problem.d + self.problem.outputs
        asked_per_copy = -(-keep // len(copies))  # rounded up
        kept_per_copy = min(
            asked_per_copy, max(SAMPLE_LIMIT // numbers_per_point // len(copies), 1)
        )
        copies_per_chunk = max(rows // n, 1)
        for first in range(0, len(copies), copies_per_chunk):
            for start in range(0, n, rows):
                part = index[start : start + rows]
                wanted = min(max(kept_per_copy - start, 0), len(part))
                yield Chunk(self, copies[first : first + copies_per_chunk], part, wanted)


@dataclass(frozen=True, eq=False)
class Chunk:
    """A chunk is the task of evaluating and summing a part of a block or of a pilot.

    Attributes:
        source: What it shares with the other chunks.
        copies: Its randomizations.
        index: The indices of its points in each randomization.
        keep: How many of the first points of each randomization its result holds.
    """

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
        u = self._uniforms()
        # Each point is known by y, which is cheaper than its z: y still lacks the folded turn, or
        # is a point of the unit cube. Only the points that the result holds are mapped to z.
        on_cube = False
        if isinstance(space, UniformBox) and not head.steps:
            on_cube = True
            y = u
            log_weight = np.zeros(self.size)
            x = space.from_uniform(u)
            log_factor: Array | float = 0.0
        else:
            y, log_weight = head.push(normal_quantile(u, overwrite=True))
            x, log_factor = space.points(y)

        def z_of(points: Array) -> Array:
            if on_cube:
                return normal_quantile(points)
            return turn.push(points)[0] if turn and len(points) else points

        points, tally_fields = _evaluated(
            source.problem, source.readout, respond, x, log_factor, y, log_weight
        )
        if points.margins is not None and not (source.pilot and self.keep):
            points = replace(points, margins=None)
        if source.problem.check_sample and points.safety_margin is not None:
            source.problem.check_sample(points.safety_margin)
        if source.readout:
            tally_fields |= source.readout.further_sums(
                points, self.copies, self.index, source.pilot
            )
        held = space.held(y) if head.steps else None
        sums, weighted = self._summed(points, held)
        rows, log_copies = _notable(weighted, sums, salt=y[-1, 0])
        sample = self._kept_of(points)
        missing = missing_of(points, held)
        return Result(
            tally=replace(sums, **tally_fields) if tally_fields else sums,
            sample=replace(sample, z=z_of(sample.z)) if on_cube or turn else sample,
            noted=Subsample(_bare(points, rows, z_of), log_copies),
            missing=missing and replace(missing, z=z_of(missing.z)),
        )

    def _uniforms(self) -> Array:
        """Return the chunk's points in the unit cube, one randomization after another."""
        source = self.source
        stream = source.stream
        if source.vector is not None and isinstance(stream, RankOne):
            stream = replace(stream, vectors=source.vector[None])
        u = stream.uniforms(source.seed, self.copies, self.index, source.periodic)
        return u.reshape(self.size, -1)

    def _summed(self, points: Sample, held: Held | None) -> tuple[Tally, Array]:
        """Return the tally of the points, and their weighted values. The baseline is taken off."""
        values = points.values
        if self.source.has_baseline:
            values = values - np.reshape(self.source.baseline, (-1, 1))
        log_weight = points.log_weight + points.log_factor
        blurred = held.rows[held.blurred] if held else None
        return tally(values, log_weight, self.copies, self._jump(values, log_weight), blurred)

    def _jump(self, values: Array, log_weight: Array) -> Array:
        """Return `Tally.jump`. Only the first chunk of a stage or of a trial looks for jumps."""
        source = self.source
        if not source.pilot and any(isinstance(each, Stratified) for each in source.proposal.steps):
            # Slabs end in jumps. And the jump of a defensive component may meet the integral so
            # seldom that no replication has, although the weights leave it a part of the integral.
            return np.ones(len(values))
        is_first = self.copies.start == self.index.start == 0
        if not is_first or (source.pilot and self.keep):
            return np.zeros(len(values))
        # A periodizing density goes far out, where steep values look like jumps and weigh nothing.
        return largest_jump(values, log_weight if source.periodic else None)

    def _kept_of(self, points: Sample) -> Sample:
        """Return the first `keep` points of each randomization."""
        if self.kept >= self.size:
            return points
        rows = np.arange(0, self.size, len(self.index))[:, None] + np.arange(self.keep)
        return points.take(rows.ravel())


@dataclass(frozen=True, eq=False)
class Probe:
    """A probe is the task of evaluating given points `z` of standard normal space."""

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
        points, tally_fields = _evaluated(
            self.problem, self.readout, respond, x, log_factor, self.z, np.zeros(len(x))
        )
        sums = Tally.of_hits(points.values, points.log_factor)
        return Result(
            tally=replace(sums, **tally_fields) if tally_fields else sums,
            sample=points,
            noted=Subsample(_bare(points, np.arange(0)), np.zeros(0)),
        )


def _bare(points: Sample, rows: Indices, z_of: Callable[[Array], Array] = np.asarray) -> Sample:
    """Return some points with only the fields that important points have."""
    some = points.take(rows)
    return Sample(z_of(some.z), some.log_weight, some.values, some.log_factor, some.safety_margin)


def _notable(weighted: Array, sums: Tally, salt: float) -> tuple[Indices, Array]:
    """Choose the points of a chunk that become important points.

    This does the work of `Subsample.thinned`, in a few passes over values that are weighed already.
    It returns the chosen rows, and the log of the number of points that each stands for.
    """
    n = weighted.shape[1]
    spread = np.minimum(sums.points.root / n**0.5, sums.absolute / n)
    sizes = np.empty(n)
    squared_deviations(weighted, sums.points.mean, spread, sizes)
    most = min(max(n // _NOTED_ONE_IN, LEAST_NOTED), MOST_NOTED // 2)
    return by_priority(sizes, most, salt)


def _evaluated(
    problem: Problem,
    readout: Readout | None,
    respond: Respond,
    x: Array,
    log_factor: Array | float,
    z: Array,
    log_weight: Array,
) -> tuple[Sample, dict[str, Any]]:
    """Evaluate the outputs at the points x, and leave no NaN or inf in them.

    Returns:
        The sample, and the fields in which a `Tally` records any faults: the number of errors, and
        the precision of values that came in a short type.
    """
    response = respond(x, readout.wanted if readout else problem.every_row)
    tally_fields: dict[str, Any] = {}
    itemsize = response.values.itemsize
    if response.log_factor is not None:
        itemsize = min(itemsize, response.log_factor.itemsize)
    if itemsize in _PRECISION:
        tally_fields["precision"] = _PRECISION[itemsize]
    raw = None
    if readout:
        raw = np.asarray(response.values, dtype=float)
        response = readout(Response(raw))
    # `counted` may put numbers in place of NaN, so these errors are marked before it does.
    errors = None if problem.on_error == "raise" else np.isnan(response.values).any(0)
    values, own_factor, safety_margin, margins = counted(response, problem.on_error)
    values = np.asarray(values, dtype=float)
    log_factor = np.full(len(x), log_factor, dtype=float)
    if own_factor is not None:
        with np.errstate(invalid="ignore"):
            log_factor += own_factor
    points = Sample(z, log_weight, values, log_factor, safety_margin, raw=raw, margins=margins)
    if not (np.isfinite(values).all() and log_factor.max() < np.inf):
        points, is_missing = _marked_missing(points)
        errors = is_missing if errors is None else errors | is_missing
    if errors is not None:
        tally_fields["errors"] = int(errors.sum())
    return points, tally_fields


def _marked_missing(points: Sample) -> tuple[Sample, Mask]:
    """Give the value 0 and no weight to each point with NaN or inf, and note its kind.

    Returns:
        The changed sample, and a mask of the points that count as missing.
    """
    values = points.values
    log_factor = points.log_factor
    kinds = np.where(np.isinf(values).any(0) | (log_factor == np.inf), INFINITE, 0)
    kinds[np.isnan(values).any(0) | np.isnan(log_factor)] = NO_NUMBER
    not_finite = kinds > 0
    # Where the weight is 0, no value is needed.
    kinds[log_factor == -np.inf] = 0
    safety_margin = points.safety_margin
    if safety_margin is not None:
        safety_margin = np.where(not_finite, np.inf, safety_margin)
    marked = replace(
        points,
        values=np.where(not_finite, 0.0, values),
        log_factor=np.where(not_finite, -np.inf, log_factor),
        safety_margin=safety_margin,
        missing=kinds if kinds.any() else None,
    )
    return marked, kinds > 0
