"""Compute the standard normal distribution function, arranged to vectorize.

A tail is exp(−x²/2) times a slowly varying factor. As Shepherd and Laframboise (1981) show, that
factor times (x + K) is nearly a polynomial in (x − K) / (x + K), all the way from 0 to infinity.
For long arrays these functions are several times as fast as SciPy's.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx, log_ndtr, ndtri_exp

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.jit import kernel, polynomial
from qmcpy_ais.kernels.maps import exponentiate
from qmcpy_ais.kernels.normal import normal_quantile

# K, in standard deviations.
_PIVOT = 5.0
# The degree of the polynomial.
_DEGREE = 23
# Beyond this many standard deviations a tail is about to underflow.
_FARTHEST_SCORE = 37.0
# The log of that tail, rounded up.
_LOG_LEAST_TAIL = -(_FARTHEST_SCORE**2) / 2


def _series() -> tuple[float, ...]:
    """Return the polynomial, with its highest power first."""
    t = chebyshev.chebpts1(8 * _DEGREE)
    x = _PIVOT * (1 + t) / (1 - t)
    wanted = (x + _PIVOT) * erfcx(x / np.sqrt(2)) / 2
    powers = np.zeros(_DEGREE + 1)
    # A second fit takes up the rounding errors of the first.
    for _ in range(2):
        left = wanted - np.polyval(powers, t)
        powers += chebyshev.cheb2poly(chebyshev.chebfit(t, left, _DEGREE))[::-1]
    return tuple(powers.tolist())


_SERIES = _series()


def normal_cdf(z: Array) -> Array:
    """Return Φ(z) for an array. Below 0 its relative error is a few units in the last place of z².

    Examples:
        >>> normal_cdf(np.array([0.0, 1.96])).round(3)
        array([0.5  , 0.975])
    """
    z = np.ascontiguousarray(z, dtype=float)
    out = np.empty(z.shape)
    _cdf(z.reshape(-1), out.reshape(-1))
    return out


def log_normal_cdf(z: Array) -> Array:
    """Return log Φ(z) for an array, with all its digits in both tails."""
    tail = normal_cdf(-np.minimum(abs(z), _FARTHEST_SCORE))
    logs = np.where(z < 0, np.log(tail), np.log1p(-tail))
    if (is_far := abs(z) > _FARTHEST_SCORE).any():
        logs[is_far] = log_ndtr(z[is_far])
    return logs


def quantile_of_log(log_p: Array) -> Array:
    """Return the z at which log Φ(z) is `log_p`, for an array."""
    below, above = np.exp(log_p), -np.expm1(log_p)
    z = np.copysign(normal_quantile(np.minimum(below, above), overwrite=True), below - above)
    if (is_far := ~((log_p > _LOG_LEAST_TAIL) & (above > np.exp(_LOG_LEAST_TAIL)))).any():
        z[is_far] = ndtri_exp(log_p[is_far])
    return z


@kernel
def _cdf(z: Array, out: Array) -> None:
    """Write Φ(z) into `out`."""
    for i in range(z.size):
        out[i] = -0.5 * z[i] * z[i]
    exponentiate(out)
    for i in range(z.size):
        inverse = 1 / (abs(z[i]) + _PIVOT)
        tail = out[i] * inverse * polynomial(1 - 2 * _PIVOT * inverse, _SERIES)
        out[i] = tail if z[i] < 0 else 1 - tail if z[i] else 0.5
