"""Triangular maps and their mixtures draw from the densities that they claim."""

from dataclasses import replace

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given, settings
from hypothesis import strategies as st
from qmcpy.util import ParameterError
from scipy import stats
from transports import any_map, any_transport

from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.proposals.transport import FREEDOM, TAILED, Coordinates, Transport
from qmcpy_ais.proposals.triangular import Triangular


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 5), st.integers(0, 2**32))
def test_pull_inverts_push_and_knows_its_jacobian(d, seed):
    rng = np.random.default_rng(seed)
    one, noise = any_map(d, rng), rng.normal(size=(1, d))
    back, log_jacobian = one.pull(one.push(noise))
    assert back == pytest.approx(noise, abs=1e-8)
    slopes = (one.push(noise + 1e-6 * np.eye(d)) - one.push(noise - 1e-6 * np.eye(d))) / 2e-6
    assert log_jacobian[0] == pytest.approx(-np.linalg.slogdet(slopes)[1], abs=1e-5)


@pytest.mark.parametrize("d", [1, 2, 4])
def test_weighted_points_have_the_moments_of_the_normal_law(d):
    z, log_weight = any_transport(d, seed=d).sample(qp.DigitalNetB2(d, seed=7)(2**15))
    moments = np.exp(log_weight) @ np.column_stack([z[:, 0] ** 0, z[:, -1], z[:, -1] ** 2]) / 2**15
    assert moments == pytest.approx([1, 0, 1], abs=0.02)


def test_a_component_is_a_normal_law_and_a_t_law():
    centre, factor = np.array([1.0, -2]), np.array([[2, 1], [0, 0.5]])
    one, shape = Transport(Coordinates(), (Triangular(centre, factor),), [1]), factor.T @ factor
    z = np.random.default_rng(7).normal(0, 10, (50, 2))
    density = (1 - TAILED) * stats.multivariate_normal(centre, shape).pdf(z)
    density += TAILED * stats.multivariate_t(centre, shape, FREEDOM).pdf(z)
    assert one.log_density(z) == pytest.approx(np.log(density))


def test_a_term_in_a_later_coordinate_is_refused():
    one = any_map(2, np.random.default_rng(7))
    circular = replace(one.conditionals[0], terms=np.array([[1, 0, 0, 0]] * 3))
    with pytest.raises(ParameterError, match="earlier ones"):
        replace(one, conditionals=(circular, one.conditionals[1]))


def test_coordinates_are_x_on_a_line_its_log_on_a_half_line_and_else_z():
    laws = [stats.norm(3, 2), stats.cauchy(), stats.beta(2, 3), stats.halfcauchy()]
    space = read_measure(qp.SciPyWrapper(qp.DigitalNetB2(4), laws))
    z = np.random.default_rng(7).normal(0, 1.3, (200, 4))
    w, x = space.unconstrained.of(z)[0], space.points(z)[0]
    assert (w[:, [0, 2]] == z[:, [0, 2]]).all()
    for ours, theirs in ((w[:, 1], x[:, 1]), (w[:, 3], np.log(x[:, 3]))):
        assert ours / theirs == pytest.approx(np.median(ours / theirs), rel=1e-2)
    assert space.unconstrained.back(w)[0] == pytest.approx(z)
