"""From a criterion's arguments to its strategy: the planner, or a named method."""

from typing import Any

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.mean import estimand_of
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.parametric import choose
from qmcpy_ais.parametric.choose import as_part, choose_method, listed
from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.objectives import Objective, Variance
from qmcpy_ais.parametric.optimizers.base import Optimizer
from qmcpy_ais.parametric.optimizers.saa import SAA
from qmcpy_ais.pilots.protocol import Strategy
from qmcpy_ais.planner import tables
from qmcpy_ais.planner.policy import Planner
from qmcpy_ais.proposals import Proposal


def choose_strategy(
    family: Any,
    objective: Any,
    optimizer: Any,
    start: Proposal | None,
    problem: Problem,
    integrand: Any,
) -> Strategy:
    """Return the strategy for a combination, or raise an error that lists those that make sense."""
    estimand = estimand_of(problem)
    objective = as_part("objective", objective, Objective, choose.OBJECTIVES)
    optimizer = as_part("optimizer", optimizer, Optimizer, choose.OPTIMIZERS)
    if isinstance(family, str) and family.lower() in tables.FAMILIES:
        _check_defaults(family, objective, optimizer)
        return Planner(estimand, tables.Table.of(estimand, family.lower()), start)
    family = as_part("family", family, Family, dict.fromkeys(tables.FAMILIES) | choose.FAMILIES)
    name = type(family).__name__
    estimand.check_pooling(name, listed(tables.FAMILIES))
    if start is not None:
        raise ParameterError(
            f"proposal= starts the family 'auto', and {name} starts from a parameter. "
            f"Give {name}(initial=data.history.parameter.iloc[-1]) instead."
        )
    return choose_method(family, objective, optimizer, problem, integrand)


def _check_defaults(family: str, objective: Objective, optimizer: Optimizer) -> None:
    """Refuse any objective or optimizer but the default, for a family that the planner fits."""
    plain = type(optimizer) is SAA and all(each is None for each in vars(optimizer).values())
    if type(objective) is not Variance or not plain:
        raise ParameterError(
            f"family={family!r} has its own way of fitting, so it takes no other objective or "
            f"optimizer. Those go with the families {listed(choose.FAMILIES)} and "
            "qmcpy_ais.families.Mixture(components)."
        )
