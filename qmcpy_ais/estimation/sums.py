"""The sums that are kept of evaluated points.

Merging two sets of sums gives the sums of all their points, but for rounding. No value is ever
squared: every field is of degree 1 in the values, so that 1e-170 and 1e170 are as safe as 1, and a
common factor `exp(log_scale)` can stay in logs. Arrays have the outputs on their first axis. A copy
is one independent randomization of the point sequence.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.estimation.curve import TailCurve, added_by_copy
from qmcpy_ais.kernels.elementary import exponentiate
from qmcpy_ais.kernels.sums import mask_weights, moments, summarize

# The number of largest values that are kept to judge the tail.
_TOP_COUNT = 96
# Up to this number of points, a sort finds the largest values sooner than a heap does.
_MOST_SORTED_POINTS = 4 * _TOP_COUNT
# The smallest normal float, which stands in for 0 as a divisor.
_TINY = np.finfo(float).tiny
# Values above this are scaled down first, since their sum or their weighted value may overflow.
_HUGE_VALUE = 1e240
# Every `log_scale` is a multiple of this step, so it is 0 for values of ordinary size.
_LOG_SCALE_STEP = 256
# The relative rounding error that a log-weight is taken to have: a few units in the last place.
_LOG_WEIGHT_ROUNDING = 8e-16
# An error that falls like n to minus this power is that of plain Monte Carlo.
_MONTE_CARLO_RATE = 0.5
# A measured rate of convergence is capped at this power.
_FASTEST_RATE = 1.5

# The root, link and rest of `Moments`.
Spread = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Moments:
    """The first two moments of weighted observations y. Below, r is the last output of y.

    Attributes:
        weight: Σ w.
        mean: Σ wy / Σ w.
        root: √(Σ w (y − mean)²).
        link: Σ w (y − mean)(r − mean of r), divided by the root of r.
        rest: √(root² − link²), the part of the root that r does not explain. It has a field
            of its own, since the difference loses its digits if y is nearly a multiple of r.
    """

    weight: float
    mean: Array
    root: Array
    link: Array
    rest: Array

    @classmethod
    def of(cls, y: Array, size: Array) -> "Moments":
        """Compute the moments of observations of weight 1, shape `(outputs, n)`.

        `size` bounds the absolute values of each output, and serves as their unit.
        """
        out = np.empty((4, len(y)))
        moments(y, np.ascontiguousarray(size), out)
        return cls(y.shape[1], *out)

    def __add__(self, other: "Moments") -> "Moments":
        weight = self.weight + other.weight
        step = other.mean - self.mean
        between = step * math.sqrt(self.weight / weight * other.weight)
        mean = self.mean + step * (other.weight / weight)
        spread = _joined(self.spread, other.spread)
        return Moments(weight, mean, *_joined(spread, _of_deviation(between)))

    @property
    def spread(self) -> Spread:
        """The fields that describe the deviations from the mean."""
        return self.root, self.link, self.rest

    def scaled(self, factor: float) -> "Moments":
        """Return the moments with all values multiplied by `factor`."""
        return Moments(self.weight, self.mean * factor, *(each * factor for each in self.spread))

    def weighted(self, factor: float) -> "Moments":
        """Return the moments with all weights multiplied by `factor`."""
        root = math.sqrt(factor)
        return Moments(self.weight * factor, self.mean, *(each * root for each in self.spread))


def _of_deviation(deviation: Array) -> Spread:
    """Return the spread that one deviation of each output adds."""
    sign = np.sign(deviation[-1])
    return abs(deviation), deviation * sign, abs(deviation) * (sign == 0)


def _joined(first: Spread, second: Spread) -> Spread:
    """Merge two spreads, by a Givens rotation of their triangular factors."""
    root, link, rest = first
    other_root, other_link, other_rest = second
    whole = np.hypot(root, other_root)
    cosine, sine = (root[-1] / whole[-1], other_root[-1] / whole[-1]) if whole[-1] else (1.0, 0.0)
    apart = cosine * other_link - sine * link
    return whole, cosine * link + sine * other_link, np.hypot(np.hypot(rest, other_rest), apart)


@dataclass(frozen=True, eq=False)
class Tally:
    """The sums and extremes of weighted values y, in units of `exp(log_scale)`.

    Attributes:
        log_scale: A multiple of 256, so usually 0; -inf while every value is 0.
        totals: Σ y for each randomization, shape `(outputs, copies)`.
        points: The moments of the single values.
        absolute: Σ |y|.
        blurred: How much of Σ |y| may be due to rounding in the points or in their weights.
        hits: How many values are not 0.
        top: The largest |y|, in increasing order along each row.
        low: The least y.
        high: The greatest y.
        jump: The size of a jump in the integrand, as a share of the integrand's size; 0 if none is
            seen.
        errors: How many points gave NaN or inf, or raised.
        precision: The relative rounding error of the type that the values came in.
        curve: For a block of quantiles or shortfalls, the same points summed by their losses.
        controls: With control variates, the tally of the controls' values at the same points.
    """

    log_scale: float
    totals: Array
    points: Moments
    absolute: Array
    blurred: Array
    hits: Array
    top: Array
    low: Array
    high: Array
    jump: Array
    errors: int = 0
    precision: float = 0.0
    curve: TailCurve | None = None
    controls: "Tally | None" = None

    @classmethod
    def of_hits(cls, values: Array, log_weight: Array) -> "Tally":
        """Count some points and their hits, and leave the sums at 0. That is all a probe needs."""
        zeros = np.zeros(len(values))
        hits = np.add.reduce((values != 0) & (log_weight > -np.inf), axis=1, dtype=float)
        column, points = zeros[:, None], Moments(len(log_weight), zeros, zeros, zeros, zeros)
        return cls(0.0, column, points, zeros, zeros, hits, column, zeros, zeros, zeros)

    @property
    def count(self) -> int:
        """The number of points in the tally."""
        return int(self.points.weight)

    @cached_property
    def rates(self) -> Array:
        """The measured rate of convergence of each output: its error has fallen like n^(−rate).

        The rate is measured from one point of a copy to all n of them. The spread of the single
        points gives the error at n = 1 almost exactly, so no second value of n is needed.
        """
        copies = self.totals.shape[1]
        if copies < 2 or (n := self.count // copies) < 2:
            return np.full(len(self.totals), _MONTE_CARLO_RATE)
        among_copies = Moments.of(self.totals / n, self.top[:, -1]).root / math.sqrt(copies - 1)
        with np.errstate(all="ignore"):
            rates = np.log(self.points.root / math.sqrt(self.count) / among_copies) / math.log(n)
        return np.fmin(np.maximum(rates, _MONTE_CARLO_RATE), _FASTEST_RATE)

    def __add__(self, other: "Tally") -> "Tally":
        log_scale = max(self.log_scale, other.log_scale)
        a, b = self.at(log_scale), other.at(log_scale)
        top = np.sort(np.concatenate([a.top, b.top], axis=1))[:, -_TOP_COUNT:]
        return Tally(
            log_scale,
            added_by_copy(a.totals, b.totals),
            a.points + b.points,
            a.absolute + b.absolute,
            a.blurred + b.blurred,
            a.hits + b.hits,
            top,
            np.minimum(a.low, b.low),
            np.maximum(a.high, b.high),
            np.maximum(a.jump, b.jump),
            a.errors + b.errors,
            max(a.precision, b.precision),
            a.curve and b.curve and a.curve + b.curve,
            a.controls and b.controls and a.controls + b.controls,
        )

    def at(self, log_scale: float) -> "Tally":
        """Express the same sums in units of `exp(log_scale)`, which must not be smaller units."""
        if log_scale == self.log_scale:
            return self
        factor = math.exp(self.log_scale - log_scale)
        return Tally(
            log_scale,
            self.totals * factor,
            self.points.scaled(factor),
            self.absolute * factor,
            self.blurred * factor,
            self.hits,
            self.top * factor,
            self.low * factor,
            self.high * factor,
            self.jump,
            self.errors,
            self.precision,
            self.curve,
            self.controls,
        )


def tally(
    values: Array, log_weight: Array, copies: range, jump: Array, blurred: Indices | None = None
) -> tuple[Tally, Array]:
    """Sum the weighted values `values * exp(log_weight)`.

    Args:
        values: Shape `(outputs, n)`. All points of one copy come before those of the next.
        log_weight: Shape `(n,)`.
        copies: The numbers of the randomizations that the points belong to.
        jump: See `Tally.jump`.
        blurred: The indices of any points whose whole value may be due to rounding.

    Returns:
        The tally, and the weighted values in its units.
    """
    values, log_weight = np.ascontiguousarray(values), np.ascontiguousarray(log_weight)
    outputs, n = values.shape
    weight = np.empty(n)  # holds the log-weights until it is exponentiated
    largest, heaviest, weighted = mask_weights(values, log_weight, weight)
    if largest > _HUGE_VALUE:
        # Move a factor of each huge value into its log-weight.
        shift = np.where(abs(values).max(0) > _HUGE_VALUE, float(_LOG_SCALE_STEP), 0.0)
        values = values * np.exp(-shift)
        log_weight = log_weight + shift
        _, heaviest, weighted = mask_weights(values, log_weight, weight)
    log_scale = _LOG_SCALE_STEP * round(heaviest / _LOG_SCALE_STEP, 0)
    y = values
    if weighted:
        if log_scale and math.isfinite(log_scale):
            weight -= log_scale
        exponentiate(weight)
        y = values * weight
    by_heap = n > _MOST_SORTED_POINTS
    totals = np.empty((outputs, len(copies)))
    top = np.empty((outputs, _TOP_COUNT if by_heap else 0))
    out = np.empty((5, outputs))
    summarize(values, log_weight, y, totals, top, out)
    absolute, times_log_weight, hits, low, high = out[0], out[1], out[2], out[3], out[4]
    top = top if by_heap else abs(y)
    top.sort()
    top = top[:, -_TOP_COUNT:].copy()
    if copies.start:
        totals = np.concatenate([np.zeros((outputs, copies.start)), totals], axis=1)
    # exp turns the absolute error of a log-weight into a relative one.
    lost = _LOG_WEIGHT_ROUNDING * times_log_weight
    if blurred is not None:
        lost += abs(y[:, blurred]).sum(1)
    points = Moments.of(y, top[:, -1])
    return Tally(log_scale, totals, points, absolute, lost, hits, top, low, high, jump), y


@dataclass(frozen=True, eq=False)
class Observations:
    """Independent observations of the integral, each with a weight η fixed before it was drawn.

    They are single points if those are IID, and otherwise the means of whole randomizations.
    Their deviations are martingale differences, so the weighted mean is unbiased and has the
    variance Σ η²(y − mean)² / (Σ η)².

    Attributes:
        tally: The tally of all their points. The moments are in its units too.
        count: How many observations there are.
        first: Their moments under the weights η.
        second: Their moments under the weights η².
    """

    tally: Tally
    count: int
    first: Moments
    second: Moments

    @classmethod
    def of(cls, tally: Tally, independent: bool, weight: float = 1.0) -> "Observations":
        """Make the observations of one stage, with `weight` on each of its evaluations.

        The points of the tally are `independent` if they are IID.
        """
        moments = tally.points
        if not independent:
            n = tally.count // tally.totals.shape[1]
            moments = Moments.of(tally.totals / n, tally.top[:, -1])
            weight = weight * n
        return cls(
            tally, int(moments.weight), moments.weighted(weight), moments.weighted(weight**2)
        )

    def __add__(self, other: "Observations") -> "Observations":
        both = self.tally + other.tally
        a, b = (
            1.0 if scale == both.log_scale else math.exp(scale - both.log_scale)
            for scale in (self.tally.log_scale, other.tally.log_scale)
        )
        first = self.first.scaled(a) + other.first.scaled(b)
        second = self.second.scaled(a) + other.second.scaled(b)
        return Observations(both, self.count + other.count, first, second)

    def errors(self) -> tuple[Array, Array, Array]:
        """Return each output's standard error, `Estimate.correlation` and `Estimate.alienation`."""
        zeros = np.zeros_like(self.first.mean)
        if self.count < 2:
            return zeros + np.inf, zeros, zeros + 1
        offset = (self.second.mean - self.first.mean) * math.sqrt(self.second.weight)
        root, link, rest = _joined(self.second.spread, _of_deviation(offset))
        bessel = math.sqrt(self.count / (self.count - 1))
        unit = np.maximum(root, _TINY)
        return root * (bessel / self.first.weight), link / unit, np.where(root > 0, rest / unit, 1)
