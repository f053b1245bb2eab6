"""A normal law for each region, as the cross-entropy method (Rubinstein 1999) has fitted it."""

from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.trials import handicap_of
from qmcpy_ais.proposals import Mixture


def simplest(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer:
    """Offer a shift for each region, with scales only where a shift alone would fail."""
    proposal = reach = findings.regions.simplest()
    if isinstance(proposal, Mixture):
        # The defensive component reaches a missed region, but far too seldom.
        reach = Mixture(proposal.components[:-1], proposal.shares[:-1])
    return Offer(proposal, handicap_of(proposal), reach)


def scaled(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer:
    """Offer each region's normal with its own scales."""
    return Offer(findings.regions.mixture(Shapes.scaled))
