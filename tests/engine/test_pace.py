"""What makes a run short, in counts of calls and evaluations. No test here reads a clock."""

import numpy as np
import pytest
import qmcpy as qp
from criteria import converge, criterion
from long_runs import Counted, integrand
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.adaptation.auto.budget import PilotBudget
from qmcpy_ais.adaptation.auto.explore.detection import DetectionLimit
from qmcpy_ais.adaptation.auto.select.trials import Trials
from qmcpy_ais.adaptation.auto.target import Target
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.state import State
from qmcpy_ais.estimation.evidence import Reach
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.execution.worker import run_serially
from qmcpy_ais.proposals import Chain, Normal

TARGET = Target(np.zeros(1), np.zeros(1), np.ones(1, dtype=bool), ratio=False)


def call(z):
    return np.maximum(z.sum(1) / 2 - 0.5, 0)


CALL = stats.norm.pdf(0.5) - 0.5 * stats.norm.sf(0.5)


def test_a_smooth_integral_at_a_loose_tolerance_learns_nothing():
    g = Counted(lambda z: np.cos(z.sum(1) / 4))
    data = converge(integrand(g), np.exp(-1 / 8), 2**12, rel_tol=1e-2)
    assert not data.proposal.steps
    assert data.n > data.n_total / 2
    assert g.calls < 10


def test_few_calls_matter_more_than_few_points_unless_the_user_has_made_points_scarce():
    calls, points = {}, {}
    for n_limit in (2**17, 2**22):
        functions = [Counted(call) for _ in range(5)]
        for seed, g in enumerate(functions):
            run = criterion(integrand(g, seed=seed), rel_tol=4e-3, n_limit=n_limit)
            solution, data = run.integrate()
            assert data.status == "converged" and solution == pytest.approx(CALL, rel=4e-3)
        calls[n_limit] = sum(g.calls for g in functions)
        points[n_limit] = sum(g.rows for g in functions)
    assert calls[2**22] < calls[2**17]
    assert points[2**17] < points[2**22]


@pytest.mark.parametrize(
    ("outputs", "options", "copies"),
    [(1, {}, 10), (4, {}, 10), (5, {}, 16), (1, {"alpha": 1e-3}, 16)],
)
def test_many_outputs_or_a_far_quantile_get_more_replications(outputs, options, copies):
    powers = np.arange(1, outputs + 1)[:, None]
    f = qp.CustomFun(qp.Uniform(qp.DigitalNetB2(1, seed=7)), lambda u: u.T**powers, (outputs,))
    solution, data = criterion(f, abs_tol=1e-2, **options).integrate()
    assert solution == pytest.approx(1 / (powers[:, 0] + 1), abs=1e-3)
    assert data.n // copies in 2 ** np.arange(12) and not data.n % copies


@pytest.mark.parametrize("seed", [110, 112, 118])
def test_the_places_where_ascents_meet_a_barrier_are_not_listed_as_modes(seed):
    def put(seed):
        return qp.FinancialOption(qp.DigitalNetB2(8, seed=seed), "BARRIER", "PUT")

    converge(put(seed), put(1)(2**19).mean(), 2**20, abs_tol=1e-2)


def test_a_sum_over_its_coordinates_keeps_them():
    """Capped returns with a floor on their sum: a turn would mix the kinks of all coordinates."""
    f = integrand(lambda z: np.maximum(np.clip(z, -0.5, 0.7).sum(1), 0), d=12)
    value = f.spawn([0])[0](2**19).mean()
    assert "turn" not in str(converge(f, value, 2**20, rel_tol=1.5e-3).proposal)


def finals(seed, rel_tol):
    """Trials of the nominal law and a slight shift; and the same after a play-off.

    On a smooth sum they tie on short nets. On long ones the shift loses, as its weights are rough.
    """
    f = integrand(lambda z: ndtr(z).sum(1) - 1, seed=seed)
    pilots = PilotRunner(qa.CubQMCAdaptiveIS(f, 0, rel_tol)._job(), State(), run_serially)
    trials = Trials(PilotBudget(pilots, TARGET, 2**30), 16, 8, False)
    for shift in (0.0, 0.02):
        trials = trials.entering(Normal(4, loc=shift))
    return trials, trials.played_off()


def test_a_play_off_ranks_close_candidates_at_a_greater_length():
    pairs = [finals(seed, 1e-6) for seed in range(40)]
    before, after = np.sum([[t.best.proposal.loc[0] > 0 for t in pair] for pair in pairs], axis=0)
    assert after < before / 2


def test_a_short_run_has_no_play_off():
    trials, after = finals(7, 3e-2)
    assert after is trials and trials.budget.pilots.spent == 2 * trials.cost


@pytest.mark.parametrize(("chance", "tame"), [(1e-3, True), (1e-5, False)])
def test_a_tail_is_left_to_sampling_only_if_that_meets_it_often(chance, tame):
    """It holds two tolerances, so it takes about 40 / chance points; 10^5 have been spent."""
    reach = Reach(Chain(1), 0.0, 0.0, np.ones(1), np.ones(1))
    limit = DetectionLimit(TARGET, reach, np.zeros(1), np.zeros(1))
    tail = Sample(np.full((1, 1), 4.0), np.log([chance]), np.array([[2 / chance]]), np.zeros(1))
    assert limit.tames(tail, 0.0, 10**5) == tame
