"""Missing values: points at which the model gave no number, or that floats have held back.

A few of them stand for all, each with a probability and a guess of the integrand there. The sum of
the products is a mass that the interval must allow for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.subsample import by_priority

# NaN or an exception; an infinite value, which far out is an overflow; beyond the reach of the
# measure's quantiles; and rounded onto a wall of its support. 0 is a sound point.
NO_NUMBER, INFINITE, BEYOND_REACH, AT_WALL = 1, 2, 3, 4


@dataclass(frozen=True, eq=False)
class MissingPoints:
    """Each array has the points on its first axis.

    Attributes:
        z: The points.
        kind: One of the four above.
        log_weight: log φ/Q, as in `ImportantPoints`.
        log_copies: log of how many points each stands for.
        log_sizes: For each output, log of what the integrand lacks there by its trend. Before that
            is measured: the most that a held point can lack, and -inf for any other.
        log_factor: That of `Sample`, near the edge of the missing values; inf if it is not known.
        steep: Whether the trend is so steep that the integral may be infinite.
    """

    z: Array
    kind: Indices
    log_weight: Array
    log_copies: Array
    log_sizes: Array
    log_factor: Array
    steep: Mask

    @classmethod
    def of(cls, z: Array, kind: Indices, log_weight: Array, log_sizes: Array) -> "MissingPoints":
        """Points as they were met."""
        zeros = np.zeros(len(z))
        return cls(z, kind, log_weight, zeros, log_sizes, zeros + np.inf, zeros > 0)

    def __len__(self) -> int:
        return len(self.z)

    def take(self, rows: np.ndarray) -> "MissingPoints":
        """Some of them."""
        return MissingPoints(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["MissingPoints | None"]) -> "MissingPoints | None":
        """Those of several, if there are any."""
        if len(some := [part for part in parts if part]) < 2:
            return some[0] if some else None
        names = [field.name for field in fields(MissingPoints)]
        return MissingPoints(*(np.concatenate([getattr(p, name) for p in some]) for name in names))

    def among(self, count: float) -> "MissingPoints":
        """As part of a draw of so many points."""
        return replace(self, log_weight=self.log_weight - np.log(count))

    def thinned(self, most: int, log_masses: Array | None = None) -> "MissingPoints":
        """At most so many, chosen by their masses in each column, and in part evenly.

        By default those are the probabilities of each kind and the masses by `log_sizes`.
        """
        if len(self) <= most:
            return self
        if log_masses is None:
            kinds = np.where(self.kind[:, None] == np.unique(self.kind), 0.0, -np.inf)
            log_chance = self.log_weight + self.log_copies
            log_masses = log_chance[:, None] + np.hstack([kinds, self.log_sizes])
        with np.errstate(invalid="ignore"):
            shares = np.exp(log_masses - np.logaddexp.reduce(log_masses))
        copies = np.exp(self.log_copies - np.logaddexp.reduce(self.log_copies))
        sizes = np.fmax.reduce(shares, axis=1, initial=0) + copies / 2 + 1e-300
        rows, log_copies = by_priority(sizes, most, self.z[-1, 0])
        if (drawn := log_copies > 0).any():
            # Those that were drawn stand for just what was left to chance between them.
            left = np.delete(sizes, rows[~drawn]).sum()
            log_copies[drawn] = np.log(np.maximum(left / drawn.sum() / sizes[rows[drawn]], 1))
        return replace(self.take(rows), log_copies=self.log_copies[rows] + log_copies)


class MissingMasses(NamedTuple):
    """For each output.

    Attributes:
        unknown: Where the model gives no number.
        beyond: Beyond the reach of the arithmetic.
        steep: The part of that whose trend is steep.
    """

    unknown: Array
    beyond: Array
    steep: Array


@dataclass(frozen=True, eq=False)
class MissingValues:
    """What a run knows of them.

    Attributes:
        points: Those whose trend is measured.
        log_masses: Their `MissingMasses` in logs, shape `(3, outputs)`.
        followed: The count of evaluations when a population last went into them; 0 if none has.
    """

    points: MissingPoints
    log_masses: Array
    followed: int = 0

    def masses(self, log_scale: float) -> MissingMasses:
        """In units of `exp(log_scale)`."""
        return MissingMasses(*np.exp(np.minimum(self.log_masses - log_scale, 700)))
