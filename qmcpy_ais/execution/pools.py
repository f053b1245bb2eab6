"""Threads, and executors in other processes, behind one face."""

import os
import pickle
import threading
import time
import traceback
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import cloudpickle

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.execution.blas import one_blas_thread
from qmcpy_ais.execution.tasks import Chunk, Source, Task
from qmcpy_ais.execution.worker import TimedResult, run_slice, run_task
from qmcpy_ais.model.problem import Problem

# A cluster may grow and shrink in the course of a block.
_RECOUNT_SECONDS = 5.0
# A payload below this size always travels: that is cheaper than risking a second trip.
_SMALL_BYTES = 2**16
_CACHE_SIZE = 4
_here = threading.local()

Call = Callable[..., Any]


class CacheMiss(Exception):
    """A worker was sent only the key of a payload that it does not have."""


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def open_pool(problem: Problem, workers: int, executor: Executor | None) -> "WorkerPool":
    """The pool for a user's `workers` and `executor`."""
    local = executor is None or isinstance(executor, ThreadPoolExecutor)
    return (WorkerPool if local else _RemotePool)(problem, workers, executor)


class WorkerPool:
    """Threads of this process: the user's executor, or else our own.

    Attributes:
        is_own: Whether the threads are ours, so that the calling thread may do their work.
    """

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        self.is_own, self._problem, self._workers = executor is None, problem, workers
        self._executor = executor or ThreadPoolExecutor(workers if workers > 0 else cores())
        self._width, self._counted = 0, -_RECOUNT_SECONDS

    @property
    def width(self) -> int:
        """How many calls can run at once."""
        if self._workers > 1:
            return self._workers
        if not self._width or time.perf_counter() - self._counted > _RECOUNT_SECONDS:
            self._width, self._counted = _width(self._executor), time.perf_counter()
        return self._width

    def tasks(self, bundle: list[tuple[Task, bool]]) -> Call:
        """The call that runs some tasks of one batch. Each says if it is to bring references."""
        return partial(_run_tasks, bundle)

    def slice(self, x: Array, flags: Mask) -> Call:
        """The call that evaluates some rows."""
        return partial(run_slice, self._problem, x, flags)

    def submit(self, call: Call, in_full: bool = False) -> Future[Any]:
        """Start a call; `in_full` after it has raised `CacheMiss`."""
        return self._executor.submit(call)

    def answer(self, future: Future[Any]) -> Any:
        """What a finished call returned. It raises what the call raised."""
        return future.result()

    def close(self) -> None:
        """A user's executor is left open."""
        if self.is_own:
            self._executor.shutdown(wait=False, cancel_futures=True)


def _width(executor: Executor) -> int:
    """`Executor` has no public way to tell, so ask as Dask, mpi4py and the standard pools allow."""
    if client := getattr(executor, "_client", None):
        return sum(client.nthreads().values()) or 1
    return getattr(executor, "num_workers", 0) or getattr(executor, "_max_workers", 0) or cores()


def _run_tasks(bundle: list[tuple[Task, bool]]) -> list[TimedResult]:
    return [run_task(task, keep_head) for task, keep_head in bundle]


@dataclass(frozen=True)
class _Payload:
    """A value that a worker unpacks once and then keeps in its cache."""

    key: str
    packed: bytes | None

    @classmethod
    def of(cls, value: Any, what: str) -> "_Payload":
        try:
            return cls(uuid.uuid4().hex, cloudpickle.dumps(value))
        except Exception as error:
            raise ParameterError(
                f"The {what} cannot be sent to the executor's workers ({error}). Open files, locks "
                "and connections inside the function that uses them, or use threads: workers=."
            ) from error

    def open(self, finish: Callable[[Any], Any] = lambda value: value) -> Any:
        # A cache for each thread, since an integrand need not be thread-safe.
        cache = vars(_here)
        if self.key in cache:
            cache[self.key] = cache.pop(self.key)
        elif self.packed is None:
            raise CacheMiss
        else:
            cache[self.key] = finish(pickle.loads(self.packed))
            if len(cache) > _CACHE_SIZE:
                del cache[next(iter(cache))]
        return cache[self.key]


