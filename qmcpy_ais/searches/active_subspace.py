"""The directions in which an integrand varies: an active subspace (Constantine 2015)."""

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.paraboloid import fit_paraboloid
from qmcpy_ais.fitting.shapes import Directions
from qmcpy_ais.pilots.budget import MOST_DIRECTIONS, PilotBudget

_STEP = 1e-6
# Below this share of the variation a direction is rounding error in the differences.
INERT = 1e-10


def learn_directions(
    budget: PilotBudget, cloud: Cloud | None, count: int, central: bool = False
) -> Directions | None:
    """From gradients at up to `count` points of a cloud; `None` if the integrand is flat there.

    `central` differences take twice the evaluations, and are right to ten digits, not six.
    """
    pilots, d = budget.pilots, budget.pilots.d
    count = min(count, budget.affordable() // ((1 + central) * d + 2))
    if count < 2 or cloud is None:
        return None
    points, step = cloud.z[cloud.spaced(count)], _STEP * min(np.sqrt(cloud.variance) + 1e-4, 1)
    # One step in a random direction spares the other d where the integrand is an indicator.
    nudged = points + step * pilots.rng().standard_normal(points.shape)
    both = pilots.probe(np.vstack([points, nudged]))
    here, near = np.split(budget.target.smooth_parts(both), 2, axis=1)
    sloped = (here != near).any(0)
    if not sloped.any():
        return None

    def moved(by: float) -> Array:
        around = (points[sloped, None] + by * np.eye(d)).reshape(-1, d)
        return budget.target.smooth_parts(pilots.probe(around)).reshape(len(here), -1, d)

    there, back = moved(step), moved(-step) if central else here[:, sloped, None]
    with np.errstate(all="ignore"):
        gradients = (there - back).reshape(-1, d)
        # Only directions count, so that a step across a jump cannot drown the rest.
        gradients /= abs(gradients).max(1, keepdims=True)
        gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    usable = np.isfinite(gradients).all(1).reshape(len(here), -1)
    gradients, paraboloid = gradients[usable.ravel()], None
    if not len(gradients):
        return None
    # The first function that varies has the kinks and jumps, if it is the only output.
    first = int(usable.any(1).argmax())
    if budget.target.has_level_sets:
        rows = usable[first]
        paraboloid = fit_paraboloid(points[sloped][rows], gradients[: rows.sum()], cloud.mean)
    _, singular, axes = np.linalg.svd(gradients, full_matrices=False)
    shares = singular**2 / len(gradients)
    rank = min((shares > INERT).sum(), MOST_DIRECTIONS)
    return Directions(axes[:rank], shares[:rank], (gradients**2).mean(0), paraboloid)
