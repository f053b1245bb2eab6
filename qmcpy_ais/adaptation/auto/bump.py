"""One region of the ideal proposal as a Gaussian, with only as much detail as the points bear."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaincinv

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.weights import effective_size
from qmcpy_ais.proposals import Chain, Normal, Proposal, Turn

# Past this dimension an eigenproblem costs more than the points that it could save.
_LARGEST_EIGENPROBLEM = 256


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points `(n, d)` with weights that sum to 1."""

    z: Array
    weights: Array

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
    def variance(self) -> float:
        """The mean variance of a coordinate."""
        return float(np.vdot(self.spread, self.spread)) / self.z.shape[1]

    def part(self, rows: np.ndarray) -> "Cloud":
        """Some of the points."""
        return Cloud(self.z[rows], self.weights[rows] / self.weights[rows].sum())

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


@dataclass(frozen=True, eq=False)
class Bump:
    """A Gaussian with its own scale along a few axes, and one scale for all the rest.

    Attributes:
        mean: Shape `(d,)`.
        axes: Orthonormal rows, shape `(k, d)` with k ≥ 1.
        scales: The standard deviations along them.
        rest: The standard deviation in every other direction.
    """

    mean: Array
    axes: Array
    scales: Array
    rest: float = 1.0

    @classmethod
    def round(cls, mean: Array, scale: float = 1.0) -> "Bump":
        """With one scale in all directions."""
        return cls(mean, unit(mean)[None], np.array([scale]), scale)

    @cached_property
    def turn(self) -> Turn:
        return Turn(self.axes)

    @cached_property
    def all_scales(self) -> Array:
        """The standard deviation along each axis of `turn`."""
        return np.append(self.scales, np.full(self.mean.size - self.scales.size, self.rest))

    @cached_property
    def proposal(self) -> Proposal:
        loc = self.turn.pull(self.mean[None])[0][0]
        loc[abs(loc) < 1e-12 * abs(loc).max()] = 0
        return Chain.of(Normal(loc.size, loc=loc, scale=self.all_scales), self.turn)

    @property
    def covariance(self) -> Array:
        factor = self.turn.axes * self.all_scales[:, None]
        return factor.T @ factor

    def width(self, direction: Array) -> float:
        """The standard deviation along a unit vector."""
        along = (self.axes @ direction) ** 2
        return float(np.sqrt(along @ self.scales**2 + max(1 - along.sum(), 0) * self.rest**2))

    @property
    def is_peak(self) -> bool:
        """Whether it is narrow in more than one direction."""
        return bool((self.all_scales < 0.6).sum() > 1)

    def aligned(self) -> "Bump":
        """On the coordinate axes, if it is a peak that loses little by that.

        Walls and skews lie along coordinates, and a tail along one axis is easy to cover.
        """
        if not self.is_peak or self.mean.size > _LARGEST_EIGENPROBLEM:
            return self
        scales = np.sqrt(self.covariance.diagonal())
        loss = np.log(scales / self.all_scales).sum()
        return (
            Bump(self.mean, np.eye(scales.size), scales)
            if loss < 0.1 + 0.01 * scales.size
            else self
        )

    def carrying(self, inner: "Bump") -> "Bump":
        """The bump that `inner`, fitted on the noise behind this one's points, describes."""
        if not inner.mean.any() and len(inner.axes) == 1 and inner.rest == 1:
            return self
        factor = self.turn.axes * self.all_scales[:, None]
        _, scales, axes = np.linalg.svd((inner.turn.axes * inner.all_scales[:, None]) @ factor)
        return Bump(self.mean + inner.mean @ factor, axes, scales)

    def widened(self, room: float = 0.4) -> "Bump":
        """Wider where it is narrow: by the share `room` on one such axis, and by less on many."""
        narrow, others = self.scales < 1, (self.mean.size - self.scales.size) * (self.rest < 1)
        # Each widened axis multiplies the second moment, so many must share a small allowance.
        shared = 1 + room * min((narrow.sum() + others or 1) ** -0.5, 5 / (others or 1))
        own = shared if narrow.sum() > 3 else max(shared, 1 + room / np.sqrt(narrow.sum() or 1))
        # A bump far wider than the nominal law has no such law to fall back on.
        free = self.scales * (1 + room / np.sqrt(self.mean.size))
        scales = np.where(self.scales > 3, free, np.clip(1, self.scales, self.scales * own))
        return replace(self, scales=scales, rest=float(np.clip(1, self.rest, self.rest * shared)))


