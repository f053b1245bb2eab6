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

_COLLECTIONS = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}
# For each class, its tag in format 2, and the arguments that had a default.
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
_DENSITIES = {
    "proposals.cube_densities.Power": "power",
    "proposals.cube_densities.Sine": "sine",
    "proposals.cube_densities.Korobov": "korobov",
    "proposals.tail_densities.Logistic": "logistic",
    "proposals.tail_densities.StudentT": "t",
    "proposals.tail_densities.Gamma": "gamma",
}
# An optimizer's state could hold these too.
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
# These described the class of the strategy, and no argument of the user's.
_NO_SETTINGS = ("strategy", "d", "dims")
_UNMARKED = {"missing": None, "raw": None}


def migrate(kind: str, value: Any) -> Tree:
    """The records of format 2 for the `value` of a file of format 1."""
    migration, value = _Migration(), _decode(value, [])
    if kind == "proposal":
        records = {"proposal": migration.proposal(value)}
    else:
        records = migration.checkpoint(value["settings"], value["record"])
    return {"proposals": migration.proposals, **records}


@dataclass(frozen=True, eq=False)
class _Stored:
    """An object of 0.1.0."""

    name: str
    fields: Tree


def _decode(tree: Any, seen: list[Any]) -> Any:
    """Python values for a tree. `seen` numbers its arrays and objects in the order they end."""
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
    """As format 2 holds a number, or a list of them."""
    if isinstance(value, np.generic):
        return value.item()
    return [_plain(each) for each in value] if isinstance(value, tuple | list) else value


def _fields(value: Any, name: str) -> Tree:
    if not (isinstance(value, _Stored) and value.name == name):
        raise ValueError(f"something else stands in place of a {name}")
    return {key: _plain(each) for key, each in value.fields.items()}


def _spread(value: Any, length: int) -> np.ndarray:
    """An array, where one number could stand for all its entries. As a view it takes no room."""
    if not isinstance(value, np.ndarray | bool | int | float):
        raise ValueError("something else stands in place of numbers")
    return np.broadcast_to(float(value) if type(value) is int else value, length)


