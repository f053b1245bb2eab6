"""A direct route gives what QMCPy gives, whatever was replaced, overridden or changed."""

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import (
    assert_near,
    converge,
)
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.model.spaces import Linear, Pushforward

pytestmark = pytest.mark.filterwarnings("ignore:BrownianBridge is most efficient")


def net(d):
    return qp.DigitalNetB2(d, seed=7)


def moments(x):
    return 1 + np.tanh(x[..., -1]) + np.cos(x[..., 0] * x[..., 1])


def changed(thing, **attributes):
    for name, change in attributes.items():
        setattr(thing, name, change(getattr(thing, name)))
    return thing


class Fractional(qp.BrownianMotion):
    def __init__(self, sampler, hurst=0.8):
        super().__init__(sampler, t_final=2)
        s, t, power = self.time_vec[:, None], self.time_vec, 2 * hurst
        self._parse_gaussian_params(0, (s**power + t**power - abs(s - t) ** power) / 2, "PCA")


class OwnFactor(qp.GeometricBrownianMotion):
    def _compute_decomposition(self):
        self._a_cache = 0.3 * np.eye(self.d)


class Reflected(qp.BrownianMotion):
    def _bridge_transform(self, z):
        return abs(super()._bridge_transform(z))


class Skewed(qp.Gaussian):
    def _weight(self, t):
        return 2 * super()._weight(t) * ndtr(t[..., -1])


class Rounded(qp.GaussianCopula):
    def _apply_marginal_quantiles(self, v):
        return super()._apply_marginal_quantiles(v).round()


class Doubled(qp.SciPyWrapper):
    def _weight(self, x):
        return 2 * super()._weight(x)


def bridge(d=4, kind=qp.BrownianMotion):
    return kind(net(d), decomp_type="BrownianBridge")


def joint():
    measure = qp.SciPyWrapper(net(2), stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 1]]))
    changed(measure._joint, transform=lambda f: lambda u: abs(f(u)))
    return measure


MEASURES = {
    "a replaced factor": lambda: changed(qp.BrownianMotion(net(4)), a=lambda a: 2 * a),
    "that of prices": lambda: changed(qp.GeometricBrownianMotion(net(4)), a=lambda a: a / 3),
    "that of a long path": lambda: changed(qp.BrownianMotion(net(260)), a=lambda a: 2 * a),
    "a replaced mean of prices": lambda: changed(qp.GeometricBrownianMotion(net(4)), mu=np.exp),
    "a diffusion set late": lambda: changed(qp.BrownianMotion(net(4)), diffusion=lambda _: 9),
    "times set late": lambda: changed(qp.BrownianMotion(net(4)), time_vec=np.square),
    "several diffusions": lambda: qp.BrownianMotion(net(4), diffusion=np.r_[5:9] / 5),
    "an own covariance": lambda: Fractional(net(4)),
    "an own decomposition": lambda: OwnFactor(net(4)),
    "an own bridge": lambda: bridge(kind=Reflected),
    "a bridge's mean": lambda: changed(bridge(), drift_time_vec_plus_init=lambda m: m - 1),
    "a box's width": lambda: changed(qp.Uniform(net(2)), delta=lambda delta: 3 * delta),
    "an own weight": lambda: Skewed(qp.Gaussian(net(2), covariance=2)),
    "a replaced density": lambda: changed(
        qp.Gaussian(qp.Gaussian(net(2), covariance=2)),
        mvn_scipy=lambda _: stats.multivariate_normal([-1, -1]),
    ),
    "a sampler's own weight": lambda: qp.Lebesgue(Doubled(net(2), stats.uniform())),
    "a copula's own quantiles": lambda: Rounded(net(2), [stats.expon()] * 2, np.eye(2)),
    "a joint law's own transform": joint,
}


@pytest.mark.parametrize("name", MEASURES)
def test_a_measure_integrates_as_in_qmcpy(name):
    integrand = qp.CustomFun(MEASURES[name](), moments)
    converge(integrand, integrand(2**14).mean(), rel_tol=0.01)


