"""Whether populations should estimate the part of an event that a proposal fits poorly."""

from itertools import islice

import numpy as np

from qmcpy_ais.estimation.important_points import log_weights
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.verdict import LEAST_ESS
from qmcpy_ais.estimation.weights import normalized, systematic
from qmcpy_ais.estimators.moves import MOVES
from qmcpy_ais.estimators.splitting import COST, Splitting, draws_for
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.searches.smc import Levels, Population, chains

# The relative variance of one population, about.
_VARIANCE = 1.5
# At the cut, a point of the proposal adds this share of the probability to its population.
_CUT = 1 / 4
# With less room than this, no pilot could be followed by enough of them.
_LEAST_ROOM = 2**13
# So many chains of so many moves check that the levels lead to the evidence.
_CHECKS, _CHECK_MOVES = 128, 4 * MOVES


def splitting_for(budget: PilotBudget, proposal: Proposal, failed: bool) -> Splitting | None:
    """`None` if the proposal does as well alone, or if there is no room or no safety in levels.

    A pilot seldom shows how heavy a tail is. So it has no say once fits have `failed` in a stage.
    """
    pilots = budget.pilots
    if budget.room < _LEAST_ROOM:
        return None
    n = budget.affordable(chains(budget) * MOVES)
    path = list(Population.of(Levels(), pilots.sample(Chain(pilots.d), n), n).stages(budget))
    if len(path) < 2 or (end := path.pop()).t:
        return None
    log_cut = end.log_mass + np.log(_CUT * draws_for(len(path)))
    levels, steps = np.array([each.t for each in path]), np.array([each.steps for each in path])
    splitting = Splitting(levels, steps, float(log_cut))
    seen = pilots.important.weighed(np.flatnonzero(pilots.important.kept.points.values.all(0)))
    beyond = seen.take(log_weights(proposal, seen.z) > log_cut)
    worth = failed or _gains(splitting, end, proposal)
    worth &= LEAST_ESS * splitting.cost < pilots.remaining
    return splitting if worth and _leads_to(budget, splitting, beyond) else None


def _gains(splitting: Splitting, end: Population, proposal: Proposal) -> bool:
    """Whether it would cut the variance, by the particles at the end of the levels."""
    log_weight = log_weights(proposal, end.points.z)
    weights, beyond = (
        np.exp(np.minimum(log_weight - end.log_mass, 100)),
        log_weight > splitting.log_cut,
    )
    part = beyond.mean()
    shared = np.mean(weights * ~beyond) + splitting.draws * part * (_VARIANCE * part + _CUT)
    return bool(COST * shared < weights.mean())


def _leads_to(budget: PilotBudget, splitting: Splitting, hits: Sample) -> bool:
    """Whether chains from some hits leave the event at the middle level, as a population's would.

    The levels of one margin hardly widen the region of another in far larger units. Chains stay in
    that region, and no population would enter it.
    """
    if not len(hits):
        return True
    if budget.room < _CHECKS * (_CHECK_MOVES + 1):
        return False
    rng = budget.pilots.rng()
    points = budget.probe(hits.z[systematic(normalized(hits.log_weight), _CHECKS, rng.random())])
    walk = splitting.walk(budget.probe, points, len(splitting.levels) // 2, rng)
    stuck = np.all([np.asarray(each.safety_margin) <= 0 for each in islice(walk, _CHECK_MOVES)], 0)
    return bool(stuck.sum() <= 1)
