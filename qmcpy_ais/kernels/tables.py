"""These kernels look values up in tables: of polynomials, and of the bins of histograms."""

import math

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.kernels.jit import kernel


@kernel
def piecewise_polynomial(coefficients: Array, start: float, width: float, values: Array) -> None:
    """Replace each value by the polynomial of its cell, or by NaN if it is outside all cells.

    The cells have the given `width`, from `start` on. Each row of `coefficients` holds one cell's
    polynomial, highest power first, in a variable that runs from −1 to 1 across the cell.
    """
    for i in range(values.size):
        place = (values[i] - start) / width
        total = math.nan
        if 0 <= place < coefficients.shape[0]:
            cell = int(place)
            # This comes from the value and not from `place`, so that it keeps all its digits.
            t = (values[i] - (start + (cell + 0.5) * width)) * (2 / width)
            total = 0.0
            for power in range(coefficients.shape[1]):
                total = total * t + coefficients[cell, power]
        values[i] = total


@kernel
def carry_tails(z: Array, source: Array, target: Array, edges: Indices, masses: Array) -> None:
    """Carry the signed tail masses of some normal scores from one table of edges to another.

    Args:
        z: The scores, with a row for each coordinate.
        source: For each coordinate, the increasing tail masses at the edges of its bins. The upper
            tails are negative.
        target: The tail masses that those become. Between the edges the map is linear.
        edges: Room for an index for each score of a row.
        masses: On entry the lesser tail mass of each score, and then the carried one.
    """
    last = source.shape[1] - 1
    for k in range(z.shape[0]):
        old, new, tails = source[k], target[k], masses[k]
        most_lower, most_upper = old[last], -old[0]
        for i in range(tails.size):
            lower = tails[i] if z[k, i] < 0 else 1 - tails[i]
            upper = 1 - tails[i] if z[k, i] < 0 else tails[i]
            is_upper = lower > most_lower if z[k, i] < 0 else upper < most_upper
            tails[i] = -upper if is_upper else lower
            edges[i] = 0
        # All scores take each step of the bisection together, so that none waits for its last.
        step = last >> 1
        while step:
            for i in range(tails.size):
                edges[i] += step * (old[np.uint64(edges[i] + step)] <= tails[i])
            step >>= 1
        for i in range(tails.size):
            edge, tail = edges[i], tails[i]
            gap, rise = old[edge + 1] - old[edge], new[edge + 1] - new[edge]
            # Interpolate from the edge that is nearer to 0, which keeps the digits of a far tail.
            edge += math.copysign(1.0, tail) < 0
            moved = new[edge] + ((tail - old[edge]) / gap * rise if gap else 0.0)
            tails[i] = math.copysign(moved, tail)


@kernel
def binned_sums(z: Array, dims: Indices, width: float, table: Array, out: Array) -> None:
    """For each row of `z`, sum the entries of `table` for the bins of the columns `dims`.

    Row k of `table` belongs to column `dims[k]`. The bins have the given `width` and lie evenly
    about 0, and the outermost are endless.
    """
    bins = table.shape[1]
    for i in range(z.shape[0]):
        total = 0.0
        for k in range(dims.size):
            place = min(z[i, dims[k]] / width + bins // 2, bins - 1)
            total += table[k, int(place) if place > 0 else 0]
        out[i] = total


@kernel
def held_out_log_masses(places: Indices, own: Array, prior: Array, work: Array, out: Array) -> None:
    """Write Σ log(the other rows' weight in a bin + the bin's `prior`) over each row's bins.

    Args:
        places: The indices of each row's bins, shape `(n, d)`.
        own: The weight of each row.
        prior: A weight for each bin.
        work: Room for a number for each bin.
        out: Gets the sum for each row.
    """
    for place in range(work.size):
        work[place] = 0.0
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            work[places[i, j]] += own[i]
    for i in range(places.shape[0]):
        total = 0.0
        product = 1.0
        for j in range(places.shape[1]):
            factor = max(work[places[i, j]] - own[i], 0.0) + prior[places[i, j]]
            if product * factor < 1e-300:  # one logarithm serves until the product would underflow
                total += math.log(product)
                product = 1.0
            product *= factor
        out[i] = total + math.log(product)
