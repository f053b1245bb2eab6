"""A method's memory is what it carries from one batch to the next."""

from dataclasses import dataclass, replace
from typing import Any

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Hits
from qmcpy_ais.parametric.first_hits import FirstHits

# The most separate sets in which the recent hits are kept.
_MOST_RECENT_PARTS = 16


@dataclass(frozen=True, eq=False)
class MethodMemory:
    """This holds what a method has learned, and what it samples next.

    Attributes:
        theta: The parameter to sample from.
        state: The optimizer's state.
        dual: The outputs' multipliers, in a saddle-point method.
        phase: "warm-up", "learning" or "frozen".
        turned: Whether the points are low-discrepancy ones, for which a family turns its axes.
        points: The evaluations in the next batch; `None` means `n_init`.
        stage: The number of batches so far.
        n: The number of batches since the warm-up.
        updates: The number of updates of θ since the warm-up.
        pooled: Whether the next batch joins the estimate so far.
        first_hits: The run's first hits, kept so that later fits leave no region behind.
        recent: The hits that await an update, or that the optimizer remembers; oldest first.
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
    first_hits: FirstHits | None = None
    recent: tuple[Hits, ...] = ()

    @property
    def waiting(self) -> int:
        """This is the number of recent hits."""
        return sum(map(len, self.recent))

    def adding(self, hits: Hits, most: int) -> "MethodMemory":
        """Add the hits of a batch, and drop the oldest batches while the hits exceed `most`."""
        recent = (*self.recent, hits)
        while len(recent) > 1 and sum(map(len, recent)) > most:
            recent = recent[1:]
        if len(recent) > _MOST_RECENT_PARTS:
            # Joining the smallest neighbours keeps the tuple short, and each part a small share.
            k = min(range(_MOST_RECENT_PARTS), key=lambda k: len(recent[k]) + len(recent[k + 1]))
            recent = (*recent[:k], Hits.join(recent[k : k + 2]), *recent[k + 2 :])
        return replace(self, recent=recent)
