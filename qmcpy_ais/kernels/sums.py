"""These kernels reduce a chunk's values to sums and other statistics.

As NumPy calls, their fixed cost would exceed that of a small chunk itself. Arrays of two axes have
a row for each output.
"""

import math

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.kernels.jit import kernel, reducing_kernel, summing_kernel

# The number of terms in a partial sum. Such sums keep the rounding error near that of pairwise
# summation.
_PARTIAL_SUM_TERMS = 256
# The least positive normal number.
_TINY = 2.0**-1022
# A difference of two sums of squares has too few digits if it is less than this share of them.
_CANCELLING_SHARE = 1e-8
# The number of points in the grid over which Zhang and Stephens' estimate averages.
_PARETO_GRID_POINTS = 24


@summing_kernel
def total(terms: Array) -> float:
    """Return the sum of a flat array."""
    whole = 0.0
    for first in range(0, terms.size, _PARTIAL_SUM_TERMS):
        run = terms[first : first + _PARTIAL_SUM_TERMS]
        part = 0.0
        for i in range(run.size):
            part += run[i]
        whole += part
    return whole


@summing_kernel
def moments(y: Array, size: Array, out: Array) -> None:
    """Write the mean, root, link and rest of `estimation.sums.Moments` into the rows of `out`.

    The root is the length of an output's deviations from its mean. The link is their part along the
    deviations of the last output, and the rest is the length of what remains. Each row of `y` is
    divided by its entry of `size` on the way, so that no square overflows or underflows.
    """
    last, n = y.shape[0] - 1, y.shape[1]
    last_mean = last_scale = last_norm = 0.0
    for k in range(last, -1, -1):
        unit = size[k] if size[k] > _TINY else _TINY
        scale = 1 / unit
        mean = total(y[k]) / n
        if k == last:
            last_mean, last_scale = mean, scale
        squares = products = 0.0
        for i in range(n):
            own = _centred(y[k, i], mean, scale)
            squares += own * own
            products += own * _centred(y[last, i], last_mean, last_scale)
        if k == last:
            last_norm = math.sqrt(squares)
        link = products / last_norm if last_norm else 0.0
        left = 0.0 if k == last else squares - link * link
        if k < last and left < _CANCELLING_SHARE * squares:
            left, slope = 0.0, link / last_norm
            for i in range(n):
                along = slope * _centred(y[last, i], last_mean, last_scale)
                residual = _centred(y[k, i], mean, scale) - along
                left += residual * residual
        out[0, k] = mean
        out[1, k] = math.sqrt(squares) * unit
        out[2, k] = link * unit
        out[3, k] = math.sqrt(left) * unit


@kernel
def _centred(value: float, mean: float, scale: float) -> float:
    """This is no `summing_kernel`, since after reordering a product of scales might overflow."""
    return (value - mean) * scale


@kernel
def keep_largest(sizes: Array, heap: Array) -> None:
    """Fill `heap` with the largest absolute values of some sizes. The least of them comes first."""
    for k in range(heap.size):
        heap[k] = 0.0
    least = 0.0
    for i in range(sizes.size):
        size = abs(sizes[i])
        if size > least:
            # The new size replaces the least, and sinks past the lesser child while that is less.
            k, child = 0, 1
            while child < heap.size:
                child += heap[child + (child + 1 < heap.size)] < heap[child]
                if heap[child] >= size:
                    break
                heap[k] = heap[child]
                k, child = child, 2 * child + 1
            heap[k] = size
            least = heap[0]


@reducing_kernel
def mask_weights(values: Array, log_weight: Array, out: Array) -> tuple[float, float, bool]:
    """Copy the log-weights into `out`, with -inf at the points where every value is 0.

    Such a point may have any weight, which must not count as the largest.

    Returns:
        The largest |value|, the largest of those log-weights, and whether any weight is not 1.
    """
    for i in range(out.size):
        out[i] = 0.0
    for k in range(values.shape[0]):
        for i in range(out.size):
            size = abs(values[k, i])
            out[i] = size if size > out[i] else out[i]
    largest = 0.0
    heaviest = -math.inf
    weighted = 0
    for i in range(out.size):
        largest = out[i] if out[i] > largest else largest
        weighted += log_weight[i] != 0
        masked = log_weight[i] if out[i] > 0 else -math.inf
        heaviest = masked if masked > heaviest else heaviest
        out[i] = masked
    return largest, heaviest, weighted > 0


