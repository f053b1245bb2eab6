"""Run robust stochastic approximation point by point, as Xu's AdaptiveIS.jl does (Xu 2016).

The method is that of Nemirovski, Juditsky, Lan and Shapiro (2009). Its gradients come from points
of one fixed law, whose parameter is the auxiliary λ. So the whole path of θ can be found before any
point of the estimate is drawn. That lets the integrand see long arrays, while θ still moves after
every point. The estimate at point k depends on the points before k alone.

A hit is a point at which the integrand is not 0. The density of the family is g(z; θ).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba.extending import register_jitable

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.kernels.jit import kernel
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.normal_cdf import normal_cdf
from qmcpy_ais.parametric.optimizers.robust import grid_maximum, robust_step
from qmcpy_ais.proposals.base import log_sum_exp

# The fewest points in one call of the integrand, while the first hit is sought.
_LEAST_CHUNK = 32
# The least positive normal number. Uniforms are kept from this on, inside the open unit interval.
_TINY = np.finfo(float).tiny
# The largest number below 1, up to which uniforms are kept.
_BELOW_ONE = 1 - 2.0**-53
# The largest log of the factor on the score in a step. It keeps the step finite.
_LOG_MOST_STEP = 300
# With `accel="sa"`, the step toward λ is the number of points up to the first hit to minus this
# power.
_AUXILIARY_STEP_DECAY = 0.7


# These two take numbers in a kernel, and arrays outside. `is_rate` is 1 or 0, which is also θ₀.
@register_jitable
def _log_ratio(is_rate: Array, count: Array, theta: Array, statistic: Array) -> Array:
    rate = is_rate * theta + (1 - is_rate)
    return (theta - is_rate) * statistic - count * ((1 - is_rate) * theta**2 / 2 - np.log(rate))


@register_jitable
def _score(is_rate: Array, count: Array, theta: Array, statistic: Array) -> Array:
    rate = is_rate * theta + (1 - is_rate)
    return statistic - count * ((1 - is_rate) * theta - is_rate / rate)


@kernel
def _descend(
    is_rate: Array, counts: Array, bounds: Array, log_sizes: Array, statistic: Array, path: Array
) -> None:
    """Do the work of `Components.descend`. `bounds` has the least θ and the greatest."""
    for i in range(log_sizes.size):
        log_size = log_sizes[i]
        for j in range(counts.size):
            log_size -= _log_ratio(is_rate[j], counts[j], path[i, j], statistic[i, j])
        size = math.exp(min(log_size, _LOG_MOST_STEP))
        for j in range(counts.size):
            moved = path[i, j] + size * _score(is_rate[j], counts[j], path[i, j], statistic[i, j])
            path[i + 1, j] = min(max(moved, bounds[0, j]), bounds[1, j])


@dataclass(frozen=True, eq=False)
class Components:
    """These are the laws behind the coordinates of a cube: N(θ, 1), or exponential of rate θ.

    Attributes:
        exponential: For each of the p parameters, whether it is a rate.
        owner: For each of the d coordinates, the index of its parameter.
        lower: The least θ.
        upper: The greatest θ.
    """

    exponential: Mask
    owner: np.ndarray
    lower: Array
    upper: Array

    @cached_property
    def start(self) -> Array:
        """This is θ₀, the θ under which the points are uniform."""
        return self.exponential.astype(float)

    @cached_property
    def _counts(self) -> Array:
        """These are the numbers of coordinates that the parameters own."""
        return np.bincount(self.owner).astype(float)

    def draw(self, u: Array, theta: Array) -> tuple[Array, Array]:
        """Map uniforms `(n, d)` to points `(n, d)` and to their sufficient statistics `(n, p)`.

        `theta` is one parameter for all rows, or has a row for each.
        """
        is_rate = self.exponential[self.owner]
        # Each coordinate gets a row of its own, since NumPy is slow on short rows.
        rows, by_coordinate = u.T, np.atleast_2d(theta).T[self.owner]
        x, statistic = np.empty((2, *rows.shape))
        statistic[is_rate] = np.log(rows[is_rate]) / by_coordinate[is_rate]
        statistic[~is_rate] = normal_quantile(rows[~is_rate]) + by_coordinate[~is_rate]
        x[is_rate] = np.exp(statistic[is_rate])
        x[~is_rate] = normal_cdf(statistic[~is_rate])
        if self.start.size < self.owner.size:
            # Coordinates that share a parameter add their statistics.
            statistic = np.eye(self.start.size)[self.owner].T @ statistic
        return np.clip(x, _TINY, _BELOW_ONE, out=x).T, statistic.T

    def log_ratios(self, theta: Array, statistic: Array) -> Array:
        """Return each parameter's term in log g(z; θ) − log g(z; θ₀)."""
        return _log_ratio(self.start, self._counts, theta, statistic)

    def score(self, theta: Array, statistic: Array) -> Array:
        """Return the gradient of log g in θ."""
        return _score(self.start, self._counts, theta, statistic)

    def descend(self, path: Array, log_sizes: Array, statistic: Array) -> None:
        """Fill `path[1:]` with the iterates that follow `path[0]`, one for each point.

        The step at a point is the score times exp(`log_sizes`)·g(θ₀)/g(θ).
        """
        rows = np.ascontiguousarray(statistic)
        bounds = np.array([self.lower, self.upper])
        _descend(self.start, self._counts, bounds, log_sizes, rows, path)

    def project(self, theta: Array) -> Array:
        """Return the nearest θ within the bounds."""
        return np.minimum(np.maximum(theta, self.lower), self.upper)


