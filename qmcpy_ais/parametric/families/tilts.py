"""One-parameter exponential tilts of single coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.checks import ParameterError, as_function
from qmcpy_ais.proposals import Normal, Proposal, Spline
from qmcpy_ais.proposals.base import log_sum_exp
from qmcpy_ais.proposals.cube_densities import Power
from qmcpy_ais.proposals.density import Coordinatewise

# The trapezoid rule on this grid of z gives a tilt's normalizer and moments.
_GRID = np.linspace(-36, 36, 2305)
_LOG_MASS = -0.5 * _GRID**2 - log_sum_exp(-0.5 * _GRID**2)
# The noise at the knots of the spline that samples a tilt.
_KNOTS = np.linspace(-6, 6, 97)


@dataclass(frozen=True)
class Tilt:
    r"""The densities $p(x)\,e^{\theta T(x) - A(\theta)}$ for a coordinate with density $p$.

    Args:
        T: The statistic, applied to each entry of an array.
        A: $\log E\,e^{\theta T}$, applied to each entry of an array. By default it comes from
            quadrature, against which a given one is checked.
    """

    T: Callable[[Array], ArrayLike]
    A: Callable[[Array], ArrayLike] | None = None

    def __post_init__(self) -> None:
        as_function("T", self.T)
        if self.A is not None:
            as_function("A", self.A)


class Tilting(ABC):
    """A tilt of standard normal coordinates. θ has an entry for each, and 0 changes nothing."""

    bounds: tuple[float, float] = (-np.inf, np.inf)

    @abstractmethod
    def statistic(self, z: Array) -> Array:
        """T at each entry."""

    @abstractmethod
    def cumulants(self, theta: Array) -> tuple[Array, Array, Array]:
        """A and its first two derivatives: the mean and the variance of T."""

    @abstractmethod
    def proposal(self, theta: Array, columns: Indices, d: int) -> Proposal:
        """The tilt of these columns, which leaves the others alone."""


class NormalTilting(Tilting):
    """T = z: a shift."""

    def statistic(self, z: Array) -> Array:
        return z

    def cumulants(self, theta: Array) -> tuple[Array, Array, Array]:
        return theta**2 / 2, theta, np.ones_like(theta)

    def proposal(self, theta: Array, columns: Indices, d: int) -> Proposal:
        return Normal(d, loc=np.bincount(columns, theta, d).astype(float))


class PowerTilting(Tilting):
    """T = log u for u = Φ(z): the density (θ + 1)·u^θ."""

    bounds = (-0.98, 1e12)

    def statistic(self, z: Array) -> Array:
        return log_ndtr(z)

    def cumulants(self, theta: Array) -> tuple[Array, Array, Array]:
        return -np.log1p(theta), -1 / (1 + theta), (1 + theta) ** -2.0

    def proposal(self, theta: Array, columns: Indices, d: int) -> Proposal:
        return Coordinatewise(d, tuple(columns.tolist()), Power(theta))


@dataclass(frozen=True, eq=False)
class TabulatedTilting(Tilting):
    """Any tilt of any law.

    It is sampled through a spline of its quantiles. The weights are those of the spline itself,
    so the estimate is unbiased however closely that follows the tilt.

    Attributes:
        tilt: T and A.
        quantile: The map from z to the coordinate.
    """

    tilt: Tilt
    quantile: Callable[[Array], Array]

    def __post_init__(self) -> None:
        table = self._table
        if table.shape != _GRID.shape or not np.isfinite(table[abs(_GRID) < 6]).all():
            raise ParameterError("T must give one finite number for each entry of an array.")
        spread = self._moments(np.zeros(1))[2][0] ** 0.5
        if not spread > 1e-12 * abs(table[abs(_GRID) < 6]).max():
            raise ParameterError("T is constant, so it tilts nothing. Give one that varies.")
        bounds = (self._reach(-1 / spread), self._reach(1 / spread))
        object.__setattr__(self, "bounds", bounds)
        theta = np.clip(np.array([-0.2, 0, 0.2]) / spread, bounds[0] / 2, bounds[1] / 2)
        given, found = self.cumulants(theta)[0], self._moments(theta)[0]
        if not np.allclose(given, found, rtol=0, atol=0.01):
            raise ParameterError(
                f"A is {given} at theta = {theta}, but log E[exp(theta T)] is {found}. "
                "Correct A, or leave it out."
            )

    def statistic(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.tilt.T(self.quantile(z)), dtype=float)

    def cumulants(self, theta: Array) -> tuple[Array, Array, Array]:
        log_total, mean, variance = self._moments(theta)
        return log_total if self.tilt.A is None else np.asarray(self.tilt.A(theta)), mean, variance

    def proposal(self, theta: Array, columns: Indices, d: int) -> Proposal:
        knots = np.tile(_KNOTS, (columns.max() + 1, 1))
        slopes = np.ones_like(knots)
        for column, logs in zip(columns, self._log_masses(theta)[1], strict=True):
            knots[column], slopes[column] = _quantile_map(logs)
        return Spline(d, float(_KNOTS[-1]), knots, slopes)

    @cached_property
    def _table(self) -> Array:
        """T on the grid. Where a far tail rounds to no number, the last one seen stands in."""
        table = self.statistic(_GRID)
        if table.shape != _GRID.shape or not (known := abs(table) < 1e150).any():
            return table
        return np.where(
            known | (abs(_GRID) < 6), table, np.interp(_GRID, _GRID[known], table[known])
        )

    def _log_masses(self, theta: Array) -> tuple[Array, Array]:
        logs = theta[:, None] * self._table + _LOG_MASS
        log_total = log_sum_exp(logs, axis=1)
        return log_total, logs - log_total[:, None]

    def _moments(self, theta: Array) -> tuple[Array, Array, Array]:
        log_total, logs = self._log_masses(theta)
        masses = np.exp(logs)
        mean = masses @ self._table
        return log_total, mean, (masses * (self._table - mean[:, None]) ** 2).sum(1)

    def _reach(self, unit: float) -> float:
        """The largest multiple of `unit` at which the grid still holds the tilted law."""
        good, bad = -40.0, 20.0
        for _ in range(24):
            middle = (good + bad) / 2
            logs = self._log_masses(np.array([unit * 2**middle]))[1][0]
            held = max(logs[0], logs[-1]) < -22 and logs.max() < np.log(0.2)
            good, bad = (middle, bad) if held else (good, middle)
        return unit * 2**good if good > -40 else 0.0


def _quantile_map(logs: Array) -> tuple[Array, Array]:
    """The z at each knot of the noise and the slope there, for log-masses on the grid."""
    step = _GRID[1] - _GRID[0]
    below, above = np.logaddexp.accumulate(logs)[:-1], np.logaddexp.accumulate(logs[::-1])[-2::-1]
    noise = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
    knots = np.interp(_KNOTS, noise, _GRID[:-1] + step / 2) + 1e-9 * _KNOTS
    # Slopes from the knots themselves keep the spline tame where T jumps.
    return knots, np.maximum(np.gradient(knots, _KNOTS), 1e-9)
