"""Keeping a run's records in a file as it goes, at a small share of its time."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from qmcpy.util import CubatureWarning

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.storage import files

# Writing may take this many seconds in all, however short the run is.
_FREE_SECONDS = 1.0
# Beyond those, writing may take this share of the run's time.
_WRITING_SHARE = 0.05
# The least time between two writes within a block or its review, in seconds.
_INTERVAL_SECONDS = 0.5


@contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Keep any other run from a checkpoint. The lock ends with its process, even on a kill."""
    lock = FileLock(path.with_name(f"{path.name}.lock"), blocking=False)
    try:
        path.parent.stat()  # the lock would create a folder whose name is mistyped
        lock.acquire()
    except Timeout:
        raise ParameterError(
            f"{path} is the checkpoint of a run that is still going. "
            "Wait for that run to end, or give this one another path."
        ) from None
    except OSError as error:
        raise files.unwritable(path, error) from error
    try:
        yield
    finally:
        lock.release()


class CheckpointFile:
    """A file that follows a run. It is written at once, so that a bad path costs no work."""

    def __init__(self, path: Path, records: dict[str, Any]) -> None:
        self._path, self._failing = path, False
        try:
            files.write(path, "checkpoint", records)
        except OSError as error:
            raise files.unwritable(path, error) from error
        self._began = self._written = time.perf_counter()
        self._seconds = 0.0  # spent on writing so far

    def is_due(self, *, at_once: bool) -> bool:
        """Say whether to write now: if that is affordable, and `at_once` or after an interval."""
        now = time.perf_counter()
        affordable = self._seconds <= _FREE_SECONDS + _WRITING_SHARE * (now - self._began)
        return affordable and (at_once or now - self._written >= _INTERVAL_SECONDS)

    def save(self, records: dict[str, Any]) -> None:
        """Write the file. A full disk is no reason to give up the run."""
        began = time.perf_counter()
        try:
            files.write(self._path, "checkpoint", records)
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
