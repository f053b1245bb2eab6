"""Trials of candidates, and the limit below which a tail is left to sampling."""

from dataclasses import replace

import inside
import numpy as np
import pytest
from long_runs import integrand

from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.estimation.important_points import ValueRange
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.ranking import Ranking
from qmcpy_ais.proposals import Chain, Normal
from qmcpy_ais.recipes.play_off import play_off


class KnownErrors(PilotRunner):
    """The nominal law has the error 1.3 / n. A shift has less at n = 16, but falls like 1 / √n."""

    def trial(self, proposal, n, *rest):
        trial = super().trial(proposal, n, *rest)
        error, rate = (0.25 / n**0.5, 0.5) if proposal.steps else (1.3 / n, 1.0)
        return replace(trial, log_error=np.log([error]), rate=rate)


@pytest.mark.parametrize(("abs_tol", "long"), [(1e-4, True), (0.05, False)])
def test_close_candidates_meet_again_on_longer_nets_if_the_run_will_be_long(abs_tol, long):
    wave = integrand(lambda z: np.cos(z[:, 0]))
    budget = inside.pilot_budget(wave, 2**30, KnownErrors, abs_tol=abs_tol)
    ranking = Ranking(16).trying(budget, Chain(4)).trying(budget, Normal(4, loc=0.01))
    assert ranking.best.proposal.steps
    if offer := play_off(None, Findings(ranking=ranking), budget):
        ranking = offer.findings.ranking
    assert (not ranking.best.proposal.steps) == long
    assert (budget.pilots.spent > 2 * ranking.trial_cost) == long


@pytest.mark.parametrize(("chance", "tame"), [(1e-3, True), (1e-5, False)])
def test_a_tail_is_left_to_sampling_only_if_that_meets_it_often(chance, tame):
    """It holds two tolerances, so it takes about 40 / chance points; 10^5 have been spent."""
    value_range = ValueRange(Chain(1), 0.0, 0.0, np.ones(1), np.ones(1))
    limit = DetectionLimit(inside.ONE_OUTPUT, value_range, np.zeros(1), np.zeros(1))
    tail = Sample(np.full((1, 1), 4.0), np.log([chance]), np.array([[2 / chance]]), np.zeros(1))
    assert limit.tames(tail, 0.0, 10**5) == tame
