"""Reductions of a chunk's values. As NumPy calls, their fixed cost would pass a small chunk's own.

Arrays of two axes have a row for each output.
"""

import math

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.kernels.jit import kernel, summing_kernel

# Partial sums of so many terms keep the rounding error near that of pairwise summation.
_RUN = 256
_TINY = 2.0**-1022
# A difference of two sums of squares has too few digits if it is less than this share of them.
_CANCELLING = 1e-8


@summing_kernel
def total(terms: Array) -> float:
    """The sum of a flat array."""
    whole = 0.0
    for first in range(0, terms.size, _RUN):
        run, part = terms[first : first + _RUN], 0.0
        for i in range(run.size):
            part += run[i]
        whole += part
    return whole


@summing_kernel
def moments(y: Array, size: Array, out: Array) -> None:
    """The mean, root, link and rest of `estimation.sums.Moments`, as the rows of `out`."""
    last = y.shape[0] - 1
    last_mean = last_scale = last_norm = 0.0
    for k in range(last, -1, -1):
        unit = max(size[k], _TINY)
        mean, scale = total(y[k]) / y.shape[1], 1 / unit
        if k == last:
            last_mean, last_scale = mean, scale
        squares, products = _products(y[k], mean, scale, y[last], last_mean, last_scale)
        if k == last:
            last_norm = math.sqrt(squares)
        out[0, k], out[1, k] = mean, math.sqrt(squares) * unit
        out[2, k] = products / last_norm * unit if last_norm else 0.0
        left = squares - (products / last_norm) ** 2 if last_norm else squares
        if k == last:
            left = 0.0
        elif left < _CANCELLING * squares:
            slope = products / last_norm**2
            left = _residuals(y[k], mean, scale, y[last], last_mean, last_scale, slope)
        out[3, k] = math.sqrt(left) * unit


@kernel
def _products(
    a: Array, a_mean: float, a_scale: float, b: Array, b_mean: float, b_scale: float
) -> tuple[float, float]:
    """Not reordered, or a product of two scales might overflow."""
    squares = products = 0.0
    for i in range(a.size):
        centred = (a[i] - a_mean) * a_scale
        squares += centred * centred
        products += centred * ((b[i] - b_mean) * b_scale)
    return squares, products


@kernel
def _residuals(
    a: Array, a_mean: float, a_scale: float, b: Array, b_mean: float, b_scale: float, slope: float
) -> float:
    """The squares that a regression of a on b with this slope leaves."""
    squares = 0.0
    for i in range(a.size):
        residual = (a[i] - a_mean) * a_scale - slope * ((b[i] - b_mean) * b_scale)
        squares += residual * residual
    return squares


@kernel
def keep_largest(sizes: Array, heap: Array) -> None:
    """Fill `heap` with the largest of some sizes, none negative. The least of them comes first."""
    for k in range(heap.size):
        heap[k] = 0.0
    for i in range(sizes.size):
        size, k, child = sizes[i], 0, 1
        if size > heap[0]:
            while child < heap.size:
                child += heap[min(child + 1, heap.size - 1)] < heap[child]
                if heap[child] >= size:
                    break
                heap[k] = heap[child]
                k, child = child, 2 * child + 1
            heap[k] = size


@kernel
def mask_weights(values: Array, log_weight: Array, out: Array) -> tuple[float, float, bool]:
    """The log-weights, with -inf where every value is 0, since such a point may have any weight.

    Returns:
        The largest |value|, the largest of those log-weights, and whether any weight is not 1.
    """
    largest, heaviest, weighted = 0.0, -math.inf, False
    for i in range(out.size):
        out[i] = 0.0
        weighted |= log_weight[i] != 0
    for k in range(values.shape[0]):
        for i in range(out.size):
            out[i] = max(out[i], abs(values[k, i]))
    for i in range(out.size):
        largest = max(largest, out[i])
        out[i] = log_weight[i] if out[i] else -math.inf
        heaviest = max(heaviest, out[i])
    return largest, heaviest, weighted


