"""The length and the shifts of a lattice rule, by the error that is foreseen for them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.estimate import periodic_quantile
from qmcpy_ais.fitting.spectra import Spectra
from qmcpy_ais.pilots.protocol import HALF_WIDTH, LatticeRule
from qmcpy_ais.pilots.trials import EFFORT, Trials
from qmcpy_ais.proposals import Proposal

# A trial has so many shifts: fewer agree by chance too often. The first has 2^FIRST points.
COPIES, FIRST = 6, 8
# A rule has from so many shifts to so many. Two would bound no error.
_SHIFTS = np.arange(3, 33)
# No further candidate would make up for so large a lead.
_LOG_DECISIVE = np.log(100)
# A sparse trial lacks even the top of a smooth hill. Another region is so many times higher.
_APART = 4
# The search after a stage needs this share of its points.
_SEARCH = 1 / 24


class LatticeCandidate(NamedTuple):
    """A rule of `copies` shifts of 2^m points, and what it should achieve."""

    spectra: Spectra
    m: int
    copies: int
    rate: float
    log_excess: float  # that of an ordinary trial which foretells as much work

    def is_decisive(self, trials: Trials) -> bool:
        """Whether it leads them by so much that no other candidate needs a trial."""
        return self.log_excess < trials.best.log_excess - _LOG_DECISIVE

    def sparing(self, trials: Trials) -> Trials:
        """Those trials, with a budget that leaves room for this rule if it leads them."""
        needed = (self.copies << self.m) * (1 + _SEARCH)
        leads = self.log_excess < trials.best.log_excess
        return replace(trials, budget=trials.budget.leaving(needed)) if leads else trials

    def built(self, spending: bool) -> tuple[Proposal, LatticeRule]:
        """Its vector serves the lengths on either side too, unless a budget has fixed one."""
        spectra, slack = self.spectra, not spending
        design = spectra.design(self.m)
        vector = spectra.vector(design, self.m - slack, min(self.m + slack, spectra.longest))
        rule = LatticeRule(vector, self.copies, self.copies << self.m, self.rate)
        return spectra.proposal(design), rule


@dataclass(frozen=True, eq=False)
class Forecast:
    """The error at each length: its fall from the spectra, and its level from a trial."""

    trials: Trials  # the ordinary ones, whose units it shares
    spectra: Spectra
    limit: float  # the most points that the lattice has
    m: int = FIRST  # log₂ of the points in the last trial
    log_error: float = np.nan  # log of one shift's error there, in tolerances
    log_lacking: float = -np.inf  # log of one point's half-width, from what that has not met

    def tried(self, m: int) -> "Forecast":
        """With a trial of the best rule of 2^m points."""
        spectra, trials = self.spectra, replace(self.trials, n=2**m, copies=COPIES, entries=())
        design = spectra.design(m)
        trials = trials.entering(spectra.proposal(design), vector=spectra.vector(design, m, m))
        trial, met = trials.best.trial, trials.best.trial.value_range
        log_error = trials.log_measured(trial.log_error, np.sqrt(COPIES) / HALF_WIDTH)
        far = _APART * np.maximum(-met.low, met.high)
        lacking = trials.log_measured(trials.log_lacking(replace(met, low=-far, high=far)) / 2, 1)
        return replace(self, m=m, log_error=log_error, log_lacking=lacking)

    @cached_property
    def candidate(self) -> LatticeCandidate:
        """The least work that meets the tolerance, or else the least error that has room."""
        trials, pilots, falls = self.trials, self.trials.budget.pilots, self._falls()
        shifts = np.array([pilots.replications]) if pilots.replications else _SHIFTS
        quantiles = periodic_quantile(shifts)
        if trials.spending:
            # The error itself counts as much as its interval, and alone past a few shifts.
            quantiles = np.sqrt(HALF_WIDTH * np.maximum(quantiles, periodic_quantile(COPIES)))
        log_widths = self.log_error + falls[:, None] + np.log(quantiles / np.sqrt(shifts))
        work = shifts << (FIRST + np.arange(len(falls)))[:, None]
        # No lattice gains on a region that it seldom meets.
        log_widths = np.maximum(log_widths, self.log_lacking - np.log(work) / 2)
        short = log_widths if trials.spending else np.maximum(log_widths, 0)
        over = np.maximum(work * (1 + _SEARCH) - pilots.remaining, 0)
        k, j = divmod(int(np.lexsort((work.flat, short.flat, over.flat))[0]), len(shifts))
        rate = float(-np.diff(falls)[min(k, len(falls) - 2)] / np.log(2))
        log_excess = trials.log_equivalent(log_widths[k, j], int(work[k, j]))
        return LatticeCandidate(self.spectra, FIRST + k, int(shifts[j]), rate, log_excess)

    def _falls(self) -> Array:
        """log of the error at each length from the first on, over that at the last trial's."""
        longest = min(int(self.limit).bit_length() - 1, self.spectra.longest)
        steps = np.diff([self.spectra.design(m).log_error for m in range(FIRST, longest + 1)])
        # The ordinary trials are taken to fall so fast, and this rule is at least their like.
        falls = np.append(0, np.minimum(steps, -np.log(2) / EFFORT)).cumsum()
        return falls - falls[self.m - FIRST]
