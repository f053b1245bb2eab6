"""Lines across a jump, for an integrand that is constant on one side of it.

A point set converges slowly on a jump. The mean along a line across it is a continuous function of
the line, and often a smooth one: this is preintegration (Griewank, Kuo, Leövey and Sloan 2018).
Here that mean is sampled. Bisection cuts each line into three pieces, of which a very short one
holds the jump, and each piece gets one point. So an observation is unbiased wherever the cuts fall,
and whatever else the line crosses.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.diagnostics import largest_jump
from qmcpy_ais.estimation.results import Result, gather, missing_of
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import tally
from qmcpy_ais.estimators.base import BlockAccess, Estimator, Evaluate
from qmcpy_ais.estimators.schedule import Block
from qmcpy_ais.fields import Count, Number, ProposalNumber, Record
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.normal_cdf import normal_cdf
from qmcpy_ais.model.problem import MOST_OUTPUTS, Problem

# The pieces of a line: before the jump, about it, and behind it.
PIECES = 3
# The most bisections of a line.
MOST_BISECTIONS = 24
# A uniform number times this has a fractional part that is as good as independent of it.
_FRESH_DIGITS = 2.0**26
# A chunk leaves this many of its points as important points.
_NOTED_POINTS = 64


@dataclass(frozen=True, eq=False)
class JumpLines(Estimator):
    """Each observation is the mean along one line, which follows the first axis of the proposal.

    Attributes:
        output: The output whose jump the lines look for.
        level: Its value before the jump, at the lower end of the axis.
        bisections: The halvings of each line's probability.
    """

    output: int
    level: float
    bisections: int

    unit: ClassVar[str] = "lines"

    @property
    def cost(self) -> int:
        return self.bisections + PIECES

    def fits(self, problem: Problem, margins: bool) -> bool:
        return self.output < problem.outputs and not margins

    def observe(self, noise: Array, probe: Evaluate, baseline: Array | float) -> Sample:
        return _means(*self._pieces(noise, probe), baseline)

    def sample(self, access: BlockAccess) -> Result:
        whole = gather((self._sampled(access, part) for part in access.parts()), access.baseline)
        sample = whole.sample.take(np.arange(min(access.keep, len(whole.sample))))
        return replace(whole, tally=replace(whole.tally, errors=access.errors), sample=sample)

    def _sampled(self, access: BlockAccess, part: Block) -> Result:
        """Sample one chunk of lines."""
        u, baseline = access.uniforms(part).reshape(part.size, -1), access.baseline
        points, widths = self._pieces(normal_quantile(u), access.probe)
        means, no_jump = _means(points, widths, baseline), np.zeros(access.problem.outputs)
        values = means.less(baseline)
        sums = tally(values, means.log_factor, part.copies, no_jump)[0]
        # Whatever a point has met, its line has allowed for, although the line's mean is milder.
        met = tally(points.less(baseline), points.log_weight + points.log_factor, range(1), no_jump)
        met_sums = met[0].at(log_scale := max(met[0].log_scale, sums.log_scale))
        sums = sums.at(log_scale)
        # The middle piece keeps the jump, at a fraction of its height.
        left = (met_sums.high - met_sums.low) / 2**self.bisections
        jump = np.fmin(left / np.maximum(sums.top[:, -1], 1e-300), 1)
        if part.copies.start == part.index.start == 0:
            jump = np.maximum(jump, largest_jump(values))
        # One point of each line, chosen by the widths of the pieces, is a draw from the proposal.
        pieces = (u[:, 0] * _FRESH_DIGITS % 1 >= widths.cumsum(0)[:-1]).sum(0)
        plain = points.take(pieces * part.size + np.arange(part.size))
        return Result(
            replace(sums, low=met_sums.low, high=met_sums.high, jump=jump),
            plain.take(np.arange(min(access.keep, part.size))),
            Subsample.of(replace(plain, missing=None)).thinned(_NOTED_POINTS, baseline),
            missing_of(plain),
        )

    def _pieces(self, noise: Array, probe: Evaluate) -> tuple[Sample, Array]:
        """Cut the line through each row of noise, whose first entry places a point in each piece.

        Returns:
            The points, those of one piece after another, and the probability of each piece, with
                the shape `(PIECES, lines)`.
        """
        before, width = np.zeros(len(noise)), 1.0
        for _ in range(self.bisections):
            width /= 2
            middles = self._at(normal_quantile(before + width), noise, probe)
            before += width * (middles.values[self.output] == self.level)
        widths = np.array([before, np.full_like(before, width), 1 - before - width])
        share, rest = normal_cdf(np.array([noise[:, 0], -noise[:, 0]]))
        # The last piece is measured from its far end, and an empty piece counts for nothing.
        spans = np.maximum(widths, width)
        chances = np.array([spans[0] * share, before + width * share, spans[2] * rest])
        places = normal_quantile(chances)
        places[-1] *= -1
        return self._at(places.ravel(), np.tile(noise, (PIECES, 1)), probe), widths

    def _at(self, places: Array, noise: Array, probe: Evaluate) -> Sample:
        """Evaluate the weighted point at one place on each line."""
        moved = noise.copy()
        moved[:, 0] = places
        return super().observe(moved, probe, 0.0)


def _means(points: Sample, widths: Array, baseline: Array | float) -> Sample:
    """Return the mean along each line as a point of weight 1, at the place of its middle piece."""
    count = widths.shape[1]
    logs = (points.log_weight + points.log_factor).reshape(PIECES, count)
    log_unit = logs.max(0)
    shares = widths * np.exp(logs - np.maximum(log_unit, np.finfo(float).min))
    sums = (points.less(baseline).reshape(-1, PIECES, count) * shares).sum(1)
    return Sample(
        points.z[count : 2 * count],
        np.zeros(count),
        sums + np.reshape(baseline, (-1, 1)),
        log_unit,
        missing=points.kinds.reshape(PIECES, count).max(0),
    )


RECORD = Record(
    {
        "proposal": ProposalNumber("d"),
        "output": Count(most=MOST_OUTPUTS),
        "level": Number(),
        "bisections": Count(least=1, most=MOST_BISECTIONS),
    },
    JumpLines,
)
