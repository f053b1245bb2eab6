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

# The way to the edge is halved so often. The trend is that between these shares of the edge: the
# lesser of two, since a jump or a pole is no trend.
_HALVINGS, _SHARES = 14, np.array([1.0, 0.95, 0.9])
# A likelihood often vanishes just at the edge, so it is also read this share of the way back.
_INSIDE = 0.1
COST = _HALVINGS + _SHARES.size + 1
# A tail is far where the normal law's own p is above this: five standard deviations on a line.
_FAR = 25.0
# A p that is measured up to this may be 1.
_STEEP = 2.0
# A trend multiplies the mass of missing values by at most this. A steep one says the rest.
MOST_GROWTH = 2.0**12


def measured(pilots: Pilots, missing: MissingPoints, anchor: Array) -> MissingPoints:
    """The points with their trends. `anchor` is a sound point. Each takes `COST` evaluations."""
    z, moving = missing.z, np.ones(missing.z.shape, dtype=bool)
    if held := pilots.space.held(z):
        moving[held.rows] = held.columns | (missing.kind[held.rows] <= INFINITE)[:, None]
    # Where single coordinates are at fault they alone move, and no other blurs the trend.
    whole = moving.all(1) & ((missing.kind <= INFINITE) | (z.shape[1] > 1))
    edge, outside = np.where(whole[:, None], anchor, np.where(moving, 0.0, z)), z
    for _ in range(_HALVINGS):
        middle = (edge + outside) / 2
        gone = _are_missing(pilots, pilots.probe(middle))[:, None]
        edge, outside = np.where(gone, edge, middle), np.where(gone, middle, outside)
    ray = np.where(moving, _SHARES[:, None, None] * edge, edge)
    before = pilots.probe(np.vstack([*ray, edge + _INSIDE * (anchor - edge)]))
    logs = before.log_sizes().T.reshape(_SHARES.size + 1, len(z), -1)[:-1]
    square, count = squared_norms(edge * moving)[:, None], moving.sum(1, keepdims=True)
    with np.errstate(all="ignore"):
        kappa = (np.diff(logs, axis=0) / (np.diff(_SHARES**2)[:, None, None] * square / 2)).min(0)
        own = np.maximum(square - count + 1, 2)
        far = ~whole[:, None] | (own > _FAR + 3 * np.sqrt(2 * (count - 1)))
        kappa = np.where(far & np.isfinite(kappa), np.maximum(kappa, 0), 0.0)
        power = own - kappa * square
        # Points may lie just behind the edge and stand for all, or far behind it and for their own.
        log_ratio = np.log((own - 1) / np.maximum(power - 1, (own - 1) / MOST_GROWTH))
        behind = (squared_norms(z * moving)[:, None] - square) / 2
        growth = np.maximum(log_ratio, np.minimum(kappa, 1) * behind)
        # At a wall the value at the edge is counted already.
        growth += np.where(missing.kind[:, None] == AT_WALL, np.log(-np.expm1(-growth)), 0.0)
    # An infinite value in the bulk is no overflow.
    kind = np.where((missing.kind == INFINITE) & ~far[:, 0], NO_NUMBER, missing.kind)
    sizes, steep = logs[0] + growth, (power <= _STEEP).any(1)
    edge_factor = np.maximum(before.log_factor[: len(z)], before.log_factor[-len(z) :])
    return replace(missing, kind=kind, log_sizes=sizes, log_factor=edge_factor, steep=steep)


def along_axes(pilots: Pilots, missing: MissingPoints, anchor: Array) -> MissingPoints | None:
    """The steep trends of single coordinates at whose limits the integrand has overflowed.

    A sweep's points are far out in all other coordinates too, so their weights say nothing of such
    a tail. The anchor, moved just past the limit, stands for the whole probability beyond it.
    """
    overflows = missing.z[missing.kind == INFINITE]
    columns, first = np.unique(abs(overflows).argmax(1), return_index=True)
    z = np.where(columns[:, None] == np.arange(anchor.size), overflows[first], anchor)
    if not (0 < COST * len(z) <= pilots.remaining and (held := pilots.space.held(z))):
        return None
    alone = held.columns.sum(1) == 1
    z, moving = z[held.rows[alone]], held.columns[alone]
    depths = np.sqrt(z[moving] ** 2 - 2 * held.log_gain[alone]) * (1 + 1e-9)
    z[moving] = np.copysign(depths, z[moving])
    kind, sizes = np.full(len(z), BEYOND_REACH), np.zeros((len(z), pilots.outputs))
    if not (points := MissingPoints.of(z, kind, log_ndtr(-depths), sizes)):
        return None
    points = measured(pilots, points, anchor)
    return points.take(points.steep)


def _are_missing(pilots: Pilots, points: Sample) -> Mask:
    missing = points.kinds > 0
    if held := pilots.space.held(points.z):
        missing[held.rows] = True
    return missing
