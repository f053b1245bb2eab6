"""Telling separate regions apart, in tens of dimensions too."""

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.normal import LowRankNormal, fit_normal, noise_band

# A cluster has at least so many effective points, and a valley is so many standard errors deep.
LEAST_SIZE, _DEEP = 6, 2.2
# A direction this much wider than the nominal law may hold several regions.
_WIDE = 1.1


def find_clusters(
    cloud: Cloud, most: int, basis: Array | None = None
) -> list[tuple[LowRankNormal, Indices]]:
    """Split a cloud until each part is one region: a normal for each, and its rows."""
    done: list[tuple[LowRankNormal, Indices]] = []
    waiting = [np.arange(len(cloud.z))]
    while waiting:
        rows = waiting.pop(0)
        part = cloud.part(rows)
        normal = fit_normal(part, basis)
        side = _split(part, normal) if len(done) + len(waiting) + 1 < most else None
        if side is None:
            done.append((normal, rows))
        else:
            waiting += [rows[side], rows[~side]]
    return done


def _split(cloud: Cloud, normal: LowRankNormal) -> Mask | None:
    """The points on one side of a valley, if there is one."""
    if cloud.size < 3 * LEAST_SIZE:
        return None
    scales = normal.all_scales
    # Separate regions show as a direction that is wider than the rest, or than the nominal law.
    usual = min(np.median(scales), 1) if scales.size > 2 else 0
    if normal.scales.max() ** 2 < noise_band(cloud)[1] * usual**2 and normal.rest < _WIDE:
        return None
    for axis in normal.axes[np.argsort(-normal.scales)[:2]]:
        depth, side = _cut((cloud.z - cloud.mean) @ axis, cloud.weights)
        if depth > _DEEP:
            return side
    return None


def _cut(position: Array, weights: Array) -> tuple[float, Mask]:
    """The likeliest cut of a line into two normal groups: the valley between, and one side."""
    order = np.argsort(position)
    x, w = position[order], weights[order]
    terms = np.array([w, w * x, w * x * x, w * w])
    below, above = terms.cumsum(1)[:, :-1], terms[:, ::-1].cumsum(1)[:, -2::-1]
    share, first, second, squares = np.array([below, above]).swapaxes(0, 1) + 1e-300
    means = first / share
    # The floor keeps a few close points from passing for a narrow group.
    variances = np.maximum(second / share - means**2, 0) + 0.03 * terms[2].sum() + 1e-300
    cost = (share * np.log(variances / np.maximum(share, 1e-100) ** 2)).sum(0)
    cost[(share**2 < LEAST_SIZE * squares).any(0)] = np.inf
    best = cost.argmin()
    depth = _valley(x, w, means[:, best], np.sqrt(variances[:, best]))
    return depth if np.isfinite(cost[best]) else -np.inf, position > x[best]


def _valley(x: Array, weights: Array, means: Array, deviations: Array) -> float:
    """By how many standard errors the lesser of two humps is more than twice the pass between."""
    distance = means[1] - means[0]
    places = np.append(means, means[0] + distance * deviations[0] / deviations.sum())
    windows = abs(x - places[:, None]) <= distance / 6
    masses, squares = windows @ weights, windows @ weights**2
    errors = np.sqrt(squares[:2] + 4 * squares[2] + 1e-300)
    return float(((masses[:2] - 2 * masses[2]) / errors).min())
