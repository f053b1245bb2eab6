"""A few points that a run has evaluated, by which it knows its integrand again."""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.execution.tasks import Chunk, Task
from qmcpy_ais.model.calls import FEWEST
from qmcpy_ais.model.problem import Response

_OF_A_KIND = 4
# They are picked among so many numbers at the head of a chunk.
_CANDIDATES = 2**14


@dataclass(frozen=True, eq=False)
class ReferencePoints:
    """Points exactly as the integrand got them, shape `(n, d)`, and all that it said there."""

    x: Array
    response: Response

    def pick(self) -> "ReferencePoints":
        """Those that tell most: the first, the largest, and those where the zeros end."""
        values = self.response.values
        some = values[:: -(-len(values) // _OF_A_KIND)]
        hit = np.count_nonzero(values, axis=0) > 0
        rows = [*range(min(len(hit), FEWEST)), *abs(some).argmax(1).tolist(), *_edge(self.x, hit)]
        return self.take(list(dict.fromkeys(rows)))

    def take(self, rows: list[int] | slice) -> "ReferencePoints":
        """Some of them."""
        return ReferencePoints(self.x[rows], self.response.each(lambda part: part[..., rows]))

    @property
    def first(self) -> "ReferencePoints":
        """Those that a run keeps from its start to its end."""
        return self.take(slice(FEWEST))

    @property
    def is_blank(self) -> bool:
        """Whether they have seen zeros alone."""
        return not self.response.values.any()


class ReferencePicker:
    """Keeps the candidates for a run's reference points. Picking waits until they are asked for."""

    def __init__(self, references: ReferencePoints | None) -> None:
        self._references = references
        self._newer: ReferencePoints | None = None
        self.has_hits = references is not None and not references.is_blank

    def wants(self, task: Task) -> bool:
        """Each stage has new ones, since its proposal knows better where the integrand matters."""
        if isinstance(task, Chunk) and not (task.index.start or task.copies.start):
            return not (task.source.pilot and self.has_hits)
        return not self.has_hits

    def see(self, x: Array, flags: Mask, response: Response) -> None:
        """Take the first rows of a call as candidates, unless they say less than the old ones."""
        if not flags.all():
            return
        newer = ReferencePoints(x, response).take(slice(candidate_rows(x, flags)))
        if self._references is None:
            self._references = newer.first
        if not newer.is_blank:
            self._newer, self.has_hits = newer, True
        elif not self.has_hits:
            self._newer = newer

    @property
    def references(self) -> ReferencePoints | None:
        """The run's first points, and the best of its latest."""
        if self._references and self._newer:
            first, newer = self._references.first, self._newer.pick()
            x = np.concatenate([first.x, newer.x])
            response = Response.join([first.response, newer.response])
            self._references, self._newer = ReferencePoints(x, response), None
        return self._references


def candidate_rows(x: Array, flags: Mask) -> int:
    """How many leading rows of a call to keep for `ReferencePicker.see`."""
    return min(max(_CANDIDATES // (x.shape[1] + flags.size), 32), 1024)


def _edge(x: Array, hit: Mask) -> list[int]:
    """The hits and misses that lie nearest each other. Only they show that an event has moved."""
    hits = np.count_nonzero(hit)
    if hits in (0, len(x)):
        return list(range(min(len(x), 2 * _OF_A_KIND)))
    with np.errstate(all="ignore"):
        order = np.argsort(x @ ((hit - hits / len(x)) @ x))
    inside = hit[order]
    return [*order[inside][:_OF_A_KIND].tolist(), *order[~inside][-_OF_A_KIND:].tolist()]


def distance(a: Response, b: Response) -> Array:
    """How far two responses are apart at each point, as a share of their size."""
    if any((p is None) != (q is None) for p, q in zip(a, b, strict=True)):
        return np.full(a.values.shape[1], np.inf)
    p, q = table(a), table(b)
    size = np.nan_to_num(abs(p), posinf=0).max(1, keepdims=True)
    with np.errstate(all="ignore"):
        apart = np.nan_to_num(abs(p - q) / size, nan=np.inf, posinf=np.inf)
    return np.where((p == q) | (np.isnan(p) & np.isnan(q)), 0.0, apart).max(0)


def table(response: Response) -> Array:
    """All the numbers of a response, with a column for each point."""
    return np.vstack([part for part in response if part is not None])
