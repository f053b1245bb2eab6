"""The kernel for logarithms, and the array forms of it and of the exponential."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmcpy_ais.kernels.elementary import exp, log


@given(st.lists(st.floats(), min_size=1, max_size=40))
def test_any_float_has_numpys_logarithm(values):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(log(np.array(values)), np.log(values), rtol=1e-15)


def test_logarithms_keep_their_digits_near_one_and_among_the_least_floats():
    steps = np.geomspace(1e-16, 0.9, 999)
    x = np.r_[1 - steps, 1, 1 + steps, np.geomspace(5e-324, 1e308, 999)]
    np.testing.assert_allclose(log(x), np.log(x), rtol=1e-15)


@pytest.mark.parametrize(("ours", "numpys"), [(exp, np.exp), (log, np.log)])
def test_an_argument_of_any_layout_is_left_alone_unless_it_may_be_overwritten(ours, numpys):
    x = np.random.default_rng(7).random((4, 6))
    before = x.copy()
    np.testing.assert_allclose(ours(x.T[::2]), numpys(x.T[::2]), rtol=1e-15)
    assert ours(x) is not x and np.array_equal(x, before)
    assert ours(x, overwrite=True) is x
