"""How large the next block of a stage is."""

import math
from bisect import bisect_left
from dataclasses import dataclass

from qmcpy_ais.estimation.forecast import LARGEST_EXCESS, QUICKENING
from qmcpy_ais.kernels.powers import power_below

# The usual number of randomizations in a stage.
REPLICATIONS = 16
# The randomizations for a few cheap means, where longer point sets beat a shorter Student factor.
FEW_REPLICATIONS = 10
# The randomizations of a run that spends a budget, for the same reason.
BUDGET_REPLICATIONS = 6
# A block aims past the goal by this factor in work.
OVERSHOOT = 1.15
# A first block may exceed the points that were asked for by this factor, rather than have point
# sets of half the length.
_FIRST_BLOCK_SLACK = 1.25
# One block makes a stage longer by at most this factor, so that the strategy can look in.
_LARGEST_GROWTH = 4
# Up to this many points a stage may grow by any factor, since a look would take longer than they.
_SMALL_STAGE = 2**15
# More randomizations than this hardly lower Student's quantile.
_MOST_COPIES = 32


@dataclass(frozen=True)
class Block:
    """A block consists of the points `index` of each of the randomizations `copies`."""

    copies: range
    index: range

    @property
    def size(self) -> int:
        """Its number of observations."""
        return len(self.copies) * len(self.index)


def first_block(points: int, copies: int, room: int, limit: float) -> Block | None:
    """Return a stage's first block of about `points` observations, or `None` if there is no room.

    `copies` is 1 for IID points. `limit` is the most points that one randomization has.
    """
    if room < copies:
        return None
    if copies == 1:
        return Block(range(1), range(max(min(points, room), 1)))
    n = max(min(_FIRST_BLOCK_SLACK * points, room) // copies, 1)
    return Block(range(copies), range(power_below(min(n, limit))))


def next_block(
    copies: int,
    n: int,
    excess: float,
    rate: float,
    room: int,
    limit: float,
    *,
    fixed: bool,
    overhead: int = 0,
) -> Block | None:
    """Return the block that extends `copies` point sets of `n`, or `None` if there is no room.

    `estimators.base.StageSoFar` describes the arguments.
    """
    if copies == 1:
        growth = min(OVERSHOOT * min(excess, 4) ** 2, _LARGEST_GROWTH) if excess > 1 else 2.0
        more = min(math.ceil(n * (growth - 1)), room)
        return Block(range(1), range(n, n + more)) if more else None
    # Without a finite error to go by, doubling lets the strategy look in after each block.
    factor = 2
    count = 2 * copies
    if 1 < excess < math.inf:
        most = copies if fixed else max(_MOST_COPIES, 2 * copies)
        factor, count = _cheapest(range(copies, most + 1), excess, rate + QUICKENING, overhead / n)
        count = max(count, copies + min(overhead // n, copies), copies + 1)
        factor = max(factor, 2 if fixed else 1)
        factor = min(factor, max(_LARGEST_GROWTH, _SMALL_STAGE // (copies * n)))
    factor = power_below(min(factor, 1 + room / (copies * n), limit / n))
    if factor > 1:
        return Block(range(copies), range(n, factor * n))
    more = min(count - copies, room // n)
    return Block(range(copies, copies + more), range(n)) if more > 0 else None


def _cheapest(counts: range, excess: float, rate: float, overhead: float) -> tuple[int, int]:
    """Find the least work to the goal: how many times longer the point sets get, and their number.

    More point sets lower Student's quantile too, so they win where the rate is near 1/2. They come
    last, when the error is better known. `overhead` is in point sets of the present length.
    """
    goal = _width(counts.start) / min(excess, LARGEST_EXCESS)
    ways = []
    factor = 1
    while True:
        least = goal * factor**rate * (1 if factor > 1 else OVERSHOOT**-0.5)
        added = bisect_left(counts, -least, key=lambda count: -_width(count))
        if added < len(counts):
            # To make the point sets both longer and more numerous takes a second block.
            second_block = overhead if added and factor > 1 else 0
            ways.append((factor * counts[added] + second_block, factor, counts[added]))
        if not added:
            return min(ways)[1:]
        factor *= 2


def _width(copies: int) -> float:
    """Approximate Student's quantile at the usual level over the normal one, divided by √copies."""
    return (1 + 2 / max(copies - 2.4, 0.1)) / math.sqrt(copies)
