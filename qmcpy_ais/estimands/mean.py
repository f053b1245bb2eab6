"""The mean of a function, which is what every QMCPy integrand asks for."""

from dataclasses import dataclass
from typing import ClassVar, cast

from qmcpy_ais.estimands.base import Estimand
from qmcpy_ais.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Mean(Estimand):
    """The solutions are the means of the outputs, or what a `bound_fun` makes of them."""

    is_usually_cheap: ClassVar[bool] = True


def estimand_of(problem: Problem) -> Estimand:
    """Return what a problem asks for."""
    return cast(Estimand, problem.estimand or Mean())
