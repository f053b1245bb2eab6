"""A mean with control variates (Hickernell, Lemieux and Owen 2005).

`residuals` takes the controls off the integrand. `control_choice` chooses their multiples, from the
regression of `coefficients` and from the jumps and kinks that `breaks` finds. `control_means`
checks the means that the user has given.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimands.base import Ending, Progress, Refit, Report, Terms
from qmcpy_ais.estimands.control_choice import refit
from qmcpy_ais.estimands.control_means import check_means, rounding_of
from qmcpy_ais.estimands.mean import Mean
from qmcpy_ais.estimands.residuals import JointResponse, Residuals, Unmapped, is_same_space
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.sums import Observations, Tally
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.pilots.protocol import ReadoutPilots
from qmcpy_ais.proposals import Chain

# The points in the first pilot for coefficients, and the fewest in a later one.
_PILOT_POINTS = 512
# New coefficients need room for this many times a first block and the important points.
_ROOM_FACTOR = 3


def controlled(problem: Problem, controls: Sequence[Problem], means: Array) -> Problem:
    """Return a problem whose response holds that of each control too, at the same normal points."""
    shared = all(is_same_space(problem.space, each.space) for each in controls)
    return replace(
        problem,
        space=problem.space if shared else Unmapped(problem.space),
        respond=JointResponse((problem, *controls), shared),
        estimand=ControlledMean(means),
        rows=problem.outputs + means.size,
    )


@dataclass(frozen=True, eq=False)
class ControlledMean(Mean):
    """The outputs are what is left of the integrand when multiples of the controls are taken off.

    Attributes:
        means: The exact mean of each control and output, shape `(controls, outputs)`.
    """

    means: Array

    @property
    def readout(self) -> Residuals:
        return Residuals.unused(self.means)

    def check_stored(self, readout: Readout | None, tally: Tally | None) -> None:
        super().check_stored(readout, tally)
        rows = self.means.size + self.means.shape[1]
        if tally and (tally.curve or (tally.controls and len(tally.controls.totals) != rows)):
            raise ValueError("its sums are not those of the control variates")

    def estimate(
        self, pool: Observations, freedom: float, constant: Array | float, *, tails: bool = True
    ) -> Estimate:
        estimate = super().estimate(pool, freedom, constant, tails=tails)
        return replace(estimate, rounding=estimate.rounding + rounding_of(pool.tally))

    def check_block(self, terms: Terms, readout: Residuals, tally: Tally) -> None:
        check_means(terms, readout, tally, readout.coefficients)

    def fit_readout(self, terms: Terms, pilots: ReadoutPilots) -> None:
        pilots.adopt(self.readout)
        refit(terms, pilots, self.readout, Chain(pilots.d), _PILOT_POINTS, is_first=True)

    def refit_after_review(
        self, terms: Terms, progress: Progress, pilots: ReadoutPilots
    ) -> Refit | None:
        """Refit for a stage that is about to open, or for a first one that began without any."""
        plan, old = progress.plan, progress.readout
        # A baseline that was found under some coefficients would be wrong under others.
        if terms.pools or np.any(plan.baseline) or old.settled.all():
            return None
        opening = plan.stage != progress.stage
        first_block = (progress.stage, progress.blocks) == (0, 1)
        untried = first_block and progress.verdict.needed.any() and not old.coefficients.any()
        cramped = _ROOM_FACTOR * (len(pilots.important.kept) + terms.n_init) > pilots.remaining
        if cramped or not (opening or untried):
            return None
        points = max(min(plan.points or 0, pilots.spent) / 2, _PILOT_POINTS)
        if not (new := refit(terms, pilots, old, plan.proposal, points, is_first=False)):
            return None
        goes_on = opening or not new.coefficients.any()
        return Refit(restart=None if goes_on else terms.n_init)

    def report(self, ending: Ending) -> Report:
        return _Coefficients(ending._replace(readout=ending.readout or self.readout))

    def measure(self, problem: Problem) -> Space:
        return problem.space.main if isinstance(problem.space, Unmapped) else problem.space


class _Coefficients(Report):
    names = ("beta",)

    def attributes(self) -> dict[str, Any]:
        assert isinstance(self.ending.readout, Residuals)
        return {
            "beta": self.ending.readout.coefficients.T.reshape(
                *self.ending.problem.shape, -1
            ).copy()
        }
