"""The migration of format 1, which release 0.1.0 wrote, to the tree of format 2.

That format stored each object as the name of its class and the arguments of its constructor. Here
those names are mere strings, and nothing of the package is imported. The result is checked as any
file of format 2 is, so a field that is carried over unchanged needs no check of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np

Tree = dict[str, Any]

# The built-in collections, by their tags.
_COLLECTIONS = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}
# For each class of proposal, its tag in format 2, and the arguments that had a default.
_MAPS: dict[str, tuple[str, Tree]] = {
    "proposals.base.Chain": ("chain", {"links": ()}),
    "proposals.mixture.Mixture": ("mixture", {}),
    "proposals.normal.Normal": ("normal", {"loc": 0.0, "scale": 1.0}),
    "proposals.turn.Turn": ("turn", {}),
    "proposals.shear.Shear": ("shear", {}),
    "proposals.spline.Spline": ("spline", {}),
    "proposals.affine.AffineMap": ("affine", {"law": "normal"}),
    "proposals.density.Coordinatewise": ("marginal", {}),
    "proposals.densities.Periodizing": ("periodic", {}),
}
# For each class of density on one coordinate, its tag in format 2.
_DENSITIES = {
    "proposals.cube_densities.Power": "power",
    "proposals.cube_densities.Sine": "sine",
    "proposals.cube_densities.Korobov": "korobov",
    "proposals.tail_densities.Logistic": "logistic",
    "proposals.tail_densities.StudentT": "t",
    "proposals.tail_densities.Gamma": "gamma",
}
# For each family, domain, objective and optimizer, its tag in format 2. An optimizer's state could
# hold such objects, besides proposals.
_PARTS = {
    "adaptation.families.shift.Shift": "shift",
    "adaptation.families.matrix.Gaussian": "gaussian",
    "adaptation.families.matrix.Affine": "affine",
    "adaptation.families.exponential.Exponential": "exponential",
    "adaptation.families.mixture.Mixture": "mixture",
    "adaptation.families.domains.Box": "box",
    "adaptation.families.domains.Simplex": "simplex",
    "adaptation.objectives.Variance": "variance",
    "adaptation.objectives.CrossEntropy": "cross_entropy",
    "adaptation.objectives.Minimax": "minimax",
    "adaptation.optimizers.saa.SAA": "saa",
    "adaptation.optimizers.descent.SGD": "sgd",
    "adaptation.optimizers.descent.Mirror": "mirror",
    "adaptation.optimizers.robust.Robust": "robust",
    "adaptation.optimizers.truncated.Truncated": "truncated",
}
# Format 1 named its settings in words. These are their keys in format 2.
_SETTINGS = {
    "the dimension": "d",
    "the shape of the outputs": "shape",
    "self-normalization": "ratio",
    "the true measure": "measure",
    "the sampler": "sampler",
    "seed": "seed",
    "the seed's spawn key (which proposal= changes too)": "spawn_key",
    "replications": "replications",
    "n_init": "n_init",
}
# These settings described the class of the strategy, and no argument of the user's.
_NO_SETTINGS = ("strategy", "d", "dims")
# The fields of a sample that format 1 did not have.
_NEW_SAMPLE_FIELDS = {"missing": None, "raw": None}
# The most axes that the outputs may have, which is the most that NumPy allows.
_MOST_AXES = 64


def migrate(kind: str, value: Any) -> Tree:
    """Return the records of format 2 for the `value` of a file of format 1."""
    migration = _Migration()
    value = _decode(value, seen=[])
    if kind == "proposal":
        records = {"proposal": migration.proposal(value)}
    else:
        records = migration.checkpoint(value["settings"], value["record"])
    return {"proposals": migration.proposals, **records}


@dataclass(frozen=True, eq=False)
class _Stored:
    """This stands for an object of release 0.1.0, by its class's name and its arguments."""

    name: str
    fields: Tree


