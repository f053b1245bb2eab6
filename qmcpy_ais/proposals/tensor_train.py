"""A density on the unit cube that is the square of a tensor train (Cui and Dolgov 2022).

A train is a product of small matrices G₁(x₁)⋯G_d(x_d), whose entries are polynomials. Unlike a
product of densities, it follows the interactions of a smooth integrand. Each coordinate's density,
given the earlier ones, is again a polynomial, so the map is exact and analytic up to the walls.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from qmcpy_ais.arrays import Array, frozen
from qmcpy_ais.kernels.chebyshev import masses_below, quantiles
from qmcpy_ais.kernels.legendre import basis, times_matrix
from qmcpy_ais.kernels.normal_cdf import normal_cdf
from qmcpy_ais.proposals.base import Proposal
from qmcpy_ais.proposals.cube_densities import score_at

# The most rows or columns of a train's matrices, and the most terms of their polynomials.
MOST_SIZE = 32
# The uniform density has at least this weight, so that rounding makes no density negative.
LEAST_FLOOR = 1e-12
# The number of points that are mapped at a time, so that their series stay in the cache.
_CHUNK_POINTS = 2**10


def orthogonalized(cores: Sequence[Array]) -> list[Array]:
    """Return the same train with orthonormal rows in all cores but the first."""
    cores = list(cores)
    for j in range(len(cores) - 1, 0, -1):
        rows, factor = np.linalg.qr(cores[j].reshape(len(cores[j]), -1).T)
        cores[j] = rows.T.reshape(-1, *cores[j].shape[1:])
        cores[j - 1] = cores[j - 1] @ factor.T
    return cores


def train_at(cores: Sequence[Array], x: Array) -> Array:
    """Return the values of a train at points `(n, d)` of the cube."""
    rows = np.ones((1, len(x)))
    for core, column in zip(cores, x.T, strict=True):
        rows = times_matrix(rows, core, column)
    return rows[0]


@dataclass(frozen=True, eq=False)
class TensorTrain(Proposal):
    """This is the square of a train, scaled to a density and mixed with the uniform one.

    Attributes:
        cores: For each coordinate, the coefficients of a matrix in Legendre's polynomials. The
            shape is `(rows, terms, columns)`.
        floor: The weight of the uniform density, where the square has the weight 1.
    """

    cores: tuple[Array, ...]
    floor: float

    def __post_init__(self) -> None:
        shapes = [core.shape for core in self.cores]
        if not all(len(each) == 3 and 0 < min(each) <= max(each) <= MOST_SIZE for each in shapes):
            raise ValueError(f"a core needs three axes, each of 1 to {MOST_SIZE} entries")
        if not shapes or [1, *(each[2] for each in shapes)] != [*(each[0] for each in shapes), 1]:
            raise ValueError("the matrices of a train must multiply to a single number")
        object.__setattr__(self, "d", len(shapes))
        # The order in memory decides the rounding, and a stored train must give the same bits.
        object.__setattr__(self, "cores", tuple(map(frozen, self.cores)))
        if not all(np.isfinite(core).all() for core in self._cores):
            raise ValueError("a train that is 0 or not finite makes no density")

    @cached_property
    def _cores(self) -> list[Array]:
        """These give the train a norm of 1. A row's square is then the mass of all that follows."""
        with np.errstate(all="ignore"):
            first, *others = orthogonalized(self.cores)
            return [first / np.linalg.norm(first), *others]

    @cached_property
    def _squares(self) -> list[Array]:
        """These take the products of a row's entries to the Chebyshev series of a density."""
        squares = []
        for core in self._cores:
            places = chebyshev.chebpts1(2 * core.shape[1] - 1)
            values = np.einsum("akb,km->mab", core, basis((places + 1) / 2, core.shape[1]))
            products = (values @ values.transpose(0, 2, 1)).reshape(places.size, -1)
            squares.append(chebyshev.chebfit(places, products, places.size - 1))
        return squares

    def push(self, noise: Array) -> tuple[Array, Array]:
        def step(densities: Array, scores: Array) -> tuple[Array, Array]:
            # Distances are measured from the wall on the noise's side, which keeps both tails.
            densities[1::2] *= np.where(scores > 0, -1.0, 1.0)
            distance = quantiles(densities, normal_cdf(-abs(scores)))
            return score_at(distance, scores), np.where(scores > 0, 1 - distance, distance)

        return self._mapped(noise, step)

    def pull(self, z: Array) -> tuple[Array, Array]:
        def step(densities: Array, scores: Array) -> tuple[Array, Array]:
            x = normal_cdf(scores)
            below = masses_below(densities, x)
            densities[1::2] *= -1
            above = masses_below(densities, normal_cdf(-scores))
            return score_at(np.minimum(below, above), np.copysign(scores, below - above)), x

        return self._mapped(z.copy(), step)

    def log_weight(self, z: Array) -> Array:
        return self._log_weight_of(train_at(self._cores, normal_cdf(z)))

    def _mapped(
        self, points: Array, step: Callable[[Array, Array], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Overwrite the coordinates in turn, and return the points with their log-weights.

        A `step` gets a coordinate's densities and scores, and returns new scores and the x.
        """
        self._check_width(points)
        roots = np.empty(len(points))
        for first in range(0, len(points), _CHUNK_POINTS):
            chunk = points[first : first + _CHUNK_POINTS]
            rows = np.ones((1, len(chunk)))
            for core, square, scores in zip(self._cores, self._squares, chunk.T, strict=True):
                densities = square @ (rows[:, None] * rows).reshape(-1, len(chunk))
                densities[0] += self.floor
                densities /= (rows**2).sum(0) + self.floor
                scores[:], x = step(densities, scores.copy())
                rows = times_matrix(rows, core, x)
            roots[first : first + _CHUNK_POINTS] = rows[0]
        return points, self._log_weight_of(roots)

    def _log_weight_of(self, roots: Array) -> Array:
        return np.log((1 + self.floor) / (roots**2 + self.floor))

    def __str__(self) -> str:
        return f"tensor train of rank {max(map(len, self.cores))}"
