"""Sums, their pooling and their diagnostics, against plain NumPy on all the points at once."""

from functools import reduce
from operator import add

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from judging import (
    usually,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qmcpy_ais.estimation.diagnostics import largest_jump, pareto_k
from qmcpy_ais.estimation.estimate import Estimate, periodic_quantile
from qmcpy_ais.estimation.sums import Observations, tally

seeds = st.integers(0, 2**32 - 1)


def summed(values, log_weight=0.0, copies=range(1)):
    values = np.atleast_2d(values)
    return tally(values, log_weight + np.zeros(values.shape[1]), copies, np.zeros(len(values)))[0]


def estimated(sums, *, independent=True, ratio=False):
    return Estimate.of(Observations.of(sums, independent), 15, 0.0, ratio)


def sample(n, seed=7):
    """Two correlated outputs, the first signed and often 0, and log-weights."""
    a, b, c = np.random.default_rng(seed).normal(size=(3, n))
    return np.stack([np.where(b > 0, a, 0), np.exp(a + b / 2)]), c / 2


@given(st.lists(st.integers(1, 399), unique=True, max_size=6), seeds)
def test_merged_parts_equal_the_whole(cuts, seed):
    values, log_weight = sample(400, seed)
    parts = np.split(np.arange(400), sorted(cuts))
    sums = reduce(add, (summed(values[:, part], log_weight[part]) for part in parts))
    y, estimate = values * np.exp(log_weight), estimated(sums)
    assert sums.count == 400
    assert_allclose(sums.top, np.sort(abs(y))[:, -sums.top.shape[1] :], rtol=1e-14)
    assert_allclose(estimate.mean, y.mean(1), atol=1e-14)
    assert_allclose(estimate.error, stats.sem(y, axis=1), rtol=1e-13)
    assert_allclose(estimate.correlation, np.corrcoef(y)[-1], atol=1e-13)
    assert_allclose(estimate.ess, abs(y).sum(1) ** 2 / (y**2).sum(1), rtol=1e-13)
    assert_allclose(estimate.share, abs(y).max(1) / abs(y).sum(1), rtol=1e-13)
    assert_array_equal(estimate.hits, np.count_nonzero(y, axis=1))


def test_randomizations_grow_in_length_and_in_number():
    y = np.random.default_rng(7).normal(size=(6, 32))
    sums = summed(y[4:].ravel(), copies=range(4, 6))
    sums += summed(y[:4, :8].ravel(), copies=range(4)) + summed(y[:4, 8:].ravel(), copies=range(4))
    estimate = estimated(sums, independent=False)
    assert_allclose([estimate.mean[0], estimate.error[0]], [y.mean(), stats.sem(y.mean(1))])


@pytest.mark.parametrize("independent", [True, False])
@pytest.mark.parametrize(
    ("factor", "log_factor"),
    [
        (1e-300, 0),
        (1e-170, 0),
        (1e170, 0),
        (1e300, 0),
        (1, -600),
        (1, 600),
        (1e-250, 1000),
        (1e250, -1000),
        (1e-170, 129),
        (1e170, -135),
    ],
)
def test_any_scale_gives_the_same_relative_results(factor, log_factor, independent):
    values, log_weight = sample(512)
    plain = estimated(summed(values, log_weight, range(16)), independent=independent)
    sums = summed(factor * values, log_weight + log_factor, range(16))
    scaled, unit = estimated(sums, independent=independent), np.exp(np.log(factor) + log_factor)
    for name in ("mean", "error", "peak"):
        assert_allclose(getattr(scaled, name) / unit, getattr(plain, name), rtol=1e-11)
    for name in ("correlation", "ess", "share", "pareto_k"):
        assert_allclose(getattr(scaled, name), getattr(plain, name), rtol=1e-9)


def test_each_output_has_its_own_scale():
    y = np.random.default_rng(7).random(100)
    sizes = np.array([1e-200, 0, 1e200])
    estimate = estimated(summed(np.outer(sizes, y[:30])) + summed(np.outer(sizes, y[30:])))
    assert_allclose(estimate.mean, sizes * y.mean(), rtol=1e-14)
    assert_allclose(estimate.error, sizes * stats.sem(y), rtol=1e-14)


@pytest.mark.parametrize("level", [-40_000, -128, 128, 40_000 - 64])
def test_parts_in_different_units_merge(level):
    """A change of units falls between the two parts, as `level` is an odd multiple of 128."""
    level = level // 256 * 256 + 128
    low, high = (summed(np.ones(4), level + step) for step in (-1, 1))
    assert low.log_scale != high.log_scale
    pools = [
        Observations.of(low + high, True),
        Observations.of(high, True) + Observations.of(low, True),
    ]
    for pool in pools:
        estimate = Estimate.of(pool, 7, 0.0, in_logs=True)
        assert estimate.log_scale + np.log(estimate.mean[0]) - level == pytest.approx(
            np.log(np.cosh(1))
        )
        assert estimate.error[0] / estimate.mean[0] == pytest.approx(np.tanh(1) / np.sqrt(7))


def test_zeros_do_not_set_the_units():
    zeros, tiny = summed(np.zeros(3), 5000), summed([1.0, 0], np.array([-650, 5000]))
    assert estimated(zeros + zeros).is_blank
    assert estimated(zeros + tiny).mean[0] == pytest.approx(np.exp(-650) / 5, rel=1e-12, abs=0)


def test_points_of_no_weight_are_not_hits():
    estimate = estimated(summed(np.ones(4), -np.inf))
    assert estimate.is_blank and estimate.error[0] == 0


def test_a_large_mean_does_not_cancel_the_variance():
    y = np.random.default_rng(7).normal(size=1000)
    sums = reduce(add, map(summed, np.split(1e9 + y, 10)))
    assert estimated(sums).error[0] == pytest.approx(stats.sem(y), rel=1e-6)


def test_rounding_covers_the_error_of_a_constant():
    estimate = estimated(reduce(add, [summed(np.full(1000, 0.1))] * 300))
    assert abs(estimate.mean[0] - 0.1) <= estimate.rounding[0] < 1e-15


def test_one_observation_has_no_error_bar():
    assert estimated(summed([2.0])).error[0] == np.inf


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=4), seeds)
def test_pooled_stages_follow_the_martingale_formula(weights, seed):
    y = sample(50 * len(weights), seed)[0]
    stages = zip(np.split(y, len(weights), axis=1), weights, strict=True)
    pool = reduce(add, (Observations.of(summed(part), True, weight) for part, weight in stages))
    eta = np.repeat(weights, 50) / (50 * sum(weights))
    deviations = eta * (y - (y @ eta)[:, None])
    covariance = deviations @ deviations.T * eta.size / (eta.size - 1)
    errors, correlation, alienation = pool.errors()
    assert_allclose(pool.first.mean, y @ eta, atol=1e-13)
    assert_allclose(errors**2, covariance.diagonal(), rtol=1e-11)
    assert_allclose(correlation * errors * errors[-1], covariance[-1], atol=1e-13)
    assert_allclose(alienation**2 + correlation**2, 1, rtol=1e-11)


