"""Evaluating a batch on the calling thread: in whole tasks, or in slices if those would be slow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.execution.cost import CostModel
from qmcpy_ais.execution.journal import Batch
from qmcpy_ais.execution.references import ReferencePicker
from qmcpy_ais.execution.replay import Slices, rows_in
from qmcpy_ais.execution.tasks import Task
from qmcpy_ais.execution.worker import TimedResponse, TimedResult, run_slice, run_task
from qmcpy_ais.model.errors import Respond
from qmcpy_ais.model.problem import Problem, Response


class Monitor(Protocol):
    """A monitor is told between calls of the integrand. It stops the run by raising."""

    def before_call(self) -> None:
        """More work is about to start."""

    def while_waiting(self, patience: float) -> None:
        """Workers are busy, and should answer within this many seconds."""


@dataclass(frozen=True, eq=False)
class SlicedCall:
    """Points that are evaluated in slices.

    Attributes:
        x: The points.
        flags: The outputs that are wanted.
        slices: The responses that are in, by their first row.
        opening: Whether nothing has been evaluated before them: see `CostModel.cut`.
    """

    x: Array
    flags: Mask
    slices: Slices
    opening: bool

    def cuts(self, cost: CostModel, rows: Callable[[int], int]) -> Iterator[slice]:
        """Yield the slices that are missing. `rows(start)` sizes each when its turn comes."""
        start = 0
        for end in [*sorted(self.slices), len(self.x)]:
            while start < end:
                cut = slice(start, cost.cut(start, end, rows(start), self.opening))
                yield cut
                start = cut.stop
            if end in self.slices:
                start += self.slices[end].values.shape[1]

    @property
    def is_complete(self) -> bool:
        """Whether every row has its response."""
        return rows_in(self.slices) == len(self.x)

    def response(self) -> Response:
        """Join the slices into the response to all the rows."""
        return Response.join(self.slices[start] for start in sorted(self.slices))


class Serial:
    """A runner of batches, which learns the integrand's cost and reference points as it goes.

    Attributes:
        cost: The model of the time that a call takes.
        picker: The collector of reference points.
        repeats: The extra evaluations that it has taken to find the points that raise.
    """

    def __init__(
        self, problem: Problem, monitor: Monitor, cost: CostModel, picker: ReferencePicker
    ) -> None:
        self.cost, self.picker, self.repeats = cost, picker, 0
        self._problem, self._monitor = problem, monitor

    def run(self, batch: Batch, opening: bool) -> None:
        """Finish a batch, which may be the `opening` one of its run."""
        for index, task in batch.pending():
            self._run_here(batch, index, task, opening and not index)

    def respond(self, x: Array, flags: Mask) -> Response:
        """Evaluate the integrand at points that belong to no task."""
        picker, self.picker = self.picker, ReferencePicker(None)  # they are not the run's own
        try:
            return self._respond(SlicedCall(x, flags, {}, opening=True))
        finally:
            self.picker = picker

    def close(self) -> None:
        """Let go of any threads."""

    def _run_here(self, batch: Batch, index: int, task: Task, opening: bool) -> None:
        if not (opening or batch.is_sliced(index) or task.size > self.cost.rows):
            self._monitor.before_call()
            self._take_task(batch, index, run_task(task, self.picker.wants(task)))
        else:
            slices = batch.slices(index)
            self._finish(
                batch,
                index,
                task,
                lambda x, flags: self._respond(SlicedCall(x, flags, slices, opening)),
            )

    def _respond(self, split: SlicedCall) -> Response:
        for cut in split.cuts(self.cost, lambda _: self.cost.rows):
            self._monitor.before_call()
            self._take_slice(split, cut, run_slice(self._problem, split.x[cut], split.flags))
        return split.response()

    def _finish(self, batch: Batch, index: int, task: Task, respond: Respond) -> None:
        """Run a task whose response comes in slices."""

        def observed(x: Array, flags: Mask) -> Response:
            # The run's first points are taken slice by slice.
            wanted = self.picker.wants(task) and not self.picker.lacks_first
            response = respond(x, flags)
            if wanted:
                self.picker.see(x, flags, response)
            return response

        batch.finish(index, task.run(observed))

    def _take_task(self, batch: Batch, index: int, done: TimedResult) -> None:
        if done.seen:
            self.picker.see(*done.seen)
        batch.finish(index, done.result)
        self.repeats += done.repeats
        self.cost.observe(done.result.tally.count, done.seconds)

    def _take_slice(self, split: SlicedCall, cut: slice, done: TimedResponse) -> None:
        response, seconds, repeats = done
        self.repeats += repeats
        # A long chunk is saved many times before it ends, and needs reference points by then.
        if self.picker.lacks_first:
            self.picker.see(split.x[cut], split.flags, response)
        split.slices[cut.start] = response
        self.cost.observe(cut.stop - cut.start, seconds)
