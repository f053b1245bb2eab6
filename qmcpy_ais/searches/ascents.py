"""Ascents to the tops of a log-density, and its curvature there, from its values alone.

All differences are taken along conjugate directions of about one standard deviation, which the
ascent learns as it goes. So neither units nor conditioning matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.proposals.base import log_normal_density
from qmcpy_ais.proposals.transport import Coordinates

# A difference takes this share of a direction, or more where large heights would round it away.
_STEP, _ROUNDING = 0.01, 1e-6
# A line search tries these multiples of a step. That is at most so long, or as long as its point.
_LENGTHS = 2.0 ** np.array([-20, -13, -8, -5, -3, -1.5, -0.7, 0, 1, 2.5, 5])
_LONGEST = 8
# An ascent ends on so small a gain. A direction grows by at most this factor in a step.
_GAIN, _GROWTH = 1e-3, 8.0
# Newton's method takes so many Hessians, or while it gains much so many, unless they agree within
# this factor.
_PASSES, _MOST_PASSES, _AGREEMENT = 4, 24, 3.0


class OutOfRoom(Exception):
    """The budget has ended."""


@dataclass(frozen=True, eq=False)
class Surface:
    """The target's log-density in some coordinates, or on the span of a `basis` of their rows."""

    budget: PilotBudget
    coordinates: Coordinates = field(default_factory=Coordinates)
    basis: Array | None = None

    def lifted(self, points: Array) -> Array:
        """From the span to all the coordinates."""
        return points if self.basis is None else points @ self.basis

    def of(self, sample: Sample) -> tuple[Array, Array]:
        """A sample's points in all the coordinates, and their heights."""
        w, log_slope = self.coordinates.of(sample.z)
        return w, self.budget.target.log_height(sample) + log_normal_density(sample.z) - log_slope

    def heights(self, points: Array) -> Array:
        """At points of any batch shape."""
        flat, rows, heights = points.reshape(-1, points.shape[-1]), self.budget.affordable(), []
        if len(flat) > self.budget.room:
            raise OutOfRoom
        for first in range(0, len(flat), rows):
            z, log_slope = self.coordinates.back(self.lifted(flat[first : first + rows]))
            log_height = self.budget.target.log_height(self.budget.pilots.probe(z))
            heights.append(log_height + log_normal_density(z) - log_slope)
        return np.concatenate(heights).reshape(points.shape[:-1])


class Place(NamedTuple):
    """A point of an ascent."""

    point: Array
    height: float
    is_top: bool
    directions: Array  # rows whose Gram matrix is about the inverse of minus the Hessian


def differences(surface: Surface, z: Array, heights: Array, axes: Array) -> tuple[Array, Array]:
    """For each row of z, the slope and minus the curvature along each of its `axes`."""
    step = np.clip(_ROUNDING * np.sqrt(abs(heights)), _STEP, None)[:, None]
    steps = step[:, :, None] * axes
    rises = surface.heights(z[:, None] + np.array([steps, -steps])) - heights[:, None]
    # At a wall the other side gives the slope. Between two walls the direction is too long.
    walls = np.isinf(rises)
    rises = np.where(walls, -np.where(walls, 0, rises)[::-1], rises)
    curvatures = np.where(
        walls.any(0), np.where(walls.all(0), _STEP**-2, 1), -rises.sum(0) / step**2
    )
    return (rises[0] - rises[1]) / (2 * step), curvatures


def ascend(
    surface: Surface, z: Array, directions: Array, ends: Callable[[Array], Mask]
) -> list[Place]:
    """BFGS from all rows at once, each up to a top or to where it `ends`. Gives their paths."""
    heights, path = surface.heights(z), list[Place]()
    z, heights = z[heights > -np.inf], heights[heights > -np.inf]
    axes, moved, before = np.tile(directions, (len(z), 1, 1)), np.zeros_like(z), np.zeros_like(z)
    for left in range(30 + 3 * z.shape[1], -1, -1):
        if not len(z):
            break
        slope, curvatures = differences(surface, z, heights, axes)
        scales = np.where(curvatures > 0, curvatures.clip(_GROWTH**-2, 1e100), 1) ** -0.5
        axes, slope = axes * scales[:, :, None], slope * scales
        axes, slope = _updated(axes, slope, moved / scales, before * scales - slope)
        step = np.einsum("si,sij->sj", slope, axes)
        most = np.maximum(np.linalg.norm(z, axis=1), _LONGEST)
        lengths = _LENGTHS / np.maximum(np.hypot.reduce(step, axis=1) / most, 1)[:, None]
        line = surface.heights(z[:, None] + lengths[:, :, None] * step[:, None])
        length = np.take_along_axis(lengths, line.argmax(1)[:, None], 1)
        rising = line.max(1) > heights + _GAIN
        # Directions that were far too long have told nothing yet.
        going = (rising | (scales.min(1) < _STEP)) & (left > 0)
        path += map(Place, z, heights, ~going, axes)
        length, heights = length * rising[:, None], np.where(rising, line.max(1), heights)
        going &= ~ends(z := z + length * step)
        z, heights, axes = z[going], heights[going], axes[going]
        moved, before = (length * slope)[going], slope[going]
    return path


