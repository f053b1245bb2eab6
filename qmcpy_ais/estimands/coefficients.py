"""The coefficients of control variates, fitted to the errors of whole point sets.

A point set integrates the smooth part of a control well by itself, so the coefficient of least
variance is not that of least error (Hickernell, Lemieux and Owen 2005).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimands.base import Terms
from qmcpy_ais.estimands.control_means import check_means
from qmcpy_ais.estimands.residuals import Residuals
from qmcpy_ais.estimation.sample import SAMPLE_LIMIT, Sample
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.model.problem import Response
from qmcpy_ais.pilots.protocol import ReadoutPilots
from qmcpy_ais.proposals import Proposal

# The point sets of a pilot, before those that its controls add.
_BASE_SETS = 28
# The point sets that each control adds to a pilot.
_SETS_PER_CONTROL = 4
# A pilot may take this share of the evaluations that are left.
_PILOT_SHARE = 1 / 8
# A control takes time, so it must cut the variance by this factor, and by more than luck would.
_LEAST_GAIN = 1.3
# Its gain is also measured on this many times fewer points, to see whether the gain fades.
_SHORTENING_FACTOR = 8
# The least size by which values are divided, so that values of 0 give no NaN.
_TINY = np.finfo(float).tiny


class Regression(NamedTuple):
    """A regression holds new coefficients, and what the pilot that fitted them has shown.

    Attributes:
        residuals: The readout with the new coefficients.
        sample: The points of the pilot.
        mean: The pilot's estimate of each output under the new coefficients.
        error: The standard error of that estimate.
    """

    residuals: Residuals
    sample: Sample
    mean: Array
    error: Array


def regression(
    terms: Terms, old: Residuals, pilots: ReadoutPilots, proposal: Proposal, points: float
) -> Regression | None:
    """Fit coefficients on a pilot from a proposal. Return `None` if there is no room for one.

    The pilot has at most `points` points. It also checks the given means of the controls.
    """
    controls, outputs = old.means.shape
    sets = _BASE_SETS + _SETS_PER_CONTROL * controls
    numbers_per_point = pilots.d + (controls + 2) * outputs
    affordable = min(points, _PILOT_SHARE * pilots.remaining, SAMPLE_LIMIT / numbers_per_point)
    n = power_below(affordable / sets)
    if not n:
        return None
    # A control is evaluated only if its coefficient is not 0.
    with_every_control = replace(old, coefficients=1 + 0 * old.means)
    result = pilots.point_sets(proposal, n, sets, with_every_control)
    sample = result.sample
    assert sample.raw is not None
    with np.errstate(all="ignore"):
        y = sample.raw * np.exp(sample.log_weight + sample.log_factor)
    y = np.where(np.isfinite(y).all(0), y, 0)
    # An observation is the mean of a point set, or a single point if the points are IID.
    observations = len(sample) if pilots.independent else sets
    y = y.reshape(controls + 1, outputs, observations, -1)
    long = y.mean(3)
    short = y[..., : max(y.shape[3] // _SHORTENING_FACTOR, 1)].mean(3)
    coefficients = np.array([_worthwhile(long[:, k], short[:, k]) for k in range(outputs)]).T
    check_means(terms, with_every_control, result.tally, coefficients)
    new = replace(old, coefficients=coefficients)
    left = new(Response(long)).values
    unit = np.maximum(abs(left).max(1), _TINY)
    error = unit * (left / unit[:, None]).std(1, ddof=1) / np.sqrt(left.shape[1])
    return Regression(new, sample, left.mean(1) + new.offset, error)


def _worthwhile(long: Array, short: Array) -> Array:
    """Return the coefficients for one output, with 0 for each control that is not worth its time.

    The controls are chosen by backward elimination.

    Args:
        long: The mean of each point set. The first row is the integrand's, and the others are the
            controls'.
        short: The same means over the first part of each point set.
    """

    def gain(means: Array, fewer: list[int]) -> float:
        """Return the factor by which the variance grows if only the `fewer` controls are used."""
        return _least_squares(means, fewer)[1] / _least_squares(means, used)[1]

    used = list(range(1, len(long)))
    while used:
        options = ([k for k in used if k != dropped] for dropped in used)
        fewer = min(options, key=lambda each: gain(long, each))
        # The run will be longer still, so a gain that has fallen is taken to fall as far again.
        long_gain = gain(long, fewer)
        fading = min(long_gain / gain(short, fewer), 1)
        if long_gain * fading > _LEAST_GAIN:
            break
        used = fewer
    coefficients = np.zeros(len(long))
    # They are rounded to nine digits, so that a coefficient of exactly 1 is found.
    coefficients[used] = [float(f"{each:.9g}") for each in _least_squares(long, used)[0]]
    return coefficients[1:]


def _least_squares(means: Array, used: list[int]) -> tuple[Array, float]:
    """Regress the first row of `means` on the rows that are `used`.

    Returns:
        The coefficients, and the sum of the squared residuals. The residuals are measured in units
        of the first row's largest deviation from its mean.
    """
    rows = means[[0, *used]] - means[[0, *used]].mean(1, keepdims=True)
    sizes = np.maximum(abs(rows).max(1), _TINY)
    y = rows[0] / sizes[0]
    design = rows[1:].T / sizes[1:]
    beta = np.linalg.lstsq(design, y, rcond=1e-10)[0]
    return beta * sizes[0] / sizes[1:], float(((y - design @ beta) ** 2).sum() + 1e-24)
