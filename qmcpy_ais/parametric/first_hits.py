"""Keep the first hits of a run, so that later fits do not leave their region behind."""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.estimation.sample import Hits, Sample
from qmcpy_ais.parametric.search import ENOUGH
from qmcpy_ais.proposals import Proposal

# The most hits that are kept.
_MOST_FIRST_HITS = 512


@dataclass(frozen=True, eq=False)
class FirstHits:
    """This holds a fair sample of a run's first hits."""

    hits: Hits

    @classmethod
    def of(cls, *parts: Hits) -> "FirstHits":
        """Pool some sets of hits, and thin them if they are too many."""
        return cls(Hits.join(parts).thinned(_MOST_FIRST_HITS))

    def topped_up(self, hits: Hits) -> "FirstHits":
        """Add more hits, but only while the kept ones are too few to fit on."""
        if len(self.hits) >= ENOUGH or not hits.drawn:
            return self
        return FirstHits.of(self.hits, hits)

    def beside(self, recent: tuple[Hits, ...], proposal: Proposal) -> Hits:
        """Return the hits to fit on: the `recent` ones, and some of the first hits.

        The last recent batch was drawn from `proposal`. If it has enough hits, a first hit joins
        only if it would outweigh every hit of that batch. Only such hits tell of regions that the
        batch has not reached.
        """
        sample = self.hits.sample
        latest = recent[-1].sample
        fresh = Hits.join(recent)
        if len(latest) >= ENOUGH:
            largest = (latest.log_sizes() + latest.log_weight).max(1, keepdims=True)
            with np.errstate(invalid="ignore"):
                outweighs = sample.log_sizes() + proposal.log_weight(sample.z) > largest
            sample = sample.take(outweighs.any(0))
        # The first hits are reweighted as if they came from a draw as large as the recent ones.
        log_size_ratio = np.log(fresh.drawn / self.hits.drawn)
        sample = replace(sample, log_weight=sample.log_weight + log_size_ratio)
        return Hits(Sample.join([sample, fresh.sample]), fresh.drawn)
