"""A loss as outputs: whether it reaches a threshold near each of its quantiles, or by how much."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.curve import BINS, TailCurve
from qmcpy_ais.estimation.limits import OutputLimits
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.fields import FINITE, FLAG, NOT_NEGATIVE, POSITIVE, Numbers, Record
from qmcpy_ais.model.problem import Response

# The number of a level's bins that lie below its threshold.
BINS_BELOW = 192
# The bins in one unit of asinh(excess / width). The outermost then start some 10 widths below the
# threshold and 70 above it.
_BINS_PER_UNIT = 64
# Lines find their roots at these losses, in widths above the threshold. The interval from which a
# threshold is placed runs from 0 to 4 widths, and these reach as far again to each side.
_KNOTS = np.array([-4.0, 0.0, 2.0, 4.0, 8.0])
# The size of their bins between those knots, in widths.
_LINE_BIN = 1 / 16
# Their further bins start at these multiples of the outermost knots.
_FAR_EDGES = 1.2 ** np.arange(1, 17)
# A threshold lies this far below an atom, as a share of the atom's size and the width together.
ATOM_GAP = 1e-12


@dataclass(frozen=True, eq=False)
class Exceedances(Readout):
    """This is the readout of a quantile or a shortfall. Its arrays have an entry for each level.

    A lower tail is the upper one of −loss, and all fields but `levels` are in those units.

    Attributes:
        levels: The probabilities that the user has asked for.
        shortfall: Whether the outputs are the excess over a threshold, rather than its indicator.
        thresholds: Each lies a little below its quantile.
        widths: The scale of the bins about each threshold.
        slopes: How far each quantile moves for a relative change of its tail probability.
        lower_bounds: For a shortfall, a bound on the quantile from the stages so far. A proposal
            need not sample a loss at or below its threshold, so a later stage may give none.
    """

    levels: Array
    shortfall: bool
    thresholds: Array
    widths: Array
    slopes: Array
    lower_bounds: Array
    sums_per_output: ClassVar[int] = BINS

    @classmethod
    def before_any_point(cls, levels: Array, shortfall: bool) -> "Exceedances":
        """Return a readout whose thresholds serve only to read the loss."""
        return cls(levels, shortfall, 0 * levels, 1 + 0 * levels, 0 * levels, levels - np.inf)

    @cached_property
    def signs(self) -> Array:
        """The sign of the loss at each level, which is −1 for a lower tail."""
        return np.where(self.shortfall | (self.levels >= 0.5), 1.0, -1.0)

    @cached_property
    def chances(self) -> Array:
        """The probability of each tail."""
        return np.where(self.signs > 0, 1 - self.levels, self.levels)

    @cached_property
    def deepest(self) -> list[int]:
        """The level with the least tail, on each side that has a level."""
        sides = (np.flatnonzero(self.signs == sign) for sign in (1, -1))
        return [int(rows[self.chances[rows].argmin()]) for rows in sides if rows.size]

    @cached_property
    def limits(self) -> OutputLimits:
        """The outputs as limits on minus the loss of each level."""
        between = np.arange(_KNOTS[0], _KNOTS[-1] + _LINE_BIN, _LINE_BIN)
        edges = np.concatenate([_KNOTS[0] * _FAR_EDGES[::-1], between, _KNOTS[-1] * _FAR_EDGES])
        with np.errstate(over="ignore"):
            knots, edges = (
                -(self.thresholds[:, None] + self.widths[:, None] * each)
                for each in (_KNOTS, edges)
            )
        return OutputLimits(-self.signs, -self.thresholds, knots, edges, not self.shortfall)

    @property
    def fixed(self) -> dict[str, Array | str]:
        return {"estimand": "shortfall" if self.shortfall else "quantile", "level": self.levels}

    @property
    def fitted(self) -> Array:
        return np.array([self.thresholds, self.widths])

    @property
    def wanted(self) -> Mask:
        return np.ones(1, dtype=bool)

    def __call__(self, response: Response) -> Response:
        with np.errstate(over="ignore"):
            excess = self.signs[:, None] * response.values - self.thresholds[:, None]
        values = np.maximum(excess, 0) if self.shortfall else np.heaviside(excess, 1)
        return Response(values, safety_margin=-excess[self.deepest].max(0))

    def further_sums(
        self, points: Sample, copies: range, index: range, pilot: bool
    ) -> dict[str, Any]:
        if pilot:
            return {}
        return {"curve": self.curve(points, np.repeat(copies, len(index)), copies.stop)}

    def curve(self, points: Sample, owners: Indices, copies: int) -> TailCurve:
        assert points.raw is not None
        log_weight = points.log_weight + points.log_factor
        rows = np.flatnonzero(log_weight > -np.inf)
        # One level at a time, since the losses of all would take that many times the memory.
        losses = (sign * points.raw[0, rows] for sign in self.signs)
        binned = ((y, self.bins(level, y)) for level, y in enumerate(losses))
        return TailCurve.of(self.thresholds, binned, log_weight[rows], owners[rows], copies)

    def has_integrals_of(self, tally: Tally) -> bool:
        return not tally.curve or np.array_equal(tally.curve.thresholds, self.thresholds)

    def bins(self, level: int, y: Array) -> Indices:
        """Return the bins of some losses, which have the sign of the level already."""
        with np.errstate(over="ignore"):
            excess = y - self.thresholds[level]
            steps = np.floor(np.arcsinh(excess / self.widths[level]) * _BINS_PER_UNIT)
        # The quotient may underflow, and the threshold must stay an edge.
        steps = np.where(excess < 0, np.minimum(steps, -1), steps)
        # A threshold may lie just below an atom, which no loss beyond it must blur.
        gap = 2 * ATOM_GAP * (abs(self.thresholds[level]) + self.widths[level])
        steps = np.where(excess > gap, np.maximum(steps, 1), steps)
        return np.clip(steps + BINS_BELOW, 0, BINS - 1).astype(np.intp)


RECORD = Record(
    {
        "levels": Numbers("outputs", bounds=(0, 1)),
        "shortfall": FLAG,
        "thresholds": Numbers("outputs", bounds=FINITE),
        "widths": Numbers("outputs", bounds=POSITIVE),
        "slopes": Numbers("outputs", bounds=NOT_NEGATIVE),
        "lower_bounds": Numbers("outputs"),
    },
    Exceedances,
)
