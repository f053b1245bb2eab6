"""Group the outputs of an event or a tail by their depths, and find a design point for each group.

FORM goes to the rarest output first. The outputs that the line to its design point meets a little
before join it, and FORM goes on to the rarest of the rest.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.fitting.cloud import unit
from qmcpy_ais.fitting.components import Component
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import LOG_APART
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.searches.curvatures import bent_normal
from qmcpy_ais.searches.form import DesignPoints, design_points
from qmcpy_ais.searches.tangents import Tangents

# The outputs of a group lie within this many standard deviations of each other. Points that are
# drawn about the deepest then still check the roots of all.
_GROUP_SPAN = 1.25
# The evaluations that show which outputs lie within that span.
_SPAN_POINTS = 8
# FORM ends this many standard deviations behind a boundary, so a start there may spare it a step.
_BEHIND = 0.2
# Each depth at which FORM's first start is looked for is this many times the last.
_RAY_FACTOR = 1.5
# Those depths, in standard deviations.
_RAY_DEPTHS = _RAY_FACTOR ** np.arange(1, 10)


@dataclass(frozen=True, eq=False)
class _LimitPilots:
    """These pilots give their probes the safety margin of one output's state from some limit."""

    pilots: Pilots
    output: int
    limit: float

    def __getattr__(self, name: str) -> Any:
        return getattr(self.pilots, name)

    def probe(self, z: Array) -> Sample:
        points = self.pilots.probe(z)
        states = self.pilots.limits.states(points, self.output)
        return replace(points, safety_margin=states - self.limit)


def for_output(budget: PilotBudget, output: int, limit: float | None = None) -> PilotBudget:
    """Return a budget in which FORM goes to the limit of one output, or to another of its state."""
    limit = budget.pilots.limits.values[output] if limit is None else limit
    pilots = _LimitPilots(budget.pilots, output, limit)
    return replace(budget, pilots=cast(Pilots, pilots))


@dataclass(frozen=True, eq=False)
class Group:
    """A group holds outputs of about one depth, and what is known of their nearest region.

    Attributes:
        outputs: Which outputs belong to it.
        commonest: The one of them that has the highest limit.
        apex: The design point of the rarest, or the origin if that is a hit.
        span: About how many standard deviations before that the commonest begins.
        component: A normal law behind the apex.
        curved: The proposal for lines, if the boundary is smooth at the apex.
        others: The design points of further regions that the first starts of FORM have led to.
    """

    outputs: Mask
    commonest: int
    apex: Array
    span: float
    component: Component
    curved: Proposal | None
    others: tuple[tuple[Array, Component], ...] = ()

    @property
    def proposal(self) -> Proposal:
        """The best density for its nearest region."""
        return self.curved or self.component.normal.proposal

    def log_rarity(self, z: Array) -> Array:
        """Return by how much the log-weights of some points pass that of its usual hits."""
        front = self.apex - self.span * unit(self.apex)
        log_weight = self.proposal.log_weight(np.vstack([front, z]))
        return np.asarray(log_weight[1:] - log_weight[0])


def groups_of(budget: PilotBudget, starts: Array) -> list[Group] | None:
    """Group all outputs, the rarest first. Return `None` if FORM finds no end for some group.

    FORM begins at the `starts`, if there are any, and otherwise at the origin.
    """
    limits = budget.pilots.limits
    groups: list[Group] = []
    left = np.ones(len(limits.values), dtype=bool)
    while left.any():
        rarest = limits.rarest(left)
        alike = left & (limits.signs == limits.signs[rarest])
        group = _rare_group(budget, starts, alike, rarest)
        if not group and (groups or not np.array_equal(alike, left)):
            group = _common_group(budget, alike, rarest)
        if not group:
            return None
        groups.append(group)
        left = left & ~group.outputs
    return groups if any(each.apex.any() for each in groups) else None


