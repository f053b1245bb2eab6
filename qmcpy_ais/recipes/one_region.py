"""One proposal in place of a mixture, if the components are the flanks of a single region.

A search may start a further component on the far side of a wide region. A mixture then splits each
point set, which can cost it ten times the points, and each point takes longer too.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import FLATTENING, Component, shares_of
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.searches.active_subspace import affordable_gradients, learn_directions
from qmcpy_ais.searches.cross_entropy import refine

# A component is on a flank if it lies at least this share of the way along their common mean.
_FLANK_SHARE = 0.5
# The joint component takes their place if it needs at most this many times the work of the best.
_CLOSE_FACTOR = 3
# The share of the funds for moving the joint component.
_REFINING_SHARE = 1 / 16


def one_region(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Try one component for all, also sheared if its boundary is bent. It may take their place."""
    components, ranking = findings.components, findings.ranking
    clouds = [each.cloud for each in components if each.cloud and not len(each.normal.thin)]
    if not (findings.is_covered and 1 < len(clouds) == len(components)):
        return None
    cloud = Cloud.join(clouds, shares_of(components, budget.target.counted) ** (1 / FLATTENING))
    mean = cloud.centre(budget.basis)
    if not all(each.normal.mean @ mean > _FLANK_SHARE * mean @ mean for each in components):
        return None
    if all(each.normal.is_peak for each in components):
        return None

    # Flanks need not lie evenly around their region, so the joint component takes some steps.
    joint = Component(LowRankNormal.round(mean), cloud=cloud)
    refined = refine(budget.at_most(_REFINING_SHARE * budget.funds), [joint])
    if len(refined) == 1 and refined[0].cloud:
        joint, cloud = refined[0], refined[0].cloud
    count = affordable_gradients(budget, budget.funds, ranking.n, regions=1)
    directions = learn_directions(budget, cloud, count)
    regions = replace(findings, components=(joint,)).as_regions(budget, [directions])
    is_bent = directions and directions.paraboloid
    proposals = [regions.simplest(), *([regions.mixture(Shapes.sheared)] if is_bent else [])]
    for proposal in proposals:
        if ranking.trial_cost <= budget.room:
            ranking = ranking.trying(budget, proposal)
    pilots, findings = budget.pilots, replace(findings, ranking=ranking)
    works = [ranking.work(pilots, each) for each in map(ranking.of, proposals) if each]
    if min(works, default=np.inf) < _CLOSE_FACTOR * ranking.work(pilots):
        # One component gains far more from the later shapes than a mixture of flanks does.
        findings = replace(findings, components=(joint,))
    return Offer(findings=findings)
