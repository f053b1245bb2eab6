"""One bounded record of what every pilot, trial and stage has seen.

If nₖ points were drawn from each of the densities qₖ, a point z stands for the mass
f(z)·φ(z) / Σ nₖ·qₖ(z): the balance heuristic of Veach and Guibas (1995). So a point counts for
less only when more sampling near it has not found its like.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.missing import MissingValues
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.kernels.sums import are_within
from qmcpy_ais.proposals import Normal, Proposal
from qmcpy_ais.proposals.base import log_sum_exp

# A smooth integrand passes its largest value so far by a little all the time, and that is no news.
_SLACK = 0.25
# A run may go without meeting a part of this many tolerances.
LOG_HARMLESS = np.log(1 / 6)
# Of a weighted value, what passes e^±690 stays in logs.
_LOG_RANGE = 690.0
# Thinning leaves room, so that it is not due after every block.
_FILL = 0.75


@dataclass(frozen=True, eq=False)
class ValueRange:
    """The range of weighted values that sampling from a proposal has met, for each output.

    Attributes:
        proposal: What was sampled.
        baseline: What was taken off the values before weighing.
        log_scale: The log of the unit of `low` and `high`.
        low: The least weighted value.
        high: The greatest.
        quotients: The multiple of the last output that moves no solution, for each of the others.
            It is empty unless they are divided by that one.
    """

    proposal: Proposal
    baseline: Array | float
    log_scale: float
    low: Array
    high: Array
    quotients: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, tally: Tally, proposal: Proposal, baseline: Array | float) -> "ValueRange":
        """Return the range of the points in a tally."""
        log_scale = tally.log_scale if tally.hits.any() else 0.0
        return cls(proposal, baseline, log_scale, tally.low, tally.high)

    def excess(self, points: Sample, log_weight: Array) -> tuple[Array, Mask]:
        """log of how far each weighted value lies outside the range, and whether above it.

        Of a numerator, only what would move the ratio counts.
        """
        exponent = points.log_factor + log_weight - self.log_scale
        values = np.ascontiguousarray(points.less(self.baseline))
        slack = _SLACK * (self.high - self.low)
        low, high = self.low - slack, self.high + slack
        if are_within(values, exponent, low, high):  # as a rule they are
            return np.full(values.shape, -np.inf), np.zeros(values.shape, dtype=bool)
        with np.errstate(all="ignore"):
            log_size = np.log(np.fmax.reduce(abs(values), initial=1e-300))
            held = np.minimum(np.maximum(exponent, -_LOG_RANGE - log_size), _LOG_RANGE - log_size)
            y = values * (half := np.exp(held / 2)) * half
            nearest = np.minimum(np.maximum(y, low[:, None]), high[:, None])
            excess = y - nearest
            excess[: self.quotients.size] -= self.quotients[:, None] * excess[-1]
            rest = np.where((exponent > held) | (nearest == 0), exponent - held, 0.0)
            log_excess = np.log(abs(excess)) + rest + self.log_scale
        # NaN marks an output that was not computed, in evidence from a file before format 3.
        return np.where(log_excess > -np.inf, log_excess, -np.inf), excess > 0


class Unmet(NamedTuple):
    """The points of the evidence whose like a sample has not met.

    Attributes:
        log_chance: log of the probability that each stands for under the proposal.
        log_excess: See `ValueRange.excess`; shape `(outputs, n)`.
        above: The same.
    """

    log_chance: Array
    log_excess: Array
    above: Mask

    def log_masses(self) -> Array:
        """log of what the sample lacks of each output: in one row below, in one above."""
        if not self.log_chance.size:
            return np.full((2, len(self.above)), -np.inf)
        parts = np.where([~self.above, self.above], self.log_chance + self.log_excess, -np.inf)
        return np.logaddexp.reduce(parts, axis=2)


@dataclass(frozen=True, eq=False)
class ImportantPoints:
    """Points that were seen, and the densities that they were drawn from.

    Attributes:
        kept: The points. Each one's `log_weight` is log φ/Q, where Q holds nₖ·qₖ for its own
            draw and for the blocks since.
        draws: The densities with the most points, and their counts. One that is left out can only
            make a mass too large.
        missing: The points that the estimate cannot count, if any may matter.
        widest: The largest scale of a normal law that was drawn from, as searches do.
    """

    kept: Subsample
    draws: tuple[tuple[Proposal, float], ...] = ()
    missing: MissingValues | None = None
    widest: float = 1.0

    @classmethod
    def empty(cls, d: int, outputs: int) -> "ImportantPoints":
        """Before any point."""
        none = np.zeros(0)
        return cls(Subsample.of(Sample(np.zeros((0, d)), none, np.zeros((outputs, 0)), none)))

    @property
    def capacity(self) -> int:
        """How many points it keeps between steps: enough for a covariance, within 8 MB."""
        d, outputs = self.kept.points.z.shape[1], len(self.kept.points.values)
        return max(min(max(256, 4 * d), 2**20 // (d + 4 * outputs)), 16)

    def adding(self, parts: Sequence[Subsample]) -> "ImportantPoints":
        """With more points, whose weights are divided by their counts already."""
        return replace(self, kept=Subsample.join([self.kept, *parts]))

    def listing(self, proposal: Proposal, count: float, most: int) -> "ImportantPoints":
        """With one more draw, of `most` in all."""
        count += sum(n for each, n in self.draws if each is proposal)
        draws = [(proposal, count), *(draw for draw in self.draws if draw[0] is not proposal)]
        largest = tuple(sorted(draws, key=lambda draw: -draw[1])[:most])
        scale = float(proposal.scale.min()) if isinstance(proposal, Normal) else 1.0
        return replace(self, draws=largest, widest=max(self.widest, scale))

    def log_weights(self, proposal: Proposal) -> Array:
        """log φ/q at the points."""
        return log_weights(proposal, self.kept.points.z)

    def after(self, log_weight: Array, count: float) -> "ImportantPoints":
        """After `count` more draws from a proposal with these `log_weights`."""
        points = self.kept.points
        points = replace(points, log_weight=diluted(points.log_weight, log_weight, count))
        return replace(self, kept=replace(self.kept, points=points))

    def thinned(self, log_weight: Array, baseline: Array | float, most: int) -> "ImportantPoints":
        """With at most so many points: those that tell the most of a proposal's `log_weights`."""
        if len(self.kept) <= most:
            return self
        return replace(self, kept=self.kept.thinned(int(_FILL * most), baseline, log_weight))

    def weighed(self, rows: Indices) -> Sample:
        """Some points, with the weights that make their sum an estimate of their part."""
        points = self.kept.points.take(rows)
        log_weight = self.balanced(points.z, points.log_weight)
        return replace(points, log_weight=self.kept.log_copies[rows] + log_weight)

    def balanced(self, z: Array, log_weight: Array) -> Array:
        """log φ/Q at points, from the weights that they hold and from the listed draws."""
        if not (len(z) and self.draws):
            return log_weight
        with np.errstate(all="ignore"):
            listed = [np.log(n) - each.log_weight(z) for each, n in self.draws]
            # Both sums lack some draws, and they share others.
            return -np.fmax(-log_weight, log_sum_exp(np.array(listed)))

    def heaviest(self) -> Sample:
        """For each output, the point that holds the most of it. There must be points."""
        points = self.kept.points
        log_masses = np.fmax(points.log_sizes() + points.log_weight, -np.inf)
        return points.take(log_masses.argmax(1))

    def unmet(self, value_range: ValueRange, log_weight: Array | None = None) -> Unmet:
        """The points beyond a range. Give the proposal's `log_weights`, if they are at hand."""
        log_weight = self.log_weights(value_range.proposal) if log_weight is None else log_weight
        log_excess, above = value_range.excess(self.kept.points, log_weight)
        rows = (log_excess.max(0) > -np.inf).nonzero()[0]
        log_chance = self.weighed(rows).log_weight - log_weight[rows] if rows.size else np.zeros(0)
        return Unmet(log_chance, log_excess[:, rows], above[:, rows])


