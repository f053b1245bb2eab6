"""Choosing the length and the shifts of a lattice rule, by the error that is foreseen for them.

The spectra of the integrand say how the error falls with the length, and a trial gives its level.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.estimate import periodic_quantile
from qmcpy_ais.estimation.forecast import HALF_WIDTH, TYPICAL_RATE
from qmcpy_ais.estimators.lattice_rule import LatticeRule
from qmcpy_ais.fitting.spectra import Spectra
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.ranking import Candidate, Ranking

# The shifts in a trial. Fewer would agree by chance too often.
TRIAL_SHIFTS = 6
# log₂ of the points in each shift of the first trial.
FIRST_M = 8
# The numbers of shifts that a rule may have. Two would bound no error.
_SHIFT_COUNTS = np.arange(3, 33)
# A sparse trial lacks even the top of a smooth hill. Only a value that is this many times higher
# than all of the trial's belongs to another region.
_OTHER_REGION = 4
# On a budget, the interval has this weight in a geometric mean with the error itself.
_INTERVAL_WEIGHT = 1 / 3
# The search after a stage needs this share of the stage's points.
_SEARCH_SHARE = 1 / 24


class _Size(NamedTuple):
    """This is a rule of `copies` shifts of 2^m points, with its rate and the log of its excess."""

    m: int
    copies: int
    rate: float
    log_excess: float


@dataclass(frozen=True, eq=False)
class LatticeForecast:
    """A forecast gives the error of the best rule at each length.

    Attributes:
        budget: What its trials may spend.
        ranking: That of the round, whose tolerances it shares.
        spectra: Those of the integrand.
        limit: The most points that the lattice has.
        m: log₂ of the points in each shift of the last trial.
        log_error: The log of one shift's error in that trial, in tolerances.
        log_lacking: The log of one point's half-width, from what that trial has not met.
    """

    budget: PilotBudget
    ranking: Ranking
    spectra: Spectra
    limit: float
    m: int = FIRST_M
    log_error: float = np.nan
    log_lacking: float = -np.inf

    def tried(self, m: int) -> "LatticeForecast":
        """Return the forecast after a trial of the best rule of 2^m points."""
        design = self.spectra.design(m)
        proposal = self.spectra.proposal(design)
        vector, ranking = self.spectra.vector(design, m, m), self.ranking
        baseline = self.budget.target.baseline
        trial = self.budget.pilots.trial(proposal, 2**m, TRIAL_SHIFTS, baseline, vector)
        log_error = ranking.log_excess(trial.log_error) + np.log(np.sqrt(TRIAL_SHIFTS) / HALF_WIDTH)
        met = trial.value_range
        far = _OTHER_REGION * np.maximum(-met.low, met.high)
        log_variances = ranking.log_lacking(self.budget.pilots, replace(met, low=-far, high=far))
        log_lacking = ranking.log_excess(log_variances / 2)
        return replace(self, m=m, log_error=log_error, log_lacking=log_lacking)

    @cached_property
    def size(self) -> _Size:
        """The rule of least work that meets the tolerance, or else of least error that has room."""
        pilots = self.budget.pilots
        falls = self._falls()
        shifts = np.array([pilots.replications]) if pilots.replications else _SHIFT_COUNTS
        quantiles = periodic_quantile(shifts)
        if pilots.spending:
            # The error itself counts for more than its interval, and alone past a few shifts.
            factors = np.maximum(quantiles, periodic_quantile(TRIAL_SHIFTS)) / HALF_WIDTH
            quantiles = HALF_WIDTH * factors**_INTERVAL_WEIGHT
        # These arrays have a row for each length, and a column for each number of shifts.
        log_widths = self.log_error + falls[:, None] + np.log(quantiles / np.sqrt(shifts))
        work = shifts << (FIRST_M + np.arange(len(falls)))[:, None]
        # No lattice gains on a region that it seldom meets.
        log_widths = np.maximum(log_widths, self.log_lacking - np.log(work) / 2)
        shortfall = log_widths if pilots.spending else np.maximum(log_widths, 0)
        overrun = np.maximum(work * (1 + _SEARCH_SHARE) - pilots.remaining, 0)
        best = int(np.lexsort((work.flat, shortfall.flat, overrun.flat))[0])
        row, column = divmod(best, len(shifts))
        rate = float(-np.diff(falls)[min(row, len(falls) - 2)] / np.log(2))
        return _Size(FIRST_M + row, int(shifts[column]), rate, shortfall[row, column])

    @cached_property
    def candidate(self) -> Candidate:
        """The rule of that size, with the error that is foreseen for it."""
        pilots = self.budget.pilots
        m, copies, rate, log_excess = self.size
        rule = self._rule(m, copies, rate)
        log_tolerance = np.asarray(self.ranking.log_tolerance)
        return Candidate(
            rule,
            rule.points,
            log_tolerance + log_excess - np.log(HALF_WIDTH),
            log_tolerance,
            TYPICAL_RATE,
            # Forecasts are rough, so a run may stop a doubling early. A budget gets two looks.
            points=rule.points // (4 if pilots.spending else 2),
            reserved=rule.points * (1 + _SEARCH_SHARE),
        )

    def _rule(self, m: int, copies: int, rate: float) -> LatticeRule:
        """Return a rule of 2^m points a shift. Given a tolerance, it suits the next lengths too."""
        spectra = self.spectra
        design = spectra.design(m)
        slack = 0 if self.budget.pilots.spending else 1
        find_vector = partial(spectra.vector, design, m - slack, min(m + slack, spectra.longest))
        return LatticeRule(spectra.proposal(design), find_vector, copies, copies << m, rate)

    def _falls(self) -> Array:
        """Return the log of the error at each length from the first on, over the last trial's."""
        longest = min(int(self.limit).bit_length() - 1, self.spectra.longest)
        steps = np.diff([self.spectra.design(m).log_error for m in range(FIRST_M, longest + 1)])
        # The ordinary trials are taken to fall this fast, and the rule is at least as good.
        falls = np.append(0, np.minimum(steps, -np.log(2) * TYPICAL_RATE)).cumsum()
        return falls - falls[self.m - FIRST_M]
