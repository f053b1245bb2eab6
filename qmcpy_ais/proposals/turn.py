"""Turn the axes, so that the best coordinates of a point set run where they matter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrt

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.kernels.maps import reflect
from qmcpy_ais.proposals.base import Chain, Proposal

# Up to this number of reflections, one pass over the points beats two thin matrix products.
_MOST_REFLECTIONS_IN_ONE_PASS = 10


@dataclass(frozen=True, eq=False)
class Turn(Proposal):
    """A turn is an orthogonal map whose leading coordinates run along given directions.

    Its weights are 1. Householder reflections supply the other coordinates, so a point costs O(kd).

    Args:
        directions: Shape `(k, d)` with k ≤ d. Each is made orthogonal to those before it.

    Examples:
        >>> Turn(np.array([[3.0, 4.0]])).push(np.array([[1.0, 0.0]]))[0]
        array([[0.6, 0.8]])
    """

    directions: Array

    def __post_init__(self) -> None:
        freeze(self, directions=np.atleast_2d(self.directions))
        k, d = self.directions.shape
        if not 0 < k <= d or not np.isfinite(self.directions).all():
            raise ParameterError(
                f"{k} directions cannot turn {d} axes. Give from 1 to {d} rows of finite numbers."
            )
        object.__setattr__(self, "d", d)

    @classmethod
    def bringing_forward(cls, d: int, coordinates: np.ndarray) -> Proposal:
        """Return a turn whose leading axes are these coordinates, or no turn if they lead."""
        if (coordinates == np.arange(coordinates.size)).all():
            return Chain(d)
        return cls((coordinates[:, None] == np.arange(d)).astype(float))

    @cached_property
    def _reflections(self) -> tuple[Array, Array, Array, Array]:
        """These are the Householder reflections, in the forms that `_reflect` needs.

        The first three are signs s and factors Y and W, which turn a row y into ys − (ys)YW. The
        last holds the normals of the mirrors as rows, each of length √2.
        """
        k = len(self.directions)
        packed, triangle, _ = dgeqrt(k, self.directions.T)
        vectors = np.tril(packed, -1) + np.eye(self.d, k)
        normals = np.ascontiguousarray((vectors * np.sqrt(triangle.diagonal())).T)
        signs = np.where(packed.diagonal() < 0, -1.0, 1.0)
        return signs, vectors, triangle.T @ vectors.T, normals

    @cached_property
    def axes(self) -> Array:
        """These are all the new axes, as the rows of a `(d, d)` matrix."""
        return self._reflect(np.eye(self.d))

    @property
    def is_dense(self) -> bool:
        """Tell whether one product with `axes` is faster than the reflections."""
        return self.d <= 12 + 4 * len(self.directions) and self.d <= 64 + 2 * len(self.directions)

    def _reflect(self, y: Array) -> Array:
        """Turn the rows of `y` in place by the reflections, and return them."""
        signs, vectors, mixed, normals = self._reflections
        if (
            signs.size <= _MOST_REFLECTIONS_IN_ONE_PASS
            and y.shape[1] == self.d
            and y.flags.c_contiguous
        ):
            reflect(normals, signs, y)
        else:
            y[:, : signs.size] *= signs
            y -= (y @ vectors) @ mixed
        return y

    def push(self, noise: Array) -> tuple[Array, Array]:
        return noise @ self.axes if self.is_dense else self._reflect(noise), np.zeros(len(noise))

    def pull(self, z: Array) -> tuple[Array, Array]:
        if self.is_dense:
            return z @ self.axes.T, np.zeros(len(z))
        signs, vectors, mixed, _ = self._reflections
        y = z - (z @ mixed.T) @ vectors.T
        y[:, : signs.size] *= signs
        return y, np.zeros(len(z))

    def pull_leading(self, z: Array, count: int) -> tuple[Array, Array]:
        if count > len(self.directions) and not self.is_dense:
            return self.pull(z)
        return z @ self._leading[:count].T, np.zeros(len(z))

    @cached_property
    def _leading(self) -> Array:
        """These are the new axes as rows: at least those along the given directions."""
        return self.axes if self.is_dense else self._reflect(np.eye(len(self.directions), self.d))

    def __str__(self) -> str:
        return f"turn {len(self.directions)}"
