"""Looking where the proposal does not, by widening the nominal law."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from qmcpy_ais.adaptation.auto.bump import Bump, Cloud
from qmcpy_ais.adaptation.auto.splitting import find_regions
from qmcpy_ais.adaptation.auto.study import Study
from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.proposals import Normal, Proposal
from qmcpy_ais.proposals.base import log_sum_exp

# Widths for a search with no clue. Those up to 1 are for events that lie inward.
LADDER = (2.0, 3.0, 1.0, 0.7, 4.5, 7.0, 11.0, 16.0)
# A half-space this many widths out is hit by one point in seventy.
_REACH = 2.2
_MOST_CLUSTERS = 24

# Marks the points of a sample that no known region explains.
Strays = Callable[[Sample], Mask]


@dataclass(frozen=True, eq=False)
class Sweep:
    """The hits among `count` points of the nominal law times `width`."""

    width: float
    count: int
    hits: Sample

    @classmethod
    def run(cls, study: Study, width: float, count: int) -> "Sweep":
        """Up to `count` points, as the allowance permits."""
        law, done = Normal(study.pilots.d, scale=width), 0
        parts: list[Sample] = []
        while not parts or (done < count and study.affordable(count - done) >= 64):
            sample = study.pilots.sample(law, study.affordable(count - done))
            rows = np.flatnonzero(np.isfinite(sample.log_sizes(study.target.baseline)).any(0))
            parts.append(sample.take(rows, invalid=sample.invalid))
            done += len(sample)
            if sum(map(len, parts)) > max(2**18 / study.pilots.d, 8 * study.pilots.d):
                break
        return cls(width, done, Sample.join(parts))

    def __add__(self, other: "Sweep") -> "Sweep":
        return Sweep(self.width, self.count + other.count, Sample.join([self.hits, other.hits]))

    def strays(self, proposal: Proposal, detection: "DetectionLimit") -> Strays | None:
        """A test for the hits that the proposal all but never gives, if those may matter."""
        d, log_sizes = self.hits.z.shape[1], self.hits.log_sizes(detection.baseline)
        if self.width > 0.75 and d * np.log(self.width**4 / (2 * self.width**2 - 1)) < 8:
            far = detection.out_of_reach(self.hits, proposal, slack := 4)
            log_mass = detection.log_unseen(self.hits, far, self.count)
        else:
            # In many dimensions these weights say nothing. Guess as if the strays lay in a
            # half-space, whose depth follows from how often it is hit.
            far = detection.out_of_reach(self.hits, proposal, slack := 30)
            ranked = -np.sort(np.where(far, -log_sizes, np.inf))
            rates = np.minimum(np.arange(1, len(self.hits) + 1) / self.count, 0.5)
            log_mass = (ranked + log_ndtr(self.width * ndtri(rates))).max(1, initial=-np.inf)
        blank = (
            far.any(1) & ~np.isfinite(detection.log_largest) & (detection.log_tolerance < np.inf)
        )
        matter = blank | (log_mass > detection.log_tolerance - np.log(4))
        if not matter.any():
            return None
        return lambda hits: np.asarray(detection.out_of_reach(hits, proposal, slack)[matter].any(0))


@dataclass(frozen=True, eq=False)
class DetectionLimit:
    """What a run can be trusted to see. Arrays have an entry for each output.

    Attributes:
        baseline: The constant to take off.
        log_tolerance: log of the error allowed.
        log_largest: log of the largest weighted value that sampling has shown.
        count: The evaluations that the estimate will rest on.
    """

    baseline: Array
    log_tolerance: Array
    log_largest: Array
    count: float

    def out_of_reach(self, sample: Sample, proposal: Proposal, slack: float = 4) -> Mask:
        """Where one point would outweigh all seen so far, and move the estimate; by output."""
        moves = self.log_tolerance + np.log(self.count / 2)
        limit = np.maximum(self.log_largest + np.log(slack), moves)
        limit = np.where(np.isfinite(self.log_largest), limit, -np.inf)
        return sample.log_sizes(self.baseline) + proposal.log_weight(sample.z) > limit[:, None]

    def log_unseen(self, sample: Sample, far: Mask, count: int) -> Array:
        """log of the part of each output at the marked points of a sample of `count`."""
        if not far.any():
            return np.full(len(far), -np.inf)
        log_masses = sample.log_sizes(self.baseline) + sample.log_weight
        return log_sum_exp(np.where(far, log_masses, -np.inf), axis=1) - np.log(count)

    def log_beyond(self, evidence: list[tuple[Sample, int]], proposal: Proposal) -> Array:
        """log of the most that any sample shows of each output where a proposal does not go."""
        parts = [self.log_unseen(s, self.out_of_reach(s, proposal), n) for s, n in evidence]
        return np.max(parts, axis=0)

    def width(self, peaks: Sample) -> float:
        """The width that shows the least half-space that would matter, with values like these."""
        typical = np.nan_to_num(peaks.log_sizes(self.baseline).max(1), neginf=-1e9)
        seen = np.isfinite(self.log_largest)
        log_chance = (self.log_tolerance - typical)[seen].min(initial=-1)
        return float(np.clip(-ndtri_exp(log_chance) / _REACH, 2, LADDER[-1]))


def lone_seeds(strays: Sample, count: int) -> list[Bump]:
    """A bump at each of the likeliest few hits."""
    return [Bump.round(z) for z in strays.z[np.argsort(-strays.log_weight, kind="stable")[:count]]]


def seeds(strays: Sample, width: float, basis: Array | None) -> list[Bump]:
    """A bump to climb from for each cluster of widened hits."""
    if len(strays) < 8:
        return lone_seeds(strays, 3)
    z = strays.z[:4096]
    regions = find_regions(Cloud(z / width, np.full(len(z), 1 / len(z))), _MOST_CLUSTERS, basis)
    return [_at_nominal_width(bump, width) for bump, _ in regions]


def _at_nominal_width(bump: Bump, width: float) -> Bump:
    """Widening says where a region lies, and little of its shape unless that is narrow."""
    mean, rest, scales = width * bump.mean, width * bump.rest, width * bump.scales
    # Hits on all sides of the origin belong to a shell, which is as wide as they are.
    rest = min(rest, 1) if mean @ mean > width**2 else rest
    return Bump(mean, bump.axes, np.where(scales < 0.25, scales, rest), rest)
