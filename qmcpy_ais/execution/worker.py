"""The two things that a worker is asked to do: whole tasks, or a slice of one task's rows."""

import time
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.execution.cost import ALIGNED, CALL_SECONDS
from qmcpy_ais.execution.references import candidate_rows, each_part
from qmcpy_ais.execution.tasks import Result, Task
from qmcpy_ais.model.problem import Problem, Response


class TimedResult(NamedTuple):
    """A task's result, its seconds in the integrand and in all, and its first points if wanted."""

    result: Result
    seconds: float
    total_seconds: float
    seen: tuple[Array, Mask, Response] | None


@cache
def _keep_heap() -> None:
    """Spare each chunk the page faults of new memory, which can add half to its time.

    glibc hands freed memory back to the system until it has seen a larger block freed. This one
    is never touched, so it costs nothing.
    """
    np.empty(2**21)


def run_task(task: Task, keep_head: bool) -> TimedResult:
    """Run a task with one call of the integrand, whose head may be kept for a `ReferencePicker`."""
    _keep_heap()
    began, seconds, seen = time.perf_counter(), 0.0, None

    def respond(x: Array, flags: Mask) -> Response:
        nonlocal seconds, seen
        # The integrand may overwrite its argument.
        head = x[: candidate_rows(x, flags)].copy() if keep_head else None
        response, seconds = _timed(task.problem, x, flags)
        if head is not None:
            seen = head, flags, each_part(response, lambda part: part[..., : len(head)])
        return response

    result = task.run(respond)
    return TimedResult(result, seconds, time.perf_counter() - began, seen)


def run_slice(problem: Problem, x: Array, flags: Mask) -> tuple[Response, float]:
    """The response to some rows, and its seconds."""
    began = time.perf_counter()
    try:
        return _timed(problem, x.copy(), flags)
    except (IndexError, ValueError, ParameterError):
        if len(x) <= ALIGNED and time.perf_counter() - began < CALL_SECONDS:
            _complain_of_shapes(problem, x, flags)
        raise


def _timed(problem: Problem, x: Array, flags: Mask) -> tuple[Response, float]:
    began = time.perf_counter()
    response = problem.respond(x, flags)
    seconds = time.perf_counter() - began
    # The order of a sum follows the layout of its terms, and a function may reuse its buffer.
    return each_part(response, np.ndarray.copy), seconds


def _complain_of_shapes(problem: Problem, x: Array, flags: Mask) -> None:
    """A function that mistakes rows for coordinates or outputs shows it only on more rows."""
    rows = max(x.shape[1], problem.outputs, ALIGNED) + 3
    if rows * x.shape[1] > 2**22:
        return
    try:
        problem.respond(np.resize(x, (rows, x.shape[1])), flags)
    except ParameterError as error:
        raise error from error.__cause__
    except Exception:  # the caller raises the first error, which is the same
        return


class _Asked(BaseException):
    """Carries a task's points out of it."""


def points_of(task: Task) -> tuple[Array, Mask]:
    """What a task would ask the integrand."""
    asked = []

    def intercept(x: Array, flags: Mask) -> Response:
        asked.append((x, flags))
        raise _Asked

    with suppress(_Asked):
        task.run(intercept)
    return asked[0]
