"""Measure the curvatures at a design point, and bend a normal law along them.

This is the paraboloid of the second-order reliability method, or SORM (Breitung 1984).
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.fitting.paraboloid import Paraboloid
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.derivatives import Derivatives, OutOfRoom
from qmcpy_ais.proposals import Chain, Normal, Proposal, Shear, Turn
from qmcpy_ais.searches.tangents import safety_margin

# The share of the room that second differences across the axis may take.
_CURVATURE_SHARE = 1 / 4
# The most evaluations that they may take.
_MOST_DIFFERENCES = 512
# The step of the differences along the axis, in standard deviations.
_STEP_ALONG = 0.05
# The step across the axis, in standard deviations. It spans a good part of the lines' spread.
_STEP_ACROSS = 0.5
# The differences may move a design point by this many standard deviations, along or across.
_FARTHEST_MOVE = 0.7
# With more curvature than this, times the depth, the lines would spread too little to be sure of
# a finite variance.
_MOST_OUTWARD_BEND = 0.8


def bent_normal(budget: PilotBudget, apex: Array) -> tuple[Proposal, Array] | None:
    """Bend a normal law along the boundary near a design point, if the boundary is smooth there.

    Returns:
        The proposal, and a more exact design point.
    """
    measured = _boundary(budget, apex)
    if measured is None:
        return None
    paraboloid, depth = measured
    capped = np.minimum(paraboloid.curvatures, _MOST_OUTWARD_BEND / max(depth, 1))
    paraboloid = replace(paraboloid, curvatures=capped)
    # FORM ends only near the design point. A Newton step on the paraboloid goes the rest.
    apex = paraboloid.nearest_point(depth, _FARTHEST_MOVE)
    curvatures, scales = paraboloid.bending(depth)
    d = apex.size
    loc = np.zeros(d)
    # A shear has a mean of 0, and the paraboloid should start at the apex.
    loc[0] = np.linalg.norm(apex) + curvatures.sum() / 2
    turn = Turn(np.vstack([apex, paraboloid.axes[1:]]))
    return Chain.of(Normal(d, loc=loc, scale=scales), Shear(d, curvatures), turn), apex


def _boundary(budget: PilotBudget, apex: Array) -> tuple[Paraboloid, float] | None:
    """Measure the boundary near a design point by second differences of the safety margin.

    Returns:
        Its paraboloid, and the depth at which that meets its axis. The result is `None` if there
        is no room, if a point has no plain margin, or if the boundary is not near.
    """
    d, depth = apex.size, float(np.linalg.norm(apex))
    axis = apex / depth
    most = min(_CURVATURE_SHARE * budget.room, _MOST_DIFFERENCES)
    k = d - 1 if 2 * (d - 1) <= most else 0
    across = Turn(apex[None]).push(np.eye(k, d, 1))[0]
    # Without the mixed differences, the others still give the mean curvature.
    first, second = np.triu_indices(k if k * (k + 3) / 2 <= most else 0, 1)
    # The axis is the last direction. It is shortened, since its step is.
    shortening = _STEP_ALONG / _STEP_ACROSS
    directions = np.vstack([across, shortening * axis])
    margin = Derivatives(budget, _plain_margin, _STEP_ACROSS)
    try:
        local = margin.expansion(apex, directions, pairs=(first, second), central=False)
    except OutOfRoom:
        return None
    # The margin falls at this rate along the axis, which turns its changes into distances.
    fall = -local.slopes[k] / shortening
    if not (np.isfinite(local.hessian).all() and abs(local.value) < _FARTHEST_MOVE * fall):
        return None
    slope, hessian = local.slopes[:k] @ across / fall, local.hessian[:k, :k] / fall
    return Paraboloid.of(axis, across, slope, hessian), depth + local.value / fall


def _plain_margin(sample: Sample) -> Array:
    """Return the safety margins, with NaN where the measure gives a point a weight of its own."""
    return np.where(sample.log_factor == 0, safety_margin(sample), np.nan)
