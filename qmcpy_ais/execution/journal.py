"""What the step in progress has evaluated, so that a resumed run replays it for nothing.

Ctrl-C may strike between any two lines, so each change takes effect in a single assignment.
"""

import hashlib
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.execution.tasks import Chunk, Probe, Result, Task, gather
from qmcpy_ais.model.exceedances import BINS, Exceedances
from qmcpy_ais.model.problem import Problem, Readout, Response

Slices = dict[int, Response]
# Above so many numbers, the points of a finished batch are made again rather than kept.
_BULKY = 2**17
# That takes a digest, which is not worth its time until a step has made so many.
_HELD = 2**20


class Stale(BaseException):
    """The step no longer asks for some of what the journal holds, and that has been dropped.

    Like `KeyboardInterrupt`, it must pass through any `except Exception` in a strategy.
    """


@dataclass(frozen=True, eq=False)
class JournalEntry:
    """What is known of one batch of tasks: a block or a pilot. Tasks are numbered from 0.

    Attributes:
        digest: Of what its tasks share.
        begun: How many of them were taken up.
        trail: A checksum of those.
        merged: How many are finished without a gap.
        results: Theirs, of which the first may stand for many. In a finished batch their
            samples may have no coordinates.
        ahead: The results of later tasks.
        slices: For unfinished tasks, the responses that are in, by their first row.
    """

    digest: str = ""
    begun: int = 0
    trail: int = 0
    merged: int = 0
    results: tuple[Result, ...] = ()
    ahead: tuple[tuple[int, Result], ...] = ()
    slices: tuple[tuple[int, Slices], ...] = ()

    @property
    def has_errors(self) -> bool:
        """Whether a finished task has met a point that gave no number."""
        return any(each.tally.errors for each in (*self.results, *dict(self.ahead).values()))

    @cached_property
    def spent(self) -> int:
        """The evaluations behind all this."""
        whole = (*self.results, *(result for _, result in self.ahead))
        return sum(each.tally.count for each in whole) + sum(rows_in(s) for _, s in self.slices)


class Batch:
    """An entry that is being filled in. Results may come in any order, and merge in one."""

    def __init__(self, tasks: Iterator[Task], entry: JournalEntry) -> None:
        self.first = next(tasks)
        self._tasks, self._digest = chain([self.first], tasks), entry.digest
        self._begun, self._head = (entry.begun, entry.trail), (entry.merged, entry.results)
        self._ahead = dict(entry.ahead)
        self._slices = {index: dict(slices) for index, slices in entry.slices}
        self._group = group_size(self.first.problem)
        self.before_error: JournalEntry | None = None

    def pending(self) -> Iterator[tuple[int, Task]]:
        """The tasks that have no result yet, with their numbers."""
        self._merge()
        for index, task in enumerate(self._tasks):
            if index == self._begun[0]:
                self._begun = (index + 1, _trail(task, self._begun[1]))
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
            self._digest = _digest(self.first)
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
            if not (_matches(entry, seen) and _fits(entry, seen)):
                raise Stale
            self._items[position] = batch = Batch(chain(seen, tasks), _with_points(entry, seen))
        self._opened += 1
        return batch

    def shed(self, batch: Batch) -> None:
        """Let go of the points of the batch just finished, or a step's pilots would pile up."""
        is_block = isinstance(batch.first, Chunk) and not batch.first.source.pilot
        # A block ends its step, and the journal with it.
        size = 0 if is_block else sum(result.sample.z.size for result in batch.results)
        self._held += size
        if size > _BULKY and self._held > _HELD:
            bare = tuple(_at(each, np.empty((len(each.sample), 0))) for each in batch.results)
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


def group_size(problem: Problem) -> int:
    """How many results may wait to be merged. Their size grows with the outputs."""
    rows = problem.outputs * (BINS if isinstance(problem.readout, Exceedances) else 1)
    return min(max(2**11 // rows, 1), 32)


def rows_in(slices: Slices) -> int:
    """How many rows these slices cover."""
    return sum(response.values.shape[1] for response in slices.values())


def _with_points(entry: JournalEntry, tasks: list[Task]) -> JournalEntry:
    """Undo `Journal.shed`. Which points a task keeps does not depend on the integrand."""
    if all(result.sample.z.shape[1] for result in entry.results):
        return entry
    made = [task.run(_zeros).sample.z for task in tasks if task.kept]
    z = np.concatenate([np.empty((0, tasks[0].problem.d)), *made])
    ends = np.cumsum([len(result.sample) for result in entry.results])
    return replace(entry, results=tuple(map(_at, entry.results, np.split(z, ends))))


def _zeros(x: Array, flags: Mask) -> Response:
    return Response(np.zeros((flags.size, len(x))))


def _at(result: Result, z: Array) -> Result:
    return replace(result, sample=replace(result.sample, z=z))


def _matches(entry: JournalEntry, tasks: list[Task]) -> bool:
    trail = 0
    for task in tasks:
        trail = _trail(task, trail)
    same = 0 < len(tasks) == entry.begun and trail == entry.trail
    return same and _digest(tasks[0]) == entry.digest


def _fits(entry: JournalEntry, tasks: list[Task]) -> bool:
    """Whether what an entry holds has the sizes of its tasks. One from a file need not."""
    groups = [(entry.results, tasks[: entry.merged])]
    groups += [((result,), [tasks[index]]) for index, result in entry.ahead]
    if not all(_are_results(*group) for group in groups):
        return False
    for index, slices in entry.slices:
        ends = [0]
        for start in sorted(slices):
            ends += [start, start + slices[start].values.shape[1]]
        if ends != sorted(ends) or ends[-1] > tasks[index].size:
            return False
    return True


def _are_results(results: Sequence[Result], tasks: Sequence[Task]) -> bool:
    asked = [task.copies.stop if isinstance(task, Chunk) else 1 for task in tasks]
    copies = [result.tally.totals.shape[1] for result in results]
    source = tasks[0].source if tasks and isinstance(tasks[0], Chunk) else None
    binned = bool(source and isinstance(source.readout, Exceedances) and not source.pilot)
    return (
        all(bool(result.tally.curve) == binned for result in results)
        and all((each.sample.raw is None) == (not tasks[0].problem.readout) for each in results)
        and sum(result.tally.count for result in results) == sum(task.size for task in tasks)
        and sum(len(result.sample) for result in results) == sum(task.kept for task in tasks)
        and max(copies, default=0) == max(asked, default=0)
    )


def _trail(task: Task, before: int) -> int:
    if isinstance(task, Probe):
        return zlib.crc32(task.z.tobytes(), before)
    assert isinstance(task, Chunk)
    ends = (task.copies.start, task.copies.stop, task.index.start, task.index.stop, task.keep)
    return zlib.crc32(b"%d %d %d %d %d;" % ends, before)


def _digest(task: Task) -> str:
    if isinstance(task, Probe):
        return hashlib.sha256(task.z.tobytes() + _bytes(task.readout)).hexdigest()
    assert isinstance(task, Chunk)
    source = task.source
    numbers = [source.proposal.fingerprint(), source.pilot, *source.seed.spawn_key]
    baseline = np.broadcast_to(source.baseline, source.flags.shape)
    facts = np.concatenate([numbers, source.flags, baseline]).astype("<f8")
    built = b"" if source.vector is None else source.vector.astype("<u8").tobytes()
    return hashlib.sha256(facts.tobytes() + built + _bytes(source.readout)).hexdigest()


def _bytes(readout: Readout | None) -> bytes:
    return readout.fitted.astype("<f8").tobytes() if readout else b""
