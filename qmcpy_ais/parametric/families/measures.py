"""Read from a measure what the families that live in its own coordinates need to know."""

from typing import Any

from scipy import stats

from qmcpy_ais.model.changes import ChangeOfMeasure
from qmcpy_ais.model.spaces import Marginals, Space, UniformBox


def unweighted(space: Space | None) -> Space | None:
    """Return the space that draws the points. For Lebesgue's measure it is the given sampler's."""
    return space.space if isinstance(space, ChangeOfMeasure) else space


def marginal_laws(space: Space | None) -> tuple[Any, ...] | None:
    """Return the law of each coordinate if each increases with its own z alone, or else `None`."""
    space = unweighted(space)
    if isinstance(space, Marginals):
        return None if space.copula else space.laws
    if isinstance(space, UniformBox):
        return _shared(stats.uniform, space.lower, space.upper - space.lower)
    return None


def _shared(kind: Any, locs: Any, scales: Any) -> tuple[Any, ...]:
    """Make a law for each loc and scale. Equal laws are one object, as SciPy makes them slowly."""
    pairs = list(zip(locs, scales, strict=True))
    laws = {pair: kind(*pair) for pair in set(pairs)}
    return tuple(laws[pair] for pair in pairs)
