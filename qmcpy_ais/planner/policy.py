"""The default strategy, from the first block to the last.

1. The first stage samples the untouched integrand. But an event starts at the design points that
   FORM finds, and along lines if they show one smooth region.
2. When its error foretells much more work, or its estimate is in doubt, a round of learning
   follows. It covers the integral with components (`explore`), fits candidates on them (`fit`),
   and selects one by trials and by the evidence (`select`). For an event, a list of design points
   is tried first. A posterior that is sampled poorly gets a transport instead.
3. A new stage opens if that candidate would end with less error than the stage in hand. If no
   candidate fits an event well, populations estimate the part that it fits poorly.
4. Else, before the run may stop and as it grows, a search looks for what the stage leaves out.

Whatever a pilot finds goes into the evidence, and the interval takes it from there. So nothing
that is decided here can make a run forget it.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from qmcpy_ais.estimation.diagnostics import baseline_of
from qmcpy_ais.fitting.components import Component
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.protocol import LINE_COST, POPULATIONS, REPLICATIONS, Pilots, Plan, Review
from qmcpy_ais.pilots.target import Target, noise_floor
from qmcpy_ais.pilots.trials import forecast
from qmcpy_ais.planner.memory import AutoMemory, Outlook
from qmcpy_ais.planner.rounds import Learning
from qmcpy_ais.planner.selection import Choice
from qmcpy_ais.proposals import Chain, Proposal, Turn
from qmcpy_ais.recipes.populations import splitting_for
from qmcpy_ais.recipes.sorm import SWEEP, first_order
from qmcpy_ais.searches.exploration import Effort, Exploration, first_components
from qmcpy_ais.searches.form import distinct
from qmcpy_ais.searches.widening import WIDTHS

# Learning takes some thousands of evaluations in so many pilots, so a shorter run just goes on.
_WORTH_LEARNING, _ROUND = 6000, 10
# A proposal that was given has been learned already; only a run this long tries to better it.
_WORTH_RELEARNING = 2**16
# The run grows by these factors between rounds or searches, so that they take a bounded share.
_GROWTH, _GROWTH_IN_DOUBT = 6, 3
# A search sweeps this share of the stage's points, and at least so many; fewer for a constant.
_SWEEP_SHARE, _LEAST_SWEEP, _CONSTANT_SWEEP = 1 / 32, 512, 128
# A new stage must save this much of the work, since forecasts are rough.
_SAVING = 0.15
# Pilots may take this share of what is left. With less than that share of a stage's points left,
# no new one could overtake it.
_PILOTS, _SLIVER = 1 / 2, 1 / 8
# The points of a block that a first fit reads.
_FIRST_SAMPLE = 2**12
_CAVEAT = (
    "There was room for {} to look for further regions of failure. One that is thin, or needs "
    "several inputs to be extreme at once, is not ruled out, and not in the interval."
)
# FORM may take this share of a run. Its first block has so many lines.
_FIRST_ORDER, _FIRST_LINES = 2 / 3, 128


@dataclass(frozen=True, eq=False)
class Auto:
    """The default strategy."""

    # `"auto"`, or `"axis"`, `"mixture"` or `"periodic"` to keep to such candidates.
    family: str = "auto"
    proposal: Proposal | None = None  # a proposal to start from instead
    dims: tuple[int, ...] | None = None  # for `"periodic"`, the coordinates to periodize
    most_draws: ClassVar[int] = 8
    pools: ClassVar[bool] = False

    @property
    def arguments(self) -> dict[str, Any]:
        return {"family": self.family, "proposal": self.proposal}

    def check(self, memory: Any, problem: Problem) -> None:
        if not isinstance(memory, AutoMemory):
            raise ValueError("it was learned by another family")
        turned = memory.proposal.steps and isinstance(memory.proposal.steps[-1], Turn)
        if memory.lines and not (turned and problem.is_event and problem.outputs == 1):
            raise ValueError("it samples lines without a limit state or an axis")
        if memory.splitting and (memory.lines or not problem.has_limit_state):
            raise ValueError("it runs populations without a limit state, or beside lines")

    def start(self, pilots: Pilots) -> AutoMemory:
        memory = AutoMemory(self.proposal or Chain(pilots.d))
        suits_form = pilots.has_limit_state and pilots.outputs == 1
        if not suits_form or self.proposal or self.family != "auto":
            return memory
        target = Target(np.zeros(1), np.zeros(1), np.ones(1, dtype=bool), False)
        budget = PilotBudget(pilots, target, pilots.remaining).part(_FIRST_ORDER)
        budget = budget.leaving(LINE_COST * (pilots.replications or REPLICATIONS))
        seen, memory = first_order(budget), _with_design_points(memory, budget)
        if not seen:
            return memory
        memory = replace(memory, proposal=seen.proposal, lines=seen.lines and not pilots.binned)
        memory = replace(memory, points=None if pilots.binned else _FIRST_LINES)
        memory = replace(memory, components=seen.components, rare=True)
        swept = max(seen.swept, 1) * (seen.swept < 2 * SWEEP or not seen.lines)
        # Several regions call for a full search, unless that would take most of the run.
        checked = seen.explained and (seen.lines or _is_cramped(memory, pilots))
        return replace(memory, searched_at=pilots.spent * checked, swept=swept)

    def plan(self, memory: AutoMemory) -> Plan:
        learned = memory.components and memory.proposal.steps
        return Plan(
            memory.stage,
            memory.proposal,
            memory.points,
            keep=0 if memory.components else _FIRST_SAMPLE,
            baseline=memory.baseline if memory.stage else 0.0,
            floor=memory.floor,
            unchecked=not memory.searched_at
            and bool(memory.components or np.count_nonzero(memory.baseline)),
            parameter=memory.components[0].normal.mean if learned else np.zeros(memory.proposal.d),
            rule=memory.rule,
            lines=memory.lines,
            splitting=memory.splitting,
            design_points=memory.design_points,
            caveat=_caveat(memory.swept),
        )

    def review(self, memory: AutoMemory, review: Review, pilots: Pilots) -> AutoMemory:
        first = not (memory.searched_at or memory.learned_at or memory.proposal.steps)
        if first and not (review.sample.log_factor.any() or pilots.binned):
            floor = noise_floor(pilots, review.sample, review.tolerance)
            memory = replace(memory, baseline=baseline_of(review.sample.values), floor=floor)
        outlook = Outlook(memory, review, pilots)
        if memory.components and not memory.learned_at and _is_cramped(memory, pilots):
            # Only the first-order fit is known, and there is no room for a better one.
            lost = outlook.has_lost_roots and pilots.remaining > review.count
            return replace(memory, lines=False, stage=memory.stage + 1) if lost else memory
        due = self._is_due(outlook)
        if not (due or _needs_search(outlook)):
            return memory
        budget = PilotBudget(pilots, outlook.target, pilots.spent + pilots.remaining).part(_PILOTS)
        if due:
            return self._learn(outlook, budget, [])
        if outlook.blank.any() and budget.room < len(WIDTHS) * _CONSTANT_SWEEP:
            return memory
        # A search with less room than one that was cut short could only seem to end.
        if not memory.searched_at and budget.room < memory.learned_at:
            return memory
        least = _CONSTANT_SWEEP if outlook.blank.all() else _least_sweep(pilots)
        count = max(power_below(_SWEEP_SHARE * review.count), least)
        search = Exploration(budget, outlook.limit, memory.components, count, memory.rare)
        if found := search.run(Effort.CHEAP):
            return self._learn(outlook, budget, found)
        return memory if found is None else replace(memory, searched_at=pilots.spent, swept=0)

    def restarted(self, memory: AutoMemory, points: int) -> AutoMemory:
        return replace(memory, stage=memory.stage + 1, points=points)

    def _is_due(self, outlook: Outlook) -> bool:
        memory, review, spent = outlook.memory, outlook.review, outlook.pilots.spent
        if review.disagrees or outlook.is_all_zero or outlook.has_lost_roots:
            return True
        if memory.splitting:
            # Fits have failed, so another round must be a small part of what it might save.
            return spent >= _GROWTH * memory.learned_at and outlook.ahead > _GROWTH**2 * spent
        if outlook.pilots.remaining < _SLIVER * review.count:
            return False
        if outlook.has_good_lines and not (review.lacking and review.excess < np.inf):
            return False
        unlocated = memory.rare and not memory.components and review.needed.any()
        if (outlook.is_doubted or unlocated) and spent >= _GROWTH_IN_DOUBT * memory.learned_at:
            return True
        if memory.rule and review.count < 2 * memory.rule.points:
            return False
        patience = _GROWTH * memory.learned_at or (_WORTH_RELEARNING if self.proposal else 0)
        price = _WORTH_LEARNING + _ROUND * outlook.pilots.overhead
        return outlook.ahead > price and spent >= patience

    def _learn(self, outlook: Outlook, budget: PilotBudget, found: list[Component]) -> AutoMemory:
        memory, review, pilots = outlook.memory, outlook.review, outlook.pilots
        uses_limit_state = pilots.has_limit_state and self.family == "auto"
        learning = Learning(outlook, budget, self.family, self.dims, rare=True)
        ending = learning.on_half_spaces() if uses_limit_state else None
        if self.family == "auto" and outlook.needs_transport:
            ending = learning.on_transport(found)
        if not ending:
            known = [replace(each, near=1) for each in memory.components]
            known = known or first_components(budget, review.sample)
            rare = memory.rare or not known or (pilots.has_limit_state and outlook.is_doubted)
            ending = (learning := replace(learning, rare=rare)).run(known + found)
        learned, checked, choice = ending
        kept = tuple(Component(each.normal, each.log_masses, each.anchored) for each in learned)
        memory = replace(memory, components=kept, rare=learning.rare, learned_at=pilots.spent)
        memory = replace(memory, searched_at=pilots.spent * checked, swept=0)
        memory = _with_design_points(memory, budget)
        if choice and _gains(choice, outlook, bool(found)):
            memory = replace(memory, stage=memory.stage + 1, lines=False, splitting=None)
            memory = replace(
                memory, proposal=choice.proposal, points=choice.points, rule=choice.rule
            )
        doubted = memory.splitting or not (memory.lines or (choice and choice.efficient))
        return _with_populations(memory, outlook) if uses_limit_state and doubted else memory


def _caveat(swept: int) -> str:
    if not swept:
        return ""
    return _CAVEAT.format("no points" if swept == 1 else f"only {swept:,} points")


def _least_sweep(pilots: Pilots) -> int:
    """Where calls cost more than their points, one sweep stands for two.

    A short run has no other search, so this sets how often it finds a jump with several triggers.
    """
    return _LEAST_SWEEP * (2 if pilots.overhead else 1)


def _needs_search(outlook: Outlook) -> bool:
    pilots, last = outlook.pilots, outlook.memory.searched_at
    if last and pilots.overhead and _SWEEP_SHARE * outlook.review.count <= _least_sweep(pilots):
        return False
    return pilots.spent >= _GROWTH * last


def _is_cramped(memory: AutoMemory, pilots: Pilots) -> bool:
    """Whether there is no room to better FORM's fit. Several regions take twice that of one."""
    return pilots.remaining < _WORTH_LEARNING * (1 if len(memory.components) == 1 else 2)


