"""What makes a run short, in counts of calls and evaluations. No test here reads a clock."""

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import (
    converge,
    usually,
)
from long_runs import Counted, integrand
from scipy import stats


def call(z):
    return np.maximum(z.sum(1) / 2 - 0.5, 0)


CALL = stats.norm.pdf(0.5) - 0.5 * stats.norm.sf(0.5)


@pytest.mark.cost
@usually
def test_a_smooth_integral_at_a_loose_tolerance_learns_nothing(seed):
    g = Counted(lambda z: np.cos(z.sum(1) / 4))
    data = converge(integrand(g, seed=seed), np.exp(-1 / 8), rel_tol=1e-2)
    assert not data.proposal.steps
    # The searches take the rest.
    assert data.n_total - 2**11 <= data.n <= 2**11
    assert g.calls < 10


@pytest.mark.cost
@usually
def test_few_calls_matter_more_than_few_points_unless_the_user_has_made_points_scarce(seed):
    def spent(n_limit, rel_tol):
        g = Counted(call)
        for each in range(3 * seed, 3 * seed + 3):
            converge(integrand(g, seed=each), CALL, rel_tol=rel_tol, n_limit=n_limit)
        return g

    # In a short run the searches make most of the calls, and in a longer one the blocks do.
    assert spent(2**17, 4e-3).rows < spent(2**22, 4e-3).rows
    assert spent(2**22, 1e-3).calls < spent(2**17, 1e-3).calls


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


@pytest.mark.slow
def test_the_places_where_ascents_meet_a_barrier_are_not_listed_as_modes(judge):
    def put(seed):
        return qp.FinancialOption(qp.DigitalNetB2(8, seed=seed), "BARRIER", "PUT")

    judge(put, put(1)(2**19).mean(), 2**20, abs_tol=1e-2)


def test_a_sum_over_its_coordinates_keeps_them(judge):
    """Capped returns with a floor on their sum: a turn would mix the kinks of all coordinates."""

    def build(seed):
        return integrand(lambda z: np.maximum(np.clip(z, -0.5, 0.7).sum(1), 0), d=12, seed=seed)

    value = build(0)(2**19).mean()
    judge(build, value, 2**20, expect=lambda data: "turn" not in str(data.proposal), rel_tol=1.5e-3)


@pytest.mark.cost
@usually
def test_a_short_run_of_several_blocks_searches_only_once(seed):
    g = Counted(lambda z: np.exp(z.sum(1) / 4))
    data = converge(integrand(g, seed=seed), np.exp(1 / 8), rel_tol=8e-4)
    one_block = converge(integrand(g, seed=seed), np.exp(1 / 8), rel_tol=0.1)
    assert len(data.history) > len(one_block.history) == 1
    assert data.n_total - data.n <= 2 * (one_block.n_total - one_block.n)


def test_a_short_run_of_several_blocks_still_finds_a_rare_term(judge):
    def g(z):
        return np.exp(z.sum(1) / 4) + 1e5 * (z[:, 0] > 5)

    exact = np.exp(1 / 8) + 1e5 * stats.norm.sf(5)
    judge(lambda seed: integrand(g, seed=seed), exact, 2**21, rel_tol=8e-4)


def test_draws_of_the_measure_are_all_different_and_take_no_evaluations():
    g = Counted(call)
    data = converge(integrand(g), CALL, rel_tol=1e-5)
    before, x = g.rows, data.draws(5000)
    assert g.rows == before and len(np.unique(x[:, 0])) == 5000
    assert stats.kstest(x.sum(1) / 2, stats.norm.cdf).statistic < 0.035
