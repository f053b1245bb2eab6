"""Signs that an error bar from replications alone would be too short."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.sums import pareto_shape

_NEIGHBOURS = 8
# Values lie far from 0 if their size is this many times their range.
_FAR_FROM_ZERO = 100


def largest_jump(values: Array, log_weight: Array | None = None) -> Array:
    """For each row, the largest step in the sorted values, as a share of their size there; or 0.

    A step is a gap far wider than the spread of the values on either side of it. With a
    `log_weight`, it is weighed, and a share of the largest weighted value.
    """
    ordered, k = np.sort(values[:, :1024]), _NEIGHBOURS
    if ordered.shape[1] < 2 * k + 2:
        return np.zeros(len(values))
    # Where a level at an end has few points, its one neighbour must do.
    ordered = np.concatenate([ordered[:, [1] * k], ordered[:, 1:-1], ordered[:, [-2] * k]], axis=1)
    gaps = ordered[:, k + 1 : -k] - ordered[:, k : -k - 1]
    around = ordered[:, 2 * k + 1 :] - ordered[:, : -2 * k - 1] - gaps
    steps = np.where(gaps / 8 > around, gaps, 0)
    if log_weight is None or not steps.any():
        size = np.maximum(abs(ordered[:, k + 1 : -k]), abs(ordered[:, k : -k - 1]))
        return (steps / np.where(size > 0, size, 1)).max(1)
    weight = np.exp(log_weight[:1024] - max(log_weight[:1024].max(), -1e300))
    peak = (abs(values[:, :1024]) * weight).max(1)
    weight = np.pad(weight[np.argsort(values[:, :1024])], ((0, 0), (k - 1, k - 1)), "edge")
    # A point that crosses the step has a weight that is met on both of its sides.
    sides = sliding_window_view(weight, k, axis=1).max(2)
    beside = np.minimum(sides[:, 1 : -k - 1], sides[:, k + 1 : -1])
    return np.minimum((steps * beside).max(1) / np.where(peak > 0, peak, 1), 1)


def pareto_k(top: Array, hits: float) -> float:
    """The shape k of a generalized Pareto law fitted to the largest values, sorted upward.

    Moments of order 1/k and above are infinite. This is Zhang and Stephens' estimator, with the
    weak prior of Pareto smoothed importance sampling. It is NaN when there are too few values,
    and -inf when the largest are tied, as a bounded integrand's are.
    """
    size = min(top.size - 1, int(hits / 5))
    if size < 10 or top[-1] == 0:
        return np.nan
    excess = (top[-size:] - top[-size - 1]) / top[-1]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile < 1e-12:
        return -np.inf
    return float((size * pareto_shape(excess, quartile) + 5) / (size + 10))


def baseline_of(values: Array) -> Array:
    """For each row, the constant that would drown the rest of it if both were weighed; or 0.

    That is a value which more than half of the row shares. Or if the row lies far from 0, it is
    the end nearer its middle, so that the rest has one sign and keeps its longer tail.
    """
    ordered = np.sort(values)
    low, middle, high = ordered[:, [0, values.shape[1] // 2, -1]].T
    nearer = np.where(middle - low <= high - middle, low, high)
    offset = np.where(abs(middle) / _FAR_FROM_ZERO > high - low, nearer, 0.0)
    return np.where((values == middle[:, None]).mean(1) > 0.5, middle, offset)
