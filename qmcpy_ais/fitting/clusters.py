"""Tell the separate regions of a cloud apart, in tens of dimensions too.

The cloud is projected on its widest axes, and cut in two where a projection shows a valley between
two humps. Each part is then treated in the same way.
"""

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.normal import LowRankNormal, fit_normal, noise_band

# The fewest effective points that a cluster may have.
LEAST_SIZE = 6
# The depth, in standard errors, that a valley must exceed to separate two clusters.
_LEAST_VALLEY_DEPTH = 2.2
# A direction with this standard deviation, where the nominal law has 1, may hold several regions.
_WIDE_SCALE = 1.1
# The share of the whole variance that is added to the variance of each side of a cut. It keeps a
# few close points from passing for a narrow group.
_ADDED_VARIANCE_SHARE = 0.03


def find_clusters(
    cloud: Cloud, most: int, basis: Array | None = None
) -> list[tuple[LowRankNormal, Indices]]:
    """Split a cloud until each part is one region, or until there are `most` parts.

    Returns:
        For each part, a normal fitted to it and its rows in the cloud. The fits use `basis` as
        `Cloud.centre` does.
    """
    done: list[tuple[LowRankNormal, Indices]] = []
    waiting = [np.arange(len(cloud.z))]
    while waiting:
        rows = waiting.pop(0)
        part = cloud.part(rows)
        normal = fit_normal(part, basis)
        has_room = len(done) + len(waiting) + 1 < most
        side = _split(part, normal) if has_room else None
        if side is None:
            done.append((normal, rows))
        else:
            waiting += [rows[side], rows[~side]]
    return done


def _split(cloud: Cloud, normal: LowRankNormal) -> Mask | None:
    """Mark the points on one side of a valley, or return `None` if the cloud shows no valley."""
    if cloud.size < 3 * LEAST_SIZE:
        return None
    scales = normal.all_scales
    # Separate regions show as a direction that is wider than the rest, or than the nominal law.
    usual_scale = min(np.median(scales), 1) if scales.size > 2 else 0
    largest_by_chance = noise_band(cloud)[1] * usual_scale**2
    if normal.scales.max() ** 2 < largest_by_chance and normal.rest < _WIDE_SCALE:
        return None
    two_widest = np.argsort(-normal.scales)[:2]
    for axis in normal.axes[two_widest]:
        depth, side = _cut((cloud.z - cloud.mean) @ axis, cloud.weights)
        if depth > _LEAST_VALLEY_DEPTH:
            return side
    return None


def _cut(position: Array, weights: Array) -> tuple[float, Mask]:
    """Find the likeliest cut of centred points on a line into two normal groups.

    Returns:
        The depth of the valley between the groups, and a mask of the points above the cut. The
        depth is −∞ if no cut leaves `LEAST_SIZE` effective points on both sides.
    """
    order = np.argsort(position)
    x, w = position[order], weights[order]
    terms = np.array([w, w * x, w * x * x, w * w])
    below = terms.cumsum(1)[:, :-1]
    above = terms[:, ::-1].cumsum(1)[:, -2::-1]
    # Each of these sums has shape (2, n − 1): a row for each side, and a column for each cut.
    share, first, second, squared_weights = np.array([below, above]).swapaxes(0, 1) + 1e-300
    means = first / share
    added_variance = _ADDED_VARIANCE_SHARE * terms[2].sum()
    variances = np.maximum(second / share - means**2, 0) + added_variance + 1e-300
    # Up to a constant, the cost is −2 times the log-likelihood of the two groups.
    cost = (share * np.log(variances / np.maximum(share, 1e-100) ** 2)).sum(0)
    cost[(share**2 < LEAST_SIZE * squared_weights).any(0)] = np.inf
    best = cost.argmin()
    depth = _valley_depth(x, w, means[:, best], np.sqrt(variances[:, best]))
    return depth if np.isfinite(cost[best]) else -np.inf, position > x[best]


def _valley_depth(x: Array, weights: Array, means: Array, deviations: Array) -> float:
    """Return by how many standard errors both humps exceed twice the valley between them.

    The heights are the masses in three windows of equal width. Two lie at the `means`, and the
    third lies between them, as many standard `deviations` from the one as from the other.
    """
    distance = means[1] - means[0]
    places = np.append(means, means[0] + distance * deviations[0] / deviations.sum())
    windows = abs(x - places[:, None]) <= distance / 6
    masses = windows @ weights
    variances = windows @ weights**2
    errors = np.sqrt(variances[:2] + 4 * variances[2] + 1e-300)
    return float(((masses[:2] - 2 * masses[2]) / errors).min())
