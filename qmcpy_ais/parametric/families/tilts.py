"""Tilt single coordinates exponentially, each with one parameter."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri_exp

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.checks import ParameterError, as_function
from qmcpy_ais.kernels.normal_cdf import log_normal_cdf
from qmcpy_ais.proposals import Normal, Proposal, Spline
from qmcpy_ais.proposals.base import log_sum_exp
from qmcpy_ais.proposals.cube_densities import Power
from qmcpy_ais.proposals.density import Coordinatewise

# The trapezoid rule on this grid of z gives a tilt's normalizer and moments.
_GRID = np.linspace(-36, 36, 2305)
# The log of the standard normal law's mass at each point of the grid.
_NOMINAL_LOG_MASSES = -0.5 * _GRID**2 - np.log(np.exp(-0.5 * _GRID**2).sum())
# The points of the grid at which a statistic must be finite. Beyond them it may round to no number.
_IS_CENTRAL = abs(_GRID) < 6
# The noise at the knots of the spline that samples a tilt.
_KNOTS = np.linspace(-6, 6, 97)
# The most by which a user's A may differ from the one that quadrature gives.
_NORMALIZER_TOLERANCE = 0.01
# The grid holds a tilted law only if the log of the mass at each of its ends is below this.
_LOG_MOST_END_MASS = -22
# Each single point of the grid must also have less than this share of the mass.
_MOST_POINT_MASS = 0.2
# log₂ of the least bound on θ that is tried, in units of 1 over the standard deviation of T.
_LOG2_LEAST_REACH = -40.0
# log₂ of the greatest bound that is tried, in the same units.
_LOG2_MOST_REACH = 20.0
# The number of bisections in the search for that bound.
_REACH_BISECTIONS = 24


@dataclass(frozen=True)
class Tilt:
    r"""A tilt turns a coordinate's density $p$ into $p(x)\,e^{\theta T(x) - A(\theta)}$.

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
    """A tilting is a tilt as it acts on standard normal coordinates.

    θ has an entry for each coordinate, and an entry of 0 changes nothing. Every entry must lie
    within the `bounds`.
    """

    bounds: tuple[float, float] = (-np.inf, np.inf)

    @abstractmethod
    def statistic(self, z: Array) -> Array:
        """Return the statistic T at each entry of `z`."""

    @abstractmethod
    def cumulants(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return A and its first two derivatives, which are the mean and the variance of T."""

    @abstractmethod
    def proposal(self, theta: Array, columns: Indices, d: int) -> Proposal:
        """Return the proposal that tilts some columns out of `d`, and leaves the others alone."""


class NormalTilting(Tilting):
    """The statistic T = z gives a shift."""

    def statistic(self, z: Array) -> Array:
        return z

    def cumulants(self, theta: Array) -> tuple[Array, Array, Array]:
        return theta**2 / 2, theta, np.ones_like(theta)

    def proposal(self, theta: Array, columns: Indices, d: int) -> Proposal:
        return Normal(d, loc=np.bincount(columns, theta, d).astype(float))


class PowerTilting(Tilting):
    """The statistic T = log u, where u = Φ(z), gives the density (θ + 1)·u^θ."""

    bounds = (-0.98, 1e12)

    def statistic(self, z: Array) -> Array:
        return log_normal_cdf(z)

    def cumulants(self, theta: Array) -> tuple[Array, Array, Array]:
        return -np.log1p(theta), -1 / (1 + theta), (1 + theta) ** -2.0

    def proposal(self, theta: Array, columns: Indices, d: int) -> Proposal:
        return Coordinatewise(d, tuple(columns.tolist()), Power(theta))


@dataclass(frozen=True, eq=False)
class TabulatedTilting(Tilting):
    """This carries out any tilt of any law, from a table of T on a grid.

    The tilted law is sampled through a spline of its quantiles. The weights are those of the spline
    itself, so the estimate is unbiased however closely the spline follows the tilt.

    Attributes:
        tilt: T and A.
        quantile: The map from z to the coordinate.
    """

    tilt: Tilt
    quantile: Callable[[Array], Array]

    def __post_init__(self) -> None:
        table = self._table
        if table.shape != _GRID.shape or not np.isfinite(table[_IS_CENTRAL]).all():
            raise ParameterError("T must give one finite number for each entry of an array.")
        spread = self._moments(np.zeros(1))[2][0] ** 0.5  # the nominal standard deviation of T
        if not spread > 1e-12 * abs(table[_IS_CENTRAL]).max():
            raise ParameterError("T is constant, so it tilts nothing. Give one that varies.")
        bounds = (self._reach(-1 / spread), self._reach(1 / spread))
        object.__setattr__(self, "bounds", bounds)
        theta = np.clip(np.array([-0.2, 0, 0.2]) / spread, bounds[0] / 2, bounds[1] / 2)
        given = self.cumulants(theta)[0]
        found = self._moments(theta)[0]
        if not np.allclose(given, found, rtol=0, atol=_NORMALIZER_TOLERANCE):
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
        """This is T on the grid. Where a far tail is no number, the last finite value stands in."""
        table = self.statistic(_GRID)
        known = abs(table) < 1e150  # so that the square is finite too
        if table.shape != _GRID.shape or not known.any():
            return table  # `__post_init__` refuses it
        return np.where(known | _IS_CENTRAL, table, np.interp(_GRID, _GRID[known], table[known]))

    def _log_masses(self, theta: Array) -> tuple[Array, Array]:
        """Return A for each θ, and a row with the logs of the tilted masses on the grid."""
        logs = theta[:, None] * self._table + _NOMINAL_LOG_MASSES
        log_total = log_sum_exp(logs, axis=1)
        return log_total, logs - log_total[:, None]

    def _moments(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return A and the mean and the variance of T for each θ, all by quadrature."""
        log_total, logs = self._log_masses(theta)
        masses = np.exp(logs)
        mean = masses @ self._table
        return log_total, mean, (masses * (self._table - mean[:, None]) ** 2).sum(1)

    def _reach(self, unit: float) -> float:
        """Return the largest multiple of `unit` for θ at which the grid holds the tilted law."""
        good = _LOG2_LEAST_REACH
        bad = _LOG2_MOST_REACH
        for _ in range(_REACH_BISECTIONS):
            middle = (good + bad) / 2
            logs = self._log_masses(np.array([unit * 2**middle]))[1][0]
            stays_inside = max(logs[0], logs[-1]) < _LOG_MOST_END_MASS
            if stays_inside and logs.max() < np.log(_MOST_POINT_MASS):
                good = middle
            else:
                bad = middle
        return unit * 2**good if good > _LOG2_LEAST_REACH else 0.0


def _quantile_map(logs: Array) -> tuple[Array, Array]:
    """Return z and the slope at each knot of the noise, for a law with these log-masses."""
    step = _GRID[1] - _GRID[0]
    # These are the logs of both tails between the points of the grid. The smaller keeps its digits.
    below = np.logaddexp.accumulate(logs)[:-1]
    above = np.logaddexp.accumulate(logs[::-1])[-2::-1]
    noise = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
    knots = np.interp(_KNOTS, noise, _GRID[:-1] + step / 2) + 1e-9 * _KNOTS
    # Slopes from the knots themselves keep the spline tame where T jumps.
    return knots, np.maximum(np.gradient(knots, _KNOTS), 1e-9)
