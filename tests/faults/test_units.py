"""No answer, and no cost, depends on the units or the origin of a quantity."""

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from judging import (
    holds,
    usually,
)
from ordinary import assert_right, iid, net, normals, solve
from qmcpy.util import ParameterError
from scipy import stats
from scipy.special import gammaln, ndtr, ndtri

import qmcpy_ais as qa
from qmcpy_ais.model.measures import read_measure

EPOCH = 1.2e9


def equicorrelated(d, rho):
    return rho + (1 - rho) * np.eye(d)


def in_units(deviations, correlation, **options):
    with np.errstate(invalid="ignore"):  # QMCPy takes the root of an eigenvalue below 0
        covariance = correlation * np.outer(deviations, deviations)
        return normals(len(deviations), covariance=covariance, **options)


@pytest.mark.parametrize(
    "sd", np.array([[1e-2, 3e4, 1e9, 1e-4], [1e-3, 1e5, 1e-3, 1e6], [5e3, 1e-3, 1e-3, 2e10]])
)
def test_correlated_normals_in_very_different_units(sd):
    correlation = equicorrelated(4, 0.4)
    inputs, depth = in_units(sd, correlation), 4 * correlation.sum() ** 0.5
    assert_right(qa.RareEvent(inputs, lambda x: depth - (x / sd).sum(1)), ndtr(-4), rel_tol=1e-2)
    moved = in_units(sd, correlation, mean=sd * 0.2)
    scenarios = qa.WhatIf(inputs, lambda x: (x / sd).prod(1), measures=[inputs, moved])
    assert_right(scenarios, [0.48, 0.48 + 6 * 0.4 * 0.04 + 0.2**4], abs_tol=0.02)


@given(arrays(float, 5, elements=st.floats(-20, 20)), st.integers(1, 6), st.integers(0, 99))
def test_the_map_of_a_gaussian_has_its_correlations_in_any_units(exponents, rank, seed):
    rows = np.random.default_rng(seed).standard_normal((5, rank))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    sd, correlation = 10**exponents, rows @ rows.T
    factor = read_measure(in_units(sd, correlation)).points(np.eye(5))[0] / sd
    np.testing.assert_allclose(factor.T @ factor, correlation, atol=1e-10)


def test_a_negative_eigenvalue_is_refused_whatever_its_units():
    correlation = np.array([[1, 0, 0], [0, 1, 1.5], [0, 1.5, 1]])
    with pytest.raises(ParameterError, match="negative eigenvalue"):
        qa.RareEvent(in_units(np.array([1e9, 1, 1]), correlation), lambda x: 3 - x[:, 1])


def normal_posterior(mean, deviation, seed=1):
    mean, deviation = np.array(mean), np.array(deviation)
    return qa.Posterior(net(mean.size, seed), lambda x: -(((x - mean) / deviation) ** 2).sum(1) / 2)


@pytest.mark.parametrize(
    ("mean", "deviation", "coordinate"),
    [
        ([1.6e-19], [2e-21], 0),
        ([1, 3e-21], [1, 1e-22], 1),
        pytest.param([9.1e-31, 1.7e-27], [1e-33, 1e-29], "[01]", marks=pytest.mark.slow),
        pytest.param([1e-13], [1e-15], 0, marks=pytest.mark.slow),
    ],
)
def test_a_posterior_too_narrow_for_floats_is_refused_with_its_cure(mean, deviation, coordinate):
    with pytest.raises(ParameterError, match=rf"too narrow.*x\[{coordinate}\].*scale"):
        solve(normal_posterior(mean, deviation), rel_tol=0.01)


@pytest.mark.parametrize(("mean", "deviation"), [([1e-10], [1e-12]), ([1e-9, 1e6], [1e-10, 1e4])])
def test_a_posterior_in_small_units_is_solved(mean, deviation):
    assert_right(normal_posterior(mean, deviation), mean, rel_tol=0.01)


