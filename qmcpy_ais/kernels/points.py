"""Generate randomized low-discrepancy points.

Coordinates are 64-bit binary fractions until the last moment, when they become doubles.
"""

import numpy as np
from numpy.typing import NDArray

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.kernels.jit import from_bits, kernel

# A word with no bit set. Subtracting a bit from it gives a mask of all zeros or of all ones.
_ZERO = np.uint64(0)
# A word with only its lowest bit set. It also serves as an unsigned 1.
_LOW_BIT = np.uint64(1)
# A word with only its highest bit set, which is the first digit of a fraction.
_HIGH_BIT = np.uint64(1 << 63)
# The bits of the double 1. With 52 digits of a fraction as its mantissa, it is 1 plus the fraction.
_ONE_BITS = np.float64(1).view(np.uint64)
# Subtracting this from such a double gives the middle of the fraction's cell, so never 0 or 1.
_ALMOST_ONE = 1 - 2.0**-53


@kernel
def scramble(columns: Bits, noise: Bits, out: Bits) -> None:
    """Multiply generating matrices by random lower triangular ones (Matoušek's scramble).

    Args:
        columns: Shape `(m, d)`; the first digit of a column is its top bit.
        noise: Random words of shape `(digits, d)`. Later digits pass unscrambled.
        out: Shape `(m, d)`.
    """
    for c in range(out.shape[0]):
        used = _ZERO
        for j in range(out.shape[1]):
            out[c, j] = columns[c, j]
            used |= columns[c, j]
        for digit in range(noise.shape[0]):
            down = np.uint64(digit)
            if (used << down) & _HIGH_BIT:
                for j in range(out.shape[1]):
                    is_set = _ZERO - ((columns[c, j] << down) >> np.uint64(63))
                    out[c, j] ^= is_set & ((noise[digit, j] >> _LOW_BIT) >> down)


@kernel
def net_points(columns: Bits, state: Bits, start: int, out: Array) -> None:
    """Write the points `start`, `start + 1`, ... of a base-2 digital sequence into `out`.

    The points come in Gray code order. `columns` has shape `(m, d)`, and `out` has shape `(n, d)`.

    `state` comes in as the digital shift, and is used up.
    """
    change = start ^ (start >> 1)  # the bits of the Gray code that the state has yet to take in
    for i in range(out.shape[0]):
        c = 0
        while change:
            if change & 1:
                for j in range(state.size):
                    state[j] ^= columns[c, j]
            change >>= 1
            c += 1
        for j in range(state.size):
            out[i, j] = from_bits((state[j] >> np.uint64(12)) | _ONE_BITS) - _ALMOST_ONE
        change = (start + i + 1) & -(start + i + 1)


@kernel
def net_copies(
    columns: Bits, first: int, words: Bits, scrambled: bool, used: Bits, start: int, out: Array
) -> None:
    """Run `net_points` for each randomized copy of a net; `out` has shape `(copies, n, d)`.

    The `words` of a copy are its digital shift, followed by the noise of its `scramble`.

    The copies are numbered from `first`, and take the sets of `columns` in turn. `used` is room
    for the leading columns that the points need.
    """
    for copy in range(out.shape[0]):
        matrices = columns[(first + copy) % columns.shape[0]]
        if scrambled:
            scramble(matrices, words[copy, 1:], used)
        net_points(used if scrambled else matrices, words[copy, 0], start, out[copy])


@kernel
def interlace(columns: Bits, out: Bits) -> None:
    """Make each coordinate of `out` from the digits of several in `columns`, taken in turn."""
    order = columns.shape[1] // out.shape[1]
    for c in range(out.shape[0]):
        for j in range(out.shape[1]):
            word = _ZERO
            for digit in range(64):
                source = columns[c, j * order + digit % order]
                word = (word << _LOW_BIT) | ((source >> np.uint64(63 - digit // order)) & _LOW_BIT)
            out[c, j] = word


@kernel
def rank_one_points(
    vector: Bits, shift: Bits, fold: Bits, radical: bool, start: int, out: Array
) -> None:
    """Write the points `index * vector + shift` modulo 1 into `out`, for successive indices.

    Args:
        vector: Whole numbers for a lattice, 64-bit fractions for a Kronecker sequence.
        shift: 64-bit fractions.
        fold: 1 for a coordinate that takes the baker transform, else 0.
        radical: Whether the index is read backwards, as a lattice sequence reads it.
        start: The first index.
        out: Shape `(n, d)`.
    """
    index = np.uint64(start)
    if radical:
        index = _ZERO
        for digit in range(63):
            index |= np.uint64((start >> digit) & 1) << np.uint64(63 - digit)
    for i in range(out.shape[0]):
        for j in range(vector.size):
            x = index * vector[j] + shift[j]
            # The baker transform doubles x, and flips all its bits if x was at least 1/2.
            x = (x << fold[j]) ^ (_ZERO - ((x >> np.uint64(63)) & fold[j]))
            out[i, j] = from_bits((x >> np.uint64(12)) | _ONE_BITS) - _ALMOST_ONE
        if radical:
            # Count up by one, with the digits in reverse order.
            carry = _HIGH_BIT
            while index & carry:
                index ^= carry
                carry >>= _LOW_BIT
            index |= carry
        else:
            index += _LOW_BIT


@kernel
def halton_points(bases: NDArray[np.int64], noise: Bits, start: int, out: Array) -> None:
    """Write points of a randomized Halton sequence into `out`, for indices below 2^32.

    Each coordinate gets a random linear scramble and a shift. The scramble is a lower triangular
    Toeplitz matrix (Tezuka and Faure's i-binomial scramble), so `noise` of shape `(66, d)` holds
    all that is random.
    """
    work = np.zeros((3, 32), np.int64)
    band = work[0]  # the first column of the Toeplitz matrix
    digits = work[1]  # of the index, lowest first
    image = work[2]  # the digits of the point, after the scramble and the shift
    for j in range(bases.size):
        base = bases[j]
        size = 0  # the number of digits
        cells = 1  # base to that power
        while cells < 2**32:
            band[size] = noise[size, j] % np.uint64(base)
            image[size] = noise[32 + size, j] % np.uint64(base)
            size += 1
            cells *= base
        band[0] = 1 + np.int64(noise[64, j] % np.uint64(base - 1))
        offset = from_bits((noise[65, j] >> np.uint64(12)) | _ONE_BITS) - _ALMOST_ONE
        rest = start
        for k in range(size):
            digits[k] = rest % base
            rest //= base
            for later in range(k, size):
                image[later] = (image[later] + digits[k] * band[later - k]) % base
        for i in range(out.shape[0]):
            cell = 0
            for k in range(size):
                cell = cell * base + image[k]
            out[i, j] = min((cell + offset) / cells, _ALMOST_ONE)
            # Count up by one: each digit that moves does so by 1 modulo the base.
            for k in range(size):
                for later in range(k, size):
                    moved = image[later] + band[later - k]
                    image[later] = moved - base if moved >= base else moved
                digits[k] = 0 if digits[k] == base - 1 else digits[k] + 1
                if digits[k]:
                    break
