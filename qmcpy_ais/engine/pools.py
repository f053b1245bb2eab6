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
from qmcpy_ais.engine.blas import one_blas_thread
from qmcpy_ais.engine.calls import Done, run_slice, run_task
from qmcpy_ais.engine.problem import Problem
from qmcpy_ais.engine.tasks import Chunk, Source, Task

# A cluster may grow and shrink in the course of a block.
_RECOUNT_SECONDS = 5.0
# A parcel below this size always travels: that is cheaper than risking a second trip.
_SMALL_BYTES = 2**16
_SHELF_ROOM = 4
_here = threading.local()

Call = Callable[..., Any]


class Unshelved(Exception):
    """A worker was sent only the key of a parcel that it does not have."""


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def open_pool(problem: Problem, workers: int, executor: Executor | None) -> "Pool":
    """The pool for a user's `workers` and `executor`."""
    local = executor is None or isinstance(executor, ThreadPoolExecutor)
    return (Pool if local else _Remote)(problem, workers, executor)


class Pool:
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
        """The call that runs some tasks of one batch. Each says if it is to be witnessed."""
        return partial(_run_tasks, bundle)

    def slice(self, x: Array, flags: Mask) -> Call:
        """The call that evaluates some rows."""
        return partial(run_slice, self._problem, x, flags)

    def submit(self, call: Call, in_full: bool = False) -> Future[Any]:
        """Start a call; `in_full` after it has raised `Unshelved`."""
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


def _run_tasks(bundle: list[tuple[Task, bool]]) -> list[Done]:
    return [run_task(task, witnessed) for task, witnessed in bundle]


@dataclass(frozen=True)
class _Parcel:
    """A value that a worker unpacks once and then keeps on its shelf."""

    key: str
    packed: bytes | None

    @classmethod
    def of(cls, value: Any, what: str) -> "_Parcel":
        try:
            return cls(uuid.uuid4().hex, cloudpickle.dumps(value))
        except Exception as error:
            raise ParameterError(
                f"The {what} cannot be sent to the executor's workers ({error}). Open files, locks "
                "and connections inside the function that uses them, or use threads: workers=."
            ) from error

    def open(self, finish: Callable[[Any], Any] = lambda value: value) -> Any:
        # A shelf for each thread, since an integrand need not be thread-safe.
        shelf = vars(_here)
        if self.key in shelf:
            shelf[self.key] = shelf.pop(self.key)
        elif self.packed is None:
            raise Unshelved
        else:
            shelf[self.key] = finish(pickle.loads(self.packed))
            if len(shelf) > _SHELF_ROOM:
                del shelf[next(iter(shelf))]
        return shelf[self.key]


class _Order(NamedTuple):
    """A function for a remote worker, which takes the problem, the source and the arguments."""

    function: Call
    source: _Parcel | None
    arguments: tuple[Any, ...]


class _Remote(Pool):
    """Workers that share no memory with us. Cloudpickle lets lambdas and closures reach them."""

    def __init__(self, problem: Problem, workers: int, executor: Executor | None) -> None:
        super().__init__(problem, workers, executor)
        self._parcel = _Parcel.of(problem, "integrand")
        self._source: tuple[Source, _Parcel] | None = None
        self._trips: dict[str, int] = {}

    def tasks(self, bundle: list[tuple[Task, bool]]) -> Any:
        first: Any = bundle[0][0]
        parcel, shared = None, "problem"
        if isinstance(first, Chunk):
            if self._source is None or self._source[0] is not first.source:
                bare = replace(first.source, problem=None)  # type: ignore[arg-type]
                self._source = first.source, _Parcel.of(bare, "proposal")
            parcel, shared = self._source[1], "source"
        light = [(replace(task, **{shared: None}), witnessed) for task, witnessed in bundle]  # type: ignore[type-var]
        return _Order(_remote_tasks, parcel, (light,))

    def slice(self, x: Array, flags: Mask) -> Any:
        return _Order(_remote_slice, None, (x, flags))

    def submit(self, call: Any, in_full: bool = False) -> Future[Any]:
        problem = self._lighten(self._parcel, in_full)
        order = call._replace(source=call.source and self._lighten(call.source, in_full))
        # As bytes, which Dask does not search for tasks of its own.
        return self._executor.submit(_serve, pickle.dumps((problem, order)))

    def _lighten(self, parcel: _Parcel, in_full: bool) -> _Parcel:
        """Only its key, once it has been sent about as often as there are workers."""
        if in_full or len(parcel.packed or b"") < _SMALL_BYTES:
            return parcel
        self._trips[parcel.key] = trips = self._trips.get(parcel.key, 0) + 1
        return parcel if trips <= self.width else replace(parcel, packed=None)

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
        parcel, order = pickle.loads(packed)
        problem = parcel.open()
        source = order.source and order.source.open(partial(replace, problem=problem))
        with one_blas_thread():
            return order.function(problem, source, *order.arguments)
    except Exception as error:
        return _Failure.of(error)


def _remote_tasks(problem: Problem, source: Source | None, light: list[Any]) -> list[Done]:
    shared = {"source": source} if source else {"problem": problem}
    return _run_tasks([(replace(task, **shared), witnessed) for task, witnessed in light])


def _remote_slice(problem: Problem, _: None, x: Array, flags: Mask) -> Any:
    return run_slice(problem, x, flags)
