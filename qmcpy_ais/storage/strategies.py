"""A strategy's memory as a record."""

from typing import Any

import numpy as np

from qmcpy_ais.fitting.components import Component
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.parametric.first_hits import FirstHits
from qmcpy_ais.parametric.memory import MethodMemory
from qmcpy_ais.planner.memory import AutoMemory

Fields = dict[str, Any]


def as_record(memory: Any, outputs: int) -> Fields | None:
    """The fields that `storage.records` lists."""
    if memory is None:
        return None
    if not isinstance(memory, AutoMemory):
        return vars(memory) | {"first_hits": memory.first_hits and memory.first_hits.hits}
    each = {name: np.broadcast_to(getattr(memory, name), outputs) for name in ("baseline", "floor")}
    return (
        vars(memory) | each | {"components": [vars(c) | vars(c.normal) for c in memory.components]}
    )


def as_memory(record: Fields | None) -> Any:
    """The inverse of `as_record`. It raises `ValueError` if no run could have left the record."""
    if record is None:
        return None
    own = dict(record)
    if "theta" not in own:
        own["components"] = tuple(_component(**each) for each in own["components"])
        return AutoMemory(**own)
    first = own["first_hits"]
    if any(len(hits) > hits.drawn for hits in (first, *own["recent"]) if hits is not None):
        raise ValueError("a sample has more hits than were drawn")
    own["first_hits"] = None if first is None else FirstHits(first)
    return MethodMemory(**own)


def _component(log_masses: Any, anchored: bool, **normal: Any) -> Component:
    if not 0 < len(normal["axes"]) <= normal["mean"].size:
        raise ValueError("a component has no axes, or too many")
    return Component(LowRankNormal(**normal), log_masses, anchored)
