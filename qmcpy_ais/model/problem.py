"""An integral as the rest of the package sees it: a mean over standard normal space."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.model.spaces import Space

# The largest number of outputs that a run takes.
MOST_OUTPUTS = 2**14


class Response(NamedTuple):
    """An integrand's values at n points. Each array has n as its last axis.

    Attributes:
        values: Shape `(outputs, n)`, in the precision that the user's function has.
        log_factor: A common factor of the outputs, in logs.
        safety_margin: For a rare event, a value that is at most 0 just where the event happens.
        margins: If the safety margin is the least of several, all of those, shape `(m, n)`.
    """

    values: Array
    log_factor: Array | None = None
    safety_margin: Array | None = None
    margins: Array | None = None

    @classmethod
    def join(cls, responses: Iterable["Response"]) -> "Response":
        """Concatenate the responses to consecutive rows of points."""
        columns = zip(*responses, strict=True)
        return cls._make(None if c[0] is None else np.concatenate(c, axis=-1) for c in columns)

    def each(self, change: Callable[[Array], Array]) -> "Response":
        """Apply a function to each of the response's arrays."""
        values, *others = self
        return Response(change(values), *[x if x is None else change(x) for x in others])


def weighed(response: Response, log_weight: Array | float = 0.0) -> Array:
    """Multiply the values by their weights. A 0 in either gives 0, even against inf or NaN."""
    if response.log_factor is not None:
        log_weight = log_weight + response.log_factor
    with np.errstate(over="ignore", invalid="ignore"):
        weight = np.exp(log_weight, dtype=float)
        return np.where((response.values == 0) | (weight == 0), 0.0, response.values * weight)


class AnyEstimand(Protocol):
    """This is all that the model knows of an `estimands.base.Estimand`."""

    is_integral: ClassVar[bool]


@dataclass(frozen=True, eq=False)
class Problem:
    """The mean of `respond(x, flags)` over x = `space`(z), for standard normal z.

    Attributes:
        d: The dimension of z.
        space: The measure.
        respond: The integrand. The flat mask `flags` says which outputs are wanted.
        shape: The shape of the outputs, QMCPy's `d_indv`.
        estimand: What is asked for, unless that is the plain mean of each output.
        on_error: What the user wants a NaN or an exception to count as, if anything.
        rows: The number of rows in a response, if its rows are not the outputs themselves.
        check_sample: A function that sees the safety margins at random points, and raises if the
            user cannot have meant them.
        point_by_point: For a model that takes one point at a time, a `respond` that goes on past
            points that raise. It gives NaN for them, and also returns their exceptions by row.
        question: What the user has asked for, by name, where the values alone do not show it.
    """

    d: int
    space: Space
    respond: Callable[[Array, Mask], Response]
    shape: tuple[int, ...] = ()
    estimand: AnyEstimand | None = None
    on_error: str = "raise"
    rows: int | None = None
    check_sample: Callable[[Array], None] | None = None
    point_by_point: Callable[[Array], tuple[Response, dict[int, Exception]]] | None = None
    question: Mapping[str, Array | str] = field(default_factory=dict)

    @cached_property
    def outputs(self) -> int:
        """The number of outputs."""
        return math.prod(self.shape)

    @property
    def every_row(self) -> Mask:
        """The flags that ask for the whole response."""
        return np.ones(self.rows or self.outputs, dtype=bool)
