"""DriftShifted, PowerTransformed and Periodized under QMCPy's own criteria.

Several of those criteria state no confidence level, so their results are judged over seeds.
"""

import math
import pickle

import numpy as np
import pytest
import qmcpy as qp
from criteria import every_criterion
from judging import (
    assert_near,
    usually,
)
from numpy.testing import assert_allclose, assert_array_equal
from qmcpy.util import MaxSamplesWarning, ParameterError, ParameterWarning
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.problems import EXAMPLES
from qmcpy_ais.proposals import Normal
from workouts.field import periodic

WRAPPERS = {
    "drift": lambda f: qa.DriftShifted(f, 0.3),
    "power": lambda f: qa.PowerTransformed(f, 0.2),
    "sine": lambda f: qa.Periodized(f, "sine"),
    "drift, then periodize": lambda f: qa.Periodized(qa.DriftShifted(f, 0.3), "normal"),
    "periodize, then drift": lambda f: qa.DriftShifted(qa.Periodized(f, "normal"), 0.3),
}
every_wrapper = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


def growth(path):
    """Its mean is exp(1/8)."""
    return np.exp(path[..., -1] / 2)


def moments(path):
    return np.stack([growth(path), path[..., 0] ** 2])


def on_paths(sampler, g=growth, shape=(), **motion):
    return qp.CustomFun(qp.BrownianMotion(sampler, **motion), g, shape)


def net(d, seed=7, **options):
    return qp.DigitalNetB2(d, seed=seed, **options)


@every_wrapper
@every_criterion
@usually
def test_every_criterion_meets_its_tolerance(wrap, criterion, sampler, tolerance, seed):
    integrand = wrap(on_paths(sampler(2, seed=seed)))
    solution, _ = criterion(integrand, abs_tol=tolerance, n_limit=2**20).integrate()
    assert abs(solution - np.exp(1 / 8)) <= tolerance


@every_wrapper
@usually
def test_vector_outputs_and_replications(wrap, seed):
    integrand = wrap(on_paths(net(2, seed, replications=16), moments, (2,)))
    assert integrand(8).shape == (2, 16, 8)
    solution, _ = qp.CubQMCRepStudentT(integrand, abs_tol=2e-3).integrate()
    assert_allclose(solution, [np.exp(1 / 8), 0.5], atol=2e-3)


@every_wrapper
def test_spawn_and_pickle(wrap):
    integrand = wrap(on_paths(net(2)))
    assert_array_equal(pickle.loads(pickle.dumps(integrand))(64), integrand(64))
    first, second = integrand.spawn([0, 0])
    assert type(first) is type(integrand)
    assert not np.array_equal(first(4), second(4))
    assert first(2**12).mean() == pytest.approx(np.exp(1 / 8), abs=2e-3)
    assert qa.DriftShifted(first, 1).discrete_distrib is first.discrete_distrib


@every_wrapper
def test_corners_of_the_cube_are_finite(wrap):
    corners = np.array([[0, 0], [0, 1], [1, 1], [0.5, 0.5], [1e-300, 1 - 1e-16]])
    for ptransform in ("NONE", "BAKER"):
        values = wrap(on_paths(net(2))).f(corners, periodization_transform=ptransform)
        assert np.isfinite(values).all()


@usually
def test_a_combination_of_outputs_is_kept(seed):
    indices = qp.SensitivityIndices(qp.Ishigami(net(3, seed)))
    solution, _ = qp.CubQMCSobolG(qa.PowerTransformed(indices, 0.1), abs_tol=0.02).integrate()
    assert_allclose(solution, [[0.314, 0.442, 0], [0.558, 0.442, 0.244]], atol=0.02)


@usually
def test_the_game_needs_at_most_half_the_points(seed):
    game = EXAMPLES["game"].integrand(qp.Lattice, seed=seed)
    plain = qp.CubQMCLatticeG(game, abs_tol=1e-3).integrate()[1]
    solution, data = qp.CubQMCLatticeG(qa.PowerTransformed(game, 1), abs_tol=1e-3).integrate()
    assert abs(solution - 0.45) < 1e-3
    assert data.n_total <= plain.n_total / 2


