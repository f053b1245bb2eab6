"""The searches of the adaptive criteria, for a criterion that brings points of its own.

A survey is the start of an adaptive run that may not learn: one block, and the searches after it.
What those find stays among its important points, which then say what any other points lack.
"""

from dataclasses import dataclass, replace

import numpy as np
import qmcpy as qp

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.engine.loop import after_review, run
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimands.mean import estimand_of
from qmcpy_ais.estimation.important_points import ImportantPoints, ValueRange
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.estimation.verdict import ROUGHNESS_FACTOR
from qmcpy_ais.execution.worker import run_serially
from qmcpy_ais.model import reading, samplers
from qmcpy_ais.planner.policy import Planner
from qmcpy_ais.planner.tables import Table
from qmcpy_ais.stopping_criterion.copy_rules import Rule

# The chance that a survey allows for each of its claims to fail.
ALPHA = 0.01
# The fewest evaluations with which a survey is made.
LEAST_ROOM = 2**11
# The evaluations of its block.
_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey holds what the searches have found. Its arrays have an entry for each output.

    Attributes:
        important: The important points.
        jumps: The height of a jump, or 0.
        is_endless: Whether there is a pole that is not integrable.
        n_total: The evaluations that it took.
    """

    important: ImportantPoints
    jumps: Array
    is_endless: np.ndarray
    n_total: int

    @classmethod
    @quietly
    def of(cls, integrand: qp.AbstractIntegrand, tolerance: Tolerance, room: int) -> "Survey":
        """Survey an integrand with at most `room` evaluations."""
        problem = replace(reading.read_integrand(integrand, warn=False), estimand=None)
        mean = estimand_of(problem)
        job = Job(
            problem,
            samplers.sobol(problem.d),
            samplers.read_seed(integrand.discrete_distrib),
            Planner(mean, replace(Table.of(mean, "auto"), opening=None, rows=())),
            mean.goal(tolerance, reading.read_combination(integrand), ALPHA),
            _BLOCK,
            room,
        )
        first = next(each for each in run(job, State(), run_serially) if each.measured)
        last = after_review(job, _without_jumps(first.state), run_serially)
        state, hazards = last.state, last.plan.hazards
        assert state.important and state.estimate
        estimate = state.estimate
        jumps = hazards.jump * estimate.peak * estimate.count
        is_endless = np.isin(np.arange(problem.outputs), hazards.endless)
        return cls(state.important, jumps, is_endless, state.n_total)

    @quietly
    def missed(self, met: ValueRange, n: float) -> Array:
        """Return the mass beyond a pilot's range of values that a run of `n` points should miss.

        The run misses a point's share if it meets nothing that lies as far beyond the range.
        """
        unmet = self.important.unmet(met)
        order = np.argsort(-unmet.log_excess, axis=1)
        log_chances = unmet.log_chance[order]
        log_masses = np.take_along_axis(unmet.log_excess, order, 1) + log_chances
        return np.exp(log_masses - n * np.exp(log_chances).cumsum(1)).sum(1)

    @quietly
    def margins(self, rule: Rule) -> Array:
        """Return what a rule's estimate may lack, in a row for below and a row for above.

        A rare value can hide among those that a rule has met: unweighted, since a transform takes
        points far into the tails, and weighted, since the weights spread even a constant. So the
        important points are held against both ranges, each on its own terms.
        """
        masses = [self.important.unmet(met).log_masses() for met in (rule.plain, rule.weighted)]
        unmet = ROUGHNESS_FACTOR * np.exp(np.max(masses, axis=0))
        # A step costs at most its height times half the gap that holds it. Each coordinate takes
        # 2m values, and no transform more than doubles a gap.
        return np.where(self.is_endless, np.inf, unmet + self.jumps / (2 * rule.m))


def _without_jumps(state: State) -> State:
    """Forget any jump that a gap in the block's values suggests, so that a closer look decides.

    Such a gap may be chance. A false jump would keep a rule from ever meeting a tight tolerance.
    """
    stage, estimate = state.stage, state.estimate
    assert stage and stage.tally and estimate
    tally = replace(stage.tally, jump=0 * stage.tally.jump)
    estimate = replace(estimate, grain=0 * estimate.grain)
    return replace(state, stage=replace(stage, tally=tally), estimate=estimate)
