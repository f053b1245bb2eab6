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

# A pilot has so many point sets, and so many more for each control; within this share of the room.
_SETS, _SETS_EACH, _SHARE = 28, 4, 1 / 8
# A control takes time, so it must cut the variance by this factor, and by more than luck would.
_WORTH = 1.3
# Its gain is measured on so many times fewer points too, to see whether it fades.
_SHORTER = 8
_TINY = np.finfo(float).tiny


class Regression(NamedTuple):
    """New coefficients, their pilot, and the estimate from that with its standard error."""

    residuals: Residuals
    sample: Sample
    mean: Array
    error: Array


def regression(
    terms: Terms, old: Residuals, pilots: ReadoutPilots, proposal: Proposal, points: float
) -> Regression | None:
    """On about so many points of a proposal; `None` if there is no room."""
    count, outputs = old.means.shape
    sets, width = _SETS + _SETS_EACH * count, pilots.d + (count + 2) * outputs
    if not (n := power_below(min(points, _SHARE * pilots.remaining, SAMPLE_LIMIT / width) / sets)):
        return None
    every = replace(old, coefficients=1 + 0 * old.means)
    sample = (result := pilots.point_sets(proposal, n, sets, every)).sample
    assert sample.raw is not None
    with np.errstate(all="ignore"):
        y = sample.raw * np.exp(sample.log_weight + sample.log_factor)
    y = np.where(np.isfinite(y).all(0), y, 0)
    y = y.reshape(count + 1, outputs, len(sample) if pilots.independent else sets, -1)
    long, short = y.mean(3), y[..., : max(y.shape[3] // _SHORTER, 1)].mean(3)
    coefficients = np.array([_worthwhile(long[:, k], short[:, k]) for k in range(outputs)]).T
    check_means(terms, every, result.tally, coefficients)
    new = replace(old, coefficients=coefficients)
    left = new(Response(long)).values
    unit = np.maximum(abs(left).max(1), _TINY)
    error = unit * (left / unit[:, None]).std(1, ddof=1) / np.sqrt(left.shape[1])
    return Regression(new, sample, left.mean(1) + new.offset, error)


def _worthwhile(long: Array, short: Array) -> Array:
    """By backward elimination. The rows of means are the integrand's, then the controls'."""

    def gain(means: Array, fewer: list[int]) -> float:
        return _least_squares(means, fewer)[1] / _least_squares(means, used)[1]

    used = list(range(1, len(long)))
    while used:
        options = ([k for k in used if k != left] for left in used)
        fewer = min(options, key=lambda each: gain(long, each))
        # The run will be longer still, so a gain that has fallen is taken to fall as far again.
        if (now := gain(long, fewer)) * min(now / gain(short, fewer), 1) > _WORTH:
            break
        used = fewer
    coefficients = np.zeros(len(long))
    # Few digits, so that a coefficient of exactly 1 is found.
    coefficients[used] = [float(f"{each:.9g}") for each in _least_squares(long, used)[0]]
    return coefficients[1:]


def _least_squares(means: Array, used: list[int]) -> tuple[Array, float]:
    """The coefficients of some rows for the first, and the squares that are left, in its units."""
    rows = means[[0, *used]] - means[[0, *used]].mean(1, keepdims=True)
    sizes = np.maximum(abs(rows).max(1), _TINY)
    y, design = rows[0] / sizes[0], rows[1:].T / sizes[1:]
    beta = np.linalg.lstsq(design, y, rcond=1e-10)[0]
    return beta * sizes[0] / sizes[1:], float(((y - design @ beta) ** 2).sum() + 1e-24)