@usually
def test_the_drifted_asian_needs_at_most_a_third_of_the_points(seed):
    option = EXAMPLES["asian32"].integrand(qp.IIDStdUniform, seed=seed)
    plain = qp.CubMCCLT(option, abs_tol=0.05).integrate()[1]
    solution, data = qp.CubMCCLT(qa.DriftShifted(option, drift=1), abs_tol=0.05).integrate()
    assert_near(solution, EXAMPLES["asian32"].value, abs_tol=0.05)
    assert data.n_total <= plain.n_total / 3


def test_the_drifted_price_is_right_in_1024_dimensions():
    """The price nears its limit like 1/d², so 1,024 steps add a third of the rise from 16 to 32."""
    coarse, fine = EXAMPLES["asian16"].value, EXAMPLES["asian32"].value
    drifted = qa.DriftShifted(qp.FinancialOption(net(1024)), drift=1)
    solution, _ = qp.CubQMCSobolG(drifted, abs_tol=5e-3).integrate()
    assert_near(solution, fine + (fine - coarse) / 3, abs_tol=5e-3)


@pytest.mark.parametrize("decomp_type", ["PCA", "Cholesky", "BrownianBridge"])
@pytest.mark.parametrize(("d", "volatility"), [(1, 0.3), (8, 1e-3), (64, 2.0), (1024, 0.5)])
def test_the_drift_is_that_of_the_standard_motion(decomp_type, d, volatility):
    """exp(∫a dW) is the drifted density over the plain one, up to a constant: so f is constant."""
    step = 2 / d
    times = step * np.arange(1, d + 1)
    rates = np.cos(times - step / 2)

    def tilt(prices):
        motion = (np.log(prices / 3) - (0.1 - volatility**2 / 2) * times) / volatility
        return np.exp(np.diff(motion, prepend=0) @ rates)

    prices = qp.GeometricBrownianMotion(
        qp.IIDStdUniform(d, seed=7), 2, 3, 0.1, volatility**2, decomp_type
    )
    for drift in (rates, math.cos):
        values = qa.DriftShifted(qp.CustomFun(prices, tilt), drift)(8)
        assert_allclose(values, np.exp(step * rates @ rates / 2), rtol=1e-9)


def test_the_drift_follows_a_bridge_with_uneven_times_out_of_order():
    bridge = on_paths(
        net(4),
        lambda path: np.exp(path[..., 1]),
        decomp_type="BrownianBridge",
        monitoring_times=[0.9, 0.5, 0.1, 1.0],
        bridge_output_order="input",
    )
    assert_allclose(qa.DriftShifted(bridge, [1, 1, 0, 0])(8), np.exp(0.5 / 2))


def test_a_function_as_drift_need_not_pickle():
    drifted = qa.DriftShifted(qp.FinancialOption(net(4)), lambda t: 2 * (1 - t))
    assert_array_equal(pickle.loads(pickle.dumps(drifted))(8), drifted(8))


def test_the_order_of_wrappers_does_not_matter():
    integrand = on_paths(qp.Lattice(2, seed=7))
    u = integrand.discrete_distrib(2**12)
    first, second = (
        WRAPPERS[name](integrand).f(u, periodization_transform="BAKER")
        for name in ("drift, then periodize", "periodize, then drift")
    )
    assert_allclose(first, second, rtol=1e-12)
    assert first.mean() == pytest.approx(np.exp(1 / 8), abs=1e-9)


def test_a_baseline_survives_another_wrapper():
    constant = on_paths(net(2), lambda path: np.full(path.shape[:-1], 5.0))
    reweighted = qa.Reweighted(constant, Normal(2, loc=1), baseline=5)
    assert_array_equal(qa.DriftShifted(reweighted, 1)(4), 5)


@pytest.mark.parametrize("ptransform", ["BAKER", "C1SIN", "C3SIN", "NONE"])
@pytest.mark.parametrize("density", ["sine", "korobov", "normal", "logistic", "t"])
def test_periodized_keeps_its_accuracy_under_any_ptransform(density, ptransform):
    keister = qa.Periodized(qp.Keister(qa.CBCLattice(2, seed=7, m_max=14)), density)
    values = keister.f(keister.discrete_distrib(2**14), periodization_transform=ptransform)
    assert values.mean() == pytest.approx(qp.Keister.get_exact_value(2), abs=1e-9)


