"""The forms that a limit state may take, and what is reported beside its probability."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qmcpy as qp
from judging import (
    converge,
    usually,
)
from long_runs import bits
from matplotlib.figure import Figure
from qmcpy.util import ParameterError
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa

SLOPES = np.array([0.0, 0.8, -0.6])


def normals(d=3, seed=7, **options):
    return qp.Gaussian(qp.DigitalNetB2(d, seed=seed), **{"decomp_type": "Cholesky"} | options)


def solve(*arguments, rel_tol=0.02, run=None, **options):
    event = qa.RareEvent(*arguments, **options)
    return qa.CubQMCAdaptiveIS(event, rel_tol=rel_tol, **run or {}).integrate()[1]


def plane(x):
    return 4 - 0.8 * x[..., 1] + 0.6 * x[..., 2]


@pytest.fixture(scope="module")
def half_space():
    return solve(normals(), plane)


def test_a_model_of_one_point_gives_the_same_run_on_any_workers(half_space):
    def one(x):
        assert x.shape == (3,)
        return float(plane(x))

    with ThreadPoolExecutor(2) as pool:
        for run in ({}, {"workers": 2}, {"executor": pool, "workers": 2}):
            assert bits(solve(normals(), one, vectorized=False, run=run)) == bits(half_space)


def test_a_column_is_one_margin(half_space):
    assert bits(solve(normals(), lambda x: plane(x)[:, None])) == bits(half_space)


@pytest.mark.parametrize("vectorized", [True, False])
@usually
def test_margins_are_in_series_whatever_their_units(vectorized, seed):
    event = qa.RareEvent(
        normals(seed=seed), lambda x: (4 - x) * [1e-3, 1, 1e6], vectorized=vectorized
    )
    data = converge(event, 1 - ndtr(4) ** 3, rel_tol=0.05)
    assert data.n_total <= 2**16 and len(data.design_points) == 3
    assert np.allclose(sorted(data.design_points.tolist()), 4 * np.eye(3)[::-1], atol=1e-4)
    assert np.allclose(data.importance_factors, 1 / 3, atol=1e-3)


def test_a_point_that_raises_counts_as_the_user_says():
    def fragile(x):
        if x[0] > 3:
            raise ArithmeticError
        return [plane(x), 1.0]

    event = qa.RareEvent(normals(), fragile, vectorized=False, on_error="failure")
    assert converge(event, 1 - ndtr(3) * ndtr(4), rel_tol=0.05).n_errors


@usually
def test_an_array_of_thresholds_gives_a_curve_from_one_run(seed):
    thresholds = np.array([3.0, -1, 0, 1.5])
    data = converge(
        qa.RareEvent(normals(seed=seed), plane, thresholds), ndtr(thresholds - 4), rel_tol=0.03
    )
    assert data.n_total <= 2**17
    assert np.allclose(data.reliability_index, 4 - thresholds, atol=0.03)
    # About one run in five reports no design point.
    assert np.allclose(data.design_points[:1], 5 * SLOPES, atol=1e-4)
    (curve,) = qa.plots.exceedance(data, Figure().subplots()).lines
    assert np.array_equal(curve.get_xydata().T, np.sort([thresholds, data.solution]))


def test_qmcpy_sees_an_indicator_for_each_threshold():
    x = np.array([[0.0, 0, 0], [0, 4, 0], [0, 9, 0]])
    assert qa.RareEvent(normals(), plane, [0, 1]).g(x).tolist() == [[0, 0, 1], [0, 1, 1]]


@pytest.mark.parametrize(
    ("limit_state", "options", "words"),
    [
        (lambda x: np.ones((2, 2)), {"vectorized": False}, r"\(2, 2\).*\(3,\).*\(m,\)"),
        (lambda x: np.ones(1 + (x[0] > 0)), {"vectorized": False}, r"\(1,\) and \(2,\)"),
        (lambda x: x[0] > 4, {"vectorized": False}, "False and True"),
        (lambda x: int(x[0] > 4), {"vectorized": False}, "only 0 and 1"),
        (lambda x: None, {"vectorized": False}, "returned None"),
        (lambda x: np.ones((len(x), 2, 2)), {}, r"\(\d+, 2, 2\).*\(\d+,\)"),
        (lambda x: 4 - x.max(), {}, "vectorized=False"),
        (plane, {"vectorized": "no"}, "True or False"),
        (plane, {"threshold": []}, "empty"),
        (plane, {"threshold": [0, "1"]}, "finite number"),
    ],
)
def test_a_wrong_form_is_refused_with_its_cure(limit_state, options, words):
    with pytest.raises(ParameterError, match=words):
        solve(normals(), limit_state, **options)


def test_the_report_of_a_half_space(half_space):
    assert half_space.reliability_index == pytest.approx(4)
    assert np.allclose(half_space.design_points, [4 * SLOPES], atol=1e-6)
    assert np.allclose(half_space.importance_factors, SLOPES**2, atol=1e-6)
    assert "index         4\n" in half_space.summary()
    assert "x[1] 64%, x[2] 36%\n" in half_space.summary()
    ax = qa.plots.importance(half_space, Figure().subplots(), names="abc", most=1)
    assert np.allclose([bar.get_width() for bar in ax.patches], [0.64, 0.36])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "2 more"]


def test_the_report_is_in_the_units_and_the_order_of_the_inputs():
    laws = [stats.lognorm(0.3, scale=10), stats.lognorm(0.4, scale=10 / np.e**2)]
    data = solve(qp.SciPyWrapper(qp.DigitalNetB2(2, seed=7), laws), lambda x: x[:, 0] - x[:, 1])
    assert np.allclose(data.design_points, 10 * np.exp(-0.72), rtol=0.01)
    assert np.allclose(data.importance_factors, [0.36, 0.64], atol=0.01)


@pytest.mark.parametrize("factor", ["PCA", "Cholesky"])
def test_correlated_inputs_have_the_same_importance_under_any_factor(factor):
    covariance = np.array([[1, 0.5, 0], [0.5, 4, 1], [0, 1, 9]])
    data = solve(normals(covariance=covariance, decomp_type=factor), plane)
    shares = SLOPES**2 * covariance.diagonal()
    assert np.allclose(data.importance_factors, shares / shares.sum(), atol=1e-4)


@usually
def test_without_a_design_point_the_failures_show_what_matters(seed):
    data = solve(normals(seed=seed), lambda x: np.floor(plane(x)) + 0.5)
    assert data.design_points.shape == (0, 3)
    assert np.allclose(data.importance_factors, SLOPES**2, atol=0.1)


@usually
def test_draws_follow_the_inputs_given_failure(seed):
    half_space = solve(normals(seed=seed), plane)
    x, table = half_space.draws(3000), half_space.describe()
    assert x.shape == (3000, 3) and (plane(x) <= 0).all()
    assert stats.kstest(x @ SLOPES, stats.truncnorm(4, np.inf).cdf).statistic < 0.04
    assert np.allclose(table["mean"], stats.truncnorm(4, np.inf).mean() * SLOPES, atol=0.08)
    assert np.allclose(table.loc[0, ["sd", "2.5%", "97.5%"]], [1, -1.96, 1.96], atol=0.2)


@usually
def test_draws_follow_a_posterior(seed):
    mean = qa.SelfNormalized(
        normals(1, seed), lambda x: x[:, 0], lambda x: -12 * (x[:, 0] - 2) ** 2
    )
    data = converge(mean, 48 / 25, rel_tol=1e-3)
    assert stats.kstest(data.draws(3000)[:, 0], stats.norm(48 / 25, 0.2).cdf).statistic < 0.04
    with pytest.raises(AttributeError, match="RareEvent"):
        _ = data.design_points
    with pytest.raises(ParameterError, match="RareEvent"):
        qa.plots.importance(data)
