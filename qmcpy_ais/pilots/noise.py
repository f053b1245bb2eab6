"""Measure the noise in a function's values, such as rounding or the error of a solver.

The level is read off high differences of values along short rays, in which the smooth part of the
function cancels (Moré and Wild 2011). Most models are exact, so a cheaper test comes first.

All lengths are multiples of a direction whose entries are about one standard deviation each.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array

# The cheap test takes slopes at both ends of a stretch of this length.
_STRETCH = 0.05
# Those slopes are taken over a step this short, which any noise that matters would spoil.
_TINY_STEP = 1e-9
# Two slopes agree if they differ by at most this share.
_AGREEING_SHARE = 0.01
# The slope at the start is at most this multiple of the others. For a parabola it is 3.
_STEEPEST_START = 10.0
# The places of the cheap test: one tiny step at the start of the stretch, and two at its end.
_TEST_PLACES = _STRETCH * np.array([1, 1, 2, 2, 2]) + _TINY_STEP * np.array([0, 1, 0, 1, 2.6])
# The places on a ray. They are uneven, since the rounding errors of a line repeat at even ones.
_RAY_PLACES = 0.03 * np.sqrt([0, 1, 5, 11, 17])
# The rays run both ways along this many directions.
_DIRECTIONS = 2

# The most evaluations that the test and the measurement take together.
MOST_EVALUATIONS = _TEST_PLACES.size + 1 + 2 * _DIRECTIONS * (_RAY_PLACES.size - 1)


class Noise(NamedTuple):
    """This compares the noise of some functions with their smooth parts near one point.

    Attributes:
        level: The standard deviation of the noise in each function.
        slope: About the length of its gradient.
        curvature: About the size of its second derivative along a ray.
    """

    level: Array
    slope: Array
    curvature: Array


def is_exact(function: Callable[[Array], Array], d: int) -> bool:
    """Tell whether the finest differences of a function near 0 give its true slopes.

    Two such slopes at one place must agree. The slope over a whole stretch must also lie between
    those at its ends, as it does across a kink, and does not if a term is flat between roundings.
    The tiny step at the start may cross a rounding, so its slope must not dwarf the others either.

    Args:
        function: Maps moves of the shape `(n, d)` to values of the shape `(..., n)`.
        d: The dimension of a move.
    """
    values = function(np.outer(_TEST_PLACES, _directions(d)[0]))
    with np.errstate(all="ignore"):
        start, whole, end, again = (np.diff(values) / np.diff(_TEST_PLACES)).T
        outside = abs(whole - (start + end) / 2) - abs(end - start) / 2
        disagree = np.maximum(abs(end - again), outside) > _AGREEING_SHARE * abs(whole)
        disagree |= abs(start) > _STEEPEST_START * np.maximum(abs(whole), abs(end))
    # If nothing has changed, the values may be rounded coarsely.
    return bool(np.any(whole != 0) and not disagree.any())


def measure_noise(function: Callable[[Array], Array], d: int) -> Noise:
    """Measure the noise near 0 of a function such as `is_exact` takes.

    A kink, a jump or a wall spoils at most one of two opposite rays, so the lesser counts.
    """
    rays = np.vstack([_directions(d), -_directions(d)])
    moves = (_RAY_PLACES[1:, None] * rays[:, None]).reshape(-1, d)
    values = function(np.vstack([np.zeros(d), moves]))
    with np.errstate(all="ignore"):
        rises = (values[..., 1:] - values[..., :1]).reshape(*values.shape[:-1], len(rays), -1)
        # Row k of these weights gives the coefficient of the k-th power in the interpolant.
        weights = np.linalg.inv(np.vander(_RAY_PLACES, increasing=True))
        levels = abs(rises @ weights[-1, 1:]) / np.linalg.norm(weights[-1])
        parabola = np.linalg.pinv(np.vander(_RAY_PLACES, 3, increasing=True))
        curvatures = 2 * abs(rises @ parabola[-1, 1:])
        slopes = abs(rises[..., -1]) / _RAY_PLACES[-1]
    lesser = np.fmin(*np.split(np.array([levels, slopes, curvatures]), 2, axis=-1))
    return Noise(*np.where(np.isfinite(lesser), lesser, 0).max(-1))


@lru_cache(maxsize=8)
def _directions(d: int) -> Array:
    """Return directions that favour no pattern of the inputs. They are the same in every run."""
    uniform = np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS, d))
    return np.asarray(uniform + np.sign(uniform) / 2)
