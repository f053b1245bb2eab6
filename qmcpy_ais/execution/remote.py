"""What travels to a worker in another process, and what that worker does with it."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import cloudpickle

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.execution import generators
from qmcpy_ais.execution.blas import one_blas_thread
from qmcpy_ais.execution.generators import Generators
from qmcpy_ais.execution.tasks import Source
from qmcpy_ais.execution.worker import TimedResponse, TimedResult, run_slice, run_tasks
from qmcpy_ais.model.problem import Problem

# The payloads that each thread of a worker keeps. An integrand need not be thread-safe.
_CACHE_SIZE = 4
_caches: dict[int, dict[tuple[str, str], Any]] = {}
# A call that is meant for every worker takes this long, so that no worker takes a second one.
_TURN_SECONDS = 0.005


class CacheMiss(Exception):
    """A worker was sent only the key of a payload that it does not have."""


@dataclass(frozen=True)
class Payload:
    """A value that a worker unpacks once, and then keeps until its `run` has ended."""

    run: str
    key: str
    packed: bytes | None
    sender: int = field(default_factory=os.getpid)

    @classmethod
    def of(cls, value: Any, what: str, run: str) -> "Payload":
        """Pack a value, which an error calls `what`."""
        try:
            return cls(run, uuid.uuid4().hex, generators.pack(value))
        except Exception as error:
            raise ParameterError(
                f"The {what} cannot be sent to the executor's workers ({error}). Open files, locks "
                "and connections inside the function that uses them, or use threads: workers=."
            ) from error

    def open(self, finish: Callable[[Any, Generators], Any]) -> Any:
        """What `finish` makes of the value and its generators, on this thread."""
        cache, key = _caches.setdefault(threading.get_ident(), {}), (self.run, self.key)
        if (value := cache.pop(key, None)) is None:
            if self.packed is None:
                raise CacheMiss
            value = finish(*generators.unpack(self.packed, own_process=os.getpid() != self.sender))
        cache[key] = value
        for oldest in list(cache)[:-_CACHE_SIZE]:
            cache.pop(oldest, None)
        return value


def forget(run: str) -> None:
    """Let go of a run's payloads, on all the threads of this worker."""
    for cache in list(_caches.values()):
        for key in [key for key in list(cache) if key[0] == run]:
            cache.pop(key, None)


def ignore_interrupts() -> None:
    """Leave Ctrl-C to the driver. It would end a worker's call, or an idle worker itself."""
    if multiprocessing.parent_process() and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def in_turn(function: Callable[[], None]) -> None:
    """Call a function, and leave the other workers the time to take their own calls of it."""
    function()
    time.sleep(_TURN_SECONDS)


class RemoteCall(NamedTuple):
    """A function for a remote worker, which takes the problem, the source and the arguments."""

    function: Callable[..., Any]
    source: Payload | None
    arguments: tuple[Any, ...]


def serve(packed: bytes) -> Any:
    """The result of a packed problem and `RemoteCall`, or its `RemoteError`."""
    try:
        payload, order = pickle.loads(packed)
        if os.getpid() != payload.sender:
            ignore_interrupts()
        problem = payload.open(_with_own_noise)
        source = order.source and order.source.open(lambda bare, _: replace(bare, problem=problem))
        with one_blas_thread():
            return order.function(problem, source, *order.arguments)
    except Exception as error:
        return RemoteError.of(error)


def _with_own_noise(problem: Problem, copied: Generators) -> Problem:
    """The problem, but a call that has drawn the same numbers as other workers is made again."""

    def repeating(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(x: Array, *more: Any) -> Any:
            result = function(x.copy(), *more)  # it may overwrite its argument
            return function(x, *more) if copied.reseed_used() else result

        return call

    each = problem.point_by_point and repeating(problem.point_by_point)
    return replace(problem, respond=repeating(problem.respond), point_by_point=each)


def tasks(problem: Problem, source: Source | None, light: list[Any]) -> list[TimedResult]:
    """Run tasks that have travelled without what they share."""
    shared = {"source": source} if source else {"problem": problem}
    return run_tasks([(replace(task, **shared), keep_head) for task, keep_head in light])


def rows(problem: Problem, _: None, x: Array, flags: Mask) -> TimedResponse:
    """Evaluate some rows."""
    return run_slice(problem, x, flags)


@dataclass(frozen=True)
class RemoteError:
    """An exception on its way home. One that a pool cannot unpickle would break the pool."""

    packings: tuple[bytes, ...]
    text: str

    @classmethod
    def of(cls, error: Exception) -> "RemoteError":
        """Pack an exception in each way that works."""
        # Pickle calls the constructor again, which fails if it has arguments of its own.
        bare = partial(_rebuild, type(error), error.args, vars(error))
        packings = []
        for maker in (lambda: error, bare):
            with suppress(Exception):
                packings.append(cloudpickle.dumps(maker))
        return cls(tuple(packings), "".join(traceback.format_exception(error)))

    def error(self) -> Exception:
        """The exception, with the worker's traceback as a note."""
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
