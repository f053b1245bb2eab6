"""A shift of the mean (Glasserman, Heidelberger and Shahabuddin 1999), on well-chosen axes.

The axes follow the integrand's gradients, so that the best coordinates of a point set meet the
directions that matter.
"""

import numpy as np

from qmcpy_ais.fitting.regions import Regions
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.proposals import Normal

# The handicap of a shift. It does better in a long run than in a short trial.
_HANDICAP = 0.8
# The handicap of half a shift along the gradients, which gains still more with the length.
_TURNED_HALF_HANDICAP = 0.7
# Half of a shift of more standard deviations than this would leave most points where they add
# nothing.
_SHORT_SHIFT = 1.5


def turned(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer the shift of each region, with the next axes along its gradients."""
    regions = findings.regions
    if not any(each.directions for each in regions.shapes):
        return None
    return Offer(regions.mixture(Shapes.shifted), _HANDICAP)


def halved(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer half of a shift on the integrand's own coordinates, as suits a sum over them."""
    if not _may_be_halved(findings.regions):
        return None
    mean = findings.regions.shapes[0].mean
    return Offer(Normal(mean.size, loc=mean / 2), _HANDICAP)


def halved_and_turned(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget
) -> Offer | None:
    """Offer half of a shift, with the next axes along the gradients."""
    shapes = findings.regions.shapes[0]
    if not (_may_be_halved(findings.regions) and shapes.directions):
        return None
    return Offer(shapes.shifted(1 / 2), _TURNED_HALF_HANDICAP)


def _may_be_halved(regions: Regions) -> bool:
    """Whether half a shift is worth a trial.

    Half of a short shift leaves more variance, but in terms of few coordinates each. Half of any
    shift is a compromise with the outputs that need none.
    """
    if len(regions.shapes) > 1:
        return False
    shapes = regions.shapes[0]
    short = 0 < np.linalg.norm(shapes.mean) < _SHORT_SHIFT and not shapes.normal.is_shaped
    return bool(regions.has_bystanders or (short and not regions.defensive))
