"""The function that the ideal proposal is proportional to: one size from all the outputs."""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.proposals.base import log_sum_exp

# So many hits say where an output lies.
LEAST_HITS = 8
# Values may be noise if they are this far below the tolerance, and if so short a step changes them
# by this share.
_FAINT, _NUDGE, _ROUGH = 1 / 16, 1e-7, 0.01


@dataclass(frozen=True, eq=False)
class Target:
    """What to sample in proportion to."""

    baseline: Array  # the constant to take off each output
    floor: Array  # the size up to which its values count as 0
    counted: Mask  # the outputs to aim at. Of a ratio, the denominator is among them
    ratio: bool  # whether the last output is a denominator

    def log_sizes(self, sample: Sample) -> Array:
        """log |integrand − baseline| of every output; -inf for noise, or if it is not known."""
        sizes = sample.log_sizes(self.baseline)
        with np.errstate(divide="ignore"):
            return np.where(sizes > np.log(self.floor)[:, None], sizes, -np.inf)

    def log_height(self, sample: Sample) -> Array:
        """One size for each point, in units that are the same for every sample."""
        sizes = self.log_sizes(sample)[self.counted]
        return sizes[0] if len(sizes) == 1 else log_sum_exp(2 * sizes) / 2

    def is_hit(self, sample: Sample) -> Mask:
        """Where an output that counts is not 0."""
        return np.isfinite(self.log_height(sample))

    def log_size(self, sample: Sample, log_known: Array) -> Array:
        """The target, given each output's `log_known` mass outside this sample's component."""
        sizes = self.log_sizes(sample)[self.counted]
        hits = np.isfinite(sizes).sum(1)
        if len(sizes) == 1 or not hits.any():
            return sizes[0]
        # Outputs count alike, whatever their units. One with few hits needs a component of its own.
        own = log_sum_exp(sizes + sample.log_weight, axis=1) - np.log(len(sample))
        masses = np.logaddexp(own, log_known[self.counted])
        seen = hits >= min(hits.max(), LEAST_HITS)
        return log_sum_exp(2 * (sizes[seen] - masses[seen, None])) / 2


def noise_floor(pilots: Pilots, sample: Sample, tolerance: Array) -> Array:
    """For each output that is rounding noise about 0 nearly everywhere, a size above that noise.

    A difference of equal terms, such as a Greek by bumping, is noise off a thin slab.
    """
    sizes, floor = abs(sample.values), _FAINT * tolerance
    small = (sizes > 0) & (sizes < floor[:, None])
    faint = small.sum(1) > np.maximum((sizes > 0).sum(1) / 2, LEAST_HITS)
    rows = np.flatnonzero(small[faint].any(0))[: min(4 * LEAST_HITS, pilots.remaining)]
    if not rows.size:
        return np.zeros_like(floor)
    here = sample.take(rows)
    near = pilots.probe(here.z + _NUDGE * pilots.rng().standard_normal(here.z.shape))
    rough = (abs(near.values - here.values) > _ROUGH * abs(here.values)) & small[:, rows]
    return np.where(faint & (4 * rough.sum(1) > small[:, rows].sum(1)), floor, 0.0)
