"""The records of a checkpoint in format 3, and so the definition of that format.

The axes `d` and `outputs` have one length throughout a file, which the settings give. So has
`rows`, that of the integrand's own values, which differs from `outputs` under a readout.
Those of them that belong to control variates are the `control rows`.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qmcpy_ais.estimands.exceedances import BINS, Exceedances
from qmcpy_ais.estimands.residuals import Residuals
from qmcpy_ais.estimation.curve import TailCurve
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.important_points import ImportantPoints
from qmcpy_ais.estimation.missing import (
    AT_WALL,
    INFINITE,
    NO_NUMBER,
    MissingMasses,
    MissingPoints,
    MissingValues,
)
from qmcpy_ais.estimation.sample import Hits, Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import Moments, Observations, Tally
from qmcpy_ais.estimators.splitting import Splitting
from qmcpy_ais.execution.references import ReferencePoints
from qmcpy_ais.execution.replay import JournalEntry
from qmcpy_ais.execution.tasks import Result
from qmcpy_ais.fields import (
    COUNT,
    FINITE,
    FLAG,
    NOT_NEGATIVE,
    NUMBER,
    POSITIVE,
    SIZE,
    Count,
    Field,
    Floats,
    ListOf,
    Maybe,
    Number,
    Numbers,
    OneOf,
    Record,
    String,
)
from qmcpy_ais.model.problem import MOST_OUTPUTS, Response
from qmcpy_ais.pilots.protocol import LatticeRule
from qmcpy_ais.storage.proposals import MOST_DIMENSIONS, ProposalNumber
from qmcpy_ais.storage.values import PlainValue

_EACH, _EACH_FLAG = Numbers("outputs"), Numbers("outputs", dtype=bool)
_EACH_SIZE = Numbers("outputs", bounds=NOT_NEGATIVE)
_EACH_COUNT = Numbers("outputs", bounds=(0, 2**53))
_PROPOSAL, _ANY_COUNT = ProposalNumber("d"), Count(most=math.inf)


def _pair(first: str, second: str, field: Field) -> Record:
    """A value under a number, as a tuple."""
    return Record(
        {first: COUNT, second: field},
        lambda **pair: tuple(pair.values()),
        lambda pair: dict(zip((first, second), pair, strict=True)),
    )


# Settings: all that must match on resuming.

_ARGUMENT = Record(
    {
        "name": String(),
        "value": OneOf(
            {"text": String(), "numbers": Numbers()},
            lambda value: "text" if isinstance(value, str) else "numbers",
        ),
    }
)
_SETTINGS = Record(
    {
        "d": Count(1, MOST_DIMENSIONS, axis="d"),
        "outputs": Count(1, MOST_OUTPUTS, axis="outputs"),
        "shape": ListOf(COUNT),
        "ratio": FLAG,
        "measure": Numbers("image", dtype=None),
        "sampler": Numbers("d"),
        "seed": ListOf(_ANY_COUNT),
        "spawn_key": ListOf(_ANY_COUNT),
        "replications": Maybe(COUNT),
        "n_init": COUNT,
        "method": ListOf(_ARGUMENT),
        "migrated": FLAG,
    }
)
_RESPONSE = {
    "values": Floats("rows", "n"),
    "log_factor": Maybe(Floats("n"), group="log_factor"),
    "safety_margin": Maybe(Numbers("n"), group="own safety_margin"),
}
_INTEGRAND = Record(
    {"x": Numbers("n", "width", dtype=None), **_RESPONSE},
    lambda x, **response: ReferencePoints(x, Response(**response)),
    lambda points: {"x": points.x, **points.response._asdict()},
    local=["n"],
)

# ImportantPoints: points that were seen, and the counts n_k and proposals q_k behind them.

_AT_POINTS = {
    "log_weight": Numbers("n"),
    "values": Numbers("outputs", "n", bounds=FINITE),
    "log_factor": Numbers("n"),
    "safety_margin": Maybe(Numbers("n"), group="safety_margin"),
    "missing": Maybe(Numbers("n", dtype=np.int64, bounds=(0, INFINITE))),
    "raw": Maybe(Numbers("rows", "n")),
}
_SAMPLE = Record({"z": Numbers("n", "d"), **_AT_POINTS}, Sample, local=["n"])
_HITS = Record({"sample": _SAMPLE, "drawn": Number(SIZE)}, Hits)
# NaN marks an output that was not computed at a point, as formats 1 and 2 allowed.
_SUBSAMPLE = Record(
    {
        "points": Record(
            {"z": Numbers("n", "d"), **_AT_POINTS, "values": Numbers("outputs", "n")}, Sample
        ),
        "log_copies": Numbers("n", bounds=SIZE),
    },
    Subsample,
    local=["n"],
)
_DRAW = Record(
    {"proposal": _PROPOSAL, "count": Number(POSITIVE)},
    lambda proposal, count: (proposal, count),
    lambda draw: {"proposal": draw[0], "count": draw[1]},
)
_MISSING_POINTS = Record(
    {
        "z": Numbers("n", "d", bounds=FINITE),
        "kind": Numbers("n", dtype=np.int64, bounds=(NO_NUMBER, AT_WALL)),
        "log_weight": Numbers("n"),
        "log_copies": Numbers("n", bounds=SIZE),
        "log_sizes": Numbers("n", "outputs"),
        "log_factor": Numbers("n"),
        "steep": Numbers("n", dtype=bool),
    },
    MissingPoints,
    local=["n"],
)
_MISSING = Record(
    {"points": _MISSING_POINTS, **dict.fromkeys(MissingMasses._fields, _EACH), "followed": COUNT},
    lambda points, followed, **logs: MissingValues(points, np.array([*logs.values()]), followed),
    lambda missing: vars(missing) | MissingMasses(*missing.log_masses)._asdict(),
)
_EVIDENCE = Record(
    {
        "kept": _SUBSAMPLE,
        "draws": ListOf(_DRAW),
        "missing": Maybe(_MISSING),
        "widest": Number(POSITIVE),
    },
    ImportantPoints,
)

# Readout: how the outputs follow from the integrand's values.

_EACH_FINITE, _OF_CONTROLS = (
    Numbers("outputs", bounds=FINITE),
    Numbers("controls", "outputs", bounds=FINITE),
)
_EXCEEDANCES = {
    "levels": Numbers("outputs", bounds=(0, 1)),
    "shortfall": FLAG,
    "thresholds": _EACH_FINITE,
    "widths": Numbers("outputs", bounds=POSITIVE),
    "slopes": _EACH_SIZE,
    "floors": _EACH,
}
_READOUT = OneOf(
    {
        "exceedances": Record(_EXCEEDANCES, Exceedances),
        "residuals": Record({"means": _OF_CONTROLS, "coefficients": _OF_CONTROLS}, Residuals),
    },
    lambda readout: "residuals" if isinstance(readout, Residuals) else "exceedances",
)

# Strategy: where a way of adapting stands.

_COMPONENT = Record(
    {
        "mean": Numbers("d", bounds=FINITE),
        "axes": Numbers("k", "d", bounds=FINITE),
        "scales": Numbers("k", bounds=POSITIVE),
        "rest": Number(POSITIVE),
        "log_masses": Maybe(_EACH),
        "anchored": FLAG,
    },
    local=["k"],
)
_RULE = Record(
    {
        "vector": Maybe(Numbers("d", dtype=np.uint64)),
        "copies": Count(2, 2**20),
        "points": COUNT,
        "rate": Number((0.1, 100)),
    },
    LatticeRule,
)
_SPLITTING = Record(
    {
        "levels": Numbers("levels", bounds=POSITIVE),
        "steps": Numbers("levels", "moves", bounds=(0, 1)),
        "log_cut": Number(FINITE),
    },
    Splitting,
)
_AUTO = {
    "proposal": _PROPOSAL,
    "baseline": Numbers("outputs", bounds=FINITE),
    "floor": Numbers("outputs", bounds=SIZE),
    "components": ListOf(_COMPONENT),
    "learned_at": COUNT,
    "searched_at": COUNT,
    "rare": FLAG,
    "rule": Maybe(_RULE),
    "lines": FLAG,
    "splitting": Maybe(_SPLITTING),
    "swept": COUNT,
    "design_points": Maybe(Numbers("design_points", "d", bounds=FINITE)),
}
_PARAMETRIC = {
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
}
_STAGING = {"stage": COUNT, "points": Maybe(COUNT)}
_STRATEGY = OneOf(
    {"auto": Record(_STAGING | _AUTO), "parametric": Record(_STAGING | _PARAMETRIC)},
    lambda strategy: "parametric" if "theta" in strategy else "auto",
)


# Sums: the stage in progress, and the estimate.


def _tally(**fields: Any) -> Tally:
    tally = Tally(**fields)
    if not (tally.totals.size and 0 < tally.top.shape[1] <= tally.count):
        raise ValueError("it sums no points")
    if tally.controls and tally.controls.count != tally.count:
        raise ValueError("it sums its controls over other points")
    return tally


def _curve(**fields: Any) -> TailCurve:
    if fields["squares"].shape[1] != BINS:
        raise ValueError(f"it has not {BINS} bins")
    return TailCurve(**fields)


def _moments(weight: Field, axis: str = "outputs") -> Record:
    each, size = Numbers(axis), Numbers(axis, bounds=NOT_NEGATIVE)
    fields = {"weight": weight, "mean": each, "root": size, "link": each, "rest": Maybe(size)}
    return Record(fields, _with_rest)


def _with_rest(rest: Any, **fields: Any) -> Moments:
    if rest is None:
        root = fields["root"]
        rest = root * _alienation(fields["link"] / np.where(root > 0, root, 1))
    return Moments(**fields, rest=rest)


def _estimate(alienation: Any, **fields: Any) -> Estimate:
    known = _alienation(fields["correlation"]) if alienation is None else alienation
    return Estimate(**fields, alienation=known)


def _alienation(correlation: np.ndarray) -> np.ndarray:
    """For a record that has the correlation alone, with room for what rounding took from that."""
    return np.sqrt(1 + 16 * np.finfo(float).eps - np.minimum(correlation**2, 1))


def _sums(axis: str) -> dict[str, Field]:
    """The fields that every tally has, for the values along an axis."""
    each, size = Numbers(axis), Numbers(axis, bounds=NOT_NEGATIVE)
    return {
        "log_scale": NUMBER,
        "totals": Numbers(axis, "copies"),
        "points": _moments(Count(1), axis),
        "absolute": size,
        "blurred": size,
        "hits": Numbers(axis, bounds=(0, 2**53)),
        "top": Numbers(axis, "top", bounds=NOT_NEGATIVE),
        "low": each,
        "high": each,
        "jump": size,
    }


_CURVE = Record(
    {
        "thresholds": _EACH_FINITE,
        "totals": Numbers("outputs", "bins", "copies", bounds=SIZE),
        **dict.fromkeys(("squares", "heaviest"), Numbers("outputs", "bins", bounds=SIZE)),
        **dict.fromkeys(("least", "most"), Numbers("outputs", "bins")),
    },
    _curve,
)
_TALLY = Record(
    {
        **_sums("outputs"),
        "errors": COUNT,
        "precision": Number((0, 1)),
        "curve": Maybe(_CURVE),
        "controls": Maybe(Record(_sums("control rows"), _tally)),
    },
    _tally,
    local=["copies", "top"],
)
_WEIGHTED = _moments(Number(SIZE))
_ESTIMATE = Record(
    {
        "log_scale": Number(FINITE),
        **dict.fromkeys(("freedom", "count", "hits"), _EACH_COUNT),
        **dict.fromkeys(("mean", "correlation", "pareto_k"), _EACH),
        **dict.fromkeys(("error", "rounding", "grain", "ess", "share", "peak"), _EACH_SIZE),
        **dict.fromkeys(("gap", "gap_error", "rise", "below", "above"), _EACH_SIZE),
        "alienation": Maybe(_EACH_SIZE),
    },
    _estimate,
)
_POOLED = {"tally": _TALLY, "count": Count(1), "first": _WEIGHTED, "second": _WEIGHTED}
_STAGE = {
    "number": COUNT,
    "draw": COUNT,
    "weight": Number(SIZE),
    "earlier": Maybe(Record(_POOLED, Observations)),
    "before": Maybe(_ESTIMATE),
    "blocks": Count(1),
    "tally": _TALLY,
    "error": _EACH_SIZE,
    "closed": FLAG,
}
_SUMS = Record({"stage": Record(_STAGE), "estimate": _ESTIMATE, "unreviewed": Maybe(_SAMPLE)})

# History: the rows of `data.history`, under the names of its columns.

_SOLUTIONS = OneOf(
    {"one": NUMBER, "many": Numbers()}, lambda value: "many" if np.ndim(value) else "one"
)
_ROW = Record(
    {
        **dict.fromkeys(("stage", "n_total", "n", "replications"), COUNT),
        **dict.fromkeys(("solution", "bound_low", "bound_high"), _SOLUTIONS),
        "error": NUMBER,
        "ess": NUMBER,
        "hits": COUNT,
        **dict.fromkeys(("max_share", "pareto_k", "disagreement"), NUMBER),
        "proposal": String(),
        "parameter": Numbers("parameters", shared=True),
    }
)


# Journal: what the step in progress has evaluated.


def _result(sample: Field) -> Record:
    parts = {
        "tally": _TALLY,
        "sample": sample,
        "noted": _SUBSAMPLE,
        "missing": Maybe(_MISSING_POINTS),
    }
    return Record(parts, Result)


def _entry(slices: Any, **fields: Any) -> JournalEntry:
    entry = JournalEntry(**fields, slices=tuple((task, dict(each)) for task, each in slices))
    numbers = [number for number, _ in (*entry.ahead, *entry.slices)]
    in_order = all(entry.merged <= number < entry.begun for number in numbers)
    if not (in_order and len(set(numbers)) == len(numbers) and entry.merged <= entry.begun):
        raise ValueError("it holds tasks twice, or some that were never begun")
    return entry


# A finished pilot's points are null where they can be made again.
_BARE_SAMPLE = Record(
    {"z": Maybe(Numbers("n", "d")), **_AT_POINTS},
    lambda z, **rest: Sample(np.empty((len(rest["log_weight"]), 0)) if z is None else z, **rest),
    lambda sample: sample if sample.z.shape[1] else replace(sample, z=None),
    local=["n"],
)
_SLICE = _pair("row", "response", Record(_RESPONSE, Response, local=["n"]))
_ENTRY = Record(
    {
        "digest": String(),
        **dict.fromkeys(("begun", "trail", "merged"), COUNT),
        "results": ListOf(_result(_BARE_SAMPLE)),
        "ahead": ListOf(_pair("task", "result", _result(_SAMPLE))),
        "slices": ListOf(_pair("task", "responses", ListOf(_SLICE))),
    },
    _entry,
    lambda entry: vars(entry) | {"slices": [(k, each.items()) for k, each in entry.slices]},
)

_COUNTS: dict[str, Field] = dict.fromkeys(
    ("n_total", "draws", "n_compared", "rows_per_call", "n_errors"), COUNT
)
CHECKPOINT = Record(
    {
        "settings": _SETTINGS,
        "integrand": Maybe(_INTEGRAND),
        "counts": Record(_COUNTS | {"seconds": Number(SIZE)}),
        "strategy": Maybe(_STRATEGY),
        "readout": Maybe(_READOUT),
        "found": _EACH_FLAG,
        "evidence": Maybe(_EVIDENCE),
        "sums": Maybe(_SUMS),
        "history": ListOf(_ROW),
        "journal": ListOf(_ENTRY),
    }
)
