"""Tangent planes of a bare jump, so that FORM can follow an integrand that gives no margin.

A jump has no slope, but its edge has a place, which bisection finds to any precision. The places on
d + 1 parallel lines give the plane of the edge, as Lowd and Meek (2005) learn a linear classifier.
That costs about ten times as many evaluations as the gradient of a margin does.
"""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.derivatives import Derivatives
from qmcpy_ais.searches.tangents import Tangents

# The bisections that find the edge on the way from a point to the origin.
_RAY_BISECTIONS = 20
# The distance between the parallel lines, in standard deviations.
_SPACING = 0.02
# The edge is sought within this many spacings on each, which bounds the slope of a plane.
_MOST_SLOPE = 12.0
# The bisections on each of those lines.
_LINE_BISECTIONS = 12
# The points on which an edge is tried before FORM follows it.
_TRIED_POINTS = 4
# A plateau reaches outward if it still holds at this multiple of a point.
_OUTWARD_FACTOR = 1.3
# Its value may change by this share on the way. One that grows has flanks that one normal law fits.
_MOST_CHANGE = 0.15
# The bisections that show whether its edge is a jump.
_JUMP_BISECTIONS = 7
# Its edge is a jump if this share of the value at a point is gained there at once.
_JUMP_SHARE = 0.7
# The pairs of points, one on each side of a plane, that show how far it holds.
_FLAT_PAIRS = 32
# They move along it by this many standard deviations in each direction.
_FLAT_REACH = 0.4
# Each lies this many standard deviations from it.
_FLAT_GAP = 0.05
# The edge is flat if it parts more than this share of the pairs. A paraboloid in many dimensions
# parts fewer than half, and FORM is often the only search that finds its region.
_FLAT_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class _Plateau:
    """This is where one output has left its value at the origin by over half of some height."""

    output: int
    log_unit: float
    origin: float
    height: float

    def shares(self, points: Sample) -> Array:
        """Return the share of the height that each point has reached."""
        return np.asarray((points.scaled(self.log_unit)[self.output] - self.origin) / self.height)

    def margin(self, points: Sample) -> Array:
        """Return a stand-in for a safety margin, of which only the sign says anything."""
        return 1 / 2 - self.shares(points)


class EdgeTangents(Tangents):
    """This source takes the plane of the edge that lies between a point and the origin."""

    def __init__(self, budget: PilotBudget, plateau: _Plateau) -> None:
        self.margin = Derivatives(budget, plateau.margin)

    @classmethod
    def of(cls, budget: PilotBudget, points: Sample, output: int) -> "EdgeTangents | None":
        """Return the tangents if the first points lie behind a jump that reaches outward."""
        tried = points.take(slice(_TRIED_POINTS))
        if budget.room < _TRIED_POINTS * (_cost(budget.pilots.d) + _FLAT_PAIRS):
            return None
        log_unit = float(tried.log_factor.max())
        around = budget.probe(np.vstack([0 * tried.z[0], _OUTWARD_FACTOR * tried.z]))
        origin = around.scaled(log_unit)[output, 0]
        height = np.median(tried.scaled(log_unit)[output]) - origin
        if not height:
            return None
        plateau = _Plateau(output, log_unit, origin, height)
        changes = abs(plateau.shares(around)[1:] - plateau.shares(tried))
        if np.median(changes) > _MOST_CHANGE:
            return None
        tangents = cls(budget, plateau)
        ends = tangents._bisected(0 * tried.z, tried.z, _JUMP_BISECTIONS)
        before, behind = tangents.margin.values(np.array(ends))
        is_jump = np.median(before - behind) > _JUMP_SHARE
        return (
            tangents
            if is_jump and tangents._is_flat(tried.z[[(before - behind).argmax()]])
            else None
        )

    def _is_flat(self, z: Array) -> bool:
        """Whether the plane before one point is still the edge some way along it.

        The edge of a barrier option or of a count of defaults has countless small faces. FORM would
        list their corners for ever, while one normal law fits them all.
        """
        (plane,) = self.planes(z)[1]
        if not np.isfinite(plane).all():
            return False
        normal, depth = plane[:-1], plane[-1]
        noise = self.margin.budget.pilots.rng().standard_normal((_FLAT_PAIRS, normal.size))
        moved = depth / (z @ normal) * z + _FLAT_REACH * noise
        on_plane = moved + (depth - moved @ normal)[:, None] * normal
        before, behind = self.margin.values(
            on_plane + _FLAT_GAP * np.multiply.outer([[-1], [1]], normal)
        )
        return bool(np.mean((before > 0) & (behind <= 0)) > _FLAT_SHARE)

    def suit(self, point: Array) -> None:
        """Do nothing, since noise does not move a sign."""

    @property
    def room(self) -> int:
        budget = self.margin.budget
        return budget.room // _cost(budget.pilots.d)

    def planes(self, z: Array) -> tuple[Array, Array]:
        """Return a sign for each row of `z`, and a plane that is not finite before the edge."""
        n, d = z.shape
        margins, planes = self.margin.values(z), np.full((n, d + 1), np.nan)
        rows = np.flatnonzero(margins <= 0)
        if not rows.size:
            return margins, planes
        edges = np.mean(self._bisected(0 * z[rows], z[rows], _RAY_BISECTIONS), axis=0)
        rays = edges / np.linalg.norm(edges, axis=1, keepdims=True)
        middles = edges[:, None] + _SPACING * np.eye(d)
        reach = _MOST_SLOPE * _SPACING * rays[:, None]
        # The stretch is set off by half of its last part, so that no slope at all reads as 0.
        ends = middles + reach / 2**_LINE_BISECTIONS + np.multiply.outer([-1, 1], reach)
        roots = np.mean(self._bisected(ends[0], ends[1], _LINE_BISECTIONS), axis=0)
        normals = np.einsum("kjd,kd->kj", middles - roots, rays)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        planes[rows] = np.column_stack([normals, (normals * edges).sum(1)])
        return margins, planes

    def _bisected(self, before: Array, behind: Array, count: int) -> tuple[Array, Array]:
        """Halve the stretches between points before the edge and behind it, `count` times."""
        for _ in range(count):
            middle = (before + behind) / 2
            is_behind = (self.margin.values(middle) <= 0)[..., None]
            before, behind = (
                np.where(is_behind, before, middle),
                np.where(is_behind, middle, behind),
            )
        return before, behind


def _cost(d: int) -> int:
    """Return the evaluations of a plane, with a few to spare."""
    return _LINE_BISECTIONS * d + 2 * _RAY_BISECTIONS
