"""The polynomial density, and Cauchy's law under the stretch of Lebesgue's measure."""

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr

from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.proposals.density import Coordinatewise
from qmcpy_ais.proposals.polynomial import MOST_DEGREE, Polynomial
from qmcpy_ais.proposals.tail_densities import StretchedCauchy

ROOTS = st.lists(st.integers(-9, 9), min_size=1, max_size=MOST_DEGREE + 1).filter(any)
NOISE = np.linspace(-9, 9, 721)[:, None]


def polynomial(root):
    return Coordinatewise(1, (0,), Polynomial(np.array([root], dtype=float)))


@given(ROOTS)
def test_a_polynomial_density_is_sampled_by_its_own_distribution_function(root):
    square = Chebyshev(root, domain=[0, 1]) ** 2
    density = 0.999 * square / square.integ(lbnd=0)(1) + 0.001
    z, log_weight = polynomial(root).push(NOISE.copy())
    assert_allclose(density.integ(lbnd=0)(ndtr(z)), ndtr(NOISE), atol=2e-14)
    assert_allclose(np.exp(-log_weight), density(ndtr(z[:, 0])), rtol=1e-9)


@given(ROOTS)
def test_both_its_tails_keep_their_digits(root):
    proposal = polynomial(root)
    noise = 3 * NOISE
    assert_allclose(proposal.pull(proposal.push(noise.copy())[0])[0], noise, atol=1e-9)


@given(ROOTS)
def test_its_points_do_not_depend_on_each_other(root):
    proposal = polynomial(root)
    assert_array_equal(
        proposal.push(NOISE.copy())[0][300:303], proposal.push(NOISE[300:303].copy())[0]
    )


@pytest.mark.parametrize("root", [[0, 0], [1] * (MOST_DEGREE + 2)])
def test_a_root_that_makes_no_density_is_refused(root):
    with pytest.raises(ValueError, match="root"):
        polynomial(root)


def cauchy(measure):
    space = read_measure(qp.Lebesgue(measure))
    return space, Coordinatewise(1, (0,), StretchedCauchy([2.0], [0.5], *space.stretches(1)))


def test_the_stretched_law_is_cauchys_in_the_measures_own_coordinate():
    space, proposal = cauchy(qp.Gaussian(qp.Lattice(1)))
    noise = NOISE * 0.7  # out to 1e10, and so far beyond the edge
    z, log_weight = proposal.push(noise.copy())
    x, log_volume = space.points(z)
    law = stats.cauchy(0.5, 2)
    assert_allclose(np.minimum(law.cdf(x), law.sf(x)), ndtr(-abs(noise)), rtol=1e-5)
    assert_allclose(log_weight + log_volume, -law.logpdf(x[:, 0]), atol=1e-7)
    assert_allclose(proposal.pull(z)[0], noise, atol=1e-9)


def test_its_weights_hardly_jump_at_the_edge_of_a_marginal():
    space, proposal = cauchy(qp.SciPyWrapper(qp.Lattice(1), [stats.expon()]))
    z = 30 + np.array([[-1e-6], [1e-6]])
    logs = proposal.log_weight(z) + space.points(z)[1]
    assert logs[0] == pytest.approx(logs[1], abs=1e-4)
