"""Value at risk and expected shortfall.

The quantile's interval inverts that of the tail probability (Francisco and Fuller 1991). The
shortfall is the minimum of Rockafellar and Uryasev (2002).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import qmcpy as qp
from numpy.typing import ArrayLike
from qmcpy import AbstractTrueMeasure

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError, as_function, as_numbers
from qmcpy_ais.estimands.exceedances import Exceedances
from qmcpy_ais.estimands.tail import Tail
from qmcpy_ais.integrand.base import ProblemIntegrand
from qmcpy_ais.model.calls import call
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.model.problem import Problem, Response
from qmcpy_ais.model.reading import measure_of, refuse_tails
from qmcpy_ais.model.spaces import Space

# The largest number of levels in one integrand.
MOST_LEVELS = 128
# The smallest probability that a level may be.
LEAST_LEVEL = 1e-100


class _RiskMeasure(ProblemIntegrand):
    """A quantile or a shortfall. Neither is a mean, so a run reads it from exceedances."""

    def __init__(
        self,
        true_measure: AbstractTrueMeasure,
        loss: Callable[[Array], ArrayLike],
        level: ArrayLike,
        *,
        shortfall: bool,
    ) -> None:
        space = read_measure(true_measure)
        self._shortfall = shortfall
        if isinstance(true_measure, qp.Lebesgue):
            raise ParameterError(
                f"A {type(true_measure).__name__} measure is not a probability, so a loss has no "
                "quantiles under it. Give the law of the inputs, such as qp.Gaussian or qp.Uniform."
            )
        self.loss = as_function("loss", loss)
        self.level = _as_level(level)
        self.parameters = ["level"]
        problem = self._as_problem(true_measure.d, space)
        super().__init__(true_measure, problem, problem.shape)

    def _as_problem(self, d: int, space: Space) -> Problem:
        level = _as_level(self.level)
        self._check_shape("level", level)
        tails = Exceedances.before_any_point(np.ravel(level), self._shortfall)
        respond = _Loss(as_function("loss", self.loss))
        return Problem(d, space, respond, np.shape(level), Tail(tails), rows=1)

    def _read(self) -> Problem:
        return self._as_problem(self.d, measure_of(self))

    def _values(self, points: Array, flags: Mask) -> Array:
        raise refuse_tails(self)


class Quantile(_RiskMeasure):
    r"""The value at risk, which is the least $x$ with $P(\text{loss}(X) \le x) \ge \text{level}$.

    The adaptive criteria learn a proposal for the tail beyond it, and their tolerance applies to
    $x$. The loss may have atoms. QMCPy's own criteria do not take it.

    Args:
        true_measure: The law of $X$: a Gaussian measure, SciPy marginals, a copula or any other.
        loss: Takes points `(n, d)` and returns `(n,)` numbers.
        level: A probability between 0 and 1, or an array of up to 128.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> risk = Quantile(qp.Gaussian(qp.DigitalNetB2(4, seed=7)), lambda x: x.sum(-1), 0.999)
        >>> value, data = qa.CubQMCAdaptiveIS(risk, abs_tol=1e-3).integrate()
        >>> print(f"{value:.2f}")
        6.18
    """

    def __init__(
        self,
        true_measure: AbstractTrueMeasure,
        loss: Callable[[Array], ArrayLike],
        level: ArrayLike,
    ) -> None:
        super().__init__(true_measure, loss, level, shortfall=False)


class ExpectedShortfall(_RiskMeasure):
    r"""The mean of the quantiles of a loss above a level. It takes the arguments of `Quantile`.

    Without an atom at the quantile $q$, this mean is $E[\text{loss} \mid \text{loss} \ge q]$.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> factors = qp.Gaussian(qp.DigitalNetB2(4, seed=7))
        >>> risk = ExpectedShortfall(factors, lambda x: x.sum(-1), 0.999)
        >>> value, data = qa.CubQMCAdaptiveIS(risk, abs_tol=1e-3).integrate()
        >>> print(f"{value:.1f}")
        6.7
    """

    def __init__(
        self,
        true_measure: AbstractTrueMeasure,
        loss: Callable[[Array], ArrayLike],
        level: ArrayLike,
    ) -> None:
        super().__init__(true_measure, loss, level, shortfall=True)


@dataclass(frozen=True)
class _Loss:
    """A `Problem.respond` whose one row is the user's loss."""

    loss: Callable[[Array], ArrayLike]

    def __call__(self, x: Array, flags: Mask) -> Response:
        return Response(call("loss", self.loss, (), x)[None])


def _as_level(level: ArrayLike) -> float | Array:
    """Check that `level` is one probability, or an array of a few."""
    levels = as_numbers("level", level)
    flat = np.ravel(levels)
    if flat.size > MOST_LEVELS:
        raise ParameterError(
            f"level has {flat.size:,} entries. Give from 1 to {MOST_LEVELS}, or several runs."
        )
    wrong = flat[(flat < LEAST_LEVEL) | (flat >= 1)]
    if wrong.size:
        raise ParameterError(
            f"level={wrong[0]:g} is not a probability of at least {LEAST_LEVEL:g} and below "
            "1. Give 0.99 for 99%. For an upper tail below 1e-15, take a low level of -loss."
        )
    return levels
