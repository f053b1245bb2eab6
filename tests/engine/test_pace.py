"""What makes a run short, in counts of calls and evaluations. No test here reads a clock."""

from dataclasses import replace

import numpy as np
import pytest
import qmcpy as qp
from criteria import converge, criterion
from long_runs import Counted, integrand
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.state import State
from qmcpy_ais.estimation.important_points import ValueRange
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.execution.worker import run_serially
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.pilots.trials import Trials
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
@pytest.mark.slow
def test_the_places_where_ascents_meet_a_barrier_are_not_listed_as_modes(seed):
    def put(seed):
        return qp.FinancialOption(qp.DigitalNetB2(8, seed=seed), "BARRIER", "PUT")

    converge(put(seed), put(1)(2**19).mean(), 2**20, abs_tol=1e-2)


def test_a_sum_over_its_coordinates_keeps_them():
    """Capped returns with a floor on their sum: a turn would mix the kinks of all coordinates."""
    f = integrand(lambda z: np.maximum(np.clip(z, -0.5, 0.7).sum(1), 0), d=12)
    value = f.spawn([0])[0](2**19).mean()
    assert "turn" not in str(converge(f, value, 2**20, rel_tol=1.5e-3).proposal)


class KnownErrors(PilotRunner):
    """The nominal law has the error 1.3 / n. A shift has less at n = 16, but falls like 1 / √n."""

    def trial(self, proposal, n, *rest):
        trial = super().trial(proposal, n, *rest)
        error, rate = (0.25 / n**0.5, 0.5) if proposal.steps else (1.3 / n, 1.0)
        return replace(trial, log_error=np.log([error]), rate=rate)


@pytest.mark.parametrize(("abs_tol", "long"), [(1e-4, True), (0.05, False)])
def test_close_candidates_meet_again_on_longer_nets_if_the_run_will_be_long(abs_tol, long):
    job = qa.CubQMCAdaptiveIS(integrand(lambda z: np.cos(z[:, 0])), abs_tol)._job()
    budget = PilotBudget(KnownErrors(job, State(), run_serially), TARGET, 2**30)
    trials = Trials(budget, 16, 8, False).entering(Chain(4)).entering(Normal(4, loc=0.01))
    assert trials.best.proposal.steps
    assert (not trials.played_off().best.proposal.steps) == long
    assert (budget.pilots.spent > 2 * trials.cost) == long


@pytest.mark.parametrize(("chance", "tame"), [(1e-3, True), (1e-5, False)])
def test_a_tail_is_left_to_sampling_only_if_that_meets_it_often(chance, tame):
    """It holds two tolerances, so it takes about 40 / chance points; 10^5 have been spent."""
    value_range = ValueRange(Chain(1), 0.0, 0.0, np.ones(1), np.ones(1))
    limit = DetectionLimit(TARGET, value_range, np.zeros(1), np.zeros(1))
    tail = Sample(np.full((1, 1), 4.0), np.log([chance]), np.array([[2 / chance]]), np.zeros(1))
    assert limit.tames(tail, 0.0, 10**5) == tame
