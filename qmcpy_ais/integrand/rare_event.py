"""The probability that a limit state falls below a threshold."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from qmcpy import AbstractTrueMeasure

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError, as_choice, as_function, as_numbers
from qmcpy_ais.estimands.event import Event
from qmcpy_ais.integrand.base import ProblemIntegrand
from qmcpy_ais.model.errors import respond_counting
from qmcpy_ais.model.margins import Indicators
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.model.problem import Problem, weighed
from qmcpy_ais.model.reading import measure_of
from qmcpy_ais.model.spaces import Space

_ON_ERROR = ("raise", "failure", "safe")


class RareEvent(ProblemIntegrand):
    r"""The probability of failure, $P(\mathrm{limit\_state}(X) \le \text{threshold})$.

    The adaptive criteria follow the values of the limit state to the event, so they reach events
    that a bare indicator would never reveal. QMCPy's own criteria see the indicator.

    Args:
        true_measure: The law of $X$: a Gaussian measure, SciPy marginals, a copula or any other.
        limit_state: Takes points `(n, d)` and returns `(n,)` numbers, smaller toward failure; or
            `(n, m)` margins in series, of which the least counts.
        threshold: The event is a limit state at or below this. An array gives one probability
            for each of its entries.
        vectorized: If false, the limit state takes one point `(d,)`, and returns a number or
            `(m,)` margins.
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
        true_measure: AbstractTrueMeasure,
        limit_state: Callable[[Array], ArrayLike],
        threshold: ArrayLike = 0,
        *,
        vectorized: bool = True,
        on_error: Literal["raise", "failure", "safe"] = "raise",
    ) -> None:
        space = read_measure(true_measure)
        self.limit_state = limit_state
        self.threshold = as_numbers("threshold", threshold)
        self.vectorized = vectorized
        self.on_error = as_choice("on_error", on_error, _ON_ERROR)
        self.parameters = ["threshold"]
        if self.on_error != "raise":
            self.parameters.append("on_error")
        problem = self._as_problem(true_measure.d, space)
        super().__init__(true_measure, problem, problem.shape)

    def _as_problem(self, d: int, space: Space) -> Problem:
        threshold = as_numbers("threshold", self.threshold)
        if not isinstance(self.vectorized, bool | np.bool_):
            raise ParameterError(f"vectorized={self.vectorized!r} is unknown. Give True or False.")
        self._check_shape("threshold", threshold)
        limit_state = as_function("limit_state", self.limit_state)
        respond = Indicators(limit_state, np.ravel(threshold), self.vectorized)
        on_error = as_choice("on_error", self.on_error, _ON_ERROR)
        return Problem(
            d,
            space,
            respond,
            np.shape(threshold),
            Event(tuple(respond.thresholds.tolist())),
            on_error=on_error,
            check_sample=respond.check_sample,
            point_by_point=None if self.vectorized else respond.point_by_point,
            question={"threshold": respond.thresholds, "on_error": on_error},
        )

    def _read(self) -> Problem:
        return self._as_problem(self.d, measure_of(self))

    def _values(self, points: Array, flags: Mask) -> Array:
        problem = self._problem
        response = respond_counting(problem, points, flags)
        assert problem.check_sample and response.safety_margin is not None
        problem.check_sample(response.safety_margin)
        return weighed(response)
