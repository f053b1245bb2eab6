"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller 2004): a root in place of an indicator.

Through each point of the proposal runs a line along its first axis, on which the event is taken to
lie beyond one root. The point itself checks that. Where it is on the wrong side, its weight
corrects the line's probability. So further roots cost variance, and no bias as long as the search
ends at the same root wherever that point lies.

Outputs whose limits lie close together share their lines. Each such group has a proposal of its
own, so that its points can check its roots.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.estimation.curve import TailCurve
from qmcpy_ais.estimation.limits import OutputLimits
from qmcpy_ais.estimation.results import Result, gather, missing_of
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import Tally, tally
from qmcpy_ais.estimators.base import BlockAccess, Estimator, StageSoFar
from qmcpy_ais.estimators.lines import Lines
from qmcpy_ais.estimators.roots import MOST_SEARCHES, Roots, RootSearch
from qmcpy_ais.estimators.schedule import BUDGET_REPLICATIONS, Block
from qmcpy_ais.fields import Count, Number, Numbers, ProposalNumber, Record
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.model.problem import MOST_OUTPUTS, Problem
from qmcpy_ais.proposals import Mixture, Proposal, Turn

# The usual evaluations of a line, for each of its searches for roots.
LINE_COST = 3
# The errors of a block's roots may add up to this many standard deviations, which moves the
# estimate by a small part of one line's value.
_ROOT_ERRORS = 3e-3
# One block makes the point sets longer by at most this factor. The error of lines falls much faster
# than their first few suggest.
_LARGEST_GROWTH = 8
# No proposal beats lines of which this share are effective.
_GOOD_SHARE = 1 / 2
# A stage of up to this many lines is young. It may well meet its tolerance before learning would.
_YOUNG_STAGE = 512
# The share of effective lines that will do for a young stage.
_FAIR_SHARE = 1 / 8
# A weight is computed only up to this log, so that it stays finite.
_LOG_LARGEST = 700.0


class _Bundle(NamedTuple):
    """These are the lines of one group of outputs in a chunk.

    Attributes:
        points: The points that check them.
        lines: The lines.
        limits: The distinct knots of the group, in rising order.
        roots: The roots of those.
    """

    points: Sample
    lines: Lines
    limits: Array
    roots: Roots

    def roots_at(self, limits: Array) -> Roots:
        """Return the roots of some of its limits."""
        return self.roots.take(self.limits.searchsorted(limits))


