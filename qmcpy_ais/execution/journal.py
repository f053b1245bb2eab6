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

# A finished batch whose points have more coordinates than this in all does not keep them. A replay
# makes the points again.
_BULKY_NUMBERS = 2**17
# Dropping points takes a digest, which is not worth its time until the pilots of a step have made
# this many coordinates.
_MOST_HELD_NUMBERS = 2**20
# The results that wait to be merged may hold this many rows of sums in all.
_MOST_WAITING_ROWS = 2**11
# The most results that wait to be merged, however small they are.
_MOST_WAITING_RESULTS = 32


class Stale(BaseException):
    """The step no longer asks for some of the work that the journal holds, so that work is dropped.

    Like `KeyboardInterrupt`, it must pass through any `except Exception` in a strategy.
    """


class Batch:
    """A batch is an entry of the journal that is being filled in.

    Results may come in any order, but they are merged in the order of their tasks.

    Attributes:
        first: The first task.
        before_error: The entry as it stood before the first result with an error, if one has come.
    """

    def __init__(self, tasks: Iterator[Task], entry: JournalEntry) -> None:
        self.first = next(tasks)
        self._tasks = chain([self.first], tasks)
        self._digest = entry.digest
        # Each of these pairs is one attribute, so that its two parts change together.
        self._begun = (entry.begun, entry.trail)
        self._head = (entry.merged, entry.results)
        self._ahead = dict(entry.ahead)
        self._slices = {index: dict(slices) for index, slices in entry.slices}
        self._group_size = group_size(self.first)
        self.before_error: JournalEntry | None = None

    def pending(self) -> Iterator[tuple[int, Task]]:
        """Yield the tasks that have no result yet, each after its number."""
        self._merge()
        for index, task in enumerate(self._tasks):
            begun, trail = self._begun
            if index == begun:
                self._begun = (index + 1, trail_after(task, trail))
            if index >= self.merged and index not in self._ahead:
                yield index, task

    @property
    def merged(self) -> int:
        """The number of tasks that are finished without a gap."""
        return self._head[0]

    @property
    def results(self) -> tuple[Result, ...]:
        """The results of those tasks. The first result may stand for many tasks."""
        return self._head[1]

    def slices(self, index: int) -> Slices:
        """Return the place to keep the responses of a task that is evaluated in slices."""
        return self._slices.setdefault(index, {})

    def is_sliced(self, index: int) -> bool:
        """Return whether a part of this task is evaluated already."""
        return bool(self._slices.get(index))

    def finish(self, index: int, result: Result) -> None:
        """Take a task's result."""
        if result.tally.errors and not self.before_error:
            entry = self.entry()
            if not entry.has_errors:
                self.before_error = entry
        self._ahead[index] = result
        self._slices.pop(index, None)
        self._merge()

    def _merge(self) -> None:
        """Move the results that now follow without a gap from `_ahead` to `results`."""
        while (index := self.merged) in self._ahead:
            results = (*self.results, self._ahead[index])
            if len(results) > self._group_size:
                baseline = self.first.source.baseline if isinstance(self.first, Chunk) else 0.0
                # With many outputs each chunk is merged alone, and thinning would take longer.
                results = (gather(results, baseline, slack=2),)
            self._head = (index + 1, results)
            del self._ahead[index]

    def entry(self, digest: bool = True) -> JournalEntry:
        """Return the batch as it stands. A digest takes time, and only a stored entry needs one."""
        if digest and not self._digest:
            self._digest = digest_of(self.first)
        ahead = {index: each for index, each in self._ahead.items() if index >= self.merged}
        slices = {
            index: dict(each)
            for index, each in self._slices.items()
            if each and index >= self.merged and index not in ahead
        }
        begun, trail = self._begun
        merged, results = self._head
        return JournalEntry(
            digest=self._digest,
            begun=begun,
            trail=trail,
            merged=merged,
            results=results,
            ahead=tuple(ahead.items()),
            slices=tuple(slices.items()),
        )


