"""Fit a normal law to one region of the ideal proposal, with only the detail that the points bear.

A scale is a standard deviation. The nominal law has the scale 1 in every direction.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaincinv

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.fitting.cloud import Cloud, unit
from qmcpy_ais.kernels.svd import svd
from qmcpy_ais.proposals import Chain, Normal, Proposal, Turn
from qmcpy_ais.proposals.base import squared_norms
from qmcpy_ais.proposals.quadratic import Quadratic

# Past this dimension an eigenproblem costs more than the points that it could save.
_LARGEST_EIGENPROBLEM = 256
# An axis is narrow below this scale.
NARROW = 0.6
# An axis is thin below this scale. No noise from other axes may then move the mean along it.
THIN = 0.05
# Above this scale an axis is far wider than the nominal law, and is widened as a narrow axis is.
_FAR_WIDER = 3
# For sampling, a single narrow axis is widened by this share of its scale.
_SAMPLING_ROOM = 0.4
# Aligning a normal with the coordinate axes may add this much to the log of its volume, for each
# dimension and for ten more.
_ALIGNING_LOSS = 0.01
# The chance that any coordinate of a nominal cloud passes for narrow.
_FALSE_NARROW_CHANCE = 1e-3
# A coordinate that passes for narrow must also have less than this variance.
_NARROW_COORDINATE_VARIANCE = 0.1


@dataclass(frozen=True, eq=False)
class LowRankNormal:
    """This normal law has a separate scale along each of a few axes, and one for all the rest.

    Attributes:
        mean: Shape `(d,)`.
        axes: Orthonormal rows, of shape `(k, d)` with k ≥ 1.
        scales: The standard deviations along the axes, shape `(k,)`.
        rest: The standard deviation in every direction that is orthogonal to the axes.
    """

    mean: Array
    axes: Array
    scales: Array
    rest: float = 1.0

    def __post_init__(self) -> None:
        # BLAS rounds by the layout in memory, and a stored run must go on to the same bits.
        object.__setattr__(self, "axes", np.ascontiguousarray(self.axes))

    @classmethod
    def round(cls, mean: Array, scale: float = 1.0) -> "LowRankNormal":
        """Return a normal with one scale in all directions. Its one axis runs along its mean."""
        return cls(mean, unit(mean)[None], np.array([scale]), scale)

    @cached_property
    def turn(self) -> Turn:
        """This is the orthogonal map whose leading coordinates run along the axes."""
        return Turn(self.axes)

    @cached_property
    def all_scales(self) -> Array:
        """These are the standard deviations along all d axes of `turn`."""
        return np.append(self.scales, np.full(self.mean.size - self.scales.size, self.rest))

    @cached_property
    def proposal(self) -> Proposal:
        """This is the proposal that draws from the law."""
        loc = self.turn.pull(self.mean[None])[0][0]
        loc[abs(loc) < 1e-12 * abs(loc).max()] = 0  # these entries are rounding errors of the turn
        return Chain.of(Normal(loc.size, loc=loc, scale=self.all_scales), self.turn)

    @cached_property
    def quadratic(self) -> Quadratic | None:
        """This is the log-weight as a quadratic form, or `None` if that would lose its digits."""
        return Quadratic.of_normal(self.mean, self.axes, self.scales, self.rest)

    @cached_property
    def sampler(self) -> "LowRankNormal":
        """This is the slightly wider normal from which to draw points."""
        return self.widened(_SAMPLING_ROOM)

    def widened(self, room: float) -> "LowRankNormal":
        """Widen the narrow directions up to the nominal scale, and the very wide up to twofold.

        A single such direction grows by at most the share `room`. Each widened direction adds
        variance to the weights, so k of them grow by at most the share `room / √k` each.
        """
        count = np.count_nonzero((self.all_scales < 1) | (self.all_scales > _FAR_WIDER))
        factor = 1 + room / np.sqrt(count or 1)
        scales = np.append(self.scales, self.rest)
        wanted = np.where(scales > _FAR_WIDER, 2 * scales, 1)
        scales = np.clip(wanted, scales, factor * scales)
        return replace(self, scales=scales[:-1], rest=float(scales[-1]))

    def squared_distance(self, z: Array) -> Array:
        """Return the squared Mahalanobis distance of each row of `z` from the mean."""
        centred = z - self.mean
        along = centred @ self.axes.T
        across = squared_norms(centred - along @ self.axes)
        return squared_norms(along / self.scales) + across / self.rest**2

    def log_density(self, z: Array) -> Array:
        """Return the log-density at each row of `z`, without the constant −(d/2) log 2π."""
        return -self.squared_distance(z) / 2 - np.log(self.all_scales).sum()

    @cached_property
    def thin(self) -> Array:
        """These are the axes that run across a thin slab, as rows. There may be none.

        A half-space at a distance β has the scale 1/β along its normal, but is no slab. So the
        limit on the scale falls with the distance of the mean.
        """
        distance = np.linalg.norm(self.mean) or 1
        return self.axes[self.scales < min(THIN, 4 * THIN / distance)]

    def held(self, mean: Array, exact: Array) -> Array:
        """Return a denoised `mean`, moved to agree with the `exact` mean along the thin axes."""
        return mean + (self.thin @ (exact - mean)) @ self.thin

    @property
    def is_shaped(self) -> bool:
        """Tell whether a shift alone would waste most of its points, or have infinite variance."""
        uneven = np.log(self.all_scales[1:]).sum() ** 2 > 0.5
        return bool(uneven or self.scales.min() < 2 * THIN or self.scales.max() ** 2 > 2)

    @property
    def factor(self) -> Array:
        """This is a `(d, d)` matrix such that `factor.T @ factor` is the covariance."""
        return self.turn.axes * self.all_scales[:, None]

    @property
    def is_peak(self) -> bool:
        """Tell whether the law is narrow in more than one direction."""
        return bool((self.all_scales < NARROW).sum() > 1)

    def aligned(self) -> "LowRankNormal":
        """Drop the correlations of a peak if that loses little, and leave other laws as they are.

        The axes are then the coordinate axes, along which walls and skews lie.
        """
        d = self.mean.size
        if not self.is_peak or d > _LARGEST_EIGENPROBLEM:
            return self
        scales = np.linalg.norm(self.factor, axis=0)
        loses_little = np.log(scales / self.all_scales).sum() < _ALIGNING_LOSS * (10 + d)
        return LowRankNormal(self.mean, np.eye(d), scales) if loses_little else self

    def carrying(self, inner: "LowRankNormal") -> "LowRankNormal":
        """Return the law of this normal's points if the noise behind them has the law `inner`.

        An `inner` law with mean 0, a single axis and `rest` 1 is taken for the nominal law,
        whatever its scale along that axis.
        """
        if not inner.mean.any() and len(inner.axes) == 1 and inner.rest == 1:
            return self
        _, scales, axes = svd(inner.factor @ self.factor)
        return LowRankNormal(self.mean + inner.mean @ self.factor, axes, scales)


def noise_band(cloud: Cloud) -> tuple[float, float]:
    """Return the range of a cloud's sample eigenvalues if the true covariance is the identity.

    The range is that of Marchenko and Pastur's law, with a margin.
    """
    root = (np.sqrt(cloud.z.shape[1]) + 1) / np.sqrt(cloud.size)
    return max(1 - root, 0) ** 2 * 0.85, (1 + root) ** 2


def fit_normal(cloud: Cloud, basis: Array | None = None) -> LowRankNormal:
    """Fit a normal to a cloud of at least 4 effective points. For `basis`, see `Cloud.centre`.

    As a rule the first axis runs along the mean. The others are the principal axes whose variances
    stand out from the noise.
    """
    mean = cloud.centre(basis)
    d = cloud.z.shape[1]
    if d > 4 and cloud.size < 4 * d:
        # A few points cannot show a narrow direction, unless it is a coordinate.
        narrow = _narrow_coordinates(cloud)
        if narrow.any():
            axes = (np.flatnonzero(narrow)[:, None] == np.arange(d)).astype(float)
            scales = np.maximum(cloud.scales(axes), 1e-12)
            return LowRankNormal(np.where(narrow, cloud.mean, mean), axes, scales)
    first = unit(mean)
    along = cloud.spread @ first
    axes = first[None]
    variances = np.array([along @ along])
    if 1 < d <= _LARGEST_EIGENPROBLEM and cloud.size > d / 4:
        others, other_variances = _principal_axes(cloud.spread - np.outer(along, first), d - 1)
        # If the other axes explain much of the variance along the first, then the first is far from
        # any principal axis, and the principal axes of the whole covariance must do.
        covariances = along @ cloud.spread @ others.T
        explained = (covariances**2 / np.maximum(other_variances, 1e-300)).sum()
        if cloud.size > 2 * d and explained > (0.2 + 1.5 * d / cloud.size) * variances[0]:
            axes, variances = _principal_axes(cloud.spread, d)
            order = np.argsort(-abs(axes @ mean), kind="stable")
            if d > 4:  # the axes within the bulk of the eigenvalues are noise
                order = order[np.isin(order, [order[0], *_spikes(axes, variances, cloud)])]
            axes, variances = axes[order], variances[order]
        else:
            spikes = _spikes(others, other_variances, cloud)
            axes = np.vstack([axes, others[spikes]])
            variances = np.append(variances, other_variances[spikes])
    return _completed(cloud, mean, axes, variances)


def fit_along(cloud: Cloud, axes: Array) -> LowRankNormal:
    """Fit a normal whose axes are known, as those of the faces at a design point are."""
    return _completed(cloud, cloud.centre(axes), axes, cloud.scales(axes) ** 2)


def _completed(cloud: Cloud, mean: Array, axes: Array, variances: Array) -> LowRankNormal:
    """Complete a fit with the scale of all other directions: 1, unless the points differ."""
    d = mean.size
    others = d - len(axes)
    rest_variance = max(d * cloud.variance - variances.sum(), 0) / others if others else 1.0
    standard_error = np.sqrt(2 / (cloud.size * max(others, 1)))
    if abs(rest_variance - 1) < 3 * standard_error + 0.02:
        rest_variance = 1.0
    least_variance = 1e-8 * cloud.variance + 1e-28
    scales = np.sqrt(np.maximum(variances, least_variance))
    fit = LowRankNormal(mean, axes, scales, max(rest_variance, least_variance) ** 0.5)
    return replace(fit, mean=fit.held(mean, cloud.mean))


def fit_slab(z: Array) -> LowRankNormal | None:
    """Fit the thin slab in which the points `z` lie, or return `None` if they lie in none.

    A few more than d points are enough to show a slab.
    """
    n, d = z.shape
    if not (1 < d <= _LARGEST_EIGENPROBLEM and n >= d + 4):
        return None
    _, sizes, axes = svd(z - z.mean(0), full_matrices=False)
    # The fit has taken d of the n degrees of freedom, and errs the more the farther it reaches.
    scale = sizes[-1] * np.sqrt(n) / (n - d) * max(np.sqrt(d) / sizes[-2], 1)
    if not 0 < sizes[-1] < THIN * sizes[-2] or scale > THIN:
        return None
    return LowRankNormal(z.mean(0) @ axes[-1] * axes[-1], axes[-1:], np.array([scale]))


def _narrow_coordinates(cloud: Cloud) -> Mask:
    """Mark the coordinates that vary far less than the others, if the others are about nominal."""
    variances = (cloud.spread**2).sum(0)
    freedom = max(cloud.size - 1, 1)
    # This is a lower quantile of the sample variance of a nominal coordinate, by its χ² law.
    by_chance = 2 * gammaincinv(freedom / 2, _FALSE_NARROW_CHANCE / variances.size) / freedom
    narrow = variances < min(by_chance, _NARROW_COORDINATE_VARIANCE)
    others_are_nominal = not narrow.all() and 0.6 < np.mean(variances[~narrow]) < 1.5
    return narrow if others_are_nominal else np.zeros_like(narrow)


def _principal_axes(spread: Array, count: int) -> tuple[Array, Array]:
    """Return the `count` widest principal axes of a `Cloud.spread` as rows, and their variances."""
    variances, axes = np.linalg.eigh(spread.T @ spread)
    return axes.T[::-1][:count], variances[::-1][:count]


def _spikes(axes: Array, variances: Array, cloud: Cloud) -> Indices:
    """Return the indices of the eigenvalues outside the bulk, the farthest from 1 first."""
    low, high = noise_band(cloud)
    bulk = np.median(variances) if cloud.size > 4 * variances.size else variances.mean()
    if low < bulk < high or variances.size < 3:
        bulk = 1.0
    apart = np.flatnonzero((variances > high * bulk) | (variances < low * bulk - 1e-12 * bulk))
    # A few heavy points alone can make a large eigenvalue, which its standard error betrays.
    errors = np.linalg.norm((cloud.spread @ axes[apart].T) ** 2, axis=0)
    apart = apart[(variances[apart] < bulk) | (variances[apart] - 2 * errors > high * bulk)]
    return apart[np.argsort(-abs(np.log(np.maximum(variances[apart], 1e-300))), kind="stable")]
