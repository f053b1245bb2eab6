"""Finding the single coordinates whose far tails give new values, by group testing (Dorfman 1943).

In many dimensions a sweep widens too many coordinates at once for its weights to say anything.
Here only a group of them moves far out, and a group that gives a new value is halved.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.proposals.base import log_normal_density

# The tail of a coordinate is sampled in cells of this length, in standard deviations.
_CELL = 0.25
# The depths at which those cells start, in standard deviations. Groups are tested at the last.
_DEPTHS = np.arange(2.5, 6.5, _CELL)
# The groups that the coordinates form at first, for each of the two directions.
_FIRST_GROUPS = 64
# The points that test one group.
_POINTS_PER_GROUP = 2


def widen_coordinates(budget: PilotBudget, limit: DetectionLimit) -> None:
    """Move a few coordinates far out at a time, and halve each group that gives a new value.

    A single coordinate that gives one is sampled along its whole tail, and its new values join the
    important points.
    """
    d, rng = budget.pilots.d, budget.pilots.rng()
    # A group is its coordinates counted from 1, with the sign of the way that they move.
    groups = _split(range(1, d + 1), _FIRST_GROUPS) + _split(range(-1, -d - 1, -1), _FIRST_GROUPS)
    singles = []
    while groups and budget.affordable() >= _POINTS_PER_GROUP * len(groups):
        depths = np.full((len(groups), _POINTS_PER_GROUP), _DEPTHS[-1])
        is_new = _probe_groups(budget, limit, groups, depths, rng)[1].reshape(depths.shape)
        telling = [groups[k] for k in np.flatnonzero(is_new.any(1))]
        singles += [group for group in telling if len(group) == 1]
        groups = [half for group in telling if len(group) > 1 for half in _split(group, 2)]
    singles = singles[: budget.affordable() // _DEPTHS.size]
    if singles:
        depths = _DEPTHS + _CELL * rng.random((len(singles), 1))
        points, is_new = _probe_groups(budget, limit, singles, depths, rng)
        log_weight = log_normal_density(depths.reshape(-1, 1)) + np.log(_CELL)
        budget.pilots.record(replace(points, log_weight=log_weight).take(is_new))


def _split(group: range, most: int) -> list[range]:
    """Split a group into at most `most` parts, whose sizes differ by at most 1."""
    count = min(most, len(group))
    size, larger = divmod(len(group), count)
    starts = [k * size + min(k, larger) for k in range(count + 1)]
    return [group[starts[k] : starts[k + 1]] for k in range(count)]


def _probe_groups(
    budget: PilotBudget, limit: DetectionLimit, groups: list[range], depths: Array, rng: Generator
) -> tuple[Sample, Mask]:
    """Evaluate nominal points in which each group is set to each depth of its row of `depths`.

    Returns:
        The points, and which of them give a weighted value that the proposal has not met.
    """
    z = rng.standard_normal((*depths.shape, budget.pilots.d))
    rows, signed = np.transpose([(k, each) for k, group in enumerate(groups) for each in group])
    z[rows, :, abs(signed) - 1] = np.sign(signed)[:, None] * depths[rows]
    points = budget.probe(z)
    excess = limit.value_range.excess(points, limit.value_range.proposal.log_weight(points.z))[0]
    return points, excess[limit.target.counted].max(0) > -np.inf
