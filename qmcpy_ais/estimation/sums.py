"""What is kept of evaluated points. Merging is exact in form, and no value is ever squared.

Every field is of degree 1 in the values, so that 1e-170 and 1e170 are as safe as 1, and a common
factor `exp(log_scale)` can stay in logs. Arrays have the outputs on their first axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.estimation.curve import TailCurve, added_by_copy
from qmcpy_ais.kernels.maps import exponentiate
from qmcpy_ais.kernels.sums import mask_weights, moments, summarize

# How many of the largest values are kept to judge the tail.
_TOP = 96
# Up to so many values, a sort finds those sooner than a heap.
_SHORT = 4 * _TOP
_TINY, _HUGE = np.finfo(float).tiny, 1e240

# The root, link and rest of `Moments`.
Spread = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted observations y, with r the last output.

    Attributes:
        weight: Σ w.
        mean: Σ wy / Σ w.
        root: √(Σ w (y − mean)²).
        link: Σ w (y − mean)(r − mean of r), divided by the root of r.
        rest: √(root² − link²), the part of the root that r does not explain. It is kept for
            itself, since that difference cancels if y is nearly a multiple of r.
    """

    weight: float
    mean: Array
    root: Array
    link: Array
    rest: Array

    @classmethod
    def of(cls, y: Array, size: Array) -> "Moments":
        """Of observations `(outputs, n)` with weight 1, none of them larger than `size`."""
        moments(y, np.ascontiguousarray(size), out := np.empty((4, len(y))))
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
        """With all values times `factor`."""
        return Moments(self.weight, self.mean * factor, *(each * factor for each in self.spread))

    def weighted(self, factor: float) -> "Moments":
        """With all weights times `factor`."""
        root = math.sqrt(factor)
        return Moments(self.weight * factor, self.mean, *(each * root for each in self.spread))


def _of_deviation(deviation: Array) -> Spread:
    """The spread that one deviation of each output adds."""
    sign = np.sign(deviation[-1])
    return abs(deviation), deviation * sign, abs(deviation) * (sign == 0)


def _joined(first: Spread, second: Spread) -> Spread:
    """Two spreads as one, by a Givens rotation of their triangular factors."""
    (root, link, rest), (other_root, other_link, other_rest) = first, second
    whole = np.hypot(root, other_root)
    cosine, sine = (root[-1] / whole[-1], other_root[-1] / whole[-1]) if whole[-1] else (1.0, 0.0)
    apart = cosine * other_link - sine * link
    return whole, cosine * link + sine * other_link, np.hypot(np.hypot(rest, other_rest), apart)


@dataclass(frozen=True, eq=False)
class Tally:
    """Weighted values y, in units of `exp(log_scale)`.

    Attributes:
        log_scale: A multiple of 256, so usually 0; -inf while every value is 0.
        totals: Σ y for each randomization, shape `(outputs, copies)`.
        points: The moments of the single values.
        absolute: Σ |y|.
        blurred: How much of that rounding may have changed, in the points or their weights.
        hits: How many values are not 0.
        top: The largest |y|, in increasing order.
        low: The least y.
        high: The greatest.
        jump: The size of a step in the integrand, as a share of its size; 0 if none is seen.
        errors: How many points gave NaN or inf, or raised.
        precision: The relative rounding error of the type that the values came in.
        curve: For a block of quantiles or shortfalls, the same points by their losses.
        controls: With control variates, the same points by the values of those.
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

    @property
    def count(self) -> int:
        """How many points it holds."""
        return int(self.points.weight)

    @cached_property
    def rates(self) -> Array:
        """Each output's error has fallen like n to minus this, from one point of a copy to all.

        Single points give the error at n = 1 almost exactly, so this needs no second length.
        """
        copies = self.totals.shape[1]
        if copies < 2 or (n := self.count // copies) < 2:
            return np.full(len(self.totals), 0.5)
        among = Moments.of(self.totals / n, self.top[:, -1]).root / math.sqrt(copies - 1)
        with np.errstate(all="ignore"):
            rates = np.log(self.points.root / math.sqrt(self.count) / among) / math.log(n)
        return np.fmin(np.maximum(rates, 0.5), 1.5)

    def __add__(self, other: "Tally") -> "Tally":
        log_scale = max(self.log_scale, other.log_scale)
        a, b = self.at(log_scale), other.at(log_scale)
        top = np.sort(np.concatenate([a.top, b.top], axis=1))[:, -_TOP:]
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
        """The same in larger units."""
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
    """Sum `values * exp(log_weight)`, which come copy by copy; also give those products."""
    values, log_weight = np.ascontiguousarray(values), np.ascontiguousarray(log_weight)
    (outputs, n), weight = values.shape, np.empty(values.shape[1])
    largest, heaviest, weighted = mask_weights(values, log_weight, weight)
    if largest > _HUGE:  # their sum or their weight may overflow
        shift = 256.0 * (abs(values).max(0) > _HUGE)
        values, log_weight = values * np.exp(-shift), log_weight + shift
        _, heaviest, weighted = mask_weights(values, log_weight, weight)
    log_scale, y = 256 * round(heaviest / 256, 0), values
    if weighted:
        if log_scale and math.isfinite(log_scale):
            weight -= log_scale
        exponentiate(weight)
        y = values * weight
    totals, top = np.empty((outputs, len(copies))), np.empty((outputs, _TOP * (n > _SHORT)))
    summarize(values, log_weight, y, weight, totals, top, out := np.empty((5, outputs)))
    top = np.sort(top if n > _SHORT else abs(y))[:, -_TOP:].copy()
    if copies.start:
        totals = np.concatenate([np.zeros((outputs, copies.start)), totals], axis=1)
    # exp turns the absolute error of a log-weight into a relative one.
    lost = 8e-16 * out[1] + (0.0 if blurred is None else abs(y[:, blurred]).sum(1))
    points = Moments.of(y, top[:, -1])
    return Tally(log_scale, totals, points, out[0], lost, out[2], top, out[3], out[4], jump), y


@dataclass(frozen=True, eq=False)
class Observations:
    """Independent observations of the integral, each with a weight η fixed before it was drawn.

    They are single points if those are IID, and otherwise the means of whole randomizations.
    Their deviations are martingale differences, so the weighted mean is unbiased and has the
    variance Σ η²(y − mean)² / (Σ η)².

    Attributes:
        tally: All their points; its units are the pool's.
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
        """One stage, with this weight on each of its evaluations."""
        moments = tally.points
        if not independent:
            n = tally.count // tally.totals.shape[1]
            moments, weight = Moments.of(tally.totals / n, tally.top[:, -1]), weight * n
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
        """Each output's standard error, with its `Estimate.correlation` and `alienation`."""
        zeros = np.zeros_like(self.first.mean)
        if self.count < 2:
            return zeros + np.inf, zeros, zeros + 1
        offset = (self.second.mean - self.first.mean) * math.sqrt(self.second.weight)
        root, link, rest = _joined(self.second.spread, _of_deviation(offset))
        bessel, unit = math.sqrt(self.count / (self.count - 1)), np.maximum(root, _TINY)
        return root * (bessel / self.first.weight), link / unit, np.where(root > 0, rest / unit, 1)
