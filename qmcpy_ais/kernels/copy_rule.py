"""A copy rule repeats a rank-1 rule of odd size m at all corners of [0, 1/2]^d.

These rules are those of Sloan and Joe (1994).
"""

import numpy as np

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.kernels.cbc import prime_vector
from qmcpy_ais.kernels.jit import kernel

# The product weight of every coordinate, since a copy rule treats them all alike. A weight of 1
# would favour interactions of high order.
_WEIGHT = 0.3
# The smoothness α of the Korobov space for which the vector is searched.
_SMOOTHNESS = 2


def copy_rule_vector(d: int, m: int) -> Bits:
    """Return the generating vector of the rule with `2**d * m` points, for an odd prime `m`.

    The copies double the dual lattice. So the full rule has the worst-case error of the rank-1
    rule under weights that are 4^α times smaller, and the search need only look at `m` points.
    """
    return prime_vector(d, m, weights=_WEIGHT / 4**_SMOOTHNESS, smoothness=_SMOOTHNESS)


@kernel
def copy_rule_points(vector: Bits, m: int, shift: Array, start: int, out: Array) -> None:
    """Write the points `start`, `start + 1`, ... into `out`, of shape `(n, d)`.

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
            place += step
            place -= 2 * m * (place >= 2 * m)  # modulo 2m, without a division or a branch
            i += 1
            if i == m:
                copy += 1
                i = 0
                place = np.int64(m * ((copy >> j) & 1))
