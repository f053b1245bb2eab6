"""These kernels map the rows of an `(n, d)` array, in place or into a given array."""

import math

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.kernels.jit import kernel, summing_kernel


@summing_kernel
def stretch(loc: Array, scale: Array, points: Array, log_weight: Array) -> None:
    """Move the leading columns to `loc + scale * x`, and add log φ(new) − log φ(old)."""
    for i in range(points.shape[0]):
        total = 0.0
        for j in range(loc.size):
            old = points[i, j]
            new = loc[j] + scale[j] * old
            total += (old - new) * (old + new)
            points[i, j] = new
        log_weight[i] += 0.5 * total


@kernel
def affine(points: Array, factor: Array, offset: Array, cumulative: bool, out: Array) -> None:
    """Write `offset + factor * x` into `out` for each row x.

    If `cumulative`, the running sum of `factor * x` along the row takes the place of that product.
    """
    for i in range(points.shape[0]):
        if cumulative:
            total = 0.0
            for j in range(offset.size):
                total += factor[j] * points[i, j]
                out[i, j] = offset[j] + total
        else:
            for j in range(offset.size):
                out[i, j] = offset[j] + factor[j] * points[i, j]


@kernel
def translate(offset: Array, points: Array) -> None:
    """Add `offset` to each row, in place. NumPy broadcasts short rows slowly."""
    for i in range(points.shape[0]):
        for j in range(offset.size):
            points[i, j] += offset[j]


@kernel
def confine(lower: Array, upper: Array, points: Array) -> None:
    """Clip each row between two corners, in place. NaN stays as it is."""
    for i in range(points.shape[0]):
        for j in range(lower.size):
            x = points[i, j]
            points[i, j] = lower[j] if x < lower[j] else upper[j] if x > upper[j] else x


@summing_kernel
def weighted_squares(weights: Array, points: Array, out: Array) -> None:
    """Write Σ weights[j] · x[j + 1]² into `out` for each row x."""
    for i in range(points.shape[0]):
        total = 0.0
        for j in range(weights.size):
            total += weights[j] * points[i, j + 1] * points[i, j + 1]
        out[i] = total


@kernel
def sum_quadratics(
    constants: Array,
    radials: Array,
    centres: Array,
    gains: Array,
    owners: Indices,
    squares: Array,
    along: Array,
) -> None:
    """Turn the leading rows of `along` into the values of `proposals.quadratic.Quadratics`.

    On entry `along` holds the products of the `directions` with the points, and `squares` holds the
    squared lengths of the points. The other arguments are the fields of that class.
    """
    for k in range(constants.size):
        row = along[k]
        constant = constants[k]
        radial = radials[k]
        for i in range(row.size):
            row[i] += constant + radial * squares[i]
    for j in range(owners.size):
        row = along[owners[j]]
        term = along[constants.size + j]
        centre = centres[j]
        gain = gains[j]
        for i in range(row.size):
            row[i] += gain * (term[i] - centre) * (term[i] - centre)


@summing_kernel
def reflect(vectors: Array, signs: Array, points: Array) -> None:
    """Multiply the leading entries of each row by `signs`, and then reflect the row, in place.

    The rows of `vectors` are the normals of the mirrors, each of length √2. The last is applied
    first.
    """
    for i in range(points.shape[0]):
        for k in range(signs.size):
            points[i, k] *= signs[k]
        for k in range(signs.size - 1, -1, -1):
            along = 0.0
            for j in range(points.shape[1]):
                along += vectors[k, j] * points[i, j]
            for j in range(points.shape[1]):
                points[i, j] -= along * vectors[k, j]


@kernel
def bend(edge: float, knots: Array, slopes: Array, points: Array, logs: Array) -> None:
    """Send the leading columns through monotone splines, in place.

    The first row of `logs` gets the log of the map's slope, and the second log φ(new) − log φ(old).

    Column `j` follows Gregory and Delbourgo's rational quadratic through `knots[j]` with
    `slopes[j]`, at even steps from `-edge` to `edge`, and a straight line outside.
    """
    last = knots.shape[1] - 1
    density = last / (2 * edge)  # cells for each unit of the noise
    for i in range(points.shape[0]):
        total = squares = 0.0
        stretched = 1.0  # the product of the slopes whose log is not yet in the total
        for j in range(knots.shape[0]):
            old = points[i, j]
            inside = min(max(old, -edge), edge)
            # The lower bound is for NaN, which converts to the least integer.
            k = max(min(int((inside + edge) * density), last - 1), 0)
            t = (inside + edge) * density - k
            rise = knots[j, k + 1] - knots[j, k]
            # These are the slopes at the two ends of cell k, and the mean slope across it.
            left = slopes[j, k]
            right = slopes[j, k + 1]
            mean = rise * density
            both = t * (1 - t)
            inverse = 1 / (mean + (left + right - 2 * mean) * both)
            slope = (mean * inverse) ** 2 * (right * t * t + 2 * mean * both + left * (1 - t) ** 2)
            new = knots[j, k] + rise * (mean * t * t + left * both) * inverse
            new += slope * (old - inside)
            squares += (old - new) * (old + new)
            stretched *= slope
            if j & 7 == 7:  # one logarithm serves eight columns
                total += math.log(stretched)
                stretched = 1.0
            points[i, j] = new
        logs[0, i] = total + math.log(stretched)
        logs[1, i] = 0.5 * squares
