"""The facts of a checkpoint in format 3. This module and the records that it imports define them.

The axes `d` and `outputs` have one length throughout a file, which the settings give. The axis
`rows` has one length too. It counts the integrand's own values at a point, and differs from
`outputs` under a readout. The rows that belong to control variates make the axis `control rows`.
"""

import math
from typing import Any

import numpy as np

from qmcpy_ais.estimands.table import READOUT
from qmcpy_ais.estimation.curve import BINS, TailCurve
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.sums import Moments, Observations, Tally
from qmcpy_ais.fields import (
    COUNT,
    FINITE,
    FLAG,
    NOT_NEGATIVE,
    NUMBER,
    SIZE,
    Count,
    Field,
    ListOf,
    Maybe,
    Number,
    Numbers,
    OneOf,
    Record,
    String,
)
from qmcpy_ais.model.problem import MOST_OUTPUTS
from qmcpy_ais.storage.points import IMPORTANT_POINTS, REFERENCE_POINTS, SAMPLE
from qmcpy_ais.storage.proposals import MOST_DIMENSIONS
from qmcpy_ais.storage.strategies import STRATEGY

# A number for each output.
_EACH = Numbers("outputs")
# A number for each output that is not negative.
_EACH_SIZE = Numbers("outputs", bounds=NOT_NEGATIVE)
# A count for each output, within the range in which a float holds whole numbers exactly.
_EACH_COUNT = Numbers("outputs", bounds=(0, 2**53))
# A whole number of any size, as the entropy of a seed may be.
_ANY_COUNT = Count(most=math.inf)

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


# Sums: the stage in progress, and the estimate.


def _tally(**fields: Any) -> Tally:
    """Build a tally, and raise `ValueError` if its fields do not go together."""
    tally = Tally(**fields)
    if not (tally.totals.size and 0 < tally.top.shape[1] <= tally.count):
        raise ValueError("it sums no points")
    if tally.controls and tally.controls.count != tally.count:
        raise ValueError("it sums its controls over other points")
    return tally


def _curve(**fields: Any) -> TailCurve:
    """Build a tail curve, and raise `ValueError` if it has the wrong number of bins."""
    if fields["squares"].shape[1] != BINS:
        raise ValueError(f"it has not {BINS} bins")
    return TailCurve(**fields)


def _moments(weight: Field, axis: str = "outputs") -> Record:
    """Return the record of `Moments` for the values along an axis."""
    each = Numbers(axis)
    size = Numbers(axis, bounds=NOT_NEGATIVE)
    fields = {"weight": weight, "mean": each, "root": size, "link": each, "rest": Maybe(size)}
    return Record(fields, _with_rest)


def _with_rest(rest: Any, **fields: Any) -> Moments:
    """Build moments. A migrated file has no `rest`, which is then derived from the other fields."""
    if rest is None:
        root = fields["root"]
        rest = root * _alienation(fields["link"] / np.where(root > 0, root, 1))
    return Moments(**fields, rest=rest)


def _estimate(alienation: Any, **fields: Any) -> Estimate:
    """Build an estimate. A migrated file has no `alienation`, which is then derived."""
    known = _alienation(fields["correlation"]) if alienation is None else alienation
    return Estimate(**fields, alienation=known)


def _alienation(correlation: np.ndarray) -> np.ndarray:
    """Return √(1 − correlation²), enlarged to allow for the rounding of the correlation."""
    return np.sqrt(1 + 16 * np.finfo(float).eps - np.minimum(correlation**2, 1))


def _sums(axis: str) -> dict[str, Field]:
    """Return the fields that every tally has, for the values along an axis."""
    each = Numbers(axis)
    size = Numbers(axis, bounds=NOT_NEGATIVE)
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
        "thresholds": Numbers("outputs", bounds=FINITE),
        "totals": Numbers("outputs", "bins", "copies", bounds=FINITE),
        **dict.fromkeys(("squares", "heaviest"), Numbers("outputs", "bins", bounds=SIZE)),
        **dict.fromkeys(("least", "most"), Numbers("outputs", "bins")),
        "of_lines": FLAG,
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
_WEIGHTED_MOMENTS = _moments(Number(SIZE))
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
_POOLED = {
    "tally": _TALLY,
    "count": Count(1),
    "first": _WEIGHTED_MOMENTS,
    "second": _WEIGHTED_MOMENTS,
}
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
_SUMS = Record({"stage": Record(_STAGE), "estimate": _ESTIMATE, "unreviewed": Maybe(SAMPLE)})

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

_COUNTS: dict[str, Field] = dict.fromkeys(
    ("n_total", "draws", "n_compared", "rows_per_call", "n_errors"), COUNT
)
CHECKPOINT = Record(
    {
        "settings": _SETTINGS,
        "integrand": Maybe(REFERENCE_POINTS),
        "counts": Record(_COUNTS | {"seconds": Number(SIZE)}),
        "strategy": Maybe(STRATEGY),
        "readout": Maybe(READOUT),
        "found": Numbers("outputs", dtype=bool),
        "important_points": Maybe(IMPORTANT_POINTS),
        "sums": Maybe(_SUMS),
        "history": ListOf(_ROW),
    }
)
