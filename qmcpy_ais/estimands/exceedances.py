"""A loss as outputs: whether it reaches a threshold near each of its quantiles, or by how much."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.model.problem import Response

# The bins of a level, how many lie below its threshold, and how many there are to a unit of
# asinh(excess / width). The outermost start some 10 widths below it and 70 above.
BINS, BINS_BELOW, _PER_WIDTH = 512, 192, 64
# A threshold lies this far below an atom, as a share of the atom's size and the width together.
ATOM_GAP = 1e-12


@dataclass(frozen=True, eq=False)
class Exceedances:
    """The `Readout` of a quantile or a shortfall. Its arrays have an entry for each level.

    A lower tail is the upper one of −loss, and all but `levels` are in those units.

    Attributes:
        levels: The user's.
        shortfall: Whether the outputs are the excess over a threshold, rather than its indicator.
        thresholds: Each a little below its quantile.
        widths: The scale of the bins about it.
        slopes: How far the quantile moves for a relative change of its tail probability.
        floors: For a shortfall, a lower bound on the quantile from the stages so far. A proposal
            need not sample a loss at or below its threshold, so a later stage may give none.
    """

    levels: Array
    shortfall: bool
    thresholds: Array
    widths: Array
    slopes: Array
    floors: Array

    @classmethod
    def before_any_point(cls, levels: Array, shortfall: bool) -> "Exceedances":
        """With thresholds that serve only to read the loss."""
        return cls(levels, shortfall, 0 * levels, 1 + 0 * levels, 0 * levels, levels - np.inf)

    @cached_property
    def signs(self) -> Array:
        """−1 for a lower tail."""
        return np.where(self.shortfall | (self.levels >= 0.5), 1.0, -1.0)

    @cached_property
    def chances(self) -> Array:
        """The probability of each tail."""
        return np.where(self.signs > 0, 1 - self.levels, self.levels)

    @cached_property
    def deepest(self) -> list[int]:
        """The level with the least tail, on each side that has one."""
        sides = (np.flatnonzero(self.signs == sign) for sign in (1, -1))
        return [int(rows[self.chances[rows].argmin()]) for rows in sides if rows.size]

    @property
    def fixed(self) -> dict[str, Array | str]:
        return {"estimand": "shortfall" if self.shortfall else "quantile", "level": self.levels}

    @property
    def fitted(self) -> Array:
        return np.array([self.thresholds, self.widths])

    @property
    def offset(self) -> float:
        return 0.0

    @property
    def wanted(self) -> Mask:
        return np.ones(1, dtype=bool)

    def __call__(self, response: Response) -> Response:
        with np.errstate(over="ignore"):
            excess = self.signs[:, None] * response.values - self.thresholds[:, None]
        values = np.maximum(excess, 0) if self.shortfall else np.heaviside(excess, 1)
        return Response(values, safety_margin=-excess[self.deepest].max(0))

    def bins(self, level: int, y: Array) -> Indices:
        """Those of some losses, with their sign."""
        with np.errstate(over="ignore"):
            excess = y - self.thresholds[level]
            steps = np.floor(np.arcsinh(excess / self.widths[level]) * _PER_WIDTH)
        # The quotient may underflow, and the threshold must stay an edge.
        steps = np.where(excess < 0, np.minimum(steps, -1), steps)
        # A threshold may lie just below an atom, which no loss beyond it must blur.
        gap = 2 * ATOM_GAP * (abs(self.thresholds[level]) + self.widths[level])
        steps = np.where(excess > gap, np.maximum(steps, 1), steps)
        return np.clip(steps + BINS_BELOW, 0, BINS - 1).astype(np.intp)
