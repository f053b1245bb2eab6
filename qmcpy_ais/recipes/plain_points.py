"""Plain points of a density that is at hand, so that learning never has to beat less than those."""

from dataclasses import replace

from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.proposals import Chain


def untouched(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer the integrand as it is, in a run that has no such stage on file."""
    nominal = Chain(budget.pilots.d)
    is_sound = findings.is_simple(incumbent) and not incumbent.is_doubted
    is_due = is_sound and not findings.ranking.of(nominal)
    return Offer(nominal) if is_due else None


def in_use(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer the proposal of an estimator that has failed, since that may be sound by itself."""
    if not incumbent.estimator.has_failed(incumbent.review):
        return None
    ranking = findings.ranking
    if ranking.trial_cost > budget.room:
        return None
    return Offer(findings=replace(findings, ranking=ranking.trying(budget, incumbent.proposal)))
