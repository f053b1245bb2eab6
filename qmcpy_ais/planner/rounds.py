"""One round of learning: cover the integral with components, fit candidates, and select one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.fitting.components import Component, Components, is_more
from qmcpy_ais.fitting.histograms import is_product
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.trials import Trials, forecast
from qmcpy_ais.planner.selection import Choice, Selection
from qmcpy_ais.proposals import Chain, Mixture, Proposal
from qmcpy_ais.recipes import candidates
from qmcpy_ais.recipes.cauchy_tails import power_tail
from qmcpy_ais.recipes.histograms import Product, learn_product
from qmcpy_ais.recipes.transport import components_of, learn_posterior
from qmcpy_ais.searches.cross_entropy import refine
from qmcpy_ais.searches.exploration import Effort, Exploration
from qmcpy_ais.searches.form import design_points
from qmcpy_ais.searches.series_system import learn_half_spaces

# A trial has so many randomizations, of so many points at least and at most.
_COPIES, _SHORTEST, _LONGEST = 8, 64, 2**14
# Each takes at most these shares of the work ahead and of the work done; at first, so many points.
_OF_AHEAD, _OF_DONE, _AT_FIRST = 1 / 400, 1 / 24, 128
# Components are added so many times. Each may cost as much as the run so far, or so many points,
# and all this share of a round, since only a search that has room to end bounds the rest.
_MOST_ADDITIONS, _LEAST_ADDITION, _ADDING = 6, 2**15, 2 / 3
# Components that have cost so many points may be a few of very many. So many of them stay if a
# product ends the round, as it does if it needs at most so many times the points so far.
_COSTLY, _FEW, _ENOUGH = 2**15, 2, 6
# A list of design points may cost so many times the run so far, or so many times that many points.
_LISTING, _LEAST_LISTING = 4, 2**18
# Its trials have so many points in a randomization, and any components get this share beside it.
_LIST_TRIAL, _BESIDE = 256, 1 / 4
# A sweep has at least so many points, and this share of those so far and of the room left.
_SWEEP, _SWEEP_SHARE = 1024, 1 / 16


class Learned(NamedTuple):
    """How a round has ended."""

    components: Components
    checked: bool  # whether its last search had room to end
    choice: Choice | None


@dataclass(frozen=True, eq=False)
class Learning(Selection):
    """One round, which explores before it selects."""

    def on_half_spaces(self) -> Learned | None:
        """End on a complete list of design points, if an event has one that samples it well."""
        budget, pilots, outlook = self.budget, self.budget.pilots, self.outlook
        most = min(_LISTING * max(pilots.spent, _LEAST_LISTING), outlook.horizon / 2)
        if not (both := learn_half_spaces(budget.part(_ADDING, most), outlook.memory.proposal)):
            return None
        listed, unexplained = both
        nearest = listed.points[np.argsort(listed.depths, kind="stable")[:_FEW]]
        known = tuple(Component(LowRankNormal.round(each), anchored=True) for each in nearest)
        trials = Trials(budget, _LIST_TRIAL, _COPIES, outlook.review.excess == np.inf)
        corners, _, bands = design_points(budget.part(1 / 4, _COSTLY / 2), unexplained, known)
        others: Components = ()
        found: list[Component] | None = corners + (bands or [])
        for effort in (Effort.CHEAP, Effort.FULL, Effort.FULL, Effort.LAST):
            # Corners and bands need components, which serve for a last few half-spaces too.
            others = refine(budget.part(1 / 4, _COSTLY), [*others, *(found or [])])
            if trials.cost > budget.room:
                return None
            tried = trials.entering(self._beside(listed, others) if others else listed)
            part, limit = budget.part(1 / 2, _COSTLY), self._limit(tried)
            if not (found := Exploration(part, limit, known + others, _SWEEP, True).run(effort)):
                break
        if not (choice := self.taking(tried, 2 * tried.cost)).efficient:
            return None
        return Learned(known, found is not None, choice)

    def on_transport(self, found: Sequence[Component]) -> Learned | None:
        """End on a fit to a posterior, whatever its shape."""
        budget, pilots, incumbent = self.budget, self.budget.pilots, self.outlook.memory.proposal
        if not (shape := learn_posterior(budget.part(_ADDING), incumbent, found)):
            return None
        if (n := power_below(min(self._trial_length, budget.room / _COPIES / 2))) < _COPIES:
            return None
        trials = Trials(budget, n, _COPIES, self.outlook.review.excess == np.inf)
        trials = trials.entering(shape.proposal)
        # A normal posterior may do better still on axes, splines or a lattice rule of its own.
        if shape.mode and (plain := refine(budget.part(1 / 2), [Component(shape.mode, near=2)])):
            return Learned(plain, shape.checked, self.choose(plain, trials, None))
        choice = self.taking(trials, self.first_block(trials))
        return Learned(components_of(shape.proposal, pilots.rng()), shape.checked, choice)

    @property
    def _trial_length(self) -> float:
        pilots = self.budget.pilots
        done = _OF_DONE * pilots.spent if self.outlook.memory.stage else _AT_FIRST
        ahead = _OF_AHEAD * min(self.outlook.horizon, pilots.remaining)
        return float(np.clip(min(ahead, done), _SHORTEST, _LONGEST))

    def _beside(self, listed: Proposal, others: Components) -> Proposal:
        rest = candidates.simplest(self.findings(others, []))
        return Mixture((listed, rest), np.array([1 - _BESIDE, _BESIDE]))

    def run(self, new: Sequence[Component]) -> Learned:
        """Add components, starting with these, until a search finds nothing that they leave out.

        The last word is always a search, never a fit, so that the evidence holds what is left.
        """
        budget, pilots, effort, trials = self.budget, self.budget.pilots, Effort.CHEAP, None
        n, adding = self._trial_length, budget.part(_ADDING)
        known: Components = ()
        limit = replace(self.outlook.limit, log_usual=np.full(pilots.outputs, -np.inf))
        incumbent, product = self.outlook.memory.proposal, None
        costly: float = pilots.spent + _COSTLY * (not is_product(incumbent))
        for left in range(_MOST_ADDITIONS, -1, -1):
            if trials and pilots.spent > costly:
                costly, product = np.inf, self._product(known, adding.part(1 / 2))
                if product and (ending := self._ending_on(product, trials, known, new)):
                    return ending
            more = refine(adding.part(1 / 2, max(pilots.spent, _LEAST_ADDITION)), [*known, *new])
            length = power_below(min(n, budget.room / _COPIES / 2))
            if is_more(more, known) and length >= _COPIES:
                known, (trials, limit) = more, self._first_trial(more, length)
            elif new:
                effort = Effort(effort + 1)
            if not left or (known and adding.room < _COPIES * _SWEEP):
                effort = Effort.LAST
            count = max(_SWEEP, power_below(_SWEEP_SHARE * min(pilots.spent, budget.room)))
            search = Exploration(budget.part(1 / 2), limit, known, count, self.rare)
            if not (new := (found := search.run(effort)) or []):
                break
        outliers = limit.outliers(pilots) if effort > Effort.CHEAP else None
        if trials and product and trials.cost <= budget.room:
            trials = trials.entering(product.proposal)
        choice = self.choose(known, trials, outliers) if trials else None
        return Learned(known, found is not None, choice)

    def _first_trial(self, components: Components, n: int) -> tuple[Trials, DetectionLimit]:
        """Of the simplest candidate; and what that can be trusted to see."""
        fit = candidates.product if self.family == "axis" else candidates.simplest
        first = None if self.family == "periodic" else fit(self.findings(components, []))
        if heavy := power_tail(self.budget) if self.family == "auto" else None:
            # Only its own points show how far the tail goes.
            self.budget.pilots.trial(heavy, n, _COPIES // 2, self.budget.target.baseline)
            heavy = power_tail(self.budget) or heavy
        first = heavy or first or Chain(self.budget.pilots.d)
        trials = Trials(self.budget, n, _COPIES, self.outlook.review.excess == np.inf)
        trials = trials.entering(first, 1.0 if first.steps else candidates.PLAIN)
        if isinstance(first, Mixture) and not heavy:
            # Its defensive component reaches a missed region, but far too seldom.
            first = Mixture(first.components[:-1], first.shares[:-1])
        return trials, self._limit(trials, first)

    def _limit(self, trials: Trials, proposal: Proposal | None = None) -> DetectionLimit:
        trial = trials.best.trial
        value_range = replace(trial.value_range, proposal=proposal or trial.value_range.proposal)
        return DetectionLimit(self.budget.target, value_range, trial.log_usual, trials.log_goal)

    def _product(self, known: Components, budget: PilotBudget) -> Product | None:
        """Of histograms, which may cover more regions than any list can."""
        if not (self.rare and self.family == "auto" and budget.room >= _COSTLY / 2):
            return None
        cloud, incumbent = self.findings(known, []).cloud(), self.outlook.memory.proposal
        first = incumbent if is_product(incumbent) else None
        return learn_product(budget, cloud, first) if cloud else None

    def _ending_on(
        self, product: Product, trials: Trials, known: Components, new: Sequence[Component]
    ) -> Learned | None:
        """If it covers what searches find, and more components would cost more than they save."""
        budget, known = self.budget, known[:_FEW]
        if not (first := self._sufficing(product.proposal, trials, trials.n)):
            return None
        # Only its own steps show whether a new component leads to a region that the product lacks.
        part, limit = budget.part(1 / 4, _COSTLY / 2), self._limit(first, product.undefended)
        search = Exploration(part, limit, known, _SWEEP, True)
        for each in (new, search.run(Effort.CHEAP) or []):
            refine(budget.part(1 / 4, _COSTLY), each[:_FEW])
        found = replace(search, budget=budget.part(1 / 2, _COSTLY)).run(Effort.LAST)
        if not (second := self._sufficing(product.proposal, trials, 4 * trials.n)):
            return None
        return Learned(known, found is not None, self.taking(second, 2 * second.cost))

    def _sufficing(self, product: Proposal, trials: Trials, n: int) -> Trials | None:
        """A trial of its own, if that foretells little work.

        Components that miss most of the integral have set the others too fine a yardstick.
        """
        if trials.spending or _COPIES * n > self.budget.room:
            return None
        trials = replace(trials, n=n, entries=(), log_tolerance=np.nan).entering(product)
        needed = forecast(trials.cost, np.exp(min(trials.best.log_excess, 50)), independent=True)
        return trials if needed <= _ENOUGH * self.budget.pilots.spent else None
