"""Means under a density that is known only up to a constant."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qmcpy import AbstractTrueMeasure
from qmcpy.util import ParameterWarning

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError, as_function
from qmcpy_ais.estimands.ratio import Ratio
from qmcpy_ais.integrand.base import ProblemIntegrand
from qmcpy_ais.model.calls import call
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.model.problem import Problem, Response
from qmcpy_ais.model.reading import measure_of
from qmcpy_ais.model.spaces import Space

# It takes at least this number of points to show that a log-weight is really a likelihood.
_FEWEST_CHECKED_POINTS = 256
# A value counts as near 0 if it is smaller than the largest value by more than this factor.
_NEAR_ZERO_FACTOR = 1000
# Values look like a likelihood's if more than this share of them is near 0.
_NEAR_ZERO_SHARE = 0.2


class SelfNormalized(ProblemIntegrand):
    r"""The ratio $E[g(X)\,w(X)] / E[w(X)]$, such as a posterior mean with $w$ the likelihood.

    The adaptive criteria keep $w$ in logs, give an interval for the ratio itself, and report
    $\log E[w]$ as `data.log_evidence`. QMCPy's own criteria see the numerators and then $w$.

    Args:
        true_measure: The prior, or `qp.Lebesgue(...)` if `log_weight` includes the prior.
        g: Takes points `(n, d)` and returns `(n,)`, or several outputs as `(..., n)` or
            `(n, ...)`. So `lambda x: x` gives the mean of every coordinate.
        log_weight: Takes points `(n, d)` and returns $\log w$, shape `(n,)`; it may be `-inf`.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> prior = qp.Gaussian(qp.DigitalNetB2(1, seed=7))
        >>> posterior = SelfNormalized(prior, lambda x: x[:, 0], lambda x: x[:, 0] - 1500)
        >>> mean, data = qa.CubQMCAdaptiveIS(posterior, abs_tol=1e-3).integrate()
        >>> print(f"{mean:.2f} {data.log_evidence:.1f}")
        1.00 -1499.5
    """

    def __init__(
        self,
        true_measure: AbstractTrueMeasure,
        g: Callable[[Array], ArrayLike],
        log_weight: Callable[[Array], ArrayLike],
    ) -> None:
        space = read_measure(true_measure)
        self.log_weight = as_function("log_weight", log_weight)
        self._set_up(true_measure, space, as_function("g", g), LogWeight("log_weight", log_weight))

    def _set_up(
        self, measure: Any, space: Space, g: Callable[[Array], ArrayLike], logs: "LogWeight"
    ) -> None:
        """Build the problem, whose outputs are the numerators and then the denominator."""
        shape, points_first = _layout(g, space, measure.d)
        self._weighted = _Weighted(g, logs, shape, points_first)
        problem = Problem(measure.d, space, self._weighted, (math.prod(shape) + 1,), Ratio())
        super().__init__(measure, problem, shape)

    def _read(self) -> Problem:
        respond = replace(self._weighted, log_weight=LogWeight("log_weight", self.log_weight))
        space = measure_of(self)
        self._problem = replace(self._problem, space=space, respond=respond)
        return self._problem

    def bound_fun(self, bound_low: Array, bound_high: Array) -> tuple[Array, Array]:
        """Return bounds on the ratios, from bounds on the numerators and the denominator."""
        if bound_low[-1] <= 0:
            return np.full(self.d_comb, -np.inf), np.full(self.d_comb, np.inf)
        numerators = np.array([bound_low[:-1], bound_high[:-1]])
        denominators = np.reshape([bound_low[-1], bound_high[-1]], (2, 1))
        corners = numerators[:, None] / denominators
        return corners.min((0, 1)).reshape(self.d_comb), corners.max((0, 1)).reshape(self.d_comb)

    def dependency(self, comb_flags: Mask) -> Mask:
        """Mark the outputs as finished all together, since they share the denominator."""
        return np.full(self.d_indv, np.all(comb_flags))


@dataclass(frozen=True)
class LogWeight:
    """A user's log-weight or log-density under its `name`, checked for the usual slips."""

    name: str
    function: Callable[[Array], ArrayLike]

    def __post_init__(self) -> None:
        as_function(self.name, self.function)

    def __call__(self, x: Array) -> Array:
        logs = call(self.name, self._logs, (), x.copy())
        # A likelihood is never negative, and next to nothing at most points. Its log is neither.
        if len(x) >= _FEWEST_CHECKED_POINTS and logs.min() >= 0 and _is_mostly_near_zero(logs):
            warnings.warn(
                f"{self.name} is never negative and mostly near 0, as a likelihood is. Give its "
                "logarithm, and not the negative of that. If it is one already, subtract 1 to "
                "silence this.",
                ParameterWarning,
                stacklevel=1,
            )
        return logs

    def _logs(self, x: Array) -> Any:
        logs = self.function(x)
        if np.asarray(logs).dtype == np.bool_:
            raise ParameterError(
                f"{self.name} returned True and False. For a condition, give its logarithm: "
                "np.where(condition, 0, -np.inf)."
            )
        return logs


@dataclass(frozen=True)
class _Weighted:
    """A `Problem.respond` that gives the outputs of g and then 1, with the weight kept in logs."""

    g: Callable[[Array], ArrayLike]
    log_weight: LogWeight
    shape: tuple[int, ...]
    points_first: bool

    def __call__(self, x: Array, flags: Mask) -> Response:
        log_factor = self.log_weight(x)
        values = call("g", self._outputs_first, self.shape, x).reshape(-1, len(x))
        return Response(np.vstack([values, np.ones(len(x), values.dtype)]), log_factor)

    def _outputs_first(self, x: Array) -> Any:
        return np.moveaxis(np.asanyarray(self.g(x)), 0, -1) if self.points_first else self.g(x)


def _is_mostly_near_zero(values: Array) -> bool:
    return bool((values < values.max() / _NEAR_ZERO_FACTOR).mean() > _NEAR_ZERO_SHARE)


def _layout(g: Callable[[Array], ArrayLike], space: Space, d: int) -> tuple[tuple[int, ...], bool]:
    """Return the shape of g's outputs, and whether the axis of the points comes before it."""
    # A call on no points costs nothing, but not every function can bear it. The second try takes a
    # number of points that is unlikely to be the length of any other axis.
    for n in (0, 7 if d != 7 else 11):
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(g(space.points(np.zeros((n, d)))[0]))
        except Exception:  # if g is at fault, the run will say so with a traceback
            continue
        if shape[-1:] == (n,):
            return shape[:-1], False
        if shape[:1] == (n,):
            return shape[1:], True
    return (), False
