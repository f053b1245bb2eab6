"""Fit the paraboloid that an integrand's level sets follow, and so its kinks and jumps.

This is the approximation of the second-order reliability method (Breitung 1984). Its slopes and
curvatures may come from second differences at one point, or from gradients at scattered points.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import unit
from qmcpy_ais.kernels.svd import svd

# A gradient agrees with the mean of the gradients if they have at least this cosine.
_AGREEING_COSINE = 0.25
# One paraboloid fits only if at least this share of the gradients agree.
_AGREEING_SHARE = 0.85
# The number of gradients that each axis with a curvature of its own takes.
_GRADIENTS_PER_AXIS = 3
# The most axes that get a curvature of their own from gradients.
_MOST_AXES = 16
# The level sets are planes if no singular value of their varying slopes is as large as this.
_LEAST_VARIATION = 1e-6
# An axis gets a curvature of its own only with this share of the largest singular value.
_LEAST_VARIATION_SHARE = 1e-5
# The most that a proposal may bend toward the origin, as a curvature times its depth.
_MOST_INWARD_BEND = 0.7
# The common curvature of the other directions is dropped if it is below this, times √d.
_NEGLIGIBLE_REST = 1e-3


@dataclass(frozen=True, eq=False)
class Paraboloid:
    """This describes the level sets y₀ = constant + Σ slopeⱼ·yⱼ + Σ curvatureⱼ·yⱼ²/2.

    Attributes:
        axes: Orthonormal rows: the axis y₀, and then those with a curvature of their own.
        curvatures: The curvatures of the latter, the largest in size first.
        rest: The curvature in all other directions.
        slope: The gradient of y₀ where the axis meets a level set, as a vector across the axis.
    """

    axes: Array
    curvatures: Array
    rest: float
    slope: Array

    @classmethod
    def of(
        cls, axis: Array, across: Array, slope: Array, hessian: Array, rest: float = 0.0
    ) -> "Paraboloid":
        """Make a paraboloid from the derivatives of a level set's height along an axis.

        Args:
            axis: The unit vector along which the height is measured.
            across: Orthonormal rows that are orthogonal to the axis, shape `(k, d)`.
            slope: The height's gradient on the axis, shape `(d,)`.
            hessian: Its symmetric second derivatives along the rows of `across`, shape `(k, k)`.
            rest: Its curvature in all other directions.
        """
        curvatures, turn = np.linalg.eigh(hessian)
        order = np.argsort(-abs(curvatures), kind="stable")
        return cls(np.vstack([axis, turn.T[order] @ across]), curvatures[order], rest, slope)

    def upright(self) -> "Paraboloid":
        """Tilt the axis to the normal of the level sets, so that no slope is left."""
        axes = np.vstack([unit(self.axes[0] - self.slope), self.axes[1:]])
        return replace(self, axes=axes, slope=np.zeros_like(self.slope))

    def bending(self, depth: float) -> tuple[Array, Array]:
        """Return the shear of a proposal at this depth, and the scales that make up for it."""
        d = self.axes.shape[1]
        curvatures = np.full(d - 1, self.rest)
        curvatures[: self.curvatures.size] = self.curvatures
        # Where a level set is nearer than its apex, the weights would have no bound.
        curvatures = np.maximum(curvatures, -_MOST_INWARD_BEND / max(depth, 1))
        if abs(self.rest) * np.sqrt(d) < _NEGLIGIBLE_REST:
            curvatures = curvatures[: self.curvatures.size]
        scales = np.ones(d)
        scales[1 : curvatures.size + 1] = (1 + max(depth, 0) * curvatures) ** -0.5
        return curvatures, scales

    def nearest_point(self, depth: float, farthest: float) -> Array:
        """Find the point nearest the origin on the level set that meets the axis at this depth.

        It takes one Newton step from the axis, within the span of `axes`. It stays on the axis if
        that step would be longer than `farthest`.
        """
        axis, across = self.axes[0], self.axes[1:]
        k = len(across)
        curvatures, scales = self.bending(depth)
        slopes = across @ self.slope
        aside = -depth * slopes * scales[1 : k + 1] ** 2
        if np.linalg.norm(aside) > farthest:
            return np.asarray(depth * axis)
        height = depth + (slopes + curvatures[:k] * aside / 2) @ aside
        return np.asarray(height * axis + aside @ across)


def fit_paraboloid(points: Array, gradients: Array, toward: Array) -> Paraboloid | None:
    """Regress the slopes of the level sets on position, given unit gradients at some points.

    The axis points to the side of the vector `toward`. The result is `None` if the gradients are
    too few or disagree, or if the level sets are planes.
    """
    count, d = points.shape
    axis = unit(gradients.mean(0))
    agreeing = gradients @ axis > _AGREEING_COSINE
    points, gradients = points[agreeing], gradients[agreeing]
    k = min(len(points) // _GRADIENTS_PER_AXIS, _MOST_AXES, d - 1)
    if k < 1 or len(points) < max(_AGREEING_SHARE * count, 2 * _GRADIENTS_PER_AXIS):
        return None
    if axis @ toward < 0:
        axis = -axis
    slopes = axis - gradients / (gradients @ axis)[:, None]
    varied = slopes - slopes.mean(0)
    _, sizes, across = svd(varied, full_matrices=False)
    if sizes[0] < _LEAST_VARIATION:
        return None
    across = across[:k][sizes[:k] > _LEAST_VARIATION_SHARE * sizes[0]]

    beside = points - np.outer(points @ axis, axis)
    middle = beside.mean(0)
    centred = beside - middle
    hessian = np.linalg.lstsq(centred @ across.T, varied @ across.T, rcond=None)[0]
    # A mixed derivative is measured twice. The slope that varies less has the smaller residual.
    hessian = np.triu(hessian) + np.triu(hessian, 1).T
    rest = 0.0
    if len(across) < d - 1:
        outside = centred - centred @ across.T @ across
        rest = float(np.vdot(outside, varied) / np.vdot(outside, outside))
    # The mean slope is that at the middle of the points. The curvatures carry it to the axis.
    within = across @ middle
    slope = slopes.mean(0) - rest * middle - (hessian @ within - rest * within) @ across
    return Paraboloid.of(axis, across, slope, hessian, rest).upright()
