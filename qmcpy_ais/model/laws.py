"""Independent laws for the measure's own coordinates, seen from standard normal space."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri_exp

from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals.base import Proposal

# Beyond this Φ(-z) underflows.
TAIL_REACH = 37.5


@dataclass(frozen=True, eq=False)
class Laws(Proposal):
    """Draws each coordinate of x from its own law, and finds the z that the measure maps to x.

    Args:
        laws: One for each coordinate, with SciPy's `ppf`, `isf` and `logpdf`.
        measure: A `Space` that has a density, and `standardize` to invert it.
    """

    laws: tuple[Any, ...]
    measure: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "d", len(self.laws))

    def push(self, noise: Array) -> tuple[Array, Array]:
        x = quantiles(self.laws, noise)
        z = self.measure.standardize(x)
        return z, self._log_weight(x, z)

    def log_weight(self, z: Array) -> Array:
        return self._log_weight(self.measure.points(z)[0], z)

    def _log_weight(self, x: Array, z: Array) -> Array:
        return self.measure.log_density(x, z) - log_density(self.laws, x)


def quantiles(laws: Sequence[Any], z: Array) -> Array:
    """F⁻¹(Φ(z)) in each column, exact in both tails: `ppf` below the median and `isf` above."""
    x = np.empty(z.shape)
    for law, columns in _groups(laws):
        x[:, columns] = _quantiles(law, z[:, columns])
    return x


def _quantiles(law: Any, z: Array) -> Array:
    if getattr(getattr(law, "dist", None), "name", None) == "norm":
        low, middle = law.ppf([ndtr(-1), 0.5])
        return middle + (middle - low) * z
    tail, upper, x = ndtr(-np.minimum(abs(z), TAIL_REACH)), z > 0, np.empty_like(z)
    x[~upper] = law.ppf(tail[~upper])
    if hasattr(law, "isf"):
        x[upper] = law.isf(tail[upper])
    else:
        x[upper] = law.ppf(np.minimum(1 - tail[upper], 1 - 2.0**-53))
    return x


def normal_scores(laws: Sequence[Any], x: Array) -> Array:
    """Φ⁻¹(F(x)) in each column; infinite outside the support."""
    z = np.empty_like(x)
    for j, law in enumerate(laws):
        with np.errstate(divide="ignore"):
            below, above = law.logcdf(x[:, j]), law.logsf(x[:, j])
        z[:, j] = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
        # A tail that underflows is still inside the support.
        low, high = law.support()
        inside = (low <= x[:, j]) & (x[:, j] <= high)
        z[:, j] = np.where(inside, np.clip(z[:, j], -TAIL_REACH, TAIL_REACH), z[:, j])
    return z


def log_density(laws: Sequence[Any], x: Array) -> Array:
    """The joint log-density of independent columns."""
    with np.errstate(divide="ignore"):
        return np.sum([law.logpdf(x[:, columns]).sum(1) for law, columns in _groups(laws)], axis=0)


def _groups(laws: Sequence[Any]) -> list[tuple[Any, list[int]]]:
    """The columns of each distinct law: a call to SciPy has a high fixed cost."""
    groups: dict[int, tuple[Any, list[int]]] = {}
    for column, law in enumerate(laws):
        groups.setdefault(id(law), (law, []))[1].append(column)
    return list(groups.values())
