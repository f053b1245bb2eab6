"""Periodization by importance sampling (Hörmann and Leydold 2007), with a lattice rule to match.

This file chooses the proposals that may go under the periodizing densities.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer, Recipe, Start
from qmcpy_ais.pilots.ranking import TRIAL_COPIES, Ranking
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals import Chain, Mixture, Proposal
from qmcpy_ais.searches.lattice_rules import LatticeSearch

# A density leaves out no region if the weighted integrand stays below this multiple of its mean.
_FLAT_RATIO = 4
# The points from which a given proposal shows where the integrand lies, and again in each
# randomization of its trial.
_GIVEN_POINTS = 128


def lattice_rule(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget, bases: Sequence[Recipe] = ()
) -> Offer | None:
    """Rank a rule under the most promising of a few proposals.

    Those are a density that is fitted to the integrand, any that the recipes `bases` offer, and the
    integrand as it is.
    """
    regions = findings.regions
    if not (regions.shapes and (directions := regions.shapes[0].directions)):
        return None
    if not budget.pilots.lattice:
        return None
    main, *others = regions.shapes
    search = LatticeSearch(regions.cloud(), findings.ranking, budget)
    # The important points hold few of a small region that a mixture has sampled well. So they
    # could not charge a rule that ignores the components for leaving that region out.
    needs_components = regions.defensive or (others and isinstance(incumbent.proposal, Mixture))
    fit = search.fit()
    if fit and (fit.largest < _FLAT_RATIO or not needs_components):
        search = search.adding(search.on(fit.proposal, directions))
    elif not others and (main.normal.is_peak or regions.defensive):
        search = search.adding(search.on(main.scaled(), directions))
    for offer in filter(None, (each(incumbent, findings, budget) for each in bases)):
        search = search.adding(search.on(cast(Proposal, offer.proposal), directions))
    if not needs_components:
        search = search.adding(search.as_it_is(directions))
    return Offer(findings=replace(findings, ranking=search.decided()))


def of_coordinates(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget, dims: tuple[int, ...]
) -> Offer | None:
    """Offer a rule that periodizes the coordinates which the user has named. It has no rival."""
    if not findings.regions.shapes:
        return None
    search = LatticeSearch(findings.regions.cloud(), findings.ranking, budget)
    if not (forecast := search.measured(Chain(budget.pilots.d), dims, np.inf, free=False)):
        return None
    ranking = replace(findings.ranking, candidates=(search.tried_longer(forecast),))
    return Offer(findings=replace(findings, ranking=ranking))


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
    search = LatticeSearch(cloud, Ranking(_GIVEN_POINTS).trying(budget, given), budget)
    base, dims = Chain(pilots.d, given.steps[1:]), tuple(sorted(given.periodic))
    best = search.adding(search.measured(base, dims, np.inf, free=True)).decided().best
    return None if best.trial else Start(best.estimator, best.points, Findings())
