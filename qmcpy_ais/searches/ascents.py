"""Climb to the tops of a log-density, and measure its curvature there, from its values alone.

An ascent is the quasi-Newton method BFGS, in the product form of Brodlie, Gourlay and Greenstadt
(1973). The curvature at its end gives Laplace's approximation (Tierney and Kadane 1986).

All differences are taken along conjugate directions of about one standard deviation, which the
ascent learns as it goes. So neither units nor conditioning matter. A height is a value of the
log-density, and a wall is a place where that is −∞.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.derivatives import FINE_STEP, Derivatives, Parabolas
from qmcpy_ais.proposals.base import log_normal_density
from qmcpy_ais.proposals.transport import Coordinates

# The step of an ascent's differences in an exact model, as a share of a direction.
_SLOPE_STEP = 0.01
# The step of a Hessian's differences, as a share of a direction. It is wide, so that the Hessian
# describes the bulk of a peak.
_HESSIAN_STEP = 1 / 2
# An ascent's step is at least this times the root of the height's size, since rounding would
# swallow smaller differences of a large height.
_SLOPE_STEP_PER_ROOT = 1e-6
# A Hessian's step is at least this times that root.
_HESSIAN_STEP_PER_ROOT = 1e-4
# In a noisy model, an ascent's step is this times the root of the noise level. A curvature then
# has an error of a few percent.
_SLOPE_STEP_PER_ROOT_NOISE = 10.0
# A line search tries these multiples of a move.
_LINE_MULTIPLES = 2.0 ** np.array([-20, -13, -8, -5, -3, -1.5, -0.7, 0, 1, 2.5, 5])
# A move is first cut to this many standard deviations, or to its point's distance from the origin.
_LONGEST_MOVE = 8
# An ascent ends when a move gains less height than this.
_LEAST_GAIN = 1e-3
# The most moves of an ascent, besides those that it gets for its dimensions.
_MOST_MOVES = 30
# The further moves that an ascent gets for each dimension.
_MOVES_PER_DIMENSION = 3
# The greatest factor by which a direction grows at a time.
_MOST_GROWTH = 8.0
# The factor by which a direction shrinks if a Hessian's steps along it meet walls on both sides.
_WALL_SHRINKAGE = 8.0
# BFGS skips an update unless the move and the change of the slope have at least this cosine.
_LEAST_UPDATE_COSINE = 1e-8
# The usual most Hessians at a top.
_TOP_HESSIANS = 4
# The usual most Hessians at any other place.
_RIDGE_HESSIANS = 2
# The most Hessians while each of Newton's steps gains a unit of height for each dimension.
_MOST_HESSIANS = 23
# A Hessian confirms the one before if their curvatures agree within this factor.
_AGREEING_FACTOR = 3.0
# For that, Newton's step must also gain less height than this.
_AGREEING_GAIN = 1 / 3


@dataclass(frozen=True, eq=False)
class Surface:
    """A surface is the target's log-density in some coordinates.

    Its methods that evaluate the integrand raise `OutOfRoom` when the budget ends.

    Attributes:
        budget: The target, and what may be spent on it.
        coordinates: The coordinates in which the density is taken.
        basis: If given, the surface is restricted to the span of these orthonormal rows, and its
            points are their coefficients.
    """

    budget: PilotBudget
    coordinates: Coordinates = field(default_factory=Coordinates)
    basis: Array | None = None

    def lifted(self, points: Array) -> Array:
        """Map points from the span to all the coordinates."""
        return points if self.basis is None else points @ self.basis

    def of(self, sample: Sample) -> tuple[Array, Array]:
        """Return a sample's points in all the coordinates, and their heights."""
        w, log_slope = self.coordinates.of(sample.z)
        return w, self._log_density(sample) - log_slope

    def heights(self, points: Array) -> Array:
        """Return the heights at points of any batch shape."""
        return self.derivatives().values(points)

    def derivatives(self, step: float | Array = FINE_STEP) -> Derivatives:
        """Return the derivatives of the height, by differences over this step."""
        return Derivatives(self.budget, self._log_density, step, self._to_normal_space)

    def noise_step(self, point: Array, axes: Array) -> float:
        """Return the step that the noise near a point calls for, or 0 if the model is exact there.

        The rows of `axes` should be about one standard deviation long. Along longer ones the height
        bends more, so that the same noise needs a shorter step.
        """
        noise = self.derivatives().noise(point, axes)
        if noise is None:
            return 0.0
        ratio = noise.level / np.maximum(noise.curvature / point.size, 1)
        return min(_SLOPE_STEP_PER_ROOT_NOISE * float(np.sqrt(ratio)), _HESSIAN_STEP)

    def parabolas(
        self, points: Array, heights: Array, axes: Array | None, noise_step: float
    ) -> Parabolas:
        """Measure slopes and curvatures along each point's `axes`, or along the coordinates."""
        least = max(_SLOPE_STEP, noise_step)
        steps = np.maximum(_SLOPE_STEP_PER_ROOT * np.sqrt(abs(heights)), least)
        return self.derivatives(steps).central(points, axes, heights)

    def _log_density(self, sample: Sample) -> Array:
        return self.budget.target.log_height(sample) + log_normal_density(sample.z)

    def _to_normal_space(self, points: Array) -> tuple[Array, Array | float]:
        return self.coordinates.back(self.lifted(points))


class Place(NamedTuple):
    """A place is a point on the path of an ascent.

    Attributes:
        point: The point, in the coordinates of the surface.
        height: The height there.
        is_top: Whether the ascent could climb no further.
        directions: Rows whose Gram matrix is about the inverse of minus the Hessian.
    """

    point: Array
    height: float
    is_top: bool
    directions: Array


