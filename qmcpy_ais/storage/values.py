"""The one field whose type the format cannot know: the state of an optimizer, maybe a user's."""

from dataclasses import fields
from typing import Any

import numpy as np

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.fields import (
    FIELD_BYTES,
    NUMBER,
    Field,
    ListOf,
    Misfit,
    Numbering,
    Numbers,
    ProposalNumber,
    Reading,
    inside,
    unstorable,
)
from qmcpy_ais.parametric.choose import FAMILIES, OBJECTIVES, OPTIMIZERS
from qmcpy_ais.parametric.families.domains import Box, Simplex
from qmcpy_ais.parametric.families.mixture import Mixture
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.storage.archive import NUMERIC

# The built-in collections, by their tags.
_COLLECTIONS = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}
# The public parts of a method, under the names that users type for them.
_PARTS: dict[str, Any] = {
    **FAMILIES,
    **OBJECTIVES,
    **OPTIMIZERS,
    "mixture": Mixture,
    "box": Box,
    "simplex": Simplex,
}
# The tag of each of those classes.
_PART_TAGS = {kind: tag for tag, kind in _PARTS.items()}
# The field for an array of any shape and numeric type.
_ARRAY = Numbers(dtype=None, shared=True)
# The field for a proposal of any dimension.
_PROPOSAL = ProposalNumber()


class PlainValue(Field):
    """This field holds a Python value whose type is not known beforehand.

    Null, booleans, integers and strings stand for themselves. Any other value is `{tag: body}`.
    """

    def write(self, value: Any, number: Numbering) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str):
            return value
        if kind is float:
            return {"float": NUMBER.write(value, number)}
        if kind in _COLLECTIONS.values():
            return {kind.__name__: [self.write(each, number) for each in value]}
        if kind is dict:
            return {"dict": [self._write_item(*item, number=number) for item in value.items()]}
        if kind is range:
            return {"range": [value.start, value.stop, value.step]}
        if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in NUMERIC:
            return {"array" if kind is np.ndarray else "scalar": np.asarray(value)}
        if isinstance(value, Proposal):
            return {"proposal": number(value)}
        if kind in _PART_TAGS:
            arguments = {each.name: getattr(value, each.name) for each in fields(value)}
            return {_PART_TAGS[kind]: self.write(arguments, number)}
        raise unstorable(value)

    def _write_item(self, key: Any, value: Any, *, number: Numbering) -> list[Any]:
        with inside(f"[{key!r}]"):
            return [self.write(key, number), self.write(value, number)]

    def read(self, tree: Any, reading: Reading) -> Any:
        if tree is None or type(tree) in (bool, int, str):
            return tree
        reading.spend(FIELD_BYTES)
        try:
            ((tag, body),) = tree.items()
            return self._read_tagged(tag, body, reading)
        except (AttributeError, KeyError, TypeError, ValueError, ParameterError):
            raise Misfit("is not a value that can be stored") from None

    def _read_tagged(self, tag: str, body: Any, reading: Reading) -> Any:
        """Return the value for `{tag: body}`. The caller turns any error into a `Misfit`."""
        match tag:
            case "float":
                return NUMBER.read(body, reading)
            case "dict":
                return dict(ListOf(ListOf(self)).read(body, reading))
            case "range":
                return range(*ListOf(self).read(body, reading))
            case "array":
                return _ARRAY.read(body, reading)
            case "scalar":
                return _ARRAY.read(body, reading).reshape(())[()]
            case "proposal":
                return _PROPOSAL.read(body, reading)
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](ListOf(self).read(body, reading))
        arguments = self.read(body, reading)
        # An optimizer would spell out a range or an array of weights, however long it is.
        if isinstance(arguments.get("weights"), range | np.ndarray) and tag in OPTIMIZERS:
            raise ValueError
        return _PARTS[tag](**arguments)
