"""What a method carries from one batch to the next."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmcpy_ais.adaptation.loss import Hits
from qmcpy_ais.adaptation.method.first_hits import ENOUGH
from qmcpy_ais.adaptation.sample import Sample
from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals import Proposal

_WITNESSES = 512
_MOST_PARTS = 16


@dataclass(frozen=True, eq=False)
class Memory:
    """What a method has learned, and what it samples next.

    Attributes:
        theta: The parameter to sample from.
        state: The optimizer's.
        dual: The outputs' multipliers, in a saddle-point method.
        phase: "warm-up", "learning" or "frozen".
        turned: Whether the points are low-discrepancy ones.
        points: Evaluations in the next batch; `None` means `n_init`.
        stage: Batches so far.
        n: Those of them that came after the warm-up.
        updates: Updates since the warm-up.
        pooled: Whether the next batch joins the estimate so far.
        widened: Whether wider proposals have searched for hits.
        witnesses: Some of the first hits. They return to a self-tuned fit whenever the
            proposal has left their region behind.
        recent: Hits that await an update, or that the optimizer remembers.
        unseen: `Plan.unseen`.
    """

    theta: Array
    state: Any
    dual: Array | None
    phase: str
    turned: bool
    points: int | None = None
    stage: int = 0
    n: int = 0
    updates: int = 0
    pooled: bool = False
    widened: bool = False
    witnesses: Hits | None = None
    recent: tuple[Hits, ...] = ()
    unseen: Array | float = 0.0

    @property
    def waiting(self) -> int:
        """How many recent hits there are."""
        return sum(map(len, self.recent))

    def with_witnesses(self, proposal: Proposal) -> Hits:
        """The points to fit on, after a batch from this proposal.

        They are the recent hits, and the witnesses that would outweigh every point of that batch:
        those alone tell of regions that it has not reached.
        """
        recent, witnesses = Hits.join(self.recent), self.witnesses
        assert witnesses is not None
        sample, latest = witnesses.sample, self.recent[-1].sample
        if len(latest) >= ENOUGH:
            largest = (latest.log_sizes() + latest.log_weight).max(1, keepdims=True)
            with np.errstate(invalid="ignore"):
                far = sample.log_sizes() + proposal.log_weight(sample.z) > largest
            sample = sample.take(far.any(0))
        share = np.log(recent.drawn / witnesses.drawn)
        sample = replace(sample, log_weight=sample.log_weight + share)
        return Hits(Sample.join([sample, recent.sample]), recent.drawn)

    def adding(self, hits: Hits, most: int) -> "Memory":
        """With a new batch, less the oldest ones that take the count of hits past `most`."""
        recent = (*self.recent, hits)
        while len(recent) > 1 and sum(map(len, recent)) > most:
            recent = recent[1:]
        if len(recent) > _MOST_PARTS:
            # Joining the smallest neighbours keeps the tuple short, and each part a small share.
            k = min(range(_MOST_PARTS), key=lambda k: len(recent[k]) + len(recent[k + 1]))
            recent = (*recent[:k], Hits.join(recent[k : k + 2]), *recent[k + 2 :])
        return replace(self, recent=recent)

    def sworn(self) -> "Memory":
        """With the recent hits as the witnesses."""
        return replace(self, witnesses=Hits.join(self.recent).thinned(_WITNESSES), recent=())
