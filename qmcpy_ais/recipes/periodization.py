"""Periodization by importance sampling (Hörmann and Leydold 2007), with a lattice rule to match.

This file chooses the proposal and the coordinates that get one. `fitting.spectra` chooses their
densities and the generating vector, and `searches.lattice_trials` the length.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.fitting.regions import Regions
from qmcpy_ais.fitting.shapes import Directions
from qmcpy_ais.fitting.spectra import DENSITIES, NODES, Spectra
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Choice, Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.trials import Trials
from qmcpy_ais.proposals import Chain, Mixture, Proposal, Turn
from qmcpy_ais.searches.active_subspace import INERT, learn_directions
from qmcpy_ais.searches.lattice_trials import (
    FIRST_M,
    TRIAL_SHIFTS,
    LatticeCandidate,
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
# The share of the foreseen work that those first lines may take, and again any one trial.
_LARGEST_SHARE = 1 / 4
# A built vector ignores the other coordinates, so they may hold at most this share of the variance.
_MOST_REST = 1e-6
# The other coordinates have a jump if they hold this many times what their gradients say.
_UNEXPLAINED_FACTOR = 30
# A forecast reaches this many doublings past its last trial.
_FORECAST_DOUBLINGS = 4
# Fewer doublings than this between two trials would show nothing but noise.
_LEAST_DOUBLINGS = 2
# A lead of this much in the log of the error is more than the noise of trials.
_LOG_CLEAR_LEAD = np.log(3)
# No further candidate would make up for a lead of this much.
_LOG_DECISIVE_LEAD = np.log(100)


def of_peak_or_whole(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer the better rule of two: one for a single peak, and one for the integrand as it is."""
    regions = findings.regions
    main, *others = regions.shapes
    if not (main.directions and budget.pilots.lattice):
        return None
    search = _LatticeSearch.of(findings, budget)
    peak = None
    if not others and (main.normal.is_peak or regions.defensive):
        peak = search.on(main.scaled(), main.directions)
    # The important points hold few of a small region that a mixture has sampled well. So they
    # could not charge a rule that ignores the components for leaving that region out.
    needs_components = regions.defensive or (others and isinstance(incumbent.proposal, Mixture))
    if needs_components or (peak and search.is_decisive(peak)):
        return search.offer(peak)
    if peak and search.leads(peak):
        search = replace(search, budget=budget.leaving(peak.needed))
    candidates = filter(None, [peak, search.as_it_is(main.directions)])
    return search.offer(min(candidates, key=lambda each: each.log_excess, default=None))


def of_whole(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer a rule for the integrand as it is."""
    directions = findings.regions.shapes[0].directions
    if not (directions and budget.pilots.lattice):
        return None
    search = _LatticeSearch.of(findings, budget)
    return search.offer(search.as_it_is(directions))


def of_coordinates(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget, dims: tuple[int, ...]
) -> Offer | None:
    """Offer a rule that periodizes the coordinates which the user has named. It has no rival."""
    search = _LatticeSearch.of(findings, budget)
    candidate = search.measured(Chain(budget.pilots.d), dims, np.inf, free=False)
    return Offer(choice=search.choice(candidate), is_final=True) if candidate else None


@dataclass(frozen=True, eq=False)
class _LatticeSearch:
    """This measures lattice rules for some regions, against the round's ordinary trials."""

    regions: Regions
    trials: Trials
    budget: PilotBudget

    @classmethod
    def of(cls, findings: Findings, budget: PilotBudget) -> "_LatticeSearch":
        assert findings.trials
        return cls(findings.regions, findings.trials, budget)

    @property
    def _work(self) -> float:
        return self.trials.work(self.budget.pilots)

    def leads(self, candidate: LatticeCandidate) -> bool:
        return candidate.log_excess < self.trials.best.log_excess

    def is_decisive(self, candidate: LatticeCandidate) -> bool:
        return candidate.log_excess < self.trials.best.log_excess - _LOG_DECISIVE_LEAD

    def offer(self, candidate: LatticeCandidate | None) -> Offer | None:
        if not (candidate and self.leads(candidate)):
            return None
        final = self.is_decisive(candidate)
        return Offer(choice=self.choice(candidate), is_final=final, reserved=candidate.needed)

    def choice(self, candidate: LatticeCandidate) -> Choice:
        rule = candidate.rule(self.trials.spending)
        # Forecasts are rough, so a run may stop a doubling early. A budget gets two looks before.
        return Choice(rule, rule.points // (4 if self.trials.spending else 2), candidate.log_excess)

    def as_it_is(self, directions: Directions) -> LatticeCandidate | None:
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
            exact = learn_directions(self.budget, self.regions.cloud(), count, central=True)
            directions = exact if exact and len(exact.axes) == rank else directions
        return self.on(Turn(directions.axes), directions)

    def on(self, base: Proposal, directions: Directions) -> LatticeCandidate | None:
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
    ) -> LatticeCandidate | None:
        """Measure a rule by lines and trials. Return `None` if there is no room, or a jump.

        Args:
            base: The proposal whose input coordinates are periodized.
            dims: Those coordinates.
            most_rest: The share of the variance that the other coordinates may hold.
            free: Whether a coordinate may do without a density, and a jump may rule the rule out.
        """
        budget, work = self.budget, self._work
        lattice = budget.pilots.lattice
        cloud = self.regions.cloud()
        one_line_each = len(dims) * _LINE_COST
        other_costs = 2 * PAIRS + (TRIAL_SHIFTS << FIRST_M)
        lines = int(np.clip(_LINES_SHARE * work / one_line_each, 1, _MOST_LINES))
        too_dear = one_line_each + other_costs > _LARGEST_SHARE * work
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
        return self._by_trials(LatticeForecast(budget, self.trials, spectra, lattice.limit), work)

    def _by_trials(self, forecast: LatticeForecast, work: float) -> LatticeCandidate:
        """Try ever longer rules, until the forecast reaches its candidate or that has lost."""
        m = FIRST_M
        while True:
            forecast = forecast.tried(m)
            candidate = forecast.candidate
            # A forecast from far below is rough, so a trial goes only part of the way to it.
            m = min(candidate.m - _FORECAST_DOUBLINGS, forecast.m + _FORECAST_DOUBLINGS)
            lost = candidate.log_excess > self.trials.best.log_excess + _LOG_CLEAR_LEAD
            if lost or m < forecast.m + _LEAST_DOUBLINGS:
                return candidate
            if TRIAL_SHIFTS << m > min(self.budget.room, _LARGEST_SHARE * work):
                return candidate
