"""A smooth density of any shape on each of the leading axes."""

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
        knots: Increasing values of the map there, shape `(k, m)` for k ≤ d coordinates.
        slopes: Its positive derivatives there, shape `(k, m)`.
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
        self._check_width(noise)
        log_weight = np.zeros(len(noise))
        bend(float(self.edge), self.knots, self.slopes, noise, log_weight)
        return noise, log_weight

    def pull(self, z: Array) -> tuple[Array, Array]:
        k, noise = self.span, z.copy()
        noise[:, :k], slope = self.inverse(z)
        change = squared_norms(noise[:, :k]) - squared_norms(z[:, :k])
        return noise, 0.5 * change + np.log(slope).sum(1)

    def inverse(self, z: Array) -> tuple[Array, Array]:
        """The noise behind the leading columns, and the map's slopes there."""
        k, m = self.knots.shape
        step, axis = 2 * self.edge / (m - 1), np.arange(k)
        inside = np.clip(z[:, :k], self.knots[:, 0], self.knots[:, -1])
        cell = np.stack([self.knots[j, 1:-1].searchsorted(inside[:, j]) for j in axis], axis=1)
        start, left, right = self.knots[axis, cell], *(self.slopes[axis, cell + i] for i in (0, 1))
        rise = self.knots[axis, cell + 1] - start
        part, mean = (inside - start) / rise, rise / step
        # The root of a quadratic, in the form that does not cancel.
        excess = left + right - 2 * mean
        b = left - part * excess
        t = 2 * mean * part / (b + np.sqrt(np.maximum(b * b + 4 * (mean - b) * mean * part, 0)))
        both = t * (1 - t)
        slope = (right * t * t + 2 * mean * both + left * (1 - t) ** 2) / (
            1 + excess / mean * both
        ) ** 2
        return (cell + t) * step - self.edge + (z[:, :k] - inside) / slope, slope

    def __str__(self) -> str:
        return f"spline {len(self.knots)}"
