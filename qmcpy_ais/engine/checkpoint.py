"""All that is needed to take a run up again, and keeping it in a file as the run goes."""

import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from qmcpy.util import CubatureWarning

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine import storage
from qmcpy_ais.engine.anchors import Anchors, distance
from qmcpy_ais.engine.history import Row
from qmcpy_ais.engine.identity import Settings, differences
from qmcpy_ais.engine.journal import Entry
from qmcpy_ais.engine.pace import ALIGNED
from qmcpy_ais.engine.state import State

# Writing may take this many seconds, and then this share of the run's time.
_ALLOWANCE, _SHARE = 1.0, 0.05
_WITHIN_STEP_SECONDS = 0.5


@dataclass(frozen=True, eq=False)
class Record:
    """How far a run has come.

    Attributes:
        state: After its last finished step.
        history: A row for each block.
        journal: What the next step has evaluated.
        anchors: Some of its integrand's values.
        rows_per_call: `Pace.rows`.
        n_compared: Evaluations at the anchors, made to check the integrand on resuming.
    """

    state: State = field(default_factory=State)
    history: tuple[Row, ...] = ()
    journal: tuple[Entry, ...] = ()
    anchors: Anchors | None = None
    rows_per_call: int = ALIGNED
    n_compared: int = 0

    @property
    def n_total(self) -> int:
        """Every evaluation, also those of a step that was cut short."""
        return self.state.n_total + sum(entry.spent for entry in self.journal)


def load(path: Path) -> tuple[Settings, Record]:
    """The contents of a checkpoint."""
    match storage.read(path, "checkpoint"):
        case {"settings": dict(settings), "record": Record(state=State()) as record}:
            return settings, record
    raise storage.damaged(path, "it holds no run")


def _have_one_past(a: Record, b: Record) -> bool:
    """Whether two runs agree as far as both have come."""
    blocks = zip(a.history, b.history, strict=False)
    if not all(np.array_equal(p["solution"], q["solution"], equal_nan=True) for p, q in blocks):
        return False
    if a.anchors is None or b.anchors is None:
        return True
    p, q = a.anchors.first, b.anchors.first
    return not np.array_equal(p.x, q.x) or not distance(p.response, q.response).any()


class Checkpoint:
    """A file that follows a run. It is written at once, so that a bad path costs no work."""

    def __init__(self, path: Path, settings: Settings, record: Record) -> None:
        self._path, self._settings, self._failing = path, settings, False
        if storage.is_taken(path):
            self._check_replaceable(record)
        try:
            self._write(record)
        except OSError as error:
            raise storage.unwritable(path, error) from error
        self._began = self._written = time.perf_counter()
        self._seconds = 0.0

    def _check_replaceable(self, record: Record) -> None:
        """Only a run that has all the work in the file may replace it."""
        settings, old = load(self._path)
        if old.n_total < ALIGNED:
            return
        found = differences(settings, self._settings)
        if not (found or _have_one_past(old, record)):
            found = ["its values differ"]
        if found:
            raise ParameterError(
                f"{self._path} is the checkpoint of another run: {'; '.join(found)}. "
                "Give another path, or delete the file."
            )
        if old.n_total > record.n_total:
            raise ParameterError(
                f"{self._path} holds a run of {old.n_total:,} evaluations, which would be lost. "
                "Go on from it with integrate(resume=path), give another path, or delete the file."
            )

    def is_due(self, *, step_ended: bool) -> bool:
        """Whether to write now."""
        now = time.perf_counter()
        affordable = self._seconds <= _ALLOWANCE + _SHARE * (now - self._began)
        return affordable and (step_ended or now - self._written >= _WITHIN_STEP_SECONDS)

    def save(self, record: Record) -> None:
        """Write the file. A full disk is no reason to give up the run."""
        began = time.perf_counter()
        try:
            self._write(record)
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

    def _write(self, record: Record) -> None:
        storage.write(self._path, "checkpoint", {"settings": self._settings, "record": record})
