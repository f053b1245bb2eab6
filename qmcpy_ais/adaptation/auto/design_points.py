"""The nearest points of failure, from the gradients of a limit state."""

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump
from qmcpy_ais.adaptation.auto.region import Region
from qmcpy_ais.adaptation.auto.study import Study
from qmcpy_ais.arrays import Array

_STEP = 1e-6
_MOST_STEPS = 5


def design_points(study: Study, z: Array) -> Array:
    """Where Hasofer and Lind's iteration ends from each row, for those rows from which it does.

    It jumps to the point of the tangent plane that is nearest the origin, so on a flat face it is
    exact at once, however much noise the start has in other directions.
    """
    d, ends = z.shape[1], [z[:0]]
    for _ in range(_MOST_STEPS):
        z = z[: study.affordable(2**30) // (d + 1)]
        if not len(z):
            break
        guide = study.pilots.probe((z[:, None] + _STEP * np.eye(d + 1, d, -1)).reshape(-1, d)).guide
        assert guide is not None
        with np.errstate(all="ignore"):
            values = guide.reshape(len(z), d + 1)
            slopes = (values[:, 1:] - values[:, :1]) / _STEP
            nearest = slopes * (((slopes * z).sum(1) - values[:, 0]) / (slopes**2).sum(1))[:, None]
            moved = np.linalg.norm(nearest - z, axis=1)
        ends.append(nearest[moved < 0.2])
        z = nearest[(moved >= 0.2) & (moved < 50)]
    return np.vstack(ends)


def faces_at(points: Array) -> list[Region]:
    """A region just behind each distinct design point."""
    distinct: list[Array] = []
    for point in points:
        if all(np.linalg.norm(point - other) > 0.5 for other in distinct):
            distinct.append(point)
    return [Region(Bump.round(z * (1 + 1 / (1 + z @ z))), anchored=True) for z in distinct]
