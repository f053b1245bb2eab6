"""The estimator in hand, and what lies ahead of the run if its stage goes on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.forecast import HALF_WIDTH
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.verdict import LEAST_ESS
from qmcpy_ais.estimators.base import Estimator
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.pilots.trials import Trials, handicap_of
from qmcpy_ais.proposals import Proposal

# The fewest points in a randomization of a trial.
_SHORTEST_TRIAL = 64
# The most points in a randomization of a trial.
_LONGEST_TRIAL = 2**14
# A randomization of a trial takes at most this share of the work that is foreseen.
_SHARE_OF_WORK_AHEAD = 1 / 400
# After the first stage, it also takes at most this share of the work so far.
_SHARE_OF_WORK_DONE = 1 / 24
# In the first stage, it takes at most this many points.
_FIRST_TRIAL = 128


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The incumbent is the estimator in hand, with the review of its last block.

    Attributes:
        estimator: How the present stage is sampled.
        review: What its blocks have shown.
        baseline: The constant that a new stage would take off each output.
        noise_level: The size up to which the values of each output count as 0.
        stage: The number of its stage.
        independent: Whether the points are IID.
        was_learned: Whether a round of learning has chosen it, or has found nothing better.
    """

    estimator: Estimator
    review: Review
    baseline: Array | float
    noise_level: Array | float
    stage: int
    independent: bool
    was_learned: bool

    @property
    def proposal(self) -> Proposal:
        """The density in use."""
        return self.estimator.proposal

    @cached_property
    def log_largest(self) -> Array:
        """The log of each output's largest weighted value; -inf if it is constant, or noise."""
        met = self.review.value_range
        # The first stage does not take the baseline off.
        largest = abs(np.array([met.low, met.high]) + met.baseline - self.baseline).max(0)
        with np.errstate(divide="ignore"):
            return np.log(largest * (largest > self.noise_level)) + met.log_scale

    @cached_property
    def blank(self) -> Mask:
        """The outputs that have shown one value only."""
        return self.log_largest == -np.inf

    @cached_property
    def is_all_zero(self) -> bool:
        """Whether the stage has shown nothing but zeros."""
        return bool(self.blank.all() and not np.any(self.baseline))

    @cached_property
    def is_doubted(self) -> bool:
        """Whether the estimate is in doubt, so that its error foretells nothing."""
        review = self.review
        off_baseline = (review.sample.less(self.baseline) != 0).sum(1)
        unsubtracted = self.baseline != review.value_range.baseline
        few_hits = ~self.blank & (off_baseline < LEAST_ESS) & unsubtracted
        no_hit = self.blank & review.needed & (self.baseline == 0)
        doubted = review.doubtful or review.lacking or self.is_all_zero
        return bool(doubted or (few_hits | no_hit).any())

    @cached_property
    def horizon(self) -> float:
        """The evaluations that the stage would need in all."""
        return np.inf if self.is_doubted else self.estimator.forecast(self.review, self.independent)

    def ahead(self, pilots: Pilots) -> float:
        """Return the evaluations that the stage would still make, within the run's limit."""
        return max(min(self.horizon - self.review.count, pilots.remaining), 0)

    @property
    def foreseen_rate(self) -> float | None:
        """The rate that its estimator foresees in place of a trial, unless it is in doubt."""
        return None if self.is_doubted else self.estimator.foreseen_rate(self.review)

    def trial_length(self, pilots: Pilots) -> float:
        """Return about how many points a randomization should have in the trial of a rival."""
        by_work_done = _SHARE_OF_WORK_DONE * pilots.spent if self.stage else _FIRST_TRIAL
        by_work_ahead = _SHARE_OF_WORK_AHEAD * min(self.horizon, pilots.remaining)
        return float(np.clip(min(by_work_ahead, by_work_done), _SHORTEST_TRIAL, _LONGEST_TRIAL))

    def detection_limit(self, target: Target) -> DetectionLimit:
        """Return what the stage can be trusted to have seen."""
        with np.errstate(divide="ignore"):
            log_tolerance = np.log(self.review.tolerance) + self.review.log_scale
        return DetectionLimit(target, self.review.value_range, self.log_largest, log_tolerance)

    def log_excess_in(self, trials: Trials, pilots: Pilots) -> float:
        """Return the `log_excess` that it has in some trials, or would have if it were tried."""
        review = self.review
        with np.errstate(divide="ignore"):
            log_error = np.log(np.where(self.blank, np.inf, review.error)) + review.log_scale
        if rate := self.foreseen_rate:
            end = review.count + self.ahead(pilots)
            log_error -= rate * np.log(end / review.count)
            return trials.log_equivalent(trials.log_measured(log_error, 1 / HALF_WIDTH), end)
        if entry := trials.entry_of(self.proposal):
            return entry.log_excess
        # Without a trial its stage must do. On fewer points its error would be at least as for IID.
        log_longer = np.log(review.count / trials.cost)
        log_error = log_error + min(log_longer / 2, log_longer)
        return trials.log_measured(log_error, handicap_of(self.proposal) / HALF_WIDTH)
