"""One spell of learning: survey the regions, hold a contest, and name a winner."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.adaptation.auto.bump import unit
from qmcpy_ais.adaptation.auto.candidates import Blend, View, per_axis
from qmcpy_ais.adaptation.auto.contest import Contest, Entry
from qmcpy_ais.adaptation.auto.crowd import recapture, sideways
from qmcpy_ais.adaptation.auto.directions import Directions, learn_directions
from qmcpy_ais.adaptation.auto.periodize import periodize, plain, recipes
from qmcpy_ais.adaptation.auto.scout import width_for
from qmcpy_ais.adaptation.auto.study import power_below
from qmcpy_ais.adaptation.auto.survey import Survey
from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals import Chain, Mixture, Proposal

_COPIES = 8
# Periodizing gains or loses orders of magnitude, so few replications tell which.
_LATTICE_COPIES = 3
# Refinements may cost this share of the work that is still foreseen.
_INVESTMENT = 0.25
_MOST_FOLLOW_UPS = 4
# The handicap of the untouched integrand: it takes less time a point, and no fit can be wrong.
_PLAIN = 0.7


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
    lead: float
    log_unseen: Array | float


@dataclass
class Lesson:
    """The search for a proposal, once some region is known.

    Attributes:
        survey: The regions, to which it may add.
        family: `"auto"`, or one kind of candidate to keep to.
        horizon: The evaluations that the run is expected to take without a better proposal.
        spending: Whether the run spends a budget.
        wary: Whether every candidate gets a defensive component.
        dims: For the family `"periodic"`, the coordinates to periodize, if the user chose them.
    """

    survey: Survey
    family: str
    horizon: float
    spending: bool
    wary: bool
    dims: tuple[int, ...] | None = None

    def learn(self, incumbent: Proposal, n: int) -> Choice | None:
        """The best proposal; `None` if there is no region, or no room for a trial.

        Args:
            incumbent: The proposal in use. It has no trial if it is far behind.
            n: Points in each randomization of a trial.
        """
        contest = self._cover(n)
        if contest is None:
            return None
        study, start = self.survey.study, self.survey.study.lab.spent

        def funds() -> float:
            # A run that has come this far without ending may well go as far again.
            work = max(contest.work(contest.best), start if incumbent.steps else 0)
            return min(_INVESTMENT * work - (study.lab.spent - start), study.room)

        self.survey.polish(min(funds() / 8, 16 * contest.n * len(self.survey.reached()[0])))
        directions = self._directions(funds() / 3, contest.n)
        views = [
            replace(view, directions=found if found and found.are_telling else None)
            for view, found in zip(self._views(), directions, strict=True)
        ]
        for proposal, handicap in self._candidates(views, contest, incumbent):
            # The incumbent is owed its trial whatever the funds; so is the first of the others.
            owed = proposal is incumbent or len(contest.entries) < 2 or not contest.best.safe
            if contest.cost > (study.room if owed else funds()):
                break
            if not contest.entry_of(proposal):
                contest.enter(proposal, handicap)
        if study.lab.lattice and self.family in ("auto", "periodic"):
            final, winner = self._periodize(contest, directions[0], incumbent)
        else:
            final = contest.play_off(funds() / 2)
            winner = final.best
        if not np.isfinite(winner.log_excess):
            return None
        lead = final.lead(winner, incumbent)
        if not final.entry_of(incumbent):
            lead = contest.lead(contest.best, incumbent) + final.lead(winner, contest.best.proposal)
        points = min(max(power_below(final.work(winner) / 3), final.cost), 8 * final.cost)
        return Choice(
            winner.proposal, points, lead, -np.inf if winner.safe else final.log_unseen(winner)
        )

    def _directions(self, funds: float, n: int) -> list[Directions | None]:
        """Gradients in each region, if enough of them can be paid for. IID points gain nothing."""
        study, views = self.survey.study, self._views()
        count = int(min(funds / (study.lab.d + 2) / len(views), max(n / 4, 24), 24 + study.lab.d))
        if count < 2 or study.lab.independent:
            return [None] * len(views)
        return [learn_directions(study, view.cloud, count) for view in views]

    def _views(self) -> list[View]:
        return [View(region, self.survey.study.basis) for region in self.survey.reached()[0]]

    def _blend(self, views: list[View]) -> Blend:
        # Widening helps in a few dimensions. In many, only its weights grow.
        depth = max(np.linalg.norm(view.mean) for view in views)
        width = 1 + min(depth / 2, 4) * min(1, 2 / np.sqrt(self.survey.study.lab.d)) ** 2
        wary = self.wary or self.family == "mixture"
        return Blend(
            views, self.survey.reached()[1], 1.0 if self.survey.fragile else float(width), wary
        )

    def _cover(self, n: int) -> Contest | None:
        """A contest with a first entry that reaches all that widening can find."""
        survey, study = self.survey, self.survey.study
        for attempt in range(_MOST_FOLLOW_UPS + 1):
            views = self._views()
            n = min(n, power_below(study.room / _COPIES))
            if not views or n < 8:
                return None
            contest = Contest(study, survey.evidence(), n, _COPIES, self.spending)
            first = self._first(views)
            entry = contest.enter(first, 1.0 if first.steps else _PLAIN)
            if not np.isfinite(entry.log_excess):
                return contest
            bar = contest.bar(entry)
            if survey.sweep is None:
                typical = entry.trial.peaks.log_sizes(bar.baseline).max(1)
                log_chance = np.min(bar.log_tolerance - np.nan_to_num(typical, neginf=-1e9))
                survey.widen(width_for(log_chance), max(contest.cost, 1024))
            if survey.sweep is None:
                return contest
            contest.evidence = survey.evidence()
            strays = survey.sweep.strays(_undefended(entry.proposal), bar) or sideways(survey)
            if not strays:
                return contest
            if attempt == _MOST_FOLLOW_UPS or study.room < 4 * contest.cost:
                survey.missing = max(survey.missing, float(strays(survey.sweep.hits).mean()))
                return contest
            survey.follow(strays)
            recapture(survey)
            if len(survey.reached()[0]) == len(views):
                # The strays led back to a known region, or to one that holds nothing.
                contest.evidence = survey.evidence()
                return contest
        return None

    def _first(self, views: list[View]) -> Proposal:
        if self.family == "axis":
            return per_axis(self.survey.whole_cloud()) or Chain(self.survey.study.lab.d)
        if self.family == "periodic":
            return Chain(self.survey.study.lab.d)
        shaped = any(np.log(view.region.bump.all_scales[1:]).sum() ** 2 > 0.5 for view in views)
        shaped |= any(view.region.bump.scales[0] < 0.1 for view in views)
        return self._blend(views)(View.scaled if shaped else View.shifted)

    def _candidates(
        self, views: list[View], contest: Contest, incumbent: Proposal
    ) -> Iterator[tuple[Proposal, float]]:
        """Proposals with their handicaps, made one by one: the likeliest to win come first."""
        lab = self.survey.study.lab
        if (
            incumbent.steps
            or self.horizon < 8 * contest.work(contest.best)
            or (self.spending and not self.wary)
        ):
            yield incumbent, 2.0 if self.horizon == np.inf else 1.0 if incumbent.steps else _PLAIN
        if self.family in ("axis", "periodic"):
            return
        blend, single = self._blend(views), len(views) == 1
        bent = any(view.directions and view.directions.paraboloid for view in views)
        if bent:
            yield blend(View.sheared), 0.6
        if any(view.directions for view in views):
            yield blend(View.shifted), 0.8
        if bent:
            yield blend(lambda view: view.sheared(curved=True)), 0.9
        yield blend(View.curved), 1.2
        if self.family == "auto" and lab.d <= 16 and (axes := per_axis(self.survey.whole_cloud())):
            yield axes, 1.2
        yield blend(View.scaled), 1.0
        if any(view.bump.is_peak for view in views):
            yield blend(lambda view: view.scaled(1.0)), 0.8
        if not lab.independent:
            yield blend(lambda view: view.shifted(1.3)), 0.9
        if self.family != "auto":
            return
        if single and not lab.independent:
            view = views[0]
            if view.directions and abs(view.directions.axes[0] @ unit(view.mean)) < 0.995:
                yield blend(lambda view: view.shifted(turn=view.along_gradients)), 1.0
            if not self.wary:
                yield view.along_gradients if view.directions else view.along_mean, 1.0
        if lab.d > 16 and (axes := per_axis(self.survey.whole_cloud())):
            yield axes, 1.2
        if not self.wary and incumbent.steps:
            yield Chain(lab.d), _PLAIN

    def _periodize(
        self, small: Contest, directions: Directions | None, incumbent: Proposal
    ) -> tuple[Contest, Entry]:
        """A second contest on longer lattices, where the gain from periodizing begins to show."""
        study, best = self.survey.study, small.best
        work = small.work(best)
        n = min(power_below(work / 128), 16 * small.n, 2**14)
        if self.dims is not None:
            options = [plain(Chain(study.lab.d), self.dims)]
        else:
            learned = best.proposal if self.family == "auto" else None
            options = recipes(directions, learned) if directions else []
        if not options or n < 64 or study.room < 4 * _LATTICE_COPIES * n:
            return small, best
        contest = Contest(study, small.evidence, n, _LATTICE_COPIES, self.spending)
        finalists = [contest.enter(best.proposal)]
        if incumbent.periodic and incumbent is not best.proposal:
            finalists.append(contest.enter(incumbent))
        # Where the integrand is 0 in part it is not smooth, and gains no rate from periodizing.
        smooth = all(study.target.is_hit(sample).all() for sample, _ in small.evidence[:1])
        if periodic := periodize(contest, options, 7, min(work / 12 / n, 16) if smooth else 1):
            finalists = [periodic, *(finalists if self.dims is None else [])]
        return contest, min(finalists, key=lambda entry: entry.rank)


def _undefended(proposal: Proposal) -> Proposal:
    """Without the wide component, which reaches a missed region, but far too seldom."""
    if not isinstance(proposal, Mixture):
        return proposal
    return Mixture(proposal.components[:-1], proposal.shares[:-1])
