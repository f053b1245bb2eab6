"""What a run can see for itself: in its own points, and in the objects that it was given."""

import re

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import (
    STRETCH,
    usually,
)
from ordinary import assert_right, iid, net, normals, solve
from qmcpy.util import CubatureWarning, ParameterError
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.proposals import Normal

N = stats.norm


def stop_loss(k):
    return N.pdf(k) - k * N.sf(k)


@pytest.mark.parametrize("loose", [1, 0.1])
@pytest.mark.cost
@usually
def test_an_output_that_is_done_at_once_does_not_hold_back_a_hard_one(loose, seed):
    def g(z):
        return np.maximum([z.sum(1) / 8**0.5 - 2, (z[:, 0] - z[:, 1]) / 2**0.5], 0)

    both = qp.CustomFun(normals(8, seed), g, 2)
    data = assert_right(both, stop_loss(np.array([2, 0])), rel_tol=np.array([1e-4, loose]))
    assert data.n_total < 400_000


@pytest.mark.parametrize("sampler", [net, iid])
@pytest.mark.parametrize("family", ["auto", "shift"])
def test_all_outputs_come_from_the_same_points(family, sampler):
    """Calls on common paths are convex in the strike."""
    strikes = np.arange(80.0, 131)

    def calls(z):
        return np.maximum(100 * np.exp(z[:, 0] / 4 - 1 / 32) - strikes[:, None], 0)

    d1 = 4 * np.log(100 / strikes) + 1 / 8
    exact = 100 * N.cdf(d1) - strikes * N.cdf(d1 - 1 / 4)
    f = qp.CustomFun(qp.Gaussian(sampler(1)), calls, dimension_indv=51)
    assert np.diff(assert_right(f, exact, rel_tol=1e-2, family=family).solution, 2).min() > -1e-9


def test_a_linear_identity_holds_among_the_outputs():
    def parts(z):
        smooth, rare = np.exp(z[:, 0] / 4), np.maximum(z.sum(1) / 2 - 2.5, 0)
        return np.stack([smooth, rare, smooth + rare])

    exact = np.array([np.exp(1 / 32), stop_loss(2.5), np.exp(1 / 32) + stop_loss(2.5)])
    a, b, both = assert_right(qp.CustomFun(normals(4), parts, 3), exact, rel_tol=3e-3).solution
    assert both == pytest.approx(a + b, rel=1e-12)


# Each loss is an atom nearly everywhere. Its shortfall is at the level 0.99.
SELDOM = {
    "a jump": (qp.Uniform, lambda u: 1e4 * (u[:, 0] < 2e-5), 20),
    "less a premium": (qp.Uniform, lambda u: 1e4 * (u[:, 0] < 2e-5) - 5, 15),
    "a layer": (qp.Gaussian, lambda z: 1e6 * np.maximum(z[:, 0] - 4.5, 0), 1e8 * stop_loss(4.5)),
    "tiny units": (qp.Gaussian, lambda z: 1e-6 * np.maximum(z[:, 0] - 3, 0), 1e-4 * stop_loss(3)),
    "with gains": (
        qp.Gaussian,
        lambda z: np.maximum(z[:, 0] - 3.8, 0) + np.minimum(z[:, 0] + 1, 0),
        100 * stop_loss(3.8),
    ),
}


@pytest.mark.parametrize("name", SELDOM)
def test_the_shortfall_of_a_loss_that_is_nearly_always_the_same(name, judge):
    measure, loss, exact = SELDOM[name]

    def build(seed):
        return qa.ExpectedShortfall(measure(net(3, seed)), loss, 0.99)

    judge(build, exact, 2**18, rel_tol=1e-2)


def stock(z):
    return 100 * np.exp(0.2 * z[:, 0] - 0.02)


def controlled_call(sampler, mean, seed=1):
    """A call at the strike 76, with the stock as its control; the options, and its price."""
    measure, d1 = qp.Gaussian(sampler(1, seed)), np.log(100 / 76) / 0.2 + 0.1
    call = qp.CustomFun(measure, lambda z: np.maximum(stock(z) - 76, 0))
    options = {"control_variates": qp.CustomFun(measure, stock), "control_variate_means": mean}
    return call, options, 100 * N.cdf(d1) - 76 * N.cdf(d1 - 0.2)


@pytest.mark.parametrize(
    ("sampler", "mean"), [(iid, 105.127), (iid, 99), (net, 105.127), (net, 98)]
)
def test_a_wrong_control_mean_is_refused_or_does_no_harm(sampler, mean):
    """A run on a net often does without the control. It then never looks at that mean."""
    refusals = 0
    for seed in range(24):
        call, options, price = controlled_call(sampler, mean, seed)
        try:
            assert_right(call, price, rel_tol=1e-3, **options)
        except ParameterError as error:
            assert re.search(rf"control_variates\[0\] has the mean.*gives {mean}", str(error))
            refusals += 1
    assert refusals >= (20 if sampler is iid else 1)


