"""A mixture of half-spaces (Owen, Maximov and Chertkov 2019), for a series system of many parts.

It needs a complete list of the design points, which `searches.series_system` makes.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.components import MOST_COMPONENTS, Component, Components
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.pilots.budget import COVERING_SHARE, PilotBudget
from qmcpy_ais.pilots.findings import Choice, Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer, Sequel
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
# The effort of each search beside the list. The checks end with the first that finds nothing.
_EFFORTS = (Effort.CHEAP, Effort.FULL, Effort.FULL, Effort.LAST)


def half_spaces(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """List the design points. If the list proves complete, a sequel checks what lies beside it."""
    pilots = budget.pilots
    most = min(_LISTING_FACTOR * max(pilots.spent, _LEAST_RUN), incumbent.horizon / 2)
    if not (learned := learn_half_spaces(budget.part(COVERING_SHARE, most), incumbent.proposal)):
        return None
    listed, unexplained = learned
    nearest = listed.points[np.argsort(listed.depths, kind="stable")[:MOST_COMPONENTS]]
    known = tuple(
        Component(LowRankNormal.round(each), anchored=True) for each in nearest[:_KEPT_COMPONENTS]
    )
    sequel = ListCheck(listed, known, unexplained)
    return Offer(findings=findings.with_design_points(nearest), sequel=sequel)


@dataclass(frozen=True, eq=False)
class ListCheck(Sequel):
    """Each step refines the regions beside a list, tries the mixture, and searches beyond that.

    Corners and bands need components, which serve for a last few half-spaces too.

    Attributes:
        listed: The mixture of half-spaces.
        known: Components at its nearest design points.
        unexplained: The hits that it would never meet.
        others: The components of the other regions.
        leads: What the last search has found.
        searches: How many searches there have been.
    """

    listed: Proposal
    known: Components
    unexplained: Array
    others: Components = ()
    leads: Components = ()
    searches: int = 0

    def __call__(self, incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer:
        leads = self.leads
        if not self.searches:
            part = budget.part(1 / 4, _MOST_EVALUATIONS / 2)
            ends = form.design_points(part, self.unexplained, self.known)
            findings = findings.with_design_points(ends.points)
            leads = (*ends.components, *(ends.guesses or []))
        others = refine(budget.part(1 / 4, _MOST_EVALUATIONS), [*self.others, *leads])
        trials = Trials(_TRIAL_LENGTH, TRIAL_COPIES, incumbent.review.is_spending)
        if trials.cost > budget.room:
            return Offer(findings=findings)
        trials = trials.entering(budget, _beside(self.listed, others, budget))

        covered = replace(findings, components=self.known + others, rare=True)
        search = FailureSearch(budget.part(1 / 2, _MOST_EVALUATIONS), covered)
        found = search.beyond(trials.detection_limit(budget), ROUND_SWEEP, _EFFORTS[self.searches])
        findings = replace(findings, design_points=found.design_points)
        if found.leads:
            sequel = replace(self, others=others, leads=found.leads, searches=self.searches + 1)
            return Offer(findings=findings, sequel=sequel)
        if not trials.is_efficient:
            return Offer(findings=findings)
        choice = Choice.of(trials, budget.pilots, points=2 * trials.cost)
        ending = replace(found, components=self.known, trials=trials)
        return Offer(choice=choice, is_final=True, findings=ending)


def _beside(listed: Proposal, others: Components, budget: PilotBudget) -> Proposal:
    """Mix the half-spaces with the components of any other regions."""
    if not others:
        return listed
    rest = Findings(others, rare=True).as_regions(budget).simplest()
    return Mixture((listed, rest), np.array([1 - _OTHERS_SHARE, _OTHERS_SHARE]))
