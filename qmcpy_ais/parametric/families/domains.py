"""The convex sets in which θ lives, each with its projection and its mirror step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError

# No step takes an eigenvalue further from 1 than the exponential of this.
_LOG_EXTREME = 60.0


class Domain(ABC):
    """A convex set of flat vectors."""

    # The parts of θ that have a step size each.
    blocks: tuple[slice, ...] = (slice(None),)

    @abstractmethod
    def project(self, theta: Array) -> Array:
        """The nearest point of the set."""

    def mirror(self, theta: Array, step: Array) -> Array:
        """θ less `step`, taken in the geometry that suits the set."""
        return self.project(theta - step)

    def freedom(self, theta: Array) -> int:
        """How many entries of θ vary on their own."""
        return theta.size


@dataclass(frozen=True, eq=False)
class Box(Domain):
    """`lower ≤ θ ≤ upper`, each one number or one for each entry."""

    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    @classmethod
    def parse(cls, bounds: Sequence[ArrayLike] | Array | None, size: int) -> "Box":
        """From a user's `bounds`: `None` or `(lower, upper)`."""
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

    def project(self, theta: Array) -> Array:
        return np.minimum(np.maximum(theta, self.lower), self.upper)


@dataclass(frozen=True, eq=False)
class Simplex(Domain):
    """Weights that sum to 1, none below `floor`."""

    floor: Array | float = 0.0

    def project(self, theta: Array) -> Array:
        room = 1 - np.broadcast_to(self.floor, theta.shape).sum()
        free = theta - self.floor
        free -= free.max()
        level = ((np.sort(free)[::-1].cumsum() - room) / np.arange(1, theta.size + 1)).max()
        return np.maximum(free - level, 0) + self.floor

    def mirror(self, theta: Array, step: Array) -> Array:
        """θ·exp(−step), scaled back onto the set."""
        logs = np.log(np.maximum(theta, np.finfo(float).tiny)) - step
        weights = np.exp(np.maximum(logs - logs.max(), -_LOG_EXTREME))
        held = np.zeros(theta.size, dtype=bool)
        while True:
            scaled = weights * (1 - np.sum(held * self.floor)) / weights[~held].sum()
            low = ~held & (scaled < self.floor)
            if not low.any():
                return np.where(held, self.floor, scaled)
            held |= low


@dataclass(frozen=True, eq=False)
class Positive(Domain):
    """A positive definite matrix of order `d`, row by row, and then a vector in a box."""

    d: int
    box: Box

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", (slice(self.d**2), slice(self.d**2, None)))

    def split(self, theta: Array) -> tuple[Array, Array]:
        """The matrix and the vector."""
        matrix = theta[self.blocks[0]].reshape(self.d, self.d)
        return (matrix + matrix.T) / 2, theta[self.blocks[1]]

    def project(self, theta: Array) -> Array:
        """The set is open, so only the vector moves. A bad matrix has no density."""
        matrix, vector = self.split(theta)
        return np.append(matrix, self.box.project(vector))

    def mirror(self, theta: Array, step: Array) -> Array:
        """exp(log(matrix) − step), and a projected step for the vector."""
        (matrix, vector), (turn, move) = self.split(theta), self.split(step)
        if turn.any():
            matrix = spectral(spectral(matrix, np.log) - turn, _bounded_exp)
        return np.append(matrix, self.box.project(vector - move))

    def freedom(self, theta: Array) -> int:
        return theta.size - self.d * (self.d - 1) // 2


def spectral(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """A function of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def _bounded_exp(logs: Array) -> Array:
    # A wider spread of eigenvalues would leave the smallest to rounding.
    logs = np.clip(logs, -_LOG_EXTREME, _LOG_EXTREME)
    return np.exp(np.maximum(logs, logs.max() - 30))
