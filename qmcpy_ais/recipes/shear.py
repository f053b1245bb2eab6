"""A shear that lays a kink or a jump on a curved boundary across the first axis.

The boundary is taken for a paraboloid, as in the second-order reliability method (Breitung 1984).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from qmcpy_ais.fitting.regions import Regions
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.ranking import Candidate

# A kink across an axis gains with the length, so a shear's error in a trial counts this many times.
_LONG_RUN_FACTOR = 0.7


def sheared(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Try a shear for each region, with a normal law along its first axis."""
    if not _is_bent(findings.regions):
        return None
    if findings.ranking.trial_cost > budget.room:
        return None
    tried = Candidate.tried(budget, findings.regions.mixture(Shapes.sheared), findings.ranking.n)
    foreseen = replace(tried, log_error=tried.log_error + np.log(_LONG_RUN_FACTOR))
    ranking = findings.ranking.adding(budget.pilots, foreseen)
    return Offer(findings=replace(findings, ranking=ranking))


def with_spline(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer a shear for each region, with a density of any shape along its first axis."""
    if not _is_bent(findings.regions):
        return None
    return Offer(findings.regions.mixture(partial(Shapes.sheared, curved=True)))


def _is_bent(regions: Regions) -> bool:
    return any(each.directions and each.directions.paraboloid for each in regions.shapes)
