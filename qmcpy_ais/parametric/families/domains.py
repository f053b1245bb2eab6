"""A domain is the convex set in which θ lives, with its projection and its mirror step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError

# No mirror step takes the log of an eigenvalue further from 0 than this.
_MOST_LOG_EIGENVALUE = 60.0
# The log of the largest condition number after a mirror step. A wider spread of eigenvalues would
# leave the smallest to rounding.
_LOG_MOST_CONDITION = 30
# No mirror step takes the log of a weight further than this below the log of the largest weight.
_LOG_MOST_WEIGHT_RATIO = 60.0


class Domain(ABC):
    """A domain is a convex set of flat vectors."""

    # The parts of θ, each of which has a separate step size.
    blocks: tuple[slice, ...] = (slice(None),)

    @abstractmethod
    def project(self, theta: Array) -> Array:
        """Return the point of the set that is nearest to θ."""

    def mirror(self, theta: Array, step: Array) -> Array:
        """Subtract `step` from θ, in the geometry that suits the set."""
        return self.project(theta - step)

    def freedom(self, theta: Array) -> int:
        """Return the number of entries of θ that vary independently."""
        return theta.size


@dataclass(frozen=True, eq=False)
class Box(Domain):
    """A box holds all θ with `lower ≤ θ ≤ upper`. A bound is one number, or one for each entry."""

    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    @classmethod
    def parse(cls, bounds: Sequence[ArrayLike] | Array | None, size: int) -> "Box":
        """Make a box for `size` entries from a user's `bounds`: `None` or `(lower, upper)`."""
        if bounds is None:
            return cls()
        try:
            lower, upper = (np.broadcast_to(np.asarray(end, float), (size,)) for end in bounds)
            if (lower <= upper).all():
                return cls(lower, upper)
        except (TypeError, ValueError):
            pass
        raise ParameterError(
            f"bounds={bounds!r} make no box for {size} parameters. Give (lower, upper) with "
            f"lower <= upper, each one number or a list of {size}."
        )

    def within(self, least: Array | float, most: Array | float) -> "Box":
        """Return the box with both of its ends moved into a range."""
        return Box(np.clip(self.lower, least, most), np.clip(self.upper, least, most))

    def project(self, theta: Array) -> Array:
        return np.minimum(np.maximum(theta, self.lower), self.upper)


@dataclass(frozen=True, eq=False)
class Simplex(Domain):
    """A simplex holds weights that sum to 1, of which none is below the least weight `floor`."""

    floor: Array | float = 0.0

    def project(self, theta: Array) -> Array:
        room = 1 - np.broadcast_to(self.floor, theta.shape).sum()
        free = theta - self.floor
        free -= free.max()
        # The parts of `free` above this level sum to `room`.
        level = ((np.sort(free)[::-1].cumsum() - room) / np.arange(1, theta.size + 1)).max()
        return np.maximum(free - level, 0) + self.floor

    def mirror(self, theta: Array, step: Array) -> Array:
        """Return θ·exp(−step), scaled back onto the set."""
        logs = np.log(np.maximum(theta, np.finfo(float).tiny)) - step
        weights = np.exp(np.maximum(logs - logs.max(), -_LOG_MOST_WEIGHT_RATIO))
        held = np.zeros(theta.size, dtype=bool)  # the weights that are held at their least values
        while True:
            scaled = weights * (1 - np.sum(held * self.floor)) / weights[~held].sum()
            low = ~held & (scaled < self.floor)
            if not low.any():
                return np.where(held, self.floor, scaled)
            held |= low


@dataclass(frozen=True, eq=False)
class Positive(Domain):
    """Here θ is a positive definite matrix of order `d`, row by row, and then a vector in a box."""

    d: int
    box: Box

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", (slice(self.d**2), slice(self.d**2, None)))

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Split θ into its matrix, made symmetric, and its vector."""
        matrix = theta[self.blocks[0]].reshape(self.d, self.d)
        return (matrix + matrix.T) / 2, theta[self.blocks[1]]

    def project(self, theta: Array) -> Array:
        """Project the vector alone, since the set of matrices is open.

        A matrix that is not positive definite is left as it is. It has no density.
        """
        matrix, vector = self.split(theta)
        return np.append(matrix, self.box.project(vector))

    def mirror(self, theta: Array, step: Array) -> Array:
        """Take the matrix to exp(log(matrix) − step), and the vector by a projected step."""
        matrix, vector = self.split(theta)
        matrix_step, vector_step = self.split(step)
        if matrix_step.any():
            matrix = spectral(spectral(matrix, np.log) - matrix_step, _bounded_exp)
        return np.append(matrix, self.box.project(vector - vector_step))

    def freedom(self, theta: Array) -> int:
        return theta.size - self.d * (self.d - 1) // 2


def spectral(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to a symmetric matrix, through its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def _bounded_exp(logs: Array) -> Array:
    """Return eigenvalues from their logs, within bounds on their sizes and on their spread."""
    logs = np.clip(logs, -_MOST_LOG_EIGENVALUE, _MOST_LOG_EIGENVALUE)
    return np.exp(np.maximum(logs, logs.max() - _LOG_MOST_CONDITION))