@pytest.mark.parametrize("sampler", [iid, net])
@usually
def test_a_control_mean_may_be_rounded_within_the_tolerance(sampler, seed):
    call, options, price = controlled_call(sampler, 100.001, seed)
    data = assert_right(call, price, rel_tol=1e-3, **options)
    assert data.beta.shape == (1,)
    # A run on a net often does without the control.
    assert 0.5 < data.beta[0] < 1.1 or (sampler is net and data.beta[0] == 0)


CONTROLS = {
    "digital": (lambda z: 1.0 * (z[:, 0] > 0.3), N.sf(0.3)),
    "skewed": (lambda z: np.exp(1.5 * z[:, 0]), np.exp(1.125)),
    "seldom": (lambda z: np.maximum(z[:, 0] - 2.5, 0), stop_loss(2.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [iid, net, lambda d, seed: qp.Lattice(d, seed=seed)])
@pytest.mark.parametrize("name", CONTROLS)
def test_a_right_mean_is_not_refused(name, sampler):
    h, mean = CONTROLS[name]
    for seed in range(20):
        measure = qp.Gaussian(sampler(2, seed))
        f = qp.CustomFun(measure, lambda z: h(z) * (1 + np.tanh(z[:, 1]) / 20))
        options = {"control_variates": qp.CustomFun(measure, h), "control_variate_means": mean}
        data = solve(f, rel_tol=1e-3, **options)
        assert data.status != "converged" or abs(data.solution / mean - 1) < STRETCH * 1e-3


def test_the_result_gives_the_coefficients_of_its_controls():
    measure = qp.Uniform(iid(2))
    f = qp.CustomFun(measure, lambda x: np.stack([3 * x[:, 0], -x[:, 0]]) + x[:, 1] / 100, 2)
    h = qp.CustomFun(measure, lambda x: np.stack([x[:, 0]] * 2), 2)
    data = solve(f, abs_tol=1e-4, control_variates=[h], control_variate_means=[[0.5, 0.5]])
    assert data.beta == pytest.approx(np.array([[3], [-1]]), abs=0.01)


WRAPPERS = {
    "tune": lambda f: qa.tune(f, n_limit=2**12),
    "Periodized": lambda f: qa.Periodized(f, "normal"),
    "twice": lambda f: qa.Reweighted(qa.Reweighted(f, Normal(2, loc=0.2)), Normal(2, loc=0.1)),
    "baseline": lambda f: qa.Reweighted(f, Normal(2, loc=0.2), baseline=1),
}
EDITS = {
    "a new measure": lambda f: setattr(f, "true_measure", normals(2, mean=1)),
    "in place": lambda f: f.true_measure.mu.fill(1),
    "a new function": lambda f: setattr(f, "g", lambda x: np.exp((x[..., 0] + 1) / 2)),
}


# A short tuning now and then takes its few largest values for a heavy tail.
@pytest.mark.filterwarnings("ignore:The error bar may be too short")
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_a_wrapper_follows_its_integrand(wrap, edit):
    growth = qp.CustomFun(normals(2), lambda x: np.exp(x[..., 0] / 2))
    wrapped = WRAPPERS[wrap](growth)
    assert wrapped(2**12).mean() == pytest.approx(np.exp(0.125), abs=0.01)
    EDITS[edit](growth)
    assert wrapped(2**12).mean() == pytest.approx(np.exp(0.625), abs=0.01)


def test_a_wrapper_refuses_a_measure_of_another_dimension():
    wrapped = qa.PowerTransformed(f := qp.CustomFun(normals(2), lambda x: x[..., 0]), 0.5)
    f.true_measure = normals(3)
    with pytest.raises(ParameterError, match="dimension"):
        wrapped(8)


def test_scenarios_follow_their_measure_under_qmcpys_criteria():
    scenarios = qa.WhatIf(normals(1), lambda x: x[:, 0], measures=[normals(1, mean=0.5)])
    scenarios.true_measure = normals(1, mean=1)
    assert scenarios(2**12).mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("n_limit", [64, 500, 3000, 2**15])
def test_a_warning_claims_no_wider_a_search_than_took_place(n_limit):
    spreads = [1.0]

    def zero(z):
        spreads.append(z.std() if len(z) >= 32 else 1)
        return 0 * z[:, 0]

    with pytest.warns(CubatureWarning, match="was 0 at all") as caught:
        criterion(qp.CustomFun(normals(4), zero), n_limit=n_limit).integrate()
    claimed = str(caught[0].message).partition("spread up to ")[2].partition(" ")[0]
    assert float(claimed or 1) == pytest.approx(max(spreads), rel=0.25)
