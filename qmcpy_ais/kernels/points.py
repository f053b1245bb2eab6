"""Randomized low-discrepancy points. Coordinates are 64-bit fractions until the last moment."""

import numpy as np
from numpy.typing import NDArray

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.kernels.jit import from_bits, kernel

_ZERO, _LOW, _HIGH = np.uint64(0), np.uint64(1), np.uint64(1 << 63)
_ONE = np.float64(1).view(np.uint64)
# 52 bits behind a leading 1, less this, is the middle of a cell: never 0 or 1.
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
            if (used << down) & _HIGH:
                for j in range(out.shape[1]):
                    is_set = _ZERO - ((columns[c, j] << down) >> np.uint64(63))
                    out[c, j] ^= is_set & ((noise[digit, j] >> _LOW) >> down)


@kernel
def net_points(columns: Bits, state: Bits, start: int, out: Array) -> None:
    """Points `start`, `start + 1`, ... of a base-2 digital sequence in Gray code order.

    `state` comes in as the digital shift, and is used up.
    """
    change = start ^ (start >> 1)
    for i in range(out.shape[0]):
        c = 0
        while change:
            if change & 1:
                for j in range(state.size):
                    state[j] ^= columns[c, j]
            change >>= 1
            c += 1
        for j in range(state.size):
            out[i, j] = from_bits((state[j] >> np.uint64(12)) | _ONE) - _ALMOST_ONE
        change = (start + i + 1) & -(start + i + 1)


@kernel
def net_copies(
    columns: Bits, first: int, words: Bits, scrambled: bool, used: Bits, start: int, out: Array
) -> None:
    """`net_points` for each copy, whose words are a shift and then the noise of a `scramble`.

    The copies are numbered from `first`, and take the sets of `columns` in turn. `used` is room
    for the leading columns that the points need.
    """
    for copy in range(out.shape[0]):
        own = columns[(first + copy) % columns.shape[0]]
        if scrambled:
            scramble(own, words[copy, 1:], used)
        net_points(used if scrambled else own, words[copy, 0], start, out[copy])


@kernel
def interlace(columns: Bits, out: Bits) -> None:
    """Make each coordinate of `out` from the digits of several in `columns`, taken in turn."""
    order = columns.shape[1] // out.shape[1]
    for c in range(out.shape[0]):
        for j in range(out.shape[1]):
            word = _ZERO
            for digit in range(64):
                source = columns[c, j * order + digit % order]
                word = (word << _LOW) | ((source >> np.uint64(63 - digit // order)) & _LOW)
            out[c, j] = word


@kernel
def rank_one_points(
    vector: Bits, shift: Bits, fold: Bits, radical: bool, start: int, out: Array
) -> None:
    """Points `index * vector + shift` modulo 1.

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
            x = (x << fold[j]) ^ (_ZERO - ((x >> np.uint64(63)) & fold[j]))
            out[i, j] = from_bits((x >> np.uint64(12)) | _ONE) - _ALMOST_ONE
        if radical:
            carry = _HIGH
            while index & carry:
                index ^= carry
                carry >>= _LOW
            index |= carry
        else:
            index += _LOW


@kernel
def halton_points(bases: NDArray[np.int64], noise: Bits, start: int, out: Array) -> None:
    """Points of the Halton sequence below index 2^32, with a random linear scramble and shift.

    The scramble of a coordinate is a lower triangular Toeplitz matrix (Tezuka and Faure's
    i-binomial scramble), so `noise` of shape `(66, d)` holds all that is random.
    """
    work = np.zeros((3, 32), np.int64)
    band, digits, image = work[0], work[1], work[2]
    for j in range(bases.size):
        base, size, cells = bases[j], 0, 1
        while cells < 2**32:
            band[size] = noise[size, j] % np.uint64(base)
            image[size] = noise[32 + size, j] % np.uint64(base)
            size, cells = size + 1, cells * base
        band[0] = 1 + np.int64(noise[64, j] % np.uint64(base - 1))
        offset = from_bits((noise[65, j] >> np.uint64(12)) | _ONE) - _ALMOST_ONE
        rest = start
        for k in range(size):
            digits[k], rest = rest % base, rest // base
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
