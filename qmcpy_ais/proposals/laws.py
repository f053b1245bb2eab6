"""Independent laws for the measure's own coordinates, seen from standard normal space."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri_exp

from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals.base import Proposal


@dataclass(frozen=True, eq=False)
class Laws(Proposal):
    """Draws each coordinate of x from its own law, and finds the z that the measure maps to x.

    Args:
        laws: One for each coordinate, with SciPy's `ppf`, `isf` and `logpdf`.
        measure: Has `points(z)`, its inverse `standardize(x)`, and `log_density(x, z)`.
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


@dataclass(frozen=True, eq=False)
class Independent:
    """A `Laws.measure` whose coordinates are independent, with these SciPy laws."""

    laws: tuple[Any, ...]

    def points(self, z: Array) -> tuple[Array, float]:
        """x for each z, and the log of its weight."""
        return quantiles(self.laws, z), 0.0

    def standardize(self, x: Array) -> Array:
        """The z behind each x; infinite outside the support."""
        z = np.empty_like(x)
        for j, law in enumerate(self.laws):
            with np.errstate(divide="ignore"):
                below, above = law.logcdf(x[:, j]), law.logsf(x[:, j])
            z[:, j] = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
            # A tail that underflows is still inside the support.
            low, high = law.support()
            inside = (low <= x[:, j]) & (x[:, j] <= high)
            z[:, j] = np.where(inside, np.clip(z[:, j], -_REACH, _REACH), z[:, j])
        return z

    def log_density(self, x: Array, z: Array) -> Array:
        """At each x."""
        return log_density(self.laws, x)


# Beyond this Φ(-z) underflows.
_REACH = 37.5


def quantiles(laws: Sequence[Any], z: Array) -> Array:
    """F⁻¹(Φ(z)) in each column, through the nearer tail."""
    tails, x = ndtr(-np.minimum(abs(z), _REACH)), np.empty_like(z)
    for j, law in enumerate(laws):
        upper = z[:, j] > 0
        x[upper, j], x[~upper, j] = law.isf(tails[upper, j]), law.ppf(tails[~upper, j])
    return x


def log_density(laws: Sequence[Any], x: Array) -> Array:
    """The joint log-density of independent columns."""
    with np.errstate(divide="ignore"):
        return np.sum([law.logpdf(x[:, j]) for j, law in enumerate(laws)], axis=0)
