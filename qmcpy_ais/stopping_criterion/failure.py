"""Design points and importance factors (Der Kiureghian 2005), from what a run has found.

None of it evaluates the limit state.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from qmcpy_ais.arrays import Array
from qmcpy_ais.engine.loop import Step
from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.model.spaces import Space

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Failure:
    """The event of a run in `d` dimensions, as its last step knows it."""

    d: int
    space: Space
    step: Step

    @cached_property
    def _standard_points(self) -> Array:
        """The design points in standard normal space. Weights would make others likelier."""
        found = self.step.plan.design_points
        if found is None or np.any(self.space.points(found)[1]):
            return np.zeros((0, self.d))
        return found

    @cached_property
    def design_points(self) -> Array:
        """In the measure's own units."""
        return (
            self.space.points(self._standard_points)[0]
            if len(self._standard_points)
            else self._standard_points
        )

    @cached_property
    def importance_factors(self) -> Array:
        """The squares of Der Kiureghian's γ, weighed over the design points by their masses.

        For independent inputs γ is the design direction. Without a design point, they are the
        excess of each input's mean square among the failures seen: for a half-space, the same.
        """
        if len(z := self._standard_points):
            slopes = self._scaled_jacobian(z[0])
            if np.count_nonzero(slopes) > np.count_nonzero(slopes.diagonal()):
                z = np.asarray(np.linalg.lstsq(slopes.T, z.T, rcond=None)[0].T, dtype=float)
            masses = normalized(log_ndtr(-np.linalg.norm(self._standard_points, axis=1)))
            shares = masses @ (z**2 / (z**2).sum(1, keepdims=True))
        else:
            shares = self._excess_squares()
        return shares / shares.sum() if shares.any() else np.full(self.d, np.nan)

    def _scaled_jacobian(self, z: Array) -> Array:
        """How each input moves with standard normal space near a point, in its own spread."""
        x = self.space.points(z + _STEP * np.eye(self.d + 1, self.d, -1))[0]
        slopes = np.subtract(x[1:], x[0], dtype=float).T
        if slopes.shape != (self.d, self.d) or not np.isfinite(slopes).all():
            return np.eye(self.d)  # a measure of the user's own may be any map
        flat = np.flatnonzero(~slopes.any(1))  # as a discrete input is
        slopes[flat, flat] = 1
        return np.asarray(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))

    def _excess_squares(self) -> Array:
        if (
            important := self.step.state.important
        ) is None or important.kept.points.safety_margin is None:
            return np.zeros(self.d)
        if not len(
            points := important.weighed(np.flatnonzero(important.kept.points.safety_margin <= 0))
        ):
            return np.zeros(self.d)
        y = points.z @ self._scaled_jacobian(np.zeros(self.d)).T
        return np.maximum(normalized(points.log_weight + points.log_factor) @ y**2 - 1, 0)