def _with_populations(memory: AutoMemory, outlook: Outlook) -> AutoMemory:
    """With populations beside the proposal if it needs them, and without them if it does not."""
    pilots = outlook.pilots
    budget = PilotBudget(pilots, outlook.target, pilots.spent + pilots.remaining).part(_SLIVER)
    failed = outlook.memory.splitting or (outlook.memory.learned_at and outlook.is_doubted)
    splitting = splitting_for(budget, memory.proposal, bool(failed))
    if bool(splitting) == bool(memory.splitting):
        return memory
    memory = replace(memory, stage=outlook.memory.stage + 1, splitting=splitting, rule=None)
    return replace(memory, points=POPULATIONS if splitting else None)


def _with_design_points(memory: AutoMemory, budget: PilotBudget) -> AutoMemory:
    known = [] if memory.design_points is None else list(memory.design_points)
    found = known + budget.design_points
    return replace(memory, design_points=distinct(np.array(found))) if found else memory


def _gains(choice: Choice, outlook: Outlook, found: bool) -> bool:
    """Whether starting afresh under a choice beats going on with the points in hand.

    Once a search has `found` what the stage lacks, its error says nothing of the work ahead.
    """
    left = 1 if found else outlook.ahead / (outlook.ahead + outlook.review.count)
    share = forecast(1, np.exp(min(-choice.lead, 50)), outlook.pilots.independent)
    return share <= (1 - _SAVING) * left
