"""The coefficients of control variates, fitted to the errors of whole point sets.

A point set integrates the smooth part of a control well by itself, so the coefficient of least
variance is not that of least error (Hickernell, Lemieux and Owen 2005).

A regression leaves a little of each control in the residual. That costs nothing on point sets as
short as a pilot's, but it can spoil a residual that would be smooth, constant or rare. So where the
pilot cannot tell them from its own, coefficients are preferred that may be exactly right.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimands.breaks import shortest
from qmcpy_ais.estimands.residuals import Residuals
from qmcpy_ais.estimation.sample import SAMPLE_LIMIT, Sample
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.protocol import ReadoutPilots
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals import Proposal

# The point sets of a pilot, before those that its controls add.
_BASE_SETS = 28
# The point sets that each control adds to a pilot.
_SETS_PER_CONTROL = 4
# A pilot may take this share of the evaluations that are left.
PILOT_SHARE = 1 / 8
# A control takes time, so it must cut the variance by this factor, and by more than luck would.
_LEAST_GAIN = 1.3
# Its gain is also measured on this many times fewer points, to see whether the gain fades.
_SHORTENING_FACTOR = 8
# Coefficients within this many standard errors of the regression's are as good as those.
_LUCK = 3
# A relation that may hold exactly is fitted this many times, each on the points that fit it best.
_CONCENTRATIONS = 4
# A relation is exact where it leaves less than this share of its terms, as single precision does.
EXACT_SHARE = 1e-5
# Least squares give a coefficient only to within this share of its size.
_COEFFICIENT_ROUNDING = 1e-14
# The least size by which values are divided, so that values of 0 give no NaN.
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Pilot:
    """A pilot holds point sets at which the integrand and all its controls were evaluated.

    Its arrays have the integrand in the first row and a control in each other, and the outputs on
    their second axis.

    Attributes:
        readout: The readout under which the points were read.
        proposal: The density that they were drawn from.
        sample: The points.
        tally: Their sums.
        observations: The number of its point sets, or of its points if they are IID.
    """

    readout: Residuals
    proposal: Proposal
    sample: Sample
    tally: Tally
    observations: int

    @classmethod
    def drawn(
        cls, pilots: ReadoutPilots, old: Residuals, proposal: Proposal, points: float
    ) -> "Pilot | None":
        """Draw at most `points` points from a proposal. Return `None` if there is no room."""
        controls, outputs = old.means.shape
        sets = _BASE_SETS + _SETS_PER_CONTROL * controls
        numbers_per_point = pilots.d + (controls + 2) * outputs
        affordable = min(points, PILOT_SHARE * pilots.remaining, SAMPLE_LIMIT / numbers_per_point)
        if not (n := power_below(affordable / sets)):
            return None
        # A control is evaluated only if its coefficient is not 0.
        with_every_control = replace(Residuals.unused(old.means), coefficients=1 + 0 * old.means)
        result = pilots.point_sets(proposal, n, sets, with_every_control)
        observations = len(result.sample) if pilots.independent else sets
        return cls(with_every_control, proposal, result.sample, result.tally, observations)

    @cached_property
    def values(self) -> Array:
        """The values at each point. They are all 0 where one is not a number."""
        assert self.sample.raw is not None
        raw = np.where(np.isfinite(self.sample.raw).all(0), self.sample.raw, 0)
        return raw.reshape(-1, self.readout.means.shape[1], len(self.sample))

    @cached_property
    def exact(self) -> Array:
        """The coefficients that leave a constant at most points. They are 0 if there are none."""
        return np.array([_exact_relation(each) for each in self.values.swapaxes(0, 1)]).T

    @cached_property
    def is_rare(self) -> Mask:
        """The controls that it has hardly met, although their means are not 0."""
        return ((self.values[1:] != 0).sum(2) < LEAST_HITS) & (self.readout.means != 0)

    def means(self, values: Array, shortening: int = 1) -> Array:
        """Return the weighted mean of some values over each observation, or over its first part."""
        with np.errstate(all="ignore"):
            y = values * np.exp(self.sample.log_weight + self.sample.log_factor)
        y = np.where(np.isfinite(y), y, 0).reshape(*y.shape[:-1], self.observations, -1)
        return y[..., : max(y.shape[-1] // shortening, 1)].mean(-1)

    def estimate(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the estimate of each output under some coefficients, and its standard error."""
        long = self.means(self.values)
        left = long[0] - (coefficients[..., None] * long[1:]).sum(0)
        unit = np.maximum(abs(left).max(1), _TINY)
        error = unit * (left / unit[:, None]).std(1, ddof=1) / np.sqrt(self.observations)
        return left.mean(1) + replace(self.readout, coefficients=coefficients).offset, error

    def fit(self, fixed: Array, free: Mask) -> Array:
        """Return coefficients that are fitted for the `free` controls, and else are `fixed`."""
        values = self.values.copy()
        values[0] -= (fixed[..., None] * values[1:]).sum(0)
        values[1:] *= free[..., None]
        long, short = self.means(values), self.means(values, _SHORTENING_FACTOR)
        exact = self.exact * free
        fitted = [_fitted(long[:, j], short[:, j], exact[:, j]) for j in range(free.shape[1])]
        return fixed + np.array(fitted).T

    def is_harmful(self, coefficients: Array, rival: Array) -> Mask:
        """Mark the outputs whose variance is clearly less under the `rival` coefficients."""
        return self.estimate(coefficients)[1] > np.sqrt(_LEAST_GAIN) * self.estimate(rival)[1]


