"""Quantiles and shortfalls from the intervals of tail probabilities, which needs no density.

A quantile's interval holds the losses at which that of the tail holds its chance p (Francisco and
Fuller 1991). The shortfall is the least value of x + E(loss − x)⁺ / p, with atoms or without
(Rockafellar and Uryasev 2002). An output gives that at the threshold, and the tail its slope.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimands.exceedances import BINS_BELOW, Exceedances
from qmcpy_ais.estimation.curve import TailCurve
from qmcpy_ais.estimation.estimate import INFLATION, Estimate
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.estimation.verdict import Goal, Widths


class BinnedTail(NamedTuple):
    """The bins of one level that hold points, and a last one at infinity that holds none.

    Attributes:
        least: The least loss in each.
        most: The greatest.
        mass: The probability of a bin and all above it.
        low: Its lower bound.
        high: Its upper bound.
        chance: The probability to be inverted.
        threshold: No proposal need cover what lies below it, so `high` does not hold there.
        lower_bound: The quantile is known not to lie below it.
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
        """The bins of the quantile and of its bounds; −1 for one below them all."""
        # The bounds of neighbouring bins are many looks at one thing, so the farthest decide.
        doubted = (self.low <= self.chance) & (self.least >= self.threshold)
        sure = self.low[: doubted.argmax()]
        solution, low, high = (_last(each > self.chance) for each in (self.mass, sure, self.high))
        return solution, low, high

    def quantile(self) -> Array:
        """With its bounds."""
        j, low, high = self.crossings()
        value = self.least[j := max(j, 0)]
        if self.mass[j] > self.chance and -np.inf < value < self.most[j] < np.inf:
            share = (self.mass[j] - self.chance) / (self.mass[j] - self.mass[j + 1])
            value = value + share * (self.most[j] - value)
        ends = self.least[low] if low >= 0 else -np.inf, self.most[max(high, 0)]
        return np.array([value, ends[0], max(ends[1], np.nextafter(self.threshold, -np.inf))])

    def fall(self) -> Array:
        """How far the shortfall lies below its formula at the threshold: at least, at most."""
        least, most = self.least, self.most
        sure = np.maximum.accumulate(self.low[::-1])[::-1]
        with np.errstate(invalid="ignore"):
            middle = np.fmax(least / 2 + most / 2, least)
        fall = self._area(middle, self.mass, 1) + self._area(middle, self.mass, -1)
        ends = self._area(least, sure, 1), self._area(most, self.high, 1)
        return np.array([fall, ends[0], ends[1] + self._area(least, sure, -1)])

    def _area(self, ends: Array, mass: Array, side: int) -> float:
        """By which a step function passes the chance above the threshold, or lacks it below."""
        edges = (np.maximum if side > 0 else np.minimum)(np.append(-np.inf, ends), self.threshold)
        edges = edges if side > 0 else np.maximum(edges, self.lower_bound)
        heights = side * (mass / self.chance - 1)
        rows = np.flatnonzero((heights > 0) & (edges[1:] > edges[:-1]))
        return float((edges[rows + 1] - edges[rows]) @ heights[rows])

    def slack(self, x: float, distance: float) -> float:
        """The error in the probabilities that keeps the quantile within a distance of x."""
        last = len(self.mass) - 1
        below = min(int(self.least.searchsorted(x - distance)), last)
        above = min(int(self.most.searchsorted(x + distance, side="right")), last)
        return float(min(self.mass[below] - self.chance, self.chance - self.mass[above]))


def _last(mask: np.ndarray) -> int:
    return int(np.flatnonzero(mask).max(initial=-1))


