"""A quantile or an expected shortfall, which is read off the tail of a loss.

`exceedances` turns the loss into outputs, `thresholds` fits the numbers that this takes, and
`inversion` turns the outputs into solutions.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from qmcpy_ais.arrays import Indices
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.base import Progress, Refit, Terms
from qmcpy_ais.estimands.exceedances import Exceedances
from qmcpy_ais.estimands.inversion import TailGoal
from qmcpy_ais.estimands.margins import WithMargins
from qmcpy_ais.estimands.thresholds import better_thresholds, first_thresholds
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.limits import OutputLimits
from qmcpy_ais.estimation.missing import INFINITE
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.estimation.verdict import Goal, Verdict
from qmcpy_ais.model.combination import Combination
from qmcpy_ais.pilots.protocol import ReadoutPilots

# New thresholds need room for this many times the observations that they discard.
_ROOM_FACTOR = 3
# Lines under new thresholds take at least this share of the evaluations so far. So a quantile that
# keeps leaving its knots soon has lines enough to stay.
_RESTART_SHARE = 1 / 5


@dataclass(frozen=True, eq=False)
class Tail(WithMargins):
    """The solutions are the quantiles of a loss at some levels, or its shortfalls beyond them.

    Attributes:
        exceedances: The levels, with thresholds that serve only to read the loss.
    """

    exceedances: Exceedances
    is_integral: ClassVar[bool] = False
    # The estimate sorts weighted points by their loss, which a baseline would upset.
    takes_baseline: ClassVar[bool] = False
    # No tail of a loss is ever empty.
    may_be_all_zero: ClassVar[bool] = False

    @property
    def readout(self) -> Exceedances:
        return self.exceedances

    def limits(self, readout: Exceedances) -> OutputLimits:
        return readout.limits

    def goal(self, tolerance: Tolerance, combination: Combination, alpha: float) -> Goal:
        return TailGoal(tolerance, combination, alpha, tails=self.exceedances)

    def check_pooling(self, family: str, others: str) -> None:
        raise ParameterError(
            f"The family {family} pools its stages, and a quantile is read off a single one. "
            f"Choose from {others}."
        )

    def check_stored(self, readout: Readout | None, tally: Tally | None) -> None:
        super().check_stored(readout, tally)
        if tally and not tally.curve:
            raise ValueError("its sums have no bins for the thresholds")

    def has_trends(self, kinds: Indices) -> bool:
        # The excess of a loss may overflow.
        return bool((kinds >= INFINITE).any())

    def fit_readout(self, terms: Terms, pilots: ReadoutPilots) -> None:
        pilots.adopt(self.exceedances)
        pilots.adopt(first_thresholds(self.exceedances, pilots))

    def refit_before_review(
        self, terms: Terms, progress: Progress, pilots: ReadoutPilots
    ) -> Refit | None:
        count = int(progress.estimate.count.max())
        room = (pilots.remaining - len(pilots.important.kept)) // progress.plan.estimator.cost
        if room < _ROOM_FACTOR * count:
            return None
        goal = cast(TailGoal, terms.goal)
        if not (better := better_thresholds(goal, progress.estimate, progress.verdict, room)):
            return None
        pilots.adopt(better)
        if goal.curve and goal.curve.of_lines:
            grown = _RESTART_SHARE * pilots.spent / progress.plan.estimator.cost
            count = int(np.clip(grown, count, room // _ROOM_FACTOR))
        return Refit(restart=count)

    def noting(self, terms: Terms, progress: Progress) -> Readout:
        """Keep the best lower bounds on the quantiles under a shortfall."""
        goal = cast(TailGoal, terms.goal)
        if not goal.tails.shortfall:
            return goal.tails
        lows = goal.quantiles(progress.estimate, progress.verdict.margin)[1]
        return replace(goal.tails, lower_bounds=np.fmax(goal.tails.lower_bounds, lows))

    def readout_for_draws(
        self, goal: Goal, estimate: Estimate | None, verdict: Verdict | None
    ) -> Readout:
        """Move the thresholds to the estimates of their quantiles."""
        if not (estimate and verdict):
            raise ParameterError("The run has no estimate yet. Go on with integrate(resume=data).")
        goal = cast(TailGoal, goal)
        return replace(goal.tails, thresholds=goal.quantiles(estimate, verdict.margin)[0])
