"""The weight beyond each edge of some bins: an empirical tail function in level memory."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.arrays import Array, Indices

# The number of bins for each threshold.
BINS = 512
# Far from its tail a proposal's weights may be of any size, and their squares must stay finite.
_LOG_HEAVIEST = 300.0


@dataclass(frozen=True, eq=False)
class TailCurve:
    """Sums of weighted losses. Arrays have an axis of levels, and then one of bins.

    Attributes:
        thresholds: Those about which the bins lie.
        totals: The weight in a bin and all above it, with a last axis of randomizations.
        squares: The same for the squares of independent observations.
        heaviest: The largest weight in a bin.
        least: Its least loss; inf if it is empty.
        most: Its greatest. At an atom the two are equal, and so give its value exactly.
    """

    thresholds: Array
    totals: Array
    squares: Array
    heaviest: Array
    least: Array
    most: Array

    @classmethod
    def of(
        cls,
        thresholds: Array,
        binned: Iterable[tuple[Array, Indices]],
        log_weight: Array,
        owners: Indices,
        copies: int,
    ) -> "TailCurve":
        """Sum weighted points, each of which belongs to one of `copies` randomizations.

        `binned` gives their losses and the bins of those, for one threshold after another.
        """
        m = len(thresholds)
        weights = np.exp(np.minimum(log_weight, _LOG_HEAVIEST))
        masses, (squares, heaviest) = np.zeros((m, BINS * copies)), np.zeros((2, m, BINS))
        least, most = np.full((m, BINS), np.inf), np.full((m, BINS), -np.inf)
        for k, (y, bins) in enumerate(binned):
            masses[k] = np.bincount(bins * copies + owners, weights, BINS * copies)
            squares[k] = np.bincount(bins, weights**2, BINS)
            np.maximum.at(heaviest[k], bins, weights)
            np.minimum.at(least[k], bins, y)
            np.maximum.at(most[k], bins, y)
        totals = _from_above(masses.reshape(m, BINS, copies))
        return cls(thresholds, totals, _from_above(squares), heaviest, least, most)

    def grouped(self, copies: range) -> "TailCurve":
        """If its randomizations are single observations, which come copy by copy."""
        totals = np.zeros((*self.squares.shape, copies.stop))
        totals[..., copies.start :] = self.totals.reshape(len(totals), BINS, len(copies), -1).sum(3)
        return replace(self, totals=totals, squares=(self.totals**2).sum(2))

    def __add__(self, other: "TailCurve") -> "TailCurve":
        return TailCurve(
            self.thresholds,
            added_by_copy(self.totals, other.totals),
            self.squares + other.squares,
            np.maximum(self.heaviest, other.heaviest),
            np.minimum(self.least, other.least),
            np.maximum(self.most, other.most),
        )

    def means(self, level: int, count: int) -> tuple[Array, Array]:
        """The tail probability from each bin on, and its standard error, after `count` points."""
        totals = self.totals[level]
        mean, copies = totals.sum(1) / count, totals.shape[1]
        if copies > 1:
            return mean, totals.std(1, ddof=1) * (np.sqrt(copies) / count)
        variance = np.maximum(self.squares[level] / count - mean**2, 0)
        return mean, np.sqrt(variance / max(count - 1, 1))


def added_by_copy(a: Array, b: Array) -> Array:
    """The sum of totals whose last axes hold the first so many randomizations."""
    wide, narrow = (b.copy(), a) if a.shape[-1] < b.shape[-1] else (a.copy(), b)
    wide[..., : narrow.shape[-1]] += narrow
    return wide


def _from_above(masses: Array) -> Array:
    return np.cumsum(masses[:, ::-1], axis=1)[:, ::-1].copy()
