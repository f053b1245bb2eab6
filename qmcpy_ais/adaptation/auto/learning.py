"""One round of learning: cover the integral with components, fit candidates, and select one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.adaptation.auto.budget import PilotBudget
from qmcpy_ais.adaptation.auto.explore.cross_entropy import polish, refine
from qmcpy_ais.adaptation.auto.explore.detection import DetectionLimit, Outliers
from qmcpy_ais.adaptation.auto.explore.directions import Directions, learn_directions
from qmcpy_ais.adaptation.auto.explore.product import learn_product
from qmcpy_ais.adaptation.auto.explore.search import Effort, Exploration
from qmcpy_ais.adaptation.auto.fit import candidates
from qmcpy_ais.adaptation.auto.fit.components import Component, Components, is_more, shares_of
from qmcpy_ais.adaptation.auto.fit.histograms import is_product
from qmcpy_ais.adaptation.auto.fit.power_tail import power_tail
from qmcpy_ais.adaptation.auto.fit.shapes import Shapes
from qmcpy_ais.adaptation.auto.memory import Outlook
from qmcpy_ais.adaptation.auto.select.forecast import Offer
from qmcpy_ais.adaptation.auto.select.lattice import LOG_CLEAR, Rules, is_decisive
from qmcpy_ais.adaptation.auto.select.trials import EFFORT, HALF_WIDTH, Trials, forecast
from qmcpy_ais.adaptation.protocol import Rule
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.proposals import Chain, Mixture, Proposal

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
# A sweep has at least so many points, and this share of those so far and of the room left.
_SWEEP, _SWEEP_SHARE = 1024, 1 / 16
# Better fits and more candidates may cost this share of the work that is still foreseen.
_INVESTMENT = 0.25
# A first block takes up to this share of that work: forecasts err on the low side.
_FIRST = 2 / 3
# Gradients at so many points show a few directions; more dimensions get one point more each.
_GRADIENTS = 24
# A proposal in doubt has so many times the error that it shows. The nominal law gets a trial
# unless it needs so many times the work.
_DOUBTED, _CLOSE = 2.0, 8


class Choice(NamedTuple):
    """The best candidate, its first block, log of the error in use over its own, and its rule."""

    proposal: Proposal
    points: int
    lead: float
    rule: Rule | None = None


@dataclass(frozen=True, eq=False)
class Learning:
    """One round. `family` and `dims` are those of `Auto`, and `rare` that of its memory."""

    outlook: Outlook
    budget: PilotBudget
    family: str
    dims: tuple[int, ...] | None
    rare: bool

    def run(self, new: Sequence[Component]) -> tuple[Components, bool, Choice | None]:
        """Add components, starting with these, until a search finds nothing that they leave out.

        The last word is always a search, never a fit, so that the evidence holds what is left.
        Also says whether that search had room to end.
        """
        budget, pilots, effort, trials = self.budget, self.budget.pilots, Effort.CHEAP, None
        done = _OF_DONE * pilots.spent if self.outlook.memory.stage else _AT_FIRST
        ahead = _OF_AHEAD * min(self.outlook.horizon, pilots.remaining)
        n, adding = np.clip(min(ahead, done), _SHORTEST, _LONGEST), budget.part(_ADDING)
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
            trials = trials.entering(product)
        return known, found is not None, self._select(known, trials, outliers) if trials else None

    def _first_trial(self, components: Components, n: int) -> tuple[Trials, DetectionLimit]:
        """Of the simplest candidate; and what that can be trusted to see."""
        fit = candidates.product if self.family == "axis" else candidates.simplest
        first = None if self.family == "periodic" else fit(self._findings(components, []))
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
        reach = replace(trial.reach, proposal=proposal or trial.reach.proposal)
        return DetectionLimit(self.budget.target, reach, trial.log_usual, trials.log_goal)

    def _product(self, known: Components, budget: PilotBudget) -> Proposal | None:
        """Of histograms, which may cover more regions than any list can."""
        if not (self.rare and self.family == "auto" and budget.room >= _COSTLY / 2):
            return None
        cloud, incumbent = self._findings(known, []).cloud(), self.outlook.memory.proposal
        first = incumbent if is_product(incumbent) else None
        return learn_product(budget, cloud, first) if cloud else None

    def _ending_on(
        self, product: Proposal, trials: Trials, known: Components, new: Sequence[Component]
    ) -> tuple[Components, bool, Choice] | None:
        """If it covers what searches find, and more components would cost more than they save."""
        budget, known = self.budget, known[:_FEW]
        if not (first := self._sufficing(product, trials, trials.n)):
            return None
        # Only its own steps show whether a new component leads to a region that the product lacks.
        part, limit = budget.part(1 / 4, _COSTLY / 2), self._limit(first)
        search = Exploration(part, limit, known, _SWEEP, True)
        for each in (new, search.run(Effort.CHEAP) or []):
            refine(budget.part(1 / 4, _COSTLY), each[:_FEW])
        found = replace(search, budget=budget.part(1 / 2, _COSTLY)).run(Effort.LAST)
        if not (second := self._sufficing(product, trials, 4 * trials.n)):
            return None
        choice = Choice(product, 2 * second.cost, self._rival(second) - second.best.log_excess)
        return known, found is not None, choice

    def _sufficing(self, product: Proposal, trials: Trials, n: int) -> Trials | None:
        """A trial of its own, if that foretells little work.

        Components that miss most of the integral have set the others too fine a yardstick.
        """
        if trials.spending or _COPIES * n > self.budget.room:
            return None
        trials = replace(trials, n=n, entries=(), log_tolerance=np.nan).entering(product)
        needed = forecast(trials.cost, np.exp(min(trials.best.log_excess, 50)), independent=True)
        return trials if needed <= _ENOUGH * self.budget.pilots.spent else None

    def _select(
        self, known: Components, trials: Trials, outliers: Outliers | None
    ) -> Choice | None:
        budget, pilots, incumbent = self.budget, self.budget.pilots, self.outlook.memory.proposal
        start = pilots.spent

        def funds() -> float:
            # A run that has come this far without ending may well go as far again.
            work = max(trials.work(trials.best), start if incumbent.steps else 0)
            return min(_INVESTMENT * work - (pilots.spent - start), budget.room)

        # The error of a rare event falls more slowly than foreseen, so its fit is worth more.
        each = min(funds() / 8 / len(known), trials.cost) * (2 if self.rare else 1)
        known = polish(budget, known, budget.affordable(each))
        count = funds() / 3 / (pilots.d + 2) / len(known) * (not pilots.independent)
        count = int(min(count, max(trials.n / 4, _GRADIENTS), _GRADIENTS + pilots.d))
        directions = [learn_directions(budget, each.cloud, count) for each in known]
        found = replace(self._findings(known, directions), outliers=outliers and outliers.cloud())
        found = replace(found, power_tail=power_tail(budget))
        rules, before = Rules(found, self.family, self.dims), pilots.spent
        offer = rules.first(trials)
        start += pilots.spent - before
        if offer and is_decisive(offer, trials):
            return self._taking(offer, trials)
        trials = offer.sparing(trials) if offer else trials
        budget = trials.budget
        rival = incumbent.steps or self.outlook.horizon < _CLOSE * trials.work(trials.best)
        rival = rival and not (self._rule or self.outlook.memory.lines)
        if rival and not trials.entry_of(incumbent) and trials.cost <= budget.room:
            trials = trials.entering(incumbent, self._handicap, doubted=self.outlook.is_troubled)
        owed = len(trials.entries) + 1
        for fit, handicap in candidates.CANDIDATES if self.family in ("auto", "mixture") else ():
            if trials.cost > (budget.room if len(trials.entries) < owed else funds()):
                break
            allowed = Mixture if self.family == "mixture" else Proposal
            if isinstance(new := fit(found), allowed) and not trials.entry_of(new):
                trials = trials.entering(new, handicap)
        best, lead = trials.best, self._rival(trials) - trials.best.log_excess
        if incumbent.steps or lead > LOG_CLEAR:
            offer = rules.last(trials, offer)
        if offer and (offer.log_excess < best.log_excess or self.dims):
            return self._taking(offer, trials)
        if best.log_excess == np.inf:
            return None
        points = power_below(_FIRST * trials.work(best))
        return Choice(best.proposal, int(np.clip(points, trials.cost, _COPIES * trials.cost)), lead)

    def _findings(self, known: Components, slopes: list[Directions | None]) -> candidates.Findings:
        budget, wary = self.budget, self.rare or self.family == "mixture"
        shapes = [Shapes(each, budget.basis, *slopes[k : k + 1]) for k, each in enumerate(known)]
        shares = shares_of(known, budget.target.counted)
        return candidates.Findings(shapes, shares, None, wary, budget.pilots.fragile)

    @property
    def _handicap(self) -> float:
        """That of the proposal in use."""
        own = 1.0 if self.outlook.memory.proposal.steps else candidates.PLAIN
        return _DOUBTED if self.outlook.is_troubled else own

    @property
    def _rule(self) -> Rule | None:
        """That of the stage, unless it is in doubt."""
        return None if self.outlook.is_troubled else self.outlook.memory.rule

    def _taking(self, offer: Offer, trials: Trials) -> Choice:
        proposal, rule = offer.built(trials.spending)
        # Forecasts are rough, so a run may stop a doubling early. A budget gets two looks before.
        points = rule.points // (4 if trials.spending else 2)
        lead = self._rival(trials) - offer.log_excess
        if self._rule:
            # If that outlasts its forecast, half of the cause is taken to mislead this one too.
            end = self.outlook.review.count + self.outlook.ahead
            lead -= max(np.log(end / self._rule.points), 0) / 2 / EFFORT
        return Choice(proposal, points, lead, rule)

    def _rival(self, trials: Trials) -> float:
        """The `log_excess` that the proposal in use has, or would have, in these trials."""
        outlook, review = self.outlook, self.outlook.review
        with np.errstate(divide="ignore"):
            error = np.log(np.where(outlook.blank, np.inf, review.error)) + review.log_scale
        if self._rule:
            end = review.count + outlook.ahead
            error -= outlook.rate * np.log(end / review.count)
            return trials.log_equivalent(trials.log_measured(error, 1 / HALF_WIDTH), end)
        if entry := trials.entry_of(outlook.memory.proposal):
            return entry.log_excess
        # Without a trial its stage must do. On fewer points its error would be at least as for IID.
        shorter = np.log(review.count / trials.cost)
        return trials.log_measured(error + min(shorter / 2, shorter), self._handicap / HALF_WIDTH)