def _fitted(long: Array, short: Array, exact: Array) -> Array:
    """Return the coefficients for one output: the first guess that is as good as the regression.

    Args:
        long: The mean of each point set. The first row is the integrand's, and the others are the
            controls'.
        short: The same means over the first part of each point set.
        exact: Coefficients that leave a constant at most points, or zeros.
    """
    used = _worthwhile(long, short)
    best = _least_squares(long, used)
    freedom = max(long.shape[1] - len(used) - 1, 1)
    allowed = _misfit(long, best) * (1 + _LUCK**2 / freedom)
    # Whole numbers are a guess too, since a control is often a term of the integrand.
    tried = (each for each in (exact, np.round(best) + 0.0) if each.any())
    return next((each for each in tried if _misfit(long, each) <= allowed), best)


def _exact_relation(points: Array) -> Array:
    """Return coefficients that leave a constant at most of the points, or zeros if none do.

    They are found by the concentration steps of least trimmed squares (Rousseeuw and Van Driessen
    2006).
    """
    points = points[:, points[1:].any(0)]
    every = list(range(1, len(points)))
    half = points.shape[1] // 2 + 1
    if half <= len(points):
        return np.zeros(len(every))
    kept = np.arange(points.shape[1])
    for _ in range(_CONCENTRATIONS):
        beta = _least_squares(points[:, kept], every)
        left = points[0] - beta @ points[1:]
        kept = np.argsort(abs(left - np.median(left)), kind="stable")[:half]
    negligible = EXACT_SHARE * np.ptp(points[0, kept])
    if not np.ptp(left[kept]) < negligible:
        return np.zeros(len(every))
    used = [k for k in every if abs(beta[k - 1]) * np.ptp(points[k, kept]) > negligible]
    beta = _least_squares(points[:, kept], used)
    return np.array([shortest(each, _COEFFICIENT_ROUNDING * abs(each)) for each in beta])


def _worthwhile(long: Array, short: Array) -> list[int]:
    """Return the rows of the controls that are worth their time, by backward elimination."""

    def gain(means: Array, fewer: list[int]) -> float:
        """Return the factor by which the variance grows if only the `fewer` controls are used."""
        with_fewer, with_all = (_misfit(means, _least_squares(means, r)) for r in (fewer, used))
        return with_fewer / with_all

    used = [k for k in range(1, len(long)) if long[k].any()]
    while used:
        options = ([k for k in used if k != dropped] for dropped in used)
        fewer = min(options, key=lambda each: gain(long, each))
        # The run will be longer still, so a gain that has fallen is taken to fall as far again.
        long_gain = gain(long, fewer)
        fading = min(long_gain / gain(short, fewer), 1)
        if long_gain * fading > _LEAST_GAIN:
            break
        used = fewer
    return used


def _least_squares(means: Array, used: list[int]) -> Array:
    """Regress the first row on the rows that are `used`. The others get the coefficient 0."""
    rows = means[[0, *used]] - means[[0, *used]].mean(1, keepdims=True)
    sizes = np.maximum(abs(rows).max(1), _TINY)
    beta = np.zeros(len(means))
    scaled = np.linalg.lstsq(rows[1:].T / sizes[1:], rows[0] / sizes[0], rcond=1e-10)[0]
    beta[used] = scaled * sizes[0] / sizes[1:]
    return beta[1:]


def _misfit(means: Array, coefficients: Array) -> float:
    """Return the sum of the squared residuals, in units of the first row's largest deviation."""
    rows = means - means.mean(1, keepdims=True)
    with np.errstate(over="ignore"):
        left = (rows[0] - coefficients @ rows[1:]) / max(abs(rows[0]).max(), _TINY)
        return float((left**2).sum() + 1e-24)
