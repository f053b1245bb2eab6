"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller 2004): a root in place of an indicator.

Through each point of the proposal runs a line along its first axis, on which the event is taken to
lie beyond one root. The point itself checks that. Where it is on the wrong side, its weight
corrects the line's probability. So further roots cost variance, and no bias as long as the search
ends at the same root wherever that point lies.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import log_ndtr

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.results import Result, gather, missing_of
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import tally
from qmcpy_ais.estimators.base import BlockAccess, Estimator, Standing
from qmcpy_ais.estimators.schedule import BUDGET_REPLICATIONS, Block
from qmcpy_ais.fields import ProposalNumber, Record
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.model.calls import FEWEST
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.proposals import Turn

# The usual evaluations of a line.
LINE_COST = 3
# The most evaluations of a line.
_MOST_LINE_COST = 10
# The errors of a block's roots may add up to this many standard deviations, which moves the
# estimate by a small part of one line's value.
_ROOT_ERRORS = 3e-3
# The longest step of a search for a root, in standard deviations.
_LONGEST_STEP = 2.0
# A first slope that differs from the usual one by more than this factor is not used.
_UNUSUAL_SLOPE = 3.0
# No proposal beats lines of which this share are effective.
_GOOD_SHARE = 1 / 2
# A stage of up to this many lines is young. It may well meet its tolerance before learning would.
_YOUNG_STAGE = 512
# The share of effective lines that will do for a young stage.
_FAIR_SHARE = 1 / 8


