"""What some parallel lines and their roots say of a probability, or of a whole tail function."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.curve import LOG_HEAVIEST
from qmcpy_ais.estimators.roots import Roots
from qmcpy_ais.kernels.elementary import exp
from qmcpy_ais.kernels.normal_cdf import log_normal_cdf, normal_cdf

# The number of limits times lines that are observed at a time. The cache can hold them.
_TILE_NUMBERS = 2**14


@dataclass(frozen=True, eq=False)
class Lines:
    """These lines run through points of a proposal, along which that is normal with the scale 1.

    Each array has an entry for each line. The methods answer for several limits, in rows.

    Attributes:
        starts: The place of the point on its line, in standard deviations.
        centres: The mean of that place.
        log_weight: The log-weight of the point.
    """

    starts: Array
    centres: Array
    log_weight: Array

    @cached_property
    def log_across(self) -> Array:
        """The log-weight of each line as a whole."""
        return self.log_weight + self.centres * (self.starts - self.centres / 2)

    def log_weights_at(self, places: Array) -> Array:
        """Return the log-weight that a point would have at some places."""
        return self.log_weight + self.centres * (self.starts - places)

    def observed(self, places: Array, hits: Array) -> tuple[Array, Array]:
        """Return each line's observation, as values and the log of a unit that they share.

        The event is taken to lie beyond the root at `places`. Where the line's point is on the
        wrong side of that, by its `hits`, its weight corrects the line's probability.
        """
        log_masses = self.log_across + log_normal_cdf(-places)
        wrong = hits - (self.starts >= places)
        log_units = np.maximum(log_masses.max(0), np.where(wrong.any(0), self.log_weight, -np.inf))
        corrections = wrong * np.exp(np.minimum(self.log_weight - log_units, 0))
        return np.exp(log_masses - log_units) + corrections, log_units

    def safe_unevenness(self, places: Array) -> Array:
        """Return the share of the lines that are not effective for the safe side, if that is less.

        Lines are not drawn to suit that side. If it is rare it may lie on a few of them, which all
        randomizations can miss. The share then nears 1, as does the `jump` of an indicator.
        """
        shares = np.zeros(len(places))
        if (rows := 2 * (places < 0).sum(1) > places.shape[1]).any():
            log_masses = self.log_across + log_normal_cdf(places[rows])
            masses = np.exp(log_masses - log_masses.max(1, keepdims=True))
            shares[rows] = np.maximum(1 - masses.mean(1) ** 2 / (masses**2).mean(1), 0)
        return shares

    def doubts_in_values(self, roots: Roots) -> Array:
        """Return the `doubts` of each row in units of its largest line's probability."""
        log_masses = self.log_across + log_normal_cdf(-roots.places)
        return self.doubts(roots, log_masses.max(1, keepdims=True))

    def doubts(self, roots: Roots, log_unit: Array | float = 0.0) -> Array:
        """Return what the errors of the roots may add to the sum of each row, in some unit."""
        nearest = np.maximum(abs(roots.places) - roots.errors, 0)
        densities = _capped_exp(self.log_across - log_unit - nearest**2 / 2) / np.sqrt(2 * np.pi)
        return np.asarray((roots.errors * densities).sum(1))

    def tail(
        self, knots: Array, roots: Roots, edges: Array, states: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Observe the probability of a state at or below each of many edges.

        Args:
            knots: A few limits, in falling order.
            roots: Their roots.
            edges: The limits to observe.
            states: The state at each line's point.

        Yields:
            For a few edges at a time, the observations, and what their sum may be off by without
                any point showing it.
        """
        across, weights = _capped_exp(self.log_across), _capped_exp(self.log_weight)
        rows = max(_TILE_NUMBERS // len(states), 1)
        for limits in np.split(edges, range(rows, len(edges), rows)):
            between = _interpolated(knots, roots, limits)
            wrong = np.subtract(states <= limits[:, None], self.starts >= between.places, dtype=int)
            # However wrong the roots are, the points correct them as surely as they sample alone.
            heaviest = _capped_exp(self.log_weights_at(between.places - between.errors).max(1))
            is_within = (knots[-1] <= limits) & (limits <= knots[0])
            doubts = np.minimum(np.where(is_within, self.doubts(between), np.inf), heaviest)
            yield across * normal_cdf(-between.places) + wrong * weights, doubts


def _capped_exp(logs: Array) -> Array:
    return exp(np.minimum(logs, LOG_HEAVIEST), overwrite=True)


def _interpolated(knots: Array, roots: Roots, limits: Array) -> Roots:
    """Interpolate the roots at falling knots to other limits, and extrapolate them linearly."""
    # The polynomial in Newton's form takes the middle knots first.
    order = np.argsort(abs(knots - np.median(knots)), kind="stable")
    within = np.clip(limits, knots[-1], knots[0])
    unit = knots[0] - knots[-1]
    differences, product = roots.places[order], np.ones(len(limits))
    products, coefficients = [product], [differences[0]]
    for k in range(1, len(knots)):
        gaps = (knots[order[k:]] - knots[order[:-k]]) / unit
        differences = np.diff(differences, axis=0) / gaps[:, None]
        product = product * (within - knots[order[k - 1]]) / unit
        products.append(product)
        coefficients.append(differences[0])
    factors, terms = np.array(products).T, np.array(coefficients)
    # A root lies between those of the two knots about it.
    above = np.clip(np.searchsorted(-knots, -within), 1, len(knots) - 1)
    first, second = roots.places[above - 1], roots.places[above]
    places = np.maximum(factors @ terms, np.minimum(first, second))
    np.minimum(places, np.maximum(first, second), out=places)
    gaps, rises = knots[above] - knots[above - 1], second - first
    chords = first + ((within - knots[above - 1]) / gaps)[:, None] * rises
    # A kink may lie anywhere, and no one of these differences is sure to show it.
    errors = np.minimum(abs(places - chords) + abs(factors[:, -2:]) @ abs(terms[-2:]), abs(rises))
    beyond = ((limits - within) / gaps)[:, None] * np.maximum(rises, 0)
    return Roots(places + beyond, errors + roots.errors.max(0))
