"""The facts in a strategy's memory, as records."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmcpy_ais.estimation.sample import Hits
from qmcpy_ais.estimators.table import ESTIMATOR
from qmcpy_ais.fields import (
    COUNT,
    FINITE,
    FLAG,
    POSITIVE,
    SIZE,
    ListOf,
    Maybe,
    Number,
    Numbers,
    OneOf,
    Record,
    String,
)
from qmcpy_ais.fitting.components import Component
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.parametric.first_hits import FirstHits
from qmcpy_ais.parametric.memory import MethodMemory
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.planner.memory import Memory
from qmcpy_ais.storage.points import SAMPLE
from qmcpy_ais.storage.values import PlainValue


def facts_of(memory: Any, outputs: int) -> Any:
    """Return what `STRATEGY` stores of a memory. A named method's memory is all facts."""
    if not isinstance(memory, Memory):
        return memory
    return Memory(
        memory.estimator,
        memory.stage,
        memory.points,
        np.broadcast_to(memory.baseline, outputs),
        np.broadcast_to(memory.noise_level, outputs),
        memory.lasting_findings,
    )


def scratch_of(memory: Any) -> Memory | None:
    """Return a memory if it has more than its facts."""
    return memory if isinstance(memory, Memory) else None


def resumed(facts: Any, history: Sequence[dict[str, Any]], n_total: int) -> Any:
    """Return the memory of a run whose scratch is dropped, paced as its history suggests."""
    if not isinstance(facts, Memory):
        return facts
    # The last round and the last search are taken to have ended when the present stage began.
    began = next((row["n_total"] for row in history if row["stage"] == facts.stage), n_total)
    learned_at = began if facts.stage else 0
    return replace(facts, learned_at=learned_at, round_cost=learned_at, searched_at=began)


def _component(log_masses: Any, anchored: bool, **normal: Any) -> Component:
    if not 0 < len(normal["axes"]) <= normal["mean"].size:
        raise ValueError("a component has no axes, or too many")
    return Component(LowRankNormal(**normal), log_masses, anchored)


def _method_memory(first_hits: Hits | None, **fields: Any) -> MethodMemory:
    if any(len(hits) > hits.drawn for hits in (first_hits, *fields["recent"]) if hits is not None):
        raise ValueError("a sample has more hits than were drawn")
    return MethodMemory(first_hits=None if first_hits is None else FirstHits(first_hits), **fields)


_COMPONENT = Record(
    {
        "mean": Numbers("d", bounds=FINITE),
        "axes": Numbers("k", "d", bounds=FINITE),
        "scales": Numbers("k", bounds=POSITIVE),
        "rest": Number(POSITIVE),
        "log_masses": Maybe(Numbers("outputs")),
        "anchored": FLAG,
    },
    _component,
    lambda component: vars(component) | vars(component.normal),
    local=["k"],
)
_FINDINGS = Record(
    {
        "components": ListOf(_COMPONENT),
        "design_points": Maybe(Numbers("design_points", "d", bounds=FINITE)),
        "rare": FLAG,
        "checked": FLAG,
        "caveat": String(),
    },
    Findings,
)
_AUTO = Record(
    {
        "stage": COUNT,
        "points": Maybe(COUNT),
        "estimator": ESTIMATOR,
        "baseline": Numbers("outputs", bounds=FINITE),
        "noise_level": Numbers("outputs", bounds=SIZE),
        "findings": _FINDINGS,
    },
    Memory,
)
_HITS = Record({"sample": SAMPLE, "drawn": Number(SIZE)}, Hits)
_PARAMETRIC = Record(
    {
        "stage": COUNT,
        "points": Maybe(COUNT),
        "theta": Numbers("parameters", bounds=FINITE),
        "state": PlainValue(),
        "dual": Maybe(Numbers("multipliers")),
        "phase": String("warm-up", "learning", "frozen"),
        "turned": FLAG,
        "n": COUNT,
        "updates": COUNT,
        "pooled": FLAG,
        "first_hits": Maybe(_HITS),
        "recent": ListOf(_HITS),
    },
    _method_memory,
    lambda memory: vars(memory) | {"first_hits": memory.first_hits and memory.first_hits.hits},
)
STRATEGY = OneOf(
    {"auto": _AUTO, "parametric": _PARAMETRIC},
    lambda memory: "auto" if isinstance(memory, Memory) else "parametric",
)
