"""The nearest points of failure, by the Hasofer–Lind–Rackwitz–Fiessler iteration of FORM.

It jumps to the point of the tangent plane that is nearest the origin. From within the event it
stops short of leaving it, and keeps the planes that it meets. So it finds the corners of parallel
systems too, and never reads another margin, whatever the units of that are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.fitting.components import MOST_COMPONENTS, Component
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import SAME_DESIGN_POINT

_STEP, _MOST_STEPS = 1e-6, 16
# The mean of a region lies about this far behind its faces. An iteration ends this near its aim.
_BEHIND = 0.2
# One that aims this far out is lost.
_LOST = 50.0
# A plane replaces those of its own curved face, or of the far side of a band, by this cosine.
_PARALLEL = 0.9
# A line search takes so many rounds of these parts of the way.
_ROUNDS, _PARTS = 4, np.arange(1, 9) / 8
# So many starts go at once. Of those that find no end, so many give a guess.
_BATCH, _GUESSES = 6, 2


class DesignPoints(NamedTuple):
    """This is what FORM has found from some starts.

    Attributes:
        points: The new design points.
        components: A component behind each of them.
        beyond: Which starts lie beyond one of them.
        guesses: Components at the first aims of iterations that found no end, as in a thin band.
            It is `None` if every iteration of the last batch has ended.
    """

    points: list[Array]
    components: list[Component]
    beyond: Mask
    guesses: list[Component] | None


def design_points(budget: PilotBudget, starts: Array, known: Sequence[Component]) -> DesignPoints:
    """Iterate from batch after batch of starts, until one leads to nothing new."""
    points = []
    normals, count = [each.normal for each in known], -1
    beyond, tried = np.zeros((2, len(starts)), dtype=bool)
    while count < len(normals) <= MOST_COMPONENTS or count < 0:
        # One start is enough for the usual event, and shows which others would lead elsewhere.
        alone = not (normals or tried.any()) and len(starts) > 1
        rows = np.flatnonzero(~(beyond | tried))[: 1 if alone else _BATCH]
        count = len(normals) - alone
        (ends, aims), tried[rows] = _iterate(budget, starts[rows]), True
        for aim, planes in ends.values():
            if all(np.linalg.norm(aim - each.mean) > SAME_DESIGN_POINT for each in normals):
                axes = np.linalg.qr(np.vstack([aim, planes[:, :-1]]).T)[0].T[: len(planes)]
                points.append(_nearest(planes, 0))
                normals.append(LowRankNormal(aim, axes, np.ones(len(axes))))
                beyond |= (starts @ planes[:, :-1].T > planes[:, -1] - 2 * _BEHIND).all(1)
    lost = [aim for aim in np.delete(aims, list(ends), axis=0) if aim.any()][:_GUESSES]
    guesses = [Component(LowRankNormal.round(a)) for a in lost] if len(ends) < len(aims) else None
    components = [Component(each, anchored=True) for each in normals[len(known) :]]
    return DesignPoints(points, components, beyond, guesses)


def _iterate(budget: PilotBudget, z: Array) -> tuple[dict[int, tuple[Array, Array]], Array]:
    """By row, where iterations end and the planes (a, b) there, with a·z ≥ b; and first aims."""
    d, rows, first = z.shape[1], np.arange(len(z)), np.zeros_like(z)
    ends: dict[int, tuple[Array, Array]] = {}
    met = [np.zeros((0, d + 1))] * len(z)
    for step in range(_MOST_STEPS):
        if not len(z := z[: budget.room // (d + 2)]):
            break
        values = budget.around(z, _STEP, lambda points: points.safety_margin)
        with np.errstate(all="ignore"):
            slopes = (values[:, 1:] - values[:, :1]) / _STEP
            tangents = np.column_stack([-slopes, values[:, 0] - (slopes * z).sum(1)])
            tangents /= np.linalg.norm(slopes, axis=1, keepdims=True)
        met = [
            np.vstack([old[abs(old[:, :-1] @ new[:-1]) < _PARALLEL], new])
            for old, new in zip(met, tangents, strict=False)
        ]
        aims, inside = np.array(list(map(_nearest, met))), values[:, 0] <= 0
        lengths = np.linalg.norm(aims, axis=1)
        sound = (lengths > _BEHIND) & (lengths < _LOST)
        parts = (sound & (np.linalg.norm(aims - z, axis=1) > _BEHIND)).astype(float)
        ends |= {rows[k]: (aims[k], met[k]) for k in np.flatnonzero(sound & (parts == 0))}
        if not step:
            first[: len(z)][sound] = aims[sound]
        if (bound := inside & (parts > 0)).any():
            parts[bound] = _within(budget, z[bound], aims[bound])
        met = [met[k][: len(met[k]) * inside[k]] for k in np.flatnonzero(parts)]
        z, rows = (z + parts[:, None] * (aims - z))[parts > 0], rows[np.flatnonzero(parts)]
    return ends, first


def _nearest(planes: Array, behind: float = _BEHIND) -> Array:
    """The nearest point behind all planes, by Lawson and Hanson's least distance programming."""
    if not np.isfinite(planes).all():
        return np.zeros(planes.shape[1] - 1)
    system = np.column_stack([planes[:, :-1], planes[:, -1] + behind]).T
    unit = np.eye(1, len(system), len(system) - 1)[0]
    residual = system @ nnls(system, unit, maxiter=64 * _MOST_STEPS)[0] - unit
    return np.asarray(residual[:-1] / max(-residual[-1], 1e-300))


def _within(budget: PilotBudget, z: Array, aims: Array) -> Array:
    """For each row, the part of the way to its aim that lies in the event."""
    parts = (np.asarray(budget.probe(aims).safety_margin) <= 0).astype(float)
    rows = np.flatnonzero(parts == 0)
    for length in float(_PARTS.size) ** -np.arange(_ROUNDS * bool(rows.size)):
        if budget.room < rows.size * _PARTS.size:
            break
        tried = np.minimum(parts[rows, None] + length * _PARTS, 1)
        safety_margin = budget.probe(
            z[rows, None] + tried[..., None] * (aims - z)[rows, None]
        ).safety_margin
        parts[rows] += length * (np.asarray(safety_margin) <= 0).reshape(tried.shape).cumprod(
            1
        ).mean(1)
    return np.minimum(parts, 1)
