"""A strategy's memory as two records: the evidence, and the little else that it knows."""

from typing import Any

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump
from qmcpy_ais.adaptation.auto.memory import AutoMemory
from qmcpy_ais.adaptation.method.first_hits import FirstHits
from qmcpy_ais.adaptation.method.memory import MethodMemory
from qmcpy_ais.estimation.sample import Hits, Sample
from qmcpy_ais.proposals import Proposal

Fields = dict[str, Any]


def draw(role: str, points: Sample, count: float, proposal: Proposal | None = None) -> Fields:
    """A sample of the evidence: the telling ones among `count` points of a proposal."""
    return {"role": role, "count": count, "proposal": proposal, "points": points}


def in_role(evidence: Fields, role: str) -> list[Hits]:
    """The samples that were kept for one purpose."""
    samples = (each for each in evidence["samples"] if each["role"] == role)
    return [Hits(each["points"], each["count"]) for each in samples]


def split(memory: Any, outputs: int) -> tuple[Fields | None, Fields]:
    """The strategy's own record, and its part of the evidence."""

    def each(value: Any) -> np.ndarray:
        return np.broadcast_to(value, outputs)

    if memory is None:
        return None, {"unseen": each(0.0), "samples": []}
    if isinstance(memory, AutoMemory):
        own = {"baseline": each(memory.baseline), "log_beyond": each(memory.log_beyond)}
        evidence = {"unseen": each(memory.unseen), "samples": []}
        return vars(memory) | own | {"regions": memory.bumps}, evidence
    samples = [draw("recent", hits.sample, hits.drawn) for hits in memory.recent]
    missed, unseen = None, 0.0
    if first := memory.first_hits:
        samples.insert(0, draw("first", first.hits.sample, first.hits.drawn))
        missed, unseen = vars(first) | {"missed": each(first.missed)}, first.unseen
    return vars(memory) | {"missed": missed}, {"unseen": each(unseen), "samples": samples}


def join(strategy: Fields | None, evidence: Fields) -> Any:
    """The inverse of `split`. It raises `ValueError` if the two do not go together."""
    if strategy is None:
        return None
    own, unseen = dict(strategy), evidence["unseen"]
    if "theta" not in own:
        bumps = tuple(Bump(**each) for each in own.pop("regions"))
        if not all(0 < len(bump.axes) <= bump.mean.size for bump in bumps):
            raise ValueError("a region has no axes, or too many")
        return AutoMemory(**own, unseen=unseen, bumps=bumps)
    missed, first, recent = own.pop("missed"), *(in_role(evidence, r) for r in ("first", "recent"))
    if len(first) != (missed is not None):
        raise ValueError("the first hits are missing, or one too many")
    if any(len(hits) > hits.drawn for hits in (*first, *recent)):
        raise ValueError("a sample has more hits than were drawn")
    first_hits = FirstHits(first[0], **missed, unseen=unseen) if first else None
    return MethodMemory(**own, first_hits=first_hits, recent=tuple(recent))
