"""The default strategy: of all the ways to finish a run, take the one of least work.

1. A run starts on what an opening offers, and else on the given or the untouched integrand.
2. After each block, the stage in hand is ranked against the earlier stages on file. If one of those
   would now finish sooner, the run goes back to it.
3. From time to time a round asks the recipes of a table for rivals, the cheapest first. A recipe is
   asked only if its price is a small part of the work that lies ahead. The best candidate wins.
4. A search looks for what the best leaves out: when a recipe asks for that, before the run may
   stop, and as it grows. What it finds goes round the recipes again.

Whatever a pilot finds joins the important points, and the interval takes it from there. So nothing
that is decided here can make a run forget it.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from qmcpy_ais.estimands.base import Estimand
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.pilots.budget import FUNDS_SHARE, ROUND_EVALUATIONS, PilotBudget, has_room_for_round
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Check, Offer
from qmcpy_ais.pilots.protocol import Pilots, Plan
from qmcpy_ais.pilots.ranking import TRIAL_COPIES, Ranking
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.planner.memory import Memory, Round
from qmcpy_ais.planner.tables import Table
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.searches.exploration import is_sweep_worth_repeating

# The run grows by this factor between two rounds or two searches, so they take a bounded share.
_GROWTH = 6
# While its estimate is in doubt, it grows by only this factor between two rounds.
_GROWTH_IN_DOUBT = 3
# With less than this share of a stage's points left, no new stage could overtake it.
_OVERTAKING_SHARE = 1 / 8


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

    def plan(self, memory: Memory) -> Plan:
        return memory.plan

    def is_reviewing(self, memory: Memory) -> bool:
        return memory.round is not None

    def restarted(self, memory: Memory, points: int) -> Memory:
        return replace(memory.opening(memory.estimator, points), filed=(), round=None)

    def start(self, pilots: Pilots) -> Memory:
        """Ask the opening. If it had too little room, it is asked again when more is granted."""
        cramped = self.table.opening and pilots.remaining < ROUND_EVALUATIONS
        opened_with = pilots.remaining if cramped else None
        budget = PilotBudget.of_run(pilots, Target.of_all(pilots.outputs)).for_opening()
        start = self.table.opening and self.table.opening(budget, self.proposal)
        if not start:
            return Memory(Points(self.proposal or Chain(pilots.d)), opened_with=opened_with)
        memory = Memory(start.estimator, points=start.points, findings=start.findings)
        return replace(memory, searched_at=pilots.spent, opened_with=opened_with)

    def review(self, memory: Memory, review: Review, pilots: Pilots) -> Memory:
        """Decide what follows a block: an earlier stage, a round, a search, or the next block."""
        if memory.opened_with is not None and pilots.remaining > 2 * memory.opened_with:
            return memory.reopened(self.start(pilots))
        memory = replace(memory, reviewed_excess=review.excess)
        if self.estimand.takes_baseline:
            memory = memory.with_baseline(review, pilots)
        incumbent = memory.incumbent(review, pilots)
        is_final = pilots.remaining < review.count or not self.table.rows
        budget = self._budget(incumbent, pilots)
        examination = memory.examination.after(
            incumbent, memory.findings.components, budget, is_final
        )
        memory = replace(memory, examination=examination)
        regions = len(memory.findings.components)
        if regions and not memory.learned_at and not has_room_for_round(pilots, regions):
            # Only the fit of the opening is known, and there is no room for a better one.
            if memory.estimator.has_failed(review) and pilots.remaining > review.count:
                return memory.opening(Points(incumbent.proposal), memory.points)
            return memory

        located = regions or not (memory.findings.rare and review.needed.any())
        in_doubt = incumbent.is_doubted or incumbent.has_failed or not located
        may_lose = memory.estimator.may_be_beaten(review) and not in_doubt
        if may_lose and any(each.ahead < incumbent.horizon for each in memory.filed):
            best = memory.ranking(incumbent, pilots).best
            if best.stage != memory.stage:
                return memory.adopting(best, None, incumbent)
        if _is_round_due(memory, incumbent, in_doubt, pilots):
            learning = self._learn(memory, incumbent, memory.findings, in_doubt, pilots)
            if learning.round:
                return learning
        if _is_search_due(memory, review, pilots):
            return self._search(memory, incumbent, pilots)
        return memory

    def proceed(self, memory: Memory, pilots: Pilots) -> Memory:
        """Take one step of the round. When there is none left, adopt the best candidate."""
        current = memory.round
        assert current
        if after := self._step(current, pilots):
            return replace(memory, round=after)
        ranking = current.findings.ranking
        stays = ranking.best.stage == memory.stage
        # The searches of a round pass over any outputs that are waiting.
        waiting = current.incumbent.review.waiting.any()
        if current.findings.is_covered and not (waiting and stays):
            checked = current.findings.checked and not waiting
            findings = replace(current.findings.lasting(), checked=checked, caveat="")
            memory = replace(memory, searched_at=pilots.spent)
        else:
            checked = memory.findings.checked and stays
            findings = replace(memory.findings, checked=checked, axes=current.findings.axes)
        memory = replace(memory.ending(current, pilots), findings=findings)
        if stays:
            return memory
        sound = None if current.in_doubt else current.incumbent
        return memory.adopting(ranking.best, ranking.first_block(pilots), sound)

    def _learn(
        self,
        memory: Memory,
        incumbent: Incumbent,
        findings: Findings,
        in_doubt: bool,
        pilots: Pilots,
    ) -> Memory:
        """Open a round and take its first step, unless no recipe is worth asking."""
        if in_doubt:
            memory = replace(memory, filed=())
        ranking = memory.ranking(incumbent, pilots, in_doubt)
        findings = replace(findings, ranking=ranking, peaks=memory.examination.peaks)
        until = self._budget(incumbent, pilots).until
        opened = Round(incumbent, findings, pilots.spent, until, in_doubt, finished=memory.tried)
        return replace(memory, round=self._step(opened, pilots))

    def _step(self, current: Round, pilots: Pilots) -> Round | None:
        """Make the search that is due, or else ask the first recipe that has something to offer."""
        incumbent, findings = current.incumbent, current.findings
        effort = pilots.effort
        target, funds = self.estimand.target(incumbent), _funds(current, pilots)
        budget = PilotBudget(pilots, target, current.until, funds=funds, axes=findings.axes)
        budget = budget.leaving(findings.ranking.best.reserved)

        if current.check:
            found = self._checked(findings, current.check, budget)
            searched = replace(current, declined=())
            return searched.after(Offer(findings=found), pilots.effort - effort)
        declined, step = current.declined, budget.for_step()
        for row in self.table.rows:
            if row.name in current.finished or row.name in declined:
                continue
            sequel = current.sequels.get(row.name)
            price = pilots.cost.of(row.price, pilots.d, pilots.outputs, findings.ranking.trial_cost)
            if price > funds and not sequel:
                continue
            offer = (sequel or row.recipe)(incumbent, findings, step)
            if offer or pilots.effort > effort:
                offer = _tried(offer or Offer(), findings, budget)
                asked = replace(current, declined=declined).asking(row.name, offer)
                return asked.after(offer, max(pilots.effort - effort, price))
            declined += (row.name,)
        return None

    def _checked(self, findings: Findings, check: Check, budget: PilotBudget) -> Findings:
        """Search beside a recipe's fit, and charge the best for whatever that has found."""
        found = self.table.search(budget.for_step(), findings).beside_fit(check.limit, check.effort)
        return replace(found, ranking=found.ranking.charged(budget.pilots))

    def _search(self, memory: Memory, incumbent: Incumbent, pilots: Pilots) -> Memory:
        """Look for what the stage leaves out, and open a round if there is something."""
        budget = replace(self._budget(incumbent, pilots), axes=memory.findings.axes)
        # A search with less room than one that was cut short could only seem to end.
        if not memory.findings.checked and budget.room < memory.round_cost:
            return memory
        spent = pilots.spent
        found = self.table.search(budget, memory.findings).beside_stage(incumbent)
        if pilots.spent > spent:
            memory = replace(memory, searched_at=pilots.spent)
        if found and found.leads and self.table.rows:
            return self._learn(memory, incumbent, found, True, pilots)
        if not (found and found.checked):
            return memory
        return replace(memory, findings=replace(found, caveat=""))

    def _budget(self, incumbent: Incumbent, pilots: Pilots) -> PilotBudget:
        return PilotBudget.of_run(pilots, self.estimand.target(incumbent)).for_round()


