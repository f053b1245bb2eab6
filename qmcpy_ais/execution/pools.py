"""One interface to threads and to executors whose workers are other processes."""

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
from qmcpy_ais.execution.worker import run_slice, run_task
from qmcpy_ais.model.problem import Problem

# The seconds between counts of the workers, since a cluster may grow and shrink during a block.
_RECOUNT_SECONDS = 5.0

Call = Callable[..., Any]


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def open_pool(problem: Problem, workers: int, executor: Executor | None) -> "WorkerPool":
    """Return the kind of pool that suits a user's `workers` and `executor`."""
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        return WorkerPool(problem, workers, executor)
    if isinstance(executor, ProcessPoolExecutor):
        return _ProcessPool(problem, workers, executor)
    if hasattr(executor, "_client"):
        return _DaskPool(problem, workers, executor)
    return _RemotePool(problem, workers, executor)


class WorkerPool:
    """A pool of threads in this process. They are those of the user's executor, or else our own.

    Attributes:
        is_own: Whether the threads are ours, so that the calling thread may do their work.
    """

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        self.is_own = executor is None
        self._problem, self._workers = problem, workers
        self._executor: Any = executor or ThreadPoolExecutor(workers if workers > 0 else cores())
        self._width = 0
        self._counted_at = 0.0

    @property
    def width(self) -> int:
        """The number of calls that can run at once."""
        if self._workers > 1:
            return self._workers
        if not self._width or time.perf_counter() - self._counted_at > _RECOUNT_SECONDS:
            self._width, self._counted_at = self._count(), time.perf_counter()
        return self._width

    def _count(self) -> int:
        """Count the workers as mpi4py and the standard pools allow. `Executor` has no way to."""
        named = (getattr(self._executor, name, 0) for name in ("num_workers", "_max_workers"))
        return next(filter(None, named), 0) or cores()

    def task(self, task: Task, keep_head: bool) -> Call:
        """Return the call that runs a whole task, as `run_task` does."""
        return partial(run_task, task, keep_head)

    def slice(self, x: Array, flags: Mask) -> Call:
        """Return the call that evaluates some rows, as `run_slice` does."""
        return partial(run_slice, self._problem, x, flags)

    def submit(self, call: Call, in_full: bool = False) -> Future[Any]:
        """Start a call. Give `in_full` to start it again after it has raised `CacheMiss`."""
        return self._executor.submit(call)

    def cancel(self, future: Future[Any]) -> bool:
        """Cancel a call unless it has begun, and say whether it is cancelled."""
        return future.cancel()

    def answer(self, future: Future[Any]) -> Any:
        """Return what a finished call returned, or raise what it raised."""
        return future.result()

    def close(self) -> None:
        """End our own threads. A user's executor is left open."""
        if self.is_own:
            self._executor.shutdown(wait=False, cancel_futures=True)


class _RemotePool(WorkerPool):
    """A pool of workers that share no memory with this process.

    The problem, and the source that the chunks of a block share, travel apart from each call as
    payloads that a worker keeps. Cloudpickle packs them, so they may hold lambdas and closures.
    """

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        super().__init__(problem, workers, executor)
        self._run = uuid.uuid4().hex
        self._problem_payload = Payload.of(problem, "integrand", self._run)
        self._source: Source | None = None
        self._source_payload: Payload | None = None

    def task(self, task: Any, keep_head: bool) -> Any:
        if not isinstance(task, Chunk):
            return RemoteCall(remote.run_probe, None, (replace(task, problem=None), keep_head))
        if task.source is not self._source:
            bare_source = replace(task.source, problem=None)  # type: ignore[arg-type]
            self._source_payload = Payload.of(bare_source, "proposal", self._run)
            self._source = task.source
        bare_chunk = replace(task, source=None)  # type: ignore[arg-type]
        return RemoteCall(remote.run_chunk, self._source_payload, (bare_chunk, keep_head))

    def slice(self, x: Array, flags: Mask) -> Any:
        return RemoteCall(remote.run_rows, None, (x, flags))

    def submit(self, call: Any, in_full: bool = False) -> Future[Any]:
        problem = self._problem_payload
        if not in_full:
            problem = problem.lightened()
            call = call._replace(source=call.source and call.source.lightened())
        # It goes as bytes, which Dask does not search for tasks of its own.
        return self._send(pickle.dumps((problem, call)))

    def _send(self, packed: bytes) -> Future[Any]:
        return self._executor.submit(remote.serve, packed)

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
    """A Dask cluster, which is reached through the executor of its client."""

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        super().__init__(problem, workers, executor)
        self._client = self._executor._client
        self._keys: WeakKeyDictionary[Future[Any], str] = WeakKeyDictionary()

    def _count(self) -> int:
        return sum(self._client.nthreads().values()) or 1

    def _send(self, packed: bytes) -> Future[Any]:
        # Without a key of its own, Dask would merge equal calls, and so the noise of a model.
        key = f"qmcpy_ais-{uuid.uuid4().hex}"
        future = self._executor.submit(remote.serve, packed, key=key)
        self._keys[future] = key
        return future

    def cancel(self, future: Future[Any]) -> bool:
        """Ask the cluster whether the call has begun, since Dask's futures never say so."""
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
