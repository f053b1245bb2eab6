"""Fit a triangular map's log-density to the target's, by least squares.

This is efficient importance sampling (Richard and Zhang 2007). Where the map has the right form,
a few values of the target fix it exactly, and so it holds down a neck that no point has reached.
The places of the points alone could never tell that much.

The least squares are solved by Levenberg and Marquardt's method.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.proposals.triangular import Conditional, Design, Triangular, pooling

# The most steps of Levenberg and Marquardt's method.
_MOST_STEPS = 12
# The damping of the first step, as a multiple of the diagonal of the normal equations.
_FIRST_DAMPING = 1e-2
# The method gives up when no step with less damping than this lowers the loss.
_MOST_DAMPING = 1e4
# The damping grows by this factor after a step that fails, and falls by it after one that succeeds.
_DAMPING_FACTOR = 8
# A lightly damped step that gains less log-likelihood than this for each point is the last.
_LEAST_GAIN = 0.02
# Log-weights of this variance are as good as equal.
_NEGLIGIBLE_VARIANCE = 1e-3
# The effective points that the regression needs for each parameter.
_POINTS_PER_PARAMETER = 3


def log_misfit(cloud: Cloud, log_weights: Array) -> float:
    """Return what the spread of some log-weights takes off the log-likelihood of a point.

    This is about the log of their standard deviation over the cloud. Deviations go through arcsinh,
    so that a few far ones do not make up the whole.
    """
    variance = np.arcsinh(_centred(cloud, log_weights)) ** 2 @ cloud.weights
    return float(np.log(variance + _NEGLIGIBLE_VARIANCE) / 2)


def _centred(cloud: Cloud, values: Array) -> Array:
    """Subtract a robust centre from values at a cloud's points: the median, with one correction."""
    values = values - Cloud(values[:, None], cloud.weights).quantile(1 / 2)
    return values - np.tanh(values) @ cloud.weights


def regressed(start: Triangular, cloud: Cloud, heights: Array) -> Triangular:
    """Refit a map so that a cloud's points and the target's log-densities are likeliest together.

    The log-densities at the points are the `heights`. The places of the points prevail where the
    map's form is wrong: the heights alone would not mind if the map put mass elsewhere. The map
    `start` keeps its terms, and is returned unchanged if the points are too few.
    """
    fits = start.conditionals
    rows = start.rows(cloud.z)
    root = np.sqrt(cloud.weights)
    ends = np.cumsum([_parameter_count(each) for each in fits])
    if _POINTS_PER_PARAMETER * ends[-1] > cloud.size:
        return start
    designs = [each.design(rows) for each in fits]

    def judged(fits: tuple[Conditional, ...]) -> tuple[float, Array]:
        """Return the loss of some conditionals, and their residuals after arcsinh."""
        logs = np.sum(list(map(_log_density, fits, designs, rows[1:])), axis=0)
        loss = log_misfit(cloud, heights - logs) - logs @ cloud.weights
        return float(loss), np.arcsinh(_centred(cloud, heights - logs))

    loss, residuals = judged(fits)
    damping = _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        scores = np.vstack(list(map(_scores, fits, designs, rows[1:])))
        # The derivative of arcsinh makes points with large residuals count for less.
        robust_root = root / np.cosh(residuals)
        variance = residuals**2 @ cloud.weights + _NEGLIGIBLE_VARIANCE
        mean_scores = (scores @ robust_root**2)[:, None] / (robust_root @ robust_root)
        centred = robust_root * (scores - mean_scores)
        # The first term comes from the misfit, and the second from the likelihood of the places.
        slope = centred @ (root * residuals) + variance * (scores @ cloud.weights)
        gram = (1 + 2 * variance) * (centred @ centred.T)
        while damping < _MOST_DAMPING:
            step = np.linalg.solve(gram + damping * np.diag(gram.diagonal() + 1e-3), slope)
            new_fits = tuple(map(_stepped, fits, np.split(step, ends[:-1])))
            new_loss, new_residuals = judged(new_fits)
            if new_loss < loss:
                break
            damping *= _DAMPING_FACTOR
        else:  # no step lowers the loss
            break
        gain = loss - new_loss
        fits, loss, residuals = new_fits, new_loss, new_residuals
        damping /= _DAMPING_FACTOR
        if gain < _LEAST_GAIN and damping < _FIRST_DAMPING:
            break
    return replace(start, conditionals=fits)


def _log_density(each: Conditional, design: Design, values: Array) -> Array:
    """Return a conditional's log-density at some values, up to a constant."""
    noise, log_slope = each.pull(design, values)
    return log_slope - noise**2 / 2


def _parameter_count(each: Conditional) -> int:
    """Count the parameters of a conditional that the regression moves.

    In order, they are the coefficients of the location, those of the scale, the log of the constant
    part of the precision, and the skew and the power of the shape unless that is normal.
    """
    shape_parameters = 2 if each.is_shaped else 0
    return len(each.terms) + len(each.scale_terms) + 1 + shape_parameters


def _stepped(each: Conditional, step: Array) -> Conditional:
    """Return a conditional after a step in its parameters, ordered as in `_parameter_count`."""
    ends = np.cumsum([len(each.terms), len(each.scale_terms)])
    location_step, scale_step, (log_constant_step, *shape_step) = np.split(step, ends)
    a, b, skew, power = each.shape
    if shape_step:
        skew = np.clip(skew + shape_step[0], -2, 2)
        power = np.clip(power + shape_step[1], 1, 3)
    return Conditional(
        each.terms,
        each.coefficients + location_step,
        each.scale_terms,
        each.scale_coefficients + scale_step,
        each.floor * float(np.exp(np.clip(log_constant_step, -3, 3))),
        np.array([a, b, skew, power]),
    )


def _scores(each: Conditional, design: Design, values: Array) -> Array:
    """Return the derivatives of a conditional's log-density, with shape `(parameters, n)`.

    A variable named `by_x` holds the derivative of the log-density with respect to x.
    """
    location, scale = each.moments(design)
    a, b, skew, power = each.shape
    residual = ((values - location) / scale - a) / b
    by_residual = -residual
    by_shape = []
    if each.is_shaped:
        angle = (np.arcsinh(residual) - skew) / power
        by_arcsinh = (np.tanh(angle) - np.sinh(2 * angle) / 2) / power
        by_residual = by_arcsinh / np.sqrt(1 + residual**2) - residual / (1 + residual**2)
        by_shape = [-by_arcsinh, -by_arcsinh * angle - 1 / power]
    by_location = -by_residual / (b * scale)
    by_log_precision = (1 + by_residual * (residual + a / b)) / 2
    # The constant's share of the precision moves the location too, through the pooled terms.
    kinds = each.terms[:, 3]
    factors = pooling(each.floor * scale**2)
    _, root, share = factors
    non_centred, centred = ((each.coefficients * (kinds == k)) @ design[0] for k in (1, 2))
    by_logit_share = by_location * root * (non_centred * (1 / 2 - share) + centred * root)
    by_coefficients = by_location * design[0] * factors[kinds]
    by_scale_coefficients = design[1] * (by_log_precision * (1 - share) - by_logit_share)
    by_log_constant = by_log_precision * share + by_logit_share
    return np.vstack([by_coefficients, by_scale_coefficients, by_log_constant, *by_shape])
