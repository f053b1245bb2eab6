"""A table of quantiles is as good as the law's own function, or leaves the value to that."""

import warnings

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr
from scipy.stats._distr_params import distcont

from qmcpy_ais.kernels.tabulated import Tabulated
from qmcpy_ais.model.quantiles import LawQuantile

SCORES = np.random.default_rng(7).uniform(-6, 6, 300)
# These search for each quantile, which takes long and gives few digits.
QUICK = [
    pytest.param(name, shapes, id=name)
    for name, shapes in distcont
    if type(getattr(stats, name))._ppf is not stats.rv_continuous._ppf
]


def assert_true_to(law):
    """Within the manual's bound: 100 floats, or 1e-9 of a score and 1e-13 of a probability."""
    quantile = LawQuantile.of(law)
    nudge = np.minimum(1e-9, 1e-13 / stats.norm.pdf(SCORES))
    with warnings.catch_warnings(action="ignore"):
        x = quantile._tabulated(SCORES)
        low, high = np.sort([quantile._exact(SCORES + sign * nudge) for sign in (-1, 1)], axis=0)
    slack = 100 * np.spacing(abs(x))
    assert (np.isnan(x) | ((low - slack <= x) & (x <= high + slack))).all()


@pytest.mark.parametrize(("name", "shapes"), QUICK)
@pytest.mark.slow
def test_each_law_of_scipy(name, shapes):
    assert_true_to(getattr(stats, name)(*shapes))


@given(st.floats(0.05, 500), st.floats(0.05, 500), st.floats(-1e3, 1e3))
def test_gamma_and_beta_laws_of_any_shape(a, b, loc):
    assert_true_to(stats.gamma(a, loc=loc, scale=b))
    assert_true_to(stats.beta(a, b))


ROUGH_T = pytest.mark.xfail(
    np.lib.NumpyVersion(scipy.__version__) < "1.17.0",
    reason="SciPy's own t quantile is too rough to check some cells by, so those are left to it",
)


@pytest.mark.parametrize(
    "law", [stats.gamma(2.5), stats.beta(2, 5), pytest.param(stats.t(7.5), marks=ROUGH_T)]
)
def test_usual_laws_need_scipy_for_hardly_any_value(law):
    z = np.random.default_rng(7).normal(size=4096)
    x = LawQuantile.of(law)._tabulated(z)
    assert np.isnan(x).mean() < 0.01
    np.testing.assert_allclose(law.cdf(x[~np.isnan(x)]), ndtr(z[~np.isnan(x)]), atol=1e-13, rtol=0)


def test_equal_laws_share_a_table():
    one, same, other = (LawQuantile.of(stats.gamma(a))._tabulated for a in (2.5, 2.5, 2.6))
    assert one is same is not other


@given(st.floats(-5, 5), st.sampled_from([0.0, 1e-6]))
def test_a_kink_or_a_jump_is_never_smoothed_over(at, jump):
    def broken(z):
        return z + (z > at) * (jump or (z - at))

    z = np.linspace(-5.9, 5.9, 4001)
    x = Tabulated.of(broken, -6, 6)(z)
    assert np.isnan(x).mean() < 0.05
    assert np.nanmax(abs(x - broken(z))) < 1e-9


def test_it_has_no_value_outside_its_range():
    x = Tabulated.of(np.sinh, -2, 9)(np.array([-2.1, -1.9, 5.9, 6.1, np.nan, np.inf]))
    np.testing.assert_allclose(x, [np.nan, np.sinh(-1.9), np.sinh(5.9), *[np.nan] * 3], rtol=1e-13)


DISCRETE = {
    "Poisson": stats.poisson(3),
    "a wide Poisson": stats.poisson(1e4),
    "too wide for a table": stats.geom(1e-6),
    "a seldom hit": stats.bernoulli(1e-4),
    "shifted": stats.binom(12, 0.3, loc=-5),
    "shifted by a fraction": stats.binom(12, 0.3, loc=0.1),
    "both signs": stats.dlaplace(0.8),
    "atoms of one's own": stats.rv_discrete(values=([0.5, 1.25, 7], [0.2, 0.5, 0.3]))(),
}


@pytest.mark.parametrize("law", DISCRETE.values(), ids=DISCRETE)
def test_a_discrete_law_gives_scipys_atoms(law):
    z = np.r_[SCORES, -6.5, 6.5]
    # Only atoms beyond a million may be off by one.
    np.testing.assert_allclose(LawQuantile.of(law)(z), law.ppf(ndtr(z)), rtol=1e-6)


@given(st.integers(1, 300), st.floats(1e-3, 0.999))
def test_a_binomial_law_needs_scipy_for_no_usual_value(n, p):
    z = np.random.default_rng(7).uniform(-4, 4, 500)
    law = stats.binom(n, p)
    assert np.array_equal(LawQuantile.of(law)._tabulated(z), law.ppf(ndtr(z)))