def _updated(axes: Array, slope: Array, moved: Array, change: Array) -> tuple[Array, Array]:
    """The BFGS update as a product (Brodlie, Gourlay and Greenstadt 1973), where it is defined."""
    with np.errstate(all="ignore"):
        curvature = (moved * change).sum(1, keepdims=True)
        factor = moved / np.sqrt((moved**2).sum(1, keepdims=True) * curvature) - change / curvature
        sound = curvature > 1e-8 * np.sqrt((moved**2).sum(1) * (change**2).sum(1))[:, None]
    factor = np.where(sound & np.isfinite(factor).all(1, keepdims=True), factor, 0)
    axes = axes + factor[:, :, None] * np.einsum("si,sij->sj", moved, axes)[:, None]
    return axes, slope + factor * (moved * slope).sum(1, keepdims=True)


def _around(surface: Surface, z: Array, steps: Array, first: Indices, second: Indices) -> Array:
    """The heights after each step, and after each pair of steps; in one row forward, in one back.

    The points are made as they are needed, since all of them would take d³ numbers.
    """
    d = len(steps)
    steps = np.vstack([steps, np.zeros_like(z)])
    first, second = np.append(np.arange(d), first), np.append(np.full(d, d), second)
    if (count := 2 * first.size) > surface.budget.room:
        raise OutOfRoom
    rows, heights = surface.budget.affordable(), []
    for start in range(0, count, rows):
        back, pair = np.divmod(np.arange(start, min(start + rows, count)), first.size)
        moves = (steps[first[pair]] + steps[second[pair]]) * (1 - 2 * back[:, None])
        heights.append(surface.heights(z + moves))
    return np.concatenate(heights).reshape(2, -1)


def laplace(surface: Surface, place: Place) -> tuple[Place, bool]:
    """With the directions of the Hessian, and whether a wall has stood in the way.

    At a top, Newton's steps finish what the ascent has left.
    """
    (z, height, is_top, axes), d = place, place.point.size
    (first, second), walled = np.triu_indices(d, 1), False
    for count in range(1, _MOST_PASSES):
        step = max(_ROUNDING * np.sqrt(abs(height)) / _STEP, 1 / 2)
        rises = _around(surface, z, step * axes, first, second) - height
        if not np.isfinite(drops := -rises.sum(0) / step**2).all():
            if not (between := np.isinf(rises[:, :d]).all(0)).any():
                return Place(z, height, is_top, axes), True
            axes, walled = axes / np.where(between, _GROWTH, 1)[:, None], True
            continue
        if walled:
            break
        precision = np.diag(drops[:d])
        precision[first, second] = (drops[d:] - drops[first] - drops[second]) / 2
        precision[second, first] = precision[first, second]
        rates, turn = np.linalg.eigh(precision)
        scales = np.maximum(abs(rates), _GROWTH**-2) ** -0.5
        slope = scales * (np.subtract(*rises[:, :d]) @ turn) / (2 * step)
        axes = scales[:, None] * turn.T @ axes
        gain = 0.0
        if is_top:
            line = surface.heights(points := z + _LENGTHS[:, None] * (slope @ axes))
            if (gain := line.max() - height) > 0:
                z, height = points[line.argmax()], line.max()
        agree = gain < 1 / _AGREEMENT and abs(np.log(scales)).max() < np.log(_AGREEMENT) / 2
        if agree or (count >= (_PASSES if is_top else 2) and gain < d):
            break
    return Place(z, height, is_top, axes), walled
