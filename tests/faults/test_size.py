"""Large inputs take memory and evaluations in proportion, or are refused before any work."""

import tracemalloc

import numpy as np
import pytest
import qmcpy as qp
from judging import (
    usually,
)
from long_runs import Counted
from ordinary import assert_right, net, normals
from qmcpy.util import ParameterError

import qmcpy_ais as qa


@pytest.mark.slow
def test_laplaces_approximation_does_not_hold_all_its_points():
    """In 500 dimensions they would take 1 GB, and their copies as much again."""
    model = qa.Evidence(normals(500), lambda x: -((x - 1) ** 2).sum(1) / 2)
    tracemalloc.start()
    try:
        assert_right(model, 500 * (-0.25 - np.log(2) / 2), abs_tol=0.05, n_limit=2**23)
        assert tracemalloc.get_traced_memory()[1] < 6e8
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.cost
@usually
def test_a_smooth_integrand_in_10000_dimensions_is_not_searched_as_a_rare_one(seed):
    weights = 1 / np.arange(1, 10_001)
    f = qp.CustomFun(qp.Uniform(net(10_000, seed)), lambda u: np.exp((u - 0.5) @ weights))
    data = assert_right(f, np.prod(np.sinh(weights / 2) / (weights / 2)), rel_tol=1.5e-4)
    assert data.n_total - data.n < 15_000


@pytest.mark.parametrize("learn", [qa.Periodized, qa.tune, qa.CubQMCAdaptiveIS])
def test_too_many_outputs_are_refused_before_any_evaluation(learn):
    with pytest.raises(ParameterError, match="16,385 outputs"):
        learn(qp.CustomFun(qp.Uniform(qp.Lattice(2, seed=1)), g := Counted(), 2**14 + 1))
    assert g.calls == 0
