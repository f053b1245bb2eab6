"""The default strategy, from the first block to the last.

1. The first stage samples the untouched integrand, unless the table has an opening for it.
2. When its error foretells much more work, or its estimate is in doubt, a round of learning
   follows: see `rounds`. A new stage opens if the round finds an estimator that would end sooner.
3. Otherwise a search looks for what the stage leaves out, before the run may stop and as it grows.
   If that finds a region, a round follows.

Whatever a pilot finds joins the important points, and the interval takes it from there. So nothing
that is decided here can make a run forget it.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from qmcpy_ais.estimands.base import Estimand
from qmcpy_ais.estimation.diagnostics import baseline_of
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimators.base import Standing
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.cost import has_room_for_round, round_price
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.protocol import Pilots, Plan
from qmcpy_ais.pilots.target import Target, noise_level_of
from qmcpy_ais.planner import rounds
from qmcpy_ais.planner.memory import Memory
from qmcpy_ais.planner.tables import Table
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.searches.exploration import Effort
from qmcpy_ais.searches.outlier_sweeps import BLANK_WIDTHS

# The share of the remaining evaluations that a search and the round after it may take.
_PILOT_SHARE = 1 / 2
# The run grows by this factor between two rounds or two searches, so they take a bounded share.
_GROWTH = 6
# While its estimate is in doubt, it grows by only this factor between two rounds.
_GROWTH_IN_DOUBT = 3
# With less than this share of a stage's points left, no new stage could overtake it.
_OVERTAKING_SHARE = 1 / 8
# A given proposal has been learned already. Only a run of this many evaluations tries to better it.
_WORTH_RELEARNING = 2**16
# A search sweeps this share of the stage's points.
_SWEEP_SHARE = 1 / 32
# The fewest points in a sweep.
_LEAST_SWEEP = 512
# The points in a sweep at each width, when every output has been constant.
_CONSTANT_SWEEP = 128
# The most points of a block that a first fit reads.
_FIRST_SAMPLE = 2**12


@dataclass(frozen=True, eq=False)
class Planner:
    """The planner is the `Strategy` that chooses among the methods of a table.

    Attributes:
        estimand: What is asked for.
        table: The methods that suit it.
        proposal: A proposal to start from, if the user gave one.
    """

    estimand: Estimand
    table: Table
    proposal: Proposal | None = None
    most_draws: ClassVar[int] = 8
    pools: ClassVar[bool] = False

    @property
    def arguments(self) -> dict[str, Any]:
        return {"family": self.table.family, "proposal": self.proposal}

    def check(self, memory: Any, problem: Problem) -> None:
        if not isinstance(memory, Memory):
            raise ValueError("it was learned by another family")
        if not memory.estimator.fits(problem, self.estimand.has_margins):
            raise ValueError(f"it samples {memory.estimator.unit}, which do not suit this problem")

    def start(self, pilots: Pilots) -> Memory:
        if self.table.opening:
            budget = PilotBudget.of_run(pilots, Target.of_all(pilots.outputs))
            offer = self.table.opening(budget, self.proposal)
            if offer and offer.choice and offer.findings:
                return Memory(
                    offer.choice.estimator,
                    points=offer.choice.points,
                    findings=offer.findings,
                    searched_at=pilots.spent,
                )
        return Memory(Points(self.proposal or Chain(pilots.d)))

    def plan(self, memory: Memory) -> Plan:
        findings, proposal = memory.findings, memory.estimator.proposal
        components = findings.components
        # A constant must be checked, and so must a list of regions.
        needs_check = bool(components or np.count_nonzero(memory.baseline))
        fitted = components and proposal.steps
        return Plan(
            memory.stage,
            memory.estimator,
            memory.points,
            keep=0 if components else _FIRST_SAMPLE,
            baseline=memory.baseline if memory.stage else 0.0,
            noise_level=memory.noise_level,
            unchecked=needs_check and not findings.checked,
            parameter=components[0].normal.mean if fitted else np.zeros(proposal.d),
            design_points=findings.design_points,
            caveat=findings.caveat,
        )

    def is_reviewing(self, memory: Memory) -> bool:
        return memory.round is not None

    def restarted(self, memory: Memory, points: int) -> Memory:
        return replace(memory, stage=memory.stage + 1, points=points, round=None)

    def review(self, memory: Memory, review: Review, pilots: Pilots) -> Memory:
        memory = self._with_baseline(memory, review, pilots)
        incumbent = Incumbent(
            memory.estimator,
            review,
            memory.baseline,
            memory.noise_level,
            memory.stage,
            pilots.independent,
            was_learned=memory.learned_at > 0,
        )
        regions = len(memory.findings.components)
        if regions and not memory.learned_at and not has_room_for_round(pilots, regions):
            # Only the fit of the opening is known, and there is no room for a better one.
            failed = memory.estimator.standing(review) == Standing.FAILED
            if failed and pilots.remaining > review.count:
                return replace(memory, estimator=Points(incumbent.proposal), stage=memory.stage + 1)
            return memory
        if self._is_round_due(memory, incumbent, pilots):
            opened = rounds.opened(incumbent, memory.findings, self._budget(incumbent, pilots))
            return self.proceed(replace(memory, round=opened), pilots)
        if _is_search_due(memory, review, pilots):
            return self._search(memory, incumbent, self._budget(incumbent, pilots))
        return memory

    def proceed(self, memory: Memory, pilots: Pilots) -> Memory:
        """Take one step of the round. After the last, adopt what it has found."""
        assert memory.round
        target = self.estimand.target(memory.round.incumbent)
        current = rounds.advanced(memory.round, self.table, pilots, target)
        if current.agenda:
            return replace(memory, round=current)
        memory = replace(
            memory,
            findings=replace(current.findings.lasting(), caveat=""),
            learned_at=current.decided_at,
            searched_at=current.decided_at,
            round=None,
        )
        choice = current.findings.choice
        if not (choice and choice.wins):
            return memory
        stage = memory.stage + 1
        return replace(memory, estimator=choice.estimator, stage=stage, points=choice.points)

    def _with_baseline(self, memory: Memory, review: Review, pilots: Pilots) -> Memory:
        """Read a baseline and a noise level off the first points of the untouched integrand."""
        untouched = not (memory.stage or memory.estimator.proposal.steps)
        first = untouched and not (memory.findings.checked or memory.learned_at)
        sample = review.sample
        if not (first and len(sample) and self.estimand.takes_baseline) or sample.log_factor.any():
            return memory
        noise_level = noise_level_of(pilots, sample, review.tolerance)
        return replace(memory, baseline=baseline_of(sample.values), noise_level=noise_level)

    def _budget(self, incumbent: Incumbent, pilots: Pilots) -> PilotBudget:
        return PilotBudget.of_run(pilots, self.estimand.target(incumbent)).part(_PILOT_SHARE)

    def _is_round_due(self, memory: Memory, incumbent: Incumbent, pilots: Pilots) -> bool:
        review, spent = incumbent.review, pilots.spent
        standing = memory.estimator.standing(review)
        if review.disagrees or incumbent.is_all_zero or standing == Standing.FAILED:
            return True
        if standing == Standing.LAST_RESORT:
            # Fits have failed, so another round must be a small part of what it might save.
            grown = spent >= _GROWTH * memory.learned_at
            return grown and incumbent.ahead(pilots) > _GROWTH**2 * spent
        if pilots.remaining < _OVERTAKING_SHARE * review.count or standing == Standing.UNBEATABLE:
            return False
        unlocated = memory.findings.rare and not memory.findings.components and review.needed.any()
        if (incumbent.is_doubted or unlocated) and spent >= _GROWTH_IN_DOUBT * memory.learned_at:
            return True
        if standing == Standing.ON_COURSE:
            return False
        patience = _GROWTH * memory.learned_at or (_WORTH_RELEARNING if self.proposal else 0)
        return incumbent.ahead(pilots) > round_price(pilots) and spent >= patience

    def _search(self, memory: Memory, incumbent: Incumbent, budget: PilotBudget) -> Memory:
        """Look for what the stage leaves out, and open a round if there is something."""
        pilots = budget.pilots
        if incumbent.blank.any() and budget.room < len(BLANK_WIDTHS) * _CONSTANT_SWEEP:
            return memory
        # A search with less room than one that was cut short could only seem to end.
        if not memory.findings.checked and budget.room < memory.learned_at:
            return memory
        least = _CONSTANT_SWEEP if incumbent.blank.all() else _least_sweep(pilots)
        count = max(power_below(_SWEEP_SHARE * incumbent.review.count), least)
        limit = incumbent.detection_limit(budget.target)
        found = self.table.search(budget, memory.findings).beyond(limit, count, Effort.CHEAP)
        if found.leads:
            return replace(memory, round=rounds.opened(incumbent, found, budget))
        if not found.checked:
            return memory
        return replace(memory, findings=replace(found, caveat=""), searched_at=pilots.spent)


def _least_sweep(pilots: Pilots) -> int:
    """Return the fewest points in a sweep. Where calls cost more than points, one stands for two.

    A short run has no other search, so this sets how often it finds a jump with several triggers.
    """
    return _LEAST_SWEEP * (2 if pilots.overhead else 1)


def _is_search_due(memory: Memory, review: Review, pilots: Pilots) -> bool:
    if not memory.findings.checked:
        return True
    if pilots.overhead and _SWEEP_SHARE * review.count <= _least_sweep(pilots):
        return False
    return pilots.spent >= _GROWTH * memory.searched_at
