"""These densities are given by a map ψ of the unit interval onto itself.

For u = Φ(noise), the point z has Φ(z) = ψ(u), and its weight is ψ′(u). The ends of the interval are
called its walls.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache
from math import comb, factorial
from typing import ClassVar

import numpy as np
from numpy.polynomial.polynomial import polypow
from scipy.special import betaln, log_ndtr, ndtri_exp

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.kernels.elementary import exp, log
from qmcpy_ais.kernels.jit import kernel
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.normal_cdf import log_normal_cdf, normal_cdf, quantile_of_log
from qmcpy_ais.proposals.density import Density, span

# The highest order of a sine or Korobov transform.
MOST_ORDER = 8
# Nearer to a wall than this, ψ is its leading term, and is taken in logs before it underflows.
_WALL_DISTANCE = 1e-20
# The number of Newton steps by which ψ is inverted.
_NEWTON_STEPS = 8
# The greatest rate of an exponential density, of either sign.
MOST_RATE = 16.0
# A smaller rate than this counts as this one, since the formulas divide by it.
_LEAST_RATE = 1e-12
# Beyond this many standard deviations, the distance to a wall is about to underflow.
_FARTHEST_SCORE = 36.0
# The least positive normal number. The log of a probability is kept this far below 0, so that its
# normal quantile is finite.
_TINY = np.finfo(float).tiny


def score_at(distance: Array, z: Array) -> Array:
    """Return the normal score at a distance from z's wall. Far out, that is z itself."""
    score = normal_quantile(np.maximum(distance, _TINY))
    return np.where(abs(z) > _FARTHEST_SCORE, z, np.where(z > 0, -score, score))


@dataclass(frozen=True, eq=False)
class Power(Density):
    """This is the density (p + 1)·xᵖ on the unit interval, for a `power` p > −1."""

    power: Array

    def __post_init__(self) -> None:
        freeze(self, power=np.reshape(self.power, (-1, 1)))

    def push(self, noise: Array) -> tuple[Array, Array]:
        log_x, log_weight = self._of_log(log_normal_cdf(noise))
        return quantile_of_log(np.minimum(log_x, -_TINY)), log_weight

    def on_interval(self, u: Array) -> tuple[Array, Array]:
        log_x, log_weight = self._of_log(log(np.maximum(u, _TINY), overwrite=True))
        return exp(log_x, overwrite=True), log_weight

    def _of_log(self, log_u: Array) -> tuple[Array, Array]:
        """Return log ψ(u) and log ψ′(u), given log u."""
        log_x = log_u / (self.power + 1)
        return log_x, -np.log1p(self.power) - self.power * log_x

    def invert(self, z: Array) -> Array:
        return quantile_of_log(np.minimum(log_normal_cdf(z) * (self.power + 1), -_TINY))

    def __str__(self) -> str:
        return f"power {span(self.power)}"


@dataclass(frozen=True, eq=False)
class Tilted(Density):
    """This is the density proportional to exp(rate·x) on the unit interval.

    Its ψ is smooth up to both walls, so a net keeps its order of convergence on a box.
    """

    rate: Array

    def __post_init__(self) -> None:
        freeze(self, rate=np.reshape(self.rate, (-1, 1)))

    def push(self, noise: Array) -> tuple[Array, Array]:
        rate, u = self._from_nearer_wall(noise)
        x = np.log1p(u * np.expm1(rate)) / rate
        return score_at(x, noise), np.log(np.expm1(rate) / rate) - rate * x

    def invert(self, z: Array) -> Array:
        rate, x = self._from_nearer_wall(z)
        return score_at(np.expm1(rate * x) / np.expm1(rate), z)

    def _from_nearer_wall(self, z: Array) -> tuple[Array, Array]:
        """Return the rate as seen from the wall that is nearer to Φ(z), and the distance to it."""
        rate = np.where(abs(self.rate) < _LEAST_RATE, _LEAST_RATE, self.rate)
        return np.where(z > 0, -rate, rate), normal_cdf(-abs(z))

    def __str__(self) -> str:
        return f"tilt {span(self.rate)}"


