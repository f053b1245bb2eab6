"""An integral as the floors above see it: a mean over standard normal space."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.model.spaces import Space

MOST_OUTPUTS = 2**14


class Response(NamedTuple):
    """What an integrand says at n points. Each array has n as its last axis.

    Attributes:
        values: Shape `(outputs, n)`.
        log_factor: A common factor of the outputs, in logs.
        guide: For a rare event, a value that is at most 0 just where the event happens.
    """

    values: Array
    log_factor: Array | None = None
    guide: Array | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """The mean of `respond(x, flags)` over x = `space`(z), for standard normal z.

    Attributes:
        d: The dimension of z.
        space: The measure.
        respond: The integrand. The flat mask `flags` says which outputs are wanted.
        shape: The shape of the outputs, QMCPy's `d_indv`.
        ratio: Whether the last output is a denominator for all the others.
    """

    d: int
    space: Space
    respond: Callable[[Array, Mask], Response]
    shape: tuple[int, ...] = ()
    ratio: bool = False

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return math.prod(self.shape)
