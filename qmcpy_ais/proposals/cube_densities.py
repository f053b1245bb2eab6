"""Densities given by a map ψ of the unit interval: Φ(z) = ψ(u) for u = Φ(noise), weight ψ′(u)."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache
from math import factorial
from typing import ClassVar

import numpy as np
from numpy.polynomial.polynomial import polypow
from scipy.special import betainc, betaln, log_ndtr, ndtr, ndtri_exp

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.kernels.jit import kernel
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.proposals.density import Density, span

MOST_ORDER = 8
# Nearer to a wall than this, ψ is its leading term, and is taken in logs before it underflows.
_WALL = 1e-20
_NEWTON_STEPS = 8
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Power(Density):
    """The density (p + 1)·xᵖ on the unit interval, for p > −1."""

    power: Array

    def __post_init__(self) -> None:
        freeze(self, power=np.reshape(self.power, (-1, 1)))

    def push(self, noise: Array) -> tuple[Array, Array]:
        log_x = log_ndtr(noise) / (self.power + 1)
        return ndtri_exp(np.minimum(log_x, -_TINY)), -np.log1p(self.power) - self.power * log_x

    def invert(self, z: Array) -> Array:
        return ndtri_exp(np.minimum(log_ndtr(z) * (self.power + 1), -_TINY))

    def __str__(self) -> str:
        return f"power {span(self.power)}"


@dataclass(frozen=True, eq=False)
class _Flattened(Density):
    """A symmetric ψ whose slope is c·bump(u)ᵐ, where bump(u) ≈ u at the wall and m is the order.

    Only u ≤ 1/2 is ever computed: the upper half is its mirror image.
    """

    order: Array
    _name: ClassVar[str]

    def __post_init__(self) -> None:
        freeze(self, order=np.reshape(self.order, (-1, 1)))

    @property
    @abstractmethod
    def _log_constant(self) -> Array:
        """log c."""

    @abstractmethod
    def _bump(self, u: Array) -> Array: ...

    @abstractmethod
    def _psi(self, u: Array) -> Array: ...

    def push(self, noise: Array) -> tuple[Array, Array]:
        lower = -abs(noise)
        u = np.maximum(ndtr(lower), _WALL)
        depth, log_bump = normal_quantile(self._psi(u)), np.log(self._bump(u))
        if (far := u == _WALL).any():
            log_bump[far] = log_ndtr(lower[far])
            depth[far] = ndtri_exp(((self.order + 1) * log_bump + self._log_leading)[far])
        return np.copysign(depth, noise), self._log_constant + self.order * log_bump

    def invert(self, z: Array) -> Array:
        log_v = log_ndtr(-abs(z))
        log_u = (log_v - self._log_leading) / (self.order + 1)
        inner = log_u > np.log(_WALL)
        # log ψ is concave in log u, so Newton's steps climb to the root and never pass it.
        for _ in range(_NEWTON_STEPS):
            u = np.maximum(np.exp(log_u), _WALL)
            psi, slope = self._psi(u), np.exp(self._log_constant) * self._bump(u) ** self.order
            log_u += inner * (log_v - np.log(psi)) * psi / (u * slope)
        return np.copysign(ndtri_exp(log_u), z)

    @property
    def _log_leading(self) -> Array:
        """The log of the factor of uᵐ⁺¹ in ψ."""
        return self._log_constant - np.log1p(self.order)

    def __str__(self) -> str:
        return f"{self._name} {span(self.order)}"


@dataclass(frozen=True, eq=False)
class Sine(_Flattened):
    """Sidi's ψ′(u) ∝ sinᵐ(πu) for whole m. Order 2 is ψ(u) = u − sin(2πu)/2π."""

    _name = "sine"

    @property
    def _log_constant(self) -> Array:
        return (self.order + 1) * np.log(np.pi) - betaln((self.order + 1) / 2, 0.5)

    def _bump(self, u: Array) -> Array:
        return _sum_series(u, [(1, _sine_power(1))] * len(u))

    def _psi(self, u: Array) -> Array:
        orders = self.order.ravel().astype(int).tolist()
        return _sum_series(u, [(m + 1, _sine_integral(m)) for m in orders])


@dataclass(frozen=True, eq=False)
class Korobov(_Flattened):
    """Korobov's ψ′(u) ∝ uᵐ(1 − u)ᵐ. Order 1 is ψ(u) = 3u² − 2u³."""

    _name = "korobov"

    @property
    def _log_constant(self) -> Array:
        return -betaln(self.order + 1, self.order + 1)

    def _bump(self, u: Array) -> Array:
        return u * (1 - u)

    def _psi(self, u: Array) -> Array:
        return betainc(self.order + 1, self.order + 1, u)


@cache
def _sine_power(m: int) -> Array:
    """The series in u² of (sin(πu)/πu)ᵐ, with terms enough for u ≤ 1/2."""
    sinc = [(-(np.pi**2)) ** k / factorial(2 * k + 1) for k in range(9 + 2 * m)]
    return polypow(sinc, m)[: len(sinc)].astype(float)


@cache
def _sine_integral(m: int) -> Array:
    """The series in u² of ψ(u)/uᵐ⁺¹. Unlike u − sin(2πu)/2π it does not cancel near 0."""
    series = _sine_power(m)
    constant = np.exp(Sine(np.array(m))._log_constant.item())
    return constant * series / (m + 1 + 2 * np.arange(series.size))


def _sum_series(u: Array, rows: list[tuple[int, Array]]) -> Array:
    """uᵖ·Σ cₖ·u²ᵏ, with one pair (p, c) for each row."""
    total = np.empty(u.shape)
    for j, (power, series) in enumerate(rows):
        _horner(u[j], power, series, total[j])
    return total


@kernel
def _horner(u: Array, power: int, series: Array, total: Array) -> None:
    # The points are the inner loop, so that it vectorizes.
    total[:] = 0.0
    for coefficient in series[::-1]:
        for i in range(u.size):
            total[i] = total[i] * (u[i] * u[i]) + coefficient
    for _ in range(power):
        for i in range(u.size):
            total[i] *= u[i]
