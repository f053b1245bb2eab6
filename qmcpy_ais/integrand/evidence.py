"""The marginal likelihood of a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from qmcpy import AbstractTrueMeasure

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimands.ratio import Ratio
from qmcpy_ais.integrand.base import ProblemIntegrand
from qmcpy_ais.integrand.self_normalized import LogWeight
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.model.problem import Problem, Response
from qmcpy_ais.model.reading import measure_of


class Evidence(ProblemIntegrand):
    r"""The integrand for $\log E[w(X)]$, which is the log evidence if $w$ is the likelihood.

    `abs_tol` applies to the log. The adaptive criteria keep $w$ in logs, and their `data.draws`
    come from the posterior. QMCPy's own criteria see $w$ itself.

    Args:
        true_measure: The prior, or `qp.Lebesgue(...)` if `log_weight` includes the prior.
        log_weight: Takes points `(n, d)` and returns $\log w$, shape `(n,)`; it may be `-inf`.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> model = Evidence(qp.Gaussian(qp.DigitalNetB2(1, seed=7)), lambda x: x[:, 0] - 1500)
        >>> log_evidence, data = qa.CubQMCAdaptiveIS(model, abs_tol=1e-3).integrate()
        >>> print(f"{log_evidence:.2f}")
        -1499.50
    """

    def __init__(
        self, true_measure: AbstractTrueMeasure, log_weight: Callable[[Array], ArrayLike]
    ) -> None:
        space = read_measure(true_measure)
        self.log_weight = log_weight
        problem = Problem(true_measure.d, space, self._respond(), (1,), Ratio())
        super().__init__(true_measure, problem, ())

    def _respond(self) -> "_Likelihood":
        return _Likelihood(LogWeight("log_weight", self.log_weight))

    def _read(self) -> Problem:
        space = measure_of(self)
        self._problem = replace(self._problem, space=space, respond=self._respond())
        return self._problem

    def bound_fun(self, bound_low: Array, bound_high: Array) -> tuple[Array, Array]:
        """Return the logs of the bounds on the mean weight."""
        with np.errstate(divide="ignore"):
            low, high = np.log(np.maximum([bound_low[0], bound_high[0]], 0))
        return low, high

    def dependency(self, comb_flags: Mask) -> Mask:
        """Mark the one output as finished when the solution is."""
        return np.full(self.d_indv, np.all(comb_flags))


@dataclass(frozen=True)
class _Likelihood:
    """A `Problem.respond` whose one output is 1, with the whole weight kept in logs."""

    log_weight: LogWeight

    def __call__(self, x: Array, flags: Mask) -> Response:
        return Response(np.ones((1, len(x))), self.log_weight(x))
