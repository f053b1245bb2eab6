"""Importance weights, from their logs."""

import numpy as np

from qmcpy_ais.arrays import Array, Indices

# `tempered` finds log₂ of its power to within this distance.
_LOG2_POWER_PRECISION = 0.1


def normalized(log_weights: Array) -> Array:
    """Return weights that sum to 1 along the last axis. At least one log-weight must be finite."""
    weights = np.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def effective_size(weights: Array) -> Array:
    """Return Kish's effective sample size of normalized weights, along the last axis."""
    return 1 / (weights * weights).sum(-1)


def systematic(weights: Array, count: int, offset: float) -> Indices:
    """Draw `count` rows by systematic resampling of normalized weights. `offset` is in [0, 1)."""
    return weights.cumsum()[:-1].searchsorted((np.arange(count) + offset) / count)


def tempered(log_weights: Array, size: float) -> tuple[Array, float]:
    """Raise weights to the highest power, up to 1, that leaves an effective sample size of `size`.

    Weights to a power below 1 describe a law part of the way from the proposal to the target: a
    shorter step, but one that rests on enough points. All of `log_weights` must be finite.

    Returns:
        The normalized weights, and the power.
    """
    weights = normalized(log_weights)
    if effective_size(weights) >= size:
        return weights, 1.0
    # Bisect on log₂ of the power, between 0 and a value that makes the weights all but equal.
    halvings = max(np.log2(np.ptp(log_weights) + 1), 0) + 3
    low, high = -halvings, 0.0
    while high - low > _LOG2_POWER_PRECISION:
        middle = (low + high) / 2
        if effective_size(normalized(2**middle * log_weights)) >= size:
            low = middle
        else:
            high = middle
    return normalized(2**low * log_weights), float(2**low)
