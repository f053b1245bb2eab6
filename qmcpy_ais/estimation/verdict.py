"""Judging an estimate: its interval, whether that meets the tolerance, and whether to trust it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import or_
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import stdtrit

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.missing import MissingMasses
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.model.combination import Combination

# Below this effective sample size a sample variance says little.
LEAST_ESS = 40
# An output with few hits is slight if this many more of the largest would stay within tolerance.
_SLIGHT_HITS = 16
# Two stages disagree when their distance exceeds what their intervals allow by this factor.
_DISAGREEMENT_FACTOR = 1.5
# What an estimate has not met is known from a few points, so its bounds take this multiple of it.
ROUGHNESS_FACTOR = 3.0
# With no tolerance to go by, this share of the integral may lie where the model gives no number.
_MISSING_SHARE = 1e-3
# An output of a combined solution is done when its error is this share of what it is allowed.
_SLIGHT_SHARE = 1 / 16
# The most outputs that are weighed one by one. Each takes a call of `bound_fun`.
_MOST_WEIGHED_OUTPUTS = 128
# Margins are shrunk by this factor to find how fast the bounds of a solution grow with them.
_SHRINKING_FACTOR = 1024
# An output that hardly moves any solution is allowed at most this multiple of its present margin.
_MOST_MARGIN_GROWTH = 1024
# A tail whose Pareto shape is above this value has no variance.
_HEAVY_SHAPE = 0.5
# A shape is capped at this value when a tail is extrapolated, since at 1 its mass is infinite.
_HEAVIEST_SHAPE = 0.9


@dataclass(frozen=True, eq=False)
class Verdict:
    """A verdict holds an estimate's interval, and says which outputs need more work.

    The first four arrays have the shape of the solutions. The others have an entry for each output.

    Attributes:
        solution: The estimate.
        low: Its lower bound.
        high: Its upper bound.
        excess: The error in tolerances. The tolerance is met where this is at most 1.
        margin: How far each output's interval reaches: in one row below, and in one above.
        allowed: The half-width that would meet the tolerance.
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


class Widths(NamedTuple):
    """These are the parts of each output's interval. Two of them have a row for each side.

    Attributes:
        error: The half-width that the estimate's own points give.
        extra: What is added in full: rounding, a gap to the last stage, and missing values.
        unseen: What may lie beyond all the values met, below and above.
        margin: The whole half-width, below and above.
    """

    error: Array
    extra: Array
    unseen: Array
    margin: Array


