"""A density acts on single coordinates. `Coordinatewise` makes a proposal of one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_index
from qmcpy_ais.proposals.base import Proposal


class Density(ABC):
    """A density is an increasing map of normal noise to z, with parameters for k coordinates.

    Arrays have shape `(k, n)` and parameters `(k, 1)`, as NumPy broadcasts long rows fastest.
    """

    @abstractmethod
    def push(self, noise: Array) -> tuple[Array, Array]:
        """Return z and log φ(z) − log q(z) for each entry of the noise."""

    @abstractmethod
    def invert(self, z: Array) -> Array:
        """Return the noise behind each entry of `z`."""

    def on_interval(self, u: Array) -> tuple[Array, Array] | None:
        """Return Φ(z) and the log-weight for the noise Φ⁻¹(u), if that takes no normal score."""
        return None


@dataclass(frozen=True, eq=False)
class Coordinatewise(Proposal):
    """This proposal puts a density on the coordinates `dims`. The rest stay standard normal."""

    d: int
    dims: tuple[int, ...]
    density: Density

    def __post_init__(self) -> None:
        as_dims(self.dims, self.d)

    def push(self, noise: Array) -> tuple[Array, Array]:
        return self._written(noise, *self.density.push(self._rows(noise)))

    def on_cube(self, u: Array) -> tuple[Array, Array] | None:
        mapped = self.density.on_interval(self._rows(u))
        return mapped and self._written(u.copy(), *mapped)

    def _written(self, points: Array, rows: Array, log_weights: Array) -> tuple[Array, Array]:
        """Write a density's rows into the columns `dims` of some points, and sum its weights."""
        points[:, self._columns] = rows.T
        return points, log_weights.sum(0)

    def pull(self, z: Array) -> tuple[Array, Array]:
        rows = self.density.invert(self._rows(z))
        noise = z.copy()
        noise[:, self.dims] = rows.T
        return noise, self.density.push(rows)[1].sum(0)

    def _rows(self, points: Array) -> Array:
        """Return the columns `dims` of some points as rows, the form that a `Density` takes."""
        return np.ascontiguousarray(points[:, self._columns].T)

    @cached_property
    def _columns(self) -> slice | list[int]:
        """These are the `dims`, as a slice if they lead. NumPy copies a slice far faster."""
        count = len(self.dims)
        return slice(count) if self.dims == tuple(range(count)) else list(self.dims)

    def __str__(self) -> str:
        return str(self.density)


def as_dims(dims: Any, d: int) -> tuple[int, ...]:
    """Return a user's `dims` as a tuple of distinct coordinates out of `d`, or raise."""
    if isinstance(dims, str) or not np.iterable(dims):
        raise ParameterError(f"dims={dims!r} is not a list. Give coordinates, such as [0, 2].")
    chosen = tuple(as_index("dims", each, d) for each in dims)
    if len(set(chosen)) < len(chosen):
        raise ParameterError(f"dims={list(chosen)} repeats a coordinate. Give each one once.")
    return chosen


def span(values: Array) -> str:
    """Describe a parameter in a few characters: by its value, or by its least and greatest."""
    low, high = values.min(), values.max()
    return f"{low:.3g}..{high:.3g}" if high > low else f"{low:.3g}"
