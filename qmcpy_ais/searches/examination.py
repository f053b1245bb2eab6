"""Testing what the interval of a stage takes for granted: no hidden jump, and a tame tail.

The sweeps of `exploration` look for regions, whatever the stage. These tests are of the weighted
values that one stage sums.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.estimation.verdict import LEAST_ESS
from qmcpy_ais.fitting.components import Components
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.protocol import Hazards
from qmcpy_ais.searches import jumps, numerators, poles

# A stage is examined again when it has grown by this factor.
_GROWTH = 4


@dataclass(frozen=True, eq=False)
class Examination:
    """This is what the examinations of a run have found so far.

    Attributes:
        hazards: What every interval must allow for.
        climbed: The outputs whose tails are among the important points.
        peaks: The normal laws about the tops of those tails.
        has_widened: Whether the numerators of a ratio have been searched for rare terms.
        stage: The number of the stage that was examined last.
        count: The work of that stage at the time.
    """

    hazards: Hazards = Hazards()  # noqa: RUF009  (it is immutable)
    climbed: tuple[int, ...] = ()
    peaks: tuple[LowRankNormal, ...] = ()
    has_widened: bool = False
    stage: int = -1
    count: int = 0

    def after(
        self, incumbent: Incumbent, known: Components, budget: PilotBudget, is_final: bool
    ) -> "Examination":
        """Examine the stage in hand if it is new, has grown much, or is about to stop.

        `known` holds the run's components. A stage `is_final` if no other can take its place.
        """
        review = incumbent.review
        is_last = not review.needed.any()
        is_new = review.sums.number != self.stage or review.count >= _GROWTH * self.count
        if not ((is_last or is_new) and incumbent.estimator.averages_values):
            return self
        after = replace(self, stage=review.sums.number, count=review.count)
        # Only the last interval need allow for a jump, but a run that lacks room must look early.
        may_end = is_last or review.is_spending or is_final
        if may_end and not incumbent.independent:
            after = after._with_jumps(incumbent, budget.part())
        # A first stage with few effective points has yet to be replaced, and ascents cost less.
        is_settled = may_end or review.sums.number or review.ess.min() >= LEAST_ESS
        if is_settled or budget.pilots.cost.call:
            after = after._with_climb(incumbent, budget.part())
        # That search looks about a fit, so it waits for one as long as it can.
        is_sound = may_end or (known and not incumbent.is_doubted)
        if (
            is_sound
            and not self.has_widened
            and review.value_range.quotients.size
            and review.mean[-1] > 0
        ):
            numerators.search(budget.part(), incumbent, known)
            after = replace(after, has_widened=True)
        return after

    def _with_jumps(self, incumbent: Incumbent, budget: PilotBudget) -> "Examination":
        if (jump := jumps.search(budget, incumbent)) is None:
            return self
        return replace(
            self, hazards=self.hazards._replace(jump=np.maximum(self.hazards.jump, jump))
        )

    def _with_climb(self, incumbent: Incumbent, budget: PilotBudget) -> "Examination":
        if not (climb := poles.search(budget, incumbent, self.climbed)):
            return self
        hazards = self.hazards
        if climb.is_endless:
            hazards = hazards._replace(endless=(*hazards.endless, climb.output))
        peaks = (*self.peaks, climb.peak) if climb.peak else self.peaks
        return replace(self, hazards=hazards, climbed=(*self.climbed, climb.output), peaks=peaks)