@dataclass(frozen=True, eq=False)
class Goal:
    """A goal says when a run is done. This one is for means, and an estimand may refine it.

    Attributes:
        tolerance: The error allowed in each solution.
        combination: How outputs become solutions.
        alpha: The chance that an interval misses.
        is_joint: Whether the outputs finish together.
    """

    tolerance: Tolerance
    combination: Combination
    alpha: float
    is_joint: ClassVar[bool] = False

    def under(self, readout: Any, tally: Tally | None) -> "Goal":
        """Return the goal with whatever it must know of a stage to judge that stage's estimate."""
        return self

    def judge(
        self,
        estimate: Estimate,
        found: Mask | bool = False,
        early: bool = True,
        noise: Mask | bool = False,
        missing: MissingMasses | None = None,
        endless: tuple[int, ...] = (),
    ) -> Verdict:
        """Judge an estimate.

        Args:
            estimate: What the points say.
            found: The outputs that are known not to be 0 everywhere.
            early: Whether the stage is so young that it must agree with the one before.
            noise: The outputs that have shown too little: one value, or rounding noise about 0.
            missing: The masses at the points that the estimate could not count.
            endless: The outputs that have a pole which is not integrable.
        """
        t, error = self._errors(estimate)
        apart = early & (estimate.gap > _DISAGREEMENT_FACTOR * t * estimate.gap_error)
        extra = estimate.rounding + np.where(apart, estimate.gap, 0.0)
        allowed = self.allowed(estimate, error + extra)
        few = (estimate.hits > 0) & (estimate.ess < LEAST_ESS)
        if np.count_nonzero(few):
            slight = few & _is_slight(estimate, allowed)
            # A few hits say little of their variance, but their number is Poisson's.
            error = error - np.where(slight, math.log(self.alpha) * estimate.peak, 0.0)
            few &= ~slight
        unseen = ROUGHNESS_FACTOR * np.array([estimate.below, estimate.above])
        missed = self._missed(estimate, found)
        # The error bar allows for a part of its own size, as that much is often missed by chance.
        lacking = np.maximum(*unseen) > np.maximum(2 * (error + extra), allowed / 2)
        doubts = {
            "few hits": few,
            "heavy tail": _tail(estimate) > allowed / 2,
            "stages disagree": apart,
            "unseen region": missed | lacking,
            "rounding noise": noise | (missed & False),
        }
        rounding = estimate.rounding
        if missing:
            unknown, beyond, steep = ROUGHNESS_FACTOR * np.array(missing)
            extra = extra + unknown
            rounding = rounding + beyond
            doubts["no number"] = unknown > allowed
            diverges = steep > allowed / 2
            doubts["divergence"] = diverges
            doubts["beyond reach"] = (beyond > allowed) & ~diverges
            unseen += self._sided(estimate, np.where(diverges, np.inf, beyond))
        if endless:
            has_pole = np.isin(np.arange(missed.size), endless)
            doubts["divergence"] = doubts.get("divergence", False) | has_pole
            unseen += self._sided(estimate, np.where(has_pole, np.inf, 0.0))
        if np.count_nonzero(few | doubts["heavy tail"]):
            unseen += self._beyond(estimate, doubts)
        margin = np.where(missed | noise, np.inf, np.hypot(error, unseen) + extra)
        margin = self._capped(estimate, margin)
        solution, low, high = self._bounds(estimate, Widths(error, extra, unseen, margin))
        excess = self.tolerance.excess(solution, low, high)
        unmet = ~self.combination.finished(excess <= 1)
        if self.combination.bound_fun:
            weighty = unmet & (margin.max(0) > _SLIGHT_SHARE * allowed)
            unmet = weighty if weighty.any() else unmet
        needed = reduce(or_, doubts.values(), unmet)
        if self.is_joint:
            needed |= needed.any()
        rounded = self._rounded(estimate, error, rounding, excess, allowed)
        return Verdict(solution, low, high, excess, margin, allowed, doubts, needed, rounded)

    def allowed(self, estimate: Estimate, margin: Array) -> Array:
        """Return the half-width that would do for each output, whose present one is `margin`."""
        return margin if self.tolerance.is_zero else self._tolerated(estimate, margin)

    def refuses(self, estimate: Estimate, unknown: Array, unit: Array) -> Mask:
        """Mark the outputs whose tolerance rules out an `unknown` mass, wherever they truly lie.

        `unit` is the size of a value, for the outputs that have had no hit.
        """
        verdict = self.judge(estimate, early=False)
        rare = -math.log(self.alpha) * unit / estimate.count * (estimate.hits == 0)
        most = abs(estimate.mean) + verdict.margin.max(0) + rare
        if self.tolerance.is_zero:
            allowed = np.maximum(verdict.margin.max(0), _MISSING_SHARE * most)
        else:
            allowed = self._most_allowed(estimate, verdict, most)
        return (ROUGHNESS_FACTOR * unknown > allowed / 2) & (most < np.inf)

    @cached_property
    def _alphas(self) -> Array | float:
        """The chance that the interval of each output misses."""
        return self.combination.alphas(self.alpha)

    def _errors(self, estimate: Estimate) -> tuple[Array, Array]:
        """Return Student's quantile for each output, and the half-width that its points give."""
        t = -stdtrit(estimate.freedom, self._alphas / 2)
        # All randomizations can agree on which side of a jump the nearest point falls. The chance
        # of the other side is then below log(1/α) / replications, at level α.
        return t, np.maximum(t * estimate.error, -math.log(self.alpha) * estimate.grain)

    def _missed(self, estimate: Estimate, found: Mask | bool) -> Mask:
        """Mark the outputs that are known not to be 0, although the estimate has met only zeros."""
        return found & (estimate.hits == 0) & (estimate.mean == 0) & (estimate.rounding == 0)

    def _capped(self, estimate: Estimate, margin: Array) -> Array:
        """Shorten the margins where something else is known to bound an output."""
        return margin

    def _bounds(self, estimate: Estimate, widths: Widths) -> tuple[Array, Array, Array]:
        """Return the solutions, their lower bounds and their upper bounds."""
        return self.combination.bounds(estimate.mean, widths.margin)

    def _rounded(
        self, estimate: Estimate, error: Array, rounding: Array, excess: Array, allowed: Array
    ) -> Mask:
        """Return `Verdict.rounded`."""
        return (error <= rounding) & (estimate.hits > 0)

    def _beyond(self, estimate: Estimate, doubts: dict[str, Mask]) -> Array:
        """Return what a doubted tail may hold beyond all that is known, below and above."""
        # If a few of many values outweigh all the rest, the next may outweigh those.
        few_of_many = estimate.ess < np.minimum(LEAST_ESS / 4, estimate.hits / LEAST_ESS)
        unbounded, heavy = self._doubted_tails(
            estimate, doubts, lopsided=(estimate.pareto_k >= 1) | few_of_many
        )
        bounded = np.where(heavy, ROUGHNESS_FACTOR * _tail(estimate), 0.0)
        return self._sided(estimate, np.where(unbounded, np.inf, bounded))

    def _doubted_tails(
        self, estimate: Estimate, doubts: dict[str, Mask], lopsided: Mask
    ) -> tuple[Mask, Mask]:
        """Mark the outputs whose tail nothing bounds, and those whose tail is extrapolated."""
        unweighed = estimate.below + estimate.above == 0
        return doubts["few hits"] & lopsided & unweighed, doubts["heavy tail"]

    def _sided(self, estimate: Estimate, size: Array) -> Array:
        """Put a tail of this size below and above, or on one side if the values have one sign."""
        signs = self._signs(estimate)
        return np.where([signs <= 0, signs >= 0], size, 0.0)

    def _signs(self, estimate: Estimate) -> Array:
        """Return the sign that all the values of each output have, or 0 if they have both."""
        # Only with one sign, and with no constant added, does |mean| equal the mean of |y|.
        alike = abs(abs(estimate.mean) * estimate.share - estimate.peak) < 1e-3 * estimate.peak
        return np.sign(estimate.mean) * alike

    def _most_allowed(self, estimate: Estimate, verdict: Verdict, most: Array) -> Array:
        """Return the half-width that would do if each output were as large as `most`."""
        # It is no use asking a user's `error_fun` or `bound_fun` about infinite means.
        largest = replace(estimate, mean=np.where(most < np.inf, most, estimate.mean))
        return np.maximum(verdict.allowed, self.allowed(largest, verdict.margin.max(0)))

    def _tolerated(self, estimate: Estimate, margin: Array) -> Array:
        """Return `allowed` for a run that has a tolerance."""
        mean = estimate.mean
        combination = self.combination
        if combination.bound_fun is None:
            return self.tolerance.at(mean.reshape(combination.outputs)).flatten()
        # Bounds grow in proportion to small margins, and may be infinite for large ones.
        bounds = combination.bounds(mean, margin / _SHRINKING_FACTOR)
        excess = self.tolerance.excess(*bounds).max() * _SHRINKING_FACTOR
        alike = margin / excess if 0 < excess < np.inf else margin / 10
        if len(mean) > _MOST_WEIGHED_OUTPUTS:
            return alike
        # An output that hardly moves any solution need not keep pace with the others. It may take
        # half of an equal share of the tolerance.
        solution = combination.bounds(mean, 0 * mean)[0]
        parts = [
            self.tolerance.excess(solution, *combination.ends(mean, alone)).max()
            for alone in np.diag(margin)
        ]
        shares = np.array(parts) * 2 * self.alpha / self._alphas
        shares = np.maximum(shares, 1 / _MOST_MARGIN_GROWTH)
        return np.fmax(alike, np.where(margin < np.inf, margin, 0) / shares)


def _is_slight(estimate: Estimate, allowed: Array) -> Mask:
    """Mark the outputs whose hits are so small that many more would not matter.

    Such an output, as a far strike is in a surface of prices, need not keep the others waiting. But
    if no output has ample hits, or a few of many values outweigh the rest, nothing is known yet.
    """
    even = estimate.hits < LEAST_ESS / 4 * estimate.ess
    return (_SLIGHT_HITS * estimate.peak < allowed) & even & (estimate.ess >= LEAST_ESS).any()


def _tail(estimate: Estimate) -> Array:
    """Return what lies beyond the largest value seen, if the tail is too heavy for a variance."""
    k = np.minimum(np.maximum(estimate.pareto_k, 0), _HEAVIEST_SHAPE)
    return np.where(k > _HEAVY_SHAPE, estimate.rise * k / (1 - k), 0.0)
