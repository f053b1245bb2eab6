"""The paraboloid that an integrand's level sets follow, and so its kinks and jumps."""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import unit

# One paraboloid fits if this share of the gradients have this cosine with their mean.
_AGREEING, _COSINE = 0.85, 0.25
# Each curvature of its own takes so many gradients, and there are at most so many.
_PER_AXIS, _MOST_AXES = 3, 16
# The most that a boundary may bend, times its depth.
_MOST_BEND = 0.7


@dataclass(frozen=True, eq=False)
class Paraboloid:
    """Level sets y₀ = constant + Σ curvatureⱼ·yⱼ²/2."""

    axes: Array  # orthonormal rows: the axis y₀, and then those with a curvature of their own
    curvatures: Array  # theirs, the largest first
    rest: float  # the curvature in all other directions

    def bending(self, depth: float) -> tuple[Array, Array]:
        """For a proposal at this depth: its shear, and the scales that make up for that."""
        d = self.axes.shape[1]
        curvatures = np.full(d - 1, self.rest)
        curvatures[: self.curvatures.size] = self.curvatures
        # Where a level set is nearer than its apex, the weights would have no bound.
        curvatures = np.maximum(curvatures, -_MOST_BEND / max(depth, 1))
        if abs(self.rest) * np.sqrt(d) < 1e-3:
            curvatures = curvatures[: self.curvatures.size]
        scales = np.ones(d)
        scales[1 : curvatures.size + 1] = (1 + max(depth, 0) * curvatures) ** -0.5
        return curvatures, scales


def fit_paraboloid(points: Array, gradients: Array, toward: Array) -> Paraboloid | None:
    """Regress slopes on position, given unit gradients. Its axis points `toward` a vector."""
    axis = unit(gradients.mean(0))
    steep = gradients @ axis > _COSINE
    points, gradients, (m, d) = points[steep], gradients[steep], points.shape
    k = min(steep.sum() // _PER_AXIS, _MOST_AXES, d - 1)
    if k < 1 or steep.sum() < max(_AGREEING * m, 2 * _PER_AXIS):
        return None
    axis = axis if axis @ toward >= 0 else -axis
    slopes = axis - gradients / (gradients @ axis)[:, None]
    varied = slopes - slopes.mean(0)
    _, sizes, basis = np.linalg.svd(varied, full_matrices=False)
    if sizes[0] < 1e-6:
        return None  # a plane
    basis = basis[:k][sizes[:k] > 1e-5 * sizes[0]]
    beside = points - np.outer(points @ axis, axis)
    centred = beside - beside.mean(0)
    hessian = np.linalg.lstsq(centred @ basis.T, varied @ basis.T, rcond=None)[0]
    # A mixed derivative is measured twice. The slope that varies less has the smaller residual.
    curvatures, turn = np.linalg.eigh(hessian, UPLO="U")
    order = np.argsort(-abs(curvatures), kind="stable")
    curvatures, basis = curvatures[order], turn.T[order] @ basis
    outside = centred - centred @ basis.T @ basis
    rest = np.vdot(outside, varied) / np.vdot(outside, outside) if len(basis) < d - 1 else 0.0
    # The slope that is left where the axis meets the level set tilts the axis.
    middle = beside.mean(0)
    tilt = slopes.mean(0) - rest * middle - ((curvatures - rest) * (basis @ middle)) @ basis
    return Paraboloid(np.vstack([unit(axis - tilt), basis]), curvatures, float(rest))