def _funds(current: Round, pilots: Pilots) -> float:
    """Return the effort that a round may still spend on recipes that find nothing better."""
    ranking = current.findings.ranking
    # An error in doubt says nothing of the work ahead. Nor does one beside leads of unknown mass.
    is_weighed = any(each.trial for each in ranking.candidates)
    is_unknown = current.incumbent.is_doubted or (current.in_doubt and not is_weighed)
    if is_unknown and ranking.best.stage is not None:
        return np.inf
    work = pilots.remaining if pilots.spending else ranking.work(pilots)
    return max(min(FUNDS_SHARE * work - current.invested, FUNDS_SHARE * pilots.remaining), 0)


def _is_round_due(memory: Memory, incumbent: Incumbent, in_doubt: bool, pilots: Pilots) -> bool:
    review = incumbent.review
    if incumbent.has_failed:
        return True
    is_late = pilots.remaining < _OVERTAKING_SHARE * review.count
    if is_late or not memory.estimator.may_be_beaten(review):
        return False
    if in_doubt:
        # A round that has located nothing has opened no stage, so only its own cost is at stake.
        stake = memory.learned_at if memory.findings.components else memory.round_cost
        return pilots.spent - memory.learned_at >= (_GROWTH_IN_DOUBT - 1) * stake
    funds = FUNDS_SHARE * incumbent.ahead(pilots) if review.needed.any() else 0
    if memory.is_surprised_by(incumbent) and memory.round_cost < funds:
        return True
    one_trial = TRIAL_COPIES * incumbent.trial_length(pilots) + pilots.cost.call
    return one_trial <= funds and pilots.spent >= _GROWTH * memory.learned_at


def _is_search_due(memory: Memory, review: Review, pilots: Pilots) -> bool:
    if review.waiting.any():
        return False
    if not memory.findings.checked:
        return True
    return is_sweep_worth_repeating(review, pilots) and pilots.spent >= _GROWTH * memory.searched_at


def _tried(offer: Offer, findings: Findings, budget: PilotBudget) -> Offer:
    """Return an offer with findings in which any new proposal of it has had its trial."""
    findings = offer.findings or findings
    ranking: Ranking = findings.ranking
    if offer.proposal and not ranking.of(offer.proposal) and ranking.trial_cost <= budget.room:
        findings = replace(findings, ranking=ranking.trying(budget, offer.proposal))
    return offer._replace(findings=findings)
