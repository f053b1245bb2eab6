"""A sample of the points that a run has evaluated, by which it knows its integrand again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.execution.tasks import Chunk, Task
from qmcpy_ais.model.problem import Response

# The most points that a run keeps.
_MOST_POINTS = 1024
# The points that it keeps however many dimensions and outputs it has.
_FEWEST_POINTS = 32
# Between those bounds, the points and their responses hold at most this many numbers.
_MOST_NUMBERS = 2**19
# The share of those points that each new stage or pilot replaces with its own.
_RENEWED_SHARE = 1 / 16
# Up to this many calls' points wait to be joined, since a join copies all that are kept.
_MOST_PARTS = 16
# Another machine may change a value by this share of its size, from rounding alone.
_OFFSET_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class ReferencePoints:
    """Points exactly as the integrand got them, shape `(n, d)`, and all that it said there.

    They stand in the order of their calls. The first ones show the bulk of the measure, or the
    design points of an event. The last ones show the run's searches, and the regions that it has
    learned to sample.
    """

    x: Array
    response: Response

    def __len__(self) -> int:
        return len(self.x)

    @classmethod
    def join(cls, parts: Sequence["ReferencePoints"]) -> "ReferencePoints":
        """Put several sets of points one after another."""
        x = np.concatenate([part.x for part in parts])
        return cls(x, Response.join(part.response for part in parts))

    def take(self, rows: Indices | slice) -> "ReferencePoints":
        """Return some of the points, with their responses."""
        return ReferencePoints(self.x[rows], self.response.each(lambda part: part[..., rows]))

    def sample(self, count: int) -> "ReferencePoints":
        """Return at most `count` of the points: half from the start, and half from the end."""
        if len(self) <= count:
            return self
        return self.join([self.take(slice(count // 2)), self.take(slice(count // 2 - count, None))])


class ReferencePicker:
    """This collects a run's first points, and a few of each of its latest stages and pilots."""

    def __init__(self, references: ReferencePoints | None) -> None:
        self._parts = [references] if references else []

    @property
    def references(self) -> ReferencePoints | None:
        """The points so far, or `None` before the first call."""
        self._parts = self._joined()
        return self._parts[0] if self._parts else None

    def _joined(self) -> list[ReferencePoints]:
        if len(self._parts) < 2:
            return self._parts
        return [ReferencePoints.join(self._parts).sample(self._capacity)]

    @property
    def _capacity(self) -> int:
        return head_rows(self._parts[0].x.shape[1], len(self._parts[0].response.values))

    @property
    def lacks_first(self) -> bool:
        """Whether there is still room for more of the run's first points."""
        return not self._parts or sum(map(len, self._parts)) < self._capacity

    def wants(self, task: Task) -> bool:
        """Say whether `see` should get the leading rows of this task."""
        opens_stage_or_pilot = isinstance(task, Chunk) and not (
            task.index.start or task.copies.start
        )
        return opens_stage_or_pilot or self.lacks_first

    def see(self, x: Array, flags: Mask, response: Response) -> None:
        """Take the leading rows of a call. Outputs that are not in `flags` are kept as NaN."""
        held = self._joined() if len(self._parts) > _MOST_PARTS else self._parts
        capacity = head_rows(x.shape[1], len(response.values))
        rows = max(capacity - sum(map(len, held)), int(_RENEWED_SHARE * capacity))
        values = np.where(flags[:, None], response.values[:, :rows], np.nan)
        others = (part if part is None else part[..., :rows].copy() for part in response[1:-1])
        self._parts = [*held, ReferencePoints(x[:rows].copy(), Response(values, *others))]


def head_rows(d: int, outputs: int) -> int:
    """Return how many points a run keeps, and so the most leading rows of a call that it needs."""
    return min(max(_MOST_NUMBERS // (d + outputs), _FEWEST_POINTS), _MOST_POINTS)


def distance(a: Response, b: Response) -> Array:
    """Measure how far two responses are apart, in the shape of their `table`.

    The unit is the usual deviation of the values from their median, or the value's own if that
    is larger. So neither a large offset nor a few huge values can hide a change.
    """
    a, b = _compared(a), _compared(b)
    p, q = table(a), table(b)
    if any((each is None) != (other is None) for each, other in zip(a, b, strict=True)):
        return np.full(p.shape, np.inf)
    finite = np.where(np.isfinite(p), p, 0)
    deviations = abs(finite - np.median(finite, axis=1, keepdims=True))
    unit = deviations + np.median(deviations, axis=1, keepdims=True)
    gap = np.maximum(abs(p - q) - _OFFSET_ROUNDING * abs(finite), 0)
    apart = np.nan_to_num(gap / np.maximum(unit, _OFFSET_ROUNDING * abs(finite)), nan=np.inf)
    return np.where((p == q) | (np.isnan(p) & np.isnan(q)), 0.0, apart)


def table(response: Response) -> Array:
    """Return all the numbers of a response, with a column for each point."""
    return np.vstack([part for part in _compared(response) if part is not None], dtype=float)


def _compared(response: Response) -> Response:
    """Leave out an event's single margins. Only the least of them bears on the estimate."""
    return response._replace(margins=None)
