"""Quantiles and shortfalls from the intervals of tail probabilities, which needs no density.

Let p be the chance of the tail beyond a quantile. The quantile's interval holds each loss at which
the interval of the tail probability holds p (Francisco and Fuller 1991).

The shortfall is the least value of x + E(loss − x)⁺ / p, with atoms or without (Rockafellar and
Uryasev 2002). An output gives the value of this formula where x is the threshold, and the tail
probabilities give its slope.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimands.exceedances import BINS_BELOW, Exceedances
from qmcpy_ais.estimation.curve import TailCurve
from qmcpy_ais.estimation.estimate import INFLATION, Estimate
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.estimation.verdict import Goal, Widths


class BinnedTail(NamedTuple):
    """This is the tail function of one level, with its bounds, in bins of the loss.

    The arrays have an entry for each bin that holds points, and a last entry for an empty bin at
    infinity.

    Attributes:
        least: The least loss in each bin.
        most: The greatest loss in each bin.
        mass: The probability of a bin and all the bins above it.
        low: A lower bound on `mass`.
        high: An upper bound on `mass`.
        chance: The probability to be inverted.
        threshold: No proposal need cover the losses below this, so `high` does not hold there.
        lower_bound: The quantile is known not to lie below this loss.
    """

    least: Array
    most: Array
    mass: Array
    low: Array
    high: Array
    chance: float
    threshold: float
    lower_bound: float = -np.inf

    def crossings(self) -> tuple[int, int, int]:
        """Return the bins of the quantile, of its lower bound and of its upper bound.

        The index −1 stands for a place below all the bins.
        """
        # The bounds of neighbouring bins are many looks at one thing, so the farthest decide.
        doubted = (self.low <= self.chance) & (self.least >= self.threshold)
        sure = self.low[: doubted.argmax()]
        return (
            _last(self.mass > self.chance),
            _last(sure > self.chance),
            _last(self.high > self.chance),
        )

    def quantile(self) -> Array:
        """Return the quantile, its lower bound and its upper bound."""
        j, low_bin, high_bin = self.crossings()
        j = max(j, 0)
        value = self.least[j]
        if self.mass[j] > self.chance and -np.inf < value < self.most[j] < np.inf:
            # Within its bin the quantile is interpolated linearly.
            share = (self.mass[j] - self.chance) / (self.mass[j] - self.mass[j + 1])
            value = value + share * (self.most[j] - value)
        low = self.least[low_bin] if low_bin >= 0 else -np.inf
        high = max(self.most[max(high_bin, 0)], np.nextafter(self.threshold, -np.inf))
        return np.array([value, low, high])

    def fall(self) -> Array:
        """Return how far the shortfall lies below the value of its formula at the threshold.

        The three entries are an estimate, a lower bound and an upper bound.
        """
        # A tail function never rises, so a lower bound also holds in all the bins below its own.
        sure = np.maximum.accumulate(self.low[::-1])[::-1]
        with np.errstate(invalid="ignore"):
            middle = np.fmax(self.least / 2 + self.most / 2, self.least)
        fall = self._area(middle, self.mass, side=1) + self._area(middle, self.mass, side=-1)
        at_least = self._area(self.least, sure, side=1)
        at_most = self._area(self.most, self.high, side=1) + self._area(self.least, sure, side=-1)
        return np.array([fall, at_least, at_most])

    def _area(self, ends: Array, mass: Array, side: int) -> float:
        """Return an area between a step function and the chance, divided by the chance.

        The function has the value `mass[i]` up to the loss `ends[i]`. With a `side` of 1 the area
        is that by which it passes the chance above the threshold. With −1 the area is that by which
        it falls short of the chance between `lower_bound` and the threshold.
        """
        edges = np.append(-np.inf, ends)
        if side > 0:
            edges = np.maximum(edges, self.threshold)
        else:
            edges = np.maximum(np.minimum(edges, self.threshold), self.lower_bound)
        heights = side * (mass / self.chance - 1)
        rows = np.flatnonzero((heights > 0) & (edges[1:] > edges[:-1]))
        return float((edges[rows + 1] - edges[rows]) @ heights[rows])

    def slack(self, x: float, distance: float) -> float:
        """Return the error in the probabilities that keeps the quantile within a distance of x."""
        last = len(self.mass) - 1
        below = min(int(self.least.searchsorted(x - distance)), last)
        above = min(int(self.most.searchsorted(x + distance, side="right")), last)
        return float(min(self.mass[below] - self.chance, self.chance - self.mass[above]))


def _last(mask: np.ndarray) -> int:
    """Return the index of the last true entry, or −1 if there is none."""
    rows = mask.nonzero()[0]
    return int(rows[-1]) if rows.size else -1


def _heaviest_about_edges(curve: TailCurve, level: int, rows: Indices) -> Array:
    """Return the weight of a point that may cross the lower edge of each bin of a `BinnedTail`.

    It is the largest weight from the bin before the edge upward, among the bins at or above the
    threshold. It is inf if those bins have no weight, and 0 for a bin below the threshold. Lines
    have measured what stands for it at each edge.
    """
    if curve.of_lines:
        return np.append(curve.heaviest[level, rows], 0)
    heaviest = curve.heaviest[level, rows] * (rows >= BINS_BELOW)
    heaviest = np.maximum.accumulate(heaviest[::-1])[::-1]
    heaviest = np.append(heaviest.max(initial=0), heaviest)
    heaviest[heaviest == 0] = np.inf
    heaviest[: np.count_nonzero(rows < BINS_BELOW)] = 0
    return heaviest


@dataclass(frozen=True, eq=False)
class TailGoal(Goal):
    """This is the goal of a run for quantiles or shortfalls.

    Attributes:
        tails: The readout, with the levels and their thresholds.
        curve: The points of the estimate, summed in bins of the loss.
    """

    tails: Exceedances = field(kw_only=True)
    curve: TailCurve | None = field(kw_only=True, default=None)
    is_joint: ClassVar[bool] = True

    def under(self, readout: Any, tally: Tally | None) -> "TailGoal":
        return replace(self, tails=readout or self.tails, curve=tally.curve if tally else None)

    def quantiles(self, estimate: Estimate, margin: Array) -> Array:
        """Return the quantile of each level with its sign, and its bounds: three rows in all."""
        return np.transpose([tail.quantile() for tail in self.binned(estimate, margin)])

    def _rounded(
        self, estimate: Estimate, error: Array, rounding: Array, excess: Array, allowed: Array
    ) -> Mask:
        # An output may be constant, and more points still narrow the interval.
        rounded = super()._rounded(estimate, error, rounding, excess, allowed)
        return rounded & (estimate.rounding > allowed)

    def binned(self, estimate: Estimate, margin: Array | None = None) -> list[BinnedTail]:
        """Return the binned tail of each level, with bounds on its probabilities.

        The `margin` of each output has a row for each side. For a quantile, whatever the level's
        margin holds beyond its sampling error widens the bounds of every bin. Without a margin, the
        bounds allow for no mass left unseen.
        """
        curve, count = self.curve, int(estimate.count.max())
        assert curve is not None
        t, sampling_error = self._errors(estimate)
        unseen = np.zeros((2, len(t))) if margin is None else margin - sampling_error
        masses, errors = curve.means(count)
        errors *= t[:, None] * (INFLATION if curve.totals.shape[2] > 1 else 1)
        return [
            self._tail(curve, level, count, masses[level], errors[level], unseen[:, level])
            for level in range(len(self.tails.levels))
        ]

    def _tail(
        self, curve: TailCurve, level: int, count: int, mass: Array, error: Array, unseen: Array
    ) -> BinnedTail:
        """Return one level's tail, given the `mass` from each bin on and its half-width."""
        rows = np.flatnonzero(curve.least[level] <= curve.most[level])  # the bins that hold points
        mass, error = np.append(mass[rows], 0), np.append(error[rows], 0)
        # As at any jump, log(1/α) points like those about the edge of a bin may cross that edge.
        heaviest = _heaviest_about_edges(curve, level, rows)
        below = above = np.maximum(error, -math.log(self.alpha) * heaviest / count)
        if self.tails.shortfall:
            # A mass that no point has met can only raise a shortfall, as its output allows for.
            above = error
        else:
            below, above = below + unseen[:, None]
        low, high, covered = mass - below, mass + above, curve.thresholds[level]
        if curve.of_lines:
            # A tail function never rises, so the close bounds among the knots also hold beyond.
            low, high = np.maximum.accumulate(low[::-1])[::-1], np.minimum.accumulate(high)
            covered = -self.tails.limits.knots[level, 0]
        return BinnedTail(
            least=np.append(curve.least[level, rows], np.inf),
            most=np.append(curve.most[level, rows], np.inf),
            mass=mass,
            low=low,
            high=high,
            # At a tie the quantile is the lesser loss, which is the greater one in a lower tail.
            chance=self.tails.chances[level] * (1 + 1e-12 * self.tails.signs[level]),
            threshold=covered,
            lower_bound=self.tails.lower_bounds[level],
        )

    def _bounds(self, estimate: Estimate, widths: Widths) -> tuple[Array, Array, Array]:
        margin = widths.margin
        ends = np.empty((3, len(self.tails.levels)))
        for k, tail in enumerate(self.binned(estimate, margin)):
            sign = self.tails.signs[k]
            if self.tails.shortfall:
                excess = estimate.mean[k] + np.array([0, -margin[0, k], margin[1, k]])
                fall, least_fall, most_fall = tail.fall()
                fall = fall if fall < np.inf else least_fall
                at_threshold = tail.threshold + excess / self.tails.chances[k]
                ends[:, k] = at_threshold - [fall, most_fall, least_fall]
                # A shortfall is never below its quantile.
                ends[:2, k] = np.maximum(ends[:2, k], tail.quantile()[1])
            else:
                # In a lower tail the two bounds change places. Adding 0 turns −0.0 into 0.0.
                order = [0, 1, 2] if sign > 0 else [0, 2, 1]
                ends[:, k] = sign * tail.quantile()[order] + 0.0
        solution, low, high = ends.reshape(3, *self.combination.solutions)
        return solution, low, high

    def _tolerated(self, estimate: Estimate, margin: Array) -> Array:
        tails = self.tails
        chances = tails.chances
        if tails.shortfall:
            return chances * self.tolerance_at(tails.thresholds + estimate.mean / chances)
        tolerated = self.tolerance_at(tails.signs * tails.thresholds)
        with np.errstate(all="ignore"):
            allowed = chances * np.fmin(tolerated / tails.slopes, 1 / 2)
        if self.curve is not None:
            # At an atom, the probability may be far off and the quantile right.
            for k, tail in enumerate(self.binned(estimate, np.array([margin, margin]))):
                allowed[k] = max(allowed[k], tail.slack(tail.quantile()[0], tolerated[k]))
        return allowed

    def tolerance_at(self, values: Array) -> Array:
        """Return the error that is allowed at each entry of a flat array of solutions."""
        return np.ravel(self.tolerance.at(values.reshape(self.combination.solutions)))
