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

# A point's priority is its size divided by a uniform number. This one table serves every subsample,
# and each starts to read it at a different place. Its length must be a power of 2.
_INVERSE_UNIFORMS = 1 / np.random.default_rng(0).random(2**17)
# A point that lies more than this number of typical deviations from the mean competes by its mass
# alone. Otherwise points of no mass but of astronomical weight would take every place.
_MOST_DEVIATIONS = 1e4
# Log-chances are clipped at this value above, and at twice its negative below, so that the sum of
# the chances and their shares of that sum are finite and positive.
_LOG_LARGEST_CHANCE = 200.0


@dataclass(frozen=True, eq=False)
class Subsample:
    """Some points of a sample, and the log of the number of points that each stands for."""

    points: Sample
    log_copies: Array

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def of(cls, points: Sample) -> "Subsample":
        """Keep all points of a sample, each standing for itself."""
        return cls(points, np.zeros(len(points)))

    @classmethod
    def join(cls, parts: Sequence["Subsample"]) -> "Subsample":
        """Concatenate several subsamples."""
        parts = [part for part in parts if len(part)] or parts[-1:]
        if len(parts) == 1:
            return parts[0]
        log_copies = np.concatenate([part.log_copies for part in parts])
        return cls(Sample.join([part.points for part in parts]), log_copies)

    def thinned(
        self, most: int, baseline: Array | float, log_weight: Array | None = None
    ) -> "Subsample":
        """Keep at most `most` points, favouring the points that add most to the variance.

        Args:
            most: The largest number of points to keep.
            baseline: The constant that is subtracted from each output before it is weighted.
            log_weight: The log-weights of the proposal whose variance matters, shape `(n,)`. By
                default they are the points' own.
        """
        if len(self) <= most:
            return self
        points = self.points
        log_probability = points.log_weight + self.log_copies
        # This is the probability that each point stands for under the proposal.
        log_chance = log_probability - (points.log_weight if log_weight is None else log_weight)
        with np.errstate(all="ignore"):
            chance = np.exp(
                np.fmax(np.minimum(log_chance, _LOG_LARGEST_CHANCE), -2 * _LOG_LARGEST_CHANCE)
            )
            log_masses = np.fmax(points.log_sizes(baseline) + log_probability, -np.inf)
            signs = np.where(points.values < np.reshape(baseline, (-1, 1)), -1.0, 1.0)
            masses = signs * np.exp(log_masses - log_masses.max(1, keepdims=True))
            chance /= chance.sum()
            deviations = abs(masses - masses.sum(1, keepdims=True) * chance)
            share = chance + np.fmax.reduce(
                deviations / deviations.sum(1, keepdims=True), initial=0
            )
            sizes = share * np.minimum(share / chance, _MOST_DEVIATIONS)
        rows, log_copies = by_priority(sizes, most, points.z[-1, 0] * len(self))
        return Subsample(points.take(rows), self.log_copies[rows] + log_copies)


def by_priority(sizes: Array, most: int, salt: float) -> tuple[Indices, Array]:
    """Choose up to `most` rows, with chances in proportion to their sizes.

    `salt` is a coordinate of some point. Its last digits say where to start in the table of
    uniforms, so the choice needs no random generator.

    Returns:
        The chosen rows, and the log of the number of rows that each stands for.
    """
    n = len(sizes)
    if n <= most:
        return np.arange(n), np.zeros(n)
    start = int(salt % 1 * 2**30) if math.isfinite(salt) else 0
    work = np.empty(n + most + 1)
    rows = np.empty(most, np.intp)
    log_copies = np.empty(most)
    sizes = np.ascontiguousarray(sizes, dtype=float)
    count = sample_by_priority(sizes, _INVERSE_UNIFORMS, start, work, rows, log_copies)
    return rows[:count], log_copies[:count]
