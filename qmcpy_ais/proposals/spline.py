"""A spline gives each of the leading axes a smooth density of any shape.

Between its knots the map is Gregory and Delbourgo's rational quadratic, which is monotone and can
be inverted in closed form.
"""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.kernels.maps import bend
from qmcpy_ais.proposals.base import Proposal, squared_norms


@dataclass(frozen=True, eq=False)
class Spline(Proposal):
    """Each leading coordinate is a monotone spline of its noise, with a continuous density.

    Args:
        d: The dimension.
        edge: The knots stand at even steps of the noise from `-edge` to `edge`. Beyond them the
            map is straight, so the tails are normal.
        knots: The increasing values of the map at the knots, shape `(k, m)` for k ≤ d coordinates.
        slopes: The positive derivatives of the map at the knots, shape `(k, m)`.
    """

    d: int
    edge: float
    knots: Array
    slopes: Array

    def __post_init__(self) -> None:
        freeze(self, knots=self.knots, slopes=self.slopes)
        shape = self.knots.shape
        fits = len(shape) == 2 and shape == self.slopes.shape and shape[0] <= self.d
        if not (fits and shape[1] > 1 and self.edge > 0):
            raise ParameterError(
                f"knots {shape} and slopes {self.slopes.shape} do not make a spline. Give both one "
                f"shape (k, m) with k at most {self.d} and m at least 2, and a positive edge."
            )
        if not ((np.diff(self.knots) > 0).all() and (self.slopes > 0).all()):
            raise ParameterError("A spline must rise. Give increasing knots and positive slopes.")

    @property
    def span(self) -> int:
        return len(self.knots)

    def push(self, noise: Array) -> tuple[Array, Array]:
        return noise, self.bend(noise).sum(0)

    def bend(self, points: Array) -> Array:
        """Move points in place. Return the log of the slope, and that of the ratio of their φ."""
        self._check_width(points)
        logs = np.empty((2, len(points)))
        bend(float(self.edge), self.knots, self.slopes, points, logs)
        return logs

    def pull(self, z: Array) -> tuple[Array, Array]:
        k = self.span
        noise = z.copy()
        noise[:, :k], slope = self.inverse(z)
        change = squared_norms(noise[:, :k]) - squared_norms(z[:, :k])
        return noise, 0.5 * change + np.log(slope).sum(1)

    def inverse(self, z: Array) -> tuple[Array, Array]:
        """Return the noise behind the k leading columns and the map's slopes, both `(n, k)`."""
        k, m = self.knots.shape
        step = 2 * self.edge / (m - 1)  # of the noise, from one knot to the next
        axis = np.arange(k)
        inside = np.clip(z[:, :k], self.knots[:, 0], self.knots[:, -1])
        cell = np.stack([self.knots[j, 1:-1].searchsorted(inside[:, j]) for j in axis], axis=1)
        start = self.knots[axis, cell]
        rise = self.knots[axis, cell + 1] - start
        part = (inside - start) / rise  # the share of the cell's rise that lies below the point
        # These are the slopes at the two ends of the cell, and the mean slope across it.
        left = self.slopes[axis, cell]
        right = self.slopes[axis, cell + 1]
        mean = rise / step
        # The place t within the cell is the root of a quadratic, in the form that does not cancel.
        excess = left + right - 2 * mean
        b = left - part * excess
        t = 2 * mean * part / (b + np.sqrt(np.maximum(b * b + 4 * (mean - b) * mean * part, 0)))
        both = t * (1 - t)
        numerator = right * t * t + 2 * mean * both + left * (1 - t) ** 2
        slope = numerator / (1 + excess / mean * both) ** 2
        # Beyond the outermost knots the map goes on as a straight line.
        return (cell + t) * step - self.edge + (z[:, :k] - inside) / slope, slope

    def __str__(self) -> str:
        return f"spline {len(self.knots)}"
