"""One region of the ideal proposal as a Gaussian, with only as much detail as the points bear."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaincinv

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.fitting.cloud import Cloud, unit
from qmcpy_ais.proposals import Chain, Normal, Proposal, Turn
from qmcpy_ais.proposals.base import squared_norms
from qmcpy_ais.proposals.quadratic import Quadratic

# Past this dimension an eigenproblem costs more than the points that it could save.
_LARGEST_EIGENPROBLEM = 256
# Below these scales an axis is narrow, and so thin that no noise of other axes may move its mean.
NARROW, THIN = 0.6, 0.05
# Sampling widens one narrow axis by this share. Aligning may lose this much for each, in logs.
_ROOM, _LOSS = 0.4, 0.01


@dataclass(frozen=True, eq=False)
class LowRankNormal:
    """A Gaussian with its own scale along a few axes, and one scale for all the rest."""

    mean: Array
    axes: Array  # orthonormal rows, at least one
    scales: Array  # the standard deviations along them
    rest: float = 1.0

    def __post_init__(self) -> None:
        # BLAS rounds by the layout in memory, and a stored run must go on to the same bits.
        object.__setattr__(self, "axes", np.ascontiguousarray(self.axes))

    @classmethod
    def round(cls, mean: Array, scale: float = 1.0) -> "LowRankNormal":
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

    @cached_property
    def quadratic(self) -> Quadratic | None:
        return Quadratic.of_normal(self.mean, self.axes, self.scales, self.rest)

    @cached_property
    def sampler(self) -> "LowRankNormal":
        """A little wider."""
        return self.widened(_ROOM)

    def widened(self, room: float) -> "LowRankNormal":
        """Up to the nominal width, or if far beyond it. Each axis adds variance, so many share."""
        factor = 1 + room / np.sqrt(
            np.count_nonzero((self.all_scales < 1) | (self.all_scales > 3)) or 1
        )
        scales = np.append(self.scales, self.rest)
        scales = np.clip(np.where(scales > 3, 2 * scales, 1), scales, factor * scales)
        return replace(self, scales=scales[:-1], rest=float(scales[-1]))

    def squared_distance(self, z: Array) -> Array:
        """Mahalanobis's, of each row from the mean."""
        centred = z - self.mean
        along = centred @ self.axes.T
        across = squared_norms(centred - along @ self.axes)
        return squared_norms(along / self.scales) + across / self.rest**2

    def log_density(self, z: Array) -> Array:
        """Up to a constant of the dimension."""
        return -self.squared_distance(z) / 2 - np.log(self.all_scales).sum()

    @cached_property
    def thin(self) -> Array:
        """The axes across a slab. The near side of a far half-space, at 1/depth, is none."""
        return self.axes[self.scales < min(THIN, 4 * THIN / (np.linalg.norm(self.mean) or 1))]

    def held(self, mean: Array, exact: Array) -> Array:
        """A denoised `mean`, with the `exact` one along the thin axes."""
        return mean + (self.thin @ (exact - mean)) @ self.thin

    @property
    def is_shaped(self) -> bool:
        """Whether a shift alone would waste most of its points, or have an infinite variance."""
        uneven = np.log(self.all_scales[1:]).sum() ** 2 > 0.5
        return bool(uneven or self.scales.min() < 2 * THIN or self.scales.max() ** 2 > 2)

    @property
    def factor(self) -> Array:
        """Rows whose Gram matrix is the covariance."""
        return self.turn.axes * self.all_scales[:, None]

    @property
    def is_peak(self) -> bool:
        """Whether it is narrow in more than one direction."""
        return bool((self.all_scales < NARROW).sum() > 1)

    def aligned(self) -> "LowRankNormal":
        """On the coordinate axes, along which walls and skews lie, if a peak loses little."""
        if not self.is_peak or (d := self.mean.size) > _LARGEST_EIGENPROBLEM:
            return self
        scales = np.linalg.norm(self.factor, axis=0)
        slight = np.log(scales / self.all_scales).sum() < _LOSS * (10 + d)
        return LowRankNormal(self.mean, np.eye(d), scales) if slight else self

    def carrying(self, inner: "LowRankNormal") -> "LowRankNormal":
        """The normal that `inner`, fitted on the noise behind this one's points, describes."""
        if not inner.mean.any() and len(inner.axes) == 1 and inner.rest == 1:
            return self
        _, scales, axes = np.linalg.svd(inner.factor @ self.factor)
        return LowRankNormal(self.mean + inner.mean @ self.factor, axes, scales)


def noise_band(cloud: Cloud) -> tuple[float, float]:
    """Where the sample eigenvalues of a unit covariance fall, by Marchenko and Pastur's law."""
    root = (np.sqrt(cloud.z.shape[1]) + 1) / np.sqrt(cloud.size)
    return max(1 - root, 0) ** 2 * 0.85, (1 + root) ** 2


def fit_normal(cloud: Cloud, basis: Array | None = None) -> LowRankNormal:
    """Fit a normal to a cloud of at least 4 effective points. For `basis`, see `Cloud.centre`."""
    mean, d = cloud.centre(basis), cloud.z.shape[1]
    if d > 4 and cloud.size < 4 * d and (narrow := _narrow_coordinates(cloud)).any():
        # A few points cannot show a narrow direction, unless it is a coordinate.
        axes = (np.flatnonzero(narrow)[:, None] == np.arange(d)).astype(float)
        scales = np.maximum(cloud.scales(axes), 1e-12)
        return LowRankNormal(np.where(narrow, cloud.mean, mean), axes, scales)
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
            axes = np.vstack([axes, others[spikes]])
            variances = np.append(variances, beside[spikes])
    return _completed(cloud, mean, axes, variances)


def fit_along(cloud: Cloud, axes: Array) -> LowRankNormal:
    """The same where the axes are known, as those of a design point's faces are."""
    return _completed(cloud, cloud.centre(axes), axes, cloud.scales(axes) ** 2)


def _completed(cloud: Cloud, mean: Array, axes: Array, variances: Array) -> LowRankNormal:
    """With one scale for the other directions, which is 1 unless the points show otherwise."""
    d, left = mean.size, mean.size - len(axes)
    rest = max(d * cloud.variance - variances.sum(), 0) / left if left else 1.0
    if abs(rest - 1) < 3 * np.sqrt(2 / (cloud.size * max(left, 1))) + 0.02:
        rest = 1.0
    least = 1e-8 * cloud.variance + 1e-28
    fit = LowRankNormal(mean, axes, np.sqrt(np.maximum(variances, least)), max(rest, least) ** 0.5)
    return replace(fit, mean=fit.held(mean, cloud.mean))


def fit_slab(z: Array) -> LowRankNormal | None:
    """The thin slab that some points lie in, if they do. A few more than d will show it."""
    n, d = z.shape
    if not (1 < d <= _LARGEST_EIGENPROBLEM and n >= d + 4):
        return None
    _, sizes, axes = np.linalg.svd(z - z.mean(0), full_matrices=False)
    # The fit has taken d of the n degrees of freedom, and errs the more the farther it reaches.
    scale = sizes[-1] * np.sqrt(n) / (n - d) * max(np.sqrt(d) / sizes[-2], 1)
    if not 0 < sizes[-1] < THIN * sizes[-2] or scale > THIN:
        return None
    return LowRankNormal(z.mean(0) @ axes[-1] * axes[-1], axes[-1:], np.array([scale]))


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
