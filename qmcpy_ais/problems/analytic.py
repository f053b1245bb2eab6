"""Small integrals with closed forms or quadratures.

The singular integrand, 8-PSK, the posterior and the order statistics are from Ryu's thesis,
"Convex optimization for Monte Carlo: stochastic optimization for importance sampling".
"""

from typing import Any

import numpy as np
import qmcpy as qp

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.integrand.self_normalized import SelfNormalized
from qmcpy_ais.problems.example import Example, over

# The observations of the posterior, one for each of its three means.
_OBSERVED = np.array([1, 1.5, 2])
# The means of the five largest of ten standard normals, in rising order.
_ORDERED = np.array([0.122667752, 0.375764697, 0.656059105, 1.00135704, 1.53875273])


def _singular(z: Array) -> Array:
    return np.exp(2 * abs(z[..., 0])) / np.sqrt(abs(z[..., 0]))


def _misread(z: Array) -> Mask:
    """Say whether noise has turned an 8-PSK symbol out of its own sector."""
    return abs(np.arctan2(0.1 * z[..., 1], 1 + 0.1 * z[..., 0])) > np.pi / 8


def _log_posterior(mu: Array) -> Array:
    inside = (mu > 0).all(-1)
    product = np.where(inside, mu.prod(-1), 1.0)
    log_density = np.log(product) - product - 10 * ((mu - _OBSERVED) ** 2).sum(-1)
    return np.where(inside, log_density, -np.inf)


def _posterior(sampler: Any) -> SelfNormalized:
    volume = qp.Lebesgue(qp.Gaussian(sampler, mean=_OBSERVED))
    return SelfNormalized(volume, lambda mu: mu.sum(-1), _log_posterior)


def _order_statistics(sampler: Any) -> Any:
    return qp.CustomFun(qp.Gaussian(sampler), lambda z: np.moveaxis(np.sort(z), -1, 0), (10,))


EXAMPLES = (
    Example("game", 2, 0.45, over(qp.Uniform, lambda u: 10 * (u.sum(-1) > 1.7))),
    Example("mean3", 3, 0.0151875, over(qp.Uniform, lambda u: u.mean(-1) >= 0.85)),
    Example("singular", 1, 11.7637228, over(qp.Gaussian, _singular)),
    Example("8psk", 2, 1.29801815e-4, over(qp.Gaussian, _misread)),
    Example("posterior", 3, 4.32231742, _posterior),
    Example("order_statistics", 10, np.r_[-_ORDERED[::-1], _ORDERED], _order_statistics),
)