def _once(convert: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """An object that a file repeats is converted once. Null stays null."""

    @wraps(convert)
    def converted(self: "_Migration", value: Any) -> Any:
        if value is not None and (convert, value) not in self.done:
            self.done[convert, value] = convert(self, value)
        return self.done.get((convert, value))

    return converted


class _Migration:
    """Of one file. Each method gives the tree of format 2 for one kind of object."""

    def __init__(self) -> None:
        self.proposals: list[Tree] = []
        self.done: dict[Any, Any] = {}
        self._outputs = 0

    @_once
    def proposal(self, value: Any) -> int:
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
        record = _fields(value, "engine.checkpoint.Record")
        state, settings = _fields(record["state"], "engine.state.State"), self._settings(settings)
        strategy, unseen = self._memory(state["memory"])
        block, peaks = (
            map(self._sample, state["unreviewed"]) if state["unreviewed"] else (None, None)
        )
        sums = state["stage"] and {
            "stage": self._stage(state["stage"]),
            "estimate": self._estimate(state["estimate"]) | {"below": unseen, "above": unseen},
            "unreviewed": block,
        }
        # The only points that were kept with their counts: the first hits, or the last peaks.
        if first := strategy and strategy.get("parametric", {}).get("first_hits"):
            kept = self._evidence(first["sample"], first["drawn"])
        elif peaks:
            kept = self._evidence(peaks, sums["stage"]["tally"]["points"]["weight"])
        else:
            kept = self._no_evidence(settings["d"], record["anchors"])
        counts = {name: state[name] for name in ("n_total", "draws")}
        counts |= {"n_errors": 0, "seconds": 0.0}
        return {
            "settings": settings,
            "integrand": record["anchors"] and self._integrand(record["anchors"]),
            "counts": counts | {name: record[name] for name in ("n_compared", "rows_per_call")},
            "strategy": strategy,
            "readout": None,
            "found": self._each(state["found"]),
            "evidence": strategy and {"kept": _subsample(kept), "draws": [], "missing": None},
            "sums": sums,
            "history": [_row(row) for row in record["history"]],
            "journal": [self._entry(entry) for entry in record["journal"]],
        }

    def _settings(self, old: Tree) -> Tree:
        new = {name: _plain(old[words]) for words, name in _SETTINGS.items()}
        if not all(type(length) is int for length in new["shape"]) or len(new["shape"]) > 64:
            raise ValueError("the outputs have no shape")
        self._outputs = math.prod(new["shape"])
        method = [
            {"name": name, "value": {"text" if isinstance(value, str) else "numbers": value}}
            for name, value in old.items()
            if name not in (*_SETTINGS, *_NO_SETTINGS)
        ]
        seed = new["seed"] if isinstance(new["seed"], list) else [new["seed"]]
        return new | {"outputs": self._outputs, "seed": seed, "method": method}

    def _each(self, value: Any) -> np.ndarray:
        return _spread(value, self._outputs)

    def _memory(self, value: Any) -> tuple[Any, np.ndarray]:
        """The strategy's record, and the mass that it knew to be unseen."""
        if value is None:
            return None, self._each(0.0)
        if getattr(value, "name", None) == "adaptation.auto.memory.Memory":
            old = _fields(value, value.name)
            own = {name: old[name] for name in ("stage", "points", "learned_at")}
            own |= {
                "proposal": self.proposal(old["proposal"]),
                "baseline": self._each(old["baseline"]),
                "floor": self._each(0.0),
                "components": [self._component(each) for each in old["bumps"]],
                "rare": old["widest"] != 0,
                "rule": None,
                "lines": False,
                "splitting": None,
                "swept": 0,
                "design_points": None,
                # A doubt came without the points behind it, so a new search must look for them.
                "searched_at": min(old["swept_at"], 1)
                if np.any(old["unseen"])
                else old["swept_at"],
            }
            return {"auto": own}, self._each(old["unseen"])
        own = _fields(value, "adaptation.method.memory.Memory")
        own |= {
            "state": self._free(value.fields["state"]),
            "recent": list(map(self._hits, own["recent"])),
        }
        first = own.pop("witnesses")
        first = first and _fields(first, "adaptation.method.witnesses.Witnesses")
        own["first_hits"] = first and self._hits(first["hits"])
        return {"parametric": own}, self._each(first["unseen"] if first else 0.0)

    def _evidence(self, points: Tree, count: float) -> Tree:
        return points | {"log_weight": points["log_weight"] - math.log(max(count, 1))}

    def _no_evidence(self, d: int, anchors: Any) -> Tree:
        has_limit_state = anchors and self._integrand(anchors)["safety_margin"] is not None
        none = np.zeros(0)
        points = {"z": np.zeros((0, d)), "values": np.zeros((self._outputs, 0))} | _UNMARKED
        return points | {
            "log_weight": none,
            "log_factor": none,
            "safety_margin": none if has_limit_state else None,
        }

    def _free(self, value: Any) -> Any:
        """An optimizer's state."""
        if isinstance(value, _Stored):
            return self._part(value) if value.name in _PARTS else {"proposal": self.proposal(value)}
        if isinstance(value, np.ndarray | np.generic):
            return {"array" if isinstance(value, np.ndarray) else "scalar": np.asarray(value)}
        if isinstance(value, dict):
            return {"dict": [list(map(self._free, item)) for item in value.items()]}
        if isinstance(value, range):
            return {"range": [value.start, value.stop, value.step]}
        if type(value) in _COLLECTIONS.values():
            return {type(value).__name__: list(map(self._free, value))}
        return {"float": value} if type(value) is float else value

    @_once
    def _part(self, value: Any) -> Tree:
        return {_PARTS[value.name]: self._free(value.fields)}

    @_once
    def _component(self, value: Any) -> Tree:
        return _fields(value, "adaptation.auto.bump.Bump") | {"log_masses": None, "anchored": False}

    @_once
    def _hits(self, value: Any) -> Tree:
        hits = _fields(value, "adaptation.loss.Hits")
        return hits | {"sample": self._sample(hits["sample"])}

    @_once
    def _sample(self, value: Any) -> Tree:
        sample: Tree = _fields(value, "adaptation.sample.Sample") | _UNMARKED
        sample["safety_margin"] = sample.pop("guide")
        del sample["invalid"]  # a count, without the points behind it
        return sample

    def _stage(self, value: Any) -> Tree:
        stage = _fields(value, "engine.state.Stage")
        if earlier := stage["earlier"]:
            earlier = _fields(earlier, "engine.sums.Pool")
            earlier |= {name: self._moments(earlier[name]) for name in ("first", "second")}
            earlier["tally"] = self._tally(earlier["tally"])
        before, tally = self._estimate(stage["before"]), self._tally(stage["tally"])
        return stage | {"earlier": earlier, "before": before, "tally": tally}

    @_once
    def _estimate(self, value: Any) -> Tree:
        old, none = _fields(value, "engine.estimate.Estimate"), self._each(0.0)
        return old | {"rise": old["peak"], "below": none, "above": none}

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
    return {"points": points, "log_copies": _spread(0.0, len(points["log_weight"]))}


def _row(old: Tree) -> Tree:
    row = {name: _plain(each) for name, each in old.items()}
    for name in ("solution", "bound_low", "bound_high"):
        row[name] = {"many" if isinstance(row[name], np.ndarray) else "one": row[name]}
    return row