@dataclass(frozen=True, eq=False)
class LineSampling(Estimator):
    """Each observation is the probability of failure on one line for each group of outputs.

    The proposal of a group must end in a turn, whose first axis the lines follow. Those of several
    groups make a mixture with equal shares. The `jump` of a block's tally is the doubt in its
    roots, in units of the largest line's value.

    Attributes:
        groups: The number of each output's group.
        evaluations: The usual evaluations of one observation.
        blur: The error that the model's noise leaves in every root, in standard deviations.
    """

    groups: Indices
    evaluations: int
    blur: float = 0.0
    unit: ClassVar[str] = "lines"
    averages_values: ClassVar[bool] = False

    @classmethod
    def of(cls, proposals: list[Proposal], groups: Indices, limits: OutputLimits) -> "LineSampling":
        """Return the lines for these groups of outputs, each of which has its proposal."""
        count = len(proposals)
        roots = (len(np.unique(limits.knots[groups == k])) for k in range(count))
        cost = sum(LINE_COST * min(each, MOST_SEARCHES) for each in roots)
        whole = Mixture(tuple(proposals), np.ones(count)) if count > 1 else proposals[0]
        return cls(whole, groups, cost)

    @cached_property
    def proposals(self) -> tuple[Proposal, ...]:
        """The proposal of each group."""
        whole = self.proposal
        return whole.components if isinstance(whole, Mixture) else (whole,)

    @property
    def cost(self) -> int:
        return self.evaluations

    def fits(self, problem: Problem, margins: bool) -> bool:
        turned = all(each.steps and isinstance(each.steps[-1], Turn) for each in self.proposals)
        grouped = np.array_equal(np.unique(self.groups), range(len(self.proposals)))
        return turned and grouped and margins and len(self.groups) == problem.outputs

    def first_copies(self, usual: int, room: int, spending: bool) -> int:
        # The errors of nearly even lines are skewed, and few randomizations would miss that in one
        # output or another.
        return BUDGET_REPLICATIONS if spending and len(self.groups) == 1 else usual

    def next_block(self, stage: StageSoFar) -> Block | None:
        limit = min(stage.limit, _LARGEST_GROWTH * stage.n)
        return super().next_block(stage._replace(limit=limit))

    def has_failed(self, review: Review) -> bool:
        # The roots have met noise or jumps, which cost more than a line's value.
        return bool(review.jump.max() > 1)

    def may_be_beaten(self, review: Review) -> bool:
        young = review.count <= _YOUNG_STAGE and not review.is_spending
        even = review.ess.min() > review.count * (_FAIR_SHARE if young else _GOOD_SHARE)
        keeps_from_goal = review.lacking and not review.is_spending
        return keeps_from_goal or not even

    def sample(self, access: BlockAccess) -> Result:
        results = []
        lines_left = access.block.size
        for part in access.parts():
            lines_left -= part.size
            results.append(self._sampled(access, part, reserved=self.cost * lines_left))
        whole = gather(results)
        doubt = np.sum([each.tally.jump for each in results], 0)
        return replace(whole, tally=replace(whole.tally, jump=doubt, errors=access.errors))

    def _sampled(self, access: BlockAccess, part: Block, reserved: int) -> Result:
        """Sample one chunk of lines, and leave `reserved` evaluations for the others."""
        limits, count = access.limits, len(self.proposals)
        assert limits
        u = access.uniforms(part).reshape(part.size, -1)
        # The line's own coordinate is integrated out, so it gets the worst of the point set.
        noise = normal_quantile(np.roll(u, 1, axis=1))
        bundles = []
        for k, proposal in enumerate(self.proposals):
            later = self.cost * part.size * (count - 1 - k) // count
            outputs = np.flatnonzero(self.groups == k)
            bundles.append(
                _bundle(access, proposal, noise, limits, outputs, reserved + later, self.blur)
            )
        sums = self._summed(bundles, limits, part.copies, part.size / access.block.size)
        if limits.edges is not None:
            sums = replace(sums, curve=self._curve(bundles, limits, part.copies))

        points = Sample.join([each.points for each in bundles])
        if count > 1:
            # An observation counts as one draw, although it has a point for each group.
            points = replace(points, log_weight=self.proposal.log_weight(points.z) - np.log(count))
        noted = Subsample.of(replace(points, missing=None, raw=None, margins=None))
        missing = missing_of(points, access.problem.space.held(points.z))
        return Result(sums, points.take(np.arange(0)), noted, missing)

    def _summed(
        self, bundles: list[_Bundle], limits: OutputLimits, copies: range, share: float
    ) -> Tally:
        """Return the tally of each output's observations, which are this `share` of their block."""
        values, log_units = np.empty((2, len(self.groups), len(bundles[0].points)))
        log_high, jump = np.empty((2, len(self.groups)))
        for k, bundle in enumerate(bundles):
            rows, lines = self.groups == k, bundle.lines
            places = bundle.roots_at(limits.values[rows]).places
            values[rows], log_units[rows] = lines.observed(places, bundle.points.values[rows])
            # A line has met all the weighted values on it, of which that at its root is the
            # greatest. The mixture of all groups weighs it at most their number times as much.
            log_high[rows] = lines.log_weights_at(places).max(1) + np.log(len(bundles))
            doubts = lines.doubts_in_values(bundle.roots)
            doubts = doubts[bundle.limits.searchsorted(limits.knots[rows])].max(1)
            jump[rows] = np.maximum(doubts, share * lines.safe_unevenness(places))
        log_unit = log_units.max(0)
        sums = tally(values * np.exp(log_units - log_unit), log_unit, copies, jump)[0]
        high = np.exp(np.minimum(log_high - sums.log_scale, _LOG_LARGEST))
        return replace(sums, low=np.minimum(sums.low, 0), high=np.maximum(sums.high, high))

    def _curve(self, bundles: list[_Bundle], limits: OutputLimits, copies: range) -> TailCurve:
        """Return the tail function about the threshold of each quantile."""
        assert limits.edges is not None
        own = (bundles[k] for k in self.groups)
        observed = (
            each.lines.tail(knots, each.roots_at(knots), edges, limits.states(each.points, output))
            for output, (each, knots, edges) in enumerate(
                zip(own, limits.knots, limits.edges, strict=True)
            )
        )
        return TailCurve.along_lines(-limits.values, -limits.edges, observed, copies)


def axis_of(proposal: Proposal) -> Array:
    """Return the direction in which a proposal's first coordinate moves a point, at unit speed."""
    return proposal.steps[-1].push(np.eye(1, proposal.d))[0][0]


def _bundle(
    access: BlockAccess,
    proposal: Proposal,
    noise: Array,
    limits: OutputLimits,
    outputs: Indices,
    reserved: int,
    blur: float,
) -> _Bundle:
    """Draw the lines of a group of outputs and find their roots, leaving `reserved` evaluations."""
    axis = axis_of(proposal)
    z, log_weight = proposal.push(noise.copy())
    points = replace(access.probe(z), log_weight=log_weight)
    starts = z @ axis
    lines = Lines(starts, starts - noise[:, 0], log_weight)

    def probe(rows: Indices, places: Array) -> Array:
        moved = z[rows] + (places - starts[rows])[:, None] * axis
        return limits.states(access.probe(moved), outputs[0])

    search = RootSearch(
        probe,
        lambda: access.remaining - reserved,
        starts,
        limits.states(points, outputs[0]),
        lines.centres,
        accuracy=max(_ROOT_ERRORS / access.block.size, blur),
    )
    knots = np.unique(limits.knots[outputs])
    places, errors = search.roots(knots)
    # A search cannot see the noise. It takes any point at which a rounded state is 0 for exact.
    return _Bundle(points, lines, knots, Roots(places, np.maximum(errors, blur)))


RECORD = Record(
    {
        "proposal": ProposalNumber("d"),
        "groups": Numbers("outputs", dtype=np.intp, bounds=(0, MOST_OUTPUTS)),
        "evaluations": Count(least=LINE_COST),
        "blur": Number(bounds=(0, 1)),
    },
    LineSampling,
)
