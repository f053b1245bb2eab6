"""Looking values up in tables: of polynomials, and of the bins of histograms."""

import math

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.kernels.jit import kernel


@kernel
def piecewise_polynomial(coefficients: Array, start: float, width: float, values: Array) -> None:
    """Replace each value by its cell's polynomial on [−1, 1]; by NaN outside all cells."""
    for i in range(values.size):
        place, total = (values[i] - start) / width, math.nan
        if 0 <= place < coefficients.shape[0]:
            cell = int(place)
            # From the value itself, so that it keeps all its digits.
            t = (values[i] - (start + (cell + 0.5) * width)) * (2 / width)
            total = 0.0
            for power in range(coefficients.shape[1]):
                total = total * t + coefficients[cell, power]
        values[i] = total


@kernel
def carry_tails(z: Array, dims: Indices, source: Array, target: Array, out: Array) -> None:
    """The signed tail masses of some columns, from one table of edges to another.

    Args:
        z: Normal scores, shape `(n, d)`.
        dims: The columns.
        source: For each, increasing tail masses at the edges of its bins; upper ones are negative.
        target: Those that they become.
        out: Shape `(n, len(dims))`.
    """
    last = source.shape[1] - 1
    for i in range(z.shape[0]):
        for k in range(dims.size):
            score = z[i, dims[k]]
            near = 0.5 * math.erfc(abs(score) * math.sqrt(0.5))
            lower, upper = (near, 1 - near) if score < 0 else (1 - near, near)
            is_upper = lower > source[k, last] if score < 0 else upper < -source[k, 0]
            tail, edge, step = -upper if is_upper else lower, 0, last >> 1
            while step:
                edge += step * (source[k, edge + step] <= tail)
                step >>= 1
            gap, rise = source[k, edge + 1] - source[k, edge], target[k, edge + 1] - target[k, edge]
            # From the edge that is nearer to 0, which keeps the digits of a far tail.
            edge += is_upper
            moved = target[k, edge] + ((tail - source[k, edge]) / gap * rise if gap else 0.0)
            out[i, k] = math.copysign(moved, tail)


@kernel
def binned_sums(z: Array, dims: Indices, width: float, table: Array, out: Array) -> None:
    """For each row, the sum over some columns of its bin's entry. The bins lie about 0."""
    bins = table.shape[1]
    for i in range(z.shape[0]):
        total = 0.0
        for k in range(dims.size):
            place = min(z[i, dims[k]] / width + bins // 2, bins - 1)
            total += table[k, int(place) if place > 0 else 0]
        out[i] = total


@kernel
def held_out_log_masses(places: Indices, own: Array, prior: Array, work: Array, out: Array) -> None:
    """For each row, Σ log(the weight of the other rows in its bin + that bin's `prior`)."""
    for place in range(work.size):
        work[place] = 0.0
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            work[places[i, j]] += own[i]
    for i in range(places.shape[0]):
        total, product = 0.0, 1.0
        for j in range(places.shape[1]):
            factor = max(work[places[i, j]] - own[i], 0.0) + prior[places[i, j]]
            if product * factor < 1e-300:  # one logarithm serves until then
                total, product = total + math.log(product), 1.0
            product *= factor
        out[i] = total + math.log(product)