def test_pooled_randomizations_weigh_by_their_length():
    short, long = np.split(np.random.default_rng(7).normal(size=80), [16])
    pools = [Observations.of(summed(y, copies=range(4)), False) for y in (short, long)]
    assert (pools[0] + pools[1]).first.mean[0] == pytest.approx(np.r_[short, long].mean())


@pytest.mark.parametrize("k", [-0.5, 0.0, 0.3, 0.7, 1.5])
def test_pareto_k_finds_the_shape(k):
    """Its prior is worth 10 values at 1/2, beside 95. The mean of 100 fits has a σ below 0.025."""
    draws = stats.genpareto(k).rvs((100, 2000), random_state=np.random.default_rng(7))
    fits = [pareto_k(row[-96:], 2000) for row in np.sort(draws)]
    assert np.mean(fits) == pytest.approx((95 * k + 5) / 105, abs=0.11)
    assert np.std(fits) < 0.3


def test_pareto_k_without_a_tail():
    assert pareto_k(np.ones(96), 1000) == -np.inf
    assert np.isnan(pareto_k(np.zeros(96), 0))
    assert np.isnan(pareto_k(np.arange(96.0), 20))


@pytest.mark.parametrize(
    ("f", "jump"),
    [
        (lambda u: 1.0 * (u > 0.5), 1),
        (lambda u: -3.0 * (u > 0.997), 1),
        (lambda u: 1e-200 * (u > 0.003), 1),
        (lambda u: u + (u > 0.3), 1 / 1.3),
        (lambda u: np.ceil(4 * u), 0.5),
        (lambda u: u, 0),
        (lambda u: np.maximum(u - 0.9, 0), 0),
        (lambda u: np.exp(stats.norm.ppf(u)), 0),
        (lambda u: 0 * u, 0),
        (lambda u: 0 * u + 3, 0),
    ],
)
def test_jumps_are_told_from_kinks_and_tails(f, jump):
    u = np.random.default_rng(7).permutation(np.arange(0.5, 1024) / 1024)
    assert largest_jump(f(u)[None])[0] == pytest.approx(jump, rel=0.01)


@given(st.integers(1, 40))
def test_few_values_are_no_error(n):
    assert 0 <= largest_jump(np.arange(n)[None] % 2.0)[0] <= 1


@pytest.mark.parametrize("shifts", [3, 4, 6, 8, 16])
@pytest.mark.parametrize(
    "shape", [lambda u: np.cos(2 * np.pi * u), lambda u: u * u - u + 1 / 6], ids=["wave", "kink"]
)
def test_few_shifts_keep_their_level_when_one_feature_makes_the_error(shifts, shape):
    errors = shape(np.random.default_rng(7).random((200_000, shifts)))
    t = abs(errors.mean(1)) / errors.std(1, ddof=1) * np.sqrt(shifts)
    misses = np.mean(t > periodic_quantile(shifts))
    # The worst case misses 1.07% of the time. The simulation has a standard error of 0.023%.
    assert 0.004 < misses < 0.012
    assert np.mean(t > stats.t.ppf(0.995, shifts - 1)) > 0.01  # the usual freedom would not


def test_a_jump_counts_by_the_weights_beside_it():
    values = np.append(np.linspace(1, 2, 100), np.linspace(10, 11, 100))[None]
    assert largest_jump(values, np.zeros(200)) == pytest.approx(8 / 11)
    assert largest_jump(values, np.repeat([0, np.log(1e-6)], 100)) == pytest.approx(8e-6 / 2)


@pytest.mark.parametrize(
    ("g", "stratified", "rate"),
    [(np.exp, False, 0.5), (lambda u: 1.0 * (u > 0.3), True, 1.0), (np.exp, True, 1.5)],
)
@usually
def test_the_rate_is_that_of_the_theory_of_stratified_points(g, stratified, rate, seed):
    u = np.random.default_rng(seed).random((32, 1024))
    u = (np.arange(1024) + u) / 1024 if stratified else u
    assert summed(g(u).ravel(), copies=range(32)).rates[0] == pytest.approx(rate, abs=0.06)
