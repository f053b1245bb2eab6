"""Holding BLAS to one thread. Its threads would compete with ours, and they change its rounding."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    """Finding them takes longer than many a run."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Hold:
    """The limit is the whole process's, so the last run to leave restores it."""

    def __init__(self) -> None:
        self._holders = 0
        self._before: list[tuple[Any, int]] = []
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                counts = ((library, library.num_threads) for library in _libraries())
                self._before = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                for library, count in () if self._holders else self._before:
                    library.set_num_threads(count)


one_blas_thread = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.renew_lock)
