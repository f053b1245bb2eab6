"""What the default strategy has learned, and what it makes of a review."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump
from qmcpy_ais.adaptation.auto.contest import forecast
from qmcpy_ais.adaptation.auto.scout import DetectionLimit
from qmcpy_ais.adaptation.auto.target import Target
from qmcpy_ais.adaptation.protocol import Pilots, Review
from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.proposals import Proposal

_FEW_HITS = 40


@dataclass(frozen=True, eq=False)
class AutoMemory:
    """What `Auto` has learned.

    Attributes:
        proposal: The proposal in use.
        stage: How many times it has changed.
        points: The size of its first block.
        baseline: For each output, a value that the integrand has almost everywhere.
        unseen: See `Plan`.
        missing: The share of the integral that seems to have no bump yet.
        log_beyond: log of what pilots found of each output that no candidate could reach.
        bumps: The regions that are known, the largest first; or else the bumps on their way.
        learned_at: The count of evaluations when learning last ended.
        swept_at: The size of the estimate when widened points last checked it.
        widest: The largest width that a search has tried.
    """

    proposal: Proposal
    stage: int = 0
    points: int | None = None
    baseline: Array | float = 0.0
    unseen: Array | float = 0.0
    missing: float = 0.0
    log_beyond: Array | float = -np.inf
    bumps: tuple[Bump, ...] = ()
    learned_at: int = 0
    swept_at: int = 0
    widest: float = 0.0


@dataclass(frozen=True, eq=False)
class Situation:
    """A review, read in the light of the memory."""

    memory: AutoMemory
    review: Review
    pilots: Pilots

    @cached_property
    def baseline(self) -> Array:
        return np.broadcast_to(self.memory.baseline, self.pilots.outputs)

    @cached_property
    def _off_baseline(self) -> Array:
        """Hits, with the baseline taken off. The first stage does not do that, so count anew."""
        review = self.review
        if self.memory.stage or not self.baseline.any():
            return review.hits
        seen = (review.sample.values != self.baseline[:, None]).sum(1)
        # The sample is only a part of the stage.
        seen += ~np.isclose(review.mean, self.baseline, rtol=1e-13, atol=0)
        return np.where(self.baseline == 0, review.hits, seen)

    @cached_property
    def blank(self) -> Mask:
        """The outputs that have shown one value only."""
        return self._off_baseline == 0

    @property
    def is_void(self) -> bool:
        """Whether the stage has shown nothing but zeros."""
        return bool(self.blank.all() and not self.baseline.any())

    @property
    def is_troubled(self) -> bool:
        """Whether the estimate is in doubt, so that its error foretells nothing."""
        review, hits = self.review, self._off_baseline
        few = (hits > 0) & (hits < _FEW_HITS) & (self.baseline != 0)
        wanted = self.blank & review.needed & (self.baseline == 0)
        unseen = np.any(self.memory.unseen)
        return bool(review.doubtful or self.is_void or few.any() or wanted.any() or unseen)

    @cached_property
    def horizon(self) -> float:
        """The evaluations that the stage would need in all."""
        if self.is_troubled:
            return np.inf
        return forecast(self.review.count, self.review.excess, self.pilots.independent)

    @property
    def ahead(self) -> float:
        """The evaluations that the run will still make, if nothing changes."""
        return max(min(self.horizon - self.review.count, self.pilots.remaining), 0)

    @property
    def target(self) -> Target:
        needed = self.review.needed
        return Target(self.baseline, needed | self.blank | (not needed.any()), self.pilots.ratio)

    @property
    def detection(self) -> DetectionLimit:
        """What the stage can be trusted to have seen."""
        review = self.review
        with np.errstate(divide="ignore"):
            tolerance, largest = np.log([review.tolerance, review.largest]) + review.log_scale
        return DetectionLimit(
            self.baseline, tolerance, np.where(self.blank, -np.inf, largest), review.count
        )
