"""Asymptotic sampling (Bucher 2009): what the hits of a widened normal hold under the nominal law.

In many dimensions the importance weights of widened points are too uneven to tell. The rate of
the hits still gives the depth of a half-space that would be hit as often, and so a probability.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri

from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.proposals.base import squared_norms
from qmcpy_ais.searches.smc import Population

# Widened points speak for themselves while the log of their weights' second moment is below this.
_LOG_MOST_MOMENT = 5.0
# A sweep may have had this many hits too few by chance, which matters greatly to an extrapolation.
_UNLUCKY_HITS = 3
# Hits are clearly longer than those of a half-space if they are so by this many standard errors.
_CLEAR_ERRORS = 2
# This stands for the log of 0, so that differences of logs are numbers.
_LOG_ZERO = -1e9


def is_conclusive(d: int, width: float) -> bool:
    """Say whether the weights of a sweep are even enough to tell what its hits hold."""
    has_variance = 2 * width**2 > 1
    return has_variance and d * np.log(width**4 / (2 * width**2 - 1)) < _LOG_MOST_MOMENT


def extrapolated(population: Population) -> Sample:
    """Return the particles, weighed as if those above each score filled a half-space.

    The depth of that half-space follows from how often it is hit. If the particles are clearly
    longer than its hits would be, their rate is taken to fall that much faster with the width.
    """
    order = np.argsort(-population.scores, kind="stable")
    z = population.points.z[order]
    d = z.shape[1]
    width = population.width
    ancestors = max(population.ancestors, 1)

    # Entry k of each array is about the particles with the k + 1 highest scores.
    counts = np.arange(1, len(z) + 1)
    chances = np.exp(np.minimum(population.log_chances()[order], 0)).cumsum()
    chance_of_a_hit = chances[-1:].clip(max=1) / ancestors
    # These depths are in widths, and are negative.
    depths = ndtri(np.minimum(chances + _UNLUCKY_HITS * chance_of_a_hit, 0.5))
    extra_squares = (squared_norms(z) / width**2 - d).cumsum() / counts - depths**2 - 1
    noise = _CLEAR_ERRORS * np.sqrt(2 * d / np.minimum(counts, ancestors))
    log_extra_fall = np.maximum(extra_squares - noise, 0) * max(width**2 - 1, 0) / 2
    log_sums = np.maximum(log_ndtr(width * depths) - log_extra_fall, _LOG_ZERO)
    log_sums = np.maximum.accumulate(log_sums)

    # The weight of a particle is what it adds to the sum of those before it.
    with np.errstate(divide="ignore"):
        log_weight = log_sums + np.log(-np.expm1(-np.diff(log_sums, prepend=-np.inf)))
    return replace(population.points, log_weight=log_weight[np.argsort(order)])


def weighed_or_extrapolated(population: Population) -> Sample:
    """Return the particles with their own weights if their bridge has ended, else extrapolated."""
    return extrapolated(population) if population.t else population.weighed()


def log_guess(population: Population) -> float:
    """Return the log of the integral of exp(score) that the `extrapolated` particles give."""
    return float(np.logaddexp.reduce(population.scores + extrapolated(population).log_weight))
