"""From the names or objects that a user gives to a named method."""

from typing import Any

from qmcpy_ais.checks import ParameterError, as_choice
from qmcpy_ais.estimands.mean import estimand_of
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.parametric.families.axes import LeadingAxes
from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.families.exponential import Exponential
from qmcpy_ais.parametric.families.matrix import Affine, Gaussian
from qmcpy_ais.parametric.families.shift import Shift
from qmcpy_ais.parametric.families.single import ConstantDrift, SharedPower
from qmcpy_ais.parametric.objectives import CrossEntropy, Minimax, Objective, Variance
from qmcpy_ais.parametric.optimizers.base import Optimizer
from qmcpy_ais.parametric.optimizers.descent import SGD, Mirror
from qmcpy_ais.parametric.optimizers.robust import Robust
from qmcpy_ais.parametric.optimizers.saa import SAA
from qmcpy_ais.parametric.optimizers.truncated import Truncated
from qmcpy_ais.parametric.strategy import Method
from qmcpy_ais.proposals import Proposal

FAMILIES = {
    "shift": Shift,
    "gaussian": Gaussian,
    "exponential": Exponential,
    "affine": Affine,
    "drift": ConstantDrift,
    "power": SharedPower,
}
OBJECTIVES = {"variance": Variance, "cross_entropy": CrossEntropy, "minimax": Minimax}
OPTIMIZERS: dict[str, type[Optimizer]] = {
    "saa": SAA,
    "sgd": SGD,
    "mirror": Mirror,
    "robust": Robust,
    "truncated": Truncated,
}


def choose_method(
    family: Family, objective: Objective, optimizer: Optimizer, problem: Problem, integrand: Any
) -> Method:
    """Return the method for a combination, or raise an error that lists those that make sense."""
    name = type(family).__name__
    d = problem.d
    estimand = estimand_of(problem)
    if d > family.most_dimensions:
        raise ParameterError(
            f"The family {name} takes at most {family.most_dimensions} dimensions, and the "
            f"integrand has {d}. Use family='shift' or 'auto'."
        )
    bound = family._for_integrand(integrand).bind(d, problem.space)
    _check_optimizer(bound, objective, optimizer)
    goal = objective.bind(estimand.fitted_outputs(problem.outputs))
    axes = LeadingAxes(d, estimand.measure(problem))
    method = Method(family, objective, optimizer, d, (bound, goal), estimand, axes)
    _check_family(bound, method)
    return method


def as_part(role: str, given: Any, base: type, names: dict[str, Any]) -> Any:
    """Return the instance of `base` that a user has given, or has named."""
    if isinstance(given, base):
        return given
    if isinstance(given, str):
        return names[as_choice(role, given, names)]()
    if isinstance(given, type) and issubclass(given, base):
        raise ParameterError(f"{role}={given.__name__} is a class. Give {given.__name__}().")
    raise ParameterError(
        f"{role}={given!r} is unknown. Choose from {listed(names)}, or give an instance of a "
        f"subclass of {base.__name__}."
    )


def _check_optimizer(family: Family, objective: Objective, optimizer: Optimizer) -> None:
    """Refuse an optimizer that does not suit the family's domain or the objective."""
    if not isinstance(family.domain, optimizer.domains):
        able = [
            name for name, kind in OPTIMIZERS.items() if isinstance(family.domain, kind.domains)
        ]
        raise ParameterError(
            f"{type(optimizer).__name__} cannot keep the parameter of {type(family).__name__} "
            f"within its domain. The optimizers that can are {listed(able)}."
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
    """Refuse a family whose first θ does not give a proposal of the right dimension."""
    first = family.proposal(method.first_theta, method.d)
    if not isinstance(first, Proposal) or first.d != method.d:
        raise ParameterError(
            f"{type(family).__name__}.proposal returned {first!r}. Return a proposal of dimension "
            f"{method.d}, such as qmcpy_ais.proposals.Normal(d, loc=theta)."
        )


def listed(names: Any) -> str:
    """Return some names in quotes, for a message."""
    return ", ".join(map(repr, names))