def _decode(tree: Any, seen: list[Any]) -> Any:
    """Return the Python value for a tree of format 1.

    `seen` collects the arrays and the objects in the order in which they end. The tag "same" refers
    to one of them by its place in that order.
    """
    if not isinstance(tree, dict):
        return tree
    ((tag, body),) = tree.items()
    match tag:
        case "float":
            return float(body)
        case "dict":
            return {_decode(key, seen): _decode(value, seen) for key, value in body}
        case "range":
            return range(*body)
        case "scalar":
            return body.reshape(())[()]
        case "same":
            return seen[body]
        case "array":
            seen.append(body)
        case "object":
            fields = {name: _decode(each, seen) for name, each in body["fields"].items()}
            seen.append(_Stored(body["class"], fields))
        case _:
            return _COLLECTIONS[tag]([_decode(each, seen) for each in body])
    return seen[-1]


def _plain(value: Any) -> Any:
    """Return a value with Python numbers for NumPy's and lists for tuples, as format 2 has it."""
    if isinstance(value, np.generic):
        return value.item()
    return [_plain(each) for each in value] if isinstance(value, tuple | list) else value


def _fields(value: Any, name: str) -> Tree:
    """Return the fields of a stored object. Raise `ValueError` unless its class has this name."""
    if not (isinstance(value, _Stored) and value.name == name):
        raise ValueError(f"something else stands in place of a {name}")
    return {key: _plain(each) for key, each in value.fields.items()}


def _spread(value: Any, length: int) -> np.ndarray:
    """Return an array of this length, where format 1 let one number stand for all the entries.

    The array is a view, and so takes no room.
    """
    if not isinstance(value, np.ndarray | bool | int | float):
        raise ValueError("something else stands in place of numbers")
    return np.broadcast_to(float(value) if type(value) is int else value, length)


