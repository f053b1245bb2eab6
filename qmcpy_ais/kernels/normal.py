"""Compute the standard normal quantile by Wichura's algorithm AS 241, arranged to vectorize."""

import math

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.elementary import log_of_ordinary
from qmcpy_ais.kernels.jit import kernel, polynomial

# The numerators and denominators of the three rational approximations, highest power first. They
# serve the centre, the tails, and the far tails.
# fmt: off
_CENTRE_TOP = (
    2.5090809287301226727e3, 3.3430575583588128105e4, 6.7265770927008700853e4,
    4.5921953931549871457e4, 1.3731693765509461125e4, 1.9715909503065514427e3,
    1.3314166789178437745e2, 3.3871328727963666080e0)
_CENTRE_BOTTOM = (
    5.2264952788528545610e3, 2.8729085735721942674e4, 3.9307895800092710610e4,
    2.1213794301586595867e4, 5.3941960214247511077e3, 6.8718700749205790830e2,
    4.2313330701600911252e1, 1.0)
_TAIL_TOP = (
    7.74545014278341407640e-4, 2.27238449892691845833e-2, 2.41780725177450611770e-1,
    1.27045825245236838258e0, 3.64784832476320460504e0, 5.76949722146069140550e0,
    4.63033784615654529590e0, 1.42343711074968357734e0)
_TAIL_BOTTOM = (
    1.05075007164441684324e-9, 5.47593808499534494600e-4, 1.51986665636164571966e-2,
    1.48103976427480074590e-1, 6.89767334985100004550e-1, 1.67638483018380384940e0,
    2.05319162663775882187e0, 1.0)
_FAR_TOP = (
    2.01033439929228813265e-7, 2.71155556874348757815e-5, 1.24266094738807843860e-3,
    2.65321895265761230930e-2, 2.96560571828504891230e-1, 1.78482653991729133580e0,
    5.46378491116411436990e0, 6.65790464350110377720e0)
_FAR_BOTTOM = (
    2.04426310338993978564e-15, 1.42151175831644588870e-7, 1.84631831751005468180e-5,
    7.86869131145613259100e-4, 1.48753612908506148525e-2, 1.36929880922735805310e-1,
    5.99832206555887937690e-1, 1.0)
# fmt: on
# A tail with less probability than this takes the approximation for the far tails.
_FAR_PROBABILITY = math.exp(-25)
# The number of values that pass through the stages of the kernel together.
_BLOCK_VALUES = 1024


def normal_quantile(u: Array, *, overwrite: bool = False) -> Array:
    """Return Φ⁻¹(u), with a relative error below 1e-14. The ends 0 and 1 give -37.5 and 8.3.

    With `overwrite`, the result may take the place of `u`.

    Examples:
        >>> normal_quantile(np.array([0.5, 0.975])).round(2)
        array([0.  , 1.96])
    """
    z = np.array(u, dtype=float, order="C", copy=None if overwrite else True)
    size = _BLOCK_VALUES
    _quantiles(z.reshape(-1), np.empty(size), np.empty(size), np.empty(size, np.uint64))
    return z


@kernel
def _quantiles(values: Array, tail: Array, depth: Array, place: Array) -> None:
    """Replace each probability in `values` by its quantile.

    The other arrays are room for a block's values in the tails: for their probabilities, their
    quantiles, and their indices in the block.
    """
    for first in range(0, values.size, _BLOCK_VALUES):
        block = values[first : first + _BLOCK_VALUES]
        # Set the tails aside without a branch: one value in seven is there, at random.
        count = np.uint64(0)
        for i in range(block.size):
            place[count] = i
            count += np.uint64(abs(block[i] - 0.5) > 0.425)
        for i in range(np.int64(count)):
            tail[i] = block[place[i]]
        # The centre's formula runs on all values. Those in the tails are overwritten below.
        for i in range(block.size):
            q = block[i] - 0.5
            r = 0.180625 - q * q
            block[i] = q * polynomial(r, _CENTRE_TOP) / polynomial(r, _CENTRE_BOTTOM)
        for i in range(np.int64(count)):
            r = math.sqrt(-log_of_ordinary(tail[i] if tail[i] < 0.5 else 1.0 - tail[i])) - 1.6
            z = polynomial(r, _TAIL_TOP) / polynomial(r, _TAIL_BOTTOM)
            depth[i] = -z if tail[i] < 0.5 else z
        # Put the tails back. The far ones are rare, so they can afford a branch and libm.
        for i in range(np.int64(count)):
            u = tail[i]
            z = depth[i]
            if u < _FAR_PROBABILITY or 1.0 - u < _FAR_PROBABILITY:
                p = u if u < 0.5 else 1.0 - u + (u == 1.0) * 2.0**-54
                r = math.sqrt(-math.log(p if u > 0 else 2.0**-1022)) - 5.0
                z = math.copysign(polynomial(r, _FAR_TOP) / polynomial(r, _FAR_BOTTOM), u - 0.5)
            block[place[i]] = z
