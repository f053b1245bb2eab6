"""A cloud is a set of weighted points, with the statistics that the fits read from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.estimation.subsample import by_priority
from qmcpy_ais.estimation.weights import effective_size

# The least value of Bessel's divisor 1 − 1/size, which would be 0 if one point had all the weight.
_LEAST_BESSEL_DIVISOR = 0.1
# A coordinate follows from the others if it has less than this share of its spread to itself.
_FLAT_SHARE = 1e-13
# The standard deviations by which a sum of squares must exceed that of pure noise to be a signal.
_CLEAR_SIGNAL = 3


@dataclass(frozen=True, eq=False)
class Cloud:
    """A cloud holds points `z` of shape `(n, d)`, and `weights` of shape `(n,)` that sum to 1."""

    z: Array
    weights: Array

    @classmethod
    def even(cls, z: Array) -> "Cloud":
        """Return a cloud of the points `z` with equal weights."""
        return cls(z, np.full(len(z), 1 / len(z)))

    @classmethod
    def join(cls, clouds: Sequence["Cloud"], shares: Array) -> "Cloud":
        """Join several clouds, each with a total weight in proportion to its entry of `shares`."""
        weights = np.hstack([shares[k] * cloud.weights for k, cloud in enumerate(clouds)])
        return cls(np.vstack([cloud.z for cloud in clouds]), weights / weights.sum())

    @cached_property
    def size(self) -> float:
        """This is the effective sample size, also called the number of effective points."""
        return float(effective_size(self.weights))

    @cached_property
    def mean(self) -> Array:
        """This is the weighted mean, of shape `(d,)`."""
        return self.weights @ self.z

    @cached_property
    def spread(self) -> Array:
        """These are the centred points, scaled so that `spread.T @ spread` is the covariance.

        The shape is `(n, d)`. Bessel's correction makes that covariance unbiased.
        """
        divisor = max(1 - 1 / self.size, _LEAST_BESSEL_DIVISOR)
        return (self.z - self.mean) * np.sqrt(self.weights / divisor)[:, None]

    @cached_property
    def factor(self) -> Array:
        """This is an upper triangular matrix such that `factor.T @ factor` is the covariance.

        It comes from a QR decomposition, as forming the covariance would square the condition
        number.
        """
        return np.asarray(np.linalg.qr(self.spread, "r"))

    @cached_property
    def variance(self) -> float:
        """This is the mean of the variances of the coordinates."""
        return float(np.vdot(self.spread, self.spread)) / self.z.shape[1]

    @cached_property
    def distinct(self) -> int:
        """The fewest different values that any coordinate takes. A population has many copies."""
        return 1 + int(np.count_nonzero(np.diff(np.sort(self.z, axis=0), axis=0), axis=0).min())

    @property
    def is_solid(self) -> bool:
        """Whether the points span every direction by more than rounding, so can be whitened."""
        own_spreads = abs(self.factor.diagonal())
        spreads = np.linalg.norm(self.factor, axis=0)
        return self.distinct > len(spreads) and bool((own_spreads > _FLAT_SHARE * spreads).all())

    def part(self, rows: np.ndarray) -> "Cloud":
        """Return the cloud of the points that some indices or a mask select."""
        return Cloud(self.z[rows], self.weights[rows] / self.weights[rows].sum())

    def spaced(self, count: int) -> Indices:
        """Choose up to `count` different rows by systematic sampling."""
        return np.unique(self.weights.cumsum().searchsorted((np.arange(count) + 0.5) / count))

    def thinned(self, most: int) -> "Cloud":
        """Return a cloud of at most `most` of the points, chosen by priority sampling.

        A point that is kept takes on the weight of the points that it stands for.
        """
        rows, log_copies = by_priority(self.weights, most, self.z[-1, 0] * len(self.z))
        weights = self.weights[rows] * np.exp(log_copies)
        return Cloud(self.z[rows], weights / weights.sum())

    def quantile(self, share: float) -> Array:
        """Return the weighted quantile of each coordinate at the level `share`; shape `(d,)`."""
        order = np.argsort(self.z, axis=0, kind="stable")
        rows = (self.weights[order].cumsum(0) >= share).argmax(0)
        return np.take_along_axis(self.z, order, 0)[rows, np.arange(rows.size)]

    def scales(self, axes: Array) -> Array:
        """Return the standard deviation along each of the orthonormal rows of `axes`."""
        return np.linalg.norm(self.spread @ axes.T, axis=0)

    def centre(self, basis: Array | None) -> Array:
        """Return the mean without its noise, which in hundreds of dimensions can be most of it.

        The mean is written in the orthonormal rows of `basis`, by default the coordinate axes.
        Coordinates that stand out from the noise are kept. The rest of the mean shrinks as a whole
        toward 0, by the rule of James and Stein (1961).
        """
        d = self.mean.size
        noise = self.variance / self.size  # the variance of one coordinate of the mean
        along = self.mean if basis is None else basis @ self.mean
        # The largest of d squares of pure noise is about 2 log d times its variance.
        stands_out = along**2 > (2 * np.log(d) + 4) * noise
        kept = along * stands_out if basis is None else (along * stands_out) @ basis
        rest = self.mean - kept
        rest_dimension = d - stands_out.sum()
        # A rest of mere noise would tilt a jump off its axis, where a point set meets it best.
        most_noise = noise * (rest_dimension + _CLEAR_SIGNAL * np.sqrt(2 * rest_dimension))
        if stands_out.any() and rest @ rest < most_noise:
            return kept
        excess = max(rest_dimension - 2, 0) * noise * (1 + 2 / np.sqrt(d))
        return kept + rest * max(1 - excess / (rest @ rest or 1), 0)


def unit(vector: Array) -> Array:
    """Return a vector scaled to length 1, or the first axis if the vector is 0."""
    length = np.linalg.norm(vector)
    return vector / length if length else np.eye(1, vector.size)[0]