def test_other_coordinates_get_the_baker_transform():
    second = qp.CustomFun(qp.Uniform(qp.Lattice(2, seed=7)), lambda x: x[..., 1])
    periodized = qa.Periodized(second, "sine", dims=[0])
    assert_allclose(periodized.f(np.array([[0.25, 0.9]]), periodization_transform="C1SIN"), 0.2)
    untouched = qa.Periodized(second, dims=[])
    assert_allclose(untouched.f(np.array([[0.25, 0.9]]), periodization_transform="C1SIN"), 0.2)


def test_coordinates_can_have_different_densities():
    measure = qp.SciPyWrapper(qp.Lattice(2, seed=7), [stats.expon(), stats.norm()])
    product = qp.CustomFun(measure, lambda x: x[..., 0] * x[..., 1] ** 2)
    both = qa.Periodized(qa.Periodized(product, "gamma", 5, [0]), "normal", 3, [1])
    u = product.discrete_distrib(2**13)
    assert_array_equal(both.f(u, periodization_transform="BAKER"), both.f(u))
    assert both.f(u).mean() == pytest.approx(1, abs=1e-9)


@usually
def test_keister_converges_when_periodized(seed):
    keister = qa.Periodized(qp.Keister(qp.Lattice(3, seed=seed)))
    solution, data = qp.CubQMCLatticeG(keister, abs_tol=1e-7, n_limit=2**20).integrate()
    assert data.comb_flags
    assert abs(solution - qp.Keister.get_exact_value(3)) < 1e-7


def test_keister_alone_does_not():
    keister = qp.Keister(qp.Lattice(3, seed=7))
    with pytest.warns(MaxSamplesWarning):
        qp.CubQMCLatticeG(keister, abs_tol=1e-7, n_limit=2**20).integrate()


@usually
def test_auto_honours_dims(seed):
    covariance = periodic.covariance(6).integrand(qp.Lattice, seed=seed)
    assert qa.Periodized(covariance, dims=[0, 1, 2]).proposal.periodic == {0, 1, 2}


@pytest.mark.parametrize(
    "make", [periodic.keister, periodic.covariance, periodic.exponential, periodic.geometric_asian]
)
def test_the_examples_have_their_closed_forms(make):
    """False alarms: nominally 1e-5 for each."""
    example = make(3, seed=1)
    integrand = example.integrand(qa.CBCLattice, seed=7, m_max=14, replications=16)
    means = qa.Periodized(integrand, "sine")(2**14).mean(-1)
    half_width = stats.t.isf(1e-5 / 2, 15) * stats.sem(means)
    assert abs(means.mean() - example.value) < half_width < 2e-4 * example.value


def test_periodizing_many_coordinates_warns():
    with pytest.warns(ParameterWarning, match=r"about 1e11.*dims"):
        qa.Periodized(qp.Keister(qp.Lattice(64)), "sine")


@pytest.mark.parametrize(
    ("build", "cure"),
    [
        (lambda: qa.DriftShifted(qp.Keister(net(2)), 1), "qp.BrownianMotion"),
        (lambda: qa.DriftShifted(on_paths(qp.BrownianMotion(net(2))), 1), "plain sampler"),
        (lambda: qa.DriftShifted(on_paths(net(2), diffusion=0), 1), "above 0"),
        (lambda: qa.DriftShifted(on_paths(net(2)), [1, 2, 3]), "list of 2"),
        (lambda: qa.DriftShifted(on_paths(net(2)), lambda t: np.nan), r"drift\(0.25\)"),
        (lambda: qa.DriftShifted(growth, 1), "CustomFun"),
        (lambda: qa.PowerTransformed(on_paths(net(2)), -1), "above -1"),
        (lambda: qa.Periodized(on_paths(net(2)), scale=2), "Name a density"),
        (lambda: qa.Periodized(on_paths(net(2)), "baker"), "'auto', 'sine'"),
        (lambda: qa.Periodized(on_paths(net(2)), dims=[2]), "at most 1"),
    ],
)
def test_bad_input_is_refused(build, cure):
    with pytest.raises(ParameterError, match=cure):
        build()
