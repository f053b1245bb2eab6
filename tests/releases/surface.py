"""All that a program may rely on: names, arguments, attributes, and the columns of `history`.

To add a release to those that are held, run this file with that release on the path:

    python tests/releases/surface.py > tests/releases/VERSION/surface.txt
"""

import inspect
import re
import warnings
from pathlib import Path
from types import ModuleType

import numpy as np
import qmcpy as qp

import qmcpy_ais as qa


def surface():
    """For each public name, its arguments; `None` for one that is not called."""
    found = dict(_module("qa", qa))
    for name, instance in _instances():
        found |= _members(name, type(instance))
        found |= dict.fromkeys(f"{name}.{each}" for each in vars(instance) if each[0] != "_")
        columns = getattr(instance, "history", ())
        found |= dict.fromkeys(f"{name}.history[{each!r}]" for each in columns)
    return dict(sorted(found.items()))


def _module(prefix, module):
    for name in module.__all__:
        value, name = getattr(module, name), f"{prefix}.{name}"
        yield name, arguments(value)
        if isinstance(value, ModuleType):
            yield from _module(name, value)
        elif isinstance(value, type):
            yield from _members(name, value).items()
        elif isinstance(value, dict):
            yield from ((f"{name}[{key!r}]", None) for key in value)


def _members(prefix, kind):
    """Those of our own classes. What QMCPy's base classes define is QMCPy's promise."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("qmcpy_ais")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    public = (name for name in names if name[0] != "_")
    return {f"{prefix}.{name}": arguments(getattr(kind, name, None)) for name in public}


def arguments(function):
    """As they stand in a `def`, without types."""
    if not callable(function):
        return None
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", str(bare))


def _instances():
    net, lattice = qp.DigitalNetB2(2, seed=7), qa.EmbeddedLattice(2, seed=7)
    keister, normal = qp.Keister(net), qp.Gaussian(net)
    posterior = qa.SelfNormalized(normal, _first, _first)
    plain = qa.CubQMCAdaptiveIS(keister)
    independent = qa.CubMCAdaptiveIS(qp.Keister(qp.IIDStdUniform(2, seed=7)), 0.1)
    embedded = qa.CubQMCEmbeddedLattice(qp.Keister(lattice))
    with warnings.catch_warnings(action="ignore"):
        yield "data", plain.integrate()[1]
        yield "iid_data", independent.integrate()[1]
        yield "posterior_data", qa.CubQMCAdaptiveIS(posterior).integrate()[1]
        yield "embedded_data", embedded.integrate()[1]
        yield "ais_result", qa.ais(np.prod, 2, n=100, seed=7)
        yield "tuned", qa.tune(keister, n_limit=2**11)
    others = [
        *(plain, independent, embedded, posterior, lattice, qa.CBCLattice(2, m_max=10)),
        qa.RareEvent(normal, _first),
        qa.Periodized(keister, "sine"),
        qa.DriftedBrownianMotion(net, drift=1),
        qa.PowerMeasure(net, 2),
        qa.SineMeasure(net),
        qa.HeavyTailMeasure(net),
    ]
    yield from ((f"qa.{type(each).__name__}", each) for each in others)


def _first(x):
    return x[..., 0]


if __name__ == "__main__":
    # What our source never mentions is an attribute of QMCPy's, which may drop it.
    source = " ".join(path.read_text("utf-8") for path in Path(qa.__file__).parent.rglob("*.py"))
    ours = {*re.findall(r"\w+", source), "stopping_crit"}
    for name, signature in surface().items():
        if "[" in name or name.rpartition(".")[2] in ours:
            print(name + (signature or ""))
