"""Analytic densities that are fitted to the log of the integrand, by weighted least squares.

Under such a density the weighted integrand is nearly constant, and no less smooth than before. A
regression on the values is far more exact than a fit to the places of the points could be (Richard
and Zhang 2007).
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtr

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.proposals.affine import AffineMap
from qmcpy_ais.proposals.base import log_sum_exp
from qmcpy_ais.proposals.density import Coordinatewise
from qmcpy_ais.proposals.polynomial import MOST_DEGREE, Polynomial

# The most dimensions in which a density is fitted.
MOST_DIMENSIONS = 16
# A fit must leave less than this share of the variance.
_MOST_VARIANCE_SHARE = 0.7
# Rounding alone can move the variance of a fit by this much, in units of the integral's square.
_ROUNDING_VARIANCE = 1e-13
# A normal law makes the walls of a box singular, and must leave this many times less variance.
_WALLS_WORTH = 30
# The degree of the series for the log of the integrand along one axis of the cube.
_LOG_DEGREE = 6
# The effective points that a regression needs for each coefficient.
_POINTS_PER_COEFFICIENT = 3
# Each regression has this ridge, since points may leave a part of the cube empty.
_RIDGE = 1e-12
# A root's series ends where its terms fall below this share of the largest. Each term takes time.
_LEAST_TERM = 1e-6
# A normal law is at most this many times wider than the points.
_MOST_WIDENING = 2.0


class Fit(NamedTuple):
    """A fit is a proposal, with what the points say of the weighted integrand under it.

    Attributes:
        proposal: The proposal.
        variance: The variance of the weighted integrand, in units of the integral's square.
        largest: Its largest value, in units of the integral.
    """

    proposal: Proposal
    variance: float
    largest: float


def changes_sign(values: Array) -> bool:
    """Tell whether each row of values has both signs. No density can make such a row constant."""
    return bool(((values.min(-1) < 0) & (values.max(-1) > 0)).all())


def best_fit(z: Array, log_weight: Array, log_heights: Array, is_box: bool) -> Fit | None:
    """Return the density that leaves the least variance, unless none is clearly better than none.

    Args:
        z: Some points, in standard normal space.
        log_weight: Their log-weights under the proposal that drew them.
        log_heights: The log of the integrand's size at each.
        is_box: Whether the measure has walls, up to which the integrand may be smooth.
    """
    # Where the integrand is 0 it has no log, and it is not analytic.
    if z.shape[1] > MOST_DIMENSIONS or not np.isfinite(log_heights + log_weight).all():
        return None
    log_masses = log_heights + log_weight - log_sum_exp(log_heights + log_weight)
    cloud = Cloud(z, np.exp(log_masses))

    def judged(proposal: Proposal) -> Fit:
        logs = log_heights + proposal.log_weight(z)
        # The points estimate the proposal's total mass too, and that takes out most of the noise.
        logs += log_sum_exp(log_masses - logs)
        return Fit(proposal, float(np.expm1(log_sum_exp(log_masses + logs))), np.exp(logs.max()))

    on_cube = _on_cube(cloud, log_heights) if is_box else None
    fits = [judged(each) for each in (on_cube, _normal(cloud, log_heights)) if each]
    best = min(
        fits,
        key=lambda each: each.variance * (1 if each.proposal is on_cube else _WALLS_WORTH),
        default=None,
    )
    most = _MOST_VARIANCE_SHARE * judged(Chain(z.shape[1])).variance
    return best if best and best.variance + _ROUNDING_VARIANCE < most else None


def _on_cube(cloud: Cloud, log_heights: Array) -> Proposal | None:
    """Return a product of polynomial densities, or `None` if the points are too few."""
    count, d = cloud.z.shape
    terms = chebyshev.chebvander(2 * ndtr(cloud.z) - 1, _LOG_DEGREE)[..., 1:]
    found = _regressed(cloud, terms.reshape(count, -1), log_heights)
    if found is None:
        return None
    places = chebyshev.chebpts1(2 * MOST_DEGREE)
    logs = chebyshev.chebvander(places, _LOG_DEGREE)[:, 1:] @ found.reshape(d, -1).T
    roots = chebyshev.chebfit(places, np.exp((logs - logs.max(0)) / 2), MOST_DEGREE).T
    tails = np.maximum.accumulate(abs(roots[:, ::-1]), 1)[:, ::-1]
    roots[tails < _LEAST_TERM * tails[:, :1]] = 0
    return Coordinatewise(d, tuple(range(d)), Polynomial(roots))


def _normal(cloud: Cloud, log_heights: Array) -> Proposal | None:
    """Return a normal law, or `None` if the points are too few or the integrand has no peak."""
    if not cloud.is_solid:
        return None
    d = cloud.mean.size
    # The points are whitened, since a narrow peak would make the terms all but dependent.
    white = np.linalg.solve(cloud.factor.T, (cloud.z - cloud.mean).T).T
    rows, columns = np.triu_indices(d)
    terms = np.hstack([white, white[:, rows] * white[:, columns]])
    found = _regressed(cloud, terms, log_heights - (cloud.z**2).sum(1) / 2)
    if found is None:
        return None
    quadratic = np.zeros((d, d))
    quadratic[rows, columns] = found[d:]
    precisions, axes = np.linalg.eigh(-quadratic - quadratic.T)
    if precisions.min() < _MOST_WIDENING**-2:
        return None
    whitening = axes.T / np.sqrt(precisions)[:, None]
    loc = cloud.mean + found[:d] @ whitening.T @ whitening @ cloud.factor
    # Of all factors, the symmetric one keeps each coordinate nearest to its own axis.
    _, scales, directions = np.linalg.svd(whitening @ cloud.factor)
    return AffineMap(loc, directions.T * scales @ directions)


def _regressed(cloud: Cloud, terms: Array, values: Array) -> Array | None:
    """Return the coefficients of some terms, in a regression that also has a constant."""
    if cloud.size < _POINTS_PER_COEFFICIENT * terms.shape[1]:
        return None
    centred = terms - cloud.weights @ terms
    weighted = centred.T * cloud.weights
    gram = weighted @ centred + _RIDGE * np.eye(terms.shape[1])
    return np.asarray(np.linalg.solve(gram, weighted @ (values - cloud.weights @ values)), float)
