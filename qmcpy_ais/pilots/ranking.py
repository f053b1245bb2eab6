"""Ranking estimators by the work that each would still need.

Work is modelled time, in evaluations of the integrand: see `Cost`. It is foreseen from an error and
a rate, and from the important points that the estimator would seldom meet.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.forecast import HALF_WIDTH, MONTE_CARLO_RATE, TYPICAL_RATE, likely_rate
from qmcpy_ais.estimation.important_points import ValueRange, log_harm
from qmcpy_ais.estimators.base import Estimator
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import FUNDS_SHARE, PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.protocol import Pilots, Trial
from qmcpy_ais.proposals import Proposal

# The randomizations in an ordinary trial.
TRIAL_COPIES = 8
# The error of a trial of point sets counts this many times. A stage's interval is a fifth wider
# than three standard errors, and the least of several measured errors is too small by as much.
_TRIAL_PREMIUM = 1.4
# The standard error of the rate in a trial.
_RATE_NOISE = 0.06
# A first block takes at most as many evaluations as this many trials.
_FIRST_BLOCK_TRIALS = 16
# A proposal is efficient if the relative variance of a point is below this. It then beats any
# population.
_EFFICIENT_VARIANCE = 300
# A tolerance counts as at most this far below the error that was measured with it, in logs.
_LOG_FINEST_TOLERANCE = 40
# The log of some work is cut here, so that the work stays finite.
_LOG_MOST_WORK = 600


@dataclass(frozen=True, eq=False)
class Candidate:
    """A candidate is an estimator whose error has been measured or foreseen.

    Its arrays have an entry for each output.

    Attributes:
        estimator: The estimator.
        count: The evaluations at which it has its error.
        log_error: The log of that standard error. It is inf for an output that has had no hit.
        log_tolerance: The log of the half-width that would do, as its own estimate has that.
        rate: The rate at which its error will fall. `None` means that of the round's trials.
        met: The weighted values that it has met, if it averages such values.
        log_lacking: The log of the variance of one point, from the important points beyond `met`.
        trial: Its trial, if that is how it was measured.
        points: The observations in its first block. `None` leaves that to the planner.
        reserved: The evaluations that it has planned on, which further pilots must leave.
        in_hand: The evaluations that it has made already, and would keep.
        stage: The number of its stage, if it has one already.
    """

    estimator: Estimator
    count: float
    log_error: Array
    log_tolerance: Array
    rate: float | None = None
    met: ValueRange | None = None
    log_lacking: Array | float = -np.inf
    trial: Trial | None = None
    points: int | None = None
    reserved: float = 0.0
    in_hand: float = 0.0
    stage: int | None = None

    @classmethod
    def tried(cls, budget: PilotBudget, proposal: Proposal, n: int) -> "Candidate":
        """Measure a proposal on some point sets of `n` points."""
        return cls.of(budget, Points(proposal), n)

    @classmethod
    def of(cls, budget: PilotBudget, estimator: Estimator, n: int) -> "Candidate":
        """Measure an estimator on some sets of `n` observations."""
        pilots, baseline = budget.pilots, budget.target.baseline
        if isinstance(estimator, Points):
            trial = pilots.trial(estimator.proposal, n, TRIAL_COPIES, baseline)
        else:
            trial = pilots.trial_of(estimator, n, TRIAL_COPIES, baseline)
        return cls(
            estimator,
            n * TRIAL_COPIES * estimator.cost,
            trial.log_error + np.log(1 if pilots.independent else _TRIAL_PREMIUM),
            trial.log_tolerance,
            met=trial.value_range,
            trial=trial,
        )

    def at_own_rate(self, pilots: Pilots) -> "Candidate":
        """Return the candidate with the rate of its own trial, whatever the others have shown."""
        assert self.trial
        return replace(self, rate=likely_rate(self.trial.rate, pilots.independent))

    @property
    def proposal(self) -> Proposal:
        """The density that it samples."""
        return self.estimator.proposal

    @property
    def is_efficient(self) -> bool:
        """Whether its trial has shown a modest variance of one point, for the size of the mean."""
        if not self.trial:
            return False
        log_variance = np.logaddexp(2 * self.trial.log_error + np.log(self.count), self.log_lacking)
        return bool((log_variance - 2 * self.trial.log_mean < np.log(_EFFICIENT_VARIANCE)).all())


@dataclass(frozen=True, eq=False)
class Ranking:
    """A ranking holds the candidates of a round, the one of least work first.

    Attributes:
        n: The points in a randomization of a trial.
        candidates: The candidates.
        log_tolerance: The log of the half-width that would do for each output, as the best
            candidate has that. It is NaN until some candidate has had a hit.
        log_size: The log of the largest estimate of each output that any trial has given.
        pressing: The outputs that no candidate may go without a hit of, however small they are.
        rate_in_hand: The rate of the stage in hand, if that is sound.
        optimism: The factor by which trials are taken to foresee too little work, since those of
            the last round did so for the stage in hand.
    """

    n: int
    candidates: tuple[Candidate, ...] = ()
    log_tolerance: Array = field(default_factory=lambda: np.full(1, np.nan))
    log_size: Array | float = -np.inf
    pressing: Mask | None = None
    rate_in_hand: float = np.inf
    optimism: float = 1.0

    @property
    def trial_cost(self) -> int:
        """The evaluations in one trial."""
        return self.n * TRIAL_COPIES

    @property
    def best(self) -> Candidate:
        """The candidate of least work."""
        return self.candidates[0]

    def of(self, proposal: Proposal) -> Candidate | None:
        """Return the best candidate that samples a proposal, if there is one."""
        for each in self.candidates:
            if each.proposal is proposal or not (each.proposal.steps or proposal.steps):
                return each
        return None

    def trying(self, budget: PilotBudget, proposal: Proposal, n: int | None = None) -> "Ranking":
        """Give a proposal a trial, for which there must be room, and rank it."""
        return self.adding(budget.pilots, Candidate.tried(budget, proposal, n or self.n))

    def adding(self, pilots: Pilots, new: Candidate) -> "Ranking":
        """Rank one more candidate."""
        log_size = np.fmax(self.log_size, new.trial.log_mean) if new.trial else self.log_size
        log_tolerance = _or_else(self.log_tolerance, tolerances_of(new))
        candidates = (*self.candidates, new)
        more = replace(self, candidates=candidates, log_tolerance=log_tolerance, log_size=log_size)
        return more.charged(pilots, spared=self.candidates[:1])

    def without(self, *proposals: Proposal | None) -> "Ranking":
        """Strike out the trials of some proposals."""
        others = (c for c in self.candidates if all(c.proposal is not each for each in proposals))
        return replace(self, candidates=tuple(others))

    def settling(self, pilots: Pilots, proposal: Proposal) -> "Ranking":
        """Charge a proposal for good, while the important points still hold what it lacks."""
        candidates = (
            replace(each, met=None, log_lacking=self.log_lacking(pilots, each.met))
            if each.proposal is proposal and each.met
            else each
            for each in self.candidates
        )
        return replace(self, candidates=tuple(candidates))._sorted(pilots)

    def charged(self, pilots: Pilots, spared: tuple[Candidate, ...] = ()) -> "Ranking":
        """Charge the best for the important points that it lacks, until it stays the best.

        To miss a region lowers a measured error, so no candidate may lead without that charge.
        Those that are `spared` have had theirs lately enough.
        """
        ranking = self._sorted(pilots)
        while (best := ranking.best).met and not any(best is each for each in spared):
            log_lacking = ranking.log_lacking(pilots, best.met)
            if np.all(log_lacking == best.log_lacking):
                break
            best = replace(best, log_lacking=log_lacking)
            spared += (best,)
            ranking = replace(ranking, candidates=(best, *ranking.candidates[1:]))._sorted(pilots)
        return replace(ranking, log_tolerance=_or_else(tolerances_of(best), self.log_tolerance))

    def work(self, pilots: Pilots, candidate: Candidate | None = None) -> float:
        """Return the work that a candidate would still need, and by default that of the best.

        The work may be more than the run has room for. It then stands for the error at the end.
        """
        return float(np.exp(min(self.log_work(pilots, candidate or self.best), _LOG_MOST_WORK)))

    def ahead(self, pilots: Pilots) -> float:
        """Return the work that lies ahead of the run if it takes the best."""
        return pilots.remaining if pilots.spending else min(self.work(pilots), pilots.remaining)

    def log_work(self, pilots: Pilots, candidate: Candidate) -> float:
        """Return the log of `work`."""
        rate = candidate.rate or self._rate_of(candidate, pilots)
        log_excess = self.log_excess(candidate.log_error)
        # What a candidate has not met is too rare for a point set to even out.
        log_lacking = self.log_excess(candidate.log_lacking / 2)
        log_count = math.log(candidate.count)
        log_end = math.log(candidate.in_hand + pilots.remaining + 1)
        log_needed = np.logaddexp(log_count + log_excess / rate, log_lacking / MONTE_CARLO_RATE)
        log_needed += math.log(self.optimism) if candidate.trial else 0
        if log_needed < log_end and not pilots.spending:
            log_left = math.log(max(math.exp(log_needed) - candidate.in_hand, 1))
        else:
            squares = 2 * (log_excess - rate * (log_end - log_count)), 2 * log_lacking - log_end
            log_left = math.log(pilots.remaining + 1) + np.logaddexp(*squares) / 2 / TYPICAL_RATE
        return float(log_left + math.log(pilots.cost.of_point(candidate.proposal)))

    def log_excess(self, log_error: Array | float) -> float:
        """Return the log of the excess that some standard errors make, for the worst output."""
        known, slight = self._outputs
        errors = (log_error - self.log_tolerance)[known & ~(slight & (log_error == np.inf))]
        return float(errors.max()) + math.log(HALF_WIDTH) if errors.size else np.inf

    @cached_property
    def _outputs(self) -> tuple[Mask, Mask]:
        """Mark the outputs that count, and those that can do without a hit in a short trial.

        A new stage estimates every output afresh, so those that are done count too. One needs no
        hit if it is within its tolerance as a whole.
        """
        slight = np.less(self.log_size, self.log_tolerance)
        if self.pressing is not None:
            slight = slight & ~self.pressing
        return ~np.isnan(self.log_tolerance), slight

    def log_lacking(self, pilots: Pilots, met: ValueRange) -> Array:
        """Return the log of each output's variance from the important points beyond a range."""
        unmet = pilots.important.unmet(met)
        log_goal = np.minimum(self._log_goal(pilots), 1e100)
        log_values = unmet.log_excess - log_goal[:, None]
        return log_harm(unmet.log_chance + log_values, log_values) + 2 * log_goal

    def detection_limit(
        self, budget: PilotBudget, proposal: Proposal, reach: Proposal | None = None
    ) -> DetectionLimit:
        """Return what a tried proposal can be trusted to see, or its part `reach`."""
        candidate = next(each for each in self.candidates if each.proposal is proposal)
        assert candidate.trial
        trial = candidate.trial
        value_range = replace(trial.value_range, proposal=reach or trial.value_range.proposal)
        own = replace(self, log_tolerance=_or_else(tolerances_of(candidate), self.log_tolerance))
        log_goal = own._log_goal(budget.pilots)
        return DetectionLimit(budget.target, value_range, trial.log_usual, log_goal)

    def first_block(self, pilots: Pilots) -> int:
        """Return the observations with which a stage of the best should begin."""
        # The block is lost if the stage proves worse than one that the run has already.
        staged = (self.work(pilots, each) for each in self.candidates if each.stage is not None)
        work = min(self.ahead(pilots), FUNDS_SHARE * min(staged, default=np.inf))
        cost = self.best.estimator.cost
        wanted = power_below(work / pilots.cost.of_point(self.best.proposal) / cost)
        least = self.best.count / cost
        most = max(least, _FIRST_BLOCK_TRIALS * self.trial_cost / cost)
        return self.best.points or int(np.clip(wanted, least, most))

    def _sorted(self, pilots: Pilots) -> "Ranking":
        if len(self.candidates) == 1:
            return self
        ordered = sorted(self.candidates, key=lambda each: self.log_work(pilots, each))
        return replace(self, candidates=tuple(ordered))

    def _rate_of(self, candidate: Candidate, pilots: Pilots) -> float:
        """Return the mean rate of all trials, plus what stands out from noise in a candidate's own.

        The stage in hand has a say, since a short trial seldom shows where an error will slow down.
        """
        of_points = (each for each in self.candidates if each.estimator.cost == 1)
        tried = [each.trial.rate for each in of_points if each.trial] or [TYPICAL_RATE]
        mean = sum(tried) / len(tried)
        own = candidate.trial.rate if candidate.trial else mean
        measured = min(max(mean, own - _RATE_NOISE), own + _RATE_NOISE)
        rate = likely_rate(measured, pilots.independent)
        return min(rate, (rate + self.rate_in_hand) / 2)

    def _log_goal(self, pilots: Pilots) -> Array:
        """Return the log of the error that each output should have at the end of the run."""
        log_gain = 0.0
        if pilots.spending:
            trials_left = max(pilots.remaining / self.trial_cost, 1)
            log_gain = np.log(trials_left) * likely_rate(TYPICAL_RATE, pilots.independent)
        return np.fmin(self.log_tolerance - log_gain, np.full(pilots.outputs, np.inf))


def tolerances_of(candidate: Candidate) -> Array:
    """Return the log of a candidate's tolerances, and NaN for the outputs that have had no hit."""
    logs = np.maximum(candidate.log_tolerance, candidate.log_error - _LOG_FINEST_TOLERANCE)
    return np.where(np.isfinite(logs), logs, np.nan)


def _or_else(first: Array | float, second: Array | float) -> Array:
    """Return the first numbers, with the second in place of each NaN."""
    return np.where(np.isnan(first), second, first)
