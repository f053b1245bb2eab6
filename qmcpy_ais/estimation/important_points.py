"""The important points: one bounded record of what every pilot, trial and stage has seen.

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
from qmcpy_ais.proposals.base import are_equal, log_sum_exp

# A range of values is widened on each side by this share of its length. A smooth integrand passes
# its largest value so far by a little all the time, and that is no news.
_RANGE_SLACK = 0.25
# A run may go without meeting a part of the integral that is a sixth of its tolerance.
LOG_HARMLESS = np.log(1 / 6)
# A weighted value is computed only as far as e^±690, and any further factor stays in logs.
_LOG_LARGEST_VALUE = 690.0
# Thinning keeps this share of the points allowed, so that it is not due again after every block.
_FILL_SHARE = 0.75
# The record has room for this number of points, or for enough to fit a covariance if that is more.
_USUAL_CAPACITY = 384
# That takes this number of points for each dimension.
_POINTS_PER_DIMENSION = 4
# But the record holds at most this number of floats, which is 8 MB.
_MOST_NUMBERS = 2**20
# However wide a point is, there is room for this number of them.
_LEAST_CAPACITY = 16


@dataclass(frozen=True, eq=False)
class ValueRange:
    """The range of weighted values that sampling from a proposal has met, for each output.

    Attributes:
        proposal: The proposal that was sampled.
        baseline: The constant that was subtracted from the values before they were weighted.
        log_scale: The log of the unit of `low` and `high`.
        low: The least weighted value.
        high: The greatest weighted value.
        quotients: If the other outputs are divided by the last, the ratio of each to the last;
            otherwise empty. A change of the outputs in these proportions moves no solution.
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
        """Measure how far each weighted value lies outside the range.

        Of a numerator, only the part that would move the ratio counts.

        Returns:
            The log of the distance, and whether the value lies above the range. Both have the shape
                `(outputs, n)`.
        """
        exponent = points.log_factor + log_weight - self.log_scale
        values = np.ascontiguousarray(points.less(self.baseline))
        slack = _RANGE_SLACK * (self.high - self.low)
        low = self.low - slack
        high = self.high + slack
        if are_within(values, exponent, low, high):  # as a rule they are
            return np.full(values.shape, -np.inf), np.zeros(values.shape, dtype=bool)
        with np.errstate(all="ignore"):
            log_size = np.log(np.fmax.reduce(abs(values), initial=1e-300))
            held = np.minimum(
                np.maximum(exponent, -_LOG_LARGEST_VALUE - log_size), _LOG_LARGEST_VALUE - log_size
            )
            half = np.exp(held / 2)
            y = values * half * half
            nearest = np.minimum(np.maximum(y, low[:, None]), high[:, None])
            excess = y - nearest
            excess[: self.quotients.size] -= self.quotients[:, None] * excess[-1]
            rest = np.where((exponent > held) | (nearest == 0), exponent - held, 0.0)
            log_excess = np.log(abs(excess)) + rest + self.log_scale
        # NaN marks an output that was not computed, in points from a file before format 3.
        return np.where(log_excess > -np.inf, log_excess, -np.inf), excess > 0


class Unmet(NamedTuple):
    """The important points whose weighted values lie outside the range that a sample has met.

    Attributes:
        log_chance: The log of the probability that each point stands for under the proposal.
        log_excess: The log of its distance from the range, shape `(outputs, n)`.
        above: Whether it lies above the range, in the same shape.
    """

    log_chance: Array
    log_excess: Array
    above: Mask

    def log_masses(self) -> Array:
        """Return the log of what the sample lacks of each output: a row below, and a row above."""
        if not self.log_chance.size:
            return np.full((2, len(self.above)), -np.inf)
        parts = np.where([~self.above, self.above], self.log_chance + self.log_excess, -np.inf)
        return np.logaddexp.reduce(parts, axis=2)


