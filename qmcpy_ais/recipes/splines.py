"""A smooth density of any shape along each axis that matters, as in VEGAS (Lepage 1978)."""

from qmcpy_ais.fitting.marginals import per_axis
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer

# The handicap of splines. They do better in a short trial than in a long run.
_HANDICAP = 1.2


def on_axes_of_regions(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer:
    """Offer a spline along each axis on which a region has a scale of its own."""
    return Offer(findings.regions.mixture(Shapes.curved), _HANDICAP)


def on_coordinates(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget, handicap: float = _HANDICAP
) -> Offer | None:
    """Offer one product of splines, for any walls, corners and poles along the coordinates."""
    cloud = findings.regions.cloud()
    proposal = per_axis(cloud) if cloud else None
    return Offer(proposal, handicap) if proposal else None