@pytest.mark.parametrize("kind", [qp.BrownianMotion, qp.GeometricBrownianMotion])
@pytest.mark.parametrize("decomp_type", ["PCA", "Cholesky", "BrownianBridge"])
@pytest.mark.parametrize("d", [5, 300])
def test_a_plain_path_keeps_its_route_whether_or_not_qmcpy_has_factored_it(kind, decomp_type, d):
    motion, z = kind(net(d), decomp_type=decomp_type), np.ones((1, d))
    before = read_measure(motion)
    assert motion._a_cache is None
    assert isinstance(before, Pushforward if d > 256 and decomp_type != "Cholesky" else Linear)
    motion(2)
    assert np.array_equal(read_measure(motion).points(z)[0], before.points(z)[0])


@pytest.mark.parametrize("variance", [1e-6, 1e-11, 1e-24])
def test_a_gaussian_of_very_different_units_keeps_its_density(variance):
    variances = np.array([1, variance])
    sampler = qp.Gaussian(net(2), covariance=variances)
    bell = qp.CustomFun(qp.Lebesgue(sampler), lambda x: np.exp(-(x**2 / variances).sum(1)))
    converge(bell, np.pi * variance**0.5, rel_tol=1e-3)


def halved(kind, method):
    def own(self, *args, **kwargs):
        return 0.5 * getattr(kind, method)(self, *args, **kwargs)

    return type("Own", (kind,), {method: own})


@pytest.mark.parametrize("method", ["f", "g", "_g", "_g2"])
@pytest.mark.parametrize("kind", [qp.CustomFun, qa.RareEvent])
def test_any_overridden_method_of_an_integrand_counts(kind, method):
    integrand = halved(kind, method)(qp.Gaussian(net(2)), lambda x: x[..., 0] ** 2 - 2)
    converge(integrand, -0.5 if kind is qp.CustomFun else ndtr(2**0.5) - 0.5, rel_tol=0.01)


def test_a_subclass_that_overrides_nothing_keeps_its_limit_state():
    class Beam(qa.RareEvent):
        def __init__(self):
            super().__init__(qp.Gaussian(net(30)), self.margin)

        def margin(self, z):
            return 9 - z[:, 7]

    plain = qa.RareEvent(qp.Gaussian(net(30)), lambda z: 9 - z[:, 7])
    ours, its = (converge(each, ndtr(-9), rel_tol=0.01) for each in (Beam(), plain))
    assert (ours.solution, ours.n_total) == (its.solution, its.n_total)


WRAPPERS = {
    "none": lambda prices: qp.CustomFun(prices, lambda x: x[:, -1]),
    "reweighted": lambda prices: qa.DriftShifted(WRAPPERS["none"](prices), 0.2),
    "what if": lambda prices: qa.WhatIf(prices, lambda x: x[:, -1]),
    "ratio": lambda prices: qa.SelfNormalized(prices, lambda x: x[:, -1], lambda x: 0 * x[:, 0]),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_measure_that_is_changed_before_the_run_counts(name):
    prices = qp.GeometricBrownianMotion(net(4), diffusion=0.04)
    run = criterion(WRAPPERS[name](prices), rel_tol=1e-3)
    prices.initial_value = 3
    assert_near(run.integrate()[0], 3, rel_tol=1e-3)


def test_an_event_that_is_changed_before_the_run_counts():
    event = qa.RareEvent(qp.Gaussian(net(1)), lambda z: z[..., 0], threshold=-2)
    run = criterion(event, rel_tol=0.01)
    event.threshold, event.limit_state = -3, lambda z: 2 * z[..., 0]
    assert_near(run.integrate()[0], ndtr(-1.5), rel_tol=0.01)
    assert event(2**12).mean() == pytest.approx(ndtr(-1.5), rel=0.01)
    run.integrand = qp.Keister(qp.Lattice(2, seed=7))
    assert_near(run.integrate()[0], qp.Keister.get_exact_value(2), rel_tol=0.01)


@pytest.mark.parametrize("d", [3, 6, 8])
def test_a_drifted_bridge_has_true_weights_at_any_number_of_steps(d):
    drifted = qa.DriftedBrownianMotion(net(d), lambda t: 1 + t, decomp_type="BrownianBridge")
    times, paths = drifted.time_vec, drifted(16)
    law = stats.multivariate_normal(times + times**2 / 2, np.minimum.outer(times, times))
    assert drifted.mean == pytest.approx(law.mean)
    assert drifted._weight(paths) == pytest.approx(law.pdf(paths))
    assert drifted.spawn(1, d + 1)[0].mean[-1] == pytest.approx(1.5)
