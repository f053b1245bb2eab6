"""Values as JSON and one run of bytes, without pickle. `docs/format.md` describes the result."""

import dataclasses
import importlib
import math
import pkgutil
from functools import cache
from typing import Any

import numpy as np

from qmcpy_ais.checks import ParameterError

_PACKAGE = "qmcpy_ais."
# A file can name the value classes of these modules, and nothing else.
_HOMES = ("proposals", "model", "estimation", "adaptation", "execution", "engine")
_RENAMED = {
    "adaptation.auto.memory.Memory": "AutoMemory",
    "adaptation.method.memory.Memory": "MethodMemory",
    "adaptation.method.witnesses.Witnesses": "FirstHits",
    "engine.anchors.Anchors": "ReferencePoints",
    "engine.checkpoint.Record": "Snapshot",
    "engine.journal.Entry": "JournalEntry",
    "engine.sums.Pool": "Observations",
    "anchors": "references",
    "witnesses": "first_hits",
}
_COLLECTIONS = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}
_NUMERIC = "biufc"


class Unknown(Exception):
    """A file names a class or a field that this release does not have."""


@cache
def _classes() -> dict[str, type]:
    """The frozen dataclasses and named tuples that may be stored, by name."""
    modules = [importlib.import_module(_PACKAGE + home) for home in _HOMES]
    for package in [module for module in modules if hasattr(module, "__path__")]:
        inside = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        modules += [importlib.import_module(each.name) for each in inside]
    return {
        _name(each): each
        for module in modules
        for each in vars(module).values()
        if isinstance(each, type) and each.__module__ == module.__name__ and _is_value(each)
    }


def _is_value(kind: Any) -> bool:
    if dataclasses.is_dataclass(kind):
        return kind.__dataclass_params__.frozen  # type: ignore[union-attr]
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def _name(kind: type) -> str:
    return f"{kind.__module__.removeprefix(_PACKAGE)}.{kind.__qualname__}"


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.init]
    return list(kind._fields)


def _find(name: str) -> type:
    """A class that has moved is known by its own name, if that is unique."""
    classes = _classes()
    if name in classes:
        return classes[name]
    own = "." + _RENAMED.get(name, name).rpartition(".")[2]
    moved = [kind for key, kind in classes.items() if key.endswith(own)]
    if len(moved) != 1:
        raise Unknown(f"the class {name}")
    return moved[0]


class Encoder:
    """Turns values into JSON trees. `buffer` collects the contents of their arrays."""

    def __init__(self) -> None:
        self.buffer = bytearray()
        self._seen: dict[int, tuple[int, Any]] = {}

    def __call__(self, value: Any, where: str) -> Any:
        """The tree for a value. `where` names it in an error."""
        kind = type(value)
        if value is None or kind in (bool, int, str):
            return value
        if kind is float:
            return value if math.isfinite(value) else {"float": str(value)}
        if kind in _COLLECTIONS.values():
            return {kind.__name__: [self(each, where) for each in value]}
        if kind is dict:
            return {
                "dict": [[self(k, where), self(v, f"{where}[{k!r}]")] for k, v in value.items()]
            }
        if kind is range:
            return {"range": [value.start, value.stop, value.step]}
        if isinstance(value, np.generic) and value.dtype.kind in _NUMERIC:
            return {"scalar": self._array(np.asarray(value))}
        # What is one object stays one object: it is smaller, and proposals compare by identity.
        if id(value) in self._seen:
            return {"same": self._seen[id(value)][0]}
        tree = self._object(value, where)
        self._seen[id(value)] = len(self._seen), value
        return tree

    def _object(self, value: Any, where: str) -> Any:
        kind = type(value)
        if kind is np.ndarray and value.dtype.kind in _NUMERIC:
            return {"array": self._array(value)}
        if _classes().get(name := _name(kind)) is not kind:
            raise ParameterError(
                f"{where} holds a {kind.__name__}, which cannot be stored. A file can hold the "
                "proposals of qmcpy_ais, numeric arrays, tuples, lists, dicts, strings and "
                "numbers. Build it from those, or keep it in memory: resume=data and "
                "proposal=data.proposal need no file."
            )
        fields = {each: self(getattr(value, each), f"{where}.{each}") for each in _fields(kind)}
        return {"object": {"class": name, "fields": fields}}

    def _array(self, array: np.ndarray) -> Any:
        # The layout is kept, since the order of a sum follows it.
        order: Any = "F" if np.isfortran(array.copy("K")) else "C"
        offset = len(self.buffer)
        self.buffer += array.tobytes(order)
        return {"dtype": array.dtype.str, "shape": array.shape, "order": order, "offset": offset}


class Decoder:
    """Turns the trees of an `Encoder` into values. A field that is missing takes its default."""

    def __init__(self, buffer: bytes) -> None:
        self._buffer = buffer
        self._seen: list[Any] = []

    def __call__(self, tree: Any) -> Any:
        """The value for a tree."""
        if not isinstance(tree, dict):
            return tree
        ((tag, body),) = tree.items()
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](map(self, body))
        match tag:
            case "float":
                return float(body)
            case "dict":
                return {self(key): self(value) for key, value in body}
            case "range":
                return range(*body)
            case "scalar":
                return self._array(**body)[()]
            case "same":
                return self._seen[body]
            case "array" | "object":
                self._seen.append(self._array(**body) if tag == "array" else self._object(body))
                return self._seen[-1]
        raise Unknown(f"values of the kind {tag!r}")

    def _object(self, body: dict[str, Any]) -> Any:
        kind = _find(body["class"])
        fields = {_RENAMED.get(name, name): tree for name, tree in body["fields"].items()}
        if unknown := set(fields) - set(_fields(kind)):
            raise Unknown(f"the field {min(unknown)} of {kind.__name__}")
        return kind(**{name: self(tree) for name, tree in fields.items()})

    def _array(self, dtype: str, shape: list[int], order: Any, offset: int) -> np.ndarray:
        if np.dtype(dtype).kind not in _NUMERIC:
            raise Unknown(f"arrays of the type {dtype!r}")
        flat = np.frombuffer(self._buffer, dtype, math.prod(shape), offset)
        return flat.astype(flat.dtype.newbyteorder("=")).reshape(shape, order=order)
