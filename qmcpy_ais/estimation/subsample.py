"""A few points that stand for many, by priority sampling (Duffield, Lund and Thorup 2007).

A point is kept with a chance that grows with what it adds to the variance, and then counts for the
inverse of that chance. So sums stay unbiased, and an outlier is never dropped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.kernels.sums import sample_by_priority

# One table of uniforms serves every choice, each from a place of its own.
_PRIORITIES = 1 / np.random.default_rng(0).random(2**17)
# Beyond so many typical deviations a point competes by its mass alone. Else points of no mass but
# of astronomical weight would take every place.
_FARTHEST = 1e4
# Chances stay within a range in which their sum and their shares are finite and positive.
_LOG_RANGE = 200.0


@dataclass(frozen=True, eq=False)
class Subsample:
    """Some points of a sample, and the log of how many each stands for."""

    points: Sample
    log_copies: Array

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def of(cls, points: Sample) -> "Subsample":
        """All of them."""
        return cls(points, np.zeros(len(points)))

    @classmethod
    def join(cls, parts: Sequence["Subsample"]) -> "Subsample":
        """Several as one."""
        parts = [part for part in parts if len(part)] or parts[-1:]
        log_copies = np.concatenate([part.log_copies for part in parts])
        return cls(Sample.join([part.points for part in parts]), log_copies)

    def thinned(
        self, most: int, baseline: Array | float, log_weight: Array | None = None
    ) -> "Subsample":
        """At most so many, for the variance under their own weights or under others."""
        if len(self) <= most:
            return self
        points = self.points
        own = points.log_weight + self.log_copies
        log_chance = own - (points.log_weight if log_weight is None else log_weight)
        with np.errstate(all="ignore"):
            chance = np.exp(np.fmax(np.minimum(log_chance, _LOG_RANGE), -2 * _LOG_RANGE))
            log_masses = np.fmax(points.log_sizes(baseline) + own, -np.inf)
            signs = np.where(points.values < np.reshape(baseline, (-1, 1)), -1.0, 1.0)
            masses = signs * np.exp(log_masses - log_masses.max(1, keepdims=True))
            chance /= chance.sum()
            deviations = abs(masses - masses.sum(1, keepdims=True) * chance)
            share = chance + np.fmax.reduce(
                deviations / deviations.sum(1, keepdims=True), initial=0
            )
            sizes = share * np.minimum(share / chance, _FARTHEST)
        rows, log_copies = by_priority(sizes, most, points.z[-1, 0] * len(self))
        return Subsample(points.take(rows), self.log_copies[rows] + log_copies)


def by_priority(sizes: Array, most: int, salt: float) -> tuple[Indices, Array]:
    """Up to `most` rows with chances in proportion to their sizes, and their `log_copies`.

    The last digits of `salt`, a coordinate of some point, say where to start in the table.
    """
    if (n := len(sizes)) <= most:
        return np.arange(n), np.zeros(n)
    start = int(salt % 1 * 2**30) if math.isfinite(salt) else 0
    work, rows, log_copies = np.empty(n + most + 1), np.empty(most, np.intp), np.empty(most)
    sizes = np.ascontiguousarray(sizes, dtype=float)
    count = sample_by_priority(sizes, _PRIORITIES, start, work, rows, log_copies)
    return rows[:count], log_copies[:count]