def _once(convert: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make a method convert an object only once, however often a file repeats it.

    The method then returns `None` for `None`.
    """

    @wraps(convert)
    def converted(self: "_Migration", value: Any) -> Any:
        if value is not None and (convert, value) not in self.done:
            self.done[convert, value] = convert(self, value)
        return self.done.get((convert, value))

    return converted


class _Migration:
    """This migrates one file. Each method gives the tree of format 2 for one kind of object.

    Attributes:
        proposals: The table of proposals, in which each comes after its own parts.
        done: The result of each conversion so far, by its method and its object.
    """

    def __init__(self) -> None:
        self.proposals: list[Tree] = []
        self.done: dict[Any, Any] = {}
        self._outputs = 0

    @_once
    def proposal(self, value: Any) -> int:
        """Add a proposal to the table, and return its number there."""
        if getattr(value, "name", None) not in _MAPS:
            raise ValueError(f"{getattr(value, 'name', 'a plain value')} is no proposal")
        tag, defaults = _MAPS[value.name]
        tree = defaults | _fields(value, value.name)
        for name in {"links", "components"} & tree.keys():
            tree[name] = list(map(self.proposal, tree[name]))
        match tag:
            case "normal":
                tree |= {name: _spread(tree[name], tree["d"]) for name in ("loc", "scale")}
            case "mixture":
                (first,) = self.proposals[tree["components"][0]].values()
                tree["d"] = first["d"]
            case "turn" | "affine":
                tree["d"] = tree["directions" if tag == "turn" else "loc"].shape[-1]
            case "marginal":
                tree["density"] = self._density(tree["density"])
            case "periodic":
                tree["inner"] = self.proposal(tree["inner"])
        self.proposals.append({tag: tree})
        return len(self.proposals) - 1

    @_once
    def _density(self, value: Any) -> Tree:
        fields = _fields(value, value.name)
        flat = {name: each[:, 0] for name, each in fields.items() if np.ndim(each) == 2}
        return {_DENSITIES[value.name]: fields | flat}

    def checkpoint(self, settings: Tree, value: Any) -> Tree:
        """Return the records of a checkpoint, all but the table of proposals."""
        record = _fields(value, "engine.checkpoint.Record")
        state = _fields(record["state"], "engine.state.State")
        settings = self._settings(settings)
        strategy, unseen = self._memory(state["memory"])
        block = peaks = None
        if state["unreviewed"]:
            block, peaks = map(self._sample, state["unreviewed"])
        sums = state["stage"] and {
            "stage": self._stage(state["stage"]),
            "estimate": self._estimate(state["estimate"]) | {"below": unseen, "above": unseen},
            "unreviewed": block,
        }
        # The important points are made from the only points that were kept with their counts: the
        # first hits of a parametric method, or else the peaks of the last block.
        first = strategy and strategy.get("parametric", {}).get("first_hits")
        if first:
            kept = self._as_important(first["sample"], first["drawn"])
        elif peaks:
            kept = self._as_important(peaks, sums["stage"]["tally"]["points"]["weight"])
        else:
            kept = self._no_points(settings["d"], record["anchors"])
        counts = {name: state[name] for name in ("n_total", "draws")}
        counts |= {"n_errors": 0, "seconds": 0.0}
        return {
            "settings": settings,
            "integrand": record["anchors"] and self._integrand(record["anchors"]),
            "counts": counts | {name: record[name] for name in ("n_compared", "rows_per_call")},
            "strategy": strategy,
            "readout": None,
            "found": self._each(state["found"]),
            # Format 2 has this key for the important points.
            "evidence": strategy and {"kept": _subsample(kept), "draws": [], "missing": None},
            "sums": sums,
            "history": [_row(row) for row in record["history"]],
            "journal": [self._entry(entry) for entry in record["journal"]],
        }

    def _settings(self, old: Tree) -> Tree:
        new = {name: _plain(old[words]) for words, name in _SETTINGS.items()}
        shape = new["shape"]
        if not all(type(length) is int for length in shape) or len(shape) > _MOST_AXES:
            raise ValueError("the outputs have no shape")
        self._outputs = math.prod(shape)
        method = [
            {"name": name, "value": {"text" if isinstance(value, str) else "numbers": value}}
            for name, value in old.items()
            if name not in (*_SETTINGS, *_NO_SETTINGS)
        ]
        seed = new["seed"] if isinstance(new["seed"], list) else [new["seed"]]
        return new | {"outputs": self._outputs, "seed": seed, "method": method}

    def _each(self, value: Any) -> np.ndarray:
        """Return an array with an entry for each output."""
        return _spread(value, self._outputs)

    def _memory(self, value: Any) -> tuple[Any, np.ndarray]:
        """Return the strategy's record, and the mass of each output that it knew to be unseen."""
        if value is None:
            return None, self._each(0.0)
        if getattr(value, "name", None) == "adaptation.auto.memory.Memory":
            return self._auto_memory(value)
        return self._parametric_memory(value)

    def _auto_memory(self, value: Any) -> tuple[Tree, np.ndarray]:
        old = _fields(value, value.name)
        new = {name: old[name] for name in ("stage", "points", "learned_at")}
        new |= {
            "proposal": self.proposal(old["proposal"]),
            "baseline": self._each(old["baseline"]),
            "floor": self._each(0.0),  # format 2 has this key for the noise level
            "components": [self._component(each) for each in old["bumps"]],
            "rare": old["widest"] != 0,
            "rule": None,
            "lines": False,
            "splitting": None,
            "swept": 0,
            "design_points": None,
            "searched_at": old["swept_at"],
        }
        if np.any(old["unseen"]):
            # A doubt came without the points behind it, so a new search must look for them.
            new["searched_at"] = min(old["swept_at"], 1)
        return {"auto": new}, self._each(old["unseen"])

    def _parametric_memory(self, value: Any) -> tuple[Tree, np.ndarray]:
        new = _fields(value, "adaptation.method.memory.Memory")
        new["state"] = self._any_value(value.fields["state"])
        new["recent"] = list(map(self._hits, new["recent"]))
        witnesses = new.pop("witnesses")
        witnesses = witnesses and _fields(witnesses, "adaptation.method.witnesses.Witnesses")
        new["first_hits"] = witnesses and self._hits(witnesses["hits"])
        return {"parametric": new}, self._each(witnesses["unseen"] if witnesses else 0.0)

    def _as_important(self, points: Tree, count: float) -> Tree:
        """Return points of a draw of `count` as important points: their weights divided by it."""
        return points | {"log_weight": points["log_weight"] - math.log(max(count, 1))}

    def _no_points(self, d: int, anchors: Any) -> Tree:
        """Return an empty sample. It has safety margins if the reference points have them."""
        has_limit_state = anchors and self._integrand(anchors)["safety_margin"] is not None
        none = np.zeros(0)
        return {
            "z": np.zeros((0, d)),
            "values": np.zeros((self._outputs, 0)),
            **_NEW_SAMPLE_FIELDS,
            "log_weight": none,
            "log_factor": none,
            "safety_margin": none if has_limit_state else None,
        }

    def _any_value(self, value: Any) -> Any:
        """Return the tree for an optimizer's state, or for a part of it, which may be any value."""
        if isinstance(value, _Stored):
            return self._part(value) if value.name in _PARTS else {"proposal": self.proposal(value)}
        if isinstance(value, np.ndarray | np.generic):
            return {"array" if isinstance(value, np.ndarray) else "scalar": np.asarray(value)}
        if isinstance(value, dict):
            return {"dict": [list(map(self._any_value, item)) for item in value.items()]}
        if isinstance(value, range):
            return {"range": [value.start, value.stop, value.step]}
        if type(value) in _COLLECTIONS.values():
            return {type(value).__name__: list(map(self._any_value, value))}
        return {"float": value} if type(value) is float else value

    @_once
    def _part(self, value: Any) -> Tree:
        return {_PARTS[value.name]: self._any_value(value.fields)}

    @_once
    def _component(self, value: Any) -> Tree:
        return _fields(value, "adaptation.auto.bump.Bump") | {"log_masses": None, "anchored": False}

    @_once
    def _hits(self, value: Any) -> Tree:
        hits = _fields(value, "adaptation.loss.Hits")
        return hits | {"sample": self._sample(hits["sample"])}

    @_once
    def _sample(self, value: Any) -> Tree:
        sample: Tree = _fields(value, "adaptation.sample.Sample") | _NEW_SAMPLE_FIELDS
        sample["safety_margin"] = sample.pop("guide")
        del sample["invalid"]  # a count, without the points behind it
        return sample

    def _stage(self, value: Any) -> Tree:
        stage = _fields(value, "engine.state.Stage")
        if earlier := stage["earlier"]:
            earlier = _fields(earlier, "engine.sums.Pool")
            earlier |= {name: self._moments(earlier[name]) for name in ("first", "second")}
            earlier["tally"] = self._tally(earlier["tally"])
        before = self._estimate(stage["before"])
        tally = self._tally(stage["tally"])
        return stage | {"earlier": earlier, "before": before, "tally": tally}

    @_once
    def _estimate(self, value: Any) -> Tree:
        old = _fields(value, "engine.estimate.Estimate")
        zeros = self._each(0.0)
        return old | {"rise": old["peak"], "below": zeros, "above": zeros}

    @_once
    def _moments(self, value: Any) -> Tree:
        return _fields(value, "engine.sums.Moments")

    @_once
    def _tally(self, value: Any) -> Tree:
        tally = _fields(value, "engine.sums.Tally")
        # Only the sizes of the extremes were kept.
        largest = tally["top"][:, -1]
        tally |= {"low": -largest, "high": largest, "errors": 0, "precision": 0.0}
        return tally | {"points": self._moments(tally["points"]), "curve": None}

    def _integrand(self, value: Any) -> Tree:
        points = _fields(value, "engine.anchors.Anchors")
        return {"x": points["x"], **self._response(points["response"])}

    @_once
    def _response(self, value: Any) -> Tree:
        response = _fields(value, "engine.problem.Response")
        response["safety_margin"] = response.pop("guide")
        return response

    @_once
    def _entry(self, value: Any) -> Tree:
        """Carry over only what counts the evaluations, since format 3 drops an older journal."""
        entry = _fields(value, "engine.journal.Entry")
        return {
            "results": [{"tally": {"points": {"weight": entry["spent"]}}}],
            "ahead": [],
            "slices": [],
        }


def _subsample(points: Tree) -> Tree:
    """Return the tree of a subsample in which each point stands for itself alone."""
    return {"points": points, "log_copies": _spread(0.0, len(points["log_weight"]))}


def _row(old: Tree) -> Tree:
    """Return the tree for a row of the history."""
    row = {name: _plain(each) for name, each in old.items()}
    for name in ("solution", "bound_low", "bound_high"):
        row[name] = {"many" if isinstance(row[name], np.ndarray) else "one": row[name]}
    return row