@summing_kernel
def summarize(
    values: Array, log_weight: Array, y: Array, sizes: Array, totals: Array, top: Array, out: Array
) -> None:
    """Reduce the weighted values `y`, which come copy by copy.

    Args:
        values: Before weighing.
        log_weight: Their log-weights.
        y: Their products.
        sizes: Room for one row.
        totals: Gets the sum of each copy.
        top: Gets the largest |y|, as a heap, if it has room for any.
        out: Its rows get Σ|y|, Σ|y·log_weight|, the hits, the least y and the greatest.
    """
    n = y.shape[1] // totals.shape[1]
    for k in range(y.shape[0]):
        row, hits, blurred, low, high = y[k], 0, 0.0, math.inf, -math.inf
        for i in range(row.size):
            sizes[i] = abs(row[i])
            hits += (values[k, i] != 0) & (log_weight[i] > -math.inf)
            blurred += sizes[i] * min(abs(log_weight[i]), 1e12)
        for i in range(row.size):
            low, high = min(low, row[i]), max(high, row[i])
        for copy in range(totals.shape[1]):
            totals[k, copy] = total(row[copy * n : (copy + 1) * n])
        if top.shape[1]:
            keep_largest(sizes, top[k])
        out[0, k], out[1, k], out[2, k] = total(sizes), blurred, hits
        out[3, k], out[4, k] = low, high


@kernel
def are_within(values: Array, exponent: Array, low: Array, high: Array) -> bool:
    """Whether each `values * exp(exponent)` is surely in its row's range. NaN values do not count.

    A product that overflows or underflows is not.
    """
    for i in range(exponent.size):
        weight = math.exp(exponent[i])
        for k in range(values.shape[0]):
            y = values[k, i] * weight
            held = low[k] <= y <= high[k] and (abs(y) > _TINY or values[k, i] == 0)
            if not (held or math.isnan(values[k, i])):
                return False
    return True


@kernel
def squared_deviations(y: Array, mean: Array, spread: Array, out: Array) -> None:
    """(1 + the largest |y − mean| / spread)² at each point. Outputs of no spread do not count."""
    for i in range(out.size):
        out[i] = 1.0
    for k in range(y.shape[0]):
        centre, unit = mean[k], spread[k]
        if unit > 0:
            for i in range(out.size):
                size = 1 + abs(y[k, i] - centre) / unit
                out[i] = max(out[i], size * size)


@kernel
def sample_by_priority(
    sizes: Array, table: Array, start: int, work: Array, rows: Indices, log_copies: Array
) -> int:
    """Fill `rows` with those of the highest `sizes * table[start:]`, and say how many they are.

    `table` wraps around, and its length is a power of 2. `work` has room for both sizes and rows,
    and one number more.
    """
    priorities, heap, count = work[: sizes.size], work[sizes.size :], 0
    for i in range(sizes.size):
        priorities[i] = sizes[i] * table[(start + i) & (table.size - 1)]
    keep_largest(priorities, heap)
    for i in range(sizes.size):
        if priorities[i] > heap[0]:
            rows[count], log_copies[count] = i, math.log(max(heap[0] / sizes[i], 1.0))
            count += 1
    return count


@kernel
def pareto_shape(excess: Array, quartile: float) -> float:
    """Zhang and Stephens' estimate, from excesses in increasing order."""
    peak, mass, moment = -math.inf, 0.0, 0.0
    for j in range(24):
        rate = 1 / excess[-1] + (1 - math.sqrt(24 / (j + 0.5))) / (3 * quartile)
        if rate:  # few distinct values can put it at 0, where the profile is 0/0
            shape = _mean_log(excess, rate)
            profile = excess.size * (math.log(-rate / shape) - shape)
            old, new = math.exp(min(peak - profile, 0)), math.exp(min(profile - peak, 0))
            peak, mass, moment = max(peak, profile), old * mass + new, old * moment + new * rate
    return _mean_log(excess, moment / mass)


@kernel
def _mean_log(excess: Array, rate: float) -> float:
    """Of 1 − rate·excess. One logarithm serves eight terms, whose product is kept less 1."""
    whole = product = 0.0
    for i in range(excess.size):
        product -= rate * excess[i] * (1 + product)
        if i & 7 == 7 or product < -0.5 or i == excess.size - 1:
            whole, product = whole + math.log1p(product), 0.0
    return whole / excess.size
