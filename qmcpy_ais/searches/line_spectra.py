"""Measure the integrand's spectra along lines, over one period of each periodizing density.

The lines run along input coordinates of a proposal, through points of a cloud. The module
`fitting.spectra` turns the spectra into a choice of densities and of a lattice.
"""

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.spectra import nodes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.proposals import Proposal

# The most pairs of points that are evaluated to show how much the other coordinates matter.
PAIRS = 64


def lines_along(
    budget: PilotBudget, base: Proposal, dims: tuple[int, ...], cloud: Cloud, count: int
) -> Array:
    """Measure `Spectra.lines` on up to `count` lines along each of the inputs `dims` of `base`."""
    positions, log_weights = nodes()
    noise = base.pull(cloud.z[cloud.spaced(count)])[0]
    rows = []
    for j in dims:
        inputs = np.repeat(noise, positions.size, axis=0)
        inputs[:, j] = np.tile(positions.ravel(), len(noise))
        rows.append(_weighted_values(budget, base, inputs, log_weights))
    return np.array(rows)


def rest_beside(budget: PilotBudget, base: Proposal, dims: tuple[int, ...], cloud: Cloud) -> float:
    """Estimate the relative variance that comes from all coordinates outside `dims`.

    This is their total effect, by the estimator of Jansen (1999). It is half the mean squared
    difference within pairs of points that agree in `dims` and are independent elsewhere.
    """
    if len(dims) == base.d:
        return 0.0
    noise = base.pull(cloud.z[cloud.spaced(PAIRS)])[0]
    inputs = np.stack([noise, budget.pilots.rng().standard_normal(noise.shape)], axis=1)
    inputs[:, 1, dims] = noise[:, dims]
    pairs = _weighted_values(budget, base, inputs.reshape(-1, base.d), np.zeros(2))
    return float(np.mean(np.diff(pairs) ** 2) / 2)


def _weighted_values(
    budget: PilotBudget, base: Proposal, inputs: Array, log_weights: Array
) -> Array:
    """Evaluate the weighted integrand at the points to which `base` maps some inputs.

    The inputs come in groups of `log_weights.size` rows, such as a line or a pair. The
    `log_weights` are added to those of `base` within each group.

    Returns:
        The weighted values less the target's baseline, for each output that matters and each group.
        The shape is `(outputs * groups, *log_weights.shape)`, and each group is scaled so that its
        largest absolute value is 1.
    """
    target = budget.target
    points, base_log_weight = base.push(inputs)
    sample = budget.probe(points)
    outputs = target.served
    logs = (sample.log_sizes(target.baseline) + base_log_weight)[outputs]
    logs = logs.reshape(-1, log_weights.size) + log_weights.ravel()
    signs = np.sign(sample.values - target.baseline[:, None])[outputs].reshape(logs.shape)
    largest = np.maximum(logs.max(1, keepdims=True), -1e300)  # finite for a group of zeros too
    return np.reshape(signs * np.exp(logs - largest), (-1, *log_weights.shape))