@pytest.mark.parametrize(("d", "noise"), [(2, 0.3), pytest.param(4, 1, marks=pytest.mark.slow)])
def test_noise_in_a_log_density_is_not_taken_for_a_narrow_peak(d, noise):
    rng = np.random.default_rng(1000)

    def log_density(x):
        return -50 * ((x - 1) ** 2).sum(1) + noise * rng.standard_normal(len(x))

    data = assert_right(qa.Posterior(net(d), log_density), 1, abs_tol=0.005)
    assert data.log_evidence == pytest.approx(d * np.log(np.pi / 50) / 2 + noise**2 / 2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_simulated_likelihood_does_not_converge_to_a_wrong_answer(seed):
    """A regression whose random effects are integrated by 20 fresh draws, which is unbiased."""
    fixed, rng = np.random.default_rng(5), np.random.default_rng(seed)
    design = np.c_[np.ones(12), fixed.standard_normal((12, 2))]
    y = design @ [1, 2, -1] + 2**0.5 * fixed.standard_normal(12)
    mean = np.linalg.solve(design.T @ design / 2 + np.eye(3) / 100, design.T @ y / 2)

    def log_density(b):
        residuals = (y - b @ design.T)[:, :, None] - rng.standard_normal((len(b), 12, 20))
        logs = np.logaddexp.reduce(-(residuals**2) / 2, axis=2) - np.log(20)
        return logs.sum(1) - (b * b).sum(1) / 200

    assert (
        assert_right(qa.Posterior(net(3, seed), log_density), mean, abs_tol=0.03).log_evidence < 0
    )


def timing(origin, sampler):
    prior = qp.Uniform(sampler, origin - 0.1, origin + 0.1)
    return qa.SelfNormalized(
        prior, lambda x: x[:, 0], lambda x: -(((x[:, 0] - origin - 0.02) / 1e-3) ** 2) / 2
    )


# Each takes an origin and a seed. Its solution is that origin plus a value, to a tolerance.
MOVED = {
    "a time": (lambda c, seed: timing(c, net(1, seed)), 0.02, 1e-4),
    "a time, on IID points": (lambda c, seed: timing(c, iid(1, seed)), 0.02, 1e-4),
    "a density": (lambda c, seed: normal_posterior([c], [0.01], seed), 0, 1e-3),
    "a mean": (
        lambda c, seed: qp.CustomFun(normals(4, seed), lambda z: c + np.exp(z.sum(1) / 2)),
        np.exp(0.5),
        3e-4,
    ),
    "a shortfall": (
        lambda c, seed: qa.ExpectedShortfall(normals(3, seed), lambda z: c + z[:, 0], 0.99),
        stats.norm.pdf(ndtri(0.99)) / 0.01,
        1e-2,
    ),
}


@pytest.mark.parametrize("name", MOVED)
@pytest.mark.cost
@usually
def test_a_mean_costs_little_more_far_from_zero(name, seed):
    build, value, tolerance = MOVED[name]
    near, far = (assert_right(build(c, seed), c + value, abs_tol=tolerance) for c in (0, EPOCH))
    assert far.n_total <= 8 * near.n_total


@usually
def test_a_periodized_integrand_keeps_its_digits_far_from_zero(seed):
    f = qp.CustomFun(qp.Uniform(qp.Lattice(2, seed=seed)), lambda u: 1e6 + np.exp(u.sum(1)))
    assert qa.Periodized(f)(2**12).mean() == pytest.approx(1e6 + (np.e - 1) ** 2, abs=1e-6)


def test_a_weight_that_is_1_nearly_everywhere_still_counts():
    def log_weight(z):
        return np.where(z[:, 0] > 4, 10.0, 0.0)

    tail = np.expm1(10) * ndtr(-4)
    posterior = qa.SelfNormalized(normals(2), lambda z: 5.0 + (z[:, 0] > 4), log_weight)
    # Without the tail, the answer would be 5. The run learns no proposal for it, and its interval
    # cannot be trusted: test_missed_regions.py has that as an expected failure.
    solution = solve(posterior, abs_tol=0.01).solution
    assert solution == pytest.approx(5 + (tail + ndtr(-4)) / (1 + tail), abs=0.1)


def variance_model(law):
    with np.errstate(all="ignore"):
        return qp.SciPyWrapper(net(1), [law])


@pytest.mark.parametrize("a", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("kind", ["variance", "precision"])
def test_a_vague_prior_whose_quantiles_overflow(kind, a):
    """Twenty observations with a sum of squares of 110, under a conjugate prior."""
    exact = a * np.log(a) - gammaln(a) + gammaln(a + 10) - (a + 10) * np.log(a + 55)
    if kind == "variance":
        law, log_weight = stats.invgamma(a, scale=a), lambda v: -10 * np.log(v[:, 0]) - 55 / v[:, 0]
    else:
        law, log_weight = stats.gamma(a, scale=1 / a), lambda p: 10 * np.log(p[:, 0]) - 55 * p[:, 0]
    assert_right(qa.Evidence(variance_model(law), log_weight), exact, abs_tol=0.02)


def test_what_lies_beyond_an_overflow_stays_in_the_interval():
    """The mean log of this law is 993.7, and half of the law lies beyond exp(690)."""
    logs = qp.CustomFun(variance_model(stats.invgamma(1e-3, scale=1e-3)), lambda v: np.log(v[:, 0]))
    data = solve(logs, rel_tol=0.01, n_limit=2**14)
    assert data.status != "converged" and holds(data, 993.7)


COPULAS = [
    (qp.FrankCopula, 38),
    (qp.FrankCopula, -200),
    (qp.ClaytonCopula, 300),
    (qp.GumbelCopula, 300),
]


@pytest.mark.parametrize(("copula", "theta"), COPULAS)
def test_a_strong_copula_keeps_both_tails_of_its_margins(copula, theta):
    inputs, levels = copula(net(2), [stats.norm()] * 2, theta), np.array([0.01, 0.99])
    assert_right(qa.Quantile(inputs, lambda x: x[:, 1], levels), ndtri(levels), rel_tol=2e-2)


def test_a_copula_reaches_far_into_a_joint_tail():
    """For Clayton's, P(both below u) is (2u^−θ − 1)^(−1/θ)."""
    event = qa.RareEvent(qp.ClaytonCopula(net(2), [stats.norm()] * 2, 3), lambda x: x.max(1) + 12)
    assert_right(event, ndtr(-12) / 2 ** (1 / 3), rel_tol=0.02)


@given(
    st.sampled_from([qp.FrankCopula, qp.ClaytonCopula, qp.GumbelCopula]),
    st.floats(1, 8),
    arrays(float, (3, 5), elements=st.floats(-2.5, 2.5)),
)
def test_a_moderate_copula_gives_qmcpys_points(copula, theta, z):
    measure = copula(net(5), [stats.expon()] * 5, theta)
    points = read_measure(measure).points(z)[0]
    np.testing.assert_allclose(points, measure._transform(ndtr(z)), rtol=1e-7, atol=1e-12)


class Holed(qp.Uniform):
    def _transform(self, x):
        return np.where(x > 0.9, np.nan, x)


@pytest.mark.parametrize(
    "law",
    [
        lambda: qp.StudentT(net(3), np.zeros(3), equicorrelated(3, 0.5), np.inf),
        lambda: Holed(net(3)),
    ],
)
@pytest.mark.parametrize("on_error", ["raise", "failure"])
def test_a_joint_law_that_gives_nan_is_named(law, on_error):
    with pytest.raises(ParameterError, match=r"(StudentT|Holed) gives NaN.*before your function"):
        solve(qa.RareEvent(law(), lambda x: 2 - x.sum(1), on_error=on_error), rel_tol=2e-2)
