"""Holding BLAS to one thread. Its threads would compete with ours, and they change its rounding."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    """Find the BLAS libraries once, since that takes longer than many a run."""
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """A limit of one thread, which the first run to come sets and the last to leave lifts.

    The limit holds for the whole process. If each run restored it, the first of two concurrent
    runs to end would change the bits of the other, which would then leave BLAS on one thread.
    """

    def __init__(self) -> None:
        self._holders = 0
        self._limit: Any = None
        self.renew_lock()

    def renew_lock(self) -> None:
        """Replace the lock, which another thread may have held at the moment of a fork."""
        self._lock = threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit = _libraries().limit(limits=1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.restore_original_limits()


one_blas_thread = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.renew_lock)
