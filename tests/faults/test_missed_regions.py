"""Ordinary problems whose right answer needs a search that the package does not make yet.

Each is a strict expected failure. It stops at the first wrong run too many, and has so many seeds
that luck lets it pass less than once in ten thousand times, whatever the random bits are.
"""

import warnings

import numpy as np
import pytest
import qmcpy as qp
from judging import (
    covers,
    tolerance_of,
)
from ordinary import assert_right, net, normals, solve
from scipy import integrate, special, stats

import qmcpy_ais as qa
from workouts.field import generator

pytestmark = pytest.mark.xfail(strict=True, raises=AssertionError, reason="no search finds it yet")
N = stats.norm


def assert_honest(build, exact, seeds, allowed, **options):
    """A run that converges is near its tolerance, and the interval of any other holds."""
    for seed in range(seeds):
        data = solve(build(seed), **options)
        near = np.all(abs(data.solution - exact) <= 1.5 * tolerance_of(exact, options))
        allowed -= not (near if data.status == "converged" else covers(data, exact))
        assert allowed >= 0, f"seed {seed}: {data.status} at {data.solution}, for {exact}"


def on_the_line(g, d=1):
    return lambda seed: qp.CustomFun(qp.Lebesgue(normals(d, seed)), g)


def test_a_floor_in_place_of_minus_infinity_is_not_the_evidence():
    """The log-likelihood is -1e300 outside a window that holds 1e-4 of the prior."""

    def log_weight(x):
        return np.where((abs(x - 0.3) < 0.05).all(1), -((x - 0.3) ** 2).sum(1) / 2e-4, -1e300)

    for seed in range(1, 41):
        model = qa.Evidence(qp.Uniform(net(4, seed)), log_weight)
        assert_right(model, 2 * np.log(2e-4 * np.pi), abs_tol=0.02)


@pytest.mark.slow
def test_angles_whose_peak_lies_near_the_seam():
    """Eight periodic parameters on (0, 2π), each peaked two standard deviations from 0."""
    for seed in range(40):
        prior = qp.Uniform(net(8, seed), 0, 2 * np.pi)
        model = qa.Evidence(prior, lambda x: 400 * (np.cos(x - 0.1) - 1).sum(1))
        assert_right(model, 8 * np.log(special.i0e(400)), abs_tol=0.1, n_limit=2**18)


def test_a_short_range_attraction_beside_a_flat_bulk():
    """Two Lennard-Jones particles in a box. Their well holds 11% of the integral."""

    def log_factor(r):
        return -24 * ((0.05 / r) ** 12 - (0.05 / r) ** 6)

    def excess(r):
        return (4 * np.pi * r**2 - 6 * np.pi * r**3 + 8 * r**4 - r**5) * np.expm1(log_factor(r))

    def build(seed):
        prior = qp.Uniform(net(6, seed))
        return qa.Evidence(prior, lambda x: log_factor(np.linalg.norm(x[:, :3] - x[:, 3:], axis=1)))

    exact = np.log1p(integrate.quad(excess, 1e-3, 1, points=[0.05, 0.06, 0.1])[0])
    assert_honest(build, exact, 300, 1, abs_tol=0.02, n_limit=2**13)


@pytest.mark.parametrize("sampler", [qp.DigitalNetB2, qp.Lattice])
def test_a_step_beside_a_smooth_term(sampler):
    """Every randomization puts the same number of points past the step."""
    places = np.random.default_rng(0).uniform(0.05, 0.95, 120)

    def build(seed):
        at, measure = places[seed], qp.Uniform(sampler(2, seed=seed))
        return qp.CustomFun(measure, lambda x: (x[:, 0] > at) + at + np.sin(x[:, 1]))

    assert_honest(build, 2 - np.cos(1), len(places), 1, abs_tol=1e-4)


def test_a_second_bell_on_the_plane():
    build = on_the_line(lambda x: np.exp(-(x**2).sum(1)) + np.exp(-((x - 8) ** 2).sum(1)), 2)
    for seed in range(1, 41):
        assert_right(build(seed), 2 * np.pi, rel_tol=1e-3)


def test_a_wide_density_on_the_whole_line_is_not_zero():
    assert_honest(on_the_line(lambda x: N(0, 5000).pdf(x[:, 0])), 1, 10, 0, abs_tol=0.01)


def test_a_far_density_whose_slope_is_in_sight_is_not_zero():
    build = on_the_line(lambda x: x[:, 0] * N(900, 100).pdf(x[:, 0]))
    assert_honest(build, 900, 60, 0, abs_tol=0.01)


def test_a_margin_of_its_own_is_followed_to_its_failures():
    """A lander fails by overshooting 380 m, or within 5 m of a mast."""

    def margins(x):
        return np.c_[1 - x[:, 0] / 380, np.hypot(x[:, 0] + 200, x[:, 1] - 150) / 5 - 1]

    def build(seed):
        return qa.RareEvent(normals(2, seed, covariance=1e4), margins)

    assert_honest(build, N.sf(3.8) + stats.ncx2.cdf(0.05**2, 2, 6.25), 20, 1, rel_tol=0.05)