def unit(vector: Array) -> Array:
    """The direction of a vector; the first axis if it has none."""
    length = np.linalg.norm(vector)
    return vector / length if length > 0 else np.eye(1, vector.size)[0]


def noise_band(cloud: Cloud) -> tuple[float, float]:
    """Where the sample eigenvalues of a unit covariance fall, by Marchenko and Pastur's law."""
    root = (np.sqrt(cloud.z.shape[1]) + 1) / np.sqrt(cloud.size)
    return max(1 - root, 0) ** 2 * 0.85, (1 + root) ** 2


def fit_bump(cloud: Cloud, basis: Array | None = None) -> Bump:
    """Fit a bump to a cloud of at least 4 effective points. For `basis`, see `Cloud.centre`."""
    mean, d = cloud.centre(basis), cloud.z.shape[1]
    if d > 4 and cloud.size < 4 * d and (narrow := _narrow_coordinates(cloud)).any():
        # A few points cannot show a narrow direction, unless it is a coordinate.
        axes = (np.flatnonzero(narrow)[:, None] == np.arange(d)).astype(float)
        return Bump(np.where(narrow, cloud.mean, mean), axes, np.maximum(cloud.scales(axes), 1e-12))
    first = unit(mean)
    along = cloud.spread @ first
    axes, variances = first[None], np.array([along @ along])
    if 1 < d <= _LARGEST_EIGENPROBLEM and cloud.size > d / 4:
        others, beside = _spectrum(cloud.spread - np.outer(along, first), d - 1)
        # If the first axis is far from an axis of the covariance, the covariance's own must do.
        explained = ((along @ cloud.spread @ others.T) ** 2 / np.maximum(beside, 1e-300)).sum()
        if cloud.size > 2 * d and explained > (0.2 + 1.5 * d / cloud.size) * variances[0]:
            axes, variances = _spectrum(cloud.spread, d)
            order = np.argsort(-abs(axes @ mean), kind="stable")
            if d > 4:  # the bulk's own axes are noise
                order = order[np.isin(order, [order[0], *_spikes(axes, variances, cloud)])]
            axes, variances = axes[order], variances[order]
        else:
            spikes = _spikes(others, beside, cloud)
            axes, variances = (
                np.vstack([axes, others[spikes]]),
                np.append(variances, beside[spikes]),
            )
    left = d - len(axes)
    rest = max(d * cloud.variance - variances.sum(), 0) / left if left else 1.0
    if abs(rest - 1) < 3 * np.sqrt(2 / (cloud.size * max(left, 1))) + 0.02:
        rest = 1.0
    least = 1e-8 * cloud.variance + 1e-28
    return Bump(mean, axes, np.sqrt(np.maximum(variances, least)), max(rest, least) ** 0.5)


def _narrow_coordinates(cloud: Cloud) -> Mask:
    """The few coordinates that vary far less than the others, which are about nominal."""
    variances, freedom = (cloud.spread**2).sum(0), max(cloud.size - 1, 1)
    chance = 2 * gammaincinv(freedom / 2, 1e-3 / variances.size) / freedom
    narrow = variances < min(chance, 0.1)
    return narrow & (0.6 < np.mean(variances[~narrow]) < 1.5 if not narrow.all() else False)


def _spectrum(spread: Array, count: int) -> tuple[Array, Array]:
    variances, axes = np.linalg.eigh(spread.T @ spread)
    return axes.T[::-1][:count], variances[::-1][:count]


def _spikes(axes: Array, variances: Array, cloud: Cloud) -> Indices:
    """The indices of the eigenvalues that differ from the bulk, those that differ most first."""
    low, high = noise_band(cloud)
    bulk = np.median(variances) if cloud.size > 4 * variances.size else variances.mean()
    if low < bulk < high or variances.size < 3:
        bulk = 1.0
    apart = np.flatnonzero((variances > high * bulk) | (variances < low * bulk - 1e-12 * bulk))
    # A few heavy points make a large eigenvalue of their own, which its standard error betrays.
    errors = np.linalg.norm((cloud.spread @ axes[apart].T) ** 2, axis=0)
    apart = apart[(variances[apart] < bulk) | (variances[apart] - 2 * errors > high * bulk)]
    return apart[np.argsort(-abs(np.log(np.maximum(variances[apart], 1e-300))), kind="stable")]
