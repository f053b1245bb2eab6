"""How large the next block is."""

import math
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.estimation.estimate import periodic_quantile
from qmcpy_ais.kernels.powers import power_below

# With a budget to spend, longer point sets beat a shorter Student t factor.
BUDGET_REPLICATIONS = 6
# A block aims a little past the goal.
_PAST = 1.15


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
    n = max(min(points, room) // copies, 1)
    if copies > 1:
        n = power_below(min(n, limit))
    return Block(range(copies), range(n))


def next_block(
    copies: int, n: int, excess: float, room: int, limit: float, *, fixed: bool
) -> Block | None:
    """The block that extends `copies` point sets of `n`, or `None` if there is no room.

    Args:
        copies: Randomizations so far; 1 for IID points.
        n: Points in each.
        excess: The factor by which the error must fall.
        room: Evaluations left.
        limit: The most points that one randomization has.
        fixed: Whether the user chose the number of randomizations.
    """
    # More independent points cut the error by the square root.
    growth = _PAST * min(excess, 4) ** 2 if excess > 1 else 2.0
    if copies == 1:
        more = min(math.ceil(n * (min(growth, 4) - 1)), room)
        return Block(range(1), range(n, n + more)) if more else None
    longest = min(n + room // copies, limit)
    if 2 * n <= longest and (fixed or growth > 1.7):
        # Far from the goal, no known rate of convergence gets there in one doubling.
        return Block(range(copies), range(n, 4 * n if excess > 8 and 4 * n <= longest else 2 * n))
    more = min(math.ceil(copies * (min(growth, 2) - 1)), room // n)
    return Block(range(copies, copies + more), range(n)) if more else None


def next_shifts(
    copies: int, n: int, excess: float, room: int, limit: float, *, fixed: bool
) -> Block | None:
    """`next_block` for a lattice rule, whose few shifts give Student's quantile far to fall."""
    counts = np.arange(copies, min(2 * copies, copies + room // n + 1))
    widths = periodic_quantile(counts) / np.sqrt(counts)
    enough = counts[widths * excess * _PAST <= widths[:1]]
    if enough.size and excess > 1 and not fixed:
        return Block(range(copies, int(enough[0])), range(n))
    return next_block(copies, n, 2, room, limit, fixed=fixed)
