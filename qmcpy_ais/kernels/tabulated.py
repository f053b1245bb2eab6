"""Tables of an increasing function of a normal score: a smooth one, or one that rises in steps.

SciPy takes up to a microsecond for a gamma or beta quantile, and a millisecond where it searches.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.tables import piecewise_polynomial

# The width of a cell, in standard deviations.
_CELL_WIDTH = 1 / 4
# A table reaches this number of standard deviations to either side of 0.
TABLE_EDGE = 6.0
# A polynomial interpolates at these places of its cell, which is scaled to [−1, 1]. They are
# Chebyshev's extrema, which include both ends, so that no kink hides beside an end.
_NODES = -np.cos(np.pi * np.arange(11) / 10)
# It is checked at these places, which lie between the nodes.
_CHECKS = -np.cos(np.pi * np.array([0.5, 3.5, 5.5, 9.5]) / 10)
# A cell passes if it errs by at most this number of units in the last place.
_ALLOWED_ULPS = 16
# It also passes if its error amounts to changes within both of these bounds.
_ALLOWED_PROBABILITY = 1e-14  # a change of the probability Φ(z)
_ALLOWED_SCORE = 1e-10  # a change of the normal score z


class Lookup(ABC):
    """A lookup table stands in for a costly function, wherever it has a value."""

    @abstractmethod
    def __call__(self, z: Array) -> Array:
        """Return the function at the scores `z`, with NaN wherever the table has no value."""

    def or_else(self, function: Callable[[Array], Array], z: Array) -> Array:
        """Return the table's values, and those of the function itself where it has none."""
        x = self(z)
        if (rest := np.isnan(x)).any():
            x[rest] = function(z[rest])
        return x


@dataclass(frozen=True, eq=False)
class Steps(Lookup):
    """This is a table of a function that is constant between its steps.

    Attributes:
        scores: The places of the steps, in rising order.
        values: The value up to and at each step, and then that after the last.
    """

    scores: Array
    values: Array

    def __call__(self, z: Array) -> Array:
        return self.values[self.scores.searchsorted(z)]


@dataclass(frozen=True, eq=False)
class Tabulated(Lookup):
    """A piecewise polynomial that stands in for a costly function.

    Attributes:
        coefficients: A row for each cell, with the highest power first. It is NaN where a
            polynomial is not accurate enough.
    """

    coefficients: Array

    @classmethod
    def of(cls, function: Callable[[Array], Array], low: float, high: float) -> "Tabulated":
        """Tabulate a function on the cells that lie between the scores `low` and `high`.

        Each cell is checked at points that its fit has not seen.
        """
        centres = np.arange(_CELL_WIDTH / 2 - TABLE_EDGE, TABLE_EDGE, _CELL_WIDTH)
        inside = (centres - _CELL_WIDTH / 2 >= low) & (centres + _CELL_WIDTH / 2 <= high)
        z = centres[:, None] + _CELL_WIDTH / 2 * np.append(_NODES, _CHECKS)
        x = np.full(z.shape, np.nan)
        with np.errstate(all="ignore"):
            # If the function raises, the law's own method will report it when a run gets there.
            with suppress(Exception):
                x[inside] = function(z[inside])
            middle = x[:, [_NODES.size // 2]]
            checked = x[:, _NODES.size :]
            fits = np.linalg.solve(np.vander(_NODES), (x[:, : _NODES.size] - middle).T).T
            fits[:, -1:] += middle
            errors = abs(fits @ np.vander(_CHECKS, _NODES.size).T - checked)
            slopes = (np.diff(x[:, : _NODES.size]) / np.diff(z[:, : _NODES.size])).min(1)
            scores = np.minimum(
                _ALLOWED_PROBABILITY * np.sqrt(2 * np.pi) * np.exp(centres**2 / 2), _ALLOWED_SCORE
            )
            allowed = np.maximum(
                _ALLOWED_ULPS * np.spacing(abs(checked)), (scores * slopes)[:, None]
            )
        sound = (errors <= allowed).all(1) & (slopes > 0)
        return cls(np.ascontiguousarray(np.where(sound[:, None], fits, np.nan)))

    def __call__(self, z: Array) -> Array:
        x = np.array(z, dtype=float, order="C")
        piecewise_polynomial(self.coefficients, -TABLE_EDGE, _CELL_WIDTH, x.reshape(-1))
        return x
