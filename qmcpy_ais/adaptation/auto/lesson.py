"""One spell of learning: cover the regions, hold a contest, and name a winner."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from qmcpy_ais.adaptation.auto.contest import Candidate, Contest
from qmcpy_ais.adaptation.auto.crowd import recapture, sideways
from qmcpy_ais.adaptation.auto.directions import Directions, learn_directions
from qmcpy_ais.adaptation.auto.lineup import PLAIN, Lineup, undefended
from qmcpy_ais.adaptation.auto.periodize import lattice_final, plain, recipes
from qmcpy_ais.adaptation.auto.scout import Strays
from qmcpy_ais.adaptation.auto.survey import Survey
from qmcpy_ais.adaptation.auto.view import View
from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.proposals import Chain, Proposal

_COPIES = 8
# Refinements may cost this share of the work that is still foreseen.
_INVESTMENT = 0.25
_MOST_FOLLOW_UPS = 4


@dataclass(frozen=True)
class Choice:
    """The outcome of a lesson.

    Attributes:
        proposal: The winner.
        points: A first block that should fall a little short of the tolerance.
        lead: log of the incumbent's error over the winner's.
        log_unseen: log of what pilots found of each output beyond the winner's reach, if that
            matters; else -inf.
    """

    proposal: Proposal
    points: int
    lead: float = np.inf
    log_unseen: Array | float = -np.inf


@dataclass(frozen=True)
class Lesson:
    """The search for a proposal, once some region is known.

    Attributes:
        survey: The regions, to which it may add.
        family: `"auto"`, or one kind of candidate to keep to.
        incumbent: The proposal in use.
        horizon: The evaluations that it is expected to need; inf if it is in doubt.
        spending: Whether the run spends a budget.
        wary: Whether every candidate gets a defensive component.
        dims: For the family `"periodic"`, the coordinates to periodize, if the user chose them.
    """

    survey: Survey
    family: str
    incumbent: Proposal
    horizon: float
    spending: bool
    wary: bool
    dims: tuple[int, ...] | None = None

    def learn(self, n: int) -> Choice | None:
        """The best proposal by trials on point sets of `n`; `None` if there is nothing to try."""
        contest = self._cover(n)
        if contest is None:
            return None
        study, start = self.survey.study, self.survey.study.pilots.spent

        def funds() -> float:
            # A run that has come this far without ending may well go as far again.
            work = max(contest.work(contest.best), start if self.incumbent.steps else 0)
            return min(_INVESTMENT * work - (study.pilots.spent - start), study.room)

        self.survey.polish(min(funds() / 8, 16 * contest.n * len(self.survey.reached()[0])))
        directions = self._directions(funds() / 3, contest.n)
        for proposal, handicap in chain(self._defender(contest), self._lineup(directions).others()):
            # The incumbent is owed its trial whatever the funds; so is the first of the others.
            early = len(contest.entries) < 2 + bool(self.incumbent.steps)
            owed = proposal is self.incumbent or early or not contest.best.safe
            if contest.cost > (study.room if owed else funds()):
                break
            if not contest.entry_of(proposal):
                contest.enter(proposal, handicap)
        if study.pilots.lattice and self.family in ("auto", "periodic"):
            return self._choice(contest, *self._lattice_final(contest, directions[0]))
        final = contest.play_off(funds() / 2)
        return self._choice(contest, final, final.best)

    def _choice(self, contest: Contest, final: Contest, winner: Candidate) -> Choice | None:
        if not np.isfinite(winner.log_excess):
            # If every candidate meets NaN or inf, the integral does. A stage will name a point.
            return Choice(winner.proposal, final.cost) if winner.trial.invalid else None
        lead = final.lead(winner, self.incumbent)
        if not final.entry_of(self.incumbent):
            best = contest.best
            lead = contest.lead(best, self.incumbent) + final.lead(winner, best.proposal)
        points = min(max(power_below(final.work(winner) / 3), final.cost), 8 * final.cost)
        log_unseen = -np.inf if winner.safe else final.log_unseen(winner)
        return Choice(winner.proposal, points, lead, log_unseen)

    def _cover(self, n: int) -> Contest | None:
        """A contest with a first entry that reaches all that widening can find."""
        survey, study = self.survey, self.survey.study
        for attempt in range(_MOST_FOLLOW_UPS + 1):
            known, n = len(survey.reached()[0]), min(n, power_below(study.room / _COPIES))
            if not known or n < 8:
                return None
            contest = Contest(study, survey.evidence(), n, _COPIES, self.spending)
            first = self._lineup([None] * known).first()
            entry = contest.enter(first, 1.0 if first.steps else PLAIN)
            survey.fragile |= entry.trial.invalid
            strays = self._strays(contest, entry)
            contest.evidence = survey.evidence()
            if not (strays and survey.sweep):
                return contest
            if attempt == _MOST_FOLLOW_UPS or study.room < 4 * contest.cost:
                survey.missing = max(survey.missing, float(strays(survey.sweep.hits).mean()))
                return contest
            survey.follow(strays)
            recapture(survey)
            if len(survey.reached()[0]) == known:
                # The strays led back to a known region, or to one that holds nothing.
                contest.evidence = survey.evidence()
                return contest
        return None

    def _strays(self, contest: Contest, entry: Candidate) -> Strays | None:
        """A test for the widened hits that an entry does not explain, if those may matter."""
        if not np.isfinite(entry.log_excess):
            return None
        survey, detection = self.survey, contest.detection(entry)
        sweep = survey.sweep or survey.widen(
            detection.width(entry.trial.peaks), max(contest.cost, 1024)
        )
        if sweep is None:
            return None
        return sweep.strays(undefended(entry.proposal), detection) or sideways(survey)

    def _directions(self, funds: float, n: int) -> list[Directions | None]:
        """Gradients in each region, if enough of them can be paid for. IID points gain nothing."""
        study, regions = self.survey.study, self.survey.reached()[0]
        d = study.pilots.d
        count = int(min(funds / (d + 2) / len(regions), max(n / 4, 24), 24 + d))
        wanted = count >= 2 and not study.pilots.independent
        return [
            learn_directions(study, region.cloud, count) if wanted and region.cloud else None
            for region in regions
        ]

    def _lineup(self, directions: list[Directions | None]) -> Lineup:
        views = [
            View(region, self.survey.study.basis, found if found and found.are_telling else None)
            for region, found in zip(self.survey.reached()[0], directions, strict=True)
        ]
        return Lineup(self.survey, views, self.family, self.wary)

    def _defender(self, contest: Contest) -> list[tuple[Proposal, float]]:
        """The incumbent with its handicap, unless it is the nominal law and far behind."""
        learned = bool(self.incumbent.steps)
        close = self.horizon < 8 * contest.work(contest.best) or (self.spending and not self.wary)
        handicap = 2.0 if self.horizon == np.inf else 1.0 if learned else PLAIN
        return [(self.incumbent, handicap)] if learned or close else []

    def _lattice_final(
        self, contest: Contest, directions: Directions | None
    ) -> tuple[Contest, Candidate]:
        if self.dims is not None:
            return lattice_final(contest, [plain(Chain(contest.study.pilots.d), self.dims)], [])
        best = contest.best.proposal
        options = recipes(directions, best if self.family == "auto" else None) if directions else []
        defending = self.incumbent.periodic and self.incumbent is not best
        return lattice_final(contest, options, [best, self.incumbent] if defending else [best])
