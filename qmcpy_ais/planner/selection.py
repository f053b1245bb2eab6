"""The second half of a round: try the candidates that are worth their cost, and choose one."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.estimation.forecast import forecast
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.cost import slowness
from qmcpy_ais.pilots.findings import Choice
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.trials import LOG_LARGEST_EXCESS, Trials, handicap_of
from qmcpy_ais.planner.agenda import CLOSING
from qmcpy_ais.planner.memory import Round
from qmcpy_ais.planner.tables import Row, Table
from qmcpy_ais.searches.active_subspace import learn_directions
from qmcpy_ais.searches.cross_entropy import polish
from qmcpy_ais.searches.exploration import Effort

# Better fits and more candidates may cost this share of the work that is still foreseen. These are
# the funds of a round.
_INVESTMENT_SHARE = 1 / 4
# The share of the funds for refitting the components.
_POLISH_SHARE = 1 / 8
# The gradients may take one in this many of the evaluations in the funds.
_GRADIENT_DIVISOR = 3
# Gradients at this many points show a few directions. More dimensions get one point more each.
_GRADIENT_POINTS = 24
# The untouched integrand gets a trial unless it needs this many times the work of the best.
_CLOSE_FACTOR = 8
# The most candidates that meet again in a play-off.
_MOST_FINALISTS = 3
# A candidate is a finalist if the log of its error is within this much of the best.
_LOG_CLOSE = np.log(1.8)
# A play-off may take this share of the work that is foreseen, and of the round's room.
_PLAY_OFF_SHARE = 1 / 8
# Its trials are at most this many times as long as the others.
_LONGEST_PLAY_OFF = 16
# A new stage must save this share of the work, since forecasts are rough.
_LEAST_SAVING = 0.15


def taking(current: Round, offer: Offer) -> Round:
    """Take over the findings, choice and sequel of an offer. A final one closes the round."""
    findings = offer.findings or current.findings
    if offer.choice:
        findings = replace(findings, choice=offer.choice)
    agenda = CLOSING if offer.is_final else current.agenda
    return replace(current, findings=findings, agenda=agenda, sequel=offer.sequel)


def survey(current: Round, table: Table, budget: PilotBudget) -> Round:
    """Make the components ready for the recipes: polish them, and measure their gradients."""
    pilots, covering, trials = budget.pilots, current.covering, _trials_of(current)
    searched_hard = covering and covering.effort > Effort.CHEAP
    outliers = covering.limit.outliers(pilots) if covering and searched_hard else None
    for proposal in current.waiting:
        if trials.cost <= budget.room:
            trials = trials.entering(budget, proposal)
    effort = pilots.effort

    components = current.findings.components
    each = min(_funds(trials, 0, budget) * _POLISH_SHARE / len(components), trials.cost)
    if current.findings.rare:
        each *= 2  # its error falls more slowly than is foreseen, so its fit is worth more
    components = polish(budget, components, budget.affordable(each))

    count = 0  # IID points gain nothing from the order of their axes
    if not pilots.independent:
        funds = _funds(trials, pilots.effort - effort, budget) / _GRADIENT_DIVISOR
        useful = min(max(trials.n / 4, _GRADIENT_POINTS), _GRADIENT_POINTS + pilots.d)
        count = int(min(funds / (pilots.d + 2) / len(components), useful))
    directions = [learn_directions(budget, component.cloud, count) for component in components]

    polished = replace(current.findings, components=components)
    cloud = outliers.cloud() if outliers else None
    regions = polished.as_regions(budget, directions, cloud, table.defensive)
    findings = replace(current.findings, regions=regions, trials=trials)
    invested = pilots.effort - effort
    return replace(current, findings=findings, covering=None, waiting=(), invested=invested)


def ask_forecast(current: Round, row: Row, budget: PilotBudget) -> Round:
    """Let a recipe measure an estimator of its own. Further trials must leave room for that."""
    if not (offer := row.offer(current.incumbent, current.findings, budget)):
        return current
    return taking(replace(current, until=budget.leaving(offer.reserved).until), offer)


def try_incumbent(current: Round, table: Table, budget: PilotBudget) -> Round:
    """Give the proposal in use a trial, if that speaks for its stage and it has a chance."""
    incumbent, trials, pilots = current.incumbent, _trials_of(current), budget.pilots
    proposal = incumbent.proposal
    has_chance = proposal.steps or incumbent.horizon < _CLOSE_FACTOR * trials.work(pilots)
    telling = incumbent.estimator.averages_values and not incumbent.foreseen_rate
    if not (has_chance and telling) or trials.entry_of(proposal) or trials.cost > budget.room:
        return current
    effort = pilots.effort
    trials = trials.entering(budget, proposal, handicap_of(proposal), doubted=incumbent.is_doubted)
    return _with_trials(current, trials, pilots.effort - effort)


def ask_candidate(current: Round, row: Row, budget: PilotBudget) -> Round:
    """Try a recipe's proposal, if the funds last."""
    trials, pilots = _trials_of(current), budget.pilots
    funds = budget.room if current.owes_trial else _funds(trials, current.invested, budget)
    if trials.cost > funds:
        return current
    effort = pilots.effort
    offer = row.offer(current.incumbent, current.findings, budget) or Offer()
    current = taking(current, offer)
    if offer.proposal and not trials.entry_of(offer.proposal) and trials.cost <= budget.room:
        trials = trials.entering(budget, offer.proposal, offer.handicap)
        current = replace(current, owes_trial=False)
    return _with_trials(current, trials, pilots.effort - effort)


