"""How large the next block is."""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.estimation.estimate import periodic_quantile
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.protocol import QUICKENING

# Longer point sets beat a shorter Student t factor: for a few plain means, and to spend a budget.
FEW_REPLICATIONS, BUDGET_REPLICATIONS = 10, 6
# A block aims a little past the goal.
_PAST = 1.15
# A first block takes so many times the points that were asked for, rather than half as long sets.
_NEAR = 1.25
# A stage gets at most so many times longer at once, so that its strategy can look in; or up to so
# many points, as a look would take longer than they do.
_LONGEST_STEP, _SMALL = 4, 2**15
# More randomizations than this hardly lower Student's quantile.
_MOST_COPIES = 32


@dataclass(frozen=True)
class Block:
    """Points `index` of each of the randomizations `copies`."""

    copies: range
    index: range

    @property
    def size(self) -> int:
        """Its number of evaluations."""
        return len(self.copies) * len(self.index)


def first_block(points: int, copies: int, room: int, limit: float) -> Block | None:
    """A stage's first block of about `points` evaluations, or `None` if there is no room.

    `copies` is 1 for IID points. `limit` is the most points that one randomization has.
    """
    if room < copies:
        return None
    if copies == 1:
        return Block(range(1), range(max(min(points, room), 1)))
    n = max(min(_NEAR * points, room) // copies, 1)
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
    """The block that extends `copies` point sets of `n`, or `None` if there is no room.

    Args:
        copies: Randomizations so far; 1 for IID points.
        n: Points in each.
        excess: The factor by which the error must fall.
        rate: The error has fallen like n to minus this.
        room: Evaluations left.
        limit: The most points that one randomization has.
        fixed: Whether the user chose the number of randomizations.
        overhead: The evaluations that take as long as the fixed cost of a block.
    """
    if copies == 1:
        growth = min(_PAST * min(excess, 4) ** 2, 4) if excess > 1 else 2.0
        more = min(math.ceil(n * (growth - 1)), room)
        return Block(range(1), range(n, n + more)) if more else None
    factor, count = 2, 2 * copies
    # Without a finite error to go by, doubling lets the strategy look in after each block.
    if 1 < excess < math.inf:
        most = copies if fixed else max(_MOST_COPIES, 2 * copies)
        factor, count = _cheapest(range(copies, most + 1), excess, rate + QUICKENING, overhead / n)
        count = max(count, copies + min(overhead // n, copies), copies + 1)
        factor = min(max(factor, 1 + fixed), max(_LONGEST_STEP, _SMALL // (copies * n)))
    if (factor := power_below(min(factor, 1 + room / (copies * n), limit / n))) > 1:
        return Block(range(copies), range(n, factor * n))
    more = min(count - copies, room // n)
    return Block(range(copies, copies + more), range(n)) if more > 0 else None


def _cheapest(counts: range, excess: float, rate: float, overhead: float) -> tuple[int, int]:
    """The way of least work to the goal: how many times longer the point sets get, and how many.

    More of them lower Student's quantile too, so they win where the rate is near 1/2. They come
    last, when the error is better known. `overhead` is in point sets of the present length.
    """
    ways, factor, goal = [], 1, _width(counts.start) / min(excess, 1e9)
    while True:
        least = goal * factor**rate * (1 if factor > 1 else _PAST**-0.5)
        if (k := bisect_left(counts, -least, key=lambda count: -_width(count))) < len(counts):
            ways.append((factor * counts[k] + overhead * bool(k and factor > 1), factor, counts[k]))
        if not k:
            return min(ways)[1:]
        factor *= 2


def _width(copies: int) -> float:
    """About Student's quantile at the usual level over the normal one, divided by √copies."""
    return (1 + 2 / max(copies - 2.4, 0.1)) / math.sqrt(copies)


def next_shifts(
    copies: int, n: int, excess: float, room: int, limit: float, *, fixed: bool
) -> Block | None:
    """`next_block` for a lattice rule, whose few shifts give Student's quantile far to fall."""
    counts = np.arange(copies, min(2 * copies, copies + room // n + 1))
    widths = periodic_quantile(counts) / np.sqrt(counts)
    enough = counts[widths * excess * _PAST <= widths[:1]]
    if enough.size and excess > 1 and not fixed:
        return Block(range(copies, int(enough[0])), range(n))
    return next_block(copies, n, math.inf, 1, room, limit, fixed=fixed)
