"""A randomly shifted lattice rule (Cranley and Patterson 1976) that was chosen for the integrand.

Its error falls fast, so it takes a few long shifts where a net would take many short ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Bits
from qmcpy_ais.estimation.estimate import periodic_quantile
from qmcpy_ais.estimation.forecast import TYPICAL_RATE
from qmcpy_ais.estimation.results import Result
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimators import schedule
from qmcpy_ais.estimators.base import BlockAccess, Estimator, StageSoFar
from qmcpy_ais.estimators.schedule import Block
from qmcpy_ais.fields import COUNT, Count, Maybe, Number, Numbers, ProposalNumber, Record

# The forecast of a rule holds up to this multiple of the points that it was chosen for.
_REACH_OF_FORECAST = 2


@dataclass(frozen=True, eq=False)
class LatticeRule(Estimator):
    """The observations are the points of a few shifts of one lattice.

    Attributes:
        find_vector: Returns the generating vector, or `None` for the sampler's own. The search
            for one takes time, and a candidate that loses never needs it.
        copies: The number of shifts.
        points: The evaluations that the rule was chosen for.
        rate: At that length its error should fall like n to minus this power.
    """

    find_vector: Callable[[], Bits | None]
    copies: int
    points: int
    rate: float

    @cached_property
    def vector(self) -> Bits | None:
        """The generating vector, or `None` for the sampler's own."""
        return self.find_vector()

    def sample(self, access: BlockAccess) -> Result:
        return access.sum_points(self.vector)

    def first_copies(self, usual: int, room: int, spending: bool) -> int:
        return self.copies

    def next_block(self, stage: StageSoFar) -> Block | None:
        """Add shifts if a few more will do, since Student's quantile has far to fall."""
        copies, n = stage.copies, stage.n
        counts = np.arange(copies, min(2 * copies, copies + stage.room // n + 1))
        widths = periodic_quantile(counts) / np.sqrt(counts)
        enough = counts[widths * stage.excess * schedule.OVERSHOOT <= widths[:1]]
        if enough.size and stage.excess > 1 and not stage.fixed:
            return Block(range(copies, int(enough[0])), range(n))
        return schedule.next_block(
            copies, n, math.inf, 1, stage.room, stage.limit, fixed=stage.fixed
        )

    def is_periodic(self, periodized: bool) -> bool:
        return True

    def may_outpace(self, rate: float, periodized: bool) -> bool:
        return self.rate > rate

    def foreseen_rate(self, review: Review, independent: bool) -> float:
        return self.rate if self._is_on_course(review) else TYPICAL_RATE

    def may_be_beaten(self, review: Review) -> bool:
        return review.doubtful or review.lacking or not self._is_on_course(review)

    def _is_on_course(self, review: Review) -> bool:
        return review.count < _REACH_OF_FORECAST * self.points


def _given(vector: Bits | None) -> Bits | None:
    return vector


def _from_record(vector: Bits | None, **fields: Any) -> LatticeRule:
    return LatticeRule(find_vector=partial(_given, vector), **fields)


RECORD = Record(
    {
        "proposal": ProposalNumber("d"),
        "vector": Maybe(Numbers("d", dtype=np.uint64)),
        "copies": Count(2, 2**20),
        "points": COUNT,
        "rate": Number((0.1, 100)),
    },
    _from_record,
)