@dataclass(frozen=True, eq=False)
class _Flattened(Density):
    """This is a symmetric ψ with the slope c·bump(u)ᵐ, for the order m.

    Near the wall at 0, bump(u) ≈ u. Only u ≤ 1/2 is ever computed, since the upper half is the
    mirror image of the lower.
    """

    order: Array
    _name: ClassVar[str]

    def __post_init__(self) -> None:
        freeze(self, order=np.reshape(self.order, (-1, 1)))

    @property
    @abstractmethod
    def _log_constant(self) -> Array:
        """This is log c, the constant that makes ψ(1) = 1."""

    @abstractmethod
    def _bump(self, u: Array) -> Array:
        """Return bump(u) for u ≤ 1/2."""

    @abstractmethod
    def _psi(self, u: Array) -> Array:
        """Return ψ(u) for u ≤ 1/2."""

    def push(self, noise: Array) -> tuple[Array, Array]:
        lower = -abs(noise)
        u = np.maximum(normal_cdf(lower), _WALL_DISTANCE)
        z = normal_quantile(self._psi(u))
        log_bump = log(self._bump(u))
        at_wall = u == _WALL_DISTANCE
        if at_wall.any():
            log_bump[at_wall] = log_ndtr(lower[at_wall])
            z[at_wall] = ndtri_exp(((self.order + 1) * log_bump + self._log_leading)[at_wall])
        return np.copysign(z, noise), self._log_constant + self.order * log_bump

    def on_interval(self, u: Array) -> tuple[Array, Array]:
        distance = np.maximum(np.minimum(u, 1 - u), _WALL_DISTANCE)
        log_weight = self._log_constant + self.order * log(self._bump(distance))
        return abs((u > 0.5) - self._psi(distance)), log_weight

    def invert(self, z: Array) -> Array:
        # Solve ψ(u) = v. The leading term gives the first guess, which is exact at the wall.
        log_v = log_ndtr(-abs(z))
        log_u = (log_v - self._log_leading) / (self.order + 1)
        off_wall = log_u > np.log(_WALL_DISTANCE)
        # log ψ is concave in log u, so Newton's steps climb to the root and never pass it.
        for _ in range(_NEWTON_STEPS):
            u = np.maximum(np.exp(log_u), _WALL_DISTANCE)
            psi = self._psi(u)
            slope = np.exp(self._log_constant) * self._bump(u) ** self.order
            log_u += off_wall * (log_v - np.log(psi)) * psi / (u * slope)
        return np.copysign(ndtri_exp(log_u), z)

    @property
    def _log_leading(self) -> Array:
        """This is the log of the coefficient of uᵐ⁺¹, the leading term of ψ."""
        return self._log_constant - np.log1p(self.order)

    def __str__(self) -> str:
        return f"{self._name} {span(self.order)}"


@dataclass(frozen=True, eq=False)
class Sine(_Flattened):
    """This is the sine transform of Sidi (1993), with ψ′(u) ∝ sinᵐ(πu) for a whole order m.

    Order 2 is ψ(u) = u − sin(2πu)/2π.
    """

    _name = "sine"

    @property
    def _log_constant(self) -> Array:
        return (self.order + 1) * np.log(np.pi) - betaln((self.order + 1) / 2, 0.5)

    def _bump(self, u: Array) -> Array:
        return _sum_series(u, u * u, [(1, _sine_power(1))] * len(u))

    def _psi(self, u: Array) -> Array:
        orders = self.order.ravel().astype(int).tolist()
        return _sum_series(u, u * u, [(m + 1, _sine_integral(m)) for m in orders])


@dataclass(frozen=True, eq=False)
class Korobov(_Flattened):
    """This is Korobov's transform, with ψ′(u) ∝ uᵐ(1 − u)ᵐ. Order 1 is ψ(u) = 3u² − 2u³."""

    _name = "korobov"

    @property
    def _log_constant(self) -> Array:
        return -betaln(self.order + 1, self.order + 1)

    def _bump(self, u: Array) -> Array:
        return u * (1 - u)

    def _psi(self, u: Array) -> Array:
        # This form of the incomplete beta function has no term that cancels.
        orders = self.order.ravel().astype(int).tolist()
        terms = [(m + 1, np.array([float(comb(m + k, k)) for k in range(m + 1)])) for m in orders]
        return _sum_series(u, 1 - u, terms)


@cache
def _sine_power(m: int) -> Array:
    """Return the coefficients of (sin(πu)/πu)ᵐ as a series in u², enough for u ≤ 1/2."""
    sinc = [(-(np.pi**2)) ** k / factorial(2 * k + 1) for k in range(9 + 2 * m)]
    return polypow(sinc, m)[: len(sinc)].astype(float)


@cache
def _sine_integral(m: int) -> Array:
    """Return the coefficients of the sine transform's ψ(u)/uᵐ⁺¹ as a series in u².

    Unlike a closed form such as u − sin(2πu)/2π, the series does not cancel near 0.
    """
    series = _sine_power(m)
    constant = np.exp(Sine(np.array(m))._log_constant.item())
    return constant * series / (m + 1 + 2 * np.arange(series.size))


def _sum_series(u: Array, v: Array, rows: list[tuple[int, Array]]) -> Array:
    """Return uᵖ·Σ cₖ·vᵏ, where `rows` has one pair (p, c) for each row of `u` and `v`."""
    total = np.empty(u.shape)
    for j, (power, series) in enumerate(rows):
        _horner(u[j], power, v[j], series, total[j])
    return total


@kernel
def _horner(u: Array, power: int, v: Array, series: Array, total: Array) -> None:
    """Put u^power · Σ series[k]·vᵏ into `total`, by Horner's rule."""
    # The points are the inner loop, so that it vectorizes.
    for i in range(u.size):
        total[i] = 0.0
    for k in range(series.size - 1, -1, -1):
        coefficient = series[k]
        for i in range(u.size):
            total[i] = total[i] * v[i] + coefficient
    for _ in range(power):
        for i in range(u.size):
            total[i] *= u[i]
