"""Wrappers under QMCPy's multilevel criteria."""

from functools import partial

import numpy as np
import pytest
import qmcpy as qp
from judging import (
    usually,
)
from qmcpy.util import ParameterError

import qmcpy_ais as qa
from qmcpy_ais.proposals import Normal

NETS = partial(qp.DigitalNetB2, replications=16)
MULTILEVEL = {
    qp.CubMLMC: qp.IIDStdUniform,
    qp.CubMLMCCont: qp.IIDStdUniform,
    qp.CubMLQMC: NETS,
    qp.CubMLQMCCont: NETS,
}
every_criterion = pytest.mark.parametrize("criterion", MULTILEVEL)


def asian(sampler=qp.IIDStdUniform, d=2, seed=7, **terms):
    return qp.FinancialOption(sampler(d, seed=seed), asian_mean="GEOMETRIC", **terms)


@every_criterion
@pytest.mark.parametrize("wrap", [partial(qa.DriftShifted, drift=lambda t: 2 - 2 * t), qa.tune])
@usually
def test_the_price_is_that_of_continuous_paths(criterion, wrap, seed):
    option = asian(MULTILEVEL[criterion], seed=seed)
    price, data = criterion(wrap(option), abs_tol=0.03).integrate()
    assert abs(price - option.get_exact_value_inf_dim()) < 0.03
    assert data.n_total < 300_000


@pytest.mark.parametrize("wrap", [partial(qa.DriftShifted, drift=[3.5, 1.5]), qa.tune])
@usually
def test_a_drift_saves_most_evaluations_far_out_of_the_money(wrap, seed):
    option = asian(strike_price=60, seed=seed)
    exact = option.get_exact_value_inf_dim()
    # QMCPy's criterion breaks down if the first points of a level have no hit, as 256 often do.
    plain = qp.CubMLMC(option, abs_tol=6e-3, n_init=2048).integrate()[1]
    price, data = qp.CubMLMC(wrap(asian(strike_price=60, seed=seed)), abs_tol=6e-3).integrate()
    assert abs(price - exact) < 6e-3
    assert data.n_total < plain.n_total / 4


@pytest.mark.parametrize("decomp_type", ["PCA", "Cholesky", "BrownianBridge"])
@pytest.mark.parametrize("drift", [1.5, [2, 2, 1, 1], lambda t: 1 + (t < 0.5)])
def test_each_level_has_the_same_drift_in_time_and_one_weight(drift, decomp_type):
    option = asian(qp.DigitalNetB2, 4, decomp_type=decomp_type)
    halves = qa.DriftShifted(qa.DriftShifted(option, drift), 0.5)
    for level, each in zip([0, 3], halves.spawn([0, 3]), strict=True):
        middle = np.full((1, each.d), 0.5)
        paths, log_weight = each._problem.space.points(0 * middle)
        assert np.log(paths[0, -1] / 30) == pytest.approx(0.5 * 2 - 0.125)
        assert each.cost == each.d == 2 * 2**level
        assert each.f(middle) == pytest.approx(each.integrand.g(paths) * np.exp(log_weight))


@every_criterion
@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: qa.Reweighted(f, Normal(2, loc=1)),
        lambda f: qa.DriftShifted(qa.PowerTransformed(f, 0.2), 1),
        lambda f: qa.DriftShifted(qp.CustomFun(f.true_measure, f.g), 1),
    ],
)
def test_a_wrapper_that_cannot_span_levels_says_so(criterion, wrap):
    with pytest.raises(ParameterError, match="cannot span levels"):
        criterion(wrap(asian(MULTILEVEL[criterion]))).integrate()
