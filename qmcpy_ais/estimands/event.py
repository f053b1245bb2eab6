"""The probability of failure, with its design points and importance factors.

The importance factors are those of Der Kiureghian (2005). Nothing here evaluates the limit state.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_ndtr, ndtri

from qmcpy_ais.arrays import Array, in_brief
from qmcpy_ais.estimands.base import Ending, Report
from qmcpy_ais.estimands.margins import WithMargins
from qmcpy_ais.estimation.limits import OutputLimits
from qmcpy_ais.estimation.weights import normalized

# The step for the Jacobian of the measure's map, in standard deviations.
_JACOBIAN_STEP = 1e-5
# The most inputs whose importance a summary shows.
_MOST_SHOWN = 5
# A summary leaves out an input with less importance than this share.
_LEAST_SHOWN = 0.005


@dataclass(frozen=True, eq=False)
class Event(WithMargins):
    """The solutions are the probabilities that a limit state is at or below some thresholds.

    Attributes:
        thresholds: The threshold of each output.
    """

    thresholds: tuple[float, ...] = (0.0,)
    cure_for_errors: ClassVar[str] = (
        " Or say what it counts as: RareEvent(..., on_error='failure') or 'safe'."
    )

    def limits(self, readout: Any) -> OutputLimits:
        # The safety margin is measured from the lowest threshold.
        values = np.subtract(self.thresholds, min(self.thresholds))
        return OutputLimits(np.ones(len(values)), values, knots=values[:, None])

    def report(self, ending: Ending) -> Report:
        return FailureReport(ending)

    def nothing_found(self, points: str) -> str:
        return (
            f"The limit state was above its threshold at {points}. That does not show that the "
            "probability is 0. Check that it is at most the threshold on failure, and that it "
            "falls on the way there."
        )


@dataclass(frozen=True, eq=False)
class FailureReport(Report):
    """This report gives the reliability index, the design points and the importance factors."""

    names: ClassVar[tuple[str, ...]] = ("reliability_index", "design_points", "importance_factors")

    def attributes(self) -> dict[str, Any]:
        return {"reliability_index": self._index}

    def facts(self) -> dict[str, str]:
        facts = {"index": in_brief(self._index, 4)}
        if count := len(self.design_points):
            others = f", the likeliest of {count} found" if count > 1 else ""
            facts["design point"] = in_brief(self.design_points[0], 4) + others
        factors = self.importance_factors
        largest = np.argsort(-factors, kind="stable")[:_MOST_SHOWN]
        if leading := [j for j in largest if factors[j] > _LEAST_SHOWN]:
            facts["importance"] = ", ".join(f"x[{j}] {factors[j]:.0%}" for j in leading)
        return facts

    @cached_property
    def design_points(self) -> Array:
        """The design points in the measure's own units."""
        z = self._standard_points
        return self.ending.problem.space.points(z)[0] if len(z) else z

    @cached_property
    def importance_factors(self) -> Array:
        """The squares of Der Kiureghian's γ, weighed over the design points by their masses.

        For independent inputs γ is the design direction. Without a design point, the factors are
        the excess of each input's mean square among the failures seen. For a half-space the two
        are the same.
        """
        z = self._standard_points
        if len(z):
            masses = normalized(log_ndtr(-np.linalg.norm(z, axis=1)))
            slopes = self._scaled_jacobian(z[0])
            if np.count_nonzero(slopes) > np.count_nonzero(slopes.diagonal()):
                z = np.asarray(np.linalg.lstsq(slopes.T, z.T, rcond=None)[0].T, dtype=float)
            shares = masses @ (z**2 / (z**2).sum(1, keepdims=True))
        else:
            shares = self._excess_squares()
        return shares / shares.sum() if shares.any() else np.full(self._d, np.nan)

    @property
    def _d(self) -> int:
        return self.ending.problem.d

    @property
    def _index(self) -> Any:
        return -ndtri(np.clip(self.ending.solution, 0, 1))

    @cached_property
    def _standard_points(self) -> Array:
        """The design points in standard normal space. A weighted measure has none."""
        found = self.ending.design_points
        if found is None or np.any(self.ending.problem.space.points(found)[1]):
            return np.zeros((0, self._d))
        return found

    def _scaled_jacobian(self, z: Array) -> Array:
        """Return how each input moves with z near a point, in units of its own spread."""
        d = self._d
        x = self.ending.problem.space.points(z + _JACOBIAN_STEP * np.eye(d + 1, d, -1))[0]
        slopes = np.subtract(x[1:], x[0], dtype=float).T
        if slopes.shape != (d, d) or not np.isfinite(slopes).all():
            return np.eye(d)  # a measure of the user's own may be any map
        flat = np.flatnonzero(~slopes.any(1))  # as a discrete input is
        slopes[flat, flat] = 1
        return np.asarray(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))

    def _excess_squares(self) -> Array:
        """Return by how much each input's mean square among the failures seen exceeds 1."""
        important = self.ending.important
        margins = important.kept.points.safety_margin if important else None
        if not important or margins is None or not (margins <= 0).any():
            return np.zeros(self._d)
        failures = important.weighed(np.flatnonzero(margins <= 0))
        y = failures.z @ self._scaled_jacobian(np.zeros(self._d)).T
        return np.maximum(normalized(failures.log_weight + failures.log_factor) @ y**2 - 1, 0)