def test_an_output_without_a_hit_does_not_converge_to_zero():
    """The mean miss distance, and the probability of a collision."""

    def both(x):
        miss = np.hypot(x[:, 0] - 300, x[:, 1] - 100)
        return np.stack([miss, miss < 5])

    def build(seed):
        return qp.CustomFun(normals(2, seed, covariance=1e4), both, 2)

    exact = np.array([100 * stats.rice.mean(10**0.5), stats.ncx2.cdf(0.05**2, 2, 10)])
    assert_honest(build, exact, 20, 1, rel_tol=0.05)


@pytest.mark.slow
def test_a_rare_jump_in_the_weight_of_a_posterior():
    """Every randomization puts the same number of points past it, so the interval has no width."""

    def build(seed):
        return qa.SelfNormalized(
            normals(2, seed), lambda z: 5.0 + (z[:, 0] > 4), lambda z: 10.0 * (z[:, 0] > 4)
        )

    tail = np.expm1(10) * N.sf(4)
    assert_honest(build, 5 + (tail + N.sf(4)) / (1 + tail), 60, 1, abs_tol=1e-3, n_limit=2**22)


def test_the_cost_of_three_pumps_failing_together():
    def cost(u):
        return 10 + u[:, 3] + u[:, 4] + 1e6 * (u[:, :3] < 0.01).all(1)

    assert_honest(
        lambda seed: qp.CustomFun(qp.Uniform(net(5, seed)), cost), 12, 40, 1, rel_tol=0.01
    )


@pytest.mark.slow
def test_the_thinner_of_two_bands_in_19_dimensions():
    """About one run in six converges more than two tolerances off."""
    case = generator.case(14)

    def build(seed):
        return case.build(lambda d: net(d, seed))

    assert_honest(build, case.reference, 150, 2, rel_tol=case.rel_tol, n_limit=2**17)


def pole(power, seed):
    return qp.CustomFun(qp.Uniform(net(2, seed)), lambda x: abs(x[:, 0] - x[:, 1]) ** -power)


@pytest.mark.slow
def test_the_interval_of_an_integrable_pole_covers():
    """Its variance is infinite. At 99%, seven misses in 100 have a chance of 7e-5."""
    misses = 0
    for seed in range(100):
        misses += not covers(solve(pole(0.75, seed), rel_tol=0.1), 6.4)
        assert misses <= 6


def test_a_pole_that_is_not_integrable_has_no_finite_bound():
    for seed in range(40):
        data = solve(pole(1, seed), rel_tol=0.05, n_limit=2**18)
        assert data.status != "converged" and data.comb_bound_high == np.inf


@pytest.mark.slow
def test_the_evidence_of_a_period_in_one_dimension():
    """A sinusoid of unknown frequency, seen at 40 times. A plain grid finds its peak."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 1000, 40))
    y = np.sin(2 * np.pi * 3.217 * t) + 0.5 * rng.normal(size=40)

    def fit(x):
        return -2 * ((y - np.sin(2 * np.pi * x * t)) ** 2).sum(1)

    def build(seed):
        return qa.Evidence(qp.Uniform(net(1, seed), 0, 10), fit)

    exact = special.logsumexp(fit(np.arange(5e-6, 10, 1e-5)[:, None])) + np.log(1e-6)
    assert_honest(build, exact, 200, 1, abs_tol=0.1)


def test_an_embedded_lattice_with_a_rare_penalty():
    """The penalty has the probability 2e-4."""
    wrong, exact = 0, 1 + 1000 * N.sf(3.5)
    for seed in range(300):
        measure = qp.Gaussian(qa.EmbeddedLattice(2, seed=seed))
        cost = qp.CustomFun(measure, lambda x: 1 + 0.1 * x[..., 1] + 1000 * (x[..., 0] > 3.5))
        with warnings.catch_warnings(action="ignore"):
            value, data = qa.CubQMCEmbeddedLattice(cost, abs_tol=0.01).integrate()
        wrong += data.status == "converged" and abs(value - exact) > 0.015
        assert wrong <= 1


@pytest.mark.slow
def test_the_log_spread_of_a_centred_hierarchy():
    """Twenty groups that hardly differ: y ~ N(θ, 1), θ ~ N(μ, τ), μ ~ N(0, 5), τ half-normal.

    A run that converges may have lost the end of the neck. With twelve groups that is too rare
    for a strict failure.
    """
    y = np.resize([0.3, -0.5, 0.9, 0.1, -0.2, 0.6, 1.2, -0.9, 0, 0.4, -0.1, 0.7], 20)

    def log_density(x):
        mu, s, theta = x[:, 0], x[:, 1], x[:, 2:]
        groups = -len(y) * s - ((theta - mu[:, None]) ** 2).sum(1) / 2 * np.exp(-2 * s)
        logs = -(mu**2) / 50 - np.exp(2 * s) / 2 + s + groups - ((y - theta) ** 2).sum(1) / 2
        return np.where(np.isnan(logs), -np.inf, logs)

    def build(seed):
        return qa.Posterior(net(len(y) + 2, seed), log_density, g=lambda x: x[:, 1])

    s = np.linspace(-25, 6, 20001)
    variance = 1 + np.exp(2 * s)
    precision = 1 / 25 + len(y) / variance
    squares = y @ y / variance - (y.sum() / variance) ** 2 / precision
    logs = s - (np.exp(2 * s) + len(y) * np.log(variance) + np.log(precision) + squares) / 2
    exact = special.softmax(logs) @ s
    for seed in range(1, 41):
        assert_right(build(seed), exact, abs_tol=0.05, n_limit=2**18)
