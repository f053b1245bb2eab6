"""Triangular maps and their mixtures, each fitted to points whose density is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from judging import (
    usually,
)
from scipy.special import logsumexp
from transports import any_map

from qmcpy_ais.fitting import regression
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.em import fit_mixture
from qmcpy_ais.fitting.regression import regressed
from qmcpy_ais.fitting.triangular import fit_triangular, fit_turned
from qmcpy_ais.proposals.transport import log_densities


def log_normal(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))


def funnel(rng, n):
    """Its scale comes last."""
    v = rng.normal(0, 3, (n, 1))
    x = np.exp(v / 2) * rng.normal(size=(n, 4))
    return np.hstack([x, v]), log_normal(x, 0, np.exp(v / 2)).sum(1) + log_normal(v[:, 0], 0, 3)


@usually
def test_a_map_finds_a_funnels_order_and_its_values_make_it_exact(seed):
    rng = np.random.default_rng(seed)
    (x, heights), (fresh, truth) = funnel(rng, 500), funnel(rng, 5000)
    fit = fit_triangular(Cloud.even(x), 500)[0]
    assert abs(fit.factor[0]).argmax() == 4
    rough, exact = truth - log_densities(
        (fit, regressed(fit, Cloud.even(x), heights)), fresh, False
    )
    assert exact.std() < 0.05 < rough.std()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_the_scores_are_the_derivatives_of_the_log_density(seed):
    rng = np.random.default_rng(seed)
    each = any_map(3, rng).conditionals[2]
    rows = np.vstack([np.ones(5), rng.normal(size=(3, 5))])
    at = each.design(rows), rows[3]
    scores = regression._scores(each, *at)
    for score, step in zip(scores, 1e-7 * np.eye(len(scores)), strict=True):
        above, below = (regression._stepped(each, side * step) for side in (1, -1))
        rise = regression._log_density(above, *at) - regression._log_density(below, *at)
        assert score == pytest.approx(rise / 2e-7, rel=1e-5, abs=1e-6)


@usually
def test_a_bend_across_the_axes_gets_axes_of_its_own_and_a_normal_cloud_gets_none(seed):
    rng = np.random.default_rng(seed)
    noise, turn = rng.normal(size=(4000, 5)), np.linalg.qr(rng.normal(size=(5, 5)))[0]
    x = noise.copy()
    x[:, 1] = noise[:, 1] / 5 + noise[:, 0] ** 2
    truth, cloud = log_normal(noise, 0, 1).sum(1) + np.log(5), Cloud.even(x[:2000] @ turn)
    maps = fit_turned(cloud, 2000)[0], fit_triangular(cloud, 2000)[0]
    turned, plain = (truth - log_densities(maps, x @ turn, False))[:, 2000:].mean(1)
    assert turned < min(0.25, plain / 2)
    assert fit_turned(Cloud.even(noise), 4000) is None


@pytest.mark.parametrize("count", [1, 3, 12])
@usually
def test_em_finds_as_many_modes_as_the_points_show(count, seed):
    rng = np.random.default_rng(seed)
    centres = rng.normal(0, 30, (count, 3))
    x = centres[rng.integers(count, size=6000)] + rng.normal(size=(6000, 3))
    fit = fit_mixture(Cloud.even(x[:3000]), 3000, rng)
    truth = logsumexp(log_normal(x[3000:], centres[:, None], 1).sum(2), axis=0) - np.log(count)
    assert count <= len(fit.maps) < 2 * count
    assert (truth - logsumexp(fit.log_parts(x[3000:]), axis=0)).mean() < 0.1