@dataclass(frozen=True, eq=False)
class TailGoal(Goal):
    """That of quantiles or shortfalls, whose `curve` holds the points of the estimate."""

    tails: Exceedances = field(kw_only=True)
    curve: TailCurve | None = field(kw_only=True, default=None)
    is_joint: ClassVar[bool] = True

    def under(self, readout: Any, tally: Tally | None) -> "TailGoal":
        return replace(self, tails=readout or self.tails, curve=tally.curve if tally else None)

    def quantiles(self, estimate: Estimate, margin: Array) -> Array:
        """Return the quantile of each level with its sign, and its bounds: three rows in all."""
        levels = range(len(self.tails.levels))
        return np.transpose([self.tail(k, estimate, margin).quantile() for k in levels])

    def _rounded(
        self, estimate: Estimate, error: Array, rounding: Array, excess: Array, allowed: Array
    ) -> Mask:
        # An output may be constant, and more points still narrow the interval.
        rounded = super()._rounded(estimate, error, rounding, excess, allowed)
        return rounded & (estimate.rounding > allowed)

    def tail(self, level: int, estimate: Estimate, margin: Array) -> BinnedTail:
        """That of a level. What its output's `margin` holds beside its error is added to all."""
        curve, count = self.curve, int(estimate.count[level])
        assert curve is not None
        rows = np.flatnonzero(curve.least[level] <= curve.most[level])
        mass, error = (np.append(each[rows], 0) for each in curve.means(level, count))
        t, own = self._errors(estimate)
        error *= t[level] * (INFLATION if curve.totals.shape[2] > 1 else 1)
        # As at any jump: so many points like those about an edge may cross it.
        heaviest = curve.heaviest[level, rows] * (rows >= BINS_BELOW)
        heaviest = np.maximum.accumulate(heaviest[::-1])[::-1]
        heaviest = np.append(heaviest.max(initial=0), heaviest)
        heaviest[heaviest == 0] = np.inf
        heaviest[: np.count_nonzero(rows < BINS_BELOW)] = 0
        below = above = np.maximum(error, -math.log(self.alpha) * heaviest / count)
        if self.tails.shortfall:
            # A mass that no point has met can only raise a shortfall, as its output allows for.
            above = error
        else:
            below, above = below + (margin[:, level] - own[level])[:, None]
        least, most = (np.append(each[level, rows], np.inf) for each in (curve.least, curve.most))
        # At a tie the quantile is the lesser loss, which is the greater one in a lower tail.
        chance = self.tails.chances[level] * (1 + 1e-12 * self.tails.signs[level])
        known = curve.thresholds[level], self.tails.lower_bounds[level]
        return BinnedTail(least, most, mass, mass - below, mass + above, chance, *known)

    def _bounds(self, estimate: Estimate, widths: Widths) -> tuple[Array, Array, Array]:
        margin = widths.margin
        ends = np.empty((3, len(self.tails.levels)))
        for k, sign in enumerate(self.tails.signs):
            tail = self.tail(k, estimate, margin)
            if self.tails.shortfall:
                excess = estimate.mean[k] + np.array([0, -margin[0, k], margin[1, k]])
                fall, least, most = tail.fall()
                fall = fall if fall < np.inf else least
                ends[:, k] = tail.threshold + excess / self.tails.chances[k] - [fall, most, least]
                ends[:2, k] = np.maximum(ends[:2, k], tail.quantile()[1])
            else:
                ends[:, k] = sign * tail.quantile()[[0, 1, 2] if sign > 0 else [0, 2, 1]] + 0.0
        solution, low, high = ends.reshape(3, *self.combination.solutions)
        return solution, low, high

    def _tolerated(self, estimate: Estimate, margin: Array) -> Array:
        tails, chances = self.tails, self.tails.chances
        if tails.shortfall:
            return chances * self.tolerance_at(tails.thresholds + estimate.mean / chances)
        tolerated = self.tolerance_at(tails.signs * tails.thresholds)
        with np.errstate(all="ignore"):
            allowed = chances * np.fmin(tolerated / tails.slopes, 1 / 2)
        if self.curve is not None:
            # At an atom, the probability may be far off and the quantile right.
            for k in range(len(allowed)):
                tail = self.tail(k, estimate, np.array([margin, margin]))
                allowed[k] = max(allowed[k], tail.slack(tail.quantile()[0], tolerated[k]))
        return allowed

    def tolerance_at(self, values: Array) -> Array:
        """The error allowed at a flat array of solutions."""
        return np.ravel(self.tolerance.at(values.reshape(self.combination.solutions)))
