"""Public signatures say what they take and give, and their literal names are the real ones."""

import inspect
import re
from types import ModuleType
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
import pytest
import qmcpy as qp
from matplotlib.axes import Axes
from qmcpy.util import ParameterError

import qmcpy_ais as qa
from qmcpy_ais.stopping_criterion.ais import AISResult
from qmcpy_ais.stopping_criterion.result import AdaptiveData

# The package imports these for type checkers alone, since they are slow to load.
LAZY = {"Axes": Axes, "pd": pd}
# An optimizer's state is whatever its author likes.
ANY_STATE = re.compile(r"qa\.optimizers\.\w+\.(start:return|update:(state|return))")


def public(prefix, module):
    for name in module.__all__:
        if isinstance(value := getattr(module, name), ModuleType):
            yield from public(f"{prefix}.{name}", value)
        elif callable(value):
            yield f"{prefix}.{name}", value


def functions(name, value):
    """A function, or the constructor, methods and properties that we give a class."""
    if not isinstance(value, type):
        yield name, value
        return
    for member in dir(value):
        found = inspect.getattr_static(value, member)
        found = getattr(found, "fget", None) or getattr(found, "func", None) or found
        found = getattr(found, "__func__", found)
        if inspect.isfunction(found) and found.__module__.startswith("qmcpy_ais"):
            if member == "__init__" and value not in (AdaptiveData, AISResult):
                yield name, found
            elif member[0] != "_":
                yield f"{name}.{member}", found


def hints():
    """Each public type by its place. `*args` and `**options` only pass on what they get."""
    results = {"AdaptiveData": AdaptiveData, "AISResult": AISResult}
    for owner, value in (*public("qa", qa), *results.items()):
        for name, function in functions(owner, value):
            parameters = inspect.signature(function).parameters.values()
            passed_on = [each.name for each in parameters if each.kind.name.startswith("VAR_")]
            for key, hint in get_type_hints(function, None, LAZY, include_extras=True).items():
                if key not in passed_on:
                    yield f"{name}:{key}", hint
    for owner, value in results.items():
        for key, hint in get_type_hints(value, None, LAZY, include_extras=True).items():
            yield f"{owner}:{key}", hint


def parts(hint):
    """A type and those within it, short of NumPy's own and of an `Any` that says what it is."""
    yield hint
    origin = get_origin(hint)
    if origin is not Annotated and not getattr(origin, "__module__", "").startswith("numpy"):
        for each in hint if isinstance(hint, list) else get_args(hint):
            yield from parts(each)


def literals(hint):
    return {name for each in parts(hint) if get_origin(each) is Literal for name in get_args(each)}


HINTS = dict(hints())


def test_no_public_type_is_any():
    assert {"qa.tune:integrand", "qa.families.Shift:basis", "AdaptiveData.history:return"} < {
        *HINTS
    }
    vague = [place for place, hint in HINTS.items() if any(each is Any for each in parts(hint))]
    assert [place for place in vague if not ANY_STATE.fullmatch(place)] == []


def test_every_documented_attribute_of_a_result_has_a_type():
    for kind in (AdaptiveData, AISResult):
        documented = re.findall(r"^ +(\w+): ", kind.__doc__, re.MULTILINE)
        assert documented == list(inspect.get_annotations(kind))


def test_the_statuses_are_the_documented_ones():
    documented = re.findall(r'`"(\w+)"`', AdaptiveData.__doc__)
    assert literals(HINTS["AdaptiveData:status"]) == set(documented)


NET = qp.DigitalNetB2(2, seed=7)
KEISTER, NORMALS = qp.Keister(NET), qp.Gaussian(NET)


def criterion(kind, sampler):
    def build(**given):
        integrand = (qp.FinancialOption if "family" in given else qp.Keister)(sampler)
        named = {"family": "shift"} if given.keys() & {"objective", "optimizer"} else {}
        return kind(integrand, **named, **given)

    return build


# For each name that takes literals, the least call that reads them.
CALLS = {
    "qa.CubQMCAdaptiveIS": criterion(qa.CubQMCAdaptiveIS, NET),
    "qa.CubMCAdaptiveIS": criterion(qa.CubMCAdaptiveIS, qp.IIDStdUniform(2, seed=7)),
    "qa.CubQMCEmbeddedLattice": criterion(qa.CubQMCEmbeddedLattice, qa.EmbeddedLattice(2, seed=7)),
    "qa.ais": lambda **given: qa.ais(np.sum, 2, 8, sampsize=2, seed=7, **given),
    "qa.Periodized": lambda **given: qa.Periodized(KEISTER, dims=[], **given),
    "qa.RareEvent": lambda **given: qa.RareEvent(NORMALS, np.sum, **given),
    "qa.CBCLattice": lambda **given: qa.CBCLattice(2, m_max=4, **given),
    "qa.EmbeddedLattice": lambda **given: qa.EmbeddedLattice(2, **given),
    "qa.HeavyTailMeasure": lambda **given: qa.HeavyTailMeasure(NET, **given),
    "qa.DriftedBrownianMotion": lambda **given: qa.DriftedBrownianMotion(NET, 1, **given),
    "qa.families.Affine": qa.families.Affine,
    "qa.families.Exponential": lambda tilt: qa.CubQMCAdaptiveIS(
        KEISTER, family=qa.families.Exponential(tilt=tilt)
    ),
    "qa.families.Mixture": lambda components: qa.families.Mixture([components] * 2).bind(2, None),
    "qa.families.Shift": lambda basis: qa.families.Shift(basis=basis).bind(2, None),
    "qa.objectives.Minimax": qa.objectives.Minimax,
    "qa.optimizers.Truncated": qa.optimizers.Truncated,
}
# These have no table of ours: one name among other kinds of value, or QMCPy's names.
NO_TABLE = ("components", "basis", "decomp_type")


@pytest.mark.filterwarnings("ignore::qmcpy.util.ParameterWarning")
@pytest.mark.parametrize(
    "place", [place for place, hint in HINTS.items() if place[:3] == "qa." and literals(hint)]
)
def test_the_literals_are_the_names_that_are_accepted(place):
    (owner, argument), names = place.split(":"), literals(HINTS[place])
    tolerances = {"abs_tol": 0.1, "rel_tol": 0.1} if argument == "error_fun" else {}
    for name in names:
        CALLS[owner](**{argument: name}, **tolerances)
    with pytest.raises(ParameterError) as refusal:
        CALLS[owner](**{argument: "?"})
    if argument not in NO_TABLE:
        table = re.findall(r"'([^']+)'", str(refusal.value).split("Choose from")[1])
        assert set(table) == {name.lower() for name in names}
