"""A shift of the mean (Glasserman, Heidelberger and Shahabuddin 1999), on well-chosen axes.

The axes follow the integrand's gradients, so that the best coordinates of a point set meet the
directions that matter.
"""

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.regions import Regions
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.proposals import Chain, Normal, Proposal, Turn

# Half of a shift of more standard deviations than this would leave most points where they add
# nothing.
_SHORT_SHIFT = 1.5


def plain(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer half a shift, as suits a sum over the best axes or over the integrand's own.

    Its mean is that of the one component. In a run too short for components, one cross-entropy
    step on the stage's own points gives it.
    """
    mean = np.zeros(budget.pilots.d)
    if findings.is_covered and all(each.cloud for each in findings.components):
        regions = findings.components and findings.as_regions(budget)
        mean = regions.shapes[0].mean if regions and _may_be_halved(regions) else mean
    elif findings.is_open(incumbent) and not incumbent.is_doubted:
        cloud = incumbent.cloud(budget.target)
        centre = cloud.centre(budget.basis) if cloud else mean
        mean = centre if np.linalg.norm(centre) < _SHORT_SHIFT else mean
    return Offer(_on_axes(mean / 2, findings.axes)) if mean.any() else None


def turned(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer the shift of each region, with the next axes along its gradients."""
    regions = findings.regions
    if not any(each.directions for each in regions.shapes):
        return None
    return Offer(regions.mixture(Shapes.shifted))


def halved_and_turned(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget
) -> Offer | None:
    """Offer half of a shift, with the next axes along the gradients."""
    regions = findings.regions
    if not (_may_be_halved(regions) and regions.shapes[0].directions):
        return None
    return Offer(regions.shapes[0].shifted(1 / 2))


def _on_axes(mean: Array, axes: Array | None) -> Proposal:
    """Return a shift to this mean, whose leading coordinates run along any given axes."""
    if axes is None:
        return Normal(mean.size, loc=mean)
    turn = Turn(axes)
    return Chain.of(Normal(mean.size, loc=turn.pull(mean[None])[0][0]), turn)


def _may_be_halved(regions: Regions) -> bool:
    """Whether half a shift is worth a trial.

    Half of a short shift leaves more variance, but in terms of few coordinates each. Half of any
    shift is a compromise with the outputs that need none. But no shift suits a thin slab.
    """
    if len(regions.shapes) != 1 or len(regions.shapes[0].normal.thin):
        return False
    shapes = regions.shapes[0]
    short = 0 < np.linalg.norm(shapes.mean) < _SHORT_SHIFT and not shapes.normal.is_shaped
    return bool(regions.has_bystanders or (short and not regions.defensive))
