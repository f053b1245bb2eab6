"""Following single points to the middles of their regions: by ascents, or by FORM on an edge.

Each region is sampled at once, so that the interval has its mass even if no recipe takes it up.
"""

from itertools import compress

import numpy as np
from scipy.special import log_ndtr

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.important_points import LOG_HARMLESS
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.fitting.components import Component, Components
from qmcpy_ais.pilots.budget import LEAST_PILOT, PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.searches.edges import EdgeTangents
from qmcpy_ais.searches.form import design_points
from qmcpy_ais.searches.modes import find_modes

# The points that weigh a lead.
_WEIGHING_POINTS = 128


def at_tops(
    budget: PilotBudget,
    starts: Array,
    limit: DetectionLimit,
    known: Components,
    scale: float | None = None,
) -> list[Component]:
    """Return the modes that ascents from these points find, if a proposal leaves them out."""
    found = find_modes(budget.part(), starts, known, scale)
    return _recorded(budget, list(compress(found, are_left_out(budget, found, limit))))


def at_edges(
    budget: PilotBudget, points: Sample, limit: DetectionLimit, known: Components
) -> list[Component]:
    """Return a component at each design point of a jump behind which these points lie."""
    if not len(points):
        return []
    log_sizes = limit.log_sizes(points)
    output = int(np.where(limit.target.counted, log_sizes[:, 0], -np.inf).argmax())
    if not (tangents := EdgeTangents.of(budget, points, output)):
        return []
    ends = design_points(budget, points.z, known, tangents)
    # No region holds more than the half-space behind its design point.
    log_most = log_sizes[output].max() + log_ndtr([-np.linalg.norm(z) for z in ends.points])
    return _recorded(budget, list(compress(ends.components, log_most > LOG_HARMLESS)))


def are_left_out(budget: PilotBudget, modes: list[Component], limit: DetectionLimit) -> Mask:
    """Mark the modes whose tops lie beyond a detection limit; or all, without room to look."""
    if not 0 < len(modes) <= budget.room:
        return np.ones(len(modes), dtype=bool)
    return limit.leaves_out(budget.probe(np.array([each.normal.mean for each in modes])))


def _recorded(budget: PilotBudget, leads: list[Component]) -> list[Component]:
    for each in leads:
        if (n := budget.part().affordable(_WEIGHING_POINTS)) >= LEAST_PILOT:
            budget.pilots.sample(each.normal.sampler.proposal, n)
    return leads
