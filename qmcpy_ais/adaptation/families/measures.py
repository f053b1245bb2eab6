"""What the families that live in a measure's own coordinates need to know of it.

A `Space` belongs to the floor above, so it is known here only by its attributes.
"""

from typing import Any

from scipy import stats


def unweighted(space: Any) -> Any:
    """The space that draws the points: for Lebesgue's measure, the one given as its sampler."""
    return space.space if hasattr(space, "target") else space


def marginal_laws(space: Any) -> tuple[Any, ...] | None:
    """The law of each coordinate, if each is an increasing function of its own z alone."""
    space = unweighted(space)
    if hasattr(space, "laws"):
        return None if space.copula else space.laws
    if hasattr(space, "lower"):
        return _shared(stats.uniform, space.lower, space.upper - space.lower)
    return None


def _shared(kind: Any, locs: Any, scales: Any) -> tuple[Any, ...]:
    """One object for each distinct law, since SciPy takes long to make one."""
    pairs = list(zip(locs, scales, strict=True))
    laws = {pair: kind(*pair) for pair in set(pairs)}
    return tuple(laws[pair] for pair in pairs)