@dataclass(frozen=True, eq=False)
class LineSampling(Estimator):
    """Each observation is the probability of failure on one line.

    The proposal must end in a turn, whose first axis the lines follow. The `jump` of a block's
    tally is the doubt in its roots, in units of the largest line's value.
    """

    unit: ClassVar[str] = "lines"
    averages_values: ClassVar[bool] = False

    @cached_property
    def axis(self) -> Array:
        """The direction in which the proposal's first coordinate moves a point, at unit speed."""
        turn = self.proposal.steps[-1]
        return turn.push(np.eye(1, turn.d))[0][0]

    @property
    def cost(self) -> int:
        return LINE_COST

    def fits(self, problem: Problem, margins: bool) -> bool:
        steps = self.proposal.steps
        turned = bool(steps) and isinstance(steps[-1], Turn)
        return turned and margins and problem.outputs == 1 and problem.rows is None

    def first_copies(self, usual: int, room: int, spending: bool) -> int:
        return BUDGET_REPLICATIONS if spending else usual

    def standing(self, review: Review) -> Standing:
        if review.jump.max() > 1:
            # The roots have met noise or jumps, which cost more than a line's value.
            return Standing.FAILED
        young = review.count <= _YOUNG_STAGE and not review.is_spending
        even = review.ess[0] > review.count * (_FAIR_SHARE if young else _GOOD_SHARE)
        keeps_from_goal = review.lacking and not review.is_spending
        return Standing.UNBEATABLE if even and not keeps_from_goal else Standing.OPEN

    def sample(self, access: BlockAccess) -> Result:
        results = []
        lines_left = access.block.size
        for part in access.parts():
            lines_left -= part.size
            results.append(self._sampled(access, part, reserved=LINE_COST * lines_left))
        whole = gather(results)
        doubt = np.sum([each.tally.jump for each in results], 0)
        return replace(whole, tally=replace(whole.tally, jump=doubt, errors=access.errors))

    def _sampled(self, access: BlockAccess, part: Block, reserved: int) -> Result:
        """Sample one chunk of lines, and leave `reserved` evaluations for the others."""
        u = access.uniforms(part).reshape(part.size, -1)
        # The line's own coordinate is integrated out, so it gets the worst of the point set.
        noise = normal_quantile(np.roll(u, 1, axis=1))
        offsets = noise[:, 0].copy()
        z, log_weight = self.proposal.push(noise)
        points = replace(access.probe(z), log_weight=log_weight)
        t = z @ self.axis
        centres = t - offsets
        roots, errors = self._roots(access, points, centres, reserved)

        log_across = log_weight + (t * t - offsets * offsets) / 2
        log_lines = log_across + log_ndtr(-roots)
        wrong = points.values[0] - (t >= roots)
        log_units = np.maximum(log_lines, np.where(wrong, log_weight, -np.inf))
        corrections = wrong * np.exp(np.minimum(log_weight - log_units, 0))
        values = np.exp(log_lines - log_units) + corrections
        sums = tally(values[None], log_units, part.copies, np.zeros(1))[0]

        log_nearer = log_across + log_ndtr(errors - roots)
        doubt = (np.exp(log_nearer - log_units.max()) - np.exp(log_lines - log_units.max())).sum()
        # A line has met all the weighted values on it, of which that at its root is the greatest.
        log_high = (log_across + centres * (centres / 2 - roots)).max() - sums.log_scale
        high = np.maximum(sums.high, np.exp(min(log_high, 700)))
        sums = replace(sums, low=np.minimum(sums.low, 0), high=high, jump=np.array([doubt]))
        noted = Subsample.of(replace(points, missing=None))
        missing = missing_of(points, access.problem.space.held(z))
        return Result(sums, points.take(np.arange(0)), noted, missing)

    def _roots(
        self, access: BlockAccess, points: Sample, guesses: Array, reserved: int
    ) -> tuple[Array, Array]:
        """Find where the margin is 0 on the line of each point, and how far that may be off."""
        accuracy = _ROOT_ERRORS / access.block.size
        starts = points.z @ self.axis
        roots = guesses.copy()
        errors = np.ones(len(points))
        # The lines that are still searched, the places tried on them, and the margins there.
        rows = np.arange(len(points))
        t = starts[None]
        g = np.asarray(points.safety_margin)[None]
        for _ in range(_MOST_LINE_COST - 1):
            # A root far beyond its guess is of little account.
            nearest = np.maximum(roots - errors, 0)
            doubts = errors * np.exp(np.minimum(guesses**2 - nearest**2, 0) / 2)
            wanted = np.isfinite(g[-1]) & (doubts[rows] > accuracy)
            # If the evaluations run out, those that are left go to the worst roots.
            count = min(max(wanted.sum(), FEWEST), access.remaining - reserved)
            if not wanted.any() or count < FEWEST:
                break
            kept = np.sort(np.argsort(-doubts[rows] * wanted, kind="stable")[:count])
            rows = rows[kept]
            tried = access.probe(points.z[rows] + (roots - starts)[rows, None] * self.axis)
            t = np.vstack([t[-2:, kept], roots[rows]])
            g = np.vstack([g[-2:, kept], np.asarray(tried.safety_margin)])
            roots[rows], errors[rows] = _interpolated(t, g)
        return roots, errors


def _interpolated(t: Array, g: Array) -> tuple[Array, Array]:
    """Interpolate the inverse function in Newton's form. Its last term stands for the error."""
    with np.errstate(all="ignore"):
        slopes = np.diff(t, axis=0) / np.diff(g, axis=0)
        if len(t) == 2 and (usual := slopes[slopes < 0]).size:
            # The point that checks a line may lie near another root, and must not lead there.
            middle = np.median(usual)
            factors = slopes / middle
            ordinary = (factors > 1 / _UNUSUAL_SLOPE) & (factors < _UNUSUAL_SLOPE)
            slopes = np.where(ordinary, slopes, middle)
        step = last = -g[-1] * slopes[-1]
        if len(t) > 2:
            curved = g[-1] * g[-2] * (slopes[1] - slopes[0]) / (g[2] - g[0])
            slight = abs(curved) < abs(step)
            last = np.where(slight, curved, step)
            step = step + np.where(slight, curved, 0)
    falling = (slopes[-1] < 0) & np.isfinite(step) & np.isfinite(g[-2:]).all(0)
    blind = np.where(np.isfinite(g[-1]), np.sign(g[-1]), 0)
    step = np.where(falling, np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), blind)
    return t[-1] + step, np.where(falling, np.minimum(abs(last), 1), g[-1] != 0)


RECORD = Record({"proposal": ProposalNumber("d")}, LineSampling)
