"""From the names or objects that a user gives to a strategy."""

from typing import Any

from qmcpy_ais.checks import ParameterError, as_choice
from qmcpy_ais.estimands.exceedances import Exceedances
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.families.exponential import Exponential
from qmcpy_ais.parametric.families.matrix import Affine, Gaussian
from qmcpy_ais.parametric.families.shift import Shift
from qmcpy_ais.parametric.objectives import CrossEntropy, Minimax, Objective, Variance
from qmcpy_ais.parametric.optimizers.base import Optimizer
from qmcpy_ais.parametric.optimizers.descent import SGD, Mirror
from qmcpy_ais.parametric.optimizers.robust import Robust
from qmcpy_ais.parametric.optimizers.saa import SAA
from qmcpy_ais.parametric.optimizers.truncated import Truncated
from qmcpy_ais.parametric.strategy import Method, fitted_outputs
from qmcpy_ais.pilots.protocol import Strategy
from qmcpy_ais.planner.policy import Auto
from qmcpy_ais.proposals import Proposal

AUTOMATIC = ("auto", "axis", "mixture")
FAMILIES = {"shift": Shift, "gaussian": Gaussian, "exponential": Exponential, "affine": Affine}
OBJECTIVES = {"variance": Variance, "cross_entropy": CrossEntropy, "minimax": Minimax}
OPTIMIZERS: dict[str, type[Optimizer]] = {
    "saa": SAA,
    "sgd": SGD,
    "mirror": Mirror,
    "robust": Robust,
    "truncated": Truncated,
}


def choose_strategy(
    family: Any, objective: Any, optimizer: Any, start: Proposal | None, problem: Problem
) -> Strategy:
    """The strategy for a combination, or an error that lists those that make sense."""
    objective = _part("objective", objective, Objective, OBJECTIVES)
    optimizer = _part("optimizer", optimizer, Optimizer, OPTIMIZERS)
    if isinstance(family, str) and family.lower() in AUTOMATIC:
        _check_automatic(family, objective, optimizer)
        return Auto(family.lower(), start)
    family = _part("family", family, Family, {**dict.fromkeys(AUTOMATIC), **FAMILIES})
    name, d = type(family).__name__, problem.d
    if isinstance(problem.readout, Exceedances):
        raise ParameterError(
            f"The family {name} pools its stages, and a quantile is read off a single one. "
            f"Choose from {_listed(AUTOMATIC)}."
        )
    if start is not None:
        raise ParameterError(
            f"proposal= starts the family 'auto', and {name} starts from a parameter. "
            f"Give {name}(initial=data.history.parameter.iloc[-1]) instead."
        )
    if d > family.most_dimensions:
        raise ParameterError(
            f"The family {name} takes at most {family.most_dimensions} dimensions, and the "
            f"integrand has {d}. Use family='shift' or 'auto'."
        )
    bound = family.bind(d, problem.space)
    _check_optimizer(bound, objective, optimizer)
    goal = objective.bind(fitted_outputs(problem))
    method = Method(family, objective, optimizer, d, (bound, goal))
    _check_family(bound, method)
    return method


def _part(role: str, given: Any, base: type, names: dict[str, Any]) -> Any:
    if isinstance(given, base):
        return given
    if isinstance(given, str):
        return names[as_choice(role, given, names)]()
    if isinstance(given, type) and issubclass(given, base):
        raise ParameterError(f"{role}={given.__name__} is a class. Give {given.__name__}().")
    raise ParameterError(
        f"{role}={given!r} is unknown. Choose from {_listed(names)}, or give an instance of a "
        f"subclass of {base.__name__}."
    )


def _check_automatic(family: str, objective: Objective, optimizer: Optimizer) -> None:
    plain = type(optimizer) is SAA and all(each is None for each in vars(optimizer).values())
    if type(objective) is not Variance or not plain:
        raise ParameterError(
            f"family={family!r} has its own way of fitting, so it takes no other objective or "
            f"optimizer. Those go with the families {_listed(FAMILIES)} and "
            "qmcpy_ais.families.Mixture(components)."
        )


def _check_optimizer(family: Family, objective: Objective, optimizer: Optimizer) -> None:
    if not isinstance(family.domain, optimizer.domains):
        able = [
            name for name, kind in OPTIMIZERS.items() if isinstance(family.domain, kind.domains)
        ]
        raise ParameterError(
            f"{type(optimizer).__name__} cannot keep the parameter of {type(family).__name__} "
            f"within its domain. The optimizers that can are {_listed(able)}."
        )
    optimizer.check(family.domain)
    if getattr(objective, "step", None) and (
        optimizer.self_tuned or not isinstance(optimizer, Mirror)
    ):
        raise ParameterError(
            "Minimax(step=...) is half of a saddle-point method, whose other half is "
            "SGD(step=...) or Mirror(step=...). Without a step it goes with every optimizer."
        )


def _check_family(family: Family, method: Method) -> None:
    first = family.proposal(method.first_theta, method.d)
    if not isinstance(first, Proposal) or first.d != method.d:
        raise ParameterError(
            f"{type(family).__name__}.proposal returned {first!r}. Return a proposal of dimension "
            f"{method.d}, such as qmcpy_ais.proposals.Normal(d, loc=theta)."
        )


def _listed(names: Any) -> str:
    return ", ".join(map(repr, names))
