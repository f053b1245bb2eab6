"""All that is needed to take a run up again, and the records of a file that hold it."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine import identity
from qmcpy_ais.engine.history import Row
from qmcpy_ais.engine.identity import Settings
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.stage import Stage
from qmcpy_ais.execution.references import ReferencePoints, distance
from qmcpy_ais.execution.replay import JournalEntry
from qmcpy_ais.model.calls import ALIGNED, FEWEST
from qmcpy_ais.storage import files, strategies
from qmcpy_ais.storage.scratch import Scratch


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A snapshot says how far a run has come.

    Attributes:
        state: The state after its last finished step.
        history: A row for each block.
        journal: What the next step has evaluated.
        references: Some of its integrand's values.
        rows_per_call: See `CostModel.rows`.
        n_compared: The evaluations that stay out of `n_total`: see `AdaptiveData`.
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
    """Return the contents of a checkpoint: the facts of `storage.records`, and the scratch."""
    state, outputs = snapshot.state, settings["outputs"]
    sums = {"stage": state.stage, "estimate": state.estimate, "unreviewed": state.unreviewed}
    return {
        "settings": settings,
        "integrand": snapshot.references,
        "counts": {
            "n_total": snapshot.n_total,
            "draws": state.draws,
            "n_compared": snapshot.n_compared,
            "rows_per_call": snapshot.rows_per_call,
            "n_errors": state.n_errors,
            "seconds": snapshot.seconds,
        },
        "strategy": strategies.facts_of(state.memory, outputs),
        "readout": state.readout,
        "found": np.broadcast_to(state.found, outputs),
        "important_points": state.important,
        "sums": sums if state.stage else None,
        "history": snapshot.history,
        "scratch": Scratch(strategies.scratch_of(state.memory), snapshot.journal),
    }


def load(path: Path) -> tuple[Settings, Snapshot]:
    """Return the contents of a checkpoint. The evaluations of any dropped scratch still count."""
    records = files.read(path, "checkpoint")
    counts, sums, memory = records["counts"], records["sums"], records["strategy"]
    # A run whose model was mended may have a history and no sums.
    measured = bool((sums or counts["n_errors"]) and records["history"] and memory)
    lacks_points = memory and not records["important_points"]
    if lacks_points or (not measured and (sums or records["history"])):
        raise files.damaged(path, "a part of its last block is missing")
    scratch = records["scratch"] or Scratch(None, ())
    n_total = counts["n_total"] - sum(entry.spent for entry in scratch.journal)
    unreviewed = sums and sums["unreviewed"]
    state = State(
        scratch.memory or strategies.resumed(memory, records["history"], counts["n_total"]),
        stage=sums and Stage(**sums["stage"]),
        estimate=sums and sums["estimate"],
        unreviewed=unreviewed,
        n_total=n_total,
        draws=counts["draws"],
        found=records["found"],
        important=records["important_points"],
        n_errors=counts["n_errors"],
        readout=records["readout"],
        piloted=unreviewed is not None and n_total > records["history"][-1]["n_total"],
    )
    snapshot = Snapshot(
        state,
        records["history"],
        scratch.journal,
        references=records["integrand"],
        rows_per_call=counts["rows_per_call"],
        n_compared=counts["n_compared"],
        seconds=counts["seconds"],
    )
    return records["settings"], snapshot


def load_for(path: Path, job: Job) -> tuple[Settings, Snapshot]:
    """Load a checkpoint for a job, whose sampler may now give other points: `Stream.is_revised`."""
    then, snapshot = load(path)
    if not (then["migrated"] and job.stream.is_revised):
        return then, snapshot
    stage = snapshot.state.stage and replace(snapshot.state.stage, closed=True)
    sampler = identity.settings(job)["sampler"]
    return then | {"sampler": sampler}, replace(
        snapshot, state=replace(snapshot.state, stage=stage)
    )


def check_fit(path: Path, snapshot: Snapshot, job: Job) -> None:
    """Refuse a checkpoint that has this job's settings, but holds what no run of it could."""
    state = snapshot.state
    try:
        _check_stage(state, job)
        _check_references(snapshot.references, job)
        if state.memory is not None:
            job.estimand.check_stored(state.readout, state.stage.tally if state.stage else None)
            job.strategy.check(state.memory, job.problem)
    except (ValueError, ParameterError) as error:
        raise files.damaged(path, str(error)) from error


def _check_stage(state: State, job: Job) -> None:
    stage = state.stage
    if not (stage and stage.tally):
        return
    copies = stage.tally.totals.shape[1]
    n, rest = divmod(stage.tally.count, copies)
    # The kernels trust that a point set is no longer than its sampler allows.
    whole = not rest and n <= job.stream.limit and (copies == 1) == job.independent
    if not (whole and stage.tally.count <= state.n_total):
        raise ValueError("its sums are not those of whole point sets")
    if not (stage.weight or (stage.earlier and stage.earlier.first.weight)):
        raise ValueError("its sums have no weight")


def _check_references(references: ReferencePoints | None, job: Job) -> None:
    if not references:
        return
    point = job.problem.space.points(np.zeros((2, job.problem.d)))[0]
    if references.x.shape[1:] != point.shape[1:]:
        raise ValueError("its points are not those of the measure")
    if len(references.response.values) != job.problem.every_row.size:
        raise ValueError("its values are not those of the integrand")


def check_replaceable(path: Path, job: Job, snapshot: Snapshot) -> None:
    """Refuse to write over a file, unless this run has all the work that is in it."""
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
