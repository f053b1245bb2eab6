"""Ranking proposals by their measured error, and by the important points that they would miss.

An excess is a half-width in tolerances, for the worst output.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.estimation.forecast import HALF_WIDTH, QUICKENING, WORK_EXPONENT, forecast
from qmcpy_ais.estimation.important_points import ValueRange, log_harm
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.cost import slowness
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.protocol import Pilots, Trial
from qmcpy_ais.proposals import Proposal

# The randomizations in an ordinary trial.
TRIAL_COPIES = 8
# The handicap of the untouched integrand. It takes less time a point, and no fit can be wrong.
UNTOUCHED_HANDICAP = 0.7
# A proposal is efficient if the relative variance of a point is below this. It then beats any
# population.
_EFFICIENT_VARIANCE = 300
# The log of an excess is cut here, so that its powers stay finite.
LOG_LARGEST_EXCESS = 50
# A tolerance may be 0, so the yardstick is at most this far below the first error, in logs.
_LOG_FINEST_YARDSTICK = 40


class Entry(NamedTuple):
    """An entry is a candidate that has had its trial.

    Attributes:
        proposal: The candidate.
        trial: What was measured.
        log_excess: The log of its excess, times its handicap.
        handicap: The factor by which its error counts for more than was measured.
        log_lacking: The same as `log_excess`, but only of what the trial did not meet.
    """

    proposal: Proposal
    trial: Trial
    log_excess: float
    handicap: float
    log_lacking: float = -np.inf


@dataclass(frozen=True, eq=False)
class Trials:
    """These are trials of one size, whose errors can be compared.

    Attributes:
        n: The points in a randomization.
        copies: The randomizations in a trial.
        spending: Whether the run spends a budget, so that no tolerance says how long it takes.
        entries: The candidates so far.
        log_tolerance: The yardstick of each output, from its first measurement. It is NaN until
            then.
    """

    n: int
    copies: int
    spending: bool
    entries: tuple[Entry, ...] = ()
    log_tolerance: Array | float = np.nan

    @property
    def cost(self) -> int:
        """The evaluations in one trial."""
        return self.n * self.copies

    @property
    def best(self) -> Entry:
        """The entry with the least excess."""
        return min(self.entries, key=lambda entry: entry.log_excess)

    def entry_of(self, proposal: Proposal) -> Entry | None:
        """Return a proposal's entry, if it has had a trial."""
        for entry in self.entries:
            if entry.proposal is proposal or not (entry.proposal.steps or proposal.steps):
                return entry
        return None

    def entering(
        self,
        budget: PilotBudget,
        proposal: Proposal,
        handicap: float = 1.0,
        vector: Bits | None = None,
        doubted: bool = False,
    ) -> "Trials":
        """Measure a proposal, and return the trials with its entry.

        Args:
            budget: It must have room for a trial.
            proposal: The candidate.
            handicap: The factor by which its error counts. A slow proposal gets a further one.
            vector: A lattice's generating vector to use in place of the sampler's.
            doubted: Whether to charge it for what it lacks even if it loses without that.
        """
        pilots = budget.pilots
        handicap = handicap * slowness(proposal, pilots)
        trial = pilots.trial(proposal, self.n, self.copies, budget.target.baseline, vector)
        own = np.maximum(trial.log_tolerance, trial.log_error - _LOG_FINEST_YARDSTICK)
        fresh = np.isnan(self.log_tolerance) & np.isfinite(own)
        new = replace(self, log_tolerance=np.where(fresh, own, self.log_tolerance))
        log_excess = new.log_measured(trial.log_error, handicap)
        log_lacking = -np.inf
        if doubted or log_excess < (self.best.log_excess if self.entries else np.inf):
            # Missing a region lowers the measured error. So add the variance of the important
            # points whose like the trial did not meet.
            lacking = new.log_lacking(pilots, trial.value_range) - np.log(self.cost)
            log_excess = new.log_measured(np.logaddexp(2 * trial.log_error, lacking) / 2, handicap)
            log_lacking = new.log_measured(lacking / 2, handicap)
        entry = Entry(proposal, trial, log_excess, handicap, log_lacking)
        return replace(new, entries=(*self.entries, entry))

    def work(self, pilots: Pilots) -> float:
        """Return the evaluations that the best entry would need, or all that are left."""
        if pilots.overhead:
            return min(self.likely_work(pilots), pilots.remaining)
        if self.spending:
            return pilots.remaining
        best = self.best
        excess = np.exp(min(best.log_excess, LOG_LARGEST_EXCESS)) / best.handicap
        # Twice as many replications of the same points give 1/√2 of the error.
        needed = forecast(2 * self.cost, excess / np.sqrt(2), pilots.independent)
        return min(needed, pilots.remaining)

    def likely_work(self, pilots: Pilots) -> float:
        """Return the evaluations that the best entry would need at the rate of its trial."""
        best = self.best
        rate = 1 / 2 if pilots.independent else best.trial.rate + QUICKENING
        logs = np.minimum([best.log_excess, best.log_lacking], LOG_LARGEST_EXCESS)
        excess, lacking = np.exp(logs) / best.handicap
        # What the trial did not meet is too rare for a point set to even out.
        return float(self.cost * max(excess ** (1 / rate), lacking**2))

    @property
    def is_efficient(self) -> bool:
        """Whether a point of the best entry has a modest variance for its mean."""
        best = self.best
        log_errors = best.log_excess - np.log(HALF_WIDTH * best.handicap) + self.log_tolerance
        log_variances = 2 * (log_errors - best.trial.log_mean)
        return bool((log_variances < np.log(_EFFICIENT_VARIANCE / self.cost)).all())

    def detection_limit(self, budget: PilotBudget, reach: Proposal | None = None) -> DetectionLimit:
        """Return what the best entry can be trusted to see, or its part `reach` if one is given."""
        trial = self.best.trial
        value_range = replace(trial.value_range, proposal=reach or trial.value_range.proposal)
        log_goal = self._log_goal(budget.pilots)
        return DetectionLimit(budget.target, value_range, trial.log_usual, log_goal)

    def log_lacking(self, pilots: Pilots, value_range: ValueRange) -> Array:
        """Return the log of each output's variance from the important points beyond a range."""
        unmet = pilots.important.unmet(value_range)
        log_goal = np.minimum(self._log_goal(pilots), 1e100)
        log_values = unmet.log_excess - log_goal[:, None]
        return log_harm(unmet.log_chance + log_values, log_values) + 2 * log_goal

    def log_equivalent(self, log_excess: float, count: float) -> float:
        """Return the `log_excess` of a trial that foretells this one after `count` evaluations."""
        return float(log_excess + np.log(count / self.cost) / WORK_EXPONENT)

    def log_measured(self, log_error: Array, handicap: float) -> float:
        """Return the log of the excess that some standard errors make, times a handicap."""
        # A new stage estimates every output afresh, so those that are done count too.
        errors = (log_error - self.log_tolerance)[~np.isnan(self.log_tolerance)]
        return float(errors.max() + np.log(HALF_WIDTH * handicap)) if errors.size else np.inf

    def _log_goal(self, pilots: Pilots) -> Array:
        """Return the log of the error that each output should have at the end of the run."""
        log_gain = 0.0
        if self.spending:
            trials_left = max(pilots.remaining / self.cost, 1)
            log_gain = np.log(trials_left) / (2 if pilots.independent else WORK_EXPONENT)
        return np.fmin(self.log_tolerance - log_gain, np.full(pilots.outputs, np.inf))


def handicap_of(proposal: Proposal) -> float:
    """Return the handicap of a proposal that no recipe vouches for."""
    return 1.0 if proposal.steps else UNTOUCHED_HANDICAP
