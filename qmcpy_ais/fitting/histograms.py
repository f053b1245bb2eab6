"""Products of histograms, whose bins are merged wherever the points cannot tell them apart.

The best partition comes from dynamic programming (Jackson et al. 2005). So a component that fails
past a threshold gets two masses, a discrete input one for each value, and an inert one none.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.fitting.cloud import Cloud, unit
from qmcpy_ais.fitting.components import FLATTENING
from qmcpy_ais.kernels.tables import held_out_log_masses
from qmcpy_ais.proposals import Mixture, Proposal
from qmcpy_ais.proposals.base import log_sum_exp
from qmcpy_ais.proposals.histogram import BINS, NOMINAL_MASSES, Histogram, bins_of, normal_masses

# An edge must gain this much log-likelihood; a coordinate, that much more than log d.
_EDGE, _COORDINATE = 4.0, 2.0
# A cloud is split into so many at most. It must have so many effective points, and gain this much
# log-likelihood for each.
_MOST_PRODUCTS, _LEAST_SPLIT, _SPLIT_GAIN = 8, 200, 0.2
# EM joins so many bins, and starts from so many steps of the power method.
_COARSE, _ITERATIONS = 16, 24
# For so many bins past an edge, a tilt falls by no more than this factor a bin.
_SHOULDER, _FALL = 3, 0.3
# A defensive law is so wide, and has at most this share of a coordinate.
_WIDE, _MOST_WIDE = 2.2, 0.4
# This share of the points comes from the mean of the products, with so many wide coordinates.
_DEFENCE, _DEFENCE_WIDE = 1 / 8, 3
# The search takes time for each coordinate, so only those that stand out most get one.
_MOST_COORDINATES = 256


class Products(NamedTuple):
    """One or a few, with the masses of each coordinate's bins."""

    masses: list[Array]
    shares: Array

    def defended(self, wide: float) -> Mixture:
        """Their defensive mixture. A point has about `wide` coordinates from a wide law."""
        # Their mean meets the points between the groups too.
        between = _widened(np.tensordot(self.shares, self.masses, 1), _DEFENCE_WIDE)
        parts = (*(_widened(each, wide) for each in self.masses), between)
        return Mixture(parts, np.append((1 - _DEFENCE) * self.shares, _DEFENCE))

    def undefended(self) -> Mixture:
        """Without the wide law, by which any far point of a sweep would seem to be covered."""
        return Mixture(tuple(_widened(each, 1, width=1) for each in self.masses), self.shares)


def fit_products(cloud: Cloud) -> Products:
    """One for each group of points that a product of its own fits far better."""
    done, waiting = list[Indices](), [np.arange(len(cloud.z))]
    while waiting:
        rows = waiting.pop(0)
        vacant = len(done) + len(waiting) + 1 < _MOST_PRODUCTS
        if vacant and (side := _split(cloud.part(rows))).any():
            waiting += [rows[side], rows[~side]]
        else:
            done.append(rows)
    shares = np.array([cloud.weights[rows].sum() for rows in done]) ** FLATTENING
    return Products([_masses(cloud.part(rows)) for rows in done], shares / shares.sum())


def _widened(masses: Array, count: float, width: float = _WIDE) -> Histogram:
    d = len(masses)
    own, share = masses / masses.sum(1, keepdims=True), min(count / d, _MOST_WIDE)
    return Histogram(d, tuple(range(d)), (1 - share) * own + share * normal_masses(width))


def is_product(proposal: Proposal) -> bool:
    """Whether `Products` could have made it."""
    return isinstance(proposal, Mixture) and isinstance(proposal.components[0], Histogram)


def _split(cloud: Cloud) -> Mask:
    """One of two groups that a product each fits far better, by EM on coarse bins; or no rows."""
    (n, d), weights = cloud.z.shape, cloud.weights
    none, coarse = np.zeros(n, dtype=bool), BINS // _COARSE
    if cloud.size < _LEAST_SPLIT:
        return none
    places = bins_of(cloud.z) // _COARSE + coarse * np.arange(d)

    def log_densities(own: Array) -> Array:
        # No point may vote for itself, or noise alone would make two groups.
        held_out_log_masses(places, own, prior, np.empty_like(prior), logs := np.empty(n))
        total = np.maximum(own.sum() - own, 0) + 1 / cloud.size
        return np.asarray(logs - (d - 1) * np.log(total))

    prior = np.bincount(places.ravel(), np.repeat(weights, d), d * coarse) / cloud.size
    # Inputs that fail together show as the leading direction of their correlations.
    standard = cloud.spread / (np.linalg.norm(cloud.spread, axis=0) + 1e-300)
    direction = standard[weights.argmax()]
    for _ in range(_ITERATIONS):
        direction = unit(standard @ direction @ standard)
    chances = (standard @ direction > 0).astype(float)
    for _ in range(_ITERATIONS // 4):
        logs = np.array([log_densities(weights * chances), log_densities(weights * (1 - chances))])
        chances = normalized(logs.T)[:, 0]
    gain, side = weights @ (log_sum_exp(logs) - log_densities(weights)), chances > 1 / 2
    return side if gain > _SPLIT_GAIN and not side.all() else none


def _masses(cloud: Cloud) -> Array:
    """Those of each coordinate's bins. They are nominal unless the points clearly differ."""
    d = cloud.z.shape[1]
    places = (bins_of(cloud.z) + BINS * np.arange(d)).ravel()
    sums = np.bincount(places, np.repeat(cloud.weights, d), d * BINS)
    masses = sums.astype(float).reshape(d, BINS)
    below, above = _gains(masses, NOMINAL_MASSES), _gains(masses[:, ::-1], NOMINAL_MASSES)
    scores = cloud.size * (below[:, :-1] + above[:, -2::-1]).max(1)  # of the best single edge
    order = np.argsort(-scores, kind="stable")[:_MOST_COORDINATES]
    dims, tilts = order[scores[order] > _COORDINATE + np.log(d)], np.ones((d, BINS))
    tilts[dims] = _tilts(masses[dims], _EDGE / cloud.size)
    # An edge may lie a little inside a threshold, and what it cuts off would weigh far too much.
    for _ in range(_SHOULDER):
        beside = np.pad(tilts, ((0, 0), (1, 1)))
        tilts = np.maximum(tilts, _FALL * np.maximum(beside[:, :-2], beside[:, 2:]))
    return np.asarray(tilts * NOMINAL_MASSES)


def _gains(masses: Array, nominal: Array) -> Array:
    """The log-likelihood that one tilt gains on the first bin, on the first two, and so on."""
    sums = masses.cumsum(1)
    return np.asarray(xlogy(sums, sums / nominal.cumsum()))


def _tilts(masses: Array, penalty: float) -> Array:
    """Each bin's mass over the nominal one, both summed over its part of the best partition."""
    best, lengths = np.zeros((len(masses), BINS + 1)), np.zeros(masses.shape, dtype=int)
    for last in range(BINS):
        totals = best[:, last::-1] + _gains(masses[:, last::-1], NOMINAL_MASSES[last::-1])
        best[:, last + 1], lengths[:, last] = totals.max(1) - penalty, totals.argmax(1) + 1
    tilts = np.zeros_like(masses)
    for row, own, reach in zip(tilts, masses, lengths, strict=True):
        end = BINS
        while end:
            part = slice(end - reach[end - 1], end)
            row[part], end = own[part].sum() / NOMINAL_MASSES[part].sum(), part.start
    return tilts
