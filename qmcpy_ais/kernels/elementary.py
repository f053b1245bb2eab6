"""Compute exponentials and logarithms, arranged to vectorize.

These are about twice as fast as NumPy's on processors without AVX-512, and are right to within
a few units in the last place. They raise no floating-point warning.
"""

import math

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.jit import from_bits, kernel, polynomial, to_bits

# The Taylor coefficients of exp about 0, highest power first.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
# log₂ e, which turns a natural exponent into a binary one.
_LOG2_E = 1 / math.log(2)
# The leading digits of log 2. They are so few that the whole multiples needed here are exact.
_LOG_2_HEAD = 6.93147180369123816490e-01
# The remainder of log 2.
_LOG_2_REST = 1.90821492927058770002e-10
# Adding this rounds to a whole number k, and leaves k + 1023 in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
# The series of 2·artanh(s)/s in s², highest power first. For s = (m − 1)/(m + 1), log m is
# 2·artanh(s).
_LOG_SERIES = tuple(2 / power for power in range(19, 0, -2))
# log 2, which turns a binary exponent into a natural one.
_LOG_2 = math.log(2)
# The bits of √½. A number is split into m·2^e with m from √½ to √2.
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
# The bits of 1.
_ONE_BITS = np.float64(1).view(np.uint64)
# The bits of 2⁵². With a whole number k in its lowest bits, this double is 2⁵² + k.
_TWO_52_BITS = np.float64(2**52).view(np.uint64)
# The 52 bits of a double's mantissa.
_MANTISSA_MASK = np.uint64(2**52 - 1)
# The least positive normal number.
_TINY = 2.0**-1022
# A number below that is first multiplied by 2 to this power, which makes it normal.
_LIFT = 64


def exp(x: Array, *, overwrite: bool = False) -> Array:
    """Return the exponentials of an array. With `overwrite`, they may take its place."""
    values = np.array(x, dtype=float, order="C", copy=None if overwrite else True)
    exponentiate(values.reshape(-1))
    return values


def log(x: Array, *, overwrite: bool = False) -> Array:
    """Return the logarithms of an array. With `overwrite`, they may take its place."""
    values = np.array(x, dtype=float, order="C", copy=None if overwrite else True)
    _take_logs(values.reshape(-1))
    return values


@kernel
def exponentiate(values: Array) -> None:
    """Replace each entry of a flat array by its exponential.

    It writes exp(x) as 2^k·exp(x − k log 2) for a whole k, and takes the second factor from its
    series.
    """
    for i in range(values.size):
        x = values[i]
        # Beyond these bounds the result is 0 or infinite anyway.
        x = -750.0 if x < -750.0 else x
        x = 710.0 if x > 710.0 else x
        # 2^k comes as two factors, so that overflow and underflow come out right.
        whole = x * _LOG2_E + _ROUNDER
        k = whole - _ROUNDER
        half = 0.5 * k + _ROUNDER
        rest = (whole - half) + _ROUNDER
        small = polynomial(x - k * _LOG_2_HEAD - k * _LOG_2_REST, _EXP_SERIES)
        small *= from_bits(to_bits(half) << np.uint64(52))
        values[i] = small * from_bits(to_bits(rest) << np.uint64(52))


@kernel
def log_of_ordinary(x: float) -> float:
    """Return the logarithm of a finite number of at least 2⁻¹⁰²², as m·2^e with m near 1."""
    bits = to_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    e = from_bits((bits >> np.uint64(52)) | _TWO_52_BITS) - (2.0**52 + 1023.0)
    m = from_bits((bits & _MANTISSA_MASK) + _ROOT_HALF_BITS)
    s = (m - 1.0) / (m + 1.0)
    return e * _LOG_2 + s * polynomial(s * s, _LOG_SERIES)


@kernel
def _take_logs(values: Array) -> None:
    """Replace each entry of a flat array by its logarithm."""
    for i in range(values.size):
        x = values[i]
        is_small = x < _TINY
        usual = log_of_ordinary(x * 2.0**_LIFT if is_small else x) - is_small * (_LIFT * _LOG_2)
        unusual = -math.inf if x == 0 else x if x > 0 else math.nan
        values[i] = usual if (x > 0) & (x < math.inf) else unusual
