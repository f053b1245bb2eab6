"""A mixture of half-spaces (Owen, Maximov and Chertkov 2019), for a series system of many parts.

It needs a complete list of the design points, which `searches.series_system` makes.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.components import MOST_COMPONENTS, Component, Components
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import Effort
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Check, Offer, Sequel
from qmcpy_ais.pilots.ranking import TRIAL_COPIES
from qmcpy_ais.proposals import Mixture, Proposal
from qmcpy_ais.searches import form
from qmcpy_ais.searches.cross_entropy import refine
from qmcpy_ais.searches.series_system import learn_half_spaces

# A list may cost this many times the evaluations of the run so far.
_LISTING_FACTOR = 4
# For that purpose a run counts as having had at least this many evaluations.
_LEAST_RUN = 2**18
# This many of the nearest design points become components, for later searches and rounds.
_KEPT_COMPONENTS = 2
# The most evaluations for one refinement of the other regions.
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
    if not (learned := learn_half_spaces(budget.at_most(most), incumbent.proposal)):
        return None
    listed, unexplained = learned
    nearest = listed.points[np.argsort(listed.depths, kind="stable")[:MOST_COMPONENTS]]
    known = tuple(
        Component(LowRankNormal.round(each), anchored=True) for each in nearest[:_KEPT_COMPONENTS]
    )
    sequel = ListCheck(listed, known, unexplained, before=findings.components, leads=findings.leads)
    return Offer(findings=findings.with_design_points(nearest), sequel=sequel)


@dataclass(frozen=True, eq=False)
class ListCheck(Sequel):
    """Each step refines the regions beside a list, tries the mixture, and searches beyond that.

    Corners and bands need components, which serve for a last few half-spaces too.

    Attributes:
        listed: The mixture of half-spaces.
        known: Components at its nearest design points.
        unexplained: The hits that it would never meet.
        before: The components of the round, should the list prove inefficient.
        leads: Its leads, likewise.
        others: The components of the other regions.
        tried: The mixture that the last search has looked beside.
        searches: How many searches there have been.
    """

    listed: Proposal
    known: Components
    unexplained: Array
    before: Components
    leads: Components
    others: Components = ()
    tried: Proposal | None = None
    searches: int = 0

    def __call__(self, incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer:
        leads, ranking = findings.leads, findings.ranking
        if self.tried and not leads:
            candidate = ranking.of(self.tried)
            if candidate and candidate.is_efficient:
                return Offer(findings=replace(findings, components=self.known, is_covered=True))
            return self._given_up(findings)
        if not self.tried:
            part = budget.part().at_most(_MOST_EVALUATIONS / 2)
            ends = form.design_points(part, self.unexplained, self.known)
            findings = findings.with_design_points(ends.points)
            leads = (*ends.components, *(ends.guesses or []))
        others = refine(budget.part().at_most(_MOST_EVALUATIONS), [*self.others, *leads])
        if budget.room < _TRIAL_LENGTH * TRIAL_COPIES:
            return self._given_up(findings)
        tried = _beside(self.listed, others, budget)
        ranking = ranking.without(self.tried).trying(budget, tried, _TRIAL_LENGTH)
        return Offer(
            findings=replace(findings, components=self.known + others, rare=True, ranking=ranking),
            check=Check(ranking.detection_limit(budget, tried), _EFFORTS[self.searches]),
            sequel=replace(self, others=others, tried=tried, searches=self.searches + 1),
        )

    def _given_up(self, findings: Findings) -> Offer:
        findings = replace(findings, ranking=findings.ranking.without(self.tried))
        return Offer(findings=replace(findings, components=self.before, leads=self.leads))


def _beside(listed: Proposal, others: Components, budget: PilotBudget) -> Proposal:
    """Mix the half-spaces with the components of any other regions."""
    if not others:
        return listed
    rest = Findings(others, rare=True).as_regions(budget).simplest()
    return Mixture((listed, rest), np.array([1 - _OTHERS_SHARE, _OTHERS_SHARE]))
