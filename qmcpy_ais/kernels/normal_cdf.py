"""Compute the standard normal distribution function, arranged to vectorize.

A tail is exp(−x²/2) times a slowly varying factor. As Shepherd and Laframboise (1981) show, that
factor times (x + K) is nearly a polynomial in (x − K) / (x + K), all the way from 0 to infinity.
For long arrays these functions are several times as fast as SciPy's.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.elementary import exp, exponentiate, log_of_ordinary
from qmcpy_ais.kernels.jit import kernel, polynomial
from qmcpy_ais.kernels.normal import normal_quantile

# K, in standard deviations.
_PIVOT = 5.0
# The polynomial, highest power first. It interpolates at Chebyshev's points.
# fmt: off
_SERIES = (
    5.392100173719371e-10, 4.947336669721597e-09, -5.2025032250268085e-09,
    -5.711796434984854e-08, 3.6240290289174393e-08, 4.196236622315215e-07,
    -3.3160315902947177e-07, -2.757305876450245e-06, 3.978326243548211e-06,
    1.6674640405053948e-05, -4.976197383820404e-05, -5.9373446030001774e-05,
    0.0005448988931801902, -0.0007978698884942293, -0.0029933767497392827,
    0.02079506686107183, -0.06911863870764244, 0.16502036616646917,
    -0.3135331566712685, 0.4953056159700742, -0.665382502890057,
    0.7691930497500625)
# fmt: on
# Beyond this many standard deviations a tail is about to underflow.
_FARTHEST_SCORE = 37.0
# The log of that tail, rounded up.
_LOG_LEAST_TAIL = -(_FARTHEST_SCORE**2) / 2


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
    z = np.ascontiguousarray(z, dtype=float)
    logs = normal_cdf(-abs(z))
    _take_logs(z.reshape(-1), logs.reshape(-1))
    if (is_far := abs(z) > _FARTHEST_SCORE).any():
        logs[is_far] = log_ndtr(z[is_far])
    return logs


def quantile_of_log(log_p: Array) -> Array:
    """Return the z at which log Φ(z) is `log_p`, for an array."""
    below, above = exp(log_p), -np.expm1(log_p)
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


@kernel
def _take_logs(z: Array, tails: Array) -> None:
    """Replace the lesser tail at each z by log Φ(z), unless that tail has underflowed."""
    for i in range(z.size):
        tail, rest = tails[i], 1 - tails[i]
        # This gives back what rounding has taken from `rest`, and passes NaN on.
        lost = 0.0 if z[i] < 0 else (1 - rest - tail) / rest
        tails[i] = log_of_ordinary(tail if z[i] < 0 else rest) + lost
