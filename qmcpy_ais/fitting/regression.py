"""Fitting a triangular map's log-density to the target's, by least squares.

This is efficient importance sampling (Richard and Zhang 2007). Where the map has the right form,
a few values fix it exactly, and so it holds down a neck that no point has reached. The places of
the points alone could never tell that much.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.proposals.triangular import Conditional, Design, Triangular, pooling

# Of Levenberg and Marquardt's steps: how many, the first damping, and a gain that is worth another.
_STEPS, _DAMPING, _GAIN = 12, 1e-2, 0.02
# Log-weights of this variance are as good as equal.
_EXACT = 1e-3
# A parameter needs so many effective points.
_POINTS = 3


def log_misfit(cloud: Cloud, log_weights: Array) -> float:
    """What their spread takes off a point's log-likelihood. A few far ones do not make it all."""
    return float(np.log(np.arcsinh(_centred(cloud, log_weights)) ** 2 @ cloud.weights + _EXACT) / 2)


def _centred(cloud: Cloud, values: Array) -> Array:
    values = values - Cloud(values[:, None], cloud.weights).quantile(1 / 2)
    return values - np.tanh(values) @ cloud.weights


def regressed(start: Triangular, cloud: Cloud, heights: Array) -> Triangular:
    """With the parameters under which the points and these log-densities are likeliest together.

    The points prevail where the form is wrong. The values alone would not mind a mass elsewhere.
    """
    fits, rows, root = start.conditionals, start.rows(cloud.z), np.sqrt(cloud.weights)
    ends = np.cumsum([_parameters(each) for each in fits])
    if _POINTS * ends[-1] > cloud.size:
        return start
    designs = [each.design(rows) for each in fits]

    def judged(fits: tuple[Conditional, ...]) -> tuple[float, Array]:
        logs = np.sum(list(map(_log_density, fits, designs, rows[1:])), axis=0)
        loss = log_misfit(cloud, heights - logs) - logs @ cloud.weights
        return float(loss), np.arcsinh(_centred(cloud, heights - logs))

    (loss, residuals), damping = judged(fits), _DAMPING
    for _ in range(_STEPS):
        scores = np.vstack(list(map(_scores, fits, designs, rows[1:])))
        gentle, variance = root / np.cosh(residuals), residuals**2 @ cloud.weights + _EXACT
        centred = gentle * (scores - (scores @ gentle**2)[:, None] / (gentle @ gentle))
        slope = centred @ (root * residuals) + variance * (scores @ cloud.weights)
        gram = (1 + 2 * variance) * (centred @ centred.T)
        while damping < _DAMPING**-2:
            step = np.linalg.solve(gram + damping * np.diag(gram.diagonal() + 1e-3), slope)
            if (new := judged(tried := tuple(map(_stepped, fits, np.split(step, ends[:-1])))))[
                0
            ] < loss:
                break
            damping *= 8
        else:
            break
        fits, gain, (loss, residuals), damping = tried, loss - new[0], new, damping / 8
        if gain < _GAIN and damping < _DAMPING:
            break
    return replace(start, conditionals=fits)


def _log_density(each: Conditional, design: Design, values: Array) -> Array:
    noise, log_slope = each.pull(design, values)
    return log_slope - noise**2 / 2


def _parameters(each: Conditional) -> int:
    """How many it has: the location's, the scale's, the floor, and the shape if it has one."""
    return len(each.terms) + len(each.scale_terms) + 1 + 2 * each.is_shaped


def _stepped(each: Conditional, step: Array) -> Conditional:
    location, scale, (floor, *shape) = np.split(
        step, np.cumsum([len(each.terms), len(each.scale_terms)])
    )
    a, b, skew, power = each.shape
    if shape:
        skew, power = np.clip(skew + shape[0], -2, 2), np.clip(power + shape[1], 1, 3)
    return Conditional(
        each.terms,
        each.coefficients + location,
        each.scale_terms,
        each.scale_coefficients + scale,
        each.floor * float(np.exp(np.clip(floor, -3, 3))),
        np.array([a, b, skew, power]),
    )


def _scores(each: Conditional, design: Design, values: Array) -> Array:
    """The derivatives of its log-density by its parameters."""
    (location, scale), (a, b, skew, power) = each.moments(design), each.shape
    residual, shape = ((values - location) / scale - a) / b, []
    slope = -residual
    if each.is_shaped:
        angle = (np.arcsinh(residual) - skew) / power
        by_angle = (np.tanh(angle) - np.sinh(2 * angle) / 2) / power
        slope = by_angle / np.sqrt(1 + residual**2) - residual / (1 + residual**2)
        shape = [-by_angle, -by_angle * angle - 1 / power]
    by_location, by_precision = -slope / (b * scale), (1 + slope * (residual + a / b)) / 2
    kinds, (_, root, share) = each.terms[:, 3], (factors := pooling(each.floor * scale**2))
    # The floor's share moves the location too.
    middle, last = ((each.coefficients * (kinds == k)) @ design[0] for k in (1, 2))
    by_share = by_location * root * (middle * (1 / 2 - share) + last * root)
    by_scale = design[1] * (by_precision * (1 - share) - by_share)
    by_floor = by_precision * share + by_share
    return np.vstack([by_location * design[0] * factors[kinds], by_scale, by_floor, *shape])
