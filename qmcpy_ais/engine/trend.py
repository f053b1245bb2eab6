"""Guessing an integrand where it cannot be evaluated, from its trend before the edge.

In a far tail the trend is a power κ of the inverse density, as for Pareto's k: |f| ∝ exp(κr²/2).
The mass along a ray then falls like a power p of r, and is infinite unless p is above 1.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.missing import AT_WALL, BEYOND_REACH, INFINITE, NO_NUMBER, MissingPoints
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.proposals.base import squared_norms

# The edge of the missing values is found by this many steps of bisection.
_HALVINGS = 14
# The integrand is read at these shares of the edge's distance from the origin. They give two
# slopes, and the trend is the lesser one, since a jump or a pole is no trend.
_EDGE_SHARES = np.array([1.0, 0.95, 0.9])
# A likelihood often vanishes just at the edge, so it is also read this share of the way from the
# edge back to the anchor.
_INSIDE_SHARE = 0.1
# The evaluations that the trend of one point takes.
COST = _HALVINGS + _EDGE_SHARES.size + 1
# A tail is far where the normal law's own p is above this: five standard deviations on a line.
_FAR_POWER = 25.0
# A trend is steep if its measured p is at most this, since the true p may then be 1.
_STEEP_POWER = 2.0
# A trend multiplies the mass of missing values by at most this factor. If the mass may be larger
# still, `MissingPoints.steep` says so.
MOST_GROWTH = 2.0**12


def measured(pilots: Pilots, missing: MissingPoints, anchor: Array) -> MissingPoints:
    """Return the missing points with their trends. Each point takes `COST` evaluations.

    The `anchor` is a point at which the integrand gave a number.
    """
    z = missing.z
    is_error = missing.kind <= INFINITE
    # Where single coordinates are at fault they alone move, and no other blurs the trend.
    moving = np.ones(z.shape, dtype=bool)
    if held := pilots.space.held(z):
        moving[held.rows] = held.columns | is_error[held.rows][:, None]
    from_anchor = moving.all(1) & (is_error | (z.shape[1] > 1))
    start = np.where(from_anchor[:, None], anchor, np.where(moving, 0.0, z))
    edge = _edge_between(pilots, start, z)

    ray = np.where(moving, _EDGE_SHARES[:, None, None] * edge, edge)
    before = pilots.probe(np.vstack([*ray, edge + _INSIDE_SHARE * (anchor - edge)]))
    logs_on_ray = before.log_sizes().T.reshape(_EDGE_SHARES.size + 1, len(z), -1)[:-1]
    square = squared_norms(edge * moving)[:, None]  # r² at the edge
    dimensions = moving.sum(1, keepdims=True)
    with np.errstate(all="ignore"):
        steps = np.diff(_EDGE_SHARES**2)[:, None, None] * square / 2  # in r²/2
        kappa = (np.diff(logs_on_ray, axis=0) / steps).min(0)
        normal_power = np.maximum(square - dimensions + 1, 2)  # p for a constant integrand
        far_power = _FAR_POWER + 3 * np.sqrt(2 * (dimensions - 1))
        far = ~from_anchor[:, None] | (normal_power > far_power)
        kappa = np.where(far & np.isfinite(kappa), np.maximum(kappa, 0), 0.0)
        power = normal_power - kappa * square
        # A point may lie just behind the edge, and stand for the whole tail with its mean growth.
        # Or it may lie far behind the edge, and stand for its own place with the growth up to it.
        least_decay = (normal_power - 1) / MOST_GROWTH
        log_mean_growth = np.log((normal_power - 1) / np.maximum(power - 1, least_decay))
        behind = (squared_norms(z * moving)[:, None] - square) / 2
        log_growth = np.maximum(log_mean_growth, np.minimum(kappa, 1) * behind)
        # At a wall the value at the edge is counted already.
        at_wall = missing.kind[:, None] == AT_WALL
        log_growth += np.where(at_wall, np.log(-np.expm1(-log_growth)), 0.0)
    return replace(
        missing,
        # An infinite value in the bulk is no overflow.
        kind=np.where((missing.kind == INFINITE) & ~far[:, 0], NO_NUMBER, missing.kind),
        log_sizes=logs_on_ray[0] + log_growth,
        log_factor=np.maximum(before.log_factor[: len(z)], before.log_factor[-len(z) :]),
        steep=(power <= _STEEP_POWER).any(1),
    )


def _edge_between(pilots: Pilots, inside: Array, outside: Array) -> Array:
    """Bisect between sound points and missing ones, and return the last sound point of each."""
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        is_missing = _are_missing(pilots, pilots.probe(middle))[:, None]
        inside = np.where(is_missing, inside, middle)
        outside = np.where(is_missing, middle, outside)
    return inside


def along_axes(pilots: Pilots, missing: MissingPoints, anchor: Array) -> MissingPoints | None:
    """Return the steep trends of single coordinates at whose limits the integrand has overflowed.

    A sweep's points are far out in all other coordinates too, so their weights say nothing of such
    a tail. The anchor, moved just past the limit, stands for the whole probability beyond it.
    """
    overflows = missing.z[missing.kind == INFINITE]
    columns, first = np.unique(abs(overflows).argmax(1), return_index=True)
    z = np.where(columns[:, None] == np.arange(anchor.size), overflows[first], anchor)
    if not 0 < COST * len(z) <= pilots.remaining:
        return None
    held = pilots.space.held(z)
    if not held:
        return None
    alone = held.columns.sum(1) == 1
    z = z[held.rows[alone]]
    moving = held.columns[alone]
    # `Held.log_gain` is (z² − limit²) / 2, which gives the limit of each coordinate.
    depths = np.sqrt(z[moving] ** 2 - 2 * held.log_gain[alone]) * (1 + 1e-9)
    z[moving] = np.copysign(depths, z[moving])
    kind = np.full(len(z), BEYOND_REACH)
    log_sizes = np.zeros((len(z), pilots.outputs))
    points = MissingPoints.of(z, kind, log_weight=log_ndtr(-depths), log_sizes=log_sizes)
    if not points:
        return None
    points = measured(pilots, points, anchor)
    return points.take(points.steep)


def _are_missing(pilots: Pilots, points: Sample) -> Mask:
    """Mark the points that gave no number, or that the measure has held back."""
    missing = points.kinds > 0
    if held := pilots.space.held(points.z):
        missing[held.rows] = True
    return missing