@dataclass(frozen=True, eq=False)
class Search:
    """A search is one run of the method.

    Attributes:
        f: The integrand, which takes points `(n, d)` and returns values `(n,)`.
        laws: The family.
        n: The number of iterations.
        npart: The number of levels of each parameter in a grid.
        pilot: The number of points from which the bound on the gradients is estimated.
        rng: The source of all points.
    """

    f: Callable[[Array], Array]
    laws: Components
    n: int
    npart: int
    pilot: int
    rng: np.random.Generator

    def run(self, accel: str) -> tuple[Array, Array, Array, Array]:
        """Run the method, with the rule `accel` for the auxiliary parameter λ.

        Returns:
            The weighted values `(n,)`, the iterates `(n, p)`, their running means `(n, p)`, and λ.
        """
        laws = self.laws
        u = self._uniforms(self.n)
        iterates = np.tile(laws.start, (self.n + 1, 1))
        lam = laws.start
        values, tau = self._until_first_hit(u)
        if values.any():
            first_hit = laws.draw(u[tau - 1 : tau], lam)[1]
            log_step = self._log_step(lam)
            log_terms = self._log_terms(values[-1:], first_hit, lam)
            laws.descend(iterates[tau - 1 : tau + 1], log_step + log_terms, first_hit)
            if accel != "none":
                lam = self._auxiliary(accel, first_hit[0], iterates[: tau + 1])
                log_step = self._log_step(lam)
            log_terms, statistic = self._drawn(u[tau:], lam)
            laws.descend(iterates[tau:], log_step + log_terms, statistic)
        # Each point of the estimate is drawn under the mean of the iterates before it.
        means = (iterates[:-1].T.copy().cumsum(1) / np.arange(1, self.n + 1)).T
        x, statistic = laws.draw(u[tau:], means[tau:])
        weighted = self.f(x) * np.exp(-laws.log_ratios(means[tau:], statistic).sum(1))
        return np.concatenate([values, weighted]), iterates[1:], means, lam

    def _uniforms(self, n: int) -> Array:
        return np.maximum(self.rng.random((self.laws.owner.size, n)), _TINY).T

    def _until_first_hit(self, u: Array) -> tuple[Array, int]:
        """Return the values up to the first hit, and their number τ. Until then θ stays at θ₀."""
        values = np.empty(0)
        while len(values) < len(u) and not values.any():
            more = u[len(values) : len(values) + max(len(values) // 4, _LEAST_CHUNK)]
            values = np.append(values, self.f(more.copy()))
        tau = int(np.argmax(values != 0)) + 1 if values.any() else len(u)
        return values[:tau], tau

    def _log_terms(self, values: Array, statistic: Array, lam: Array) -> Array:
        """Return log f²·g(θ₀)/g(λ) for some points that were drawn under λ; -inf but at hits."""
        return 2 * np.log(abs(values)) - self.laws.log_ratios(lam, statistic).sum(1)

    def _drawn(self, u: Array, lam: Array) -> tuple[Array, Array]:
        """Evaluate points under λ, and return their `_log_terms` and their statistics."""
        x, statistic = self.laws.draw(u, lam)
        return self._log_terms(self.f(x), statistic, lam), statistic

    def _log_step(self, lam: Array) -> float:
        """Return the log of the constant step γ, or −∞ if θ cannot move.

        The step needs the largest mean squared gradient on a grid of θ. One pilot, drawn under λ,
        serves every θ of the grid. The pilot is drawn again, ever larger, until it has a hit or `n`
        points have been spent.
        """
        laws = self.laws
        drawn = 0
        while drawn == 0 or drawn < self.n:
            u = self._uniforms(max(self.pilot, drawn))
            drawn += len(u)
            logs, statistic = self._drawn(u, lam)
            if (is_hit := logs > -np.inf).any():
                break
        logs, statistic = logs[is_hit], np.asfortranarray(statistic[is_hit])

        def log_mean_square(theta: Array) -> float:
            squares = np.maximum((laws.score(theta, statistic) ** 2).sum(1), _TINY)
            terms = 2 * (logs - laws.log_ratios(theta, statistic).sum(1)) + np.log(squares)
            return float(log_sum_exp(terms) - np.log(drawn))

        reach = robust_step(laws.start, laws.lower, laws.upper, self.n)
        if not (logs.size and reach):
            return -np.inf
        return np.log(reach) - grid_maximum(log_mean_square, self._levels) / 2

    @property
    def _levels(self) -> Array:
        """These are the values of each parameter in the grid, with shape `(npart, p)`."""
        return np.linspace(self.laws.lower, self.laws.upper, self.npart)

    def _auxiliary(self, accel: str, statistic: Array, iterates: Array) -> Array:
        """Choose λ by the rule `accel`, from the first hit's statistic and the iterates to it."""
        laws = self.laws
        tau = len(iterates) - 1
        if accel == "directsub":
            return iterates.mean(0)
        if accel == "sa":
            step = laws.score(laws.start, statistic) / tau**_AUXILIARY_STEP_DECAY
            return laws.project(laws.start + step)
        # The likelihood is a product, so the best point of the whole grid is found axis by axis.
        best = laws.log_ratios(self._levels, statistic).argmax(0)
        return self._levels[best, np.arange(best.size)]
