"""Fit products of histograms, whose bins are merged wherever the points cannot tell them apart.

The best partition of the bins comes from dynamic programming (Jackson et al. 2005). So an input
that fails past a threshold gets two masses, a discrete input gets one for each value, and an input
without effect keeps the nominal law.

The tilt of a bin is its mass over its nominal mass. An edge is a place where the tilt changes.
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

# The total log-likelihood that an edge must gain.
_EDGE_PENALTY = 4.0
# A coordinate is tilted only if its best edge gains this much more log-likelihood than log d.
_COORDINATE_PENALTY = 2.0
# The most groups into which a cloud is split. Each group gets one product.
_MOST_PRODUCTS = 8
# The fewest effective points of a cloud that may be split.
_LEAST_SIZE_TO_SPLIT = 200
# The log-likelihood for each point that a split must gain.
_LEAST_SPLIT_GAIN = 0.2
# A split is sought on coarse bins, each of which joins this number of bins.
_BINS_PER_COARSE_BIN = 16
# The steps of the power method that give the first guess of a split.
_POWER_STEPS = 24
# The steps of expectation–maximization (EM) that refine that guess.
_EM_STEPS = 6
# The number of bins past an edge over which a tilt falls gradually.
_SHOULDER_BINS = 3
# Each of those bins keeps at least this share of its neighbour's tilt.
_SHOULDER_FALL = 0.3
# The standard deviation of the wide normal law that defends each coordinate.
_WIDE_SCALE = 2.2
# The largest share of a coordinate's mass that the wide law may have.
_MOST_WIDE_SHARE = 0.4
# The share of the points that comes from the mean of the products.
_MEAN_PRODUCT_SHARE = 1 / 8
# About this number of the coordinates of such a point come from the wide law.
_MEAN_PRODUCT_WIDE_COORDINATES = 3
# The most coordinates that are tilted. The search for a partition takes time for each coordinate,
# so only those that stand out most get one.
_MOST_COORDINATES = 256


class Products(NamedTuple):
    """These are one or a few fitted products of histograms.

    Attributes:
        masses: For each product, the masses of each coordinate's bins; shape `(d, BINS)`.
        shares: Each product's share of the points.
    """

    masses: list[Array]
    shares: Array

    def defended(self, wide: float) -> Mixture:
        """Return a defensive mixture. A point has about `wide` coordinates from the wide law."""
        # The product of the mean histograms meets the points between the groups too.
        mean_masses = np.tensordot(self.shares, self.masses, 1)
        between = _widened(mean_masses, _MEAN_PRODUCT_WIDE_COORDINATES)
        parts = (*(_widened(each, wide) for each in self.masses), between)
        shares = np.append((1 - _MEAN_PRODUCT_SHARE) * self.shares, _MEAN_PRODUCT_SHARE)
        return Mixture(parts, shares)

    def undefended(self) -> Mixture:
        """Return a mixture with the nominal law in place of the wide one.

        Under the wide law, any far point of a sweep would seem to be covered.
        """
        return Mixture(tuple(_widened(each, 1, width=1) for each in self.masses), self.shares)


def fit_products(cloud: Cloud) -> Products:
    """Fit a product of histograms to each group of points that a separate one fits far better."""
    done: list[Indices] = []
    waiting = [np.arange(len(cloud.z))]
    while waiting:
        rows = waiting.pop(0)
        has_room = len(done) + len(waiting) + 1 < _MOST_PRODUCTS
        if has_room and (side := _split(cloud.part(rows))).any():
            waiting += [rows[side], rows[~side]]
        else:
            done.append(rows)
    shares = np.array([cloud.weights[rows].sum() for rows in done]) ** FLATTENING
    return Products([_fit_masses(cloud.part(rows)) for rows in done], shares / shares.sum())


def _widened(masses: Array, count: float, width: float = _WIDE_SCALE) -> Histogram:
    """Mix each coordinate's masses with those of a normal law of standard deviation `width`.

    About `count` coordinates of a point then come from that normal law.
    """
    d = len(masses)
    fitted = masses / masses.sum(1, keepdims=True)
    share = min(count / d, _MOST_WIDE_SHARE)
    return Histogram(d, tuple(range(d)), (1 - share) * fitted + share * normal_masses(width))


def is_product(proposal: Proposal) -> bool:
    """Tell whether `Products` could have made a proposal."""
    return isinstance(proposal, Mixture) and isinstance(proposal.components[0], Histogram)


def _split(cloud: Cloud) -> Mask:
    """Mark one of two groups that two products fit far better than one, by EM on coarse bins.

    No row is marked if there are no such groups.
    """
    n, d = cloud.z.shape
    weights = cloud.weights
    no_rows = np.zeros(n, dtype=bool)
    if cloud.size < _LEAST_SIZE_TO_SPLIT:
        return no_rows
    coarse_bins = BINS // _BINS_PER_COARSE_BIN
    # The index of each entry's bin, among the coarse bins of all coordinates.
    places = bins_of(cloud.z) // _BINS_PER_COARSE_BIN + coarse_bins * np.arange(d)
    # The prior of a group is the histogram of the whole cloud, with the weight of one point.
    prior = np.bincount(places.ravel(), np.repeat(weights, d), d * coarse_bins) / cloud.size

    def log_parts(group_weights: Array) -> Array:
        """Return the log of a group's mass times its product's probability, at each point."""
        # No point may vote for itself, or noise alone would make two groups.
        logs = np.empty(n)
        held_out_log_masses(places, group_weights, prior, np.empty_like(prior), logs)
        total = np.maximum(group_weights.sum() - group_weights, 0) + 1 / cloud.size
        return np.asarray(logs - (d - 1) * np.log(total))

    # Inputs that fail together show as the leading direction of their correlations.
    standard = cloud.spread / (np.linalg.norm(cloud.spread, axis=0) + 1e-300)
    direction = standard[weights.argmax()]
    for _ in range(_POWER_STEPS):
        direction = unit(standard @ direction @ standard)
    chances = (standard @ direction > 0).astype(float)  # of belonging to the first group
    for _ in range(_EM_STEPS):
        logs = np.array([log_parts(weights * chances), log_parts(weights * (1 - chances))])
        chances = normalized(logs.T)[:, 0]
    gain = weights @ (log_sum_exp(logs) - log_parts(weights))
    side = chances > 1 / 2
    return side if gain > _LEAST_SPLIT_GAIN and not side.all() else no_rows


def _fit_masses(cloud: Cloud) -> Array:
    """Fit the masses of each coordinate's bins. They are nominal unless the points clearly differ.

    The shape is `(d, BINS)`, and a row need not sum to 1.
    """
    d = cloud.z.shape[1]
    places = (bins_of(cloud.z) + BINS * np.arange(d)).ravel()
    sums = np.bincount(places, np.repeat(cloud.weights, d), d * BINS)
    masses = sums.astype(float).reshape(d, BINS)
    below = _gains(masses, NOMINAL_MASSES)
    above = _gains(masses[:, ::-1], NOMINAL_MASSES)  # the nominal masses are symmetric
    scores = cloud.size * (below[:, :-1] + above[:, -2::-1]).max(1)  # of the best single edge
    order = np.argsort(-scores, kind="stable")[:_MOST_COORDINATES]
    dims = order[scores[order] > _COORDINATE_PENALTY + np.log(d)]
    tilts = np.ones((d, BINS))
    tilts[dims] = _best_tilts(masses[dims], _EDGE_PENALTY / cloud.size)
    # An edge may lie a little inside a threshold, and what it cuts off would weigh far too much.
    for _ in range(_SHOULDER_BINS):
        beside = np.pad(tilts, ((0, 0), (1, 1)))
        tilts = np.maximum(tilts, _SHOULDER_FALL * np.maximum(beside[:, :-2], beside[:, 2:]))
    return np.asarray(tilts * NOMINAL_MASSES)


def _gains(masses: Array, nominal: Array) -> Array:
    """Return the log-likelihood that one tilt gains on the first bin, the first two, and so on."""
    sums = masses.cumsum(1)
    return np.asarray(xlogy(sums, sums / nominal.cumsum()))


def _best_tilts(masses: Array, penalty: float) -> Array:
    """Partition each row of bins for the most log-likelihood, less a `penalty` for each part.

    Returns:
        The tilt of each bin, which is the mass of its part over the part's nominal mass.
    """
    best = np.zeros((len(masses), BINS + 1))  # column k has the best score of the first k bins
    lengths = np.zeros(masses.shape, dtype=int)  # of the best part that ends with each bin
    for last in range(BINS):
        totals = best[:, last::-1] + _gains(masses[:, last::-1], NOMINAL_MASSES[last::-1])
        best[:, last + 1] = totals.max(1) - penalty
        lengths[:, last] = totals.argmax(1) + 1
    tilts = np.zeros_like(masses)
    for row_tilts, row_masses, row_lengths in zip(tilts, masses, lengths, strict=True):
        end = BINS
        while end:
            part = slice(end - row_lengths[end - 1], end)
            row_tilts[part] = row_masses[part].sum() / NOMINAL_MASSES[part].sum()
            end = part.start
    return tilts
