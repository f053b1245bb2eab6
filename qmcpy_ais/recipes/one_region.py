"""One proposal in place of a mixture, if the components are the flanks of a single region.

A search may start a further component on the far side of a wide region. A mixture then splits each
point set, which can cost it ten times the points, and each point takes longer too.
"""

from dataclasses import replace

from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import FLATTENING, Component, shares_of
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.searches.active_subspace import affordable_gradients, learn_directions

# A component is on a flank if it lies at least this share of the way along their common mean.
_FLANK_SHARE = 0.5


def one_region(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Try a shift to the mean of all components, and a shear if the region's boundary is bent."""
    components, ranking = findings.components, findings.ranking
    clouds = [each.cloud for each in components if each.cloud and not len(each.normal.thin)]
    if not (findings.is_covered and 1 < len(clouds) == len(components)):
        return None
    cloud = Cloud.join(clouds, shares_of(components, budget.target.counted) ** (1 / FLATTENING))
    mean = cloud.centre(budget.basis)
    if not all(each.normal.mean @ mean > _FLANK_SHARE * mean @ mean for each in components):
        return None
    if any(each.normal.is_peak for each in components):
        return None

    count = affordable_gradients(budget, budget.funds, ranking.n, regions=1)
    directions = learn_directions(budget, cloud, count)
    whole = replace(findings, components=(Component(LowRankNormal.round(mean), cloud=cloud),))
    regions = whole.as_regions(budget, [directions])
    is_bent = directions and directions.paraboloid
    for shape in (Shapes.shifted, Shapes.sheared) if is_bent else (Shapes.shifted,):
        if ranking.trial_cost <= budget.room:
            ranking = ranking.trying(budget, regions.mixture(shape))
    return Offer(findings=replace(findings, ranking=ranking))
