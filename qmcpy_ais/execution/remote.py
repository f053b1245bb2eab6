"""What travels to a worker in another process, and what that worker does with it.

A worker unpacks the integrand once and keeps it for the run. A noisy model's generators then go on
from one call to the next, and a large model crosses the network only once for each worker. No
executor offers that by itself: a process pool has no shared data, and what Dask scatters is lost
with the worker that holds it.
"""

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
from qmcpy_ais.execution.tasks import Chunk, Source
from qmcpy_ais.execution.worker import TimedResponse, TimedResult, run_slice, run_task
from qmcpy_ais.model.problem import Problem

# The number of payloads that each thread of a worker keeps.
_CACHE_SIZE = 4
# A payload of fewer bytes travels with every call, which is cheaper than risking a second trip.
_SMALL_BYTES = 2**16
# The seconds that a call lasts if it is meant for every worker, so that none takes a second one.
_TURN_SECONDS = 0.005

# Each thread has a cache of its own, since an integrand need not be thread-safe.
_caches: dict[int, dict[tuple[str, str], Any]] = {}


class CacheMiss(Exception):
    """A worker was sent only the key of a payload that it does not have."""


@dataclass(frozen=True)
class Payload:
    """A value that a worker unpacks once, and then keeps until its run has ended.

    Attributes:
        run: The name of the run.
        key: The name of the value.
        packed: Its bytes, or `None` if the worker is expected to have it already.
        sender: The number of the process that packed it.
    """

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

    def lightened(self) -> "Payload":
        """Leave out the bytes if they are many. A worker that lacks them raises `CacheMiss`."""
        return self if len(self.packed or b"") < _SMALL_BYTES else replace(self, packed=None)

    def open(self, finish: Callable[[Any, Generators], Any]) -> Any:
        """Return what `finish` makes of the value and its generators, once for each thread."""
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
    """Run a packed problem and `RemoteCall`, and return the result or a `RemoteError`."""
    try:
        payload, call = pickle.loads(packed)
        if os.getpid() != payload.sender:
            ignore_interrupts()
        problem = payload.open(_with_own_noise)
        source = call.source and call.source.open(lambda bare, _: replace(bare, problem=problem))
        with one_blas_thread():
            return call.function(problem, source, *call.arguments)
    except Exception as error:
        return RemoteError.of(error)


def _with_own_noise(problem: Problem, copied: Generators) -> Problem:
    """Make the problem repeat a call that has drawn the same numbers as other workers."""

    def repeating(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(x: Array, *more: Any) -> Any:
            result = function(x.copy(), *more)  # it may overwrite its argument
            return function(x, *more) if copied.reseed_used() else result

        return call

    each = problem.point_by_point and repeating(problem.point_by_point)
    return replace(problem, respond=repeating(problem.respond), point_by_point=each)


def run_chunk(_: Problem, source: Source, chunk: Chunk, keep_head: bool) -> TimedResult:
    """Run a chunk that has travelled without its source."""
    return run_task(replace(chunk, source=source), keep_head)


def run_probe(problem: Problem, _: None, probe: Any, keep_head: bool) -> TimedResult:
    """Run any other task, which has travelled without its problem."""
    return run_task(replace(probe, problem=problem), keep_head)


def run_rows(problem: Problem, _: None, x: Array, flags: Mask) -> TimedResponse:
    """Evaluate some rows."""
    return run_slice(problem, x, flags)


@dataclass(frozen=True)
class RemoteError:
    """An exception on its way to the driver. One that a pool cannot unpickle would break the pool.

    Attributes:
        packings: Pickled functions that each make the exception again, the most faithful first.
        text: Its traceback.
    """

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
        """Return the exception, with the worker's traceback as a note."""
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
