"""What the families that live in a measure's own coordinates need to know of it."""

from typing import Any

from scipy import stats

from qmcpy_ais.model.changes import ChangeOfMeasure
from qmcpy_ais.model.spaces import Marginals, Space, UniformBox


def unweighted(space: Space | None) -> Space | None:
    """The space that draws the points: for Lebesgue's measure, the one given as its sampler."""
    return space.space if isinstance(space, ChangeOfMeasure) else space


def marginal_laws(space: Space | None) -> tuple[Any, ...] | None:
    """The law of each coordinate, if each is an increasing function of its own z alone."""
    space = unweighted(space)
    if isinstance(space, Marginals):
        return None if space.copula else space.laws
    if isinstance(space, UniformBox):
        return _shared(stats.uniform, space.lower, space.upper - space.lower)
    return None


def _shared(kind: Any, locs: Any, scales: Any) -> tuple[Any, ...]:
    """One object for each distinct law, since SciPy takes long to make one."""
    pairs = list(zip(locs, scales, strict=True))
    laws = {pair: kind(*pair) for pair in set(pairs)}
    return tuple(laws[pair] for pair in pairs)
