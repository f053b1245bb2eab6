"""The two things that a worker is asked to do: whole tasks, or a slice of one task's rows."""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Mask, quietly
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.execution.cost import CALL_SECONDS
from qmcpy_ais.execution.references import head_rows
from qmcpy_ais.execution.tasks import Result, Task
from qmcpy_ais.model.calls import ALIGNED
from qmcpy_ais.model.errors import COMPLAINTS, around_errors, respond_once
from qmcpy_ais.model.problem import Problem, Response

# The doubles of a block of memory that is larger than any array of a chunk.
_HEAP_NUMBERS = 2**21
# The most numbers in the extra call that looks for a mistake in a function's shapes.
_MOST_TEST_NUMBERS = 2**22


class TimedResult(NamedTuple):
    """A task's result, with what the runner learns from it.

    Attributes:
        result: The result itself.
        seconds: The time spent in the integrand.
        total_seconds: The time of the whole task.
        seen: Its first points, the outputs asked for and the response, if those were wanted.
        repeats: As in `TimedResponse`.
    """

    result: Result
    seconds: float
    total_seconds: float
    seen: tuple[Array, Mask, Response] | None
    repeats: int

    @property
    def has_errors(self) -> bool:
        """Whether any point gave no number."""
        return bool(self.result.tally.errors)


class TimedResponse(NamedTuple):
    """A response, its seconds, and the evaluations that it took to find the points that raise."""

    response: Response
    seconds: float
    repeats: int = 0

    @property
    def has_errors(self) -> bool:
        """Whether any point gave NaN."""
        return bool(np.isnan(self.response.values).any())


@cache
def _keep_heap() -> None:
    """Spare each chunk the page faults of new memory, which can add half to its time.

    glibc hands freed memory back to the system until it has seen a larger block freed. This one
    is never touched, so it costs nothing.
    """
    np.empty(_HEAP_NUMBERS)


@quietly
def run_task(task: Task, keep_head: bool) -> TimedResult:
    """Run a task with one call of the integrand, whose head may be kept for a `ReferencePicker`."""
    _keep_heap()
    began, seconds, seen, repeats = time.perf_counter(), 0.0, None, 0
    errors: list[Exception] = []

    def respond(x: Array, flags: Mask) -> Response:
        nonlocal seconds, seen, repeats
        # The integrand may overwrite its argument.
        head = x[: head_rows(x.shape[1], flags.size)].copy() if keep_head else None
        try:
            response, seconds, repeats = _timed(task.problem, x, flags, *errors)
        except Exception as error:
            errors.append(error)
            raise
        if head is not None:
            seen = head, flags, response.each(lambda part: part[..., : len(head)])
        return response

    try:
        result = task.run(respond)
    except Exception as error:
        if not errors or isinstance(error, COMPLAINTS):
            raise
        # Making the points again spares every sound call a copy of them.
        result = task.run(respond)
    return TimedResult(result, seconds, time.perf_counter() - began, seen, repeats)


def run_serially(tasks: Iterable[Task]) -> Iterator[Result]:
    """Give the tasks' results in their order. This is the simplest `Execute`."""
    return (run_task(task, keep_head=False).result for task in tasks)


@quietly
def run_slice(problem: Problem, x: Array, flags: Mask) -> TimedResponse:
    """Evaluate the integrand at some rows."""
    began = time.perf_counter()
    try:
        try:
            return _timed(problem, x.copy(), flags)
        except COMPLAINTS:
            raise
        except Exception as error:
            return _timed(problem, x, flags, error)
    except (IndexError, ValueError, ParameterError):
        if len(x) <= ALIGNED and time.perf_counter() - began < CALL_SECONDS:
            _complain_of_shapes(problem, x, flags)
        raise


def _timed(
    problem: Problem, x: Array, flags: Mask, error: Exception | None = None
) -> TimedResponse:
    """Time a response. Given the `error` that these points raised, find those that are to blame."""
    began = time.perf_counter()
    if error is None:
        response, repeats = respond_once(problem, x, flags)
    else:
        response, repeats = around_errors(problem, x, flags, error)
    seconds = time.perf_counter() - began
    # The order of a sum follows the layout of its terms.
    return TimedResponse(response.each(np.ascontiguousarray), seconds, repeats)


def _complain_of_shapes(problem: Problem, x: Array, flags: Mask) -> None:
    """Raise our own error if the function mistakes rows for coordinates or for outputs.

    A short call cannot show that mistake, so this one has more rows than there are of either.
    """
    rows = max(x.shape[1], problem.outputs, ALIGNED) + 3
    if rows * x.shape[1] > _MOST_TEST_NUMBERS:
        return
    try:
        problem.respond(np.resize(x, (rows, x.shape[1])), flags)
    except ParameterError as error:
        raise error from error.__cause__
    except Exception:  # the caller raises the first error, which is the same
        return


class _Asked(BaseException):
    """This exception stops a task as soon as it has asked for its points."""


def points_of(task: Task) -> tuple[Array, Mask]:
    """Return the points and the outputs that a task would ask the integrand for."""
    asked = []

    def intercept(x: Array, flags: Mask) -> Response:
        asked.append((x, flags))
        raise _Asked

    with suppress(_Asked):
        task.run(intercept)
    return asked[0]
