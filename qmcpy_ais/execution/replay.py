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

Slices = dict[int, Response]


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


def rows_in(slices: Slices) -> int:
    """How many rows these slices cover."""
    return sum(response.values.shape[1] for response in slices.values())


def with_points(entry: JournalEntry, tasks: list[Task]) -> JournalEntry:
    """Undo `Journal.shed`. Which points a task keeps does not depend on the integrand."""
    if all(result.sample.z.shape[1] for result in entry.results):
        return entry
    made = [task.run(_zeros).sample.z for task in tasks if task.kept]
    z = np.concatenate([np.empty((0, tasks[0].problem.d)), *made])
    ends = np.cumsum([len(result.sample) for result in entry.results])
    return replace(entry, results=tuple(map(at_points, entry.results, np.split(z, ends))))


def _zeros(x: Array, flags: Mask) -> Response:
    return Response(np.zeros((flags.size, len(x))))


def at_points(result: Result, z: Array) -> Result:
    """With other coordinates for the points of its sample."""
    return replace(result, sample=replace(result.sample, z=z))


def matches(entry: JournalEntry, tasks: list[Task]) -> bool:
    """Whether these are the tasks that an entry took up."""
    trail = 0
    for task in tasks:
        trail = trail_after(task, trail)
    same = 0 < len(tasks) == entry.begun and trail == entry.trail
    return same and digest_of(tasks[0]) == entry.digest


def trail_after(task: Task, before: int) -> int:
    """`JournalEntry.trail` with one more task."""
    if isinstance(task, Probe):
        return zlib.crc32(task.z.tobytes(), before)
    assert isinstance(task, Chunk)
    ends = (task.copies.start, task.copies.stop, task.index.start, task.index.stop, task.keep)
    return zlib.crc32(b"%d %d %d %d %d;" % ends, before)


def digest_of(task: Task) -> str:
    """`JournalEntry.digest`, from the first task of a batch."""
    if isinstance(task, Probe):
        return hashlib.sha256(task.z.tobytes() + _bytes(task.readout)).hexdigest()
    assert isinstance(task, Chunk)
    source = task.source
    numbers = [source.proposal.fingerprint(), source.pilot, *source.seed.spawn_key]
    facts = np.append(numbers, np.zeros(source.problem.outputs) + source.baseline).astype("<f8")
    built = b"" if source.vector is None else source.vector.astype("<u8").tobytes()
    return hashlib.sha256(facts.tobytes() + built + _bytes(source.readout)).hexdigest()


def _bytes(readout: Readout | None) -> bytes:
    return readout.fitted.astype("<f8").tobytes() if readout else b""
