"""Find the directions in which an integrand varies: its active subspace (Constantine 2015).

They are the principal axes of its gradients at points where it matters.
"""

from collections.abc import Callable

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.paraboloid import fit_paraboloid
from qmcpy_ais.fitting.shapes import Directions
from qmcpy_ais.kernels.svd import svd
from qmcpy_ais.pilots.budget import MOST_DIRECTIONS, PilotBudget
from qmcpy_ais.pilots.derivatives import FINE_STEP, Derivatives
from qmcpy_ais.pilots.noise import MOST_EVALUATIONS

# Below this share of the variation a direction is rounding error in the differences.
INERT = 1e-10
# The step shrinks with a narrow cloud. This many standard deviations are added to the cloud's
# width, so that rounding cannot swallow the step.
_LEAST_WIDTH = 1e-4
# The share of a round's funds for gradients.
_GRADIENT_SHARE = 1 / 3
# Gradients at this many points show a few directions. More dimensions get one point more each.
_GRADIENT_POINTS = 24


def affordable_gradients(budget: PilotBudget, funds: float, n: int, regions: int) -> int:
    """Return how many gradients each region should get, in a round whose trials have length `n`."""
    d = budget.pilots.d
    if budget.pilots.independent:
        return 0  # IID points gain nothing from the order of their axes
    useful = min(max(n / 4, _GRADIENT_POINTS), _GRADIENT_POINTS + d)
    return int(min(_GRADIENT_SHARE * min(funds, budget.room) / (d + 2) / regions, useful))


def learn_directions(
    budget: PilotBudget, cloud: Cloud | None, count: int, central: bool = False
) -> Directions | None:
    """Learn directions from the gradients at up to `count` points of a cloud.

    `central` differences take twice the evaluations, and are right to ten digits, not six. The
    result is `None` if the integrand is flat at those points, or if there is no room.
    """
    d = budget.pilots.d
    cost = (2 * d if central else d) + 2
    count = min(count, min(budget.affordable(), budget.room - MOST_EVALUATIONS) // cost)
    if count < 2 or cloud is None:
        return None
    width = min(np.sqrt(cloud.variance) + _LEAST_WIDTH, 1)
    points = cloud.z[cloud.spaced(count)]
    fine = Derivatives(budget, budget.target.smooth_parts, FINE_STEP * width)
    derivatives, values = fine.suited(points[0], width), None
    if derivatives is not fine:
        # It is noisy or flat. One step in a random direction spares the other d where it is flat.
        steps = budget.pilots.rng().standard_normal((len(points), 1, d))
        values, slopes = derivatives.forward(points, steps)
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
    _, singular, axes = svd(gradients, full_matrices=False)
    shares = singular**2 / len(gradients)
    rank = min((shares > INERT).sum(), MOST_DIRECTIONS)
    return Directions(axes[:rank], shares[:rank], (gradients**2).mean(0), paraboloid)


def pooled_directions(
    budget: PilotBudget, read: Callable[[Sample], Array], points: Array, step: float | None
) -> Array | None:
    """Return the principal axes of the gradients of several functions at some points, as rows.

    The functions that `read` gives must be in comparable units. Without a `step`, the differences
    are fine ones. The result is `None` if they are all flat.
    """
    if len(points) < 2:
        return None
    derivatives = Derivatives(budget, read, step or FINE_STEP)
    slopes = (derivatives if step else derivatives.suited(points[0])).forward(points).slopes
    if step is None:
        # Each point counts alike, so that a step across a jump cannot drown the rest.
        sizes = np.linalg.norm(slopes, axis=(0, 2), keepdims=True)
        slopes = slopes / np.where(sizes > 0, sizes, 1)
    gradients = slopes.reshape(-1, points.shape[1])
    gradients = gradients[np.isfinite(gradients).all(1) & gradients.any(1)]
    if not len(gradients):
        return None
    _, singular, axes = svd(gradients, full_matrices=False)
    return axes[: min((singular**2 > INERT * singular[0] ** 2).sum(), MOST_DIRECTIONS)]


def _unit_rows(vectors: Array) -> Array:
    """Scale vectors along the last axis to length 1. One that is 0 or not finite becomes NaN."""
    with np.errstate(all="ignore"):
        # The largest entry is divided out first, so that no square overflows.
        vectors = vectors / abs(vectors).max(-1, keepdims=True)
        return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))
