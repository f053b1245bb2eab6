"""The public names of the installed package, and the arguments that its manual documents."""

import inspect
import re
from types import ModuleType

import numpy as np
import qmcpy as qp

import qmcpy_ais as qa

_ADAPTIVE = ["CubQMCAdaptiveIS", "CubMCAdaptiveIS", "CubQMCEmbeddedLattice"]
# The methods that a program calls, or that it defines in a subclass of its own.
METHODS = {
    **{f"qa.{name}": "integrate set_tolerance" for name in _ADAPTIVE},
    "data": "summary describe draws weighted_samples plot",
    "ais_result": "plot",
    "qa.families.Family": "bind features log_ratio proposal score start total_score",
    "qa.objectives.Objective": "bind combine log_factors",
    "qa.optimizers.Optimizer": "check start update weight",
    "qa.problems.Example": "integrand",
    "qa.proposals.Proposal": "draw log_density log_weight pull push sample",
}


def signatures():
    """Map each public name to its arguments, or to `None` if it is not something to call."""
    found = dict(_exported("qa", qa))
    results = {
        "data": type(qa.CubQMCAdaptiveIS(qp.Keister(qp.DigitalNetB2(2, seed=7))).integrate()[1]),
        "ais_result": type(qa.ais(np.prod, 2, n=100, seed=7)),
    }
    for name, methods in METHODS.items():
        owner = (found | results)[name]
        for method in methods.split():
            if hasattr(owner, method):  # an earlier release may lack it
                found[f"{name}.{method}"] = getattr(owner, method)
    return {name: _arguments(found[name]) for name in sorted(found)}


def _exported(prefix, module):
    for name in module.__all__:
        value = getattr(module, name)
        yield f"{prefix}.{name}", value
        if isinstance(value, ModuleType):
            yield from _exported(f"{prefix}.{name}", value)


def _arguments(function):
    """Write a function's arguments as they stand in a `def`, without their types."""
    if not callable(function):
        return None
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", str(bare))
