"""A normal law for each region, fitted by the cross-entropy method (Rubinstein 1999).

Components are added until a search finds nothing that they leave out. The last word is always a
search and never a fit, so the important points hold whatever is left.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmcpy_ais.fitting.components import is_more
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import FUNDS_SHARE, PilotBudget
from qmcpy_ais.pilots.detection import Effort
from qmcpy_ais.pilots.findings import Covering, Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Check, Offer, Recipe
from qmcpy_ais.pilots.ranking import TRIAL_COPIES
from qmcpy_ais.proposals import Chain, Mixture, Proposal
from qmcpy_ais.searches.active_subspace import affordable_gradients, learn_directions
from qmcpy_ais.searches.cross_entropy import polish, refine
from qmcpy_ais.searches.exploration import ROUND_SWEEP, Exploration

# The most searches that may lead to further components.
_MOST_SEARCHES = 6
# An addition may cost as many evaluations as the run so far, and always this many.
_LEAST_ADDITION = 2**15
# With less room than this in a step, the next search is the last.
_LEAST_ROOM = 8 * ROUND_SWEEP
# The share of the funds for refitting the components.
_POLISH_SHARE = 1 / 24


def first_leads(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget, search: type[Exploration]
) -> Offer | None:
    """Make leads of the known components, or else of the stage's own points."""
    if findings.is_covered:
        return None
    known = tuple(replace(each, near=1) for each in findings.components)
    if not known:
        first = search(budget, findings).from_sample(incumbent.review.sample)
        known = first.leads
        findings = replace(findings, design_points=first.design_points)
    rare = findings.rare or not known or (search.doubt_means_rare and incumbent.is_doubted)
    # Until there is a component, every hit counts as left out.
    nothing = np.full(budget.pilots.outputs, -np.inf)
    limit = replace(incumbent.detection_limit(budget.target), log_usual=nothing)
    before = findings.components if findings.leads else None
    covering = Covering(budget.pilots.spent, before, limit)
    findings = replace(findings, covering=covering, checked=False)
    return Offer(findings=replace(findings, components=(), leads=known + findings.leads, rare=rare))


def components(
    incumbent: Incumbent,
    findings: Findings,
    budget: PilotBudget,
    yardsticks: Sequence[Recipe],
    defensive: bool = False,
) -> Offer | None:
    """Refine the leads into components, try a proposal of those, and ask for a search beside it.

    Args:
        incumbent: As for any recipe.
        findings: As for any recipe.
        budget: As for any recipe.
        yardsticks: The first of these that makes an offer gives the proposal. Without one, the
            untouched integrand stands in.
        defensive: Whether every proposal must be a defensive mixture.
    """
    covering, ranking, pilots = findings.covering, findings.ranking, budget.pilots
    if not covering or findings.is_covered:
        return None
    if covering.searches and not findings.leads:
        return Offer(findings=replace(findings, is_covered=True))
    # While another candidate leads, the components are a speculation that must stay in its funds.
    funds = np.inf if _is_among(ranking.best.proposal, covering.yardsticks) else budget.funds
    if covering.searches and funds < ranking.trial_cost:
        return _given_up(incumbent, findings, covering, budget)

    most = min(max(pilots.spent, _LEAST_ADDITION), max(funds, ranking.trial_cost))
    more = refine(budget.part().at_most(most), [*findings.components, *findings.leads])
    n = power_below(min(ranking.n, budget.room / TRIAL_COPIES / 2))
    is_idle = bool(findings.leads)
    if is_more(more, findings.components) and n >= TRIAL_COPIES:
        earlier = covering.yardsticks
        ranking = ranking.settling(pilots, earlier[-1]) if earlier else ranking
        findings = replace(findings, components=more, ranking=replace(ranking, n=n))
        fitted = replace(findings, regions=findings.as_regions(budget, defensive=defensive))
        offers = (each(incumbent, fitted, budget) for each in yardsticks)
        yardstick = next(filter(None, offers), Offer()).proposal or Chain(pilots.d)
        ranking = findings.ranking.trying(budget, yardstick)
        limit = ranking.detection_limit(budget, yardstick, _undefended(yardstick))
        findings = replace(findings, ranking=ranking)
        covering = covering._replace(limit=limit, yardsticks=(*earlier, yardstick))
        is_idle = _is_among(ranking.best.proposal, earlier)
    if is_idle:
        # The leads came to nothing that the components lacked, so the next search must look harder.
        covering = covering._replace(effort=Effort(covering.effort + 1))
    is_cramped = findings.components and budget.room < _LEAST_ROOM
    # Once populations weigh what is left out, the work of the best allows for that.
    invested = pilots.cost.of_fitting(pilots.spent - covering.began)
    is_dear = covering.effort == Effort.FULL and invested > FUNDS_SHARE * ranking.work(pilots)
    if is_cramped or is_dear or covering.searches == _MOST_SEARCHES:
        covering = covering._replace(effort=Effort.LAST)
    findings = replace(findings, covering=covering._replace(searches=covering.searches + 1))
    return Offer(findings=findings, check=Check(covering.limit, covering.effort))


def polished(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget, defensive: bool = False
) -> Offer | None:
    """Make the components ready for other shapes: refit them, and measure their gradients."""
    pilots, covering, ranking = budget.pilots, findings.covering, findings.ranking
    if not (findings.is_covered and any(each.cloud for each in findings.components)):
        return None
    searched_hard = covering and covering.effort > Effort.CHEAP
    outliers = covering.limit.outliers(pilots) if covering and searched_hard else None
    funds, effort = float(np.clip(budget.funds, 0, budget.room)), pilots.effort

    each = min(funds * _POLISH_SHARE / len(findings.components), ranking.trial_cost)
    if findings.rare:
        each *= 2  # its error falls more slowly than is foreseen, so its fit is worth more
    refitted = polish(budget, findings.components, budget.affordable(each))

    count = affordable_gradients(budget, funds - (pilots.effort - effort), ranking.n, len(refitted))
    directions = [learn_directions(budget, component.cloud, count) for component in refitted]

    if all(directions):
        # The gradients say more than the axes of a turn do, and each further axis takes time.
        budget = replace(budget, axes=None)
    cloud = outliers.cloud() if outliers else None
    regions = replace(findings, components=refitted).as_regions(
        budget, directions, cloud, defensive
    )
    return Offer(findings=replace(findings, regions=regions))


def simplest(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer:
    """Offer a shift for each region, with scales only where a shift alone would fail."""
    return Offer(findings.regions.simplest())


def scaled(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer each region's normal with its own scales."""
    regions = findings.regions
    return Offer(regions.mixture(Shapes.scaled)) if regions.shapes else None


def _given_up(
    incumbent: Incumbent, findings: Findings, covering: Covering, budget: PilotBudget
) -> Offer:
    """Drop the components. If a search has broken off for their sake, a last one finishes it."""
    findings = replace(findings, ranking=findings.ranking.without(*covering.yardsticks))
    if covering.before is None:
        return Offer(findings=findings)
    findings = replace(findings, components=covering.before, leads=())
    limit = incumbent.detection_limit(budget.target)
    return Offer(findings=findings, check=Check(limit, Effort.LAST))


def _is_among(proposal: Proposal, others: Sequence[Proposal]) -> bool:
    return any(proposal is each for each in others)


def _undefended(proposal: Proposal) -> Proposal:
    """Leave out a mixture's last component. That reaches a missed region, but far too seldom."""
    if not isinstance(proposal, Mixture):
        return proposal
    return Mixture(proposal.components[:-1], proposal.shares[:-1])
