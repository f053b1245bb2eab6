"""The function that the ideal proposal is proportional to: one size from all the outputs."""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.proposals.base import log_sum_exp

# The number of hits that it takes to say where an output lies.
LEAST_HITS = 8
# Values below this share of the tolerance may be rounding noise.
_FAINT_SHARE = 1 / 16
# Such values are tested by a step of this length in standard normal space.
_NUDGE = 1e-7
# They are noise if that step changes them by more than this share.
_ROUGH_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Target:
    """A target says what to sample in proportion to. An estimand may refine its methods.

    Attributes:
        baseline: The constant to take off each output.
        noise_level: The size up to which the values of each output count as 0.
        counted: The outputs to aim at.
    """

    baseline: Array
    noise_level: Array
    counted: Mask

    @classmethod
    def of_all(cls, outputs: int) -> "Target":
        """Return the target of a run that knows nothing yet."""
        return cls(np.zeros(outputs), np.zeros(outputs), np.ones(outputs, dtype=bool))

    @property
    def served(self) -> Mask:
        """The outputs that a proposal for this target serves: at least those that are counted."""
        return self.counted

    @property
    def has_level_sets(self) -> bool:
        """Whether the level sets of one function hold all its kinks and jumps."""
        return bool(self.counted.sum() == 1)

    def smooth_parts(self, sample: Sample) -> Array:
        """Return the functions whose gradients show how it varies, one in each row."""
        return np.vstack([sample.values[self.served], sample.log_factor])

    def stand_ins(self, sample: Sample, rows: Mask, level: float) -> tuple[float, Array] | None:
        """Pick points that stand in for hits while those are few, if anything shows the way.

        Args:
            sample: The points.
            rows: Those of them that set the next level.
            level: The level that the last step has reached.

        Returns:
            The next level, and the log of a size for each point. Level 0 is the target itself.
        """
        return None

    def log_sizes(self, sample: Sample) -> Array:
        """Return log |integrand − baseline| of every output. It is -inf for noise."""
        sizes = sample.log_sizes(self.baseline)
        with np.errstate(divide="ignore"):
            return np.where(sizes > np.log(self.noise_level)[:, None], sizes, -np.inf)

    def log_height(self, sample: Sample) -> Array:
        """Return the log of one size for each point, in the same units for every sample."""
        sizes = self.log_sizes(sample)[self.counted]
        return sizes[0] if len(sizes) == 1 else log_sum_exp(2 * sizes) / 2

    def is_hit(self, sample: Sample) -> Mask:
        """Mark the points at which an output that counts is not 0."""
        return np.isfinite(self.log_height(sample))

    def log_size(self, sample: Sample, log_known: Array) -> Array:
        """Return the log of the target, given each output's mass outside this sample's region."""
        sizes = self.log_sizes(sample)[self.counted]
        hits = np.isfinite(sizes).sum(1)
        if len(sizes) == 1 or not hits.any():
            return sizes[0]
        # Outputs count alike, whatever their units. One with few hits needs a component of its own.
        own = log_sum_exp(sizes + sample.log_weight, axis=1) - np.log(len(sample))
        masses = np.logaddexp(own, log_known[self.counted])
        seen = hits >= min(hits.max(), LEAST_HITS)
        return log_sum_exp(2 * (sizes[seen] - masses[seen, None])) / 2


def noise_level_of(pilots: Pilots, sample: Sample, tolerance: Array) -> Array:
    """Return a size above the noise for each output that is mostly rounding noise, and else 0.

    A difference of equal terms, such as a Greek by bumping, is noise everywhere but on a thin slab.
    """
    sizes = abs(sample.values)
    level = _FAINT_SHARE * tolerance
    small = (sizes > 0) & (sizes < level[:, None])
    faint = small.sum(1) > np.maximum((sizes > 0).sum(1) / 2, LEAST_HITS)
    rows = np.flatnonzero(small[faint].any(0))[: min(4 * LEAST_HITS, pilots.remaining)]
    if not rows.size:
        return np.zeros_like(level)
    here = sample.take(rows)
    near = pilots.probe(here.z + _NUDGE * pilots.rng().standard_normal(here.z.shape))
    rough = (abs(near.values - here.values) > _ROUGH_SHARE * abs(here.values)) & small[:, rows]
    return np.where(faint & (4 * rough.sum(1) > small[:, rows].sum(1)), level, 0.0)
