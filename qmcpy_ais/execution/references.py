"""A sample of the points that a run has evaluated, by which it knows its integrand again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.execution.tasks import Chunk, Task
from qmcpy_ais.model.problem import Response

# A run keeps at most this many of its first points, and as many of its later ones.
_MOST_POINTS = 512
_FEWEST_POINTS = 16
# Within those bounds, each of the two kinds holds at most this many numbers.
_MOST_NUMBERS = 2**18
# The points with the largest values are kept for at most this many outputs.
_OUTPUTS = 4
# The points of later calls are thinned once they are this many times too many.
_CROWDED = 4
# Another machine may change a value by this share of its size, from rounding alone.
_OFFSET_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class ReferencePoints:
    """Points exactly as the integrand got them, shape `(n, d)`, and all that it said there.

    A run's first points come first. They show the bulk of the measure, or the design points of an
    event. The later ones show its searches, and the regions that it has learned to sample.
    """

    x: Array
    response: Response

    def __len__(self) -> int:
        return len(self.x)

    @classmethod
    def join(cls, parts: Sequence["ReferencePoints"]) -> "ReferencePoints":
        """Several as one."""
        x = np.concatenate([part.x for part in parts])
        return cls(x, Response.join(part.response for part in parts))

    def take(self, rows: Indices | slice) -> "ReferencePoints":
        """Some of them."""
        return ReferencePoints(self.x[rows], self.response.each(lambda part: part[..., rows]))

    def sample(self, count: int) -> "ReferencePoints":
        """At most `count` of them: those with the largest values, and others at random."""
        if len(self) <= count:
            return self
        values, priority = self.response.values, np.random.default_rng(0).random(len(self))
        priority[np.nan_to_num(abs(values[:: -(-len(values) // _OUTPUTS)])).argmax(1)] = -1
        return self.take(np.sort(priority.argsort()[:count]))

    @property
    def capacity(self) -> int:
        """How many first points a run keeps, and how many later ones."""
        return head_rows(self.x.shape[1], len(self.response.values))


class ReferencePicker:
    """Collects a run's reference points from the leading rows of its calls."""

    def __init__(self, references: ReferencePoints | None) -> None:
        self._parts = [references] if references else []

    @property
    def lacks_first(self) -> bool:
        """Whether the run's first points are still to be completed."""
        return not self._parts or len(self._parts[0]) < self._parts[0].capacity

    def wants(self, task: Task) -> bool:
        """After its first points, the opening of each stage and of each pilot."""
        opens = isinstance(task, Chunk) and not (task.index.start or task.copies.start)
        return opens or self.lacks_first

    def see(self, x: Array, flags: Mask, response: Response) -> None:
        """Take the leading rows of a call. Those of `response` that are not in `flags` are NaN."""
        new = ReferencePoints(x, response)
        new = new.take(np.arange(min(len(new), new.capacity)))
        if not flags.all():
            values = np.where(flags[:, None], new.response.values, np.nan)
            new = ReferencePoints(new.x, new.response._replace(values=values))
        if self.lacks_first:
            self._parts = [ReferencePoints.join([*self._parts, new])]
        else:
            self._parts = [*self._parts, new]
        if sum(map(len, self._parts)) > _CROWDED * new.capacity:
            self._parts = [self._thinned()]

    @property
    def references(self) -> ReferencePoints | None:
        """The run's first points, and a sample of the later ones that leans to the latest."""
        return self._thinned() if self._parts else None

    def _thinned(self) -> ReferencePoints:
        whole = ReferencePoints.join(self._parts)
        first, later = whole.take(slice(whole.capacity)), whole.take(slice(whole.capacity, None))
        return ReferencePoints.join([first, later.sample(whole.capacity)])


def head_rows(d: int, rows: int) -> int:
    """How many points of a call to keep, for a response of so many `rows` in `d` dimensions."""
    return min(max(_MOST_NUMBERS // (d + rows), _FEWEST_POINTS), _MOST_POINTS)


def distance(a: Response, b: Response) -> Array:
    """How far two responses are apart, in the shape of their `table`.

    The unit is the usual deviation of the values from their median, or the value's own if that
    is larger. So neither a large offset nor a few huge values can hide a change.
    """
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
    """All the numbers of a response, with a column for each point."""
    return np.vstack([part for part in response if part is not None], dtype=float)
