"""A smooth density of any shape along each axis that matters, as in VEGAS (Lepage 1978)."""

from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.marginals import per_axis
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.proposals import Chain, Turn

# Points lie in a slab if their standard deviation across it is below this. No shift would suit it.
_SLAB_SCALE = 0.3
# An integrand is rough if its error falls at less than this rate. Splines would spoil a better one.
_ROUGH_RATE = 0.75
# In up to this many dimensions, one block has points enough for a spline on each axis.
_FEW_DIMENSIONS = 6


def on_axes_of_regions(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget
) -> Offer | None:
    """Offer a spline along each axis on which a region has a scale of its own."""
    regions = findings.regions
    return Offer(regions.mixture(Shapes.curved)) if regions.shapes else None


def on_coordinates(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer one product of splines, for any walls, corners and poles along the coordinates."""
    cloud = findings.regions.cloud() if findings.regions.shapes else None
    proposal = per_axis(cloud) if cloud else None
    return Offer(proposal) if proposal else None


def on_best_axes(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer splines along the axes of a turn that has won, if the stage's points lie in a slab."""
    if findings.axes is None or not findings.is_open(incumbent):
        return None
    if not (cloud := incumbent.cloud(budget.target)):
        return None
    if cloud.scales(findings.axes).min() > _SLAB_SCALE:
        return None
    turn = Turn(findings.axes)
    splines = per_axis(Cloud(turn.pull(cloud.z)[0], cloud.weights))
    return Offer(Chain.of(splines, turn)) if splines else None


def on_few_axes(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer a product of splines from the stage's points, for poles and jumps in few dimensions."""
    suits = incumbent.review.rate < _ROUGH_RATE and budget.pilots.d <= _FEW_DIMENSIONS
    if incumbent.is_doubted or not (suits and findings.is_open(incumbent)):
        return None
    cloud = incumbent.cloud(budget.target)
    return Offer(splines) if cloud and (splines := per_axis(cloud)) else None