def ascend(
    surface: Surface, z: Array, directions: Array, ends: Callable[[Array], Mask]
) -> list[Place]:
    """Climb from all rows of `z` at once, and return the places on all the paths.

    Each ascent starts with the same `directions`. It stops at a top, or where `ends` marks it.
    """
    heights = surface.heights(z)
    z, heights = z[heights > -np.inf], heights[heights > -np.inf]
    axes = np.tile(directions, (len(z), 1, 1))
    # The last move and the slopes before it are kept in terms of the axes.
    moved, slopes_before = np.zeros_like(z), np.zeros_like(z)
    path: list[Place] = []
    noise_step = np.inf
    for moves_left in range(_MOST_MOVES + _MOVES_PER_DIMENSION * z.shape[1], -1, -1):
        if not len(z):
            break
        if noise_step:
            # Noise often grows with the size of the height, so it is measured anew on the way up.
            lowest = heights.argmin()
            noise_step = surface.noise_step(z[lowest], axes[lowest])
        parabolas = surface.parabolas(z, heights, axes, noise_step)
        scales = _scales(parabolas)
        axes, slopes = axes * scales[:, :, None], parabolas.slopes * scales
        axes, slopes = _updated(axes, slopes, moved / scales, slopes_before * scales - slopes)

        move = np.einsum("si,sij->sj", slopes, axes)
        longest = np.maximum(np.linalg.norm(z, axis=1), _LONGEST_MOVE)
        multiples = (
            _LINE_MULTIPLES / np.maximum(np.hypot.reduce(move, axis=1) / longest, 1)[:, None]
        )
        line = surface.heights(z[:, None] + multiples[:, :, None] * move[:, None])
        best = np.take_along_axis(multiples, line.argmax(1)[:, None], 1)
        rising = line.max(1) > heights + _LEAST_GAIN
        # Directions that were far too long have told nothing yet.
        going = (rising | (scales.min(1) < _SLOPE_STEP)) & (moves_left > 0)
        path += map(Place, z, heights, ~going, axes)

        multiple = np.where(rising[:, None], best, 0)
        z, heights = z + multiple * move, np.where(rising, line.max(1), heights)
        going &= ~ends(z)
        z, heights, axes = z[going], heights[going], axes[going]
        moved, slopes_before = (multiple * slopes)[going], slopes[going]
    return path


def laplace(surface: Surface, place: Place) -> tuple[Place, bool]:
    """Give a place the directions of its Hessian, and tell whether a wall has stood in the way.

    At a top, Newton's steps finish what the ascent has left.
    """
    z, height, is_top, axes = place
    usual_count = _TOP_HESSIANS if is_top else _RIDGE_HESSIANS
    walled = False
    for count in range(1, _MOST_HESSIANS + 1):
        step = max(_HESSIAN_STEP_PER_ROOT * np.sqrt(abs(height)), _HESSIAN_STEP)
        local = surface.derivatives(step).expansion(z, axes, height)
        if not np.isfinite(local.hessian).all():
            walled = True
            between_walls = local.walls == 2
            if not between_walls.any():
                break
            axes = axes / np.where(between_walls, _WALL_SHRINKAGE, 1)[:, None]
            continue
        if walled:
            break

        precisions, turn = np.linalg.eigh(-local.hessian)
        scales = np.maximum(abs(precisions), _MOST_GROWTH**-2) ** -0.5
        slopes = scales * (local.slopes @ turn)
        axes = scales[:, None] * turn.T @ axes
        gain = 0.0
        if is_top:
            points = z + _LINE_MULTIPLES[:, None] * (slopes @ axes)
            line = surface.heights(points)
            gain = line.max() - height
            if gain > 0:
                z, height = points[line.argmax()], line.max()
        agree = gain < _AGREEING_GAIN and abs(np.log(scales)).max() < np.log(_AGREEING_FACTOR) / 2
        if agree or (count >= usual_count and gain < z.size):
            break
    return Place(z, height, is_top, axes), walled


def _scales(parabolas: Parabolas) -> Array:
    """Return the factors that would make each direction one standard deviation long."""
    # Beside one wall the curvature is unknown, so the direction keeps its length. Between two
    # walls it shrinks to the length of the step.
    at_walls = np.where(parabolas.walls == 2, _SLOPE_STEP**-2, 1)
    precisions = np.where(parabolas.walls > 0, at_walls, -parabolas.curvatures)
    return np.where(precisions > 0, precisions.clip(_MOST_GROWTH**-2, 1e100), 1) ** -0.5


def _updated(axes: Array, slopes: Array, moved: Array, change: Array) -> tuple[Array, Array]:
    """Apply the BFGS update to the axes and to the slopes along them, where it is defined.

    `moved` is the last move, and `change` is how far the slopes have fallen over it.
    """
    with np.errstate(all="ignore"):
        curvature = (moved * change).sum(1, keepdims=True)
        factor = moved / np.sqrt((moved**2).sum(1, keepdims=True) * curvature) - change / curvature
        lengths = np.sqrt((moved**2).sum(1) * (change**2).sum(1))[:, None]
        sound = curvature > _LEAST_UPDATE_COSINE * lengths
    factor = np.where(sound & np.isfinite(factor).all(1, keepdims=True), factor, 0)
    axes = axes + factor[:, :, None] * np.einsum("si,sij->sj", moved, axes)[:, None]
    return axes, slopes + factor * (moved * slopes).sum(1, keepdims=True)
