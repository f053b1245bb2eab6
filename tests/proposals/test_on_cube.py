"""A density on the cube gives the same points with and without the trip through normal space."""

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st

import qmcpy_ais as qa
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.model.spaces import UniformBox

U = np.vstack([np.random.default_rng(7).random((50, 3)), [1e-12, 0.5, 1 - 1e-9]])
CUBE = qp.CustomFun(qp.Uniform(qp.Lattice(3, seed=7)), lambda x: x.sum(-1))
WRAPPERS = {
    "power": lambda: qa.PowerTransformed(CUBE, 1.5),
    "sine": lambda: qa.Periodized(CUBE, "sine"),
    "korobov": lambda: qa.Periodized(CUBE, "korobov", 2),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@given(lower=st.sampled_from([0.0, -3.0, 5.0]), width=st.sampled_from([1.0, 3.0, 1e6]))
def test_both_ways_agree(wrap, lower, width):
    proposal, box = wrap().proposal, UniformBox(np.full(3, lower), np.full(3, lower + width))
    assert proposal.on_cube(U.copy()) is not None
    z, log_weight = proposal.push(normal_quantile(U))
    x, short_log_weight, _ = box.through(proposal, U.copy())
    np.testing.assert_allclose(x, box.points(z)[0], rtol=1e-9, atol=1e-15 * abs(lower))
    np.testing.assert_allclose(short_log_weight, log_weight, atol=1e-6)
    assert ((lower < x) & (x < lower + width)).all()
