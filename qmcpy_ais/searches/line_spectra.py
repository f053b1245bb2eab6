"""The integrand along lines, one period of each periodizing density at a time."""

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.spectra import Spectra, nodes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.proposals import Proposal

# The points that show how much the other coordinates matter.
PAIRS = 64


def power_along(
    budget: PilotBudget, base: Proposal, dims: tuple[int, ...], cloud: Cloud, count: int
) -> Array:
    """`Spectra.power`, from `count` lines along each of some input coordinates of a proposal."""
    (moves, log_weights), rows = nodes(), []
    noise = base.pull(cloud.z[cloud.spaced(count)])[0]
    for j in dims:
        inputs = np.repeat(noise, moves.size, axis=0)
        inputs[:, j] = np.tile(moves.ravel(), len(noise))
        rows.append(Spectra.power_of(_weighted(budget, base, inputs, log_weights)))
    return np.array(rows)


def rest_beside(budget: PilotBudget, base: Proposal, dims: tuple[int, ...], cloud: Cloud) -> float:
    """The relative variance from all other coordinates: their total effect (Jansen 1999)."""
    if len(dims) == base.d:
        return 0.0
    noise = base.pull(cloud.z[cloud.spaced(PAIRS)])[0]
    inputs = np.stack([noise, budget.pilots.rng().standard_normal(noise.shape)], axis=1)
    inputs[:, 1, dims] = noise[:, dims]
    pairs = _weighted(budget, base, inputs.reshape(-1, base.d), np.zeros(2))
    return float(np.mean(np.diff(pairs) ** 2) / 2)


def _weighted(budget: PilotBudget, base: Proposal, inputs: Array, log_weights: Array) -> Array:
    """The weighted outputs, in groups of the shape of `log_weights` whose largest size is 1."""
    target, (points, log_weight) = budget.target, base.push(inputs)
    sample, outputs = budget.probe(points), target.counted | target.ratio
    logs = (sample.log_sizes(target.baseline) + log_weight)[outputs]
    logs = logs.reshape(-1, log_weights.size) + log_weights.ravel()
    signs = np.sign(sample.values - target.baseline[:, None])[outputs].reshape(logs.shape)
    top = np.maximum(logs.max(1, keepdims=True), -1e300)
    return np.reshape(signs * np.exp(logs - top), (-1, *log_weights.shape))
