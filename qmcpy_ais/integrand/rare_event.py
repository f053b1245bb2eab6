"""The probability that a limit state falls below a threshold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError, as_choice, as_function, as_number
from qmcpy_ais.integrand.base import ProblemIntegrand, weighed
from qmcpy_ais.model.calls import call
from qmcpy_ais.model.errors import respond_counting
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.model.problem import Problem, Response
from qmcpy_ais.model.spaces import Space

_ON_ERROR = ("raise", "failure", "safe")


class RareEvent(ProblemIntegrand):
    r"""$P(\text{limit\_state}(X) \le \text{threshold})$.

    The adaptive criteria follow the values of the limit state to the event, so they reach events
    that a bare indicator would never reveal. QMCPy's own criteria see the indicator.

    Args:
        true_measure: The law of $X$: a Gaussian measure, SciPy marginals, a copula or any other.
        limit_state: Takes points `(n, d)` and returns `(n,)` numbers, smaller toward failure.
        threshold: The event is a limit state at or below this.
        on_error: What a point counts as if the limit state is NaN there, or raises: `"failure"`
            or `"safe"`. With `"raise"` such points are passed over while they cannot matter at
            the tolerance, and end the run if they can. `data.n_errors` counts them.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> event = RareEvent(qp.Gaussian(qp.DigitalNetB2(4, seed=7)), lambda x: 12 - x.sum(-1))
        >>> probability, data = qa.CubQMCAdaptiveIS(event, rel_tol=1e-3).integrate()
        >>> print(f"{probability:.1e}")
        9.9e-10
    """

    def __init__(
        self,
        true_measure: Any,
        limit_state: Callable[[Array], Any],
        threshold: float = 0,
        *,
        on_error: str = "raise",
    ) -> None:
        space = read_measure(true_measure)
        self.limit_state, self.threshold = limit_state, as_number("threshold", threshold)
        self.on_error = as_choice("on_error", on_error, _ON_ERROR)
        self.parameters = ["threshold", *["on_error"] * (self.on_error != "raise")]
        super().__init__(true_measure, self._over(true_measure.d, space), ())

    def _over(self, d: int, space: Space) -> Problem:
        limit_state = as_function("limit_state", self.limit_state)
        respond = _Indicator(limit_state, as_number("threshold", self.threshold))
        return Problem(d, space, respond, on_error=as_choice("on_error", self.on_error, _ON_ERROR))

    def _read(self) -> Problem:
        return self._over(self.d, read_measure(self.true_measure, warn=False))

    def _values(self, points: Array, flags: Mask) -> Array:
        return weighed(respond_counting(self._over(self.d, self._problem.space), points, flags))


@dataclass(frozen=True)
class _Indicator:
    limit_state: Callable[[Array], Any]
    threshold: float

    def __call__(self, x: Array, flags: Mask) -> Response:
        guide = call("limit_state", self._numbers, (), x).astype(float) - self.threshold
        return Response(np.where(np.isnan(guide), np.nan, guide <= 0)[None], guide=guide)

    def _numbers(self, x: Array) -> Any:
        state = self.limit_state(x)
        if np.asarray(state).dtype == np.bool_ or (self.threshold == 0 and _is_indicator(state)):
            raise ParameterError(
                "limit_state returned only 0 and 1, or False and True, so its zeros would count "
                "as failure. Return a margin that is at most the threshold on failure, such as "
                "5 - x[:, 0] for x[:, 0] > 5. If the zeros are the failures, give threshold=0.5."
            )
        return state


def _is_indicator(state: Any) -> bool:
    """Whether many values are all 0 or 1, and most of them 0: no margin of a rare event is."""
    state = np.asarray(state)
    return (
        state.size >= 256
        and state.flat[0] in (0, 1)
        and bool(np.isin(state, (0, 1)).all() and state.mean() < 0.5)
    )
