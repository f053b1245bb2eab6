"""The scratch of a checkpoint: what only the version of the planner that wrote it can use.

It holds the planner's whole memory, and the journal of the step in progress. Nothing in it is ever
migrated. If it is of another version, or does not belong to the facts beside it, it is dropped, and
the run goes on from the facts alone.
"""

import json
import zlib
from enum import IntEnum
from functools import cached_property
from types import NoneType, UnionType
from typing import Any, ClassVar, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np

from qmcpy_ais.arrays import Array, Bits, Indices, Mask
from qmcpy_ais.estimators.base import Estimator
from qmcpy_ais.estimators.table import ESTIMATOR
from qmcpy_ais.execution.replay import JournalEntry
from qmcpy_ais.fields import (
    COUNT,
    FLAG,
    NUMBER,
    Count,
    Field,
    ListOf,
    Maybe,
    Misfit,
    Numbering,
    Numbers,
    OneOf,
    ProposalNumber,
    Reading,
    Record,
    String,
    by_class,
)
from qmcpy_ais.pilots.offers import Sequel
from qmcpy_ais.planner.memory import VERSION, Memory
from qmcpy_ais.planner.tables import SEQUELS
from qmcpy_ais.proposals import Proposal


class Scratch(NamedTuple):
    """This is the scratch as a run uses it.

    Attributes:
        memory: The planner's, if that is the strategy and it has begun.
        journal: What the step in progress has evaluated.
    """

    memory: Memory | None
    journal: tuple[JournalEntry, ...]


def write(scratch: Scratch, number: Numbering) -> dict[str, Any]:
    """Return the tree of some scratch."""
    return _SCRATCH.write(scratch, number)


def sealed(tree: dict[str, Any], facts: Any) -> dict[str, Any]:
    """Return the tree of some scratch with its version, and with a checksum of it and the facts."""
    return {"version": VERSION, "seal": _checksum([facts, tree]), "content": tree}


def read(stored: Any, facts: Any, reading: Reading) -> Scratch | None:
    """Return the scratch that `sealed` has stored, or `None` if it must be dropped."""
    if not (isinstance(stored, dict) and stored.get("version") == VERSION):
        return None
    if stored.get("seal") != _checksum([facts, stored.get("content")]):
        return None
    try:
        scratch: Scratch = _SCRATCH.read(stored["content"], reading)
    except Misfit:  # its fields have changed, although its version has not
        return None
    return scratch


def _checksum(tree: Any) -> int:
    def of_array(array: np.ndarray) -> list[Any]:
        return [array.dtype.str, array.shape, zlib.crc32(array.tobytes())]

    return zlib.crc32(json.dumps(tree, default=of_array).encode())


class _Converted(Field):
    """This field stores a value as another field does, and converts it on reading."""

    def __init__(self, field: Field, convert: Any) -> None:
        self._field = field
        self._convert = convert

    def write(self, value: Any, number: Numbering) -> Any:
        return self._field.write(value, number)

    def read(self, tree: Any, reading: Reading) -> Any:
        return self._convert(self._field.read(tree, reading))


_ARRAY = Numbers(dtype=None, shared=True)
# A Python float would raise on an overflow, where the NumPy float that was stored gave inf.
_FLOAT = _Converted(NUMBER, np.float64)
_ARRAY_OR_FLOAT = OneOf(
    {"array": _ARRAY, "number": _FLOAT},
    lambda value: "array" if isinstance(value, np.ndarray) else "number",
)
_LEAVES: dict[Any, Field] = {
    bool: FLAG,
    int: Count(least=-(2**53)),
    float: _FLOAT,
    str: String(),
    **dict.fromkeys((Array, Mask, Indices, Bits), _ARRAY),
    Estimator: ESTIMATOR,
}


def field_of(hint: Any) -> Field:
    """Derive the field that stores a type from its annotations, so that no schema need follow it.

    The type is built of dataclasses, named tuples, tuples, dicts and unions with `None`, down to
    numbers, strings, arrays, proposals and estimators.
    """
    origin, arguments = get_origin(hint), get_args(hint)
    if leaf := _LEAVES.get(hint):
        return leaf
    if hint is Sequel:
        return by_class({tag: (kind, field_of(kind)) for tag, kind in SEQUELS.items()})
    if origin in (Union, UnionType):
        kinds = [each for each in arguments if each is not NoneType]
        field = field_of(kinds[0]) if len(kinds) == 1 else _ARRAY_OR_FLOAT
        return Maybe(field) if NoneType in arguments else field
    if origin is tuple and arguments[-1] is ...:
        return ListOf(field_of(arguments[0]))
    if origin is tuple:
        return _of_tuple(arguments)
    if origin is dict:
        return _of_dict(arguments)
    if issubclass(hint, Proposal):
        return ProposalNumber("d")
    if issubclass(hint, IntEnum):
        return _Converted(COUNT, hint)
    return _OfClass(hint)


def _of_tuple(hints: tuple[Any, ...]) -> Field:
    """Return the record of a tuple of fixed length, whose fields are named by their places."""
    fields = {str(place): field_of(hint) for place, hint in enumerate(hints)}
    return Record(
        fields,
        make=lambda **items: tuple(items.values()),
        parts=lambda items: dict(zip(fields, items, strict=True)),
    )


def _of_dict(hints: tuple[Any, ...]) -> Field:
    """Return the record of a dict, as a list of pairs. The keys of JSON could only be strings."""
    return Record(
        {"items": ListOf(_of_tuple(hints))},
        make=lambda items: dict(items),
        parts=lambda mapping: {"items": mapping.items()},
    )


class _OfClass(Field):
    """This is the record of a dataclass or a named tuple. It is derived late, as one may recur."""

    def __init__(self, kind: Any) -> None:
        self._kind = kind

    @cached_property
    def _record(self) -> Record:
        hints = get_type_hints(self._kind)
        own = {name: hint for name, hint in hints.items() if get_origin(hint) is not ClassVar}
        return Record({name: field_of(hint) for name, hint in own.items()}, self._kind)

    def write(self, value: Any, number: Numbering) -> Any:
        return self._record.write(value, number)

    def read(self, tree: Any, reading: Reading) -> Any:
        return self._record.read(tree, reading)


_SCRATCH = field_of(Scratch)
