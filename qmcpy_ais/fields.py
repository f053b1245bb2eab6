"""The types of stored fields. Each writes a value as a tree, and checks a tree as it reads it.

A tree is JSON with NumPy arrays among its leaves. The axes of arrays have names, and all the axes
of one name have one length: the first to be read sets it.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qmcpy_ais.checks import ParameterError

# The largest finite float.
LARGEST = sys.float_info.max
# The least float above 0.
TINY = math.ulp(0.0)
# What is read from a file may take this many times the file's bytes of memory. A real file needs
# about as many bytes as it has.
_MOST_GROWTH = 4
# It may take this many bytes beyond that allowance, however small the file is.
_SPARE_BYTES = 2**21
# The bytes that a field is charged, even if it is empty.
FIELD_BYTES = 8
# The bytes that an array is charged besides those of its entries.
_ARRAY_BYTES = 64


class Misfit(Exception):
    """A value is not of its field's type.

    Attributes:
        where: The address of the value. It grows as the exception passes out of each record.
    """

    where = ""

    def __str__(self) -> str:
        return f"{self.where.lstrip('.')} {self.args[0]}".lstrip()


@contextmanager
def inside(place: str) -> Iterator[None]:
    """Put a place in front of the address of any `Misfit` that the block raises."""
    try:
        yield
    except Misfit as error:
        error.where = place + error.where
        raise


class Reading:
    """A reading holds what is known so far of a file of `size` bytes.

    Attributes:
        lengths: The length of each axis that has been met, by its name.
        proposals: The proposals of the file's table.
    """

    def __init__(self, size: float) -> None:
        self.lengths: dict[str, int] = {}
        self.proposals: list[Any] = []
        self._room = _MOST_GROWTH * size + _SPARE_BYTES
        self._copies: dict[int, np.ndarray] = {}

    def spend(self, count: int) -> None:
        """Count bytes before they are taken, so that what a file repeats cannot multiply them."""
        self._room -= count
        if self._room < 0:
            raise Misfit("needs far more memory than a file of this size may")

    def match(self, axis: str, length: int) -> None:
        """Set the length of a new axis, or raise `Misfit` if a known axis has another length."""
        if self.lengths.setdefault(axis, length) != length:
            raise Misfit(f"has {axis}={length}, and the rest has {self.lengths[axis]}")

    def copy(self, view: np.ndarray, shared: bool) -> np.ndarray:
        """Return a copy of an array of the file, in the machine's byte order.

        A `shared` array is copied and counted once for all its uses.
        """
        if shared and id(view) in self._copies:
            return self._copies[id(view)]
        self.spend(view.nbytes + _ARRAY_BYTES)
        array = view.astype(view.dtype.newbyteorder("="))
        return self._copies.setdefault(id(view), array) if shared else array


# A function that gives a proposal's number in the table of the file that is being written.
Numbering = Callable[[Any], int]


class Field(ABC):
    """A field is the type of a stored value."""

    def write(self, value: Any, number: Numbering) -> Any:
        """Return the tree for a value."""
        return value

    @abstractmethod
    def read(self, tree: Any, reading: Reading) -> Any:
        """Return the value for a tree. Raise `Misfit` if the tree is not of this type."""


class Flag(Field):
    """This field holds true or false."""

    def write(self, value: Any, number: Numbering) -> bool:
        return bool(value)

    def read(self, tree: Any, reading: Reading) -> bool:
        if type(tree) is not bool:
            raise Misfit("is neither true nor false")
        return tree


class String(Field):
    """This field holds one of the given words, or any text if no words are given."""

    def __init__(self, *words: str) -> None:
        self._words = words

    def read(self, tree: Any, reading: Reading) -> str:
        if type(tree) is not str or (self._words and tree not in self._words):
            raise Misfit(f"is not {' or '.join(map(repr, self._words)) or 'a string'}")
        return tree


class Count(Field):
    """This field holds a whole number between two bounds. It may be the length of an `axis`."""

    def __init__(self, least: int = 0, most: float = 2**53, *, axis: str = "") -> None:
        self._least = least
        self._most = most
        self._axis = axis

    def write(self, value: Any, number: Numbering) -> int:
        return int(value)

    def read(self, tree: Any, reading: Reading) -> int:
        if type(tree) not in (int, float) or not self._least <= tree <= self._most or tree % 1:
            raise Misfit(f"is not a whole number from {self._least} to {self._most}")
        if self._axis:
            reading.match(self._axis, int(tree))
        return int(tree)


class Number(Field):
    """This field holds a float. JSON lacks "inf", "-inf" and "nan", so they are strings here."""

    def __init__(self, bounds: tuple[float, float] | None = None) -> None:
        self._bounds = bounds

    def write(self, value: Any, number: Numbering) -> float | str:
        return float(value) if math.isfinite(value) else str(float(value))

    def read(self, tree: Any, reading: Reading) -> float:
        special = type(tree) is str and tree in ("inf", "-inf", "nan")
        if not (special or type(tree) is float or (type(tree) is int and abs(tree) <= LARGEST)):
            raise Misfit("is not a number")
        _check_bounds(float(tree), self._bounds)
        return float(tree)


class Numbers(Field):
    """This field holds an array.

    Args:
        *axes: The names of the axes. With no names the array may have any shape.
        dtype: The type of the entries. `None` allows any numeric type.
        bounds: The least and the greatest value of every entry.
        shared: Whether a file may use one array many times at the cost of one copy. This is safe
            only where nothing copies the array again.
    """

    def __init__(
        self,
        *axes: str,
        dtype: type | None = float,
        bounds: tuple[float, float] | None = None,
        shared: bool = False,
    ) -> None:
        self._axes = axes
        self._dtype = dtype
        self._bounds = bounds
        self._shared = shared

    def write(self, value: Any, number: Numbering) -> np.ndarray:
        return np.asarray(value, self._dtype)

    def read(self, tree: Any, reading: Reading) -> np.ndarray:
        if not isinstance(tree, np.ndarray):
            raise Misfit("is not an array")
        if self._dtype and tree.dtype.newbyteorder("=") != self._dtype:
            raise Misfit(f"is an array of {tree.dtype}, not of {np.dtype(self._dtype)}")
        if self._axes and tree.ndim != len(self._axes):
            raise Misfit(f"has the shape {tree.shape}, not ({', '.join(self._axes)})")
        for axis, length in zip(self._axes, tree.shape, strict=False):
            reading.match(axis, length)
        array = reading.copy(tree, self._shared)
        _check_bounds(array, self._bounds)
        return array


class Floats(Numbers):
    """This field holds an array of floats, which keep their precision."""

    def __init__(self, *axes: str) -> None:
        super().__init__(*axes, dtype=None)

    def read(self, tree: Any, reading: Reading) -> np.ndarray:
        array = super().read(tree, reading)
        if array.dtype.kind != "f":
            raise Misfit(f"is an array of {array.dtype}, not of floats")
        return array


def _check_bounds(values: Any, bounds: tuple[float, float] | None) -> None:
    """Raise `Misfit` for a value out of bounds. NaN may be where inf may: overflow gives both."""
    if bounds:
        low, high = bounds
        if np.any((values < low) | (values > high) | (np.isnan(values) & (high < math.inf))):
            raise Misfit(f"is not within [{low:.3g}, {high:.3g}]")


class Maybe(Field):
    """This field holds a value or null. The fields of one `group` are all null, or none is."""

    def __init__(self, field: Field, *, group: str = "") -> None:
        self._field = field
        self._group = group

    def write(self, value: Any, number: Numbering) -> Any:
        return None if value is None else self._field.write(value, number)

    def read(self, tree: Any, reading: Reading) -> Any:
        if self._group:
            reading.match(self._group, tree is not None)
        return None if tree is None else self._field.read(tree, reading)


class ListOf(Field):
    """This field holds a list of values of one type, which is read as a tuple.

    If an `axis` is given, the list must have the length of that axis.
    """

    def __init__(self, field: Field, *, axis: str = "") -> None:
        self._field = field
        self._axis = axis

    def write(self, value: Any, number: Numbering) -> list[Any]:
        return [self._field.write(each, number) for each in value]

    def read(self, tree: Any, reading: Reading) -> tuple[Any, ...]:
        if type(tree) is not list:
            raise Misfit("is not a list")
        if self._axis:
            reading.match(self._axis, len(tree))
        reading.spend(len(tree))
        items = []
        for index, each in enumerate(tree):
            with inside(f"[{index}]"):
                items.append(self._field.read(each, reading))
        return tuple(items)


class Record(Field):
    """A record holds named fields.

    The names belong to the format, and stay when the names in the code change.

    Args:
        fields: The type of each field, in the order of reading.
        make: A function that builds the value from the fields, which it takes as keywords. It
            raises `ValueError` if they do not go together.
        parts: The inverse of `make`, for a value that lacks the fields as attributes or keys.
        local: The axes whose lengths hold within one such record only.
    """

    def __init__(
        self,
        fields: dict[str, Field],
        make: Callable[..., Any] = dict,
        parts: Callable[[Any], Any] = lambda value: value,
        *,
        local: Iterable[str] = (),
    ) -> None:
        self.fields = fields
        self._make = make
        self._parts = parts
        self._local = tuple(local)

    def write(self, value: Any, number: Numbering) -> dict[str, Any]:
        parts = self._parts(value)
        tree = {}
        for name, field in self.fields.items():
            part = parts[name] if isinstance(parts, dict) else getattr(parts, name)
            with inside(f".{name}"):
                tree[name] = field.write(part, number)
        return tree

    def read(self, tree: Any, reading: Reading) -> Any:
        if type(tree) is not dict:
            raise Misfit("is not a record")
        if mismatched := tree.keys() ^ self.fields.keys():
            name = min(mismatched)
            fault = "has the unknown" if name in tree else "lacks the"
            raise Misfit(f"{fault} field {name}")
        reading.spend(FIELD_BYTES * len(tree))
        parts = {}
        for name, field in self.fields.items():
            with inside(f".{name}"):
                parts[name] = field.read(tree[name], reading)
        for axis in self._local:
            reading.lengths.pop(axis, None)
        try:
            return self._make(**parts)
        except (ValueError, ParameterError) as error:
            raise Misfit(f"makes no sense: {error}") from error


class OneOf(Field):
    """This field holds one of several types, as `{tag: value}`. `tag_of` gives a value's tag."""

    def __init__(self, fields: dict[str, Field], tag_of: Callable[[Any], str]) -> None:
        self.fields = fields
        self._tag_of = tag_of

    def write(self, value: Any, number: Numbering) -> dict[str, Any]:
        tag = self._tag_of(value)
        return {tag: self.fields[tag].write(value, number)}

    def read(self, tree: Any, reading: Reading) -> Any:
        if not (type(tree) is dict and len(tree) == 1 and tree.keys() <= self.fields.keys()):
            raise Misfit(f"is none of {', '.join(self.fields)}")
        ((tag, body),) = tree.items()
        with inside(f".{tag}"):
            return self.fields[tag].read(body, reading)


