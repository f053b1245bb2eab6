"""Reading QMCPy's integrands."""

from typing import Any

import numpy as np
import qmcpy as qp

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model.calls import Flagged, takes_flags
from qmcpy_ais.model.combination import Combination
from qmcpy_ais.model.measures import inherits, read_measure
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.model.spaces import Space, UniformBox

# The methods that have no part in an integrand's values. Any other may have, if it is overridden.
_NOT_IN_VALUES = {"bound_fun", "dependency", "spawn", "_spawn", "dimension_at_level", "gen_samples"}


def read_integrand(
    integrand: Any, *, warn: bool = True, compare: bool = True, tails: bool = False
) -> Problem:
    """Return the problem behind any QMCPy integrand, as its attributes now define it.

    This package's own integrands give their problem through `_read`. For `warn` and `compare`, see
    `read_measure`. A quantile or a shortfall is refused unless the caller asks for `tails`.
    """
    if not isinstance(integrand, qp.AbstractIntegrand):
        raise _not_an_integrand(integrand)
    ours = [kind for kind in type(integrand).__mro__ if kind.__module__.startswith("qmcpy_ais.")]
    if ours and hasattr(ours[0], "_read") and not _overridden(integrand, ours[0]):
        problem: Problem = integrand._read() if compare else integrand._problem
        if not (tails or problem.estimand is None or problem.estimand.is_integral):
            raise refuse_tails(integrand)
        return problem
    d = integrand.d
    shape = tuple(integrand.d_indv)
    changed = _overridden(integrand, qp.AbstractIntegrand) - {"g"}
    if "f" in changed:
        cube = UniformBox(np.zeros(d), np.ones(d))
        return Problem(d, cube, Flagged(integrand.f, shape, takes_flags(integrand.f)), shape)
    function = integrand._g if changed or integrand.parallel else integrand.g
    own = function  # the function whose signature says whether it takes `compute_flags`
    if not changed and inherits(integrand, qp.CustomFun, "g"):
        own = integrand._CustomFun__g  # its `g` passes any keyword on to this
    space = measure_of(integrand, warn=warn, compare=compare)
    return Problem(d, space, Flagged(function, shape, takes_flags(own)), shape)


def measure_of(integrand: Any, *, warn: bool = False, compare: bool = True) -> Space:
    """Read the measure that an integrand now has. For the keywords, see `read_measure`."""
    measure = integrand.true_measure
    space = read_measure(measure, warn=warn, compare=compare)
    if measure.d != integrand.d:
        raise ParameterError(
            f"The {type(integrand).__name__} was built for the dimension {integrand.d}, and its "
            f"true_measure now has {measure.d}. Build a new one on that measure."
        )
    return space


def _not_an_integrand(given: Any) -> ParameterError:
    if isinstance(given, type) and issubclass(given, qp.AbstractIntegrand):
        return ParameterError(
            f"{given.__name__} is a class, and not a QMCPy integrand yet. Build one, as in "
            "qp.Keister(qp.DigitalNetB2(d))."
        )
    return ParameterError(
        f"This {type(given).__name__} is not a QMCPy integrand. Wrap a function as "
        "qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(d)), g), with the measure that you need."
    )


def refuse_tails(integrand: Any) -> ParameterError:
    """Build the error for a quantile or a shortfall that is given where an integral is needed."""
    return ParameterError(
        f"{type(integrand).__name__} is not the mean of a function, so it takes no wrapper and no "
        "other criterion. Give it as it is to qa.CubQMCAdaptiveIS or qa.CubMCAdaptiveIS."
    )


def _overridden(integrand: Any, base: type) -> set[str]:
    """Return the methods of a base that may bear on the values and that the integrand replaces."""
    mro = type(integrand).__mro__
    layers = [vars(kind) for kind in mro if kind not in base.__mro__]
    names = {name for layer in (vars(integrand), *layers) for name in layer} - _NOT_IN_VALUES
    return {name for name in names if name[:2] != "__" and callable(getattr(base, name, None))}


def read_combination(integrand: Any) -> Combination:
    """Read how an integrand's outputs become its solutions."""
    if wrapped := getattr(integrand, "_combination", None):
        return wrapped
    own = [
        None if inherits(integrand, qp.AbstractIntegrand, name) else getattr(integrand, name)
        for name in ("bound_fun", "dependency")
    ]
    if own[0] is None and integrand.d_indv != integrand.d_comb:
        raise ParameterError(
            f"The integrand has outputs of shape {integrand.d_indv} and solutions of shape "
            f"{integrand.d_comb}. Define bound_fun to say how the one gives the other."
        )
    return Combination(tuple(integrand.d_indv), tuple(integrand.d_comb), *own)
