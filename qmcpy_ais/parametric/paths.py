"""Robust stochastic approximation point by point, as in Xu's AdaptiveIS.jl.

Its gradients come from points of one fixed law, so the whole path of θ can be found before any
point of the estimate is drawn. That lets the integrand see long arrays, while θ still moves after
every point. The estimate at point k depends on the points before k alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.parametric.optimizers.robust import grid_maximum, robust_step
from qmcpy_ais.proposals.base import log_sum_exp

_FIRST_CHUNK = 32
_INSIDE = (np.finfo(float).tiny, 1 - 2.0**-53)


@dataclass(frozen=True, eq=False)
class Components:
    """Normal laws N(θ, 1) and exponential laws of rate θ behind the coordinates of a cube.

    Attributes:
        exponential: For each of the p parameters, whether it is a rate.
        owner: For each coordinate, its parameter.
        lower: The least θ.
        upper: The greatest θ.
    """

    exponential: Mask
    owner: np.ndarray
    lower: Array
    upper: Array

    @cached_property
    def start(self) -> Array:
        """The θ under which the points are uniform."""
        return self.exponential.astype(float)

    @cached_property
    def _counts(self) -> Array:
        return np.bincount(self.owner).astype(float)

    def draw(self, u: Array, theta: Array) -> tuple[Array, Array]:
        """Points `(n, d)` and their statistics T `(n, p)`, for one θ or one for each row."""
        rates, each = self.exponential[self.owner], theta[..., self.owner]
        x, statistic = np.empty_like(u), np.empty_like(u)
        statistic[:, rates] = np.log(u[:, rates]) / each[..., rates]
        statistic[:, ~rates] = normal_quantile(u[:, ~rates]) + each[..., ~rates]
        x[:, rates], x[:, ~rates] = np.exp(statistic[:, rates]), ndtr(statistic[:, ~rates])
        if self.start.size < self.owner.size:
            statistic = statistic @ np.eye(self.start.size)[self.owner]
        return np.clip(x, *_INSIDE, out=x), statistic

    def log_ratios(self, theta: Array, statistic: Array) -> Array:
        """Each parameter's term in log g(z; θ) − log g(z; θ₀)."""
        rates = np.where(self.exponential, theta, 1.0)
        normalizer = np.where(self.exponential, -np.log(rates), theta**2 / 2)
        return (theta - self.start) * statistic - self._counts * normalizer

    def score(self, theta: Array, statistic: Array) -> Array:
        """The gradient of log g in θ."""
        rates = np.where(self.exponential, theta, 1.0)
        return statistic - self._counts * np.where(self.exponential, -1 / rates, theta)

    def project(self, theta: Array) -> Array:
        """The nearest θ within the bounds."""
        return np.minimum(np.maximum(theta, self.lower), self.upper)


