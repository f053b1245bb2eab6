"""The function `ais`, which follows the call of AdaptiveIS.jl (Xu 2016)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from qmcpy.util import CubatureWarning, ParameterWarning
from scipy.special import stdtrit

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.checks import Count, ParameterError, as_choice, as_count, as_function, as_vector
from qmcpy_ais.estimation.weights import effective_size
from qmcpy_ais.model.calls import as_real, at_one_point, call
from qmcpy_ais.parametric.paths import Components, Search

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most floats in the path of θ or in the pilot's points, each of which is kept whole.
_MOST_NUMBERS = 2**25
# The chance that the interval misses the true value.
_ALPHA = 0.01
# A warning is given if the effective sample size of the values is below this number.
_FEWEST_EFFECTIVE_POINTS = 10
# θ counts as on a bound if the mean of its last iterates is within this share of the box's width
# from that bound.
_NEAR_BOUND_SHARE = 0.03


@dataclass(frozen=True, eq=False, repr=False)
class AISResult:
    """What `ais` returns.

    Attributes:
        mu: The estimate after each iteration, shape `(n,)`.
        theta: The parameter that each iteration drew from, shape `(n, d)`.
        lam: The auxiliary parameter, shape `(d,)`; it is `t0` without acceleration.
        std_error: The standard error of `solution`.
        error: The half-width of its 99% interval; inf if nothing was hit.
        n_total: Every evaluation of `f`: about 2n, since gradients need points of their own.
    """

    mu: Array
    theta: Array
    lam: Array
    std_error: float
    error: float
    n_total: int

    @property
    def solution(self) -> float:
        """The estimate after the last iteration."""
        return float(self.mu[-1])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the path of the estimate within its final interval, and return the axes."""
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        ax.plot(np.arange(1, len(self.mu) + 1), self.mu, color="black", label="estimate")
        if np.isfinite(self.error):
            ends = self.solution - self.error, self.solution + self.error
            ax.axhspan(*ends, color="0.85", label="final 99% interval")
        ax.set(xlabel="iteration", ylabel="estimate")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        theta = np.array2string(self.theta[-1], precision=3, threshold=8)
        return f"mu = {self.solution:.6g} +/- {self.error:.2g} (99%), theta = {theta}"


