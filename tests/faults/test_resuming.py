"""A resumed run answers the question that is asked now, or refuses."""

import numpy as np
import pytest
import qmcpy as qp
from ordinary import assert_right, net, normals, solve
from qmcpy.util import ParameterError
from scipy.special import ndtr

import qmcpy_ais as qa


def cost(seed, edit):
    return qp.CustomFun(normals(4, seed), lambda x: np.exp(0.1 * x.sum(1)) + 5 * edit(x))


def far_from_zero(seed, edit):
    return qp.CustomFun(normals(4, seed), lambda x: 1.2e9 + x[:, 1] + 0.05 * edit(x))


def exploding(seed, edit):
    """The values of its wide points are huge beside the edit."""
    return qp.CustomFun(normals(4, seed), lambda x: np.exp(3 * x[:, 1]) + 1e-3 * edit(x))


def call(seed, edit):
    """It learns to sample the other side."""
    return qp.CustomFun(normals(4, seed), lambda x: np.maximum(x[:, 0] - 2, 0) + edit(x))


def event(seed, edit):
    return qa.RareEvent(normals(4, seed), lambda x: 3 - x[:, 1] - 4 * edit(x))


def posterior(seed, edit):
    return qa.Evidence(normals(4, seed), lambda x: -((x - 1) ** 2).sum(1) + 9 * edit(x))


def quantile(seed, edit):
    return qa.Quantile(normals(4, seed), lambda x: x[:, 1] + 4 * edit(x), 0.99)


@pytest.mark.parametrize(
    "build", [cost, far_from_zero, exploding, call, event, posterior, quantile]
)
def test_an_edit_of_a_fiftieth_of_the_values_is_noticed(build):
    """The least of these runs checks some 300 points, and misses the edit once in a thousand.

    So it misses two of four with a chance of 6e-6.
    """
    refusals = []
    for seed in range(4):
        data = solve(build(seed, lambda x: 0), abs_tol=0, rel_tol=0, n_limit=2**13)
        try:
            solve(build(seed, lambda x: x[:, 0] < -2), data, abs_tol=0, rel_tol=0, n_limit=2**14)
        except ParameterError as error:
            refusals.append(str(error))
    assert len(refusals) >= 3 and all("another integrand" in each for each in refusals)


def test_an_edit_is_noticed_in_a_short_run_and_its_file_stays(tmp_path):
    path = tmp_path / "run.zip"
    solve(cost(1, lambda x: 0), rel_tol=1e-3, checkpoint=path)
    stored = path.read_bytes()
    with pytest.raises(ParameterError, match="another integrand") as caught:
        solve(cost(1, lambda x: x[:, 0] < -2), path, rel_tol=1e-3, checkpoint=path)
    assert path.read_bytes() == stored and not hasattr(caught.value, "data")


@pytest.mark.parametrize("n_limit", [64, 1024, 2**15])
def test_the_check_is_in_proportion_to_the_work_kept_and_is_counted(n_limit):
    rows, options = [], {"abs_tol": 0, "rel_tol": 0, "n_limit": n_limit}
    f = cost(1, lambda x: rows.append(len(x)) or 0)
    first = solve(f, **options)
    second = solve(f, first, **options)
    assert sum(rows) - second.n_total == second.n_compared == np.clip(first.n_total // 8, 16, 1024)


def test_an_edit_is_noticed_in_a_run_with_a_control_that_was_dropped():
    control = qp.CustomFun(normals(4), lambda x: np.sign(np.sin(99 * x[:, 0])))
    options = {"control_variates": control, "control_variate_means": 0, "rel_tol": 1e-4}
    data = solve(call(1, lambda x: 0), **options)
    assert_right(call(1, lambda x: 0), data.solution, data, **options)
    with pytest.raises(ParameterError, match="another integrand"):
        solve(call(1, lambda x: x[:, 0] < -2), data, **options)


def half_space(seed=1, **options):
    def margin(x):
        return np.where(x[:, 1] > 3, np.nan, 3 - x[:, 0])

    return qa.RareEvent(normals(3, seed), margin, **options)


@pytest.mark.parametrize(
    ("then", "now", "name"),
    [
        ({"threshold": [-1, -0.5, 0]}, {"threshold": [-1, -0.4999, 0]}, "threshold"),
        ({}, {"on_error": "failure"}, "on_error"),
        ({}, {"on_error": "raise"}, "on_error"),
    ],
)
@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: qa.PowerTransformed(f, 0)])
def test_another_threshold_or_on_error_is_another_question(then, now, name, wrap, tmp_path):
    path, options = tmp_path / "run.zip", {"abs_tol": 0, "rel_tol": 0, "n_limit": 2**11}
    data = solve(wrap(half_space(on_error="safe", **then)), checkpoint=path, **options)
    for resume in (data, path):
        with pytest.raises(ParameterError, match=f"another run: {name}"):
            solve(wrap(half_space(**{"on_error": "safe", **now})), resume, **options)


def test_a_run_that_passed_errors_over_may_go_on_counting_them():
    data = solve(half_space(), abs_tol=0.1)
    assert_right(half_space(on_error="failure"), 1 - ndtr(3) ** 2, data, rel_tol=0.005)


def test_it_counts_them_even_if_it_has_met_the_new_tolerance_already():
    """In one run of four, the sums have met no error and hold only half of the probability."""
    for seed in range(16):
        data = solve(half_space(seed), abs_tol=0.1)
        assert_right(half_space(seed, on_error="failure"), 1 - ndtr(3) ** 2, data, rel_tol=0.05)


@pytest.mark.parametrize(
    "now",
    [{"mean": [EPOCH := 1.2e9, 1e-6]}, {"mean": [EPOCH + 0.01, 0]}, {"covariance": [1, 2e-12]}],
)
def test_a_change_of_the_measure_is_noticed_in_any_units(now):
    def build(**change):
        measure = qp.Gaussian(net(2), **{"mean": [EPOCH, 0], "covariance": [1, 1e-12], **change})
        return qp.CustomFun(measure, lambda x: x[:, 0] - EPOCH + 1e6 * x[:, 1])

    with pytest.raises(ParameterError, match="true measure differs"):
        solve(build(**now), solve(build()))
