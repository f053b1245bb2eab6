"""The sine transform of embedded rules, the survey under its weights, and their history."""

from dataclasses import replace

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from judging import assert_near, usually
from matplotlib.figure import Figure
from qmcpy.util import CubatureWarning, ParameterError
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.stopping_criterion.copy_rules import CopyRules
from qmcpy_ais.stopping_criterion.survey import Survey


def over(measure, g, d=2, *, seed=7, m=None, outputs=()):
    return qp.CustomFun(measure(qa.EmbeddedLattice(d, seed=seed, m=m)), g, outputs)


def growth(x):
    return np.exp(x.sum(-1))


def rule(integrand, **options):
    return qa.CubQMCEmbeddedLattice(integrand, **options).rule()


def test_the_default_is_the_sine_transform_of_qmcpy():
    f = over(qp.Uniform, growth, 3, m=13)
    values = f.f(f.discrete_distrib(13 * 8), periodization_transform="C1SIN")
    assert rule(f)[0] == pytest.approx(values.mean(), rel=1e-13)


def test_the_estimate_sees_the_error_of_an_even_integrand():
    rules = np.array([rule(qp.Keister(qa.EmbeddedLattice(5, m=67, seed=k))) for k in range(9)])
    error = np.median(abs(rules[:, 0] - qp.Keister.get_exact_value(5)))
    assert error < np.median(rules[:, 1]) < 0.5 and error < 0.01


@given(st.integers(1, 12), st.sampled_from([3, 7, 31]), st.integers(0, 99))
def test_a_constant_is_exact_to_within_the_rounding_bound(d, m, seed):
    constant = over(qp.Gaussian, lambda x: np.full(len(x), 3.0), d, seed=seed, m=m)
    result = CopyRules(constant, "SINE").apply(m)
    assert abs(result.value - 3) <= result.rounding < 1e-13
    assert result.plain.low == result.plain.high == 3


def test_both_tails_of_a_gaussian_keep_their_digits():
    """One point lies 10.7 deviations out, where the last float below 1 reaches only 8.2."""
    f = over(qp.Gaussian, lambda x: np.exp(np.outer([-9, 9], x[:, 0])), 1, m=3, outputs=(2,))
    f.discrete_distrib.shift[:] = 2.0**-30
    upper = rule(f)[0]
    f.discrete_distrib.shift[:] = 1 - 2.0**-30
    np.testing.assert_allclose(rule(f)[0], upper[::-1], rtol=1e-5)
    farthest = stats.norm.isf(2 * np.pi**2 / 3 * 2.0**-90)
    weight = 2 * np.pi**2 * 2.0**-60
    assert upper[0] == pytest.approx(np.exp(9 * farthest) * weight / 6, rel=1e-5)


@pytest.mark.parametrize("baseline", [0, 2])
def test_only_the_coordinates_that_are_not_periodized_get_the_transform(baseline):
    f = over(qp.Gaussian, growth, 3, m=31)
    first = qa.Periodized(f, "normal", dims=[1]).proposal
    inner = qa.Reweighted(f, first, baseline=baseline)
    by_hand = qa.Periodized(inner, "sine", dims=[0, 2])
    np.testing.assert_allclose(rule(inner), rule(by_hand, ptransform="NONE"), rtol=1e-10)


def test_a_formula_that_fails_by_rounding_at_a_face():
    f = over(qp.Uniform, lambda u: u[:, 0] / (np.exp(u[:, 0]) - 1), 1, m=1009)
    f.discrete_distrib.shift[:] = 1e-7
    assert rule(f)[0] == pytest.approx(0.7775046341122482, abs=1e-11)


def test_an_unshifted_rule_gives_the_faces_no_weight():
    keister = qp.Keister(qa.EmbeddedLattice(2, randomize=False))
    assert rule(keister)[0] == pytest.approx(qp.Keister.get_exact_value(2), abs=1e-6)


