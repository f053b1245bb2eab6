"""Quantiles and shortfalls, against laws that are known."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import inside
import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from hypothesis import given
from hypothesis import strategies as st
from judging import (
    assert_holds,
    converge,
    covers,
    holds,
    usually,
)
from long_runs import Counted, run
from qmcpy.util import MaxSamplesWarning, ParameterError
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.estimands.exceedances import BINS_BELOW, Exceedances
from qmcpy_ais.estimands.inversion import BinnedTail
from qmcpy_ais.estimation.sample import Sample
from workouts.field.losses import LOSSES

KINDS = {"quantile": qa.Quantile, "shortfall": qa.ExpectedShortfall}
both_kinds = pytest.mark.parametrize("kind", KINDS)


def normals(d, sampler=qp.DigitalNetB2, seed=7):
    return qp.Gaussian(sampler(d, seed=seed))


def total(z):
    return z.sum(1)


def of_normal(kind, level, mean=0.0, sd=1.0):
    z = stats.norm.ppf(level)
    return mean + sd * (z if kind == "quantile" else stats.norm.pdf(z) / (1 - np.array(level)))


@both_kinds
@pytest.mark.parametrize(
    ("name", "rel_tol", "most"),
    [
        ("linear", 1e-3, 40_000),
        ("delta_gamma", 3e-3, 300_000),
        # The quantile takes over 400,000 evaluations in two runs of five.
        pytest.param("loans", 3e-2, 1_000_000, marks=pytest.mark.slow),
    ],
)
def test_portfolios_at_three_in_ten_thousand(kind, name, rel_tol, most, judge):
    case = LOSSES[name]

    def build(seed):
        return KINDS[kind](normals(case.d, seed=seed), case.loss, 0.9997)

    value = getattr(case, kind)(0.9997)
    judge(build, value, most, expect=lambda data: covers(data, value), rel_tol=rel_tol)


@pytest.mark.slow
@usually
def test_a_loan_book_gets_its_whole_number(seed):
    case = LOSSES["loans"]
    value, data = criterion(
        qa.Quantile(normals(case.d, seed=seed), case.loss, 0.999), rel_tol=1e-3
    ).integrate()
    assert value == data.comb_bound_low == data.comb_bound_high == case.quantile(0.999)


@both_kinds
@pytest.mark.parametrize("sampler", [qp.IIDStdUniform, qp.Lattice, qp.Halton])
def test_other_points(kind, sampler, judge):
    def build(seed):
        return KINDS[kind](normals(4, sampler, seed), total, 0.999)

    judge(build, of_normal(kind, 0.999, sd=2), 60_000, abs_tol=0.02)


@both_kinds
def test_levels_on_both_sides_come_from_one_run(kind, judge):
    levels = [[0.01, 0.5], [0.95, 0.9999]]

    def build(seed):
        return KINDS[kind](normals(4, seed=seed), total, levels)

    data = judge(build, of_normal(kind, levels, sd=2), 400_000, abs_tol=0.02)
    assert data.solution.shape == data.ess.shape == (2, 2)


def test_a_far_lower_tail(judge):
    judge(
        lambda seed: qa.Quantile(normals(4, seed=seed), total, 1e-20),
        of_normal("quantile", 1e-20, sd=2),
        60_000,
        rel_tol=1e-3,
    )


@pytest.mark.parametrize(
    ("loss", "level", "quantile", "shortfall"),
    [
        (lambda z: np.minimum(z[:, 0], 2), 0.999, 2, 2),
        (lambda z: 3 + 0 * z[:, 0], 0.99, 3, 3),
        (lambda z: np.maximum(z[:, 0] - 3.5, 0), 0.99, 0, 0.00584809),
        (lambda z: 7.0 * (z[:, 0] > 3), 0.99, 0, 700 * stats.norm.sf(3)),
        (lambda z: 0.1 * np.floor(z[:, 0]), 0.01, 0.1 * -3, None),
    ],
    ids=["capped", "constant", "mostly zero", "one default", "lower tail"],
)
def test_atoms_are_found_exactly(loss, level, quantile, shortfall, judge):
    def build(seed):
        return qa.Quantile(normals(2, seed=seed), loss, level)

    data = judge(build, quantile, 50_000, rel_tol=1e-3)
    assert (data.solution, data.comb_bound_low, data.comb_bound_high) == (quantile,) * 3
    if shortfall:
        converge(qa.ExpectedShortfall(normals(2), loss, level), shortfall, rel_tol=1e-2)


def test_a_loss_beyond_a_plateau_is_found(judge):
    def build(seed):
        return qa.Quantile(normals(3, seed=seed), lambda z: np.maximum(z[:, 0] - 4.5, 0), 1 - 1e-8)

    judge(build, stats.norm.isf(1e-8) - 4.5, 100_000, rel_tol=1e-2)


@usually
def test_a_level_on_a_flat_part_of_the_law_keeps_both_ends(seed):
    coin = qa.Quantile(normals(1, seed=seed), lambda z: 1.0 * (z[:, 0] > 0), 0.5)
    with pytest.warns(MaxSamplesWarning):
        data = criterion(coin, abs_tol=0.1, n_limit=2**14).integrate()[1]
    assert (data.comb_bound_low, data.comb_bound_high) == (0, 1)


def test_a_heavy_tail_has_a_shortfall_only_if_it_has_a_mean():
    def risk(kind, shape):
        claims = qp.SciPyWrapper(qp.DigitalNetB2(1, seed=7), [stats.pareto(shape)])
        return kind(claims, total, 0.99)

    converge(risk(qa.ExpectedShortfall, 2.5), 100**0.4 / 0.6, rel_tol=1e-2)
    converge(risk(qa.Quantile, 0.8), 100**1.25, rel_tol=1e-2)
    with pytest.warns(Warning, match="infinite"):
        data = criterion(risk(qa.ExpectedShortfall, 0.8), rel_tol=0.1, n_limit=2**16).integrate()[1]
    assert data.status != "converged" and data.comb_bound_high == np.inf


@both_kinds
@usually
def test_a_budget_is_spent_well(kind, seed):
    data = run(KINDS[kind](normals(4, seed=seed), total, 0.999), n_limit=2**16)
    assert_holds(data, of_normal(kind, 0.999, sd=2))
    assert data.comb_bound_diff < 4e-3 and 2**15 < data.n_total <= 2**16


@both_kinds
@pytest.mark.parametrize("n_limit", [32, 300, 3000])
def test_a_small_budget_gives_a_wide_interval(kind, n_limit):
    data = run(KINDS[kind](normals(4), total, 0.9999), n_limit=n_limit)
    assert holds(data, of_normal(kind, 0.9999, sd=2)) and data.n_total <= n_limit


@pytest.mark.parametrize(
    ("kind", "sampler"), [("quantile", qp.DigitalNetB2), ("shortfall", qp.IIDStdUniform)]
)
def test_populations_give_a_tail_too(kind, sampler, monkeypatch):
    inside.start_on_populations(monkeypatch, 4, levels=[3.0, 1.5], last_level=-3.0)
    risk = KINDS[kind](normals(4, sampler), total, 0.999)
    data = converge(risk, of_normal(kind, 0.999, sd=2), abs_tol=0.05)
    assert "populations" in data.summary()


@usually
def test_draws_are_scenarios_beyond_the_quantile(seed):
    value, data = criterion(
        qa.Quantile(normals(4, seed=seed), total, 0.999), abs_tol=0.01
    ).integrate()
    losses = total(data.draws(2000))
    assert losses.min() >= value
    assert losses.mean() == pytest.approx(of_normal("shortfall", 0.999, sd=2), abs=0.06)
    assert "index" not in data.summary() and not hasattr(data, "reliability_index")
    assert pickle.loads(pickle.dumps(data)).solution == value


@both_kinds
def test_a_run_resumes_to_the_same_bits_from_any_call(kind, tmp_path):
    def risk(loss):
        return KINDS[kind](normals(4), loss, 0.999)

    whole = run(risk(counted := Counted(total)), abs_tol=2e-3, n_limit=2**17)
    assert counted.rows == whole.n_total
    for call in np.linspace(3, counted.calls, 5).astype(int):
        path, options = tmp_path / f"{call}.zip", {"abs_tol": 2e-3, "n_limit": 2**17}
        assert (
            run(risk(Counted(total, fail_at=call)), checkpoint=path, **options).status
            == "interrupted"
        )
        resumed = run(risk(total), resume=path, **options)
        assert (resumed.solution, resumed.n_total) == (whole.solution, whole.n_total)


def test_another_estimand_is_not_resumed():
    data = run(qa.Quantile(normals(4), total, 0.999), n_limit=4096)
    others = [qa.ExpectedShortfall(normals(4), total, 0.999), qp.CustomFun(normals(4), total)]
    for other in [*others, qa.Quantile(normals(4), total, 0.99)]:
        with pytest.raises(ParameterError, match=r"estimand was|level differs"):
            run(other, resume=data)


@pytest.mark.slow
def test_workers_change_no_bit():
    case = LOSSES["linear"]
    risk = qa.Quantile(normals(case.d), case.loss, [0.99, 0.999])
    alone = run(risk, n_limit=2**16)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for options in ({"workers": 2}, {"executor": pool}):
            assert np.array_equal(run(risk, n_limit=2**16, **options).solution, alone.solution)


def test_an_infinite_loss_has_quantiles_and_no_shortfall():
    def lifetime(z):
        return np.where(z[:, 0] > 1, np.inf, z[:, 1])

    median = stats.norm.ppf(0.5 / stats.norm.cdf(1))
    converge(qa.Quantile(normals(2), lifetime, 0.5), median, abs_tol=0.01)
    value, data = criterion(qa.Quantile(normals(2), lifetime, 0.99), abs_tol=0.01).integrate()
    assert (value, data.comb_bound_low, data.status) == (np.inf, np.inf, "converged")
    with pytest.raises(ParameterError, match="shortfall is infinite"):
        criterion(qa.ExpectedShortfall(normals(2), lifetime, 0.5)).integrate()


def test_a_loss_that_is_no_number_where_it_matters_is_refused():
    risk = qa.Quantile(normals(2), lambda z: np.where(z[:, 0] > 2.5, np.nan, z[:, 0]), 0.99)
    with pytest.raises(ParameterError, match="nan at x"):
        criterion(risk, abs_tol=1e-2).integrate()


@pytest.mark.parametrize("level", [0, 1, 99, -0.1, np.nan, "high", [], [0.5, 1], [0.5] * 129])
def test_a_bad_level_is_refused(level):
    with pytest.raises(ParameterError, match="level"):
        qa.Quantile(normals(2), total, level)


def test_what_takes_only_integrals_says_so():
    risk = qa.Quantile(normals(2), total, 0.9)
    for call in (qa.tune, qa.Periodized, lambda f: qp.CubQMCNetG(f).integrate()):
        with pytest.raises(ParameterError, match="not the mean of a function"):
            call(risk)
    with pytest.raises(ParameterError, match="pools its stages"):
        criterion(risk, family="shift")
    with pytest.raises(ParameterError, match="not a probability"):
        qa.Quantile(qp.Lebesgue(normals(2)), total, 0.9)


LOSSES_OF_ATOMS = st.lists(st.integers(-20, 20), min_size=2, max_size=60)


@given(LOSSES_OF_ATOMS, st.floats(0.01, 0.99), st.floats(-25, 25))
def test_an_exact_tail_gives_the_quantile_and_the_shortfall(losses, level, threshold):
    y, counts = np.unique([*losses, np.inf], return_counts=True)
    mass = (np.cumsum(counts[::-1])[::-1] - 1) / len(losses)
    tail = BinnedTail(y, y, mass, mass, mass, 1 - level, threshold)
    formula = [
        x + np.maximum(np.subtract(losses, x), 0).mean() / (1 - level) for x in [threshold, *losses]
    ]
    assert formula[0] - tail.fall()[0] == pytest.approx(min(formula), abs=1e-9)
    assert formula[0] - tail.fall()[2] <= min(formula) + 1e-9 <= formula[0] - tail.fall()[1] + 2e-9
    assert formula[1 + losses.index(tail.quantile()[0])] == pytest.approx(min(formula), abs=1e-9)


@given(st.lists(st.floats(allow_nan=False), min_size=2, max_size=40), st.floats(-1e6, 1e6))
def test_curves_add_up_and_keep_their_threshold_as_an_edge(losses, threshold):
    one, n = np.ones(1), len(losses)
    tails = Exceedances(0.9 * one, False, threshold * one, 1e3 * one, one, -np.inf * one)
    points = Sample(
        np.zeros((n, 1)), np.zeros(n), np.zeros((1, n)), np.zeros(n), raw=np.array([losses])
    )
    parts = [
        tails.curve(points.take(slice(k, None, 2)), np.full(n, k)[k::2], k + 1) for k in (0, 1)
    ]
    curve = parts[0] + parts[1]
    assert curve.means(n)[0][0, BINS_BELOW] == pytest.approx(np.mean(np.array(losses) >= threshold))
    assert (curve.least.min(), curve.most.max()) == (min(losses), max(losses))
