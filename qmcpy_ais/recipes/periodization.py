"""Periodization by importance sampling (Hörmann and Leydold 2007), with a lattice rule to match.

This file chooses the proposal and the coordinates that get one. `fitting.spectra` chooses their
densities and the generating vector, and `searches.lattice_trials` the length.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.shapes import Directions
from qmcpy_ais.fitting.spectra import DENSITIES, NODES, Spectra
from qmcpy_ais.pilots.budget import FUNDS_SHARE, PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer, Start
from qmcpy_ais.pilots.ranking import TRIAL_COPIES, Candidate, Ranking
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals import Chain, Mixture, Proposal, Turn
from qmcpy_ais.searches.active_subspace import INERT, learn_directions
from qmcpy_ais.searches.lattice_trials import (
    FIRST_M,
    TRIAL_SHIFTS,
    LatticeForecast,
)
from qmcpy_ais.searches.line_spectra import PAIRS, power_along, rest_beside

# The most coordinates that are periodized.
_MOST_COORDINATES = 16
# At least the leading coordinates with this share of the squared gradients are periodized.
_MAIN_SHARE = 0.97
# The evaluations of one line along a coordinate: a period under each density.
_LINE_COST = len(DENSITIES) * NODES
# The most lines along each coordinate.
_MOST_LINES = 4
# The share of the foreseen work that lines may take, beyond the first along each main coordinate.
_LINES_SHARE = 1 / 20
# A built vector ignores the other coordinates, so they may hold at most this share of the variance.
_MOST_REST = 1e-6
# The other coordinates have a jump if they hold this many times what their gradients say.
_UNEXPLAINED_FACTOR = 30
# A forecast reaches this many doublings past its last trial.
_FORECAST_DOUBLINGS = 4
# Fewer doublings than this between two trials would show nothing but noise.
_LEAST_DOUBLINGS = 2
# A lead of this much in the log of the work is more than the noise of trials.
_LOG_CLEAR_LEAD = np.log(4)
# No further rule would make up for a lead of this much.
_LOG_DECISIVE_LEAD = np.log(250)
# The points from which a given proposal shows where the integrand lies, and again in each
# randomization of its trial.
_GIVEN_POINTS = 128


def of_peak_or_whole(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Rank up to two rules: one for a single peak, and one for the integrand as it is."""
    regions = findings.regions
    if not (regions.shapes and regions.shapes[0].directions and budget.pilots.lattice):
        return None
    main, *others = regions.shapes
    search = _LatticeSearch(regions.cloud(), findings.ranking, budget)
    peak = None
    if not others and (main.normal.is_peak or regions.defensive):
        peak = search.on(main.scaled(), regions.shapes[0].directions)
    # The important points hold few of a small region that a mixture has sampled well. So they
    # could not charge a rule that ignores the components for leaving that region out.
    needs_components = regions.defensive or (others and isinstance(incumbent.proposal, Mixture))
    is_decisive = peak and search.log_lead(peak) > _LOG_DECISIVE_LEAD
    search = search.adding(peak)
    if not (needs_components or is_decisive):
        search = search.adding(search.as_it_is(regions.shapes[0].directions))
    return Offer(findings=replace(findings, ranking=search.ranking))


