"""Our measures have the moments that QMCPy's have, and refuse a pairing that cannot work."""

from functools import partial

import numpy as np
import pytest
import qmcpy as qp
from qmcpy.util import ParameterError
from scipy import sparse

import qmcpy_ais as qa

MEASURES = {
    "power": partial(qa.PowerMeasure, power=[-0.5, 2]),
    "sine": partial(qa.SineMeasure, order=[1, 8]),
    "drift": partial(qa.DriftedBrownianMotion, drift=[1, 2], diffusion=3, initial_value=1),
    **{
        density: partial(qa.HeavyTailMeasure, density=density, scale=[2, 3])
        for density in ("normal", "logistic", "t", "gamma")
    },
}


@pytest.mark.parametrize("name", MEASURES)
def test_the_moments_are_those_of_the_points(name):
    measure = MEASURES[name](qp.DigitalNetB2(2, seed=7))
    u = (np.arange(2**14) + 0.5) / 2**14
    # A lattice of midpoints, so that no seed has a part in the far tails.
    x = measure._transform(np.column_stack([u, u[6915 * np.arange(u.size) % u.size]]))
    spread = measure.standard_deviation
    assert measure.mean / spread == pytest.approx(x.mean(0) / spread, abs=1e-3)
    assert measure.variance == pytest.approx(spread**2)
    assert measure.variance == pytest.approx(x.var(0), rel=0.01)
    covariance = sparse.csr_array(measure.covariance).toarray()
    assert covariance == pytest.approx(np.cov(x.T), abs=0.02 * spread.prod())


def test_one_dimension_has_floats_as_in_qmcpy():
    measure = qa.SineMeasure(qp.Lattice(1, seed=7))
    assert measure.mean == 0.5 and type(measure.standard_deviation) is float
    assert measure.variance == pytest.approx(1 / 12 + 5 / (8 * np.pi**2), rel=1e-12)


def under(measure):
    return lambda sampler: qp.CustomFun(measure(sampler), np.sum)


@pytest.mark.parametrize(
    ("build", "name", "cure"),
    [
        (under(qp.Gaussian), "sine", r'qa.Periodized\(integrand, "sine"\)'),
        (under(partial(qp.Uniform, upper_bound=2)), "power", "qa.PowerTransformed"),
        (under(qp.Uniform), "t", r'qa.Periodized\(integrand, "t"\)'),
        (qp.Keister, "gamma", r'qa.Periodized\(integrand, "gamma"\)'),
        (qp.FinancialOption, "drift", "prices.*qa.DriftShifted"),
    ],
)
def test_a_pairing_that_cannot_work_names_the_wrapper_that_does(build, name, cure):
    with pytest.raises(ParameterError, match=cure):
        build(MEASURES[name](qp.Lattice(2, seed=7)))


def test_a_gaussian_of_a_cube_measure_may_still_be_a_sampler():
    sampler = qp.Gaussian(qa.SineMeasure(qp.Lattice(1, seed=7)))
    wave = qp.CustomFun(qp.Gaussian(sampler), lambda x: np.cos(x[..., 0]))
    assert wave(2**12).mean() == pytest.approx(np.exp(-0.5), abs=1e-6)
