"""Lines across a jump that has a constant on one side.

They run toward the mean of the points on its other side. Each takes about a dozen evaluations.
That pays at a tight tolerance if the edge is simple, and seldom if it has many faces.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.estimators.jump_lines import MOST_BISECTIONS, JumpLines
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.ranking import TRIAL_COPIES, Candidate
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals import Turn

# The middle piece of a line holds at most this many tolerances. The lines' errors there are
# independent, so that a thousand lines bring them well within the tolerance.
_MIDDLE_TOLERANCES = 16
# An edge is a jump if the least value behind it is at least this share of their median.
_LEAST_HEIGHT = 0.1
# The fewest bisections of a line.
_LEAST_BISECTIONS = 6
# A trial has one line for this many points of an ordinary trial.
_POINTS_PER_LINE = 4
# But each of its randomizations has at least this many lines.
_LEAST_LINES = 32


def jump_lines(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Try lines across the jump of the output that is furthest from its goal."""
    review, pilots, ranking = incumbent.review, budget.pilots, findings.ranking
    output = int(np.argmax(review.needed * review.error / review.tolerance))
    tally = review.sums.stage.tally
    # A probe does not tell how far its values are rounded.
    if not tally or tally.precision or pilots.has_errors or incumbent.is_doubted:
        return None
    if not (findings.is_simple(incumbent) and incumbent.has_ample_sample):
        return None
    sample, level = review.sample, float(budget.target.baseline[output])
    is_behind = sample.values[output] != level
    if min(is_behind.sum(), (~is_behind).sum()) < LEAST_HITS:
        return None
    heights = abs(sample.values[output, is_behind] - level)
    if heights.min() < _LEAST_HEIGHT * np.median(heights):
        return None
    direction = normalized(sample.log_weight[is_behind]) @ sample.z[is_behind]
    axes = direction[None] if budget.basis is None else np.vstack([direction, budget.basis])
    log_height = incumbent.log_largest[output] - incumbent.log_tolerance[output]
    wanted = np.ceil((log_height - np.log(_MIDDLE_TOLERANCES)) / np.log(2))
    bisections = int(np.clip(wanted, _LEAST_BISECTIONS, MOST_BISECTIONS))
    lines = JumpLines(Turn(axes[: pilots.d]), output, level, bisections)
    in_hand, n = incumbent.estimator, max(ranking.n // _POINTS_PER_LINE, _LEAST_LINES)
    if isinstance(in_hand, JumpLines) and in_hand.bisections >= bisections - 1:
        return None
    if n * TRIAL_COPIES * lines.cost > budget.room:
        return None
    tried = Candidate.of(budget, lines, n).at_own_rate(pilots)
    return Offer(findings=replace(findings, ranking=ranking.adding(pilots, tried)))
