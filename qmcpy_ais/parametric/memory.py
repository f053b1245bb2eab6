"""What a method carries from one batch to the next."""

from dataclasses import dataclass, replace
from typing import Any

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Hits
from qmcpy_ais.parametric.first_hits import FirstHits

_MOST_PARTS = 16


@dataclass(frozen=True, eq=False)
class MethodMemory:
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
        first_hits: Kept so that later fits leave no region behind.
        recent: Hits that await an update, or that the optimizer remembers.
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
        """How many recent hits there are."""
        return sum(map(len, self.recent))

    def adding(self, hits: Hits, most: int) -> "MethodMemory":
        """With a new batch, less the oldest ones that take the count of hits past `most`."""
        recent = (*self.recent, hits)
        while len(recent) > 1 and sum(map(len, recent)) > most:
            recent = recent[1:]
        if len(recent) > _MOST_PARTS:
            # Joining the smallest neighbours keeps the tuple short, and each part a small share.
            k = min(range(_MOST_PARTS), key=lambda k: len(recent[k]) + len(recent[k + 1]))
            recent = (*recent[:k], Hits.join(recent[k : k + 2]), *recent[k + 2 :])
        return replace(self, recent=recent)
