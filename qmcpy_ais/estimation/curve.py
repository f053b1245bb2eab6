"""An empirical tail function in bounded memory: the weight beyond each edge of some bins."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices

# The number of bins for each threshold.
BINS = 512
# Log-weights are capped at this value. Far from its tail a proposal's weights may be of any size,
# and their squares must stay finite.
LOG_HEAVIEST = 300.0


@dataclass(frozen=True, eq=False)
class TailCurve:
    """The weights of points, summed in bins of their loss.

    All arrays but `thresholds` have an axis of levels, and then an axis of bins.

    Attributes:
        thresholds: The threshold of each level, about which its bins lie.
        totals: The weight in a bin and in all bins above it, with a last axis of randomizations.
        squares: The squared weights of independent observations, summed over the same bins.
        heaviest: The largest weight in a bin. For lines it is what the errors of a block's roots
            may add to the total from the bin on, unless a point would show that.
        least: The least loss in a bin; inf if the bin is empty.
        most: The greatest loss in a bin. At an atom it equals `least`, which gives the atom's value
            exactly.
        of_lines: Whether the observations are lines, each of which has a part in every bin.
    """

    thresholds: Array
    totals: Array
    squares: Array
    heaviest: Array
    least: Array
    most: Array
    of_lines: bool = False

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

        `binned` gives the points' losses and their bins, for one threshold after another. `owners`
        gives each point's randomization.
        """
        m = len(thresholds)
        weights = np.exp(np.minimum(log_weight, LOG_HEAVIEST))
        masses = np.zeros((m, BINS * copies))
        squares = np.zeros((m, BINS))
        heaviest = np.zeros((m, BINS))
        least = np.full((m, BINS), np.inf)
        most = np.full((m, BINS), -np.inf)
        for k, (y, bins) in enumerate(binned):
            masses[k] = np.bincount(bins * copies + owners, weights, BINS * copies)
            squares[k] = np.bincount(bins, weights**2, BINS)
            np.maximum.at(heaviest[k], bins, weights)
            np.minimum.at(least[k], bins, y)
            np.maximum.at(most[k], bins, y)
        totals = _from_above(masses.reshape(m, BINS, copies))
        return cls(thresholds, totals, _from_above(squares), heaviest, least, most)

    @classmethod
    def along_lines(
        cls,
        thresholds: Array,
        edges: Array,
        observed: Iterable[Iterable[tuple[Array, Array]]],
        copies: range,
    ) -> "TailCurve":
        """Sum lines, of which all of one of the randomizations `copies` come before the next.

        `edges` gives the loss at which each bin starts, and any further bins stay empty. For one
        threshold after another, and for a few bins at a time, `observed` gives the probabilities
        beyond those edges on each line, and `heaviest`.
        """
        m, used = edges.shape
        totals = np.zeros((m, BINS, copies.stop))
        squares, heaviest = np.zeros((2, m, BINS))
        for k, tiles in enumerate(observed):
            sums = [
                (values.reshape(len(values), len(copies), -1).sum(2), (values**2).sum(1), doubts)
                for values, doubts in tiles
            ]
            whole = map(np.concatenate, zip(*sums, strict=True))
            totals[k, :used, copies.start :], squares[k, :used], heaviest[k, :used] = whole
        least, most = np.full((m, BINS), np.inf), np.full((m, BINS), -np.inf)
        least[:, :used], most[:, :used] = edges, np.column_stack([edges[:, 1:], np.full(m, np.inf)])
        return cls(thresholds, totals, squares, heaviest, least, most, of_lines=True)

    def grouped(self, copies: range) -> "TailCurve":
        """Sum a curve of single observations into the randomizations `copies`.

        Each entry on the last axis of `totals` must be one observation, and all observations of a
        copy must come before those of the next.
        """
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
            self.of_lines,
        )

    def means(self, count: int) -> tuple[Array, Array]:
        """Return the tail probability from each bin on, and its standard error, for each level.

        `count` is the number of points behind the curve.
        """
        sums, spread = self._sums
        mean = sums / count
        if self.totals.shape[2] > 1:
            return mean, spread / count
        variance = np.maximum(self.squares / count - mean**2, 0)
        return mean, np.sqrt(variance / max(count - 1, 1))

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The `totals` of all randomizations together, and the standard error of that sum."""
        copies = self.totals.shape[2]
        sums = self.totals.sum(2)
        deviations = self.totals - sums[..., None] / copies
        squares = np.einsum("ijk,ijk->ij", deviations, deviations)
        return sums, np.sqrt(squares * (copies / max(copies - 1, 1)))


def added_by_copy(a: Array, b: Array) -> Array:
    """Add totals whose last axes list randomizations from the first on. One may list fewer."""
    wide, narrow = (b.copy(), a) if a.shape[-1] < b.shape[-1] else (a.copy(), b)
    wide[..., : narrow.shape[-1]] += narrow
    return wide


def _from_above(masses: Array) -> Array:
    """Add to each bin the masses of all bins above it."""
    return np.cumsum(masses[:, ::-1], axis=1)[:, ::-1].copy()
