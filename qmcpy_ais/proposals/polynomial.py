"""A polynomial density on the unit interval, sampled by inverting its distribution function.

Its map is analytic up to both walls, so it keeps the order of convergence of a lattice rule, as no
spline could. Distances are measured from the nearer wall, which keeps the digits of both tails.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from qmcpy_ais.arrays import Array, Indices, freeze
from qmcpy_ais.kernels.jit import kernel
from qmcpy_ais.kernels.normal_cdf import normal_cdf
from qmcpy_ais.proposals.cube_densities import score_at
from qmcpy_ais.proposals.density import Density

# The highest degree of a density's root.
MOST_DEGREE = 12
# The share of the uniform density in the mixture. It bounds the weights.
_UNIFORM_SHARE = 1e-3
# Interpolation between these distances inverts a distribution function to a few digits.
_GRID = np.linspace(0, 1, 2049)
# The most Newton steps that supply the other digits.
_MOST_STEPS = 12
# They are enough once no mass is off by more than this.
_MASS_ROUNDING = 2e-15
# The number of points that the kernel takes at a time, so that its sums stay in the cache.
_BLOCK_POINTS = 256


@dataclass(frozen=True, eq=False)
class Polynomial(Density):
    """This is the density proportional to p(2x − 1)², mixed with a little of the uniform one.

    Attributes:
        root: The Chebyshev series of p, with a row for each coordinate.
    """

    root: Array

    def __post_init__(self) -> None:
        freeze(self, root=self.root)
        if self.root.shape[1] > MOST_DEGREE + 1 or not self.root.any(1).all():
            raise ValueError(f"a density needs a root of degree up to {MOST_DEGREE} that is not 0")

    @cached_property
    def _sides(self) -> list[tuple["_Side", "_Side"]]:
        """These are the views from the lower and the upper wall, for each coordinate."""
        mirror = (-1.0) ** np.arange(self.root.shape[1])
        return [(_Side.of(row), _Side.of(row * mirror)) for row in self.root]

    def push(self, noise: Array) -> tuple[Array, Array]:
        distance, density = normal_cdf(-abs(noise)), np.empty(noise.shape)
        for j, sides in enumerate(self._sides):
            for side, columns in zip(sides, _by_wall(noise[j]), strict=True):
                distance[j, columns] = found = side.quantile(distance[j, columns])
                density[j, columns] = side.density(found)
        return score_at(distance, noise), -np.log(density)

    def invert(self, z: Array) -> Array:
        # A mass near 1 would have lost the digits of its complement, so take the lesser mass.
        masses = np.empty((2, *z.shape))
        for j, (lower, upper) in enumerate(self._sides):
            masses[:, j] = lower.mass(normal_cdf(z[j])), upper.mass(normal_cdf(-z[j]))
        return score_at(masses.min(0), np.copysign(z, masses[0] - masses[1]))

    def __str__(self) -> str:
        return "polynomial"


@dataclass(frozen=True, eq=False)
class _Side:
    """This is one coordinate's density, as a function of the distance from one wall.

    Attributes:
        root: The Chebyshev series whose square is the density, less its uniform part.
        mean: That of the density's mean between the wall and a distance.
    """

    root: Array
    mean: Array

    @classmethod
    def of(cls, root: Array) -> "_Side":
        root = chebyshev.chebtrim(root / abs(root).max())
        mass = chebyshev.chebint(chebyshev.chebmul(root, root), lbnd=-1)
        factor = (1 - _UNIFORM_SHARE) * 2 / mass.sum()
        mean = factor * chebyshev.chebdiv(mass, [1, 1])[0]
        return cls(np.sqrt(factor) * root, chebyshev.chebadd(mean, [_UNIFORM_SHARE]).astype(float))

    def density(self, distance: Array) -> Array:
        return _series(self.root, distance) ** 2 + _UNIFORM_SHARE

    def mass(self, distance: Array) -> Array:
        return distance * _series(self.mean, distance)

    @cached_property
    def _masses_on_grid(self) -> Array:
        return self.mass(_GRID)

    @cached_property
    def _guide(self) -> Indices:
        """These are the cells of the grid in which evenly spaced masses lie."""
        return self._masses_on_grid[1:-1].searchsorted(_GRID)

    @cached_property
    def _steps(self) -> int:
        """These are the steps that the worst mass needs. All take them, so none affects another."""
        masses = self.mass((_GRID[1:] + _GRID[:-1]) / 2)
        errors = (abs(self.mass(self._solved(masses, k)) - masses) for k in range(1, _MOST_STEPS))
        return next((k for k, e in enumerate(errors, 1) if e.max() < _MASS_ROUNDING), _MOST_STEPS)

    def quantile(self, mass: Array) -> Array:
        return self._solved(mass, self._steps)

    def _solved(self, mass: Array, steps: int) -> Array:
        distance = np.empty(mass.size)
        _interpolate(self._masses_on_grid, self._guide, mass, distance)
        for _ in range(steps):
            distance -= (self.mass(distance) - mass) / self.density(distance)
        return distance


def _by_wall(noise: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the noise that belong to the lower wall, and those of the upper one."""
    is_upper = noise > 0
    return np.flatnonzero(~is_upper), np.flatnonzero(is_upper)


def _series(coefficients: Array, x: Array) -> Array:
    """Return a Chebyshev series at 2x − 1."""
    total = np.empty(x.size)
    _clenshaw(coefficients, x, np.empty(_BLOCK_POINTS), total)
    return total


@kernel
def _interpolate(masses: Array, guide: Indices, wanted: Array, out: Array) -> None:
    """Put into `out` the distances at some masses, by an indexed search of the grid."""
    cells = masses.size - 1
    for i in range(wanted.size):
        cell = guide[int(wanted[i] * cells) if 0 < wanted[i] < 1 else 0]
        while cell < cells - 1 and masses[cell + 1] < wanted[i]:
            cell += 1
        out[i] = (cell + (wanted[i] - masses[cell]) / (masses[cell + 1] - masses[cell])) / cells


@kernel
def _clenshaw(coefficients: Array, x: Array, later: Array, total: Array) -> None:
    """Put a Chebyshev series at 2x − 1 into `total`, by Clenshaw's recurrence."""
    for first in range(0, x.size, _BLOCK_POINTS):
        block, sums = x[first : first + _BLOCK_POINTS], total[first : first + _BLOCK_POINTS]
        for i in range(block.size):
            sums[i], later[i] = 0.0, 0.0
        # The points are the inner loop, so that it vectorizes.
        for k in range(coefficients.size - 1, -1, -1):
            factor, term = (2.0 if k else 1.0), coefficients[k]
            for i in range(block.size):
                sums[i], later[i] = factor * (2 * block[i] - 1) * sums[i] - later[i] + term, sums[i]
