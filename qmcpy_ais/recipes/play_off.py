"""Longer trials for the few best candidates, since short ones cannot tell close rivals apart.

The error of a trial is itself in error by a quarter, and two errors may fall at different rates.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.estimators.points import Points
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.ranking import TRIAL_COPIES, Candidate

# The most finalists, besides the untouched integrand.
_MOST_FINALISTS = 3
# A candidate is a finalist if it needs at most this many times the work of the best.
_CLOSE_FACTOR = 2
# The untouched integrand may need this many times, since its error often falls faster.
_UNTOUCHED_FACTOR = 8
# The trials may take this share of the work that lies ahead.
_SHARE_OF_WORK = 1 / 8
# They are at least this many times as long as the others, or would show little that is new.
_SHORTEST_FACTOR = 4
# They are at most this many times as long.
_LONGEST_FACTOR = 16


def play_off(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Rank the finalists anew, if the run is long enough to pay for that."""
    ranking, pilots = findings.ranking, budget.pilots
    # A stage that leads goes on, and its own blocks are the longer trial.
    if pilots.spending or ranking.best.reserved or ranking.best.in_hand:
        return None
    log_least = ranking.log_work(pilots, ranking.best)

    def is_close(each: Candidate, factor: float) -> bool:
        is_plain = each.trial is not None or (each.in_hand and each.estimator.averages_values)
        return bool(is_plain and ranking.log_work(pilots, each) < log_least + np.log(factor))

    close = [each for each in ranking.candidates if is_close(each, _CLOSE_FACTOR)]
    finalists = close[:_MOST_FINALISTS]
    untouched = [each for each in ranking.candidates if not each.proposal.steps][:1]
    if all(each.proposal.steps for each in finalists):
        finalists += [each for each in untouched if is_close(each, _UNTOUCHED_FACTOR)]
    if len(finalists) < 2:
        return None
    funds = min(_SHARE_OF_WORK * ranking.ahead(pilots), budget.room)
    n = min(power_below(funds / len(finalists) / TRIAL_COPIES), _LONGEST_FACTOR * ranking.n)
    if n < _SHORTEST_FACTOR * ranking.n:
        return None

    stages = (each for each in ranking.candidates if each.in_hand and each not in finalists)
    # A later rival must have as long a trial, since a short one would flatter it.
    final = replace(ranking, n=n, candidates=tuple(stages))
    for each in finalists:
        if each.count < n * TRIAL_COPIES:
            estimator = each.estimator if each.estimator.cost > 1 else Points(each.proposal)
            tried = Candidate.of(budget, estimator, power_below(n / estimator.cost))
            each = replace(tried.at_own_rate(pilots), in_hand=each.in_hand, stage=each.stage)
        final = final.adding(pilots, each)
    return Offer(findings=replace(findings, ranking=final))
