"""Subset simulation (Au and Beck 2001) for the part of an event that every proposal fits poorly."""

from dataclasses import replace
from itertools import islice

import numpy as np

from qmcpy_ais.estimation.important_points import log_weights
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.verdict import LEAST_ESS
from qmcpy_ais.estimation.weights import normalized, systematic
from qmcpy_ais.estimators.line_sampling import LineSampling
from qmcpy_ais.estimators.moves import MOVES
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.estimators.subset_simulation import (
    COST_FACTOR,
    FIRST_POPULATIONS,
    SubsetSimulation,
    draws_for,
)
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.ranking import Candidate
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.searches.smc import Levels, Population, chains

# With fewer evaluations for pilots than this, the run could not afford enough populations.
_LEAST_ROOM = 2**13
# The relative variance of one population is about this.
_POPULATION_VARIANCE = 1.5
# At the cut, one point of the proposal adds this share of the probability to its population.
_SHARE_AT_CUT = 1 / 4
# The chains that check whether the levels lead to the important points.
_CHECKING_CHAINS = 128
# The moves of each of those chains.
_CHECKING_MOVES = 4 * MOVES


def populations(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Put populations beside the best proposal if it needs them, and take them away if not.

    Short trials miss the rare large weights that populations are for. So their own pilot decides,
    and what it prefers takes the place of the best.
    """
    ranking, best = findings.ranking, findings.ranking.best
    has_populations = isinstance(best.estimator, SubsetSimulation)
    best_tried = next((each for each in ranking.candidates if each.trial), None)
    is_good = isinstance(best.estimator, LineSampling) or (best_tried and best_tried.is_efficient)
    if not findings.is_covered or budget.room < _LEAST_ROOM or (is_good and not has_populations):
        return None
    had_populations = isinstance(incumbent.estimator, SubsetSimulation)
    fits_have_failed = had_populations or (incumbent.was_learned and incumbent.is_doubted)
    scheduled = _scheduled(budget, best.proposal, fits_have_failed)
    if bool(scheduled) == has_populations:
        return Offer()
    estimator = scheduled or Points(best.proposal)
    points = FIRST_POPULATIONS if scheduled else ranking.trial_cost
    new = Candidate(estimator, best.count, best.log_error, best.log_tolerance, points=points)
    return Offer(findings=replace(findings, ranking=replace(ranking, candidates=(new,))))


def _scheduled(
    budget: PilotBudget, proposal: Proposal, fits_have_failed: bool
) -> SubsetSimulation | None:
    """Fix the levels by a pilot population.

    Returns `None` if the proposal does as well alone, if the run cannot afford populations, or if
    the levels do not lead to every known region.
    """
    pilots = budget.pilots
    n = budget.affordable(chains(budget) * MOVES)
    path = list(Population.of(Levels(), pilots.sample(Chain(pilots.d), n), n).stages(budget))
    if len(path) < 2 or path[-1].t:
        return None
    end = path.pop()
    levels = np.array([each.t for each in path])
    steps = np.array([each.steps for each in path])
    log_cut = float(end.log_mass + np.log(_SHARE_AT_CUT * draws_for(len(path))))
    estimator = SubsetSimulation(proposal, levels, steps, log_cut)
    # A pilot seldom shows how heavy a tail is. So it has no say once fits have failed in a stage.
    worthwhile = fits_have_failed or _cuts_variance(estimator, end)
    if not (worthwhile and LEAST_ESS * estimator.cost < pilots.remaining):
        return None
    hits = pilots.important.weighed(np.flatnonzero(pilots.important.kept.points.values.all(0)))
    beyond_cut = hits.take(log_weights(proposal, hits.z) > log_cut)
    return estimator if _leads_to(budget, estimator, beyond_cut) else None


def _cuts_variance(estimator: SubsetSimulation, end: Population) -> bool:
    """Whether populations would cut the variance, by the particles at the end of the levels."""
    log_weight = log_weights(estimator.proposal, end.points.z)
    weights = np.exp(np.minimum(log_weight - end.log_mass, 100))
    beyond = log_weight > estimator.log_cut
    share = beyond.mean()
    of_draws = np.mean(weights * ~beyond)
    of_population = estimator.draws * share * (_POPULATION_VARIANCE * share + _SHARE_AT_CUT)
    return bool(COST_FACTOR * (of_draws + of_population) < weights.mean())


def _leads_to(budget: PilotBudget, estimator: SubsetSimulation, hits: Sample) -> bool:
    """Whether chains from some hits leave the event at the middle level, as a population's would.

    The levels of one margin hardly widen the region of another in far larger units. Chains stay in
    that region, and no population would enter it.
    """
    if not len(hits):
        return True
    if budget.room < _CHECKING_CHAINS * (_CHECKING_MOVES + 1):
        return False
    rng = budget.pilots.rng()
    rows = systematic(normalized(hits.log_weight), _CHECKING_CHAINS, rng.random())
    walk = estimator.walk(budget.probe, budget.probe(hits.z[rows]), len(estimator.levels) // 2, rng)
    failed = [np.asarray(each.safety_margin) <= 0 for each in islice(walk, _CHECKING_MOVES)]
    return bool(np.all(failed, axis=0).sum() <= 1)
