"""Sloan and Joe's copy rules: a rank-1 rule of odd size m, moved to all corners of [0, 1/2]^d."""

import numpy as np

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.kernels.cbc import prime_vector
from qmcpy_ais.kernels.jit import kernel

# A copy rule treats all coordinates alike. Weights of 1 would favour interactions of high order.
_WEIGHT, _SMOOTHNESS = 0.3, 2


def copy_rule_vector(d: int, m: int) -> Bits:
    """The generator for the full rule of `2**d * m` points, for an odd prime `m`.

    The copies double the dual lattice. So the full rule has the worst-case error of the rank-1
    rule under weights that are 4^α times smaller, and the search need only look at `m` points.
    """
    return prime_vector(d, m, weights=_WEIGHT / 4**_SMOOTHNESS, smoothness=_SMOOTHNESS)


@kernel
def copy_rule_points(vector: Bits, m: int, shift: Array, start: int, out: Array) -> None:
    """Points `start`, `start + 1`, ... into `out` of shape `(n, d)`.

    Point `k m + i` is `i * vector / m + shift` modulo 1, moved by 1/2 in the coordinates where
    `k` has a binary 1. All but the shift is done in whole multiples of `1 / (2 m)`.
    """
    for j in range(vector.size):
        step = 2 * np.int64(vector[j])
        copy, i = start // m, start % m
        place = (i * step + m * ((copy >> j) & 1)) % (2 * m)
        for row in range(out.shape[0]):
            x = place / (2 * m) + shift[j]
            out[row, j] = x - np.floor(x)
            place, i = place + step, i + 1
            place -= 2 * m * (place >= 2 * m)
            if i == m:
                copy, i = copy + 1, 0
                place = np.int64(m * ((copy >> j) & 1))
