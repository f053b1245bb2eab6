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
# If a basis would take more, up to this many directions of random signs give the mean curvature
# (Hutchinson 1990).
_RANDOM_DIRECTIONS = 32
# The step of the differences along the axis, in standard deviations.
_STEP_ALONG = 0.05
# The step across the axis, in standard deviations. It spans a good part of the lines' spread.
_STEP_ACROSS = 0.5
# The differences may move a design point by this many standard deviations, along or across.
_FARTHEST_MOVE = 0.7
# With more curvature than this, times the depth, the lines would spread too little to be sure of
# a finite variance.
_MOST_OUTWARD_BEND = 0.8
# Noise blurs a boundary by this many of its standard deviations.
_BLURRING_LEVELS = 2.0
# One measurement of noise may be far too low for an interval. So the largest counts, of those along
# these multiples of the axis. Rays of one length would repeat their rounding errors.
_BLUR_LENGTHS = np.sqrt([1, 1 / 2, 1 / 3, 1 / 5])


def bent_normal(budget: PilotBudget, apex: Array) -> tuple[Proposal, Array] | None:
    """Bend a normal law along the boundary near a design point, if the boundary is smooth there.

    Returns:
        The proposal, and a more exact design point.
    """
    measured = _boundary(budget, apex)
    if measured is None:
        return None
    paraboloid, depth = measured
    most = _MOST_OUTWARD_BEND / max(depth, 1)
    capped = np.minimum(paraboloid.curvatures, most)
    paraboloid = replace(paraboloid, curvatures=capped, rest=min(paraboloid.rest, most))
    # FORM ends only near the design point. A Newton step on the paraboloid goes the rest.
    apex = paraboloid.nearest_point(depth, _FARTHEST_MOVE)
    curvatures, scales = paraboloid.bending(depth)
    d = apex.size
    loc = np.zeros(d)
    # A shear has a mean of 0, and the paraboloid should start at the apex.
    loc[0] = np.linalg.norm(apex) + curvatures.sum() / 2
    turn = Turn(np.vstack([apex, paraboloid.axes[1:]]))
    return Chain.of(Normal(d, loc=loc, scale=scales), Shear(d, curvatures), turn), apex


def blur_at(budget: PilotBudget, apex: Array, axis: Array) -> float:
    """Return how far noise blurs the boundary at a design point, along a unit vector."""
    margin, level = Derivatives(budget, safety_margin), 0.0
    for length in _BLUR_LENGTHS:
        noise = margin.noise(apex, length * axis[None])
        if noise is None or not noise.slope:
            break
        level = max(level, float(length * noise.level / noise.slope))
    return min(_BLURRING_LEVELS * level, 1.0)


def _boundary(budget: PilotBudget, apex: Array) -> tuple[Paraboloid, float] | None:
    """Measure the boundary near a design point by second differences of the safety margin.

    Returns:
        Its paraboloid, and the depth at which that meets its axis. The result is `None` if there
        is no room, if a point has no plain margin, or if the boundary is not near.
    """
    d, depth = apex.size, float(np.linalg.norm(apex))
    axis = apex / depth
    most = min(_CURVATURE_SHARE * budget.room, _MOST_DIFFERENCES)
    is_basis = 2 * (d - 1) <= most
    if is_basis:
        unturned = np.eye(d - 1, d, 1)
    else:
        count = int(min(most / 2, _RANDOM_DIRECTIONS))
        unturned = budget.pilots.rng().choice([-1.0, 1.0], (count, d)) * (np.arange(d) > 0)
    across = Turn(apex[None]).push(unturned)[0]
    k = len(across)
    # Without the mixed differences, the others still give the mean curvature.
    first, second = np.triu_indices(k if is_basis and k * (k + 3) / 2 <= most else 0, 1)
    # The axis comes last. It is shortened, since its step is.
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
    if is_basis:
        paraboloid = Paraboloid.of(axis, across, slope, hessian)
    else:
        mean_curvature = np.trace(hessian) / max(k, 1) / (d - 1)
        paraboloid = Paraboloid(axis[None], np.zeros(0), float(mean_curvature), np.zeros(d))
    return paraboloid, depth + local.value / fall


def _plain_margin(sample: Sample) -> Array:
    """Return the safety margins, with NaN where the measure gives a point a weight of its own."""
    return np.where(sample.log_factor == 0, safety_margin(sample), np.nan)
