"""The probability that a limit state falls below a threshold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError, as_function, as_number
from qmcpy_ais.integrand.base import ProblemIntegrand
from qmcpy_ais.model.calls import call
from qmcpy_ais.model.problem import Problem, Response
from qmcpy_ais.model.reading import read_measure


class RareEvent(ProblemIntegrand):
    r"""$P(\text{limit\_state}(X) \le \text{threshold})$.

    The adaptive criteria follow the values of the limit state to the event, so they reach events
    that a bare indicator would never reveal. QMCPy's own criteria see the indicator.

    Args:
        true_measure: The law of $X$: a Gaussian measure, SciPy marginals, a copula or any other.
        limit_state: Takes points `(n, d)` and returns `(n,)` numbers, smaller toward failure.
        threshold: The event is a limit state at or below this.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> event = RareEvent(qp.Gaussian(qp.DigitalNetB2(4, seed=7)), lambda x: 12 - x.sum(-1))
        >>> probability, data = qa.CubQMCAdaptiveIS(event, rel_tol=1e-3).integrate()
        >>> print(f"{probability:.1e}")
        9.9e-10
    """

    def __init__(
        self, true_measure: Any, limit_state: Callable[[Array], Any], threshold: float = 0
    ) -> None:
        space = read_measure(true_measure)
        self.limit_state = as_function("limit_state", limit_state)
        self.threshold = as_number("threshold", threshold)
        self.parameters = ["threshold"]
        respond = _Indicator(limit_state, self.threshold)
        super().__init__(true_measure, Problem(true_measure.d, space, respond), ())


@dataclass(frozen=True)
class _Indicator:
    limit_state: Callable[[Array], Any]
    threshold: float

    def __call__(self, x: Array, flags: Mask) -> Response:
        guide = call("limit_state", self._numbers, (), x) - self.threshold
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
