"""The coordinates in which statisticians write their models: x on a line, log x on a half-line.

A hierarchy or a regression is simple in these coordinates, and a prior's quantile function would
hide its simplicity.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals import Spline
from qmcpy_ais.proposals.transport import Coordinates

# The number of knots of the spline that maps z to these coordinates.
_TABLE_KNOTS = 225
# The knots reach this number of standard deviations to either side of 0.
_TABLE_EDGE = 7.0
# The step in z of the central differences that give the spline's slopes.
_DIFFERENCE_STEP = 1e-4
# A coordinate that never differs from z by more than this, after scaling, is left as z.
_SAME_AS_Z = 1e-3


def unconstrained(laws: Sequence[Any], quantiles: Callable[[Array], Array]) -> Coordinates:
    """Return the unconstrained coordinates of independent laws.

    A coordinate stays z if its law is normal (or lognormal), is bounded on both sides, or is not
    smooth.
    """
    grid = np.linspace(-_TABLE_EDGE, _TABLE_EDGE, _TABLE_KNOTS)
    low, high = np.array([getattr(law, "support", lambda: (0, 0))() for law in laws], float).T
    with np.errstate(all="ignore"):
        z = np.add.outer([-_DIFFERENCE_STEP, 0, _DIFFERENCE_STEP], grid).ravel()
        x = quantiles(np.outer(z, np.ones(len(laws))))
        w = np.where(low > -np.inf, np.log(x - low), np.where(high < np.inf, -np.log(high - x), x))
        below, knots, above = w.T.reshape(len(laws), 3, _TABLE_KNOTS).swapaxes(0, 1)
        slopes = (above - below) / (2 * _DIFFERENCE_STEP)
        unit = slopes[:, [_TABLE_KNOTS // 2]]
        knots = (knots - knots[:, [_TABLE_KNOTS // 2]]) / unit
        slopes = slopes / unit
        smooth = ((slopes > 0) & (slopes < np.inf)).all(1) & (np.diff(knots) > 0).all(1)
        unbounded = high - low == np.inf
        unlike_z = abs(knots - grid).max(1) > _SAME_AS_Z
        dims = np.flatnonzero(smooth & unbounded & unlike_z)
    if not dims.size:
        return Coordinates()
    return Coordinates(
        tuple(dims.tolist()), Spline(dims.size, _TABLE_EDGE, knots[dims], slopes[dims])
    )
