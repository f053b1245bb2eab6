"""What the evaluation of some points leaves behind, and how such results are merged."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.missing import AT_WALL, BEYOND_REACH, MissingPoints
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.model.spaces import Held

# The numbers in a chunk: few enough for the cache, and enough to hide the cost of Python.
_CHUNK_NUMBERS = 2**18
# The fewest points in a full chunk.
_LEAST_CHUNK_ROWS = 64
# The most points in a chunk.
_MOST_CHUNK_ROWS = 2**14
# The fewest important points that a chunk leaves.
LEAST_NOTED = 4
# The most important points that a block leaves.
MOST_NOTED = 128
# The most missing points that a chunk or a block leaves.
MOST_MISSING = 16
# The number of results whose important points may pile up before they are thinned.
_MOST_UNTHINNED = 32


@dataclass(frozen=True, eq=False)
class Result:
    """A result is all that is kept of a chunk, a pilot or a whole block.

    Attributes:
        tally: The sums.
        sample: The points that were asked for.
        noted: A few points that stand for all. They join the run's important points.
        missing: A few points that stand for those which the sums cannot count.
    """

    tally: Tally
    sample: Sample
    noted: Subsample
    missing: MissingPoints | None = None


def chunk_rows(problem: Problem) -> int:
    """Return the number of points in a full chunk, which is a power of 2."""
    rows = _CHUNK_NUMBERS // max(problem.d, problem.outputs)
    return power_below(min(max(rows, _LEAST_CHUNK_ROWS), _MOST_CHUNK_ROWS))


def missing_of(points: Sample, held: Held | None = None) -> MissingPoints | None:
    """Pick a few points that stand for those which gave no number, or which were held back."""
    if points.missing is None and held is None:
        return None
    kinds = points.kinds.copy()
    log_gain = np.zeros(len(points))
    if held:
        own = kinds[held.rows]
        kinds[held.rows] = np.where(held.exact, np.where(own, own, AT_WALL), BEYOND_REACH)
        log_gain[held.rows] = held.log_gain
    rows = np.flatnonzero(kinds)
    some = points.take(rows)
    log_sizes = (some.log_sizes() + log_gain[rows]).T
    return MissingPoints.of(some.z, kinds[rows], some.log_weight, log_sizes).thinned(MOST_MISSING)


def gather(results: Iterable[Result], baseline: Array | float = 0.0, slack: int = 1) -> Result:
    """Merge the results of a block in their order, in bounded memory.

    The noted points are thinned only if they are `slack` times too many.
    """
    total = None
    samples = []
    noted = []
    missing = None
    for result in results:
        if total is None or len(result.sample):
            samples.append(result.sample)
        total = result.tally if total is None else total + result.tally
        noted.append(result.noted)
        if len(noted) > _MOST_UNTHINNED:
            noted = [_thinned(noted, baseline)]
        if result.missing and (both := MissingPoints.join([missing, result.missing])):
            missing = both.thinned(MOST_MISSING)
    assert total is not None
    return Result(total, Sample.join(samples), _thinned(noted, baseline, slack), missing)


def _thinned(parts: list[Subsample], baseline: Array | float, slack: int = 1) -> Subsample:
    """Join the noted points, and thin them if they are more than `slack` times too many."""
    noted = Subsample.join(parts)
    width = noted.points.z.shape[1] + len(noted.points.values)
    most = min(max(_CHUNK_NUMBERS // width, 2 * LEAST_NOTED), MOST_NOTED)
    return noted if len(noted) <= slack * most else noted.thinned(most, baseline)
