"""Choosing the length and the shifts of a lattice rule, by the error that is foreseen for them.

The spectra of the integrand say how the error falls with the length, and a trial gives its level.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.estimate import periodic_quantile
from qmcpy_ais.estimation.forecast import HALF_WIDTH, WORK_EXPONENT
from qmcpy_ais.estimators.lattice_rule import LatticeRule
from qmcpy_ais.fitting.spectra import Spectra
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.trials import Trials

# The shifts in a trial. Fewer would agree by chance too often.
TRIAL_SHIFTS = 6
# log₂ of the points in each shift of the first trial.
FIRST_M = 8
# The numbers of shifts that a rule may have. Two would bound no error.
_SHIFT_COUNTS = np.arange(3, 33)
# A sparse trial lacks even the top of a smooth hill. Only a value that is this many times higher
# than all of the trial's belongs to another region.
_OTHER_REGION = 4
# The search after a stage needs this share of the stage's points.
_SEARCH_SHARE = 1 / 24


class LatticeCandidate(NamedTuple):
    """A candidate is a rule of `copies` shifts of 2^m points, with what it should achieve.

    Attributes:
        spectra: Those from which its densities and its vector follow.
        m: log₂ of the points in a shift.
        copies: The number of shifts.
        rate: At that length its error should fall like n to minus this power.
        log_excess: That of an ordinary trial which foretells as much work.
    """

    spectra: Spectra
    m: int
    copies: int
    rate: float
    log_excess: float

    @property
    def needed(self) -> float:
        """The evaluations of its stage, and of the search after that."""
        return (self.copies << self.m) * (1 + _SEARCH_SHARE)

    def rule(self, spending: bool) -> LatticeRule:
        """Return its estimator. Unless it is `spending`, that suits the next lengths too."""
        spectra = self.spectra
        design = spectra.design(self.m)
        slack = 0 if spending else 1
        lengths = self.m - slack, min(self.m + slack, spectra.longest)
        find_vector = partial(spectra.vector, design, *lengths)
        points = self.copies << self.m
        return LatticeRule(spectra.proposal(design), find_vector, self.copies, points, self.rate)


@dataclass(frozen=True, eq=False)
class LatticeForecast:
    """A forecast gives the error of the best rule at each length.

    Attributes:
        budget: What its trials may spend.
        trials: The ordinary trials of the round, whose units it shares.
        spectra: Those of the integrand.
        limit: The most points that the lattice has.
        m: log₂ of the points in each shift of the last trial.
        log_error: The log of one shift's error in that trial, in tolerances.
        log_lacking: The log of one point's half-width, from what that trial has not met.
    """

    budget: PilotBudget
    trials: Trials
    spectra: Spectra
    limit: float
    m: int = FIRST_M
    log_error: float = np.nan
    log_lacking: float = -np.inf

    def tried(self, m: int) -> "LatticeForecast":
        """Return the forecast after a trial of the best rule of 2^m points."""
        design = self.spectra.design(m)
        proposal = self.spectra.proposal(design)
        trials = replace(self.trials, n=2**m, copies=TRIAL_SHIFTS, entries=())
        trials = trials.entering(self.budget, proposal, vector=self.spectra.vector(design, m, m))
        trial = trials.best.trial
        log_error = trials.log_measured(trial.log_error, np.sqrt(TRIAL_SHIFTS) / HALF_WIDTH)
        met = trial.value_range
        far = _OTHER_REGION * np.maximum(-met.low, met.high)
        log_variances = trials.log_lacking(self.budget.pilots, replace(met, low=-far, high=far))
        log_lacking = trials.log_measured(log_variances / 2, 1)
        return replace(self, m=m, log_error=log_error, log_lacking=log_lacking)

    @cached_property
    def candidate(self) -> LatticeCandidate:
        """The rule of least work that meets the tolerance, or else of least error that has room."""
        trials, pilots = self.trials, self.budget.pilots
        falls = self._falls()
        shifts = np.array([pilots.replications]) if pilots.replications else _SHIFT_COUNTS
        quantiles = periodic_quantile(shifts)
        if trials.spending:
            # The error itself counts as much as its interval, and alone past a few shifts.
            quantiles = np.sqrt(HALF_WIDTH * np.maximum(quantiles, periodic_quantile(TRIAL_SHIFTS)))
        # These arrays have a row for each length, and a column for each number of shifts.
        log_widths = self.log_error + falls[:, None] + np.log(quantiles / np.sqrt(shifts))
        work = shifts << (FIRST_M + np.arange(len(falls)))[:, None]
        # No lattice gains on a region that it seldom meets.
        log_widths = np.maximum(log_widths, self.log_lacking - np.log(work) / 2)
        shortfall = log_widths if trials.spending else np.maximum(log_widths, 0)
        overrun = np.maximum(work * (1 + _SEARCH_SHARE) - pilots.remaining, 0)
        best = int(np.lexsort((work.flat, shortfall.flat, overrun.flat))[0])
        row, column = divmod(best, len(shifts))
        rate = float(-np.diff(falls)[min(row, len(falls) - 2)] / np.log(2))
        log_excess = trials.log_equivalent(log_widths[row, column], int(work[row, column]))
        return LatticeCandidate(self.spectra, FIRST_M + row, int(shifts[column]), rate, log_excess)

    def _falls(self) -> Array:
        """Return the log of the error at each length from the first on, over the last trial's."""
        longest = min(int(self.limit).bit_length() - 1, self.spectra.longest)
        steps = np.diff([self.spectra.design(m).log_error for m in range(FIRST_M, longest + 1)])
        # The ordinary trials are taken to fall this fast, and the rule is at least as good.
        falls = np.append(0, np.minimum(steps, -np.log(2) / WORK_EXPONENT)).cumsum()
        return falls - falls[self.m - FIRST_M]
