"""Stepping outward by factors, for an integrand under Lebesgue's measure.

There the sampler's scale says nothing of where the integral lies, and small values bound nothing.
So rays run far out in equal steps of the log of the radius, as in directional simulation (Bjerager
1988). For one bell, the log of the mass in each step is concave along every ray, whether its tail
is light or falls like a power. Where it bends upward, another part has taken over.
"""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from qmcpy_ais.arrays import Array
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit

# The number of rays in more than one dimension. Half of them are opposite to the others.
_RAYS = 16
# Each step goes this many times as far out as the last.
_STEP_FACTOR = 2**0.5
# The steps of a first stretch, which ends at 4,096 standard deviations of the sampler. The points
# of Lebesgue's measure lie a million times its scale away by then.
_FIRST_STEPS = 24
# If the mass still rises there, this many further steps reach as far as those points go.
_FURTHER_STEPS = 4
# The log of the mass must bend upward by this much to show another part.
_LOG_BEND = 1.0


def step_outward(budget: PilotBudget, limit: DetectionLimit) -> Array:
    """Add what lies beyond a detection limit to the important points.

    Returns:
        The points at which another part has taken over. An ascent from those may find its top.
    """
    d, rng = budget.pilots.d, budget.pilots.rng()
    pairs = min(_RAYS // 2 if d > 1 else 1, budget.room // (2 * (_FIRST_STEPS + _FURTHER_STEPS)))
    if not pairs:
        return np.zeros((0, d))
    directions = rng.standard_normal((pairs, d))
    directions = np.vstack([directions, -directions])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Each ray starts at a random part of a step, which makes the sum over its steps unbiased.
    starts = np.sqrt(d) * _STEP_FACTOR ** rng.random((2 * pairs, 1)) * directions

    z, log_masses = _stretch(budget, limit, starts, range(_FIRST_STEPS))
    if (log_masses[..., -1] > log_masses[..., -2]).any():
        _stretch(budget, limit, starts, range(_FIRST_STEPS, _FIRST_STEPS + _FURTHER_STEPS))
    with np.errstate(invalid="ignore"):
        is_bent = np.diff(log_masses, 2) > _LOG_BEND
    return z[:, 2:][(is_bent & (log_masses[..., 2:] > -np.inf)).any(0)]


def _stretch(
    budget: PilotBudget, limit: DetectionLimit, starts: Array, steps: range
) -> tuple[Array, Array]:
    """Take some steps along each ray. Return the points, and the log of each output's masses."""
    rays, d = starts.shape
    z = _STEP_FACTOR ** np.array(steps)[:, None] * starts[:, None]
    points = budget.probe(z)
    # The density of the log of a normal point's radius, times the length of a step.
    half_squares = (points.z**2).sum(1) / 2
    log_weight = d / 2 * np.log(half_squares) - half_squares - gammaln(d / 2)
    points = replace(points, log_weight=log_weight + np.log(2 * np.log(_STEP_FACTOR) / rays))
    budget.pilots.record(points.take(limit.leaves_out(points) & (points.kinds == 0)))
    log_masses = limit.target.log_sizes(points) + points.log_weight
    return z, log_masses.reshape(-1, rays, len(steps))
