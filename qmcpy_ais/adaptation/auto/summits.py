"""The modes of a sharply peaked smooth target, such as a posterior, by ascent from many starts.

Cross-entropy steps shrink onto one peak of several, and need very many points to learn a long,
thin shape. Quasi-Newton ascents find each peak, and Laplace's approximation gives its shape.
"""

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump
from qmcpy_ais.adaptation.auto.study import Study
from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import tempered

_STEP = 1e-7
_LENGTHS = 2.0 ** np.array([-24, -18, -13, -9, -6, -4, -2.5, -1.5, -0.7, 0, 1, 2.5, 5])
_LARGEST_HESSIAN = 128
_MOST_SUMMITS = 32
# A summit this far below the highest, in log mass, holds nothing.
_DEPTH = 30.0


class _OutOfRoom(Exception):
    pass


def is_peaked(study: Study, sample: Sample) -> bool:
    """Whether the target varies so much that the sample cannot show its modes."""
    log_mass = study.target.log_height(sample) + sample.log_weight
    log_mass = log_mass[np.isfinite(log_mass)]
    return log_mass.size >= 16 and tempered(log_mass, log_mass.size / 5)[1] < 0.5


def find_summits(study: Study, sample: Sample) -> tuple[list[Bump], bool]:
    """A bump at each mode that the sample's points lead to, and whether the search could end."""
    heights = study.target.log_height(sample)
    rows = np.flatnonzero(np.isfinite(heights))
    # The highest points may all lie in one basin, so every other start is arbitrary.
    ranked = rows[np.argsort(-heights[rows], kind="stable")]
    starts = sample.z[np.column_stack([ranked, rows]).ravel()]
    batch = int(np.clip(600 / study.pilots.d, 12, 32))
    found: list[tuple[Bump, float]] = []
    try:
        while len(starts) and len(found) < _MOST_SUMMITS:
            known = len(found)
            now, starts = np.split(starts, [batch if found else 1])
            for top in _ascend(study, now, [bump for bump, _ in found]):
                if not _within(top[None], [bump for bump, _ in found])[0]:
                    found.append(_laplace(study, top))
            if all(mass < max(m for _, m in found) - _DEPTH for _, mass in found[known:]):
                break
        ended = len(found) < _MOST_SUMMITS
    except _OutOfRoom:
        ended = False
    return [bump for bump, mass in found if mass >= max(m for _, m in found) - _DEPTH], ended


def _heights(study: Study, z: Array) -> Array:
    """log of the target's density at points of any batch shape."""
    flat, parts = z.reshape(-1, z.shape[-1]), []
    if len(flat) > study.room:
        raise _OutOfRoom
    for first in range(0, len(flat), rows := study.affordable(2**30)):
        parts.append(study.target.log_height(study.pilots.probe(flat[first : first + rows])))
    return np.concatenate(parts).reshape(z.shape[:-1]) - (z * z).sum(-1) / 2


def _within(z: Array, bumps: list[Bump]) -> Mask:
    """Which points lie in the core of a known bump."""
    inside = np.zeros(len(z), dtype=bool)
    for bump in bumps:
        inside |= (bump.proposal.pull(z)[0] ** 2).sum(1) < 6
    return inside


def _ascend(study: Study, z: Array, known: list[Bump]) -> list[Array]:
    """BFGS from all the rows at once. Gives the tops, except of ascents that reach a known bump."""
    d, tops = z.shape[1], []
    # The shape of one peak is a good guess for the others.
    inverse = np.tile(known[0].covariance if known else np.eye(d), (len(z), 1, 1))
    moved = before = np.zeros_like(z)
    for _ in range(20 + 3 * min(d, _LARGEST_HESSIAN)):
        around = _heights(study, z[:, None] + _STEP * np.eye(d + 1, d, -1))
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num((around[:, 1:] - around[:, :1]) / _STEP, posinf=0, neginf=0)
        inverse = _updated(inverse, moved, before - slope)
        direction = np.einsum("sij,sj->si", inverse, slope)
        direction *= 8 / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 8)
        steps = _LENGTHS[:, None] * direction[:, None]
        line = _heights(study, z[:, None] + steps)
        moved, gain = steps[np.arange(len(z)), line.argmax(1)], line.max(1) - around[:, 0]
        rising = gain > 1e-3
        tops += list(z[~rising])
        going = rising & ~_within(z + moved, known)
        z, moved, before, inverse = (z + moved)[going], moved[going], slope[going], inverse[going]
        if not len(z):
            break
    return tops + list(z)


def _updated(inverse: Array, moved: Array, change: Array) -> Array:
    """The BFGS update of inverse Hessians, for those steps that met a positive curvature."""
    curvature = (moved * change).sum(1)
    rate = np.where(curvature > 0, 1 / np.maximum(curvature, 1e-100), 0)[:, None, None]
    image = np.einsum("sij,sj->si", inverse, change)
    cross = moved[:, :, None] * image[:, None]
    outer = moved[:, :, None] * moved[:, None]
    weight = 1 + rate * (change * image).sum(1)[:, None, None]
    return inverse + rate * (weight * outer - cross - cross.swapaxes(1, 2))


def _laplace(study: Study, top: Array) -> tuple[Bump, float]:
    """The Gaussian with the target's curvature at a top, and the log of its mass."""
    d = top.size
    height = float(_heights(study, top[None])[0])
    if d > _LARGEST_HESSIAN:
        return Bump.round(top), height
    axes, scales = np.eye(d), np.full(d, 1e-3)
    first, second = np.triu_indices(d, 1)
    # The second pass steps half a standard deviation along the axes that the first one found.
    for again in (False, True):
        steps = axes * scales[:, None] / 2
        steps = np.vstack([steps, steps[first] + steps[second]])
        drops = 2 * height - _heights(study, top + np.array([steps, -steps])).sum(0)
        if not np.isfinite(drops).all():  # a wall: cross-entropy steps must find the shape
            return Bump.round(top, float(min(scales.max(), 1)) if again else 1.0), height
        precision = np.diag(drops[:d])
        precision[first, second] = (drops[d:] - drops[first] - drops[second]) / 2
        precision[second, first] = precision[first, second]
        rates, turn = np.linalg.eigh(4 * precision / np.outer(scales, scales))
        axes, scales = turn.T @ axes, np.where(rates > 1e-8, rates, 0.5) ** -0.5
    return Bump(top, axes, scales), height + float(np.log(scales).sum())
