"""Judging an estimate: its interval, whether that meets the tolerance, and whether to trust it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.model.combination import Combination

# Below this effective sample size a sample variance says little.
LEAST_ESS = 40
# Stages disagree when they are this many times farther apart than their intervals allow.
_DISAGREEMENT = 1.5
# The relative error of a denominator that hardly widens the interval of a ratio.
_DENOMINATOR_ERROR = 0.03


@dataclass(frozen=True, eq=False)
class Verdict:
    """The first four arrays have the shape of the solutions; the others, an entry an output.

    Attributes:
        solution: The estimate.
        low: Its lower bound.
        high: Its upper bound.
        excess: The error in tolerances; at most 1 means met.
        margin: The half-width of each output's interval.
        allowed: The half-width that would do.
        doubts: For each reason to distrust the interval, the outputs that it applies to.
        needed: The outputs that need more work, for their error or for a doubt.
        rounded: The outputs whose statistical error is below their rounding error.
    """

    solution: Array
    low: Array
    high: Array
    excess: Array
    margin: Array
    allowed: Array
    doubts: dict[str, Mask]
    needed: Mask
    rounded: Mask


@dataclass(frozen=True, eq=False)
class Goal:
    """When a run is done.

    Attributes:
        tolerance: The error allowed in each solution.
        combination: How outputs become solutions.
        alpha: The chance that an interval misses.
        ratio: Whether the solutions are the outputs divided by the last of them.
    """

    tolerance: Tolerance
    combination: Combination
    alpha: float
    ratio: bool = False

    @cached_property
    def _alphas(self) -> Array | float:
        return self.alpha if self.ratio else self.combination.alphas(self.alpha)

    def judge(
        self,
        estimate: Estimate,
        unseen: Array | float = 0.0,
        found: Mask | bool = False,
        early: bool = True,
    ) -> Verdict:
        """Judge an estimate.

        Args:
            estimate: What the points say.
            unseen: What pilots found that those points cannot have seen.
            found: The outputs that are known not to be 0 everywhere.
            early: Whether the stage is so young that it must agree with the one before.
        """
        t = -stdtrit(estimate.freedom, self._alphas / 2)
        # All randomizations can agree on which side of a jump the nearest point falls. The chance
        # of the other side is then below log(1/α) / replications, at level α.
        noise = np.maximum(t * estimate.error, -math.log(self.alpha) * estimate.grain)
        apart = early & (estimate.gap > _DISAGREEMENT * t * estimate.gap_error)
        extra = estimate.rounding + unseen + np.where(apart, estimate.gap, 0.0)
        missed = found & (estimate.hits == 0) & (estimate.mean == 0) & (not self.ratio)
        margin = np.where(missed, np.inf, noise + extra)
        if self.ratio:
            solution, low, high = self._ratio_bounds(estimate, noise, extra)
        else:
            solution, low, high = self.combination.bounds(estimate.mean, margin)
        excess = self.tolerance.excess(solution, low, high)
        allowed = self.allowed(estimate, noise + extra)
        doubts = {
            "few hits": (estimate.hits > 0) & (estimate.ess < LEAST_ESS),
            "heavy tail": _tail(estimate) > allowed / 2,
            "stages disagree": apart,
            "unseen region": missed | (np.asarray(unseen) > 0),
        }
        needed = np.logical_or.reduce([~self.combination.finished(excess <= 1), *doubts.values()])
        needed |= self.ratio and needed.any()
        rounded = (noise <= estimate.rounding) & (estimate.hits > 0)
        return Verdict(solution, low, high, excess, margin, allowed, doubts, needed, rounded)

    def _ratio_bounds(
        self, estimate: Estimate, noise: Array, extra: Array
    ) -> tuple[Array, Array, Array]:
        """The delta method, widened for the error in the denominator: it holds Fieller's set."""
        below = estimate.mean[-1]
        with np.errstate(all="ignore"):
            ratio, spread = estimate.mean[:-1] / below, estimate.ratio_spread(noise)
            least = below - noise[-1] - extra[-1]
            width = (spread + extra[:-1] + abs(ratio) * extra[-1]) / least if least > 0 else np.inf
            ends = np.array([ratio, ratio - width, ratio + width])
        solution, low, high = ends.reshape(3, *self.combination.solutions)
        return solution, low, high

    def allowed(self, estimate: Estimate, margin: Array) -> Array:
        """The half-width that would do for each output, whose present one is `margin`."""
        mean, combination = estimate.mean, self.combination
        if self.tolerance.is_zero:
            return margin
        if self.ratio:
            ratios = (mean[:-1] / (mean[-1] or 1)).reshape(combination.solutions)
            return np.append(self.tolerance.at(ratios), _DENOMINATOR_ERROR) * mean[-1]
        if combination.bound_fun is None:
            return self.tolerance.at(mean.reshape(combination.outputs)).flatten()
        # Bounds grow in proportion to small margins, and may be infinite for large ones.
        excess = self.tolerance.excess(*combination.bounds(mean, margin / 1024)).max() * 1024
        return margin / excess if 0 < excess < np.inf else margin / 10


def _tail(estimate: Estimate) -> Array:
    """What lies beyond the largest value seen, if the tail is too heavy to have a variance."""
    k = np.clip(estimate.pareto_k, 0, 0.9)
    return np.where(k > 0.5, estimate.peak * k / (1 - k), 0.0)
