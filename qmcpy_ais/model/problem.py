"""An integral as the floors above see it: a mean over standard normal space."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.model.spaces import Space

MOST_OUTPUTS = 2**14


class Response(NamedTuple):
    """What an integrand says at n points. Each array has n as its last axis.

    Attributes:
        values: Shape `(outputs, n)`, in the precision that the user's function has.
        log_factor: A common factor of the outputs, in logs.
        guide: For a rare event, a value that is at most 0 just where the event happens.
    """

    values: Array
    log_factor: Array | None = None
    guide: Array | None = None

    @classmethod
    def join(cls, responses: Iterable["Response"]) -> "Response":
        """One from those to consecutive rows."""
        columns = zip(*responses, strict=True)
        return cls._make(None if c[0] is None else np.concatenate(c, axis=-1) for c in columns)

    def each(self, change: Callable[[Array], Array]) -> "Response":
        """With each of its arrays changed."""
        return Response._make(None if part is None else change(part) for part in self)


@dataclass(frozen=True, eq=False)
class Problem:
    """The mean of `respond(x, flags)` over x = `space`(z), for standard normal z.

    Attributes:
        d: The dimension of z.
        space: The measure.
        respond: The integrand. The flat mask `flags` says which outputs are wanted.
        shape: The shape of the outputs, QMCPy's `d_indv`.
        ratio: Whether the last output is a denominator for all the others.
        on_error: What the user wants a NaN or an exception to count as, if anything.
        guided: Whether its responses have a guide.
    """

    d: int
    space: Space
    respond: Callable[[Array, Mask], Response]
    shape: tuple[int, ...] = ()
    ratio: bool = False
    on_error: str = "raise"
    guided: bool = False

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return math.prod(self.shape)
