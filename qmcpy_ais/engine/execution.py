"""Evaluating a batch on the calling thread: in whole tasks, or in slices if those would be slow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine.anchors import Witness, join, table
from qmcpy_ais.engine.calls import Done, run_slice, run_task
from qmcpy_ais.engine.journal import Batch, Slices, rows_in
from qmcpy_ais.engine.pace import Pace
from qmcpy_ais.engine.problem import Problem, Response
from qmcpy_ais.engine.tasks import Respond, Task


class Watch(Protocol):
    """Who is told between calls of the integrand. It stops the run by raising."""

    def before_call(self) -> None:
        """More work is about to start."""

    def while_waiting(self, patience: float) -> None:
        """Workers are busy, and should answer within this many seconds."""


@dataclass(frozen=True, eq=False)
class Split:
    """Points that are evaluated in slices.

    Attributes:
        x: The points.
        flags: The outputs that are wanted.
        slices: The responses that are in, by their first row.
        opening: Whether nothing has been evaluated before them: see `Pace.cut`.
    """

    x: Array
    flags: Mask
    slices: Slices
    opening: bool

    def cuts(self, pace: Pace, rows: Callable[[int], int]) -> Iterator[slice]:
        """The slices that are missing. `rows(start)` is asked for each when its turn comes."""
        start = 0
        for end in [*sorted(self.slices), len(self.x)]:
            while start < end:
                cut = slice(start, pace.cut(start, end, rows(start), self.opening))
                yield cut
                start = cut.stop
            if end in self.slices:
                start += self.slices[end].values.shape[1]

    @property
    def is_complete(self) -> bool:
        """Whether every row has its response."""
        return rows_in(self.slices) == len(self.x)

    def response(self) -> Response:
        """To all the rows."""
        return join(self.slices[start] for start in sorted(self.slices))


class Serial:
    """Runs batches, and learns the integrand's pace and anchors as it goes."""

    def __init__(self, problem: Problem, watch: Watch, pace: Pace, witness: Witness) -> None:
        self.pace, self.witness = pace, witness
        self._problem, self._watch = problem, watch

    def run(self, batch: Batch, opening: bool) -> None:
        """Finish a batch, which may be the `opening` one of its run."""
        for index, task in batch.pending():
            self._run_here(batch, index, task, opening and not index)

    def respond(self, x: Array, flags: Mask) -> Response:
        """The response to points that belong to no task."""
        return self._respond(Split(x, flags, {}, opening=True))

    def close(self) -> None:
        """Let go of any threads."""

    def _run_here(self, batch: Batch, index: int, task: Task, opening: bool) -> None:
        if not (opening or batch.is_sliced(index) or task.size > self.pace.rows):
            self._watch.before_call()
            self._take_task(batch, index, run_task(task, self.witness.wants(task)))
        else:
            slices = batch.slices(index)
            self._finish(
                batch, index, task, lambda x, flags: self._respond(Split(x, flags, slices, opening))
            )

    def _respond(self, split: Split) -> Response:
        for cut in split.cuts(self.pace, lambda _: self.pace.rows):
            self._watch.before_call()
            self._take_slice(split, cut, *run_slice(self._problem, split.x[cut], split.flags))
        return split.response()

    def _finish(self, batch: Batch, index: int, task: Task, respond: Respond) -> None:
        """Run a task whose response comes in slices."""

        def witnessed(x: Array, flags: Mask) -> Response:
            wanted, response = self.witness.wants(task), respond(x, flags)
            if wanted:
                self.witness.see(x, flags, response)
            return response

        try:
            batch.finish(index, task.run(witnessed))
        except ParameterError:
            # A run that is resumed with the fault mended must not meet its NaN again.
            slices = batch.slices(index)
            for start in [row for row in slices if not np.isfinite(table(slices[row])).all()]:
                del slices[start]
            raise

    def _take_task(self, batch: Batch, index: int, done: Done) -> None:
        if done.seen:
            self.witness.see(*done.seen)
        batch.finish(index, done.result)
        self.pace.observe(done.result.tally.count, done.seconds)

    def _take_slice(self, split: Split, cut: slice, response: Response, seconds: float) -> None:
        # A long chunk is saved many times before it ends, and needs anchors by then.
        if not self.witness.has_hits:
            self.witness.see(split.x[cut], split.flags, response)
        split.slices[cut.start] = response
        self.pace.observe(cut.stop - cut.start, seconds)
