"""Posteriors that are not normal, or are badly scaled, against closed forms and grids."""

import numpy as np
import pytest
import qmcpy as qp
from criteria import converge
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp
from transports import any_map

import qmcpy_ais as qa
from qmcpy_ais.fitting import regression
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.em import fit_mixture
from qmcpy_ais.fitting.regression import regressed
from qmcpy_ais.fitting.triangular import fit_triangular, fit_turned
from qmcpy_ais.proposals.transport import log_densities
from qmcpy_ais.searches.amis import Refitting


def log_normal(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi))


def check(prior, g, log_weight, mean, log_evidence, most):
    """`g` has a posterior standard deviation of 1."""
    data = converge(qa.SelfNormalized(prior, g, log_weight), mean, most, abs_tol=0.03)
    low, high = data.log_evidence_bound_low, data.log_evidence_bound_high
    assert low - 0.01 <= log_evidence <= high + 0.01
    assert high - low < 0.1
    return data


def funnel(rng, n):
    """Its scale comes last."""
    v = rng.normal(0, 3, (n, 1))
    x = np.exp(v / 2) * rng.normal(size=(n, 4))
    return np.hstack([x, v]), log_normal(x, 0, np.exp(v / 2)).sum(1) + log_normal(v[:, 0], 0, 3)


def test_a_map_finds_a_funnels_order_and_its_values_make_it_exact():
    rng = np.random.default_rng(7)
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


def test_a_bend_across_the_axes_gets_axes_of_its_own_and_a_normal_cloud_gets_none():
    rng = np.random.default_rng(7)
    noise, turn = rng.normal(size=(4000, 5)), np.linalg.qr(rng.normal(size=(5, 5)))[0]
    x = noise.copy()
    x[:, 1] = noise[:, 1] / 5 + noise[:, 0] ** 2
    truth, cloud = log_normal(noise, 0, 1).sum(1) + np.log(5), Cloud.even(x[:2000] @ turn)
    maps = fit_turned(cloud, 2000)[0], fit_triangular(cloud, 2000)[0]
    turned, plain = (truth - log_densities(maps, x @ turn, False))[:, 2000:].mean(1)
    assert turned < 0.1 and plain > 0.5
    assert fit_turned(Cloud.even(noise), 4000) is None


@pytest.mark.parametrize("count", [1, 3, 12])
def test_em_finds_as_many_modes_as_the_points_show(count):
    rng = np.random.default_rng(7)
    centres = rng.normal(0, 30, (count, 3))
    x = centres[rng.integers(count, size=6000)] + rng.normal(size=(6000, 3))
    fit = fit_mixture(Cloud.even(x[:3000]), 3000, rng)
    truth = logsumexp(log_normal(x[3000:], centres[:, None], 1).sum(2), axis=0) - np.log(count)
    assert count <= len(fit.maps) < 2 * count
    assert (truth - logsumexp(fit.log_parts(x[3000:]), axis=0)).mean() < 0.1


@pytest.mark.parametrize(
    ("d", "rank", "condition", "width", "most"),
    [
        (8, 8, 1e12, 10, 30_000),
        (8, 8, 100, 1e6, 30_000),
        (6, 6, 1e12, 1e6, 30_000),
        (127, 10, 1e6, 1, 45_000),
        (130, 10, 1e6, 1, 45_000),
        (400, 10, 1e6, 1, 70_000),
    ],
)
def test_a_linear_model_of_any_conditioning_prior_and_dimension(d, rank, condition, width, most):
    rng = np.random.default_rng(7)
    axes, y = np.linalg.qr(rng.normal(size=(d, rank)))[0], rng.normal(size=rank)
    sd = np.geomspace(1, condition**-0.5, rank)
    kept = width**2 / (width**2 + sd**2)
    unit = sd[0] * np.sqrt(kept[0])
    check(
        qp.Gaussian(qp.DigitalNetB2(d, seed=7), 0, float(width) ** 2),
        lambda x: x @ axes[:, 0] / unit,
        lambda x: log_normal(y, x @ axes, sd).sum(1),
        kept[0] * y[0] / unit,
        log_normal(y, 0, np.hypot(width, sd)).sum(),
        most,
    )


