"""The function that the ideal proposal is proportional to: one size from all the outputs."""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import effective_size, normalized
from qmcpy_ais.proposals.base import log_sum_exp


@dataclass(frozen=True, eq=False)
class Target:
    """What to sample in proportion to.

    Attributes:
        baseline: The constant to take off each output.
        needed: The outputs that count.
        ratio: Whether the last output is a denominator.
    """

    baseline: Array
    needed: Mask
    ratio: bool

    def only(self, outputs: Mask | int | None) -> "Target":
        """For some of the outputs, or just one; `None` changes nothing."""
        if outputs is None:
            return self
        one = np.ndim(outputs) == 0
        return replace(
            self, needed=np.arange(self.needed.size) == outputs if one else np.array(outputs)
        )

    def log_size(self, sample: Sample) -> Array:
        """At each point, up to a constant that may differ between samples."""
        if self.ratio:
            return sample.log_factor + _log_deviation(sample)
        sizes = sample.log_sizes(self.baseline)[self.needed]
        if len(sizes) == 1:
            return sizes[0]
        # Outputs count alike, whatever their units. One with few hits needs a bump of its own.
        masses, hits = log_sum_exp(sizes + sample.log_weight, axis=1), np.isfinite(sizes).sum(1)
        if not hits.any():
            return sizes[0]
        seen = hits >= min(hits.max(), 32)
        return log_sum_exp(2 * (sizes[seen] - masses[seen, None])) / 2

    def log_height(self, sample: Sample) -> Array:
        """As `log_size` but rougher, in units that are the same for every sample."""
        if self.ratio:
            return sample.log_factor
        sizes = sample.log_sizes(self.baseline)[self.needed]
        return sizes[0] if len(sizes) == 1 else log_sum_exp(2 * sizes) / 2

    def is_hit(self, sample: Sample) -> Mask:
        """Where an output that counts is not 0."""
        return np.isfinite(self.log_height(sample))

    def log_masses(self, sample: Sample) -> Array:
        """log of the weighted sum of the size of each output that counts."""
        sizes = sample.log_sizes(self.baseline)
        return log_sum_exp(
            (sizes[-1:] if self.ratio else sizes[self.needed]) + sample.log_weight, 1
        )


def _log_deviation(sample: Sample) -> Array | float:
    """log |g − Î| in standard deviations, with a floor for the denominator's sake."""
    log_weights = sample.log_factor + sample.log_weight
    if not np.isfinite(log_weights.max(initial=-np.inf)):
        return 0.0
    weights = normalized(log_weights)
    if effective_size(weights) < 20:
        return 0.0  # Î is unknown so far: find the posterior first
    centred = abs(sample.values[:-1] - (sample.values[:-1] @ weights)[:, None])
    spread = centred @ weights
    standard = np.minimum(centred / np.where(spread > 0, spread, 1)[:, None], 1e100)
    return np.log(1 + (standard**2).mean(0)) / 2


def common_value(values: Array) -> Array:
    """For each row, the value that more than half of it shares; 0 if there is none."""
    middle = np.sort(values)[:, values.shape[1] // 2]
    return np.where((values == middle[:, None]).mean(1) > 0.5, middle, 0.0)
