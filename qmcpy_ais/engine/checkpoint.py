"""All that is needed to take a run up again, and the records of a file that hold it."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine import identity
from qmcpy_ais.engine.history import Row
from qmcpy_ais.engine.identity import Settings
from qmcpy_ais.engine.state import Job, Stage, State
from qmcpy_ais.estimands.exceedances import Exceedances
from qmcpy_ais.execution.references import ReferencePoints, distance
from qmcpy_ais.execution.replay import JournalEntry
from qmcpy_ais.model.calls import ALIGNED, FEWEST
from qmcpy_ais.model.problem import Readout
from qmcpy_ais.storage import files, strategies


@dataclass(frozen=True, eq=False)
class Snapshot:
    """How far a run has come.

    Attributes:
        state: After its last finished step.
        history: A row for each block.
        journal: What the next step has evaluated.
        references: Some of its integrand's values.
        rows_per_call: `CostModel.rows`.
        n_compared: Evaluations that stay out of `n_total`: see `AdaptiveData`.
        seconds: The wall time so far.
    """

    state: State = field(default_factory=State)
    history: tuple[Row, ...] = ()
    journal: tuple[JournalEntry, ...] = ()
    references: ReferencePoints | None = None
    rows_per_call: int = ALIGNED
    n_compared: int = 0
    seconds: float = 0.0

    @property
    def n_total(self) -> int:
        """Every evaluation, also those of a step that was cut short."""
        return self.state.n_total + sum(entry.spent for entry in self.journal)


def as_records(settings: Settings, snapshot: Snapshot) -> dict[str, Any]:
    """The contents of a checkpoint, as `storage.records` has them."""
    state, stage, outputs = snapshot.state, snapshot.state.stage, settings["outputs"]
    return {
        "settings": settings,
        "integrand": snapshot.references,
        "counts": {
            "n_total": state.n_total,
            "draws": state.draws,
            "n_compared": snapshot.n_compared,
            "rows_per_call": snapshot.rows_per_call,
            "n_errors": state.n_errors,
            "seconds": snapshot.seconds,
        },
        "strategy": strategies.as_record(state.memory, outputs),
        "readout": state.readout,
        "found": np.broadcast_to(state.found, outputs),
        "evidence": state.important,
        "sums": stage
        and {"stage": stage, "estimate": state.estimate, "unreviewed": state.unreviewed},
        "history": snapshot.history,
        "journal": snapshot.journal,
    }


def load(path: Path) -> tuple[Settings, Snapshot]:
    """The contents of a checkpoint."""
    records = files.read(path, "checkpoint")
    try:
        state = _state(records)
    except ValueError as error:
        raise files.damaged(path, str(error)) from None
    parts = (records[name] for name in ("history", "journal", "integrand"))
    counts = (records["counts"][name] for name in ("rows_per_call", "n_compared", "seconds"))
    return records["settings"], Snapshot(state, *parts, *counts)


def load_for(path: Path, job: Job) -> tuple[Settings, Snapshot]:
    """The same, for a job whose sampler may now give other points: see `Stream.is_revised`."""
    then, snapshot = load(path)
    if not (then["migrated"] and job.stream.is_revised):
        return then, snapshot
    stage = snapshot.state.stage and replace(snapshot.state.stage, closed=True)
    state = replace(snapshot.state, n_total=snapshot.n_total, stage=stage)
    sampler = identity.settings(job)["sampler"]
    return then | {"sampler": sampler}, replace(snapshot, state=state, journal=())


def _state(records: dict[str, Any]) -> State:
    important, sums, counts = (records[name] for name in ("evidence", "sums", "counts"))
    memory = strategies.as_memory(records["strategy"])
    # A run whose model was mended may have a history and no sums.
    measured = bool((sums or counts["n_errors"]) and records["history"] and memory)
    if (memory and not important) or (not measured and (sums or records["history"])):
        raise ValueError("a part of its last block is missing")
    return State(
        memory,
        sums and Stage(**sums["stage"]),
        sums and sums["estimate"],
        sums and sums["unreviewed"],
        counts["n_total"],
        counts["draws"],
        records["found"],
        important,
        counts["n_errors"],
        records["readout"],
    )


def check_fit(path: Path, snapshot: Snapshot, job: Job) -> None:
    """Refuse a checkpoint that has this job's settings, but holds what no run of it could."""
    state, references = snapshot.state, snapshot.references
    if (stage := state.stage) and (tally := stage.tally):
        copies = tally.totals.shape[1]
        n, rest = divmod(tally.count, copies)
        # The kernels trust that a point set is no longer than its sampler allows.
        whole = not rest and n <= job.stream.limit and (copies == 1) == job.independent
        if not (whole and tally.count <= state.n_total):
            raise files.damaged(path, "its sums are not those of whole point sets")
        if not (stage.weight or (stage.earlier and stage.earlier.first.weight)):
            raise files.damaged(path, "its sums have no weight")
        control_rows = job.problem.every_row.size - job.problem.outputs
        if tally.controls and len(tally.controls.totals) != control_rows:
            raise files.damaged(path, "its sums are not those of the control variates")
    point = job.problem.space.points(np.zeros((2, job.problem.d)))[0]
    if references and references.x.shape[1:] != point.shape[1:]:
        raise files.damaged(path, "its points are not those of the measure")
    if references and len(references.response.values) != job.problem.every_row.size:
        raise files.damaged(path, "its values are not those of the integrand")
    if state.memory is not None and not _is_read_alike(state, job.problem.readout):
        raise files.damaged(path, "its thresholds or coefficients are not those of the integrand")
    try:
        if state.memory is not None:
            job.strategy.check(state.memory, job.problem)
    except (ValueError, ParameterError) as error:
        raise files.damaged(path, str(error)) from error


def _is_read_alike(state: State, asked: Readout | None) -> bool:
    stored, tally = state.readout, state.stage.tally if state.stage else None
    if tally and bool(tally.curve) != isinstance(asked, Exceedances):
        return False
    if not (stored and asked and type(stored) is type(asked)):
        return stored is asked
    return all(np.array_equal(each, stored.fixed[name]) for name, each in asked.fixed.items())


def check_replaceable(path: Path, job: Job, snapshot: Snapshot) -> None:
    """Only a run that has all the work in a file may replace it."""
    if not files.is_taken(path):
        return
    then, old = load_for(path, job)
    if old.n_total < ALIGNED:
        return
    found = identity.differences(then, identity.settings(job))
    if not (found or _have_one_past(old, snapshot)):
        found = ["its values differ"]
    if found:
        raise ParameterError(
            f"{path} is the checkpoint of another run: {'; '.join(found)}. "
            "Give another path, or delete the file."
        )
    if old.n_total > snapshot.n_total:
        raise ParameterError(
            f"{path} holds a run of {old.n_total:,} evaluations, which would be lost. "
            "Go on from it with integrate(resume=path), give another path, or delete the file."
        )


def _have_one_past(a: Snapshot, b: Snapshot) -> bool:
    """Whether two runs agree as far as both have come."""
    blocks = zip(a.history, b.history, strict=False)
    if not all(np.array_equal(p["solution"], q["solution"], equal_nan=True) for p, q in blocks):
        return False
    if a.references is None or b.references is None:
        return True
    p, q = a.references.take(slice(FEWEST)), b.references.take(slice(FEWEST))
    return not np.array_equal(p.x, q.x) or not distance(p.response, q.response).any()