class ProposalNumber(Field):
    """This field holds a proposal, as its number in the file's table.

    If an `axis` is given, the proposal's dimension must be the length of that axis.
    """

    def __init__(self, axis: str = "") -> None:
        self._axis = axis

    def write(self, value: Any, number: Numbering) -> int:
        return number(value)

    def read(self, tree: Any, reading: Reading) -> Any:
        index = Count(most=len(reading.proposals) - 1).read(tree, reading)
        proposal = reading.proposals[index]
        if self._axis:
            reading.match(self._axis, proposal.d)
        return proposal


def unstorable(value: Any) -> Misfit:
    """Return the error for a value that no field is made for."""
    return Misfit(f"holds a {type(value).__name__}")


def by_class(kinds: dict[str, tuple[type, Field]]) -> OneOf:
    """Return a field that holds an object of one of some classes, each under its tag.

    A subclass may behave in any other way, so it gets no tag and cannot be stored.
    """
    tags = {kind: tag for tag, (kind, _) in kinds.items()}

    def tag_of(value: Any) -> str:
        if type(value) not in tags:
            raise unstorable(value)
        return tags[type(value)]

    return OneOf({tag: field for tag, (_, field) in kinds.items()}, tag_of)


# The commonest fields.
FLAG = Flag()
COUNT = Count()
NUMBER = Number()

# The commonest bounds.
FINITE = (-LARGEST, LARGEST)
POSITIVE = (TINY, LARGEST)  # finite and above 0
SIZE = (0.0, LARGEST)  # finite and at least 0
NOT_NEGATIVE = (0.0, math.inf)  # this allows inf and NaN too