@dataclass(frozen=True, eq=False)
class Search:
    """One run's ingredients.

    Attributes:
        f: Takes points `(n, d)` and returns `(n,)`.
        laws: The family.
        n: Iterations.
        npart: Levels of each parameter in a grid.
        pilot: Points for the bound on the gradients.
        rng: The source of all points.
    """

    f: Callable[[Array], Array]
    laws: Components
    n: int
    npart: int
    pilot: int
    rng: np.random.Generator

    def run(self, accel: str) -> tuple[Array, Array, Array, Array]:
        """The weighted values, the iterates, their running means, and the auxiliary λ."""
        laws, u = self.laws, self._uniforms(self.n)
        iterates, lam = np.tile(laws.start, (self.n + 1, 1)), laws.start
        values, tau = self._until_first_hit(u)
        if values.any():
            log_step = self._log_step(lam)
            self._descend(iterates[tau - 1 : tau + 1], u[tau - 1 : tau], values[-1:], lam, log_step)
            if accel != "none":
                lam = self._auxiliary(accel, u[tau - 1 : tau], iterates[: tau + 1])
                log_step = self._log_step(lam)
            later = self.f(laws.draw(u[tau:], lam)[0])
            self._descend(iterates[tau:], u[tau:], later, lam, log_step)
        means = iterates[:-1].cumsum(0) / np.arange(1, self.n + 1)[:, None]
        x, statistic = laws.draw(u[tau:], means[tau:])
        weighted = self.f(x) * np.exp(-laws.log_ratios(means[tau:], statistic).sum(1))
        return np.concatenate([values, weighted]), iterates[1:], means, lam

    def _uniforms(self, n: int) -> Array:
        return np.clip(self.rng.random((n, self.laws.owner.size)), *_INSIDE)

    def _until_first_hit(self, u: Array) -> tuple[Array, int]:
        """The values up to the first that is not 0, and their number τ. Till then θ is θ₀."""
        values = np.empty(0)
        while len(values) < len(u) and not values.any():
            more = u[len(values) : len(values) + max(len(values) // 4, _FIRST_CHUNK)]
            values = np.append(values, self.f(more.copy()))
        tau = int(np.argmax(values != 0)) + 1 if values.any() else len(u)
        return values[:tau], tau

    def _terms(self, u: Array, values: Array, lam: Array) -> tuple[Array, Array]:
        """For each hit among points drawn under λ: log f²·g₀/g_λ, and its statistics."""
        statistic = self.laws.draw(u[values != 0], lam)[1]
        logs = 2 * np.log(abs(values[values != 0]))
        return logs - self.laws.log_ratios(lam, statistic).sum(1), statistic

    def _descend(self, path: Array, u: Array, values: Array, lam: Array, log_step: float) -> None:
        """Fill `path[1:]` with the iterates that follow `path[0]`, one for each point."""
        laws, moves = self.laws, [path[0].copy()]
        for log_term, statistic in zip(*self._terms(u, values, lam), strict=True):
            theta = moves[-1]
            size = np.exp(min(log_step + log_term - laws.log_ratios(theta, statistic).sum(), 300))
            moves.append(laws.project(theta + size * laws.score(theta, statistic)))
        path[1:] = np.array(moves)[np.cumsum(values != 0)]

    def _log_step(self, lam: Array) -> float:
        """log γ. One pilot serves every θ of the grid; it grows until it has a hit."""
        laws, drawn = self.laws, 0
        while drawn == 0 or drawn < self.n:
            u = self._uniforms(max(self.pilot, drawn))
            drawn += len(u)
            logs, statistic = self._terms(u, self.f(laws.draw(u, lam)[0]), lam)
            if logs.size:
                break

        def log_mean_square(theta: Array) -> float:
            squares = np.maximum((laws.score(theta, statistic) ** 2).sum(1), _INSIDE[0])
            terms = 2 * (logs - laws.log_ratios(theta, statistic).sum(1)) + np.log(squares)
            return float(log_sum_exp(terms) - np.log(drawn))

        reach = robust_step(laws.start, laws.lower, laws.upper, self.n)
        if not (logs.size and reach):
            return -np.inf
        return np.log(reach) - grid_maximum(log_mean_square, self._levels) / 2

    @property
    def _levels(self) -> Array:
        return np.linspace(self.laws.lower, self.laws.upper, self.npart)

    def _auxiliary(self, accel: str, hit: Array, iterates: Array) -> Array:
        """λ from the first hit and the iterates up to it."""
        laws, tau = self.laws, len(iterates) - 1
        statistic = laws.draw(hit, laws.start)[1][0]
        if accel == "directsub":
            return iterates.mean(0)
        if accel == "sa":
            return laws.project(laws.start + laws.score(laws.start, statistic) / tau**0.7)
        # The likelihood is a product, so the best point of the whole grid is found axis by axis.
        best = laws.log_ratios(self._levels, statistic).argmax(0)
        return self._levels[best, np.arange(best.size)]
