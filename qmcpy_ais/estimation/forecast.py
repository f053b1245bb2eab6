"""Rules of thumb for how an error falls, which plan a run and never enter its interval.

A rate is the power of n at which an error falls, and an excess is a half-width in tolerances.
"""

import numpy as np

from qmcpy_ais.arrays import Array

# A standard error times this factor is about the half-width of an interval.
HALF_WIDTH = 3.0
# The rate of an error at the next length tends to exceed its mean rate so far by this much.
QUICKENING = 0.1
# The rate of IID points.
MONTE_CARLO_RATE = 1 / 2
# The usual rate of a point set.
TYPICAL_RATE = 5 / 6
# This share of the gap between a measured rate and the typical one lasts in a longer run. It is
# the slope of a regression over some 350 trials on 60 integrals.
_LASTING_SHARE = 0.7
# A larger excess than this factor counts as this one, so that its powers stay finite.
LARGEST_EXCESS = 1e9


def likely_rate(measured: float, independent: bool) -> float:
    """Return the rate at which an error should go on falling, given its rate so far."""
    if independent:
        return MONTE_CARLO_RATE
    return TYPICAL_RATE + _LASTING_SHARE * (measured - TYPICAL_RATE)


def leading_rate(rates: Array, log_excesses: Array) -> float:
    """Return the mean of the outputs' rates, in which those count that are far from their goal."""
    known = np.isfinite(log_excesses)
    if not known.any():
        return float(rates.min())
    weights = np.exp(2 * (log_excesses[known] - log_excesses[known].max()))
    return float(weights @ rates[known] / weights.sum())