def test_a_thin_banana_across_the_axes():
    axes = np.linalg.qr(np.random.default_rng(7).normal(size=(4, 2)))[0]

    def log_weight(z):
        x, y = (z @ axes).T
        own = log_normal(x, 0, 0.3) + log_normal(y, x**2, 0.02)
        return own - log_normal(x, 0, 1) - log_normal(y, 0, 1)

    unit, prior = np.hypot(0.09 * np.sqrt(2), 0.02), qp.Gaussian(qp.DigitalNetB2(4, seed=7))
    check(prior, lambda z: z @ axes[:, 1] / unit, log_weight, 0.09 / unit, 0, 100_000)


@pytest.mark.parametrize("seed", [7, *(pytest.param(k, marks=pytest.mark.slow) for k in range(4))])
def test_a_centred_hierarchy_keeps_the_mass_in_its_neck(seed):
    y, spread = np.array([0.4, -0.3, 1.1, 0.2, -0.8]), stats.halfnorm(0, 2)
    tau = np.linspace(0, 12, 12001)[1:] - 5e-4
    joint = [stats.multivariate_normal(cov=9 + (1 + t * t) * np.eye(5)).pdf(y) for t in tau[::20]]
    masses = np.interp(tau, tau[::20], joint) * spread.pdf(tau) * 1e-3
    mean = np.average(tau, weights=masses)
    unit = np.sqrt(np.average((tau - mean) ** 2, weights=masses))

    def log_weight(x):
        effects = x[:, 2:]
        own = log_normal(effects, x[:, 1:2], x[:, :1]) - log_normal(effects, 0, 5)
        return (log_normal(y, effects, 1) + own).sum(1)

    laws = [spread, stats.norm(0, 3)] + [stats.norm(0, 5)] * 5
    prior = qp.SciPyWrapper(qp.DigitalNetB2(7, seed=seed), laws)
    check(prior, lambda x: x[:, 0] / unit, log_weight, mean / unit, np.log(masses.sum()), 400_000)


@pytest.mark.parametrize("overstated", [-0.3, -0.03, 0.05])
def test_a_mass_that_rests_on_a_few_points_does_not_hide_later_growth(overstated):
    draws = iter([(0.02, overstated), (0.4, -0.13), (0.8, -0.05), (0.9, 0.0), (0.9, 0.0), (0.9, 1)])

    class Scripted(Refitting):
        """Its draws have these effective shares and log masses."""

        def __init__(self):
            self.fit = self._drawn = None
            self._draws = [(None, range(2048))]

        def draw(self):
            efficiency, self._log_mass = next(draws)
            return efficiency

        def _weighed(self):
            return None, None, True

        def _refit(self, points, counts, stalled):
            pass

    Scripted().improve()
    assert list(draws) == [(0.9, 1)]


def test_a_needle_that_only_a_given_proposal_has_met_is_kept():
    def log_weight(x):
        return np.logaddexp(log_normal(x, -1, 0.1).sum(1), log_normal(x, 1, 1e-4).sum(1))

    prior = qp.Gaussian(qp.DigitalNetB2(4, seed=7))
    model = qa.SelfNormalized(prior, lambda x: x[:, 0] > 0, log_weight)
    hill, needle = log_normal(1, 0, np.hypot(1, np.array([0.1, 1e-4]))) * 4
    given = qa.proposals.Normal(4, loc=1, scale=4e-4)
    share, data = qa.CubQMCAdaptiveIS(model, 0.02, proposal=given).integrate()
    assert data.status == "converged" and data.comb_bound_diff < 0.041
    assert share == pytest.approx(1 / (1 + np.exp(hill - needle)), abs=0.02)


@pytest.mark.slow
def test_more_modes_than_other_integrands_get_components():
    """169 of them, at the whole numbers from −6 to 6."""
    centres = np.arange(-6.0, 7)

    def log_weight(x):
        return logsumexp(log_normal(x[..., None], centres, 0.03), axis=2).sum(1)

    masses = np.exp(log_normal(centres, 1, np.hypot(4, 0.03)))
    mean, prior = masses @ centres / masses.sum(), qp.Gaussian(qp.DigitalNetB2(2, seed=7), 1, 16)
    data = check(
        prior, lambda x: x[:, 0] / 3, log_weight, mean / 3, 2 * np.log(masses.sum()), 2**20
    )
    assert len(data.proposal.maps) > 128
