"""Fitting the candidates that are worth their cost, and choosing one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.fitting.components import Components, shares_of
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import Outliers
from qmcpy_ais.pilots.protocol import HALF_WIDTH, LatticeRule
from qmcpy_ais.pilots.trials import Trials
from qmcpy_ais.planner.memory import Outlook
from qmcpy_ais.proposals import Mixture, Proposal
from qmcpy_ais.recipes import candidates
from qmcpy_ais.recipes.cauchy_tails import power_tail
from qmcpy_ais.recipes.periodization import LatticeSearch
from qmcpy_ais.searches.active_subspace import Directions, learn_directions
from qmcpy_ais.searches.cross_entropy import polish
from qmcpy_ais.searches.lattice_trials import LatticeCandidate

# Better fits and more candidates may cost this share of the work that is still foreseen.
_INVESTMENT = 0.25
# A first block takes up to this share of that work: forecasts err on the low side. It is
# at most so many times as long as a trial.
_FIRST, _LONGER = 2 / 3, 8
# Gradients at so many points show a few directions; more dimensions get one point more each.
_GRADIENTS = 24
# The nominal law gets a trial unless it needs so many times the work.
_CLOSE = 8


class Choice(NamedTuple):
    """The best candidate."""

    proposal: Proposal
    points: int  # its first block
    lead: float  # log of the error in use over its own
    rule: LatticeRule | None = None
    efficient: bool = True  # see `Trials.is_efficient`


@dataclass(frozen=True, eq=False)
class Selection:
    """That of one round. `family` and `dims` are those of `Auto`, and `rare` that of its memory."""

    outlook: Outlook
    budget: PilotBudget
    family: str
    dims: tuple[int, ...] | None
    rare: bool

    def choose(self, known: Components, trials: Trials, outliers: Outliers | None) -> Choice | None:
        """Go on from some first trials; `None` if no candidate has shown a value."""
        budget, pilots, incumbent = self.budget, self.budget.pilots, self.outlook.memory.proposal
        effort = pilots.effort

        def funds() -> float:
            used = pilots.effort - effort
            return min(_INVESTMENT * trials.work(trials.best) - used, budget.room)

        # The error of a rare event falls more slowly than foreseen, so its fit is worth more.
        each = min(funds() / 8 / len(known), trials.cost) * (2 if self.rare else 1)
        known = polish(budget, known, budget.affordable(each))
        count = funds() / 3 / (pilots.d + 2) / len(known) * (not pilots.independent)
        count = int(min(count, max(trials.n / 4, _GRADIENTS), _GRADIENTS + pilots.d))
        directions = [learn_directions(budget, each.cloud, count) for each in known]
        found = replace(self.findings(known, directions), outliers=outliers and outliers.cloud())
        found = replace(found, power_tail=power_tail(budget))
        before = pilots.effort
        candidate = LatticeSearch(found, self.family, self.dims, incumbent).best(trials)
        effort += pilots.effort - before
        if candidate and candidate.is_decisive(trials):
            return self._on_rule(candidate, trials)
        trials = candidate.sparing(trials) if candidate else trials
        budget = trials.budget
        rival = incumbent.steps or self.outlook.horizon < _CLOSE * trials.work(trials.best)
        rival = rival and not (self._rule or self.outlook.memory.lines)
        if rival and not trials.entry_of(incumbent) and trials.cost <= budget.room:
            trials = trials.entering(incumbent, self._handicap, doubted=self.outlook.is_doubted)
        owed = len(trials.entries) + 1
        for fit, handicap in candidates.CANDIDATES if self.family in ("auto", "mixture") else ():
            if trials.cost > (budget.room if len(trials.entries) < owed else funds()):
                break
            allowed = Mixture if self.family == "mixture" else Proposal
            if isinstance(new := fit(found), allowed) and not trials.entry_of(new):
                trials = trials.entering(new, handicap)
        trials = trials.played_off()
        best = trials.best
        if candidate and (candidate.log_excess < best.log_excess or self.dims):
            return self._on_rule(candidate, trials)
        if best.log_excess == np.inf:
            return None
        return self.taking(trials, self.first_block(trials))

    def first_block(self, trials: Trials) -> int:
        """The points that the best of some trials starts with."""
        points = power_below(_FIRST * trials.work(trials.best))
        return int(np.clip(points, trials.cost, _LONGER * trials.cost))

    def taking(self, trials: Trials, points: int) -> Choice:
        """The best of some trials, with a first block of so many points."""
        lead = self._rival(trials) - (best := trials.best).log_excess
        return Choice(best.proposal, points, lead, efficient=trials.is_efficient(best))

    def findings(self, known: Components, slopes: list[Directions | None]) -> candidates.Findings:
        """What the candidates are fitted on."""
        budget, defensive = self.budget, self.rare or self.family == "mixture"
        shapes = [Shapes(each, budget.basis, *slopes[k : k + 1]) for k, each in enumerate(known)]
        shares = shares_of(known, budget.target.counted)
        others = not (budget.target.ratio or budget.target.counted.all())
        return candidates.Findings(
            shapes, shares, None, defensive, budget.pilots.has_errors, has_bystanders=others
        )

    @property
    def _handicap(self) -> float:
        """That of the proposal in use."""
        return 1.0 if self.outlook.memory.proposal.steps else candidates.PLAIN

    @property
    def _rule(self) -> LatticeRule | None:
        """That of the stage, unless it is in doubt."""
        return None if self.outlook.is_doubted else self.outlook.memory.rule

    def _on_rule(self, candidate: LatticeCandidate, trials: Trials) -> Choice:
        proposal, rule = candidate.built(trials.spending)
        # Forecasts are rough, so a run may stop a doubling early. A budget gets two looks before.
        points = rule.points // (4 if trials.spending else 2)
        lead = self._rival(trials) - candidate.log_excess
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