class Journal:
    """A journal holds the batches of one step, in the order in which the step asks for them."""

    def __init__(self, entries: Iterable[JournalEntry] = ()) -> None:
        self._items: list[Batch | JournalEntry] = list(entries)
        self._opened = 0  # the number of items that the step has asked for
        self._held = 0  # the coordinates that its pilots have made, whether shed since or not

    def open(self, tasks: Iterable[Task]) -> Batch:
        """Return the step's next batch, with whatever an earlier run did of it.

        Raises:
            Stale: If the earlier run did other tasks at this place.
        """
        tasks = iter(tasks)
        position = self._opened
        if position == len(self._items):
            batch = Batch(tasks, JournalEntry())
            self._items.append(batch)
        else:
            entry = self._items[position]
            assert isinstance(entry, JournalEntry)
            # Only the last batch can have been cut short. For any other batch, asking for one more
            # task shows whether it has grown.
            is_last = position == len(self._items) - 1
            seen = list(islice(tasks, entry.begun if is_last else entry.begun + 1))
            if not matches(entry, seen):
                raise Stale
            batch = Batch(chain(seen, tasks), with_points(entry, seen))
            self._items[position] = batch
        self._opened += 1
        return batch

    def shed(self, batch: Batch) -> None:
        """Let go of the points of the batch just finished, or a step's pilots would pile up."""
        is_block = isinstance(batch.first, Chunk) and not batch.first.source.pilot
        # A block ends its step, and the journal with it.
        size = 0 if is_block else sum(result.sample.z.size for result in batch.results)
        self._held += size
        if size > _BULKY_NUMBERS and self._held > _MOST_HELD_NUMBERS:
            bare = tuple(at_points(each, np.empty((len(each.sample), 0))) for each in batch.results)
            self._items[self._opened - 1] = replace(batch.entry(), results=bare)

    def close(self) -> None:
        """End the step. Raise `Stale` if the step has not asked for all that the journal holds."""
        if self._opened < len(self._items):
            raise Stale

    def entries(self, *, asked: bool = False) -> tuple[JournalEntry, ...]:
        """Return the entries that hold evaluations: all, or only those the step has `asked` for."""
        items = self._items[: self._opened] if asked else self._items
        entries = (item.entry() if isinstance(item, Batch) else item for item in items)
        return tuple(entry for entry in entries if entry.spent)

    def before_errors(self) -> "Journal":
        """Return the journal up to the first point that gave no number.

        A run with a mended model must not replay that point.
        """
        entries = []
        for item in self._items:
            entry = item.entry() if isinstance(item, Batch) else item
            has_errors = entry.has_errors
            if has_errors:
                earlier = item.before_error if isinstance(item, Batch) else None
                entry = earlier or JournalEntry()
            entries.append(_with_sound_slices(entry))
            if has_errors:
                break
        return Journal(entry for entry in entries if entry.spent)

    @property
    def spent(self) -> int:
        """The number of evaluations that the journal holds."""
        return _spent(self._items)

    @property
    def asked(self) -> int:
        """The number of evaluations in the batches that the step has asked for."""
        return _spent(self._items[: self._opened])


def _with_sound_slices(entry: JournalEntry) -> JournalEntry:
    """Return an entry without the slices in which a point gave no number."""
    kept = []
    for index, slices in entry.slices:
        sound = {row: response for row, response in slices.items() if _is_sound(response)}
        if sound:
            kept.append((index, sound))
    return replace(entry, slices=tuple(kept))


def _is_sound(response: Response) -> bool:
    return bool(np.isfinite(response.values).all()) and (
        response.log_factor is None or response.log_factor.max() < np.inf
    )


def _spent(items: list[Batch | JournalEntry]) -> int:
    entries = (item.entry(digest=False) if isinstance(item, Batch) else item for item in items)
    return sum(entry.spent for entry in entries)


def group_size(task: Task) -> int:
    """Return how many results may wait to be merged. Their size grows with the outputs."""
    rows = task.problem.outputs * (task.readout.sums_per_output if task.readout else 1)
    return min(max(_MOST_WAITING_ROWS // rows, 1), _MOST_WAITING_RESULTS)