def _rare_group(budget: PilotBudget, starts: Array, alike: Mask, rarest: int) -> Group | None:
    """Find the nearest design point of an output, and those among `alike` that can share it."""
    own = for_output(budget, rarest)
    ends = _ends(own, starts)
    if not ends:
        return None
    (apex, component), *others = sorted(ends, key=lambda end: float(np.linalg.norm(end[0])))
    limits = budget.pilots.limits
    outputs = alike & (limits.values == limits.values[rarest])
    span, bent = 0.0, None
    if (alike & ~outputs).any() and budget.room >= _SPAN_POINTS:
        back = np.arange(1, _SPAN_POINTS + 1) * _GROUP_SPAN / _SPAN_POINTS
        z = apex - np.outer(back, unit(apex))
        states = limits.states(budget.probe(z), rarest)
        is_safe = states > limits.values[:, None]
        outputs = outputs | (alike & is_safe[:, -1])
        if np.ptp(limits.values[outputs]):
            front = int(is_safe[outputs].all(0).argmax())
            span = float(back[front])
            # The design point moves with the limit, so the fit is made in the middle of the group.
            if span > _GROUP_SPAN / 2 and np.isfinite(states[front // 2]):
                bent = _bent_near(for_output(budget, rarest, states[front // 2]), z[front // 2])
    if not bent and (bent := bent_normal(own, apex)):
        apex = bent[1]
    commonest = int(np.where(outputs, limits.values, -np.inf).argmax())
    curved = bent[0] if bent else None
    return Group(outputs, commonest, apex, span, component, curved, tuple(others))


def _bent_near(budget: PilotBudget, start: Array) -> tuple[Proposal, Array] | None:
    """Follow one start by FORM, and bend a normal law along the boundary where that ends."""
    points = design_points(budget, start[None], []).points
    return bent_normal(budget, points[0]) if points else None


def _ends(budget: PilotBudget, starts: Array) -> list[tuple[Array, Component]]:
    """Follow the starts by FORM, and then the origin unless it falls toward one of their ends."""
    behind = np.array([z + _BEHIND * unit(z) for z in starts])
    ends = _listed(design_points(budget, behind, [])) if len(starts) else []
    plane = _plane_at_origin(budget)
    if plane is None or plane[-1] <= 0:
        return ends
    axis, depth = plane[:-1], plane[-1]
    # At the depth of an end, the point in that direction would weigh this much more, in logs.
    if any(z @ z - np.linalg.norm(z) * (z @ axis) < LOG_APART for z, _ in ends):
        return ends
    start = _first_hit(budget, axis, depth + _BEHIND)
    return ends + _listed(design_points(budget, start[None], [each for _, each in ends]))


def _first_hit(budget: PilotBudget, axis: Array, depth: float) -> Array:
    """Return the nearest hit of a few points on the way to some depth, or else the point there.

    A margin that falls ever faster fails far short of its tangent plane. From there FORM would come
    back by only one standard deviation or so in each step.
    """
    depths = np.array([each for each in _RAY_DEPTHS if _RAY_FACTOR * each < depth])
    if 0 < len(depths) <= budget.room:
        margins = np.asarray(budget.probe(np.outer(depths, axis)).safety_margin)
        depth = depths[margins <= 0].min(initial=min(depth, _RAY_FACTOR * _RAY_DEPTHS[-1]))
    return depth * axis


def _listed(ends: DesignPoints) -> list[tuple[Array, Component]]:
    return list(zip(ends.points, ends.components, strict=True))


def _common_group(budget: PilotBudget, alike: Mask, rarest: int) -> Group | None:
    """Group the outputs for which the origin is a hit. Their lines need no shift."""
    origin = np.zeros(budget.pilots.d)
    if budget.room < 2 or not budget.probe(np.array([origin, origin])).values[rarest].all():
        return None
    if (plane := _plane_at_origin(for_output(budget, rarest))) is None:
        return None
    normal = LowRankNormal(origin, plane[None, :-1], np.ones(1))
    return Group(alike, rarest, origin, 0.0, Component(normal, anchored=True), normal.proposal)


def _plane_at_origin(budget: PilotBudget) -> Array | None:
    """Return the margin's tangent plane at the origin, if there is room and a slope."""
    tangents, origin = Tangents(budget), np.zeros(budget.pilots.d)
    if tangents.room:
        tangents.suit(origin)
    if not tangents.room:
        return None
    plane = tangents.planes(origin[None])[1][0]
    return plane if np.isfinite(plane).all() else None
