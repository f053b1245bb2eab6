"""The records of evaluated points: samples, the important points, and the reference points."""

import numpy as np

from qmcpy_ais.estimation.important_points import ImportantPoints
from qmcpy_ais.estimation.missing import (
    AT_WALL,
    INFINITE,
    NO_NUMBER,
    MissingMasses,
    MissingPoints,
    MissingValues,
)
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.execution.references import ReferencePoints
from qmcpy_ais.fields import (
    COUNT,
    FINITE,
    POSITIVE,
    SIZE,
    Floats,
    ListOf,
    Maybe,
    Number,
    Numbers,
    ProposalNumber,
    Record,
)
from qmcpy_ais.model.problem import Response

REFERENCE_POINTS = Record(
    {
        "x": Numbers("n", "width", dtype=None),
        "values": Floats("rows", "n"),
        "log_factor": Maybe(Floats("n")),
        "safety_margin": Maybe(Numbers("n")),
    },
    lambda x, **response: ReferencePoints(x, Response(**response)),
    lambda points: {"x": points.x, **points.response._asdict()},
    local=["n"],
)

_SAMPLE_FIELDS = {
    "z": Numbers("n", "d"),
    "log_weight": Numbers("n"),
    "values": Numbers("outputs", "n", bounds=FINITE),
    "log_factor": Numbers("n"),
    "safety_margin": Maybe(Numbers("n"), group="safety_margin"),
    "missing": Maybe(Numbers("n", dtype=np.int64, bounds=(0, INFINITE))),
    "raw": Maybe(Numbers("rows", "n")),
}
SAMPLE = Record(_SAMPLE_FIELDS, Sample, local=["n"])

_KEPT = Record(
    {
        # NaN marks an output that was not computed at a point, as formats 1 and 2 allowed.
        "points": Record(_SAMPLE_FIELDS | {"values": Numbers("outputs", "n")}, Sample),
        "log_copies": Numbers("n", bounds=SIZE),
    },
    Subsample,
    local=["n"],
)
_DRAW = Record(
    {"proposal": ProposalNumber("d"), "count": Number(POSITIVE)},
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
    {
        "points": _MISSING_POINTS,
        **dict.fromkeys(MissingMasses._fields, Numbers("outputs")),
        "followed": COUNT,
    },
    lambda points, followed, **logs: MissingValues(points, np.array([*logs.values()]), followed),
    lambda missing: vars(missing) | MissingMasses(*missing.log_masses)._asdict(),
)
IMPORTANT_POINTS = Record(
    {
        "kept": _KEPT,
        "draws": ListOf(_DRAW),
        "missing": Maybe(_MISSING),
        "widest": Number(POSITIVE),
    },
    ImportantPoints,
)