def play_off(current: Round, table: Table, budget: PilotBudget) -> Round:
    """Settle the ranking, and choose its best entry unless a forecast beats that."""
    trials = played_off(_trials_of(current), budget)
    choice = current.findings.choice
    if trials.best.log_excess < np.inf and not (
        choice and choice.log_excess < trials.best.log_excess
    ):
        choice = Choice.of(trials, budget.pilots)
    return replace(current, findings=replace(current.findings, trials=trials, choice=choice))


def decide(current: Round, table: Table, budget: PilotBudget) -> Round:
    """Settle whether starting afresh under the choice beats going on with the points in hand."""
    incumbent, pilots = current.incumbent, budget.pilots
    current = replace(current, decided_at=pilots.spent)
    if not (choice := current.findings.choice):
        return current
    # Once a search has found what the stage lacks, its error says nothing of the work ahead.
    ahead = incumbent.ahead(pilots)
    share_left = 1 if current.prompted else ahead / (ahead + incumbent.review.count)
    log_lead = incumbent.log_excess_in(_trials_of(current), pilots) - choice.log_excess
    share_needed = forecast(1, np.exp(min(-log_lead, LOG_LARGEST_EXCESS)), pilots.independent)
    choice = choice._replace(wins=bool(share_needed <= (1 - _LEAST_SAVING) * share_left))
    return replace(current, findings=replace(current.findings, choice=choice))


def ask_rescue(current: Round, row: Row, budget: PilotBudget) -> Round:
    """Let a recipe overrule the choice."""
    offer = row.offer(current.incumbent, current.findings, budget)
    return taking(current, offer) if offer else current


def _trials_of(current: Round) -> Trials:
    assert current.findings.trials, "the integral is covered, and so a yardstick has been tried"
    return current.findings.trials


def _with_trials(current: Round, trials: Trials, effort: int) -> Round:
    findings = replace(current.findings, trials=trials)
    return replace(current, findings=findings, invested=current.invested + effort)


def _funds(trials: Trials, invested: int, budget: PilotBudget) -> float:
    """Return the effort that may still go into better fits and more candidates."""
    return min(_INVESTMENT_SHARE * trials.work(budget.pilots) - invested, budget.room)


def played_off(trials: Trials, budget: PilotBudget) -> Trials:
    """Rank the few best anew by longer trials, if the run is long enough to pay for that.

    The error of a trial is itself in error by a quarter, and its rate by as much.
    """
    pilots, best = budget.pilots, trials.best
    ranked = sorted(trials.entries, key=lambda entry: entry.log_excess)
    close = [each for each in ranked if each.log_excess < best.log_excess + _LOG_CLOSE]
    finalists = close[:_MOST_FINALISTS]
    if len(finalists) < 2 or trials.spending:
        return trials
    funds = _PLAY_OFF_SHARE * min(trials.likely_work(pilots), budget.room)
    n = power_below(funds / len(finalists) / trials.copies)
    if n < 2 * trials.n:
        return trials
    final = replace(trials, n=min(n, _LONGEST_PLAY_OFF * trials.n), entries=())
    for each in finalists:
        # A new entry is charged for its slowness again.
        handicap = each.handicap / slowness(each.proposal, pilots)
        final = final.entering(budget, each.proposal, handicap)
    if final.best.log_excess == np.inf:
        return trials
    # The winner takes the place of the best, so that all stay in the units of these trials.
    offset = best.log_excess - final.best.log_excess
    moved = [
        old._replace(log_excess=new.log_excess + offset)
        for old, new in zip(finalists, final.entries, strict=True)
    ]
    return replace(trials, entries=(*moved, *ranked[len(finalists) :]))