@reducing_kernel
def summarize(
    values: Array, log_weight: Array, y: Array, totals: Array, top: Array, out: Array
) -> None:
    """Reduce the weighted values `y`, whose columns come copy by copy.

    Args:
        values: The values before weighing, shape `(outputs, n)`.
        log_weight: The log-weights of the points, shape `(n,)`.
        y: The values times the weights, shape `(outputs, n)`.
        totals: Gets the sum of each copy, shape `(outputs, copies)`.
        top: Gets each output's largest |y| as a heap, if it has room for any.
        out: Its rows get Σ|y|, Σ|y·log_weight|, the number of hits, the least y and the greatest.
    """
    n = y.shape[1] // totals.shape[1]
    for k in range(y.shape[0]):
        hits = 0
        absolute = 0.0
        blurred = 0.0  # Σ|y·log_weight|, which measures the rounding error from the weights
        low, high = math.inf, -math.inf
        for i in range(y.shape[1]):
            value, log_size = y[k, i], abs(log_weight[i])
            hits += (values[k, i] != 0) & (log_weight[i] > -math.inf)
            absolute += abs(value)
            blurred += abs(value) * (log_size if log_size < 1e12 else 1e12)
            low = value if value < low else low
            high = value if value > high else high
        for copy in range(totals.shape[1]):
            totals[k, copy] = total(y[k, copy * n : (copy + 1) * n])
        if top.shape[1]:
            keep_largest(y[k], top[k])
        out[0, k] = absolute
        out[1, k] = blurred
        out[2, k] = hits
        out[3, k] = low
        out[4, k] = high


@kernel
def are_within(values: Array, exponent: Array, low: Array, high: Array) -> bool:
    """Tell whether each `values * exp(exponent)` surely lies between its row's `low` and `high`.

    NaN values do not count. A product that overflows or underflows is not surely within the range.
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
    """Write (1 + the largest |y − mean| / spread)² into `out` for each point.

    The largest is taken over the outputs. Outputs without any spread do not count.
    """
    for i in range(out.size):
        out[i] = 1.0
    for k in range(y.shape[0]):
        centre = mean[k]
        unit = spread[k]
        if unit > 0:
            for i in range(out.size):
                size = 1 + abs(y[k, i] - centre) / unit
                out[i] = size * size if size * size > out[i] else out[i]


@kernel
def sample_by_priority(
    sizes: Array, table: Array, start: int, work: Array, rows: Indices, log_copies: Array
) -> int:
    """Draw a priority sample (Duffield, Lund and Thorup 2007), and return its size.

    Args:
        sizes: The size of each item.
        table: Reciprocals of uniforms. An item's priority is its size times its entry. The table
            wraps around, and its length is a power of 2.
        start: The entry of the table that belongs to the first item.
        work: Room for as many numbers as `sizes` and `rows` have together, and one more.
        rows: Gets the indices of the items with the highest priorities.
        log_copies: Gets the log of the number of items that each of those stands for.
    """
    priorities = work[: sizes.size]
    heap = work[sizes.size :]
    count = 0
    for i in range(sizes.size):
        priorities[i] = sizes[i] * table[(start + i) & (table.size - 1)]
    keep_largest(priorities, heap)
    for i in range(sizes.size):
        if priorities[i] > heap[0]:
            rows[count] = i
            log_copies[count] = math.log(max(heap[0] / sizes[i], 1.0))
            count += 1
    return count


@kernel
def pareto_shape(excess: Array, quartile: float) -> float:
    """Estimate the shape of a generalized Pareto law, as Zhang and Stephens (2009) do.

    The excesses over a threshold must come in increasing order, and `quartile` is their lower
    quartile. The law's rate is averaged over a grid, with its profile likelihood as the weight.
    """
    peak = -math.inf  # the largest profile log-likelihood so far
    mass = 0.0  # the sum of the weights, in units of exp(peak)
    moment = 0.0  # the sum of the weights times the rates, in the same units
    for j in range(_PARETO_GRID_POINTS):
        rate = 1 / excess[-1] + (1 - math.sqrt(_PARETO_GRID_POINTS / (j + 0.5))) / (3 * quartile)
        if rate:  # few distinct values can put it at 0, where the profile is 0/0
            shape = _mean_log(excess, rate)
            profile = excess.size * (math.log(-rate / shape) - shape)
            old = math.exp(min(peak - profile, 0))
            new = math.exp(min(profile - peak, 0))
            peak = max(peak, profile)
            mass = old * mass + new
            moment = old * moment + new * rate
    return _mean_log(excess, moment / mass)


@kernel
def _mean_log(excess: Array, rate: float) -> float:
    """Return the mean of log(1 − rate·excess).

    One logarithm serves eight terms, whose product is kept less 1.
    """
    whole = product = 0.0
    for i in range(excess.size):
        product -= rate * excess[i] * (1 + product)
        if i & 7 == 7 or product < -0.5 or i == excess.size - 1:
            whole += math.log1p(product)
            product = 0.0
    return whole / excess.size
