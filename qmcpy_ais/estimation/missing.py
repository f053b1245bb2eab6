"""Missing values: points at which the model gave no number, or that floats have held back.

A point is held back if it lies so far out that the measure cannot map it to its true place. A few
missing points stand for all, each with a probability and a guess of the integrand there. The sum
of the products is a mass that the interval must allow for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.subsample import by_priority

# The kinds of missing value. A point that gave a usable number has the kind 0.
NO_NUMBER = 1  # the model gave NaN, or raised an exception
INFINITE = 2  # the model gave an infinite value, which in a far tail is an overflow
BEYOND_REACH = 3  # the point lies beyond the reach of the measure's quantile function
AT_WALL = 4  # the point was rounded onto a wall, which is a finite end of the support


@dataclass(frozen=True, eq=False)
class MissingPoints:
    """A set of points with missing values. Each array has the points on its first axis.

    Attributes:
        z: The points in standard normal space, shape `(n, d)`.
        kind: `NO_NUMBER`, `INFINITE`, `BEYOND_REACH` or `AT_WALL`.
        log_weight: log φ/Q, as in `ImportantPoints`.
        log_copies: The log of the number of points that each stands for.
        log_sizes: The log of what each output lacks at the point, judged by the integrand's trend
            nearby; shape `(n, outputs)`. Until the trend is measured, it is the most that a held
            point can lack, and -inf for any other point.
        log_factor: `Sample.log_factor` near the edge of the missing values; inf if it is not known.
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
        """Collect points that have just been met. Each stands for itself and has no trend yet."""
        zeros = np.zeros(len(z))
        return cls(
            z,
            kind,
            log_weight,
            log_copies=zeros,
            log_sizes=log_sizes,
            log_factor=zeros + np.inf,
            steep=zeros > 0,
        )

    def __len__(self) -> int:
        return len(self.z)

    def take(self, rows: np.ndarray) -> "MissingPoints":
        """Return the points that an array of indices or a mask selects."""
        return MissingPoints(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["MissingPoints | None"]) -> "MissingPoints | None":
        """Concatenate several sets of points. Return `None` if all are empty or `None`."""
        some = [part for part in parts if part]
        if len(some) < 2:
            return some[0] if some else None
        names = [field.name for field in fields(MissingPoints)]
        return MissingPoints(*(np.concatenate([getattr(p, name) for p in some]) for name in names))

    def among(self, count: float) -> "MissingPoints":
        """Divide the weights by `count`, the size of the draw that the points came from."""
        return replace(self, log_weight=self.log_weight - np.log(count))

    def thinned(self, most: int, log_masses: Array | None = None) -> "MissingPoints":
        """Keep at most `most` points, which then stand for the dropped ones too.

        Points are chosen by their shares of each column of `log_masses`, shape `(n, columns)`, and
        in part evenly. By default there is a column for the probability of each kind of missing
        value, and a column for each output's mass according to `log_sizes`.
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
        drawn = log_copies > 0  # kept by chance, unlike the points that were sure to be kept
        if drawn.any():
            # Together, the drawn points stand for exactly the total size that was left to chance.
            left = np.delete(sizes, rows[~drawn]).sum()
            log_copies[drawn] = np.log(np.maximum(left / drawn.sum() / sizes[rows[drawn]], 1))
        return replace(self.take(rows), log_copies=self.log_copies[rows] + log_copies)


class MissingMasses(NamedTuple):
    """The parts of the integral that missing values may hold, with an entry for each output.

    Attributes:
        unknown: The mass where the model gives no number.
        beyond: The mass beyond the reach of floating-point arithmetic.
        steep: The part of `beyond` whose trend is steep.
    """

    unknown: Array
    beyond: Array
    steep: Array


@dataclass(frozen=True, eq=False)
class MissingValues:
    """What a run knows of its missing values.

    Attributes:
        points: The missing points whose trend has been measured.
        log_masses: Their `MissingMasses` in logs, shape `(3, outputs)`.
        followed: The run's count of evaluations when a population of points last moved into the
            missing values; 0 if none has.
    """

    points: MissingPoints
    log_masses: Array
    followed: int = 0

    def masses(self, log_scale: float) -> MissingMasses:
        """Return the masses in units of `exp(log_scale)`, capped so that they do not overflow."""
        return MissingMasses(*np.exp(np.minimum(self.log_masses - log_scale, 700)))
