"""Learning for the error of a ratio or another combination, rather than for each output."""

import numpy as np
import pytest
import qmcpy as qp
from ordinary import normals
from scipy import stats

import qmcpy_ais as qa


@pytest.mark.parametrize(
    ("g", "value"),
    [
        (lambda z: 1.0 * (z.sum(1) > 7), stats.norm(5 / 3, (5 / 3) ** 0.5).sf(7)),
        (lambda z: np.exp(2 * z.sum(1)), np.exp(20 / 3)),
    ],
    ids=["tail probability", "exponential moment"],
)
def test_a_posterior_mean_that_lies_in_its_tail(g, value, judge):
    def build(seed):
        return qa.SelfNormalized(normals(5, seed), g, lambda z: -((z - 0.5) ** 2).sum(1))

    judge(build, value, 80_000, rel_tol=2e-2)


class Book(qp.CustomFun):
    """The sum of two outputs."""

    def __init__(self, g, seed):
        super().__init__(normals(8, seed), g, 2)
        self.d_comb = ()

    def bound_fun(self, low, high):
        return low.sum(0), high.sum(0)


def test_an_output_that_hardly_moves_the_solution_gets_no_share_of_the_proposal(judge):
    def g(z):
        return np.maximum([z.sum(1) / 8**0.5 - 2, 1e-6 * (z[:, 0] - z[:, 1]) / 2**0.5], 0)

    value = stats.norm.pdf(2) - 2 * stats.norm.sf(2) + 1e-6 * stats.norm.pdf(0)
    judge(lambda seed: Book(g, seed), value, 100_000, rel_tol=1e-4)


def test_sensitivity_indices(judge):
    def build(seed):
        return qp.SensitivityIndices(qp.CustomFun(normals(3, seed), lambda z: z @ [3, 2, 0.1]))

    judge(build, np.array([[9, 4, 0.01]] * 2) / 13.01, 300_000, abs_tol=5e-3)
