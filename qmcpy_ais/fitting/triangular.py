"""A sparse triangular map for a cloud: the order of the coordinates, and then each one's law."""

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.conditional import fit_conditional, log_sizes
from qmcpy_ais.proposals.triangular import Triangular

# A term must add so much log-likelihood, and the log of the dimension: more than the best of many
# useless ones would.
_GAIN = 3.0
# The order is chosen for so many leading coordinates, on values clipped to so many sd.
_LEADING, _CLIPPED = 24, 5.0
# A quadratic form needs so many points for each term, and is a bend if it explains this share.
_PER_TERM, _BENT = 3, 0.15


def fit_triangular(cloud: Cloud, size: float) -> tuple[Triangular, int]:
    """For a cloud that is worth `size` independent points. Also gives the parameters' number."""
    d, unit, weights = cloud.z.shape[1], np.linalg.norm(cloud.spread, axis=0), cloud.weights
    standard, least = ((cloud.z - cloud.mean) / unit).T, (_GAIN + np.log(d)) / size
    order = _order(standard, weights, least)
    rows = np.vstack([np.ones(len(cloud.z)), standard[order]])
    fits = [fit_conditional(rows[: j + 1], rows[j + 1], weights, least) for j in range(d)]
    count = sum(len(each.terms) + len(each.scale_terms) + 2 * each.is_shaped for each in fits)
    return Triangular(cloud.mean, np.diag(unit)[order], tuple(fits)), count


def fit_turned(cloud: Cloud, size: float) -> tuple[Triangular, int] | None:
    """The same on axes of its own, if the cloud is clearly bent: a ridge may run across the inputs.

    Canonical correlations show the linear forms that quadratic ones predict. The principal axes of
    those quadratic forms then come first.
    """
    d, root = cloud.z.shape[1], np.sqrt(cloud.weights)[:, None]
    first, second = np.triu_indices(d)
    if not (d > 1 and _PER_TERM * first.size < size and cloud.factor.diagonal().all()):
        return None
    white = np.linalg.solve(cloud.factor.T, (cloud.z - cloud.mean).T).T
    squares = white[:, first] * white[:, second]
    squares = root * (squares - cloud.weights @ squares)
    forms = np.linalg.lstsq(squares.T @ squares, squares.T @ (root * white))[0]
    shares, linear = np.linalg.eigh((root * white).T @ squares @ forms)
    if not (bent := shares > _BENT + 2 * first.size / size).any():
        return None
    matrices = np.zeros((bent.sum(), d, d))
    matrices[:, first, second] = (forms @ linear[:, bent]).T
    matrices += matrices.swapaxes(1, 2)
    axes = np.linalg.svd(matrices.reshape(-1, d))[2]
    fit, count = fit_triangular(Cloud(white @ axes.T, cloud.weights), size)
    factor = axes @ cloud.factor
    turned = Triangular(cloud.mean + fit.centre @ factor, fit.factor @ factor, fit.conditionals)
    return turned, count + d * (d + 1) // 2


def _standardized(rows: Array, weights: Array) -> Array:
    centred = rows - (rows @ weights)[:, None]
    return centred / np.sqrt(centred**2 @ weights + 1e-300)[:, None]


def _order(rows: Array, weights: Array, least: float) -> Indices:
    """Next comes the coordinate that tells most of the others' locations and scales.

    They then lose what it explains, as in DirectLiNGAM (Shimizu et al. 2011).
    """
    left, order = np.arange(len(rows)), list[int]()
    while left.size > 1 and len(order) < _LEADING:
        rows = _standardized(rows, weights)
        line = _standardized(rows.clip(-_CLIPPED, _CLIPPED), weights)
        square = _standardized(line**2 - line * (line**3 @ weights)[:, None], weights)
        logs, features = log_sizes(rows), np.array([line, square]) * weights
        locations, scales = features @ line.T, features @ _standardized(logs, weights).T
        gains = -np.log((1 - np.array([locations**2, scales**2]).sum(1)).clip(1e-12)) / 2
        gains *= (gains > least) & ~np.eye(left.size, dtype=bool)
        # Linear terms can take any order, but only a coordinate that comes first can scale others.
        hubs = (gains[1] > gains[1].T).sum(1) >= max(2, left.size / 3)
        totals = gains[1].sum(1) * hubs if hubs.any() else gains.sum((0, 2))
        if not totals.any():
            break
        k, own = totals.argmax(), np.array([line[totals.argmax()], square[totals.argmax()]])
        order.append(left[k])
        clear = locations[:, k] ** 2 > 2 * least
        rows = rows - (features[:, k] @ rows.T * clear).T @ own
        logs = log_sizes(rows := _standardized(rows, weights))
        slopes = logs @ features[0, k] * (scales[0, k] ** 2 > 2 * least)
        rows, left = (
            np.delete(rows / np.exp(np.outer(slopes, own[0]) / 2), k, 0),
            np.delete(left, k),
        )
    return np.append(order, left).astype(np.intp)
