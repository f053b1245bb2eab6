"""The kernels for the normal law and for Student's, beside SciPy's functions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from qmcpy_ais.kernels.normal_cdf import log_normal_cdf, normal_cdf, quantile_of_log
from qmcpy_ais.kernels.student import log_student_density, student_quantile, student_score

SCORES = np.linspace(-37, 37, 2961)


def test_the_normal_distribution_function_keeps_its_lower_tail():
    error = abs(normal_cdf(SCORES) / special.ndtr(SCORES) - 1)
    assert (error < 1e-15 * (4 + np.minimum(SCORES, 0) ** 2)).all()


def test_its_ends_and_its_middle_are_exact():
    z = np.array([-np.inf, -1e200, -40, 0, 40, 1e200, np.inf, np.nan])
    np.testing.assert_array_equal(normal_cdf(z), [0, 0, 0, 0.5, 1, 1, 1, np.nan])


def test_it_takes_any_layout_and_leaves_its_argument():
    z = np.random.default_rng(7).normal(size=(5, 6))
    before = z.copy()
    np.testing.assert_allclose(normal_cdf(z.T[::2]), special.ndtr(z.T[::2]), rtol=1e-14)
    assert np.array_equal(z, before)


def test_its_log_has_all_digits_in_both_tails():
    z = np.r_[-1e3, -50, SCORES]
    np.testing.assert_allclose(log_normal_cdf(z), special.log_ndtr(z), rtol=1e-12)


@given(st.floats(-500, 37))
def test_the_quantile_of_the_log_is_its_inverse(z):
    assert quantile_of_log(log_normal_cdf(np.array([z]))) == pytest.approx(z, rel=1e-11, abs=1e-14)


@given(st.floats(1, 500))
def test_a_quantile_of_students_law_has_the_tail_of_its_score(df):
    z = np.linspace(-20, 20, 203)
    t = student_quantile(df, z)
    assert (np.sign(t) == np.sign(z.round(9)))[abs(z) > 1e-9].all()
    np.testing.assert_allclose(special.stdtr(df, -abs(t)), special.ndtr(-abs(z)), rtol=1e-7)
    np.testing.assert_allclose(student_score(df, t), z, atol=1e-7)


@given(st.floats(1, 500), st.floats(-1e6, 1e6))
def test_students_density(df, t):
    assert log_student_density(df, t) == pytest.approx(stats.t(df).logpdf(t), rel=1e-11)
