"""Evaluating a batch on a pool of workers, with a bounded number of calls in flight."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

from qmcpy_ais.execution.cost import CALL_SECONDS, CostModel
from qmcpy_ais.execution.journal import Batch, group_size
from qmcpy_ais.execution.pools import Call, WorkerPool
from qmcpy_ais.execution.references import ReferencePicker
from qmcpy_ais.execution.remote import CacheMiss
from qmcpy_ais.execution.serial import Monitor, Serial, SlicedCall
from qmcpy_ais.execution.tasks import Task
from qmcpy_ais.execution.worker import TimedResponse, TimedResult, points_of
from qmcpy_ais.model.calls import ALIGNED
from qmcpy_ais.model.problem import Problem, Response

# Work of fewer seconds stays on the calling thread, since our own threads would take longer to
# wake and to fill their caches than they save.
_QUICK_SECONDS = 0.015
# The longest wait for a worker, in seconds, before the monitor is told again.
_POLL_SECONDS = 0.1


class Parallel(Serial):
    """A runner that sends quick tasks to a pool whole, and slow ones in slices."""

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        cost: CostModel,
        picker: ReferencePicker,
        pool: WorkerPool,
    ) -> None:
        super().__init__(problem, monitor, cost, picker)
        self._pool = pool
        # The time for each point of the last whole task. Until there is one, points count as slow.
        self._row_seconds = CALL_SECONDS
        # For each call in flight, the call itself and the function that takes its answer.
        self._flying: dict[Future[Any], tuple[Call, Callable[[Any], None]]] = {}

    def run(self, batch: Batch, opening: bool) -> None:
        pending, group = batch.pending(), group_size(batch.first)
        queue: deque[tuple[int, Task]] = deque()
        with self._landing():
            while True:
                # The queue holds the next tasks, so that their rows can be shared out evenly.
                reach = 2 * self._pool.width * group
                queue.extend(islice(pending, max(reach - len(queue), 0)))
                if not queue:
                    return
                # One slow task must not let the results of the others pile up.
                while queue[0][0] > batch.merged + 2 * reach:
                    self._collect()
                self._make_room()
                self._start_next(batch, queue, opening and not queue[0][0])

    def close(self) -> None:
        self._pool.close()

    def _start_next(self, batch: Batch, queue: deque[tuple[int, Task]], opening: bool) -> None:
        """Start the first task of the queue: on this thread, in slices, or whole on a worker."""
        left, width = sum(task.size for _, task in queue), self._pool.width
        index, task = queue.popleft()
        whole = not batch.is_sliced(index) and task.size <= self.cost.share(left, width)
        quick = not queue or left * self._row_seconds < _QUICK_SECONDS
        if self._pool.is_own and not self._flying and (opening or (whole and quick)):
            self._run_here(batch, index, task, opening)
        elif opening or not whole:
            split = SlicedCall(*points_of(task), batch.slices(index), opening)
            finish = partial(self._finish, batch, index, task, lambda *_: split.response())
            self._send_slices(split, left, finish)
        else:
            call = self._pool.task(task, self.picker.wants(task))
            self._send(call, partial(self._take_task, batch, index))

    def _take_task(self, batch: Batch, index: int, done: TimedResult) -> None:
        super()._take_task(batch, index, done)
        self._row_seconds = max(done.total_seconds, 1e-6) / done.result.tally.count

    def _respond(self, split: SlicedCall) -> Response:
        with self._landing():
            self._send_slices(split, len(split.x), lambda: None)
        return split.response()

    def _send_slices(self, split: SlicedCall, left: int, finish: Callable[[], None]) -> None:
        """Send the missing slices, and call `finish` once all are in. `left` rows are waiting."""

        def rows(start: int) -> int:
            self._make_room()
            # How to cut the rest is not known until the opening slices are in, or prove slow.
            while split.opening and start == ALIGNED and self._flying and not self.cost.is_costly:
                self._collect()
            return self.cost.share(left - start, self._pool.width)

        def take(cut: slice, answer: TimedResponse) -> None:
            self._take_slice(split, cut, answer)
            if split.is_complete:
                finish()

        if split.is_complete:
            finish()
        for cut in split.cuts(self.cost, rows):
            call = self._pool.slice(split.x[cut], split.flags)
            if self._pool.is_own and not (self.cost.is_costly or self._flying):
                self._monitor.before_call()
                take(cut, call())
            else:
                self._send(call, partial(take, cut))

    def _send(self, call: Call, take: Callable[[Any], None]) -> None:
        self._monitor.before_call()
        self._flying[self._pool.submit(call)] = call, take

    def _make_room(self) -> None:
        """Wait until another call may be sent."""
        while len(self._flying) >= self._pool.width * self._calls_per_worker:
            self._collect()

    @property
    def _calls_per_worker(self) -> int:
        """A second call waits behind each worker's, unless that would delay a stop for long."""
        return 2 if self.cost.latest < 2 * CALL_SECONDS else 1

    @property
    def _patience(self) -> float:
        """The seconds within which a worker should answer."""
        return 1 + 3 * self.cost.latest

    def _collect(self) -> None:
        """Take in what has arrived, or wait a moment for it."""
        done = wait(self._flying, _POLL_SECONDS, FIRST_COMPLETED).done
        for future in [each for each in self._flying if each in done or each.cancelled()]:
            call, take = self._flying.pop(future)
            if future.cancelled():  # `wait` does not see that until a worker has
                raise CancelledError(
                    "The executor cancelled a call of the integrand. Keep it running until "
                    "integrate returns; with checkpoint=, a run can go on from where it was."
                )
            try:
                answer = self._pool.answer(future)
            except CacheMiss:
                self._flying[self._pool.submit(call, in_full=True)] = call, take
            else:
                take(answer)
        if self._flying:
            self._monitor.while_waiting(self._patience)

    @contextmanager
    def _landing(self) -> Iterator[None]:
        """Leave nothing in flight. Whatever ends the run, the calls that are under way count."""
        try:
            yield
            while self._flying:
                self._collect()
        finally:
            flying, self._flying = self._flying, {}
            give_up = time.perf_counter() + self._patience
            for future, (_, take) in flying.items():
                if not future.cancelled():
                    wait([future], max(give_up - time.perf_counter(), 0))
                if not self._pool.cancel(future):
                    wait([future])
                    # Their errors come second to the one that is on its way up.
                    with suppress(Exception, KeyboardInterrupt):
                        answer: TimedResponse | TimedResult = self._pool.answer(future)
                        # Points without a number are not kept, since what ended the run may have
                        # caused them: Ctrl-C also kills a solver that the model runs.
                        if not answer.has_errors:
                            take(answer)
