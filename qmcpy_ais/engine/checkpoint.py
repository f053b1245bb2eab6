"""All that is needed to take a run up again, and keeping it in a file as the run goes."""

import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from qmcpy.util import CubatureWarning

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine.history import Row
from qmcpy_ais.engine.identity import Settings, differences
from qmcpy_ais.engine.state import State
from qmcpy_ais.execution.cost import ALIGNED
from qmcpy_ais.execution.journal import JournalEntry
from qmcpy_ais.execution.references import ReferencePoints, distance
from qmcpy_ais.storage import files as storage

# Writing may take this many seconds, and then this share of the run's time.
_ALLOWANCE, _SHARE = 1.0, 0.05
_WITHIN_STEP_SECONDS = 0.5


@dataclass(frozen=True, eq=False)
class Snapshot:
    """How far a run has come.

    Attributes:
        state: After its last finished step.
        history: A row for each block.
        journal: What the next step has evaluated.
        references: Some of its integrand's values.
        rows_per_call: `CostModel.rows`.
        n_compared: Evaluations at those points, made to check the integrand on resuming.
    """

    state: State = field(default_factory=State)
    history: tuple[Row, ...] = ()
    journal: tuple[JournalEntry, ...] = ()
    references: ReferencePoints | None = None
    rows_per_call: int = ALIGNED
    n_compared: int = 0

    @property
    def n_total(self) -> int:
        """Every evaluation, also those of a step that was cut short."""
        return self.state.n_total + sum(entry.spent for entry in self.journal)


def load(path: Path) -> tuple[Settings, Snapshot]:
    """The contents of a checkpoint."""
    match storage.read(path, "checkpoint"):
        case {"settings": dict(settings), "record": Snapshot(state=State()) as snapshot}:
            return settings, snapshot
    raise storage.damaged(path, "it holds no run")


def _have_one_past(a: Snapshot, b: Snapshot) -> bool:
    """Whether two runs agree as far as both have come."""
    blocks = zip(a.history, b.history, strict=False)
    if not all(np.array_equal(p["solution"], q["solution"], equal_nan=True) for p, q in blocks):
        return False
    if a.references is None or b.references is None:
        return True
    p, q = a.references.first, b.references.first
    return not np.array_equal(p.x, q.x) or not distance(p.response, q.response).any()


class Checkpoint:
    """A file that follows a run. It is written at once, so that a bad path costs no work."""

    def __init__(self, path: Path, settings: Settings, snapshot: Snapshot) -> None:
        self._path, self._settings, self._failing = path, settings, False
        if storage.is_taken(path):
            self._check_replaceable(snapshot)
        try:
            self._write(snapshot)
        except OSError as error:
            raise storage.unwritable(path, error) from error
        self._began = self._written = time.perf_counter()
        self._seconds = 0.0

    def _check_replaceable(self, snapshot: Snapshot) -> None:
        """Only a run that has all the work in the file may replace it."""
        settings, old = load(self._path)
        if old.n_total < ALIGNED:
            return
        found = differences(settings, self._settings)
        if not (found or _have_one_past(old, snapshot)):
            found = ["its values differ"]
        if found:
            raise ParameterError(
                f"{self._path} is the checkpoint of another run: {'; '.join(found)}. "
                "Give another path, or delete the file."
            )
        if old.n_total > snapshot.n_total:
            raise ParameterError(
                f"{self._path} holds a run of {old.n_total:,} evaluations, which would be lost. "
                "Go on from it with integrate(resume=path), give another path, or delete the file."
            )

    def is_due(self, *, step_ended: bool) -> bool:
        """Whether to write now."""
        now = time.perf_counter()
        affordable = self._seconds <= _ALLOWANCE + _SHARE * (now - self._began)
        return affordable and (step_ended or now - self._written >= _WITHIN_STEP_SECONDS)

    def save(self, snapshot: Snapshot) -> None:
        """Write the file. A full disk is no reason to give up the run."""
        began = time.perf_counter()
        try:
            self._write(snapshot)
            self._failing = False
        except OSError as error:
            warned, self._failing = self._failing, True
            if not warned:
                warnings.warn(
                    f"{self._path} cannot be written ({error.strerror}), and keeps an earlier "
                    "state. The run goes on and will try again.",
                    CubatureWarning,
                    stacklevel=2,
                )
        self._written = time.perf_counter()
        self._seconds += self._written - began

    def _write(self, snapshot: Snapshot) -> None:
        storage.write(self._path, "checkpoint", {"settings": self._settings, "record": snapshot})
