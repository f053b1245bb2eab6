"""Refusing the given mean of a control variate, if the run's own points refute it."""

import math

import numpy as np
from scipy.special import stdtrit

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.base import Terms
from qmcpy_ais.estimands.residuals import Residuals
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.sums import Observations, Tally
from qmcpy_ais.estimation.verdict import LEAST_ESS

# The nominal chance that one look refutes a right mean. It is small enough to allow for skewed
# values, and for the many looks of a run.
_FALSE_ALARM = 1e-8


def check_means(terms: Terms, sampled: Residuals, tally: Tally, coefficients: Array) -> None:
    """Raise `ParameterError` if the given mean of a control is wrong by more than a rounding.

    The points must refute the mean, and its error must matter. The error matters if the
    coefficients would pass half a tolerance of it to a solution, or if it is half the control's
    standard deviation.

    Args:
        terms: What the estimand may know of the job.
        sampled: The readout under which the points of the tally were read.
        tally: The sums of those points.
        coefficients: The coefficients by which the harm of an error is judged.
    """
    if tally.controls is None:
        return
    seen = _estimate(terms, tally.controls, 0.0)
    half_width = -stdtrit(seen.freedom, _FALSE_ALARM / 2) * seen.error
    # All randomizations may agree on which side of a jump their points fall, or miss a far tail.
    unseen = -math.log(_FALSE_ALARM) * (seen.grain + np.where(seen.pareto_k > 0, seen.rise, 0))
    margin = np.maximum(half_width, unseen) + seen.rounding
    given = sampled.means.ravel()
    gap = abs(seen.mean - given)
    trusted = (seen.ess >= 2 * LEAST_ESS) & ~(seen.pareto_k > 0.5)
    refuted = trusted & (gap > margin)
    if not refuted.any():
        return
    solution = _estimate(terms, tally, sampled.offset)
    allowed = terms.goal.allowed(solution, solution.error + solution.rounding)
    harmful = abs(coefficients) * gap.reshape(coefficients.shape) > allowed / 2
    gross = gap > tally.controls.points.root / math.sqrt(tally.count) / 2
    for row in np.flatnonzero(refuted & (harmful.ravel() | gross)):
        control = row // sampled.means.shape[1]
        raise ParameterError(
            f"control_variates[{control}] has the mean {seen.mean[row]:.8g} on "
            f"{tally.count:,} points, with a standard error of {seen.error[row]:.2g}, but "
            f"control_variate_means gives {given[row]:.8g}. An error in that passes into the "
            "solution. Correct that mean; or if rare values make it up, leave the control out."
        )


def _estimate(terms: Terms, tally: Tally, constant: Array | float) -> Estimate:
    """Return the estimate from a tally, plus a constant, in the integrand's own units."""
    pool = Observations.of(tally, terms.independent)
    return Estimate.of(pool, pool.count - 1, constant, in_logs=False)
