"""Refusing a posterior that is narrower than floats can resolve in standard normal space.

All the points of a proposal would round to a few points, which would agree on a wrong mean.
"""

import numpy as np

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.pilots.protocol import Pilots

# The number of the heaviest important points that are compared.
_HEAVIEST_POINTS = 4
# A coordinate of z is suspect if those points all lie within this distance along it.
_SUSPECT_DISTANCE = 1e-9
# A step of this length in z spans some hundreds of the values that a map of z can tell apart.
_STEP = 1e-12
# A normal log-density falls by this much over ten standard deviations. No model's noise does.
_LOG_FALL = 50.0


def check_resolution(pilots: Pilots) -> None:
    """Raise if the log-weight falls steeply within a tiny step on both sides of its top."""
    points = pilots.important.kept.points
    if len(points) < _HEAVIEST_POINTS or pilots.remaining < 3:
        return
    heaviest_first = np.argsort(-(points.log_factor + points.log_weight), kind="stable")
    z = points.z[heaviest_first[:_HEAVIEST_POINTS]]
    spreads = np.ptp(z, axis=0)
    j = int(spreads.argmin())
    if spreads[j] > _SUSPECT_DISTANCE:
        return
    around = z[0] + np.outer([-_STEP, 0, _STEP], np.arange(pilots.d) == j)
    before, top, after = pilots.probe(around).log_factor
    if top - max(before, after) > _LOG_FALL + 1e-12 * abs(top):
        x = pilots.space.points(around)[0][:, j]
        raise ParameterError(
            f"The posterior is too narrow to resolve: in x[{j}] its width is below "
            f"{abs(x[2] - x[0]) / 2:.0e}, near {x[1]:.3g}. Change the scale and the origin of that "
            "coordinate, so that its values and their spread are nearer to 1. If the log-weight "
            "overflows there, check its sign."
        )
