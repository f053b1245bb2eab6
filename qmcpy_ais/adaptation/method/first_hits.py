"""The first hits of a run, kept to notice when a proposal has left their region behind."""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.adaptation.method.search import ENOUGH
from qmcpy_ais.adaptation.protocol import Review
from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Hits, Sample
from qmcpy_ais.proposals import Proposal

_MOST = 512


@dataclass(frozen=True, eq=False)
class FirstHits:
    """Some hits, and how much of the integral they say that the estimate has missed.

    Attributes:
        hits: A fair sample.
        missed: For each output, the mass out of each batch's reach, averaged as the batches are.
        weight: The total weight of those batches.
        count: Their evaluations.
        unseen: `missed` where it matters to the tolerance, and otherwise 0.
    """

    hits: Hits
    missed: Array | float = 0.0
    weight: float = 0.0
    count: int = 0
    unseen: Array | float = 0.0

    @classmethod
    def of(cls, *parts: Hits) -> "FirstHits":
        """From these hits."""
        return cls(Hits.join(parts).thinned(_MOST))

    def topped_up(self, hits: Hits) -> "FirstHits":
        """With more hits, while there are few."""
        if len(self.hits) >= ENOUGH or not hits.drawn:
            return self
        return replace(self, hits=FirstHits.of(self.hits, hits).hits)

    def beside(self, recent: tuple[Hits, ...], proposal: Proposal) -> Hits:
        """Recent hits to fit on, and the first hits that would outweigh all of the last batch.

        Only those tell of regions that the batch, drawn from this proposal, has not reached.
        """
        sample, latest, fresh = self.hits.sample, recent[-1].sample, Hits.join(recent)
        if len(latest) >= ENOUGH:
            largest = (latest.log_sizes() + latest.log_weight).max(1, keepdims=True)
            with np.errstate(invalid="ignore"):
                far = sample.log_sizes() + proposal.log_weight(sample.z) > largest
            sample = sample.take(far.any(0))
        share = np.log(fresh.drawn / self.hits.drawn)
        sample = replace(sample, log_weight=sample.log_weight + share)
        return Hits(Sample.join([sample, fresh.sample]), fresh.drawn)

    def after(self, proposal: Proposal, review: Review, eta: float, pooled: bool) -> "FirstHits":
        """After a block from this proposal, whose evaluations each have the weight η."""
        before = self.weight if pooled and review.count > self.count else 0.0
        added = eta * (review.count - self.count * (before > 0))
        missed = (before * self.missed + added * self._out_of_reach(proposal, review)) / (
            before + added
        )
        unseen = np.where(missed > review.tolerance / 4, missed, 0.0)
        return FirstHits(self.hits, missed, before + added, review.count, unseen)

    def _out_of_reach(self, proposal: Proposal, review: Review) -> Array:
        """The mass at the heaviest of the hits, as far down as the run expects under one draw."""
        sample, sizes = self.hits.sample, self.hits.sample.log_sizes()
        with np.errstate(all="ignore"):
            then, now = sample.log_weight, proposal.log_weight(sample.z)
            order = np.argsort(-(sizes + now), axis=1)
            sizes = np.take_along_axis(sizes, order, 1)
            draws = np.exp(then - now)[order].cumsum(1) * review.count / self.hits.drawn
            far = (draws < 1) & (sizes + now[order] > np.log(4 * review.largest)[:, None])
            return np.where(far, np.exp(sizes + then[order]), 0).sum(1) / self.hits.drawn
