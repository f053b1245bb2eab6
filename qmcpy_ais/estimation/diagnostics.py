"""Signs that an error bar from replications alone would be too short."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.sums import pareto_shape

# The search for jumps sorts only the first points of a row, at most this number.
_MOST_SORTED_POINTS = 1024
# A gap in the sorted values is compared with this number of values on each side of it.
_NEIGHBOURS = 8
# The gap is a jump if its width is more than this multiple of the range of those neighbours.
_JUMP_TO_RANGE = 8
# Values lie far from 0 if their median exceeds this multiple of their range in absolute value.
_FAR_FROM_ZERO = 100

# The Pareto fit needs at least this number of values in the tail.
_FEWEST_TAIL_VALUES = 10
# The tail's values count as tied if their lower quartile of excess is below this share of the
# largest value.
_TIED_SHARE = 1e-12
# The prior of Pareto smoothed importance sampling pulls the fitted shape towards this value.
_PRIOR_SHAPE = 0.5
# That prior weighs as much as this number of values.
_PRIOR_COUNT = 10


def largest_jump(values: Array, log_weight: Array | None = None) -> Array:
    """Return the relative size of the largest jump in each row of values, or 0 if it has none.

    A jump is a gap in the sorted values that is far wider than the range of the values on either
    side of it. Its size is given as a share of the larger absolute value beside it.

    Args:
        values: Shape `(outputs, n)`.
        log_weight: Shape `(n,)`. If given, each jump is multiplied by the weight of the points
            beside it, and is given as a share of the largest weighted value.
    """
    values = values[:, :_MOST_SORTED_POINTS]
    ordered = np.sort(values)
    k = _NEIGHBOURS
    if ordered.shape[1] < 2 * k + 2:
        return np.zeros(len(values))
    # The lowest or highest level may have few points. So each end is padded with copies of the
    # value next to it, and that one neighbour stands in for all k.
    ordered = np.concatenate([ordered[:, [1] * k], ordered[:, 1:-1], ordered[:, [-2] * k]], axis=1)
    gaps = ordered[:, k + 1 : -k] - ordered[:, k : -k - 1]
    around = ordered[:, 2 * k + 1 :] - ordered[:, : -2 * k - 1] - gaps
    steps = np.where(gaps / _JUMP_TO_RANGE > around, gaps, 0)
    if log_weight is None or not steps.any():
        size = np.maximum(abs(ordered[:, k + 1 : -k]), abs(ordered[:, k : -k - 1]))
        return (steps / np.where(size > 0, size, 1)).max(1)
    log_weight = log_weight[:_MOST_SORTED_POINTS]
    weight = np.exp(log_weight - max(log_weight.max(), -1e300))
    peak = (abs(values) * weight).max(1)
    weight = np.pad(weight[np.argsort(values)], ((0, 0), (k - 1, k - 1)), "edge")
    # A point that crosses the jump has a weight that occurs on both sides of it. So take the
    # largest weight on each side, and then the smaller of the two.
    sides = sliding_window_view(weight, k, axis=1).max(2)
    beside = np.minimum(sides[:, 1 : -k - 1], sides[:, k + 1 : -1])
    return np.minimum((steps * beside).max(1) / np.where(peak > 0, peak, 1), 1)


def pareto_k(top: Array, hits: float) -> float:
    """Fit a generalized Pareto law to the largest values, and return its shape k.

    Moments of order 1/k and above are infinite. This is Zhang and Stephens' estimator, with the
    weak prior of Pareto smoothed importance sampling. It is NaN when there are too few values,
    and -inf when the largest are tied, as a bounded integrand's are.

    Args:
        top: The largest values, in increasing order.
        hits: The number of nonzero values in the whole sample. The fit uses at most a fifth.
    """
    size = min(top.size - 1, int(hits / 5))
    if size < _FEWEST_TAIL_VALUES or top[-1] == 0:
        return np.nan
    excess = (top[-size:] - top[-size - 1]) / top[-1]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile < _TIED_SHARE:
        return -np.inf
    shape = pareto_shape(excess, quartile)
    return float((size * shape + _PRIOR_COUNT * _PRIOR_SHAPE) / (size + _PRIOR_COUNT))


def baseline_of(values: Array) -> Array:
    """Return the constant to subtract from each row of values before it is weighted, or 0.

    If a large constant were weighted too, the noise of the weights would drown the part of the
    integrand that varies. The constant is a value that more than half of the row shares. Failing
    that, if the row lies far from 0, it is whichever extreme is nearer the median, so that the
    remainder has one sign and keeps its longer tail.
    """
    ordered = np.sort(values)
    low, middle, high = ordered[:, [0, values.shape[1] // 2, -1]].T
    nearer = np.where(middle - low <= high - middle, low, high)
    offset = np.where(abs(middle) / _FAR_FROM_ZERO > high - low, nearer, 0.0)
    return np.where((values == middle[:, None]).mean(1) > 0.5, middle, offset)
