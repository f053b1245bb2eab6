"""Weighted points, as the fits read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.estimation.subsample import by_priority
from qmcpy_ais.estimation.weights import effective_size


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points `(n, d)` with weights that sum to 1."""

    z: Array
    weights: Array

    @classmethod
    def even(cls, z: Array) -> "Cloud":
        """With equal weights."""
        return cls(z, np.full(len(z), 1 / len(z)))

    @classmethod
    def join(cls, clouds: Sequence["Cloud"], shares: Array) -> "Cloud":
        """Several, each weighing its share."""
        weights = np.hstack([shares[k] * cloud.weights for k, cloud in enumerate(clouds)])
        return cls(np.vstack([cloud.z for cloud in clouds]), weights / weights.sum())

    @cached_property
    def size(self) -> float:
        """The effective sample size."""
        return float(effective_size(self.weights))

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.z

    @cached_property
    def spread(self) -> Array:
        """Rows whose Gram matrix is the unbiased covariance."""
        return (self.z - self.mean) * np.sqrt(self.weights / max(1 - 1 / self.size, 0.1))[:, None]

    @cached_property
    def factor(self) -> Array:
        """A triangular one of the covariance. Forming that would square its condition number."""
        return np.asarray(np.linalg.qr(self.spread, "r"))

    @cached_property
    def variance(self) -> float:
        """The mean variance of a coordinate."""
        return float(np.vdot(self.spread, self.spread)) / self.z.shape[1]

    def part(self, rows: np.ndarray) -> "Cloud":
        """Some of the points."""
        return Cloud(self.z[rows], self.weights[rows] / self.weights[rows].sum())

    def spaced(self, count: int) -> Indices:
        """Up to `count` rows, by systematic sampling."""
        return np.unique(self.weights.cumsum().searchsorted((np.arange(count) + 0.5) / count))

    def thinned(self, most: int) -> "Cloud":
        """With at most so many points, which keep the weights of those that they stand for."""
        rows, log_copies = by_priority(self.weights, most, self.z[-1, 0] * len(self.z))
        weights = self.weights[rows] * np.exp(log_copies)
        return Cloud(self.z[rows], weights / weights.sum())

    def quantile(self, share: float) -> Array:
        """Of each coordinate."""
        order = np.argsort(self.z, axis=0, kind="stable")
        rows = (self.weights[order].cumsum(0) >= share).argmax(0)
        return np.take_along_axis(self.z, order, 0)[rows, np.arange(rows.size)]

    def scales(self, axes: Array) -> Array:
        """The standard deviation along each of some orthonormal rows."""
        return np.linalg.norm(self.spread @ axes.T, axis=0)

    def centre(self, basis: Array | None) -> Array:
        """The mean, less its noise: in hundreds of dimensions that can be most of it.

        Coordinates in an orthonormal `basis` (by default the axes) that stand out are kept. The
        rest shrinks as a whole toward 0, by James and Stein's rule.
        """
        d, noise = self.mean.size, self.variance / self.size
        along = self.mean if basis is None else basis @ self.mean
        clear = along**2 > (2 * np.log(d) + 4) * noise
        kept = along * clear if basis is None else (along * clear) @ basis
        rest, free = self.mean - kept, d - clear.sum()
        # In a few dimensions noise is harmless. In many, demand clear evidence of a signal.
        excess = max(free - 2, 0) * noise * (1 + 2 / np.sqrt(d))
        return kept + rest * max(1 - excess / (rest @ rest or 1), 0)


def unit(vector: Array) -> Array:
    """The direction of a vector; the first axis if it has none."""
    return vector / length if (length := np.linalg.norm(vector)) else np.eye(1, vector.size)[0]
