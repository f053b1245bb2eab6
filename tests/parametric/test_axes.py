"""A named family's axes point to where the integral lies, whatever has moved the points before."""

import numpy as np
import pytest
import qmcpy as qp
from judging import converge, usually

import qmcpy_ais as qa
from qmcpy_ais.families import Gaussian, Shift
from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.parametric.families.axes import LeadingAxes
from qmcpy_ais.proposals import Mixture, Normal


def axes_of(integrand):
    return LeadingAxes(integrand.d, read_integrand(integrand).space)


def on(measure):
    return qp.CustomFun(measure, lambda x: x[..., -1])


def call(seed, decomp_type):
    return qp.FinancialOption(
        qp.DigitalNetB2(16, seed=seed),
        asian_mean="GEOMETRIC",
        asian_mean_quadrature_rule="RIGHT",
        decomp_type=decomp_type,
    )


@pytest.mark.parametrize("decomp_type", ["PCA", "Cholesky"])
@usually
def test_a_good_starting_drift_costs_the_shift_family_little(decomp_type, seed):
    bare = call(seed, decomp_type)
    plain, drifted = (
        converge(each, bare.get_exact_value(), abs_tol=1e-3, family="shift").n_total
        for each in (bare, qa.DriftShifted(bare, 1))
    )
    assert drifted <= 3 * plain


@pytest.mark.parametrize("d", [4, 300])
def test_the_first_axis_includes_the_shift_of_a_wrapper(d):
    given, learned = np.random.default_rng(7).normal(size=(2, d))
    wrapped = qa.Reweighted(on(qp.Gaussian(qp.DigitalNetB2(d, seed=7))), Normal(d, loc=given))
    assert axes_of(wrapped).toward(learned)[0] == pytest.approx(given + learned)
    assert axes_of(wrapped).toward(-given) is None


@pytest.mark.parametrize("inner", [qp.BrownianMotion, qa.DriftedBrownianMotion])
def test_the_first_axis_includes_the_drift_of_a_nested_sampler(inner):
    drifted = inner(qp.DigitalNetB2(4, seed=7), drift=3, decomp_type="Cholesky")
    first = axes_of(on(qp.BrownianMotion(drifted))).toward(np.zeros(4))[0]
    assert first == pytest.approx(np.full(4, 1.5))


def test_periodized_and_stratified_coordinates_are_not_turned():
    plain = on(qp.Uniform(qp.Lattice(2, seed=7)))
    stratified = qa.Reweighted(plain, Mixture((Normal(2, loc=2), Normal(2)), [1, 1]))
    assert axes_of(plain).toward(np.ones(2)) is not None
    for wrapped in (qa.Periodized(plain, "sine"), stratified):
        assert axes_of(wrapped).toward(np.ones(2)) is None


@pytest.mark.parametrize("family", [Shift(), Gaussian()])
@pytest.mark.parametrize("mean", [np.eye(1, 12)[0], np.linspace(-1, 1, 12)])
def test_a_turn_keeps_the_density_and_the_measures_best_axis(family, mean):
    bound = family.bind(12, None)
    theta = np.append(bound.start(12)[:-12], mean)
    turned = bound.turned(theta, axes_of(on(qp.Gaussian(qp.DigitalNetB2(12, seed=7)))))
    z = np.random.default_rng(7).normal(size=(5, 12))
    assert turned.log_weight(z) == pytest.approx(bound.proposal(theta, 12).log_weight(z))
    new_axes = turned.draw(np.eye(12)) - mean
    assert new_axes[2:, 0] == pytest.approx(np.zeros(10))
