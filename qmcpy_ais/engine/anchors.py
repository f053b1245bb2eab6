"""A few points that a run has evaluated, by which it knows its integrand again."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.engine.pace import FEWEST
from qmcpy_ais.engine.problem import Response

_OF_A_KIND = 4


@dataclass(frozen=True, eq=False)
class Anchors:
    """Points exactly as the integrand got them, shape `(n, d)`, and all that it said there."""

    x: Array
    response: Response

    @classmethod
    def pick(cls, x: Array, response: Response) -> "Anchors":
        """The rows that tell most: the first, the largest, and those where the zeros end."""
        values = response.values
        some = values[:: -(-len(values) // _OF_A_KIND)]
        rows = [
            *range(min(len(x), FEWEST)),
            *abs(some).argmax(1).tolist(),
            *_edge(x, values.any(0)),
        ]
        return cls(x, response).take(list(dict.fromkeys(rows)))

    def take(self, rows: list[int] | slice) -> "Anchors":
        """Some of them."""
        parts = (None if part is None else part[..., rows] for part in self.response)
        return Anchors(self.x[rows], Response(*parts))  # type: ignore[arg-type]

    @property
    def first(self) -> "Anchors":
        """Those that a run keeps from its start to its end."""
        return self.take(slice(FEWEST))

    @property
    def is_blank(self) -> bool:
        """Whether they have seen zeros alone."""
        return not self.response.values.any()

    def renewed(self, newer: "Anchors") -> "Anchors":
        """The first of these and the newer ones, unless those say less."""
        if newer.is_blank and not self.is_blank:
            return self
        first = self.first
        return Anchors(np.concatenate([first.x, newer.x]), join([first.response, newer.response]))


def join(responses: Iterable[Response]) -> Response:
    """One response from those to consecutive rows."""
    columns = zip(*responses, strict=True)
    parts = (None if each[0] is None else np.concatenate(each, axis=-1) for each in columns)
    return Response(*parts)  # type: ignore[arg-type]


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
