"""An entry of the journal, and whether it holds the work that a step now asks for."""

import hashlib
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.results import Result
from qmcpy_ais.execution.tasks import Chunk, Probe, Task
from qmcpy_ais.model.problem import Response

# The responses to the evaluated parts of one task, each under the number of its first row.
Slices = dict[int, Response]


@dataclass(frozen=True, eq=False)
class JournalEntry:
    """An entry holds what is known of one batch of tasks, which is a block or a pilot.

    Attributes:
        digest: A hash of what the tasks share.
        begun: The number of tasks that were taken up. Tasks are numbered from 0.
        trail: A checksum of the tasks that were taken up.
        merged: The number of tasks that are finished without a gap.
        results: The results of those tasks. The first result may stand for many tasks. In a
            finished batch their samples may have no coordinates.
        ahead: The results of later tasks, each after its task's number.
        slices: The responses that have come in for unfinished tasks, each after its task's number.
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
        """The number of evaluations behind the results and the slices."""
        finished = (*self.results, *(result for _, result in self.ahead))
        in_results = sum(result.tally.count for result in finished)
        return in_results + sum(rows_in(slices) for _, slices in self.slices)


def rows_in(slices: Slices) -> int:
    """Return the number of rows that these slices cover."""
    return sum(response.values.shape[1] for response in slices.values())


def with_points(entry: JournalEntry, tasks: list[Task]) -> JournalEntry:
    """Return an entry with the points that `Journal.shed` dropped from it.

    Which points a task keeps does not depend on the integrand, so zeros can stand in for it.
    """
    if all(result.sample.z.shape[1] for result in entry.results):
        return entry
    made = [task.run(_zeros).sample.z for task in tasks if task.kept]
    z = np.concatenate([np.empty((0, tasks[0].problem.d)), *made])
    ends = np.cumsum([len(result.sample) for result in entry.results])
    return replace(entry, results=tuple(map(at_points, entry.results, np.split(z, ends))))


def _zeros(x: Array, flags: Mask) -> Response:
    return Response(np.zeros((flags.size, len(x))))


def at_points(result: Result, z: Array) -> Result:
    """Return a result with other coordinates for the points of its sample."""
    return replace(result, sample=replace(result.sample, z=z))


def matches(entry: JournalEntry, tasks: list[Task]) -> bool:
    """Return whether these are the tasks that an entry took up."""
    trail = 0
    for task in tasks:
        trail = trail_after(task, trail)
    same = 0 < len(tasks) == entry.begun and trail == entry.trail
    return same and digest_of(tasks[0]) == entry.digest


def trail_after(task: Task, before: int) -> int:
    """Return `JournalEntry.trail` after one more task, given the checksum `before` that task."""
    if isinstance(task, Probe):
        return zlib.crc32(np.ascontiguousarray(task.z).data, before)
    assert isinstance(task, Chunk)
    ends = (task.copies.start, task.copies.stop, task.index.start, task.index.stop, task.keep)
    return zlib.crc32(b"%d %d %d %d %d;" % ends, before)


def digest_of(task: Task) -> str:
    """Return `JournalEntry.digest`, given the first task of a batch."""
    if isinstance(task, Probe):
        return hashlib.sha256(task.z.tobytes() + _bytes(task.readout)).hexdigest()
    assert isinstance(task, Chunk)
    source = task.source
    numbers = [source.proposal.fingerprint(), source.pilot, *source.seed.spawn_key]
    baseline = np.zeros(source.problem.outputs) + source.baseline
    shared = np.append(numbers, baseline).astype("<f8").tobytes()
    vector = b"" if source.vector is None else source.vector.astype("<u8").tobytes()
    return hashlib.sha256(shared + vector + _bytes(source.readout)).hexdigest()


def _bytes(readout: Readout | None) -> bytes:
    return readout.fitted.astype("<f8").tobytes() if readout else b""
