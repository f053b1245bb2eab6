"""Find the directions in which an integrand varies: its active subspace (Constantine 2015).

They are the principal axes of its gradients at points where it matters.
"""

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.paraboloid import fit_paraboloid
from qmcpy_ais.fitting.shapes import Directions
from qmcpy_ais.pilots.budget import MOST_DIRECTIONS, PilotBudget
from qmcpy_ais.pilots.derivatives import FINE_STEP, Derivatives

# Below this share of the variation a direction is rounding error in the differences.
INERT = 1e-10
# The step shrinks with a narrow cloud. This many standard deviations are added to the cloud's
# width, so that rounding cannot swallow the step.
_LEAST_WIDTH = 1e-4


def learn_directions(
    budget: PilotBudget, cloud: Cloud | None, count: int, central: bool = False
) -> Directions | None:
    """Learn directions from the gradients at up to `count` points of a cloud.

    `central` differences take twice the evaluations, and are right to ten digits, not six. The
    result is `None` if the integrand is flat at those points, or if there is no room.
    """
    d = budget.pilots.d
    cost = (2 * d if central else d) + 2
    count = min(count, budget.affordable() // cost)
    if count < 2 or cloud is None:
        return None
    step = FINE_STEP * min(np.sqrt(cloud.variance) + _LEAST_WIDTH, 1)
    derivatives = Derivatives(budget, budget.target.smooth_parts, step)

    # One step in a random direction spares the other d where the integrand is an indicator.
    points = cloud.z[cloud.spaced(count)]
    values, slopes = derivatives.forward(points, budget.pilots.rng().standard_normal((count, 1, d)))
    sloped = (abs(slopes[..., 0]) > 0).any(0)
    if not sloped.any():
        return None
    points, values = points[sloped], values[:, sloped]

    differences = derivatives.central if central else derivatives.forward
    # Only directions count, so that a step across a jump cannot drown the rest.
    gradients = _unit_rows(differences(points, values=values).slopes)
    usable = np.asarray(np.isfinite(gradients).all(2))
    if not usable.any():
        return None
    paraboloid = None
    if budget.target.has_level_sets:
        # The first function that varies has the kinks and jumps, if it is the only output.
        first = usable.any(1).argmax()
        rows = usable[first]
        paraboloid = fit_paraboloid(points[rows], gradients[first, rows], cloud.mean)
    gradients = gradients[usable]
    _, singular, axes = np.linalg.svd(gradients, full_matrices=False)
    shares = singular**2 / len(gradients)
    rank = min((shares > INERT).sum(), MOST_DIRECTIONS)
    return Directions(axes[:rank], shares[:rank], (gradients**2).mean(0), paraboloid)


def _unit_rows(vectors: Array) -> Array:
    """Scale vectors along the last axis to length 1. One that is 0 or not finite becomes NaN."""
    with np.errstate(all="ignore"):
        # The largest entry is divided out first, so that no square overflows.
        vectors = vectors / abs(vectors).max(-1, keepdims=True)
        return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))
