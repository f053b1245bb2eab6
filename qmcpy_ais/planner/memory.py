"""What the default strategy has learned besides the evidence, and what it makes of a review."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.verdict import LEAST_ESS
from qmcpy_ais.estimators.splitting import Splitting
from qmcpy_ais.fitting.components import Components
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.protocol import LatticeRule, Pilots, Review
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.pilots.trials import EFFORT, forecast
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.proposals.transport import Transport

# No proposal beats lines of which this share are effective. Up to so many, that share will do.
_GOOD, _FEW_LINES, _FAIR = 1 / 2, 512, 1 / 8
# A triangular map takes d² numbers, and its fit more time still.
_MOST_TRANSPORTED = 256


@dataclass(frozen=True, eq=False)
class AutoMemory:
    """What `Auto` carries from one block to the next. The first five fields are its `Plan`'s."""

    proposal: Proposal
    stage: int = 0
    points: int | None = None
    baseline: Array | float = 0.0
    floor: Array | float = 0.0
    components: Components = ()  # where the next round of learning starts, the largest first
    learned_at: int = 0  # the count of evaluations when learning last ended
    searched_at: int = 0  # that count when a search last had room to end
    rare: bool = False  # whether the integrand had to be searched for
    rule: LatticeRule | None = None  # that of its `Plan`
    lines: bool = False  # the same
    splitting: Splitting | None = None  # the same
    swept: int = 0  # the points that looked beside a single region, if too few; 1 for none
    design_points: Array | None = None  # all that FORM has found, the nearest first


@dataclass(frozen=True, eq=False)
class Outlook:
    """What lies ahead of a run if its stage goes on."""

    memory: AutoMemory
    review: Review
    pilots: Pilots

    @cached_property
    def log_largest(self) -> Array:
        """log of each output's largest weighted value; -inf if it is constant, or noise."""
        memory, value_range = self.memory, self.review.value_range
        # The first stage does not take the baseline off.
        largest = abs(
            np.array([value_range.low, value_range.high]) + value_range.baseline - memory.baseline
        ).max(0)
        with np.errstate(divide="ignore"):
            return np.log(largest * (largest > memory.floor)) + value_range.log_scale

    @cached_property
    def blank(self) -> Mask:
        """The outputs that have shown one value only."""
        return self.log_largest == -np.inf

    @cached_property
    def is_all_zero(self) -> bool:
        """Whether the stage has shown nothing but zeros."""
        return bool(self.blank.all() and not np.any(self.memory.baseline))

    @cached_property
    def is_doubted(self) -> bool:
        """Whether the estimate is in doubt, so that its error foretells nothing."""
        review = self.review
        off = (review.sample.less(self.memory.baseline) != 0).sum(1)
        few = (
            ~self.blank & (off < LEAST_ESS) & (self.memory.baseline != review.value_range.baseline)
        )
        wanted = self.blank & review.needed & (self.memory.baseline == 0)
        return bool(review.doubtful or review.lacking or self.is_all_zero or (few | wanted).any())

    @property
    def has_lost_roots(self) -> bool:
        """Whether line sampling has met noise or jumps, which cost more than a line's value."""
        return self.memory.lines and bool(self.review.jump.max() > 1)

    @property
    def has_good_lines(self) -> bool:
        """Whether most are effective; or enough to meet a tolerance sooner than learning would."""
        review = self.review
        early = review.count <= _FEW_LINES and review.excess < np.inf
        even = review.ess[0] > review.count * (_FAIR if early else _GOOD)
        return self.memory.lines and bool(even) and not self.has_lost_roots

    @property
    def needs_transport(self) -> bool:
        """Whether it is a posterior that no simpler proposal samples fairly."""
        memory, review = self.memory, self.review
        poor = review.ess[-1] < _FAIR * review.count or isinstance(memory.proposal, Transport)
        return self.pilots.ratio and self.pilots.d <= _MOST_TRANSPORTED and bool(poor)

    @cached_property
    def horizon(self) -> float:
        """The evaluations that the stage would need in all."""
        review = self.review
        if self.is_doubted:
            return np.inf
        if self.memory.rule:
            return review.count * review.excess ** (1 / self.rate)
        independent = self.pilots.independent or bool(self.memory.splitting)
        if review.rate > 1 / EFFORT and not independent:
            return review.count * min(review.excess, 1e9) ** (1 / review.rate)
        return forecast(review.count, review.excess, independent)

    @property
    def rate(self) -> float:
        """That of its lattice rule, unless the run has outlasted what that foretold."""
        rule = self.memory.rule
        return rule.rate if rule and self.review.count < 2 * rule.points else 1 / EFFORT

    @property
    def ahead(self) -> float:
        """The evaluations that the run will still make."""
        return max(min(self.horizon - self.review.count, self.pilots.remaining), 0)

    @cached_property
    def target(self) -> Target:
        needed, ratio, memory = self.review.needed, self.pilots.ratio, self.memory
        last = np.arange(needed.size) == needed.size - 1
        # A numerator counts if far fewer points carry it than carry the posterior.
        apart = (self.review.ess < _FAIR * self.review.ess[-1]) & (not self.needs_transport)
        counted = last | apart if ratio else needed | self.blank | (not needed.any())
        zero = np.zeros(needed.size)
        return Target(zero + memory.baseline, zero + memory.floor, counted, ratio)

    @property
    def limit(self) -> DetectionLimit:
        """What the stage can be trusted to have seen."""
        with np.errstate(divide="ignore"):
            log_tolerance = np.log(self.review.tolerance) + self.review.log_scale
        return DetectionLimit(self.target, self.review.value_range, self.log_largest, log_tolerance)
