"""The first hits of a run, kept so that later fits do not leave their region behind."""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.estimation.sample import Hits, Sample
from qmcpy_ais.parametric.search import ENOUGH
from qmcpy_ais.proposals import Proposal

_MOST = 512


@dataclass(frozen=True, eq=False)
class FirstHits:
    """A fair sample of them."""

    hits: Hits

    @classmethod
    def of(cls, *parts: Hits) -> "FirstHits":
        """From these hits."""
        return cls(Hits.join(parts).thinned(_MOST))

    def topped_up(self, hits: Hits) -> "FirstHits":
        """With more hits, while there are few."""
        if len(self.hits) >= ENOUGH or not hits.drawn:
            return self
        return FirstHits.of(self.hits, hits)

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