@quietly
def ais(
    f: Callable[[Array], ArrayLike],
    d: int,
    n: Count = 10**4,
    *,
    t0: ArrayLike = 0,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    npart: int = 5,
    sampsize: int = 100,
    accel: Literal["none", "directsub", "sa", "saa"] = "none",
    dimreduc: bool = False,
    seed: int | None = None,
    vectorized: bool = False,
) -> AISResult:
    r"""Estimate the mean of `f` over the unit cube, by robust stochastic approximation.

    Coordinate $j$ of a point is $\Phi(\Phi^{-1}(u) + \theta_j)$ for a normal component and
    $u^{1/\theta_j}$ for an exponential one. $\theta$ moves after every point.

    Args:
        f: Takes one point of shape `(d,)` and returns a number.
        d: The dimension.
        n: The number of iterations. `n * d` is at most 2²⁵.
        t0: 0 for a normal component and 1 for an exponential one: one for all, or one for each.
        lb: The least $\theta$; `t0 - 0.5` by default.
        ub: The greatest $\theta$; `t0 + 0.5` by default.
        npart: The number of levels of each parameter in the grid that sets the step size, and
            that sets $\lambda$ for `"saa"`.
        sampsize: The step is set on `npart * sampsize` points, or more if none of them is a hit.
        accel: How to choose the law $\lambda$ of the gradients' points, once there is a hit:
            `"none"`, `"directsub"`, `"sa"` or `"saa"`. It helps when `f` is mostly 0.
        dimreduc: Whether all components of one kind share one parameter.
        seed: Makes the run repeat.
        vectorized: Whether `f` takes points `(m, d)` and returns `(m,)`, which is far faster.

    Examples:
        >>> result = ais(lambda u: u.mean() >= 0.85, 3, t0=1, lb=1, ub=10, accel="saa", seed=7)
        >>> print(abs(result.solution - 0.0152) < 0.001, result.theta.shape)
        True (10000, 3)
    """
    d = as_count("d", d, most=_MOST_NUMBERS // 2)
    n = as_count("n", n, least=2, most=_MOST_NUMBERS // d)
    npart = as_count("npart", npart, least=2, most=min(1000, _MOST_NUMBERS // d))
    pilot = npart * as_count("sampsize", sampsize, most=_MOST_NUMBERS // d // npart)
    acceleration = as_choice("accel", accel, ["none", "directsub", "sa", "saa"])
    laws = _components(d, t0, lb, ub, dimreduc)
    counted = _Counted(as_function("f", f), vectorized)
    rng = np.random.default_rng(None if seed is None else as_count("seed", seed, least=0))
    values, iterates, means, lam = Search(counted, laws, n, npart, pilot, rng).run(acceleration)
    size = abs(values).max()
    # The terms are martingale differences, so their sample variance is unbiased.
    std_error = float(size * (values / size).std(ddof=1) / n**0.5) if size else np.inf
    _warn(values, iterates, laws)
    return AISResult(
        values.cumsum() / np.arange(1, n + 1),
        means[:, laws.owner],
        lam[laws.owner],
        std_error,
        float(-stdtrit(n - 1, _ALPHA / 2) * std_error),
        counted.calls,
    )


def _components(d: int, t0: Any, lb: Any, ub: Any, dimreduc: bool) -> Components:
    """Check the laws and the bounds of θ, and give each coordinate its parameter."""
    start = as_vector("t0", t0, d)
    if not np.isin(start, (0, 1)).all():
        raise ParameterError(f"t0={t0!r} names no laws. Give 0 for normal and 1 for exponential.")
    lower = start - 0.5 if lb is None else as_vector("lb", lb, d)
    upper = start + 0.5 if ub is None else as_vector("ub", ub, d)
    if (lower > start).any() or (upper < start).any() or (lower[start == 1] <= 0).any():
        raise ParameterError(
            f"lb={lb!r} and ub={ub!r} make no box around t0={t0!r}. Give lb <= t0 <= ub, "
            "with lb above 0 for exponential components."
        )
    if not dimreduc:
        return Components(start == 1, np.arange(d), lower, upper)
    kinds, owner = np.unique(start, return_inverse=True)
    ends = [(lower[start == kind].max(), upper[start == kind].min()) for kind in kinds]
    return Components(kinds == 1, owner, *np.transpose(ends))


@dataclass
class _Counted:
    """The user's function as a function of rows of points, with its values checked and counted."""

    f: Callable[[Array], ArrayLike]
    vectorized: bool
    calls: int = 0

    def __call__(self, x: Array) -> Array:
        if not len(x):
            return np.empty(0)
        self.calls += len(x)
        values = call("f", self.f if self.vectorized else self._one_by_one, (), x).astype(float)
        bad = np.flatnonzero(~np.isfinite(values))
        if bad.size:
            raise ParameterError(
                f"f is {values[bad[0]]} at {x[bad[0]]}. Make it finite inside the unit cube."
            )
        return values

    def _one_by_one(self, x: Array) -> Any:
        values = np.array([as_real("f", at_one_point("f", self.f, point)) for point in x])
        if values.size != len(x):
            raise ParameterError(
                f"f returned shape {values.shape[1:]} for one point. Return one number; for "
                "several outputs use qa.CubMCAdaptiveIS."
            )
        return values.ravel()


def _warn(values: Array, iterates: Array, laws: Components) -> None:
    """Warn if nothing was hit, if a few points carry the estimate, or if θ ended on a bound."""
    sizes = abs(values)
    if not sizes.any():
        message = (
            f"f was 0 at all {len(values):,} points, which does not show that its mean is 0. "
            "Raise n, or use qa.CubQMCAdaptiveIS, which searches for the event."
        )
        warnings.warn(message, CubatureWarning, stacklevel=4)
        return
    if effective_size(sizes / sizes.sum()) < min(_FEWEST_EFFECTIVE_POINTS, len(values) / 2):
        message = "A few points carry the estimate, so its error bar may be too short. Raise n."
        warnings.warn(message, CubatureWarning, stacklevel=4)
    last = iterates[-len(values) // 10 :].mean(0)  # the mean of the last tenth
    near = _NEAR_BOUND_SHARE * (laws.upper - laws.lower)
    ends = {"lb": last < laws.lower + near, "ub": last > laws.upper - near}
    names = [name for name, reached in ends.items() if (reached & (near > 0)).any()]
    if names:
        message = (
            f"theta ended on its bound {' and '.join(names)}. The estimate is sound, "
            "but a wider box may give it a smaller error."
        )
        warnings.warn(message, ParameterWarning, stacklevel=4)
