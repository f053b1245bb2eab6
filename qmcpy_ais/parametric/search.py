"""What a method learns from when its batch has next to no hit."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.estimation.sample import Hits, Sample
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.proposals import Normal

ENOUGH = 32
_SCALES = (1.5, 2.2, 3.3, 5.0, 7.5)
# The share of a batch that counts as the next level of a limit state.
_LEVEL = 0.1
_MOST_ROUNDS = 8


def widen(pilots: Pilots, n: int) -> Hits | None:
    """Pilots of `n` points from ever wider normals, until one finds the integrand; then more."""
    for scale in _SCALES:
        if pilots.remaining < 4 * n:
            return None
        wide = Normal(pilots.d, scale=scale)
        found = [Hits.of(pilots.sample(wide, n))]
        if len(found[0]) < 4:
            continue
        wanted = max(2 * ENOUGH, 2 * pilots.d)
        while (
            sum(map(len, found)) < wanted and len(found) < _MOST_ROUNDS and pilots.remaining > 4 * n
        ):
            found.append(Hits.of(pilots.sample(wide, n)))
        return Hits.join(found)
    return None


def next_level(sample: Sample) -> Hits | None:
    """The points nearest to a rare event, as if they were in it."""
    if sample.safety_margin is None or not np.isfinite(sample.safety_margin).any():
        return None
    level = np.quantile(sample.safety_margin, _LEVEL, method="lower")
    near = (
        sample.safety_margin < level
        if level == sample.safety_margin.max()
        else sample.safety_margin <= level
    )
    return Hits.of(replace(sample, values=near[None].astype(float))) if near.any() else None
