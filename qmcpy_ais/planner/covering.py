"""The first half of a round: add components until a search finds nothing that they leave out.

The last word is always a search and never a fit, so the important points hold whatever is left.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.fitting.components import is_more
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import COVERING_SHARE, PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.trials import TRIAL_COPIES, UNTOUCHED_HANDICAP, Trials
from qmcpy_ais.planner.agenda import ADDITION, CLOSING, SELECTION
from qmcpy_ais.planner.memory import Covering, Round
from qmcpy_ais.planner.selection import taking
from qmcpy_ais.planner.tables import Phase, Row, Table
from qmcpy_ais.proposals import Chain
from qmcpy_ais.searches.cross_entropy import refine
from qmcpy_ais.searches.exploration import ROUND_SWEEP, Effort

# The most times that components are added after the first.
_MOST_ADDITIONS = 6
# An addition may cost as many evaluations as the run so far, and always this many.
_LEAST_ADDITION = 2**15
# A sweep takes this share of the evaluations so far, or of the room that is left if that is less.
_SWEEP_SHARE = 1 / 16


def ask_shortcut(current: Round, row: Row, budget: PilotBudget) -> Round:
    """Let a recipe cover the integral in its own way. One that has done so leaves its trials."""
    if not (offer := row.offer(current.incumbent, current.findings, budget)):
        return current
    current = taking(current, offer)
    if current.findings.trials and not offer.is_final:
        return replace(current, agenda=SELECTION)
    return current


def begin(current: Round, table: Table, budget: PilotBudget) -> Round:
    """Make leads of the known components, or else of the stage's own points."""
    incumbent, findings, pilots = current.incumbent, current.findings, budget.pilots
    known = tuple(replace(each, near=1) for each in findings.components)
    if not known:
        first = table.search(budget, findings).from_sample(incumbent.review.sample)
        known = first.leads
        findings = replace(findings, design_points=first.design_points)
    rare = findings.rare or not known or (table.search.doubt_means_rare and incumbent.is_doubted)
    findings = replace(findings, components=(), leads=known + findings.leads, rare=rare)
    # Until there is a component, every hit counts as left out.
    nothing = np.full(pilots.outputs, -np.inf)
    limit = replace(incumbent.detection_limit(budget.target), log_usual=nothing)
    covering = Covering(limit, incumbent.trial_length(pilots), _MOST_ADDITIONS)
    return replace(
        current, findings=findings, covering=covering, since=pilots.spent, agenda=ADDITION
    )


def ask_fallback(current: Round, row: Row, budget: PilotBudget) -> Round:
    """Let a recipe take over from the components, unless it has had its turn."""
    covering = current.covering
    assert covering
    if row.name in covering.asked:
        return current
    if not (offer := row.offer(current.incumbent, current.findings, budget)):
        return current
    if not offer.sequel:
        covering = replace(covering, asked=(*covering.asked, row.name))
    waiting = (*current.waiting, offer.proposal) if offer.proposal else current.waiting
    return taking(replace(current, covering=covering, waiting=waiting), offer)


def add_components(current: Round, table: Table, budget: PilotBudget) -> Round:
    """Refine the components and the leads. If that adds anything, try the new yardstick."""
    findings, covering = current.findings, current.covering
    assert covering
    adding = budget.part_of_phase(COVERING_SHARE)
    funds = adding.part(1 / 2, max(budget.pilots.spent, _LEAST_ADDITION))
    more = refine(funds, [*findings.components, *findings.leads])
    n = power_below(min(covering.trial_length, budget.room / TRIAL_COPIES / 2))
    if is_more(more, findings.components) and n >= TRIAL_COPIES:
        trials = Trials(n, TRIAL_COPIES, current.incumbent.review.is_spending)
        findings = replace(findings, components=more, trials=trials)
        offer = _yardstick(current, findings, table, budget)
        assert offer.proposal
        trials = trials.entering(budget, offer.proposal, offer.handicap)
        findings = replace(findings, trials=trials)
        covering = replace(covering, limit=trials.detection_limit(budget, offer.reach))
    elif findings.leads:
        # The leads came to nothing, so the next search must look harder.
        covering = replace(covering, effort=Effort(covering.effort + 1))
    cramped = findings.components and adding.room < TRIAL_COPIES * ROUND_SWEEP
    if cramped or not covering.additions_left:
        covering = replace(covering, effort=Effort.LAST)
    return replace(current, findings=findings, covering=covering)


def _yardstick(current: Round, findings: Findings, table: Table, budget: PilotBudget) -> Offer:
    """Return the first offer of a yardstick, or else the untouched integrand."""
    findings = replace(findings, regions=findings.as_regions(budget, defensive=table.defensive))
    for row in table.in_phase(Phase.YARDSTICK):
        if offer := row.offer(current.incumbent, findings, budget):
            return offer
    return Offer(Chain(budget.pilots.d), UNTOUCHED_HANDICAP)


def search(current: Round, table: Table, budget: PilotBudget) -> Round:
    """Look beyond the yardstick. Go round again if there are leads, and else go on to select."""
    covering = current.covering
    assert covering
    count = max(ROUND_SWEEP, power_below(_SWEEP_SHARE * min(budget.pilots.spent, budget.room)))
    exploration = table.search(budget.part(1 / 2), current.findings)
    findings = exploration.beyond(covering.limit, count, covering.effort)
    if findings.leads:
        covering = replace(covering, additions_left=covering.additions_left - 1)
        return replace(current, findings=findings, covering=covering, agenda=ADDITION)
    return replace(current, findings=findings, agenda=SELECTION if findings.trials else CLOSING)