def log_weights(proposal: Proposal, z: Array) -> Array:
    """log φ/q. A proposal that cannot say is taken to reach all points."""
    if not (len(z) and proposal.steps):
        return np.zeros(len(z))
    try:
        with np.errstate(all="ignore"):
            log_weight = proposal.log_weight(z)
    except NotImplementedError:
        return np.full(len(z), np.nan)
    return np.minimum(log_weight, 1e100)


def diluted(own: Array, log_weight: Array, count: float) -> Array:
    """log φ/Q after `count` more draws from a proposal with these `log_weights`."""
    return -np.logaddexp(-own, np.fmax(np.log(count) - log_weight, -np.inf))


def log_harm(log_masses: Array, log_values: Array) -> Array:
    """For each row, log of the variance that points add, less the farthest few that are harmless.

    Their masses and their weighted values are in tolerances.
    """
    if not log_values.size:
        return np.full(len(log_values), -np.inf)
    order = np.arange(len(log_values))[:, None], np.argsort(-log_values, axis=1, kind="stable")
    log_masses, log_values = log_masses[order], log_values[order]
    harmful = np.logaddexp.accumulate(log_masses, axis=1) > LOG_HARMLESS
    return np.logaddexp.reduce(np.where(harmful, log_masses + log_values, -np.inf), axis=1)