@dataclass(frozen=True, eq=False)
class ImportantPoints:
    """Points that a run has seen, and the densities that it has drawn from.

    Attributes:
        kept: The points. Each one's `log_weight` is log φ/Q, where Q sums nₖ·qₖ over the point's
            own draw and over the blocks since.
        draws: The densities that gave the most points, with their counts. To leave a density out
            can only make a mass too large.
        missing: The points that the estimate cannot count, if any may matter.
        widest: The largest scale of a normal law that was drawn from, as searches do.
    """

    kept: Subsample
    draws: tuple[tuple[Proposal, float], ...] = ()
    missing: MissingValues | None = None
    widest: float = 1.0

    @classmethod
    def empty(cls, d: int, outputs: int) -> "ImportantPoints":
        """Return the record of a run that has not seen any point."""
        none = np.zeros(0)
        return cls(Subsample.of(Sample(np.zeros((0, d)), none, np.zeros((outputs, 0)), none)))

    @property
    def capacity(self) -> int:
        """The number of points that are kept between the steps of a run."""
        d = self.kept.points.z.shape[1]
        outputs = len(self.kept.points.values)
        wanted = max(_USUAL_CAPACITY, _POINTS_PER_DIMENSION * d)
        affordable = _MOST_NUMBERS // (d + 4 * outputs)
        return max(min(wanted, affordable), _LEAST_CAPACITY)

    def adding(self, parts: Sequence[Subsample]) -> "ImportantPoints":
        """Add points whose weights have already been divided by the sizes of their draws."""
        return replace(self, kept=Subsample.join([self.kept, *parts]))

    def listing(self, proposal: Proposal, count: float, most: int) -> "ImportantPoints":
        """List a draw of `count` points from a proposal, and keep the `most` largest draws."""
        others = [draw for draw in self.draws if not are_equal(draw[0], proposal)]
        count += sum(n for _, n in self.draws) - sum(n for _, n in others)
        draws = [(proposal, count), *others]
        largest = tuple(sorted(draws, key=lambda draw: -draw[1])[:most])
        scale = float(proposal.scale.min()) if isinstance(proposal, Normal) else 1.0
        return replace(self, draws=largest, widest=max(self.widest, scale))

    def log_weights(self, proposal: Proposal) -> Array:
        """Return a proposal's log φ/q at the kept points."""
        return log_weights(proposal, self.kept.points.z)

    def after(self, log_weight: Array, count: float) -> "ImportantPoints":
        """Account for `count` more draws from a proposal that has these `log_weights`."""
        points = self.kept.points
        points = replace(points, log_weight=diluted(points.log_weight, log_weight, count))
        return replace(self, kept=replace(self.kept, points=points))

    def thinned(self, log_weight: Array, baseline: Array | float, most: int) -> "ImportantPoints":
        """Keep at most `most` points, favouring those that matter under these log-weights."""
        if len(self.kept) <= most:
            return self
        return replace(self, kept=self.kept.thinned(int(_FILL_SHARE * most), baseline, log_weight))

    def rebalanced(self) -> "ImportantPoints":
        """Account for all the listed draws in the weights that the points hold.

        That should come before the points of several pilots are thinned. One lucky point may seem
        to hold far more than its region does, and would crowd out all the others of that region.
        """
        points = self.kept.points
        points = replace(points, log_weight=self.balanced(points.z, points.log_weight))
        return replace(self, kept=replace(self.kept, points=points))

    def weighed(self, rows: Indices) -> Sample:
        """Return some points, weighted so that their sum estimates their part of the integral."""
        points = self.kept.points.take(rows)
        log_weight = self.balanced(points.z, points.log_weight)
        return replace(points, log_weight=self.kept.log_copies[rows] + log_weight)

    def balanced(self, z: Array, log_weight: Array) -> Array:
        """Return log φ/Q at points `z`, from the weights that they hold and the listed draws."""
        if not (len(z) and self.draws):
            return log_weight
        with np.errstate(all="ignore"):
            listed = [np.log(n) - each.log_weight(z) for each, n in self.draws]
            # Each sum for Q lacks some draws, and the two share others. They cannot be added, so
            # the larger is taken.
            return -np.fmax(-log_weight, log_sum_exp(np.array(listed)))

    def heaviest(self) -> Sample:
        """Return the point that holds the most of each output. There must be points."""
        points = self.kept.points
        log_masses = np.fmax(points.log_sizes() + points.log_weight, -np.inf)
        return points.take(log_masses.argmax(1))

    def unmet(self, value_range: ValueRange, log_weight: Array | None = None) -> Unmet:
        """Find the points beyond a range. Give its proposal's `log_weights` if they are at hand."""
        log_weight = self.log_weights(value_range.proposal) if log_weight is None else log_weight
        log_excess, above = value_range.excess(self.kept.points, log_weight)
        rows = (log_excess.max(0) > -np.inf).nonzero()[0]
        log_chance = self.weighed(rows).log_weight - log_weight[rows] if rows.size else np.zeros(0)
        return Unmet(log_chance, log_excess[:, rows], above[:, rows])


def log_weights(proposal: Proposal, z: Array) -> Array:
    """Return log φ/q at points `z`. A proposal that cannot say is taken to reach all points."""
    if not (len(z) and proposal.steps):
        return np.zeros(len(z))
    try:
        with np.errstate(all="ignore"):
            log_weight = proposal.log_weight(z)
    except NotImplementedError:
        return np.full(len(z), np.nan)
    return np.minimum(log_weight, 1e100)


def diluted(own: Array, log_weight: Array, count: float) -> Array:
    """Update log φ/Q, given as `own`, for `count` more draws from a proposal of `log_weight`."""
    return -np.logaddexp(-own, np.fmax(np.log(count) - log_weight, -np.inf))


def log_harm(log_masses: Array, log_values: Array) -> Array:
    """Return the log of the variance that some points add to each row.

    The points of the largest values are left out as long as their total mass is harmless. Both the
    masses and the weighted values are in units of the tolerance.
    """
    if not log_values.size:
        return np.full(len(log_values), -np.inf)
    order = np.arange(len(log_values))[:, None], np.argsort(-log_values, axis=1, kind="stable")
    log_masses = log_masses[order]
    log_values = log_values[order]
    harmful = np.logaddexp.accumulate(log_masses, axis=1) > LOG_HARMLESS
    return np.logaddexp.reduce(np.where(harmful, log_masses + log_values, -np.inf), axis=1)
