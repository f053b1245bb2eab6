"""Student's law and its copula give QMCPy's points, and reach further into the tails."""

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from judging import converge
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.model.student import Student

SHAPE = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]])
CENTRE = np.array([1.0, -2.0, 0.0])


def law(df, kind=qp.StudentT):
    return kind(qp.DigitalNetB2(3, seed=7), CENTRE, 4 * SHAPE, df)


def copula(df):
    return qp.StudentTCopula(qp.DigitalNetB2(3, seed=7), [stats.expon()] * 3, SHAPE, df)


@pytest.mark.parametrize("build", [law, copula])
@given(df=st.floats(1, 100))
def test_the_points_are_qmcpys(build, df):
    measure, z = build(df), np.random.default_rng(7).normal(size=(64, 3))
    x = read_measure(measure).points(z)[0]
    np.testing.assert_allclose(x, measure._transform(ndtr(z)), rtol=1e-6, atol=1e-6)


def test_a_law_with_its_own_transform_keeps_it():
    class Folded(qp.StudentT):
        def _transform(self, x):
            return abs(super()._transform(x))

    assert isinstance(read_measure(law(5)), Student)
    assert (read_measure(law(5, Folded)).points(-np.ones((2, 3)))[0] > 0).all()


@pytest.mark.parametrize("level", [10.0, 1e5])
def test_the_far_tail_of_the_law(level):
    """The second is beyond the reach of the unit cube."""
    event = qa.RareEvent(law(5), lambda x: level - (x[:, 0] - 1) / 2)
    converge(event, stats.t(5).sf(level), rel_tol=0.02)


def test_a_marginal_of_the_copula_keeps_its_far_tail():
    event = qa.RareEvent(copula(4), lambda x: 50 - x[:, 0])
    converge(event, np.exp(-50), rel_tol=0.02)
