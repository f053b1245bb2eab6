"""A mixture of half-spaces (Owen, Maximov and Chertkov 2019), for a series system of many parts.

It needs a complete list of the design points, which `searches.series_system` makes.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.fitting.components import MOST_COMPONENTS, Component, Components
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.pilots.budget import COVERING_SHARE, PilotBudget
from qmcpy_ais.pilots.findings import Choice, Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.trials import TRIAL_COPIES, Trials
from qmcpy_ais.proposals import Mixture, Proposal
from qmcpy_ais.searches import form
from qmcpy_ais.searches.cross_entropy import refine
from qmcpy_ais.searches.exploration import ROUND_SWEEP, Effort
from qmcpy_ais.searches.failure_regions import FailureSearch
from qmcpy_ais.searches.series_system import learn_half_spaces

# A list may cost this many times the evaluations of the run so far.
_LISTING_FACTOR = 4
# For that purpose a run counts as having had at least this many evaluations.
_LEAST_RUN = 2**18
# This many of the nearest design points become components, for later searches and rounds.
_KEPT_COMPONENTS = 2
# The most evaluations for one refinement of the other regions, or for one search.
_MOST_EVALUATIONS = 2**15
# The points in a randomization of its trials.
_TRIAL_LENGTH = 256
# The share of the points for the components of any regions that are no half-spaces.
_OTHERS_SHARE = 1 / 4


def half_spaces(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """End the round on a complete list of design points, if that samples the event well."""
    pilots = budget.pilots
    most = min(_LISTING_FACTOR * max(pilots.spent, _LEAST_RUN), incumbent.horizon / 2)
    if not (learned := learn_half_spaces(budget.part(COVERING_SHARE, most), incumbent.proposal)):
        return None
    listed, unexplained = learned
    nearest = listed.points[np.argsort(listed.depths, kind="stable")[:MOST_COMPONENTS]]
    known = tuple(
        Component(LowRankNormal.round(each), anchored=True) for each in nearest[:_KEPT_COMPONENTS]
    )
    # Corners and bands need components, which serve for a last few half-spaces too.
    ends = form.design_points(budget.part(1 / 4, _MOST_EVALUATIONS / 2), unexplained, known)
    findings = findings.with_design_points([*nearest, *ends.points])
    searched = replace(findings, rare=True, leads=(*ends.components, *(ends.guesses or [])))
    others: Components = ()
    for effort in (Effort.CHEAP, Effort.FULL, Effort.FULL, Effort.LAST):
        others = refine(budget.part(1 / 4, _MOST_EVALUATIONS), [*others, *searched.leads])
        trials = Trials(_TRIAL_LENGTH, TRIAL_COPIES, incumbent.review.is_spending)
        if trials.cost > budget.room:
            return Offer(findings=findings)
        trials = trials.entering(budget, _beside(listed, others, budget))
        part = budget.part(1 / 2, _MOST_EVALUATIONS)
        search = FailureSearch(part, replace(searched, components=known + others))
        searched = search.beyond(trials.detection_limit(budget), ROUND_SWEEP, effort)
        findings = replace(findings, design_points=searched.design_points)
        if not searched.leads:
            break
    if not trials.is_efficient:
        return Offer(findings=findings)
    choice = Choice.of(trials, pilots, points=2 * trials.cost)
    ending = replace(searched, components=known, trials=trials)
    return Offer(choice=choice, is_final=True, findings=ending)


def _beside(listed: Proposal, others: Components, budget: PilotBudget) -> Proposal:
    """Mix the half-spaces with the components of any other regions."""
    if not others:
        return listed
    rest = Findings(others, rare=True).as_regions(budget).simplest()
    return Mixture((listed, rest), np.array([1 - _OTHERS_SHARE, _OTHERS_SHARE]))
