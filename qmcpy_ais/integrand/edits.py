"""Noticing that a user has edited an integrand, at far less cost than reading it again."""

import zlib
from typing import Any

import numpy as np
from qmcpy import AbstractIntegrand, AbstractTrueMeasure


def attributes(value: Any, seen: set[int] | None = None) -> Any:
    """Return a plain value that changes with any attribute of an integrand or of its measure.

    `seen` holds the ids of the objects that have been visited, so that a cycle ends.
    """
    seen = set() if seen is None else seen
    if isinstance(value, float | int | str):
        return value
    if isinstance(value, np.ndarray):
        return zlib.crc32(value.tobytes())
    if id(value) in seen:
        return id(value)
    if isinstance(value, list | tuple):
        return [attributes(each, seen) for each in value]
    if not isinstance(value, AbstractIntegrand | AbstractTrueMeasure):
        return id(value)
    seen.add(id(value))
    # An integrand's private attributes follow from its public ones, and can be skipped. A measure's
    # private attributes must be read, since they hold the factor of its covariance.
    with_private = isinstance(value, AbstractTrueMeasure)
    items = (item for item in list(vars(value).items()) if with_private or item[0][0] != "_")
    return {name: attributes(each, seen) for name, each in items}
