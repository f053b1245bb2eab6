"""Finding an integrand that a batch has missed, and noticing when a part of it is lost again."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.adaptation.loss import Hits
from qmcpy_ais.adaptation.protocol import Lab, Review
from qmcpy_ais.adaptation.sample import Sample
from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals import Normal, Proposal

ENOUGH = 32
_SCALES = (1.5, 2.2, 3.3, 5.0, 7.5)
# The share of a batch that counts as the next level of a limit state.
_LEVEL = 0.1
_MOST_ROUNDS = 8


def widen(lab: Lab, n: int) -> Hits | None:
    """Pilots of `n` points from ever wider normals, until one finds the integrand; then more."""
    for scale in _SCALES:
        if lab.remaining < 4 * n:
            return None
        wide = Normal(lab.d, scale=scale)
        found = [Hits.of(lab.sample(wide, n))]
        if len(found[0]) < 4:
            continue
        wanted = max(2 * ENOUGH, 2 * lab.d)
        while sum(map(len, found)) < wanted and len(found) < _MOST_ROUNDS and lab.remaining > 4 * n:
            found.append(Hits.of(lab.sample(wide, n)))
        return Hits.join(found)
    return None


def next_level(sample: Sample) -> Hits | None:
    """The points nearest to a rare event, as if they were in it."""
    if sample.guide is None or not np.isfinite(sample.guide).any():
        return None
    level = np.quantile(sample.guide, _LEVEL, method="lower")
    near = sample.guide < level if level == sample.guide.max() else sample.guide <= level
    return Hits.of(replace(sample, values=near[None].astype(float))) if near.any() else None


def unseen(witnesses: Hits, proposal: Proposal, review: Review) -> Array:
    """For each output, the mass at witnesses that the run has had no real chance to draw.

    It is 0 unless it would matter to the tolerance.
    """
    sample, sizes = witnesses.sample, witnesses.sample.log_sizes()
    with np.errstate(all="ignore"):
        log_weight = proposal.log_weight(sample.z)
        far = sizes + log_weight > np.log(4 * review.largest)[:, None]
        mass = np.where(far, np.exp(sizes + sample.log_weight), 0).sum(1) / witnesses.drawn
        chance = np.where(far, np.exp(sample.log_weight - log_weight), 0).sum(1) / witnesses.drawn
    return np.where((mass > review.tolerance / 4) & (chance * review.count < 1), mass, 0.0)