@pytest.mark.parametrize(
    ("measure", "g", "exact", "tolerance"),
    [
        (qp.Gaussian, lambda z: (z**2).mean(-1), 1, 1e-5),
        (qp.Gaussian, growth, np.e, 1e-5),
        (qp.Uniform, lambda u: u[:, 1] + (u[:, 0] > 0.47), 1.03, 3e-3),
        (qp.Uniform, lambda u: abs(u.sum(-1) - 1), 1 / 3, 1e-3),
    ],
)
def test_the_bounds_hold(measure, g, exact, tolerance):
    """At 1% of misses, more than 2 in 8 have a chance of 5e-5."""
    integrands = (over(measure, g, seed=seed) for seed in range(8))
    runs = [qa.CubQMCEmbeddedLattice(f, tolerance).integrate()[1] for f in integrands]
    assert all(run.status == "converged" and run.comb_bound_diff <= 2 * tolerance for run in runs)
    assert sum(not run.comb_bound_low <= exact <= run.comb_bound_high for run in runs) <= 2


@pytest.mark.parametrize(
    ("smooth", "height"),
    [(lambda x: 1 + x[:, 1] / 100, 3), (lambda x: np.maximum(x[:, 1] - 4, 0) * 2e4 + 1, 1e4)],
    ids=["within the weighted range", "within the plain range"],
)
@usually
def test_the_survey_measures_what_a_weighted_rule_lacks(smooth, height, seed):
    """The short rule reaches 5.2 in the second coordinate, but not the step in the first."""
    f = over(qp.Gaussian, lambda x: smooth(x) + height * (x[:, 0] > 3.5), seed=seed)
    f.discrete_distrib.shift[:] = [0.05, 0.097]
    survey = Survey.of(f, Tolerance.parse(height / 1e5, 0, "either", ()), 2**14)
    survey = replace(survey, jumps=0 * survey.jumps)
    short, long = (survey.margins(CopyRules(f, "SINE").apply(m))[1, 0] for m in (5, 4099))
    mass = height * stats.norm.sf(3.5)
    assert mass / 2 < short < 30 * mass and long < mass / 100


def test_a_constant_is_doubted_in_spite_of_its_weights():
    flat = over(qp.Uniform, lambda u: np.full(len(u), 3.0))
    data = qa.CubQMCEmbeddedLattice(flat, rel_tol=1e-4).integrate()[1]
    assert data.status == "converged" and data.n_total > np.log(100) / 1e-4
    short = qa.CubQMCEmbeddedLattice(flat, rel_tol=1e-4, n_limit=40_000).integrate()[1]
    assert short.status == "converged" and short.history.n.sum() <= 20_000


def test_the_history_has_a_row_for_each_rule():
    solution, data = qa.CubQMCEmbeddedLattice(over(qp.Uniform, growth), 1e-8).integrate()
    assert_near(solution, (np.e - 1) ** 2, abs_tol=1e-8)
    history, last = data.history, data.history.iloc[-1]
    adaptive = qa.CubQMCAdaptiveIS(qp.Keister(qp.DigitalNetB2(2, seed=7))).integrate()[1].history
    assert set(history) - set(adaptive) == {"m", "error_estimate"}
    assert (history.n == 4 * history.m).all() and (history.n_total >= history.n.cumsum()).all()
    assert (last.n_total, last.solution, last.m) == (data.n_total, solution, data.m)
    assert np.isinf(history.error[:2]).all() and last.error == data.comb_bound_diff / 2


def test_the_plot_draws_the_history_of_the_hardest_output():
    def g(u):
        return np.stack([growth(u), abs(u[:, 0] - 0.3)])

    data = qa.CubQMCEmbeddedLattice(over(qp.Uniform, g, outputs=(2,)), 1e-5).integrate()[1]
    left, right = data.plot(Figure().subplots(2))
    assert left.get_ylabel() == "estimate of solution[1]"
    np.testing.assert_allclose(right.lines[0].get_ydata()[2:], data.history.error[2:], rtol=1e-6)
    first = qa.plots.embedded_rules(data, Figure().subplots(), output=0)
    assert first.get_ylabel() == "error of solution[0]"
    with pytest.raises(ParameterError, match=r"data.plot\(\)"):
        qa.plots.convergence(data)
    with pytest.raises(ParameterError, match="no embedded rules"):
        qa.plots.embedded_rules(data.history)


def test_a_run_without_bounds_can_be_drawn():
    zero = over(qp.Uniform, lambda u: 0 * u[:, 0])
    with pytest.warns(CubatureWarning, match="zeros"):
        data = qa.CubQMCEmbeddedLattice(zero, n_limit=2000).integrate()[1]
    data.plot(Figure().subplots(2))[0].figure.draw_without_rendering()
