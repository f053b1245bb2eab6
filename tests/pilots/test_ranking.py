"""The ranking of candidates, the shares of a budget, and which tails are left to sampling."""

from dataclasses import replace

import inside
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from long_runs import integrand

from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.estimation.forecast import HALF_WIDTH
from qmcpy_ais.estimation.important_points import ValueRange
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.ranking import Candidate, Ranking
from qmcpy_ais.proposals import Chain, Mixture, Normal
from qmcpy_ais.recipes.play_off import play_off


class KnownErrors(PilotRunner):
    """The nominal law has the error 1.3 / n. A shift has less at n = 16, but falls like 1 / √n.

    Only a longer trial shows the rates.
    """

    def trial(self, proposal, n, *rest):
        trial = super().trial(proposal, n, *rest)
        error, rate = (0.25 / n**0.5, 0.5) if proposal.steps else (1.3 / n, 1.0)
        return replace(trial, log_error=np.log([error]), rate=rate if n > 16 else 0.75)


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


@pytest.fixture(scope="module")
def budget():
    return inside.pilot_budget(integrand(lambda z: z[:, 0]), 2**20, abs_tol=0.01, n_limit=2**20)


def foreseen(excess, rate, count=1024, proposal=None, **more):
    """A candidate whose tolerance is 1."""
    log_error = np.log([excess / HALF_WIDTH])
    return Candidate(Points(proposal or Chain(4)), count, log_error, np.zeros(1), rate, **more)


def work_of(candidate, budget):
    return Ranking(128).adding(budget.pilots, candidate).work(budget.pilots)


@given(excess=st.floats(1, 1e6), rate=st.floats(0.5, 1.5), factor=st.floats(1.01, 2))
def test_the_work_grows_with_the_error_and_has_no_jump_at_the_limit(budget, excess, rate, factor):
    less, more = (work_of(foreseen(each, rate), budget) for each in (excess, factor * excess))
    assert less * factor ** (2 / 3) <= more * 1.001 and more <= 1.001 * less * factor**2


def test_work_is_what_is_left_to_do_in_time(budget):
    assert work_of(foreseen(4, 0.5), budget) == pytest.approx(16 * 1024)
    assert work_of(foreseen(4, 0.5, in_hand=1024), budget) == pytest.approx(15 * 1024)
    slow = Mixture(tuple(Normal(4, loc=k) for k in range(16)), np.full(16, 1 / 16))
    assert work_of(foreseen(4, 0.5, proposal=slow), budget) == pytest.approx(2 * 16 * 1024)


@pytest.mark.parametrize(("excess", "rate_of_winner"), [(4, 0.5), (400, 1.5)])
def test_a_faster_rate_wins_only_at_the_length_that_will_be_run(budget, excess, rate_of_winner):
    ranking = Ranking(128).adding(budget.pilots, foreseen(excess, 1.5))
    assert ranking.adding(budget.pilots, foreseen(excess / 3, 0.5)).best.rate == rate_of_winner


def test_a_part_of_a_part_is_no_smaller(budget):
    step = budget.for_round().for_step()
    assert step.part().part().part().room == step.part().room < step.room
