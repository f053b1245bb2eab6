"""A self-normalized mean, such as a posterior's, and the log of its denominator: the evidence.

The last output is the denominator of all the others. If it is the only output, the solution is its
log. `ratio_bounds` has the intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.base import Ending, Estimand, Report
from qmcpy_ais.estimands.ratio_bounds import (
    EvidenceGoal,
    QuotientGoal,
    log_denominator,
    quotient_errors,
)
from qmcpy_ais.estimands.resolution import check_resolution
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.important_points import ValueRange
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.sample import Hits
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.estimation.verdict import LEAST_ESS, Goal, Verdict
from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.model.combination import Combination
from qmcpy_ais.model.problem import Response
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.proposals.transport import Transport

# A posterior is sampled fairly if this share of its points are effective.
_FAIR_SHARE = 1 / 8
# A numerator is aimed at if it has less than this share of the denominator's effective points.
_SPARSE_SHARE = 1 / 8
# The most dimensions of a transport. Its map takes d² numbers, and its fit more time still.
_MOST_TRANSPORTED = 256
# A named method fits the denominator at this multiple of the size of the numerators.
_DENOMINATOR_SIZE = 0.3


def needs_transport(incumbent: Incumbent) -> bool:
    """Whether the posterior is one that no simpler proposal samples fairly."""
    review, proposal = incumbent.review, incumbent.proposal
    poor = review.ess[-1] < _FAIR_SHARE * review.count or isinstance(proposal, Transport)
    return bool(poor) and proposal.d <= _MOST_TRANSPORTED and not _rare_numerators(review).any()


def _rare_numerators(review: Review) -> Mask:
    """Mark the numerators with a rare part of their own, which no fit of the posterior meets."""
    is_fair = review.ess[-1] >= _FAIR_SHARE * review.count and not review.lacks[-1]
    return is_fair & (review.lacks | ((review.ess < LEAST_ESS) & (review.hits == review.hits[-1])))


@dataclass(frozen=True, eq=False)
class PosteriorTarget(Target):
    """A proposal for the denominator serves every numerator, whether that is aimed at or not."""

    @property
    def served(self) -> Mask:
        return np.ones_like(self.counted)

    @property
    def has_level_sets(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class Ratio(Estimand):
    """The solutions are the means of the outputs, each divided by that of the last."""

    stays_in_logs: ClassVar[bool] = True
    draws_follow_measure: ClassVar[bool] = False
    # A baseline comes off before the weight, which may differ from 1 where no point has yet been.
    takes_baseline: ClassVar[bool] = False
    # The outputs that a named method fits change with the estimate.
    keeps_first_hits: ClassVar[bool] = False

    @property
    def settings(self) -> dict[str, Array | str]:
        return {"estimand": "self-normalized mean"}

    def goal(self, tolerance: Tolerance, combination: Combination, alpha: float) -> Goal:
        kind = EvidenceGoal if combination.outputs == (1,) else QuotientGoal
        return kind(tolerance, combination, alpha)

    def solutions(self, mean: Array, log_unit: float, combination: Combination) -> Array:
        flat = mean[:-1] / mean[-1] if mean.size > 1 else np.log(mean) + log_unit
        return flat.reshape(combination.solutions)

    def check_controls(self) -> None:
        raise ParameterError(
            "control_variates apply to plain means, and this integrand is learned through its "
            "log-weight. Leave them out, or write it as a qp.CustomFun."
        )

    def value_range(self, tally: Tally, proposal: Proposal, baseline: Array | float) -> ValueRange:
        mean = tally.points.mean
        quotients = mean[:-1] / (mean[-1] or 1)
        return replace(super().value_range(tally, proposal, baseline), quotients=quotients)

    def telling_errors(self, estimate: Estimate, errors: Array) -> Array:
        return np.append(quotient_errors(estimate, errors), errors[-1])

    def telling_margins(self, estimate: Estimate, verdict: Verdict) -> Array:
        margins = super().telling_margins(estimate, verdict)
        margins[:-1] = (verdict.high - verdict.low).ravel() / 2 * estimate.mean[-1]
        return margins

    def audit(self, pilots: Pilots, has_news: bool) -> None:
        check_resolution(pilots)
        if has_news and len((important := pilots.important).kept):
            seen = important.weighed(np.arange(len(important.kept)))
            pilots.space.check_mass(seen.z, seen.log_factor + seen.log_weight)

    def target(self, incumbent: Incumbent) -> Target:
        """Aim at the denominator, and at any numerator that far fewer points carry."""
        ess = incumbent.review.ess
        counted = (ess < _SPARSE_SHARE * ess[-1]) & (not needs_transport(incumbent))
        counted |= _rare_numerators(incumbent.review)
        counted[-1] = True
        plain = super().target(incumbent)
        return PosteriorTarget(plain.baseline, plain.noise_level, counted)

    def fitted_outputs(self, outputs: int) -> int:
        return max(outputs - 1, 1)

    def fitted_hits(self, hits: Hits, mean: Array, *, guarded: bool) -> Hits:
        """Fold the denominator into the others: (g − Î)·w has the variance of the ratio.

        Where g is near Î the denominator still needs points, so a `guarded` fit pads each residual.
        """
        if mean.size == 1:
            return hits
        sample = hits.sample
        with np.errstate(all="ignore"):
            quotients = np.nan_to_num(mean[:-1] / mean[-1], posinf=0.0, neginf=0.0)
        values = sample.values[:-1] - quotients[:, None]
        if guarded and len(sample):
            weights = normalized(sample.log_factor + sample.log_weight)
            pad = _DENOMINATOR_SIZE * abs(values) @ weights
            values = np.copysign(np.hypot(values, np.where(pad > 0, pad, 1.0)[:, None]), values)
        return replace(hits, sample=replace(sample, values=values))

    def report(self, ending: Ending) -> Report:
        return _EvidenceReport(ending)

    def nothing_found(self, points: str) -> str:
        return (
            f"The log-density or log-weight was -inf at {points}. Give a Posterior a start where "
            "it is finite, or a prior more of its mass there."
        )

    def describe_mass(self, masses: Array, estimate: Estimate, output: int) -> str:
        return f"{masses[-1] / (estimate.mean[-1] + masses[-1]):.2g} of the weight"

    def telling_outputs(self, doubted: Mask) -> Mask:
        # The numerators say the same as the denominator, in other units.
        return np.arange(doubted.size) == doubted.size - 1

    def log_weights_of_samples(self, log_weight: Array, respond: Callable[[], Response]) -> Array:
        return log_weight + np.asarray(respond().log_factor)


class _EvidenceReport(Report):
    names = ("log_evidence", "log_evidence_bound_low", "log_evidence_bound_high")
    shown = ("log_evidence",)

    def attributes(self) -> dict[str, Any]:
        estimate, verdict = self.ending.estimate, self.ending.verdict
        if not (estimate and verdict):
            return {}
        return dict(zip(self.names, log_denominator(estimate, verdict.margin), strict=True))

    def facts(self) -> dict[str, str]:
        return {"log evidence": "{:.8g} in [{:.8g}, {:.8g}]".format(*self.attributes().values())}
