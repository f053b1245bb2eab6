"""Finding a jump that a stage's replications cannot show, by zooming in along diagonals.

Beside a step along one axis, nearly every randomization of a net puts the same number of points
past the step. So all agree on a value that is wrong by up to one point's share of the jump. A
diagonal crosses every such step. In a closer look a fourth difference shrinks, unless it is a jump.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from qmcpy_ais.arrays import Array
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.incumbent import Incumbent

# The number of diagonals. One would do, but a jump may have no height where a diagonal crosses it.
_DIAGONALS = 6
# The points on each, and in each closer look.
_POINTS = 32
# Their places, as shares of the stretch that is looked at.
_PLACES = np.linspace(0, 1, _POINTS)
# The most closer looks. Each is about eight times as close as the last.
_ZOOMS = 3
# The order of the differences.
_ORDER = 4
# The largest such difference across a jump is this many times its height.
_DIFFERENCE_PER_HEIGHT = 3
# A jump keeps at least this share of its height in a closer look. A kink keeps an eighth.
_KEPT_SHARE = 0.5
# The interval allows for about this many points that cross a jump.
_CROSSING_POINTS = 5
# A jump matters if that would be more than this share of the tolerance.
_TELLING_SHARE = 1 / 4
# The slopes of a diagonal's coordinates differ by up to this factor, so they cross steps apart.
_MOST_SLOPE = 1.25


def search(budget: PilotBudget, incumbent: Incumbent) -> Array | None:
    """Return any jumps that would widen a stage's interval, as `Tally.jump` gives them."""
    review, met = incumbent.review, incumbent.review.value_range
    tally, cost = review.sums.stage.tally, incumbent.estimator.cost
    assert tally
    observations = incumbent.evaluations / cost
    # These heights are in the units of the weighted values that the stage has met.
    unit = np.exp(review.log_scale - met.log_scale) * observations / _CROSSING_POINTS
    largest = tally.top[:, -1]
    least = unit * np.maximum(review.error, _TELLING_SHARE * review.tolerance)
    outputs = np.flatnonzero(met.high - met.low > np.maximum(least, 2 * review.jump * largest))
    count = min(_DIAGONALS, budget.room // (cost * _POINTS * (_ZOOMS + 1)))
    if not (outputs.size and count):
        return None

    rng, d = budget.pilots.rng(), budget.pilots.d
    slopes = rng.choice([-1.0, 1.0], (count, d)) * rng.uniform(1, _MOST_SLOPE, (count, d))
    # Further out no point of the stage lies, and a step there is a rare term.
    reach = -ndtri(1 / (observations + 2))
    ends = reach * (np.array([-1, 1]) + rng.uniform(-1, 1, (count, 1)) / _POINTS)
    before = np.full((outputs.size, count), np.inf)
    for _ in range(_ZOOMS + 1):
        t = ends[:, :1] + np.diff(ends) * _PLACES
        values = _weighted(budget, incumbent, t[..., None] * slopes[:, None])[outputs]
        heights = abs(np.diff(values.reshape(-1, *t.shape), _ORDER)) / _DIFFERENCE_PER_HEIGHT
        # A jump far out on a diagonal has fewer points beyond it than the interval allows for.
        beyond = observations * ndtr(-abs(t[:, _ORDER // 2 : -_ORDER // 2]))
        heights = np.where(heights < np.inf, heights, 0) * np.minimum(beyond / _CROSSING_POINTS, 1)
        harms = (heights / np.maximum(least[outputs], 1e-300)[:, None, None]).max(0)
        lines = np.flatnonzero(harms.max(1) > 1)
        places = harms[lines].argmax(1)
        now = heights[:, lines, places]
        jumps = np.where(now > _KEPT_SHARE * before[:, lines], now, 0.0).max(1, initial=0)
        if not lines.size:
            break
        ends = np.column_stack([t[lines, places], t[lines, places + _ORDER]])
        slopes, before = slopes[lines], now
    if not jumps.any():
        return None
    shares = np.zeros_like(largest)
    shares[outputs] = np.minimum(jumps / largest[outputs], 1)
    return shares


def _weighted(budget: PilotBudget, incumbent: Incumbent, noise: Array) -> Array:
    """Return the stage's observations at some noise, and NaN where there is no number."""
    met, flat = incumbent.review.value_range, noise.reshape(-1, noise.shape[-1])
    points = incumbent.estimator.observe(flat, budget.probe, met.baseline)
    values = replace(points, values=points.less(met.baseline))
    return np.where(points.kinds > 0, np.nan, values.scaled(met.log_scale - points.log_weight))
