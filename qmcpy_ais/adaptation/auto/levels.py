"""Reaching a rare event by levels of its limit state."""

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.weights import effective_size, normalized


def next_level(guide: Array, log_weight: Array, size: float) -> Array:
    """Log-weights toward a smoothed event: the sharpest one that keeps an effective sample size.

    The indicator of guide ≤ 0 becomes 1 / (1 + exp(t · guide)). Far from the event that is an
    exponential tilt, which moves a Gaussian without narrowing it, so the steps do not stall.
    """
    low, high = np.quantile(guide, [0.05, 0.5])
    if not high > low:
        low, high = guide.min(), guide.max()
    if not high > low:
        return log_weight
    sharpness = 2.0 ** np.arange(-4, 9, 0.5) / (high - low)
    for _ in range(2):
        log_masses = log_weight - np.logaddexp(0, sharpness[:, None] * guide)
        sizes = effective_size(normalized(log_masses))
        best = np.flatnonzero(sizes >= min(size, 0.7 * sizes.max()))[-1]
        near = sharpness[best]
        sharpness = near * 2.0 ** np.linspace(-0.25, 0.5, 13)
    return log_masses[best]
