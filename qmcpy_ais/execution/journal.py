"""What the step in progress has evaluated, so that a resumed run replays it for nothing.

Ctrl-C may strike between any two lines, so each change takes effect in a single assignment.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from qmcpy_ais.estimation.results import Result, gather
from qmcpy_ais.execution.replay import (
    JournalEntry,
    Slices,
    at_points,
    digest_of,
    matches,
    trail_after,
    with_points,
)
from qmcpy_ais.execution.tasks import Chunk, Task
from qmcpy_ais.model.problem import Response

# Above so many numbers, the points of a finished batch are made again rather than kept.
_BULKY = 2**17
# That takes a digest, which is not worth its time until a step has made so many.
_HELD = 2**20


class Stale(BaseException):
    """The step no longer asks for some of what the journal holds, and that has been dropped.

    Like `KeyboardInterrupt`, it must pass through any `except Exception` in a strategy.
    """


class Batch:
    """An entry that is being filled in. Results may come in any order, and merge in one."""

    def __init__(self, tasks: Iterator[Task], entry: JournalEntry) -> None:
        self.first = next(tasks)
        self._tasks, self._digest = chain([self.first], tasks), entry.digest
        self._begun, self._head = (entry.begun, entry.trail), (entry.merged, entry.results)
        self._ahead = dict(entry.ahead)
        self._slices = {index: dict(slices) for index, slices in entry.slices}
        self._group = group_size(self.first)
        self.before_error: JournalEntry | None = None

    def pending(self) -> Iterator[tuple[int, Task]]:
        """The tasks that have no result yet, with their numbers."""
        self._merge()
        for index, task in enumerate(self._tasks):
            if index == self._begun[0]:
                self._begun = (index + 1, trail_after(task, self._begun[1]))
            if index >= self.merged and index not in self._ahead:
                yield index, task

    @property
    def merged(self) -> int:
        """See `JournalEntry`."""
        return self._head[0]

    @property
    def results(self) -> tuple[Result, ...]:
        """See `JournalEntry`."""
        return self._head[1]

    def slices(self, index: int) -> Slices:
        """Where to keep the responses of a task that is evaluated in slices."""
        return self._slices.setdefault(index, {})

    def is_sliced(self, index: int) -> bool:
        """Whether a part of this task is evaluated."""
        return bool(self._slices.get(index))

    def finish(self, index: int, result: Result) -> None:
        """Take a task's result."""
        if result.tally.errors and not (self.before_error or (entry := self.entry()).has_errors):
            self.before_error = entry
        self._ahead[index] = result
        self._slices.pop(index, None)
        self._merge()

    def _merge(self) -> None:
        while (index := self.merged) in self._ahead:
            results = (*self.results, self._ahead[index])
            if len(results) > self._group:
                baseline = self.first.source.baseline if isinstance(self.first, Chunk) else 0.0
                # With many outputs each chunk is merged alone, and thinning would take longer.
                results = (gather(results, baseline, slack=2),)
            self._head = (index + 1, results)
            del self._ahead[index]

    def entry(self, digest: bool = True) -> JournalEntry:
        """How it stands now. The digest takes time, and only a stored entry needs it."""
        if digest and not self._digest:
            self._digest = digest_of(self.first)
        ahead = {index: each for index, each in self._ahead.items() if index >= self.merged}
        slices = {
            index: dict(each)
            for index, each in self._slices.items()
            if each and index >= self.merged and index not in ahead
        }
        rest = tuple(ahead.items()), tuple(slices.items())
        return JournalEntry(self._digest, *self._begun, *self._head, *rest)


class Journal:
    """The batches of one step, in the order in which it asks for them."""

    def __init__(self, entries: Iterable[JournalEntry] = ()) -> None:
        self._items: list[Batch | JournalEntry] = list(entries)
        self._opened = self._held = 0

    def open(self, tasks: Iterable[Task]) -> Batch:
        """The step's next batch, with whatever an earlier run did of it."""
        tasks, position = iter(tasks), self._opened
        if position == len(self._items):
            self._items.append(batch := Batch(tasks, JournalEntry()))
        else:
            entry = self._items[position]
            assert isinstance(entry, JournalEntry)
            # Only the last batch can have been cut short.
            last = position == len(self._items) - 1
            seen = list(islice(tasks, entry.begun + (not last)))
            if not matches(entry, seen):
                raise Stale
            self._items[position] = batch = Batch(chain(seen, tasks), with_points(entry, seen))
        self._opened += 1
        return batch

    def shed(self, batch: Batch) -> None:
        """Let go of the points of the batch just finished, or a step's pilots would pile up."""
        is_block = isinstance(batch.first, Chunk) and not batch.first.source.pilot
        # A block ends its step, and the journal with it.
        size = 0 if is_block else sum(result.sample.z.size for result in batch.results)
        self._held += size
        if size > _BULKY and self._held > _HELD:
            bare = tuple(at_points(each, np.empty((len(each.sample), 0))) for each in batch.results)
            self._items[self._opened - 1] = replace(batch.entry(), results=bare)

    def close(self) -> None:
        """End the step."""
        if self._opened < len(self._items):
            raise Stale

    def entries(self, *, asked: bool = False) -> tuple[JournalEntry, ...]:
        """All that it holds, or only what the step has asked for."""
        items = self._items[: self._opened] if asked else self._items
        entries = (item.entry() if isinstance(item, Batch) else item for item in items)
        return tuple(entry for entry in entries if entry.spent)

    def before_errors(self) -> "Journal":
        """Up to the first point that gave no number, which a mended model must not meet again."""
        entries = []
        for item in self._items:
            entry = item.entry() if isinstance(item, Batch) else item
            if last := entry.has_errors:
                entry = (isinstance(item, Batch) and item.before_error) or JournalEntry()
            slices = [
                (k, {r: s for r, s in each.items() if _is_sound(s)}) for k, each in entry.slices
            ]
            entries.append(replace(entry, slices=tuple(pair for pair in slices if pair[1])))
            if last:
                break
        return Journal(entry for entry in entries if entry.spent)

    @property
    def spent(self) -> int:
        """The evaluations that it holds."""
        return _spent(self._items)

    @property
    def asked(self) -> int:
        """Those of them that the step has asked for."""
        return _spent(self._items[: self._opened])


def _is_sound(response: Response) -> bool:
    return bool(np.isfinite(response.values).all()) and (
        response.log_factor is None or response.log_factor.max() < np.inf
    )


def _spent(items: list[Batch | JournalEntry]) -> int:
    entries = (item.entry(digest=False) if isinstance(item, Batch) else item for item in items)
    return sum(entry.spent for entry in entries)


def group_size(task: Task) -> int:
    """How many results may wait to be merged. Their size grows with the outputs."""
    rows = task.problem.outputs * (task.readout.sums_per_output if task.readout else 1)
    return min(max(2**11 // rows, 1), 32)