class _RemoteCall(NamedTuple):
    """A function for a remote worker, which takes the problem, the source and the arguments."""

    function: Call
    source: _Payload | None
    arguments: tuple[Any, ...]


class _RemotePool(WorkerPool):
    """Workers that share no memory with us. Cloudpickle lets lambdas and closures reach them."""

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        super().__init__(problem, workers, executor)
        self._payload = _Payload.of(problem, "integrand")
        self._source: tuple[Source, _Payload] | None = None
        self._trips: dict[str, int] = {}

    def tasks(self, bundle: list[tuple[Task, bool]]) -> Any:
        first: Any = bundle[0][0]
        payload, shared = None, "problem"
        if isinstance(first, Chunk):
            if self._source is None or self._source[0] is not first.source:
                bare = replace(first.source, problem=None)  # type: ignore[arg-type]
                self._source = first.source, _Payload.of(bare, "proposal")
            payload, shared = self._source[1], "source"
        light = [(replace(task, **{shared: None}), keep_head) for task, keep_head in bundle]  # type: ignore[type-var]
        return _RemoteCall(_remote_tasks, payload, (light,))

    def slice(self, x: Array, flags: Mask) -> Any:
        return _RemoteCall(_remote_slice, None, (x, flags))

    def submit(self, call: Any, in_full: bool = False) -> Future[Any]:
        problem = self._lighten(self._payload, in_full)
        order = call._replace(source=call.source and self._lighten(call.source, in_full))
        # As bytes, which Dask does not search for tasks of its own.
        return self._executor.submit(_serve, pickle.dumps((problem, order)))

    def _lighten(self, payload: _Payload, in_full: bool) -> _Payload:
        """Only its key, once it has been sent about as often as there are workers."""
        if in_full or len(payload.packed or b"") < _SMALL_BYTES:
            return payload
        self._trips[payload.key] = trips = self._trips.get(payload.key, 0) + 1
        return payload if trips <= self.width else replace(payload, packed=None)

    def answer(self, future: Future[Any]) -> Any:
        answer = future.result()
        if isinstance(answer, _Failure):
            raise answer.error()
        return answer


@dataclass(frozen=True)
class _Failure:
    """An exception on its way home. One that a pool cannot unpickle would break the pool."""

    packings: tuple[bytes, ...]
    text: str

    @classmethod
    def of(cls, error: Exception) -> "_Failure":
        # Pickle calls the constructor again, which fails if it has arguments of its own.
        bare = partial(_rebuild, type(error), error.args, vars(error))
        packings = []
        for maker in (lambda: error, bare):
            with suppress(Exception):
                packings.append(cloudpickle.dumps(maker))
        return cls(tuple(packings), "".join(traceback.format_exception(error)))

    def error(self) -> Exception:
        error = RuntimeError(self.text.strip().splitlines()[-1])
        for packed in self.packings:
            with suppress(Exception):
                error = pickle.loads(packed)()
                break
        error.add_note(f"\nIt was raised on a worker:\n{self.text}")
        return error


def _rebuild(kind: type[Exception], args: tuple[Any, ...], attributes: dict[str, Any]) -> Exception:
    error = kind.__new__(kind, *args)
    vars(error).update(attributes)
    return error


def _serve(packed: bytes) -> Any:
    try:
        payload, order = pickle.loads(packed)
        problem = payload.open()
        source = order.source and order.source.open(partial(replace, problem=problem))
        with one_blas_thread():
            return order.function(problem, source, *order.arguments)
    except Exception as error:
        return _Failure.of(error)


def _remote_tasks(problem: Problem, source: Source | None, light: list[Any]) -> list[TimedResult]:
    shared = {"source": source} if source else {"problem": problem}
    return _run_tasks([(replace(task, **shared), keep_head) for task, keep_head in light])


def _remote_slice(problem: Problem, _: None, x: Array, flags: Mask) -> Any:
    return run_slice(problem, x, flags)