def of_whole(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Rank a rule for the integrand as it is."""
    regions = findings.regions
    if not (regions.shapes and regions.shapes[0].directions and budget.pilots.lattice):
        return None
    search = _LatticeSearch(regions.cloud(), findings.ranking, budget)
    search = search.adding(search.as_it_is(regions.shapes[0].directions))
    return Offer(findings=replace(findings, ranking=search.ranking))


def of_coordinates(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget, dims: tuple[int, ...]
) -> Offer | None:
    """Offer a rule that periodizes the coordinates which the user has named. It has no rival."""
    if not findings.regions.shapes:
        return None
    search = _LatticeSearch(findings.regions.cloud(), findings.ranking, budget)
    if not (rule := search.measured(Chain(budget.pilots.d), dims, np.inf, free=False)):
        return None
    return Offer(findings=replace(findings, ranking=replace(search.ranking, candidates=(rule,))))


def of_given(budget: PilotBudget, given: Proposal | None) -> Start | None:
    """Start on a rule for the coordinates that a given proposal periodizes, if that beats it."""
    pilots = budget.pilots
    if not (given and given.periodic and pilots.lattice):
        return None
    if budget.part().room < (1 + TRIAL_COPIES) * _GIVEN_POINTS:
        return None
    sample = pilots.sample(given, _GIVEN_POINTS)
    hits = sample.take(budget.target.is_hit(sample))
    if len(hits) < LEAST_HITS:
        return None
    cloud = Cloud(hits.z, normalized(budget.target.log_height(hits) + hits.log_weight))
    search = _LatticeSearch(cloud, Ranking(_GIVEN_POINTS).trying(budget, given), budget)
    base, dims = Chain(pilots.d, given.steps[1:]), tuple(sorted(given.periodic))
    best = search.adding(search.measured(base, dims, np.inf, free=True)).ranking.best
    return None if best.trial else Start(best.estimator, best.points, Findings())


@dataclass(frozen=True, eq=False)
class _LatticeSearch:
    """This measures lattice rules on lines through a cloud, against a round's other candidates."""

    cloud: Cloud | None
    ranking: Ranking
    budget: PilotBudget

    @property
    def _work(self) -> float:
        return self.ranking.ahead(self.budget.pilots)

    def log_lead(self, rule: Candidate) -> float:
        """Return the log of the factor by which a rule needs less work than the best so far."""
        ranking, pilots = self.ranking, self.budget.pilots
        return ranking.log_work(pilots, ranking.best) - ranking.log_work(pilots, rule)

    def adding(self, rule: Candidate | None) -> "_LatticeSearch":
        """Rank a rule. Further trials must leave room for the best."""
        if not rule:
            return self
        ranking = self.ranking.adding(self.budget.pilots, rule)
        return replace(self, ranking=ranking, budget=self.budget.leaving(ranking.best.reserved))

    def as_it_is(self, directions: Directions) -> Candidate | None:
        """Measure a rule on the integrand's own coordinates, or on its gradients if fewer."""
        shares = directions.by_coordinate
        rank = len(directions.axes)
        active = (shares > INERT).sum()
        if rank >= active:
            # The leading coordinates of a given lattice are its best.
            order = np.sort(np.argsort(-shares, kind="stable")[: min(active, _MOST_COORDINATES)])
            return self.on(Turn.bringing_forward(shares.size, order), directions)
        count = 2 * rank + 2
        funds = min(_LINES_SHARE * self._work, self.budget.room)
        if rank <= _MOST_COORDINATES and 2 * count * shares.size <= funds:
            # Any error in these axes leaks into coordinates that no density smooths.
            exact = learn_directions(self.budget, self.cloud, count, central=True)
            directions = exact if exact and len(exact.axes) == rank else directions
        return self.on(Turn(directions.axes), directions)

    def on(self, base: Proposal, directions: Directions) -> Candidate | None:
        """Measure a rule on the input coordinates of a proposal that matter, if they are few."""
        shares = directions.by_coordinate
        if base.steps and isinstance(turn := base.steps[-1], Turn):
            shares = directions.shares @ turn.pull(directions.axes)[0] ** 2
        order = np.argsort(-shares, kind="stable")
        main = (shares[order].cumsum() < _MAIN_SHARE).sum() + 1
        if main > _MOST_COORDINATES:
            return None
        affordable = int(_LINES_SHARE * self._work / _LINE_COST)
        count = max(main, min(affordable, (shares > INERT).sum(), _MOST_COORDINATES))
        most_rest = max(_UNEXPLAINED_FACTOR * shares[order[count:]].sum(), _MOST_REST)
        return self.measured(base, tuple(np.sort(order[:count]).tolist()), most_rest, free=True)

    def measured(
        self, base: Proposal, dims: tuple[int, ...], most_rest: float, free: bool
    ) -> Candidate | None:
        """Measure a rule by lines and trials. Return `None` if there is no room, or a jump.

        Args:
            base: The proposal whose input coordinates are periodized.
            dims: Those coordinates.
            most_rest: The share of the variance that the other coordinates may hold.
            free: Whether a coordinate may do without a density, and a jump may rule the rule out.
        """
        budget, work = self.budget, self._work
        lattice = budget.pilots.lattice
        cloud = self.cloud
        one_line_each = len(dims) * _LINE_COST
        other_costs = 2 * PAIRS + (TRIAL_SHIFTS << FIRST_M)
        lines = int(np.clip(_LINES_SHARE * work / one_line_each, 1, _MOST_LINES))
        too_dear = one_line_each + other_costs > FUNDS_SHARE * work
        cramped = lines * one_line_each + other_costs > budget.room
        if too_dear or cramped or not (cloud and lattice) or lattice.limit <= 2**FIRST_M:
            return None
        # The error from a jump along an axis takes two values, on which a few shifts may agree.
        rest = rest_beside(budget, base, dims, cloud)
        if rest > most_rest:
            return None
        vector = None if lattice.named or rest > _MOST_REST else lattice.vector
        power = power_along(budget, base, dims, cloud, lines)
        spectra = Spectra(base, dims, power, rest, vector, free)
        if free and spectra.has_jump:
            return None
        return self._by_trials(LatticeForecast(budget, self.ranking, spectra, lattice.limit), work)

    def _by_trials(self, forecast: LatticeForecast, work: float) -> Candidate:
        """Try ever longer rules, until the forecast reaches its candidate or that has lost."""
        m = FIRST_M
        while True:
            forecast = forecast.tried(m)
            candidate = forecast.candidate
            # A forecast from far below is rough, so a trial goes only part of the way to it.
            m = min(forecast.size.m - _FORECAST_DOUBLINGS, forecast.m + _FORECAST_DOUBLINGS)
            lost = self.log_lead(candidate) < -_LOG_CLEAR_LEAD
            if lost or m < forecast.m + _LEAST_DOUBLINGS:
                return candidate
            if TRIAL_SHIFTS << m > min(self.budget.room, FUNDS_SHARE * work):
                return candidate
