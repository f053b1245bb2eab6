"""The directions in which an integrand varies: an active subspace from finite differences."""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Cloud
from qmcpy_ais.adaptation.auto.curvature import Paraboloid, fit_paraboloid
from qmcpy_ais.adaptation.auto.study import MOST_DIRECTIONS, Study
from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Sample

_STEP = 1e-6
# Below this share of the variation a direction is rounding error in the differences.
_INERT = 1e-10


@dataclass(frozen=True, eq=False)
class Directions:
    """Where the gradients point.

    Attributes:
        count: How many there are.
        axes: Their principal directions as rows, without those in which nothing varies.
        shares: Each one's share of their squared length.
        by_coordinate: The same shares for the coordinates of z.
        paraboloid: What the level sets look like, if the integrand has one set of them.
    """

    count: int
    axes: Array
    shares: Array
    by_coordinate: Array
    paraboloid: Paraboloid | None = None

    @property
    def are_telling(self) -> bool:
        """Whether some directions stand out. If none does, a turn only disturbs symmetries."""
        d = self.by_coordinate.size
        chance = (1 + np.sqrt(d / self.count)) ** 2 / d
        return bool(self.shares.size < min(d, self.count) or self.shares[0] > min(chance, 0.9))


def learn_directions(study: Study, cloud: Cloud, count: int) -> Directions | None:
    """From gradients at up to `count` points of a cloud; `None` if the integrand is flat there."""
    pilots, d = study.pilots, study.pilots.d
    count = min(count, study.affordable(2**30) // (d + 2), len(cloud.z))
    if count < 1:
        return None
    rows = np.unique(cloud.weights.cumsum().searchsorted((np.arange(count) + 0.5) / count))
    points, step = cloud.z[rows], _STEP * min(np.sqrt(cloud.variance) + 1e-4, 1)
    # One step in a random direction spares the other d where the integrand is an indicator.
    nudged = points + step * pilots.rng().standard_normal(points.shape)
    both = pilots.probe(np.vstack([points, nudged]))
    here, near = np.split(_smooth_parts(study, both), 2, axis=1)
    sloped = (here != near).any(0)
    if not sloped.any():
        return None
    around = (points[sloped, None] + step * np.eye(d)).reshape(-1, d)
    there = _smooth_parts(study, pilots.probe(around)).reshape(len(here), -1, d)
    with np.errstate(all="ignore"):
        gradients = (there - here[:, sloped, None]).reshape(-1, d)
        # Only directions count, so that a step across a jump cannot drown the rest.
        gradients /= abs(gradients).max(1, keepdims=True)
        gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    usable = np.isfinite(gradients).all(1).reshape(len(here), -1)
    gradients, paraboloid = gradients[usable.ravel()], None
    if not len(gradients):
        return None
    # The first function that varies has the kinks and jumps, if it is the only output.
    first = int(usable.any(1).argmax())
    if study.target.needed.sum() == 1 and not pilots.ratio:
        paraboloid = fit_paraboloid(
            points[sloped][usable[first]], gradients[: usable[first].sum()], cloud.mean
        )
    _, singular, axes = np.linalg.svd(gradients, full_matrices=False)
    shares = singular**2 / len(gradients)
    rank = min((shares > _INERT).sum(), MOST_DIRECTIONS)
    return Directions(
        len(gradients), axes[:rank], shares[:rank], (gradients**2).mean(0), paraboloid
    )


def _smooth_parts(study: Study, sample: Sample) -> Array:
    """The functions to difference, as rows."""
    if sample.guide is not None:
        return sample.guide[None]
    return np.vstack([sample.values[study.target.needed], sample.log_factor])
