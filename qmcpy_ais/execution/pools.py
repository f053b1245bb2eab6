"""Threads, and executors in other processes, behind one face."""

import os
import pickle
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.execution import remote
from qmcpy_ais.execution.remote import Payload, RemoteCall, RemoteError
from qmcpy_ais.execution.tasks import Chunk, Source, Task
from qmcpy_ais.execution.worker import run_slice, run_tasks
from qmcpy_ais.model.problem import Problem

# A cluster may grow and shrink in the course of a block.
_RECOUNT_SECONDS = 5.0
# A payload below this size always travels: that is cheaper than risking a second trip.
_SMALL_BYTES = 2**16

Call = Callable[..., Any]


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def open_pool(problem: Problem, workers: int, executor: Executor | None) -> "WorkerPool":
    """The pool for a user's `workers` and `executor`."""
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        return WorkerPool(problem, workers, executor)
    if isinstance(executor, ProcessPoolExecutor):
        return _ProcessPool(problem, workers, executor)
    return (_DaskPool if hasattr(executor, "_client") else _RemotePool)(problem, workers, executor)


class WorkerPool:
    """Threads of this process: the user's executor, or else our own.

    Attributes:
        is_own: Whether the threads are ours, so that the calling thread may do their work.
    """

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        self.is_own, self._problem, self._workers = executor is None, problem, workers
        self._executor: Any = executor or ThreadPoolExecutor(workers if workers > 0 else cores())
        self._width, self._counted = 0, -_RECOUNT_SECONDS

    @property
    def width(self) -> int:
        """How many calls can run at once."""
        if self._workers > 1:
            return self._workers
        if not self._width or time.perf_counter() - self._counted > _RECOUNT_SECONDS:
            self._width, self._counted = self._count(), time.perf_counter()
        return self._width

    def _count(self) -> int:
        """`Executor` has no public way to tell, so ask as mpi4py and the standard pools allow."""
        named = (getattr(self._executor, name, 0) for name in ("num_workers", "_max_workers"))
        return next(filter(None, named), 0) or cores()

    def tasks(self, bundle: list[tuple[Task, bool]]) -> Call:
        """The call that runs some tasks of one batch. Each says if it is to bring references."""
        return partial(run_tasks, bundle)

    def slice(self, x: Array, flags: Mask) -> Call:
        """The call that evaluates some rows."""
        return partial(run_slice, self._problem, x, flags)

    def submit(self, call: Call, in_full: bool = False) -> Future[Any]:
        """Start a call; `in_full` after it has raised `CacheMiss`."""
        return self._executor.submit(call)

    def cancel(self, future: Future[Any]) -> bool:
        """Cancel a call unless it has begun, and say whether it is cancelled."""
        return future.cancel()

    def answer(self, future: Future[Any]) -> Any:
        """What a finished call returned. It raises what the call raised."""
        return future.result()

    def close(self) -> None:
        """A user's executor is left open."""
        if self.is_own:
            self._executor.shutdown(wait=False, cancel_futures=True)


class _RemotePool(WorkerPool):
    """Workers that share no memory with us. Cloudpickle lets lambdas and closures reach them."""

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        super().__init__(problem, workers, executor)
        self._run = uuid.uuid4().hex
        self._payload = Payload.of(problem, "integrand", self._run)
        self._source: tuple[Source, Payload] | None = None
        self._trips: dict[str, int] = {}

    def tasks(self, bundle: list[tuple[Task, bool]]) -> Any:
        first: Any = bundle[0][0]
        payload, shared = None, "problem"
        if isinstance(first, Chunk):
            if self._source is None or self._source[0] is not first.source:
                bare = replace(first.source, problem=None)  # type: ignore[arg-type]
                self._source = first.source, Payload.of(bare, "proposal", self._run)
            payload, shared = self._source[1], "source"
        light = [(replace(task, **{shared: None}), keep_head) for task, keep_head in bundle]  # type: ignore[type-var]
        return RemoteCall(remote.tasks, payload, (light,))

    def slice(self, x: Array, flags: Mask) -> Any:
        return RemoteCall(remote.rows, None, (x, flags))

    def submit(self, call: Any, in_full: bool = False) -> Future[Any]:
        problem = self._lighten(self._payload, in_full)
        order = call._replace(source=call.source and self._lighten(call.source, in_full))
        # As bytes, which Dask does not search for tasks of its own.
        return self._send(pickle.dumps((problem, order)))

    def _send(self, packed: bytes) -> Future[Any]:
        return self._executor.submit(remote.serve, packed)

    def _lighten(self, payload: Payload, in_full: bool) -> Payload:
        """Only its key, once it has been sent about as often as there are workers."""
        if in_full or len(payload.packed or b"") < _SMALL_BYTES:
            return payload
        self._trips[payload.key] = trips = self._trips.get(payload.key, 0) + 1
        return payload if trips <= self.width else replace(payload, packed=None)

    def answer(self, future: Future[Any]) -> Any:
        answer = future.result()
        if isinstance(answer, RemoteError):
            raise answer.error()
        return answer


class _ProcessPool(_RemotePool):
    """The standard pool of processes, all of which get the Ctrl-C of their terminal."""

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        super().__init__(problem, workers, executor)
        self._on_every_worker(remote.ignore_interrupts)

    def close(self) -> None:
        with suppress(RuntimeError):  # the pool is broken or shut down, and so holds nothing
            self._on_every_worker(partial(remote.forget, self._run))

    def _on_every_worker(self, function: Callable[[], None]) -> None:
        for _ in range(self._count()):
            self._executor.submit(remote.in_turn, function)


class _DaskPool(_RemotePool):
    """A Dask cluster, by the executor of its client."""

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        super().__init__(problem, workers, executor)
        self._client = self._executor._client
        self._keys: WeakKeyDictionary[Future[Any], str] = WeakKeyDictionary()

    def _count(self) -> int:
        return sum(self._client.nthreads().values()) or 1

    def _send(self, packed: bytes) -> Future[Any]:
        # Without a key of its own, Dask would merge equal calls, and so the noise of a model.
        key = f"qmcpy_ais-{uuid.uuid4().hex}"
        self._keys[future := self._executor.submit(remote.serve, packed, key=key)] = key
        return future

    def cancel(self, future: Future[Any]) -> bool:
        """Dask's futures never count as running, so the cluster is asked whether a call is."""
        if not future.done() and self._client.status == "running":
            key = self._keys[future]
            running = any(self._client.call_stack(keys=[key]).values())
            if running or any(key in keys for keys in self._client.has_what().values()):
                return False
        return future.cancel()

    def close(self) -> None:
        # The result of the run must come back, even if the cluster does not answer.
        with suppress(Exception, KeyboardInterrupt):
            self._client.run(remote.forget, self._run)
