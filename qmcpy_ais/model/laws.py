"""Independent laws for the measure's own coordinates, seen from standard normal space."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri_exp

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model.quantiles import LawQuantile
from qmcpy_ais.model.tail_checks import TAIL_REACH
from qmcpy_ais.proposals.base import Proposal


@dataclass(frozen=True, eq=False)
class Laws(Proposal):
    """A proposal that draws each coordinate of x from its own law, and maps x back to its z.

    Args:
        laws: One for each coordinate, with SciPy's `ppf`, `isf` and `logpdf`.
        measure: A `Space` that has a density, and `standardize` to invert it.
    """

    laws: tuple[Any, ...]
    measure: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "d", len(self.laws))

    @cached_property
    def _quantiles(self) -> "Quantiles":
        return Quantiles(self.laws)

    def push(self, noise: Array) -> tuple[Array, Array]:
        x = self._quantiles(noise)
        z = self.measure.standardize(x)
        return z, self._log_weight(x, z)

    def log_weight(self, z: Array) -> Array:
        return self._log_weight(self.measure.points(z)[0], z)

    def _log_weight(self, x: Array, z: Array) -> Array:
        return self.measure.log_density(x, z) - log_density(self.laws, x)


class Quantiles:
    """The map from z to F⁻¹(Φ(z)), where each column has a law F of its own.

    If a law gives no number, the error says which column it is.

    Attributes:
        reach: `CheckedTail.reach` for each side of each column, shape `(2, d)`.
        exact: `CheckedTail.exact`, in the same shape.
    """

    def __init__(self, laws: Sequence[Any]) -> None:
        self._groups = [(LawQuantile.of(law), columns) for law, columns in _groups(laws)]
        each = {column: quantile for quantile, columns in self._groups for column in columns}
        sides = [(each[j].lower, each[j].upper) for j in range(len(laws))]
        self.reach = np.array([[tail.reach for tail in pair] for pair in sides]).T
        self.exact = np.array([[tail.exact for tail in pair] for pair in sides]).T

    def __call__(self, z: Array) -> Array:
        x = np.empty(z.shape)
        for quantile, columns in self._groups:
            # Prefer a slice: picking columns by a list takes longer than a tabulated quantile does.
            adjacent = columns[-1] - columns[0] < len(columns)
            picked = slice(columns[0], columns[-1] + 1) if adjacent else columns
            try:
                x[:, picked] = part = quantile(z[:, picked])
            except Exception as error:
                raise _broken(columns[0], f"raised {error!r}") from error
            if not np.isfinite(part).all():
                row, k = np.argwhere(~np.isfinite(part))[0]
                q = ndtr(z[row, columns[k]])
                raise _broken(columns[k], f"gave {part[row, k]} at the probability {q:.9g}")
        return x


def _broken(column: int, what: str) -> ParameterError:
    """Build the error for a marginal whose quantile function has failed."""
    return ParameterError(
        f"The quantile function of marginal {column} {what}. Check that law's parameters: "
        "SciPy gives NaN for any that are out of range, such as a scale of 0."
    )


def normal_scores(laws: Sequence[Any], x: Array) -> Array:
    """Return Φ⁻¹(F(x)) for each column's law F. It is infinite outside the support."""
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
    """Return the joint log-density of independent columns, shape `(n,)`."""
    with np.errstate(divide="ignore"):
        return np.sum([law.logpdf(x[:, columns]).sum(1) for law, columns in _groups(laws)], axis=0)


def _groups(laws: Sequence[Any]) -> list[tuple[Any, list[int]]]:
    """List each distinct law with its columns, since a call to SciPy has a high fixed cost."""
    groups: dict[int, tuple[Any, list[int]]] = {}
    for column, law in enumerate(laws):
        groups.setdefault(id(law), (law, []))[1].append(column)
    return list(groups.values())
