"""The intervals of self-normalized means, and of the log of their denominator."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.verdict import LEAST_ESS, Goal, Verdict, Widths

# Above this Pareto k, importance sampling converges too slowly to be told from a wrong answer.
_UNRELIABLE_K = 0.7
# A relative error of this size in the denominator hardly widens the interval of a ratio.
_DENOMINATOR_ERROR = 0.03


def quotient_errors(estimate: Estimate, errors: Array) -> Array:
    """Return the errors of numerator − ratio × denominator, from those of all the outputs."""
    correlation = np.clip(estimate.correlation[:-1], -1, 1)
    shared = estimate.mean[:-1] * (errors[-1] / (estimate.mean[-1] or 1))
    return np.hypot(errors[:-1] - correlation * shared, estimate.alienation[:-1] * shared)


def log_denominator(estimate: Estimate, margin: Array) -> Array:
    """Return the log of the last output, and the logs of its two bounds."""
    ends = estimate.mean[-1] + np.append(0, margin[:, -1] * [-1, 1])
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(ends, 0)) + estimate.log_scale


@dataclass(frozen=True, eq=False)
class _PosteriorGoal(Goal):
    """This is what the two goals share, since their last output is the mass of a posterior."""

    is_joint: ClassVar[bool] = True

    @cached_property
    def _alphas(self) -> Array | float:
        return self.alpha

    def _missed(self, estimate: Estimate, found: Mask | bool) -> Mask:
        return np.zeros(estimate.mean.size, dtype=bool)

    def _capped(self, estimate: Estimate, margin: Array) -> Array:
        # By Markov's inequality, a fair estimate of a positive mean is seldom far above it.
        margin[0, -1] = min(margin[0, -1], (1 - self.alpha) * estimate.mean[-1])
        return margin

    def _doubted_tails(
        self, estimate: Estimate, doubts: dict[str, Mask], lopsided: Mask
    ) -> tuple[Mask, Mask]:
        few, heavy = doubts["few hits"], doubts["heavy tail"]
        # The important points bound nothing for a posterior, where particles too may be stuck.
        stuck = heavy & (few | doubts["unseen region"]) & (estimate.pareto_k > _UNRELIABLE_K)
        unbounded = (few & (lopsided | (estimate.ess < LEAST_ESS / 4))) | stuck
        return unbounded, heavy | heavy.any()

    def _signs(self, estimate: Estimate) -> Array:
        # A numerator may move its ratio either way.
        signs = super()._signs(estimate)
        signs[:-1] = 0
        return signs

    def _most_allowed(self, estimate: Estimate, verdict: Verdict, most: Array) -> Array:
        growth = most[-1] / estimate.mean[-1] if estimate.mean[-1] else 0.0
        with np.errstate(invalid="ignore"):
            return verdict.allowed * growth


@dataclass(frozen=True, eq=False)
class QuotientGoal(_PosteriorGoal):
    """The solutions are the outputs divided by the last of them."""

    def _bounds(self, estimate: Estimate, widths: Widths) -> tuple[Array, Array, Array]:
        """Use the delta method, widened for a fall of the denominator. That holds Fieller's set."""
        error, extra, unseen, margin = widths
        denominator = estimate.mean[-1]
        with np.errstate(all="ignore"):
            quotients = estimate.mean[:-1] / denominator
            least = denominator - margin[0, -1]
            spread = np.hypot(quotient_errors(estimate, error), unseen[:, :-1])
            width = (spread + extra[:-1] + abs(quotients) * extra[-1]) / least
            if not (least > 0 and unseen[1, -1] < np.inf):
                width[:] = np.inf
            ends = np.array([quotients, quotients - width[0], quotients + width[1]])
        solution, low, high = ends.reshape(3, *self.combination.solutions)
        return solution, low, high

    def _rounded(
        self, estimate: Estimate, error: Array, rounding: Array, excess: Array, allowed: Array
    ) -> Mask:
        numerators = (quotient_errors(estimate, error) <= rounding[:-1]) | (excess <= 1).ravel()
        return np.append(numerators, error[-1] <= allowed[-1])

    def _tolerated(self, estimate: Estimate, margin: Array) -> Array:
        mean = estimate.mean
        quotients = (mean[:-1] / (mean[-1] or 1)).reshape(self.combination.solutions)
        return np.append(self.tolerance.at(quotients), _DENOMINATOR_ERROR) * mean[-1]


@dataclass(frozen=True, eq=False)
class EvidenceGoal(_PosteriorGoal):
    """The solution is the log of the only output."""

    def _bounds(self, estimate: Estimate, widths: Widths) -> tuple[Array, Array, Array]:
        ends = log_denominator(estimate, widths.margin)
        solution, low, high = ends.reshape(3, *self.combination.solutions)
        return solution, low, high

    def _tolerated(self, estimate: Estimate, margin: Array) -> Array:
        value = np.log(estimate.mean.clip(1e-300)) + estimate.log_scale
        return -np.expm1(-self.tolerance.at(value.reshape(()))) * estimate.mean
