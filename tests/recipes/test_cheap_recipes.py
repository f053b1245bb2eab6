"""The recipes that need little more than the first block: turns and tilts."""

import inside
import numpy as np
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from judging import converge, usually
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.recipes.turns import bridge_axes
from qmcpy_ais.searches.active_subspace import pooled_directions


@given(dates=st.integers(1, 70), factors=st.integers(1, 4))
def test_a_bridge_is_orthonormal_and_its_first_axes_move_the_ends(dates, factors):
    axes = bridge_axes(dates * factors, factors)
    assert_allclose(axes @ axes.T, np.eye(len(axes)), atol=1e-12)
    ends = axes.reshape(len(axes), dates, factors).sum(1)
    assert_allclose(ends, np.sqrt(dates) * np.eye(len(axes), factors), atol=1e-12)


def normals(d, seed):
    return qp.Gaussian(qp.DigitalNetB2(d, seed=seed))


def call_on_normal(spread, strike):
    """Bachelier's formula."""
    return spread * stats.norm.pdf(strike / spread) - strike * ndtr(-strike / spread)


def is_turn(data):
    return "turn" in str(data.proposal) and "mixture" not in str(data.proposal)


def test_a_surface_on_two_paths_that_are_built_date_by_date(judge):
    """The untouched integrand takes over 200,000 evaluations."""
    dates, strikes = np.array([8, 16, 32]), np.array([-2.0, 0, 2, 4])

    def surface(z):
        paths = np.moveaxis(z.reshape(-1, 32, 2).cumsum(1)[:, dates - 1], 0, -1)
        return np.maximum(paths[:, :, None] - strikes[:, None], 0)

    exact = np.repeat(call_on_normal(np.sqrt(dates)[:, None], strikes)[:, None], 2, axis=1)

    def build(seed):
        return qp.CustomFun(normals(64, seed), surface, dimension_indv=(3, 2, 4))

    judge(build, exact, 2**16, expect=is_turn, abs_tol=6e-3)


ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 3)))[0]


def test_outputs_in_different_units_on_a_few_hidden_factors(judge):
    units = np.array([1e-3, 1, 1e4])[:, None]

    def straddles(z):
        return units * abs(z @ ROTATION - 0.3).T

    exact = units[:, 0] * (2 * call_on_normal(1, 0.3) + 0.3)

    def build(seed):
        return qp.CustomFun(normals(40, seed), straddles, dimension_indv=3)

    judge(build, exact, 2**16, expect=is_turn, rel_tol=1e-3)


@usually
def test_wide_differences_see_a_jump_that_fine_ones_miss(seed):
    direction = np.isin(np.arange(40), [5, 17, 31]) / np.sqrt(3)
    digital = qp.CustomFun(normals(40, seed), lambda z: 1.0 * (z @ direction > 0.2))
    budget = inside.pilot_budget(digital, 2**13)
    points = np.random.default_rng(seed).standard_normal((32, 40))
    assert pooled_directions(budget, lambda sample: sample.values, points, None) is None
    axes = pooled_directions(budget, lambda sample: sample.values, points, 0.7)
    assert abs(axes[0] @ direction) > 0.99


def test_a_barrier_on_the_first_date_of_a_path_in_principal_components(judge):
    def build(seed):
        paths = qp.BrownianMotion(qp.DigitalNetB2(6, seed=seed), t_final=6)
        return qp.CustomFun(paths, lambda w: (w[..., 0] > -0.3) * (5 + w[..., -1]))

    judge(build, 5 * ndtr(0.3) + stats.norm.pdf(0.3), 2**16, expect=is_turn, rel_tol=5e-4)


def corner_peak(seed):
    return qp.CustomFun(qp.Uniform(qp.DigitalNetB2(3, seed=seed)), lambda x: (1 + x.sum(-1)) ** -4)


def test_a_smooth_integrand_on_a_box_gets_a_tilt(judge):
    judge(corner_peak, 1 / 24, 2**17, lambda data: "tilt" in str(data.proposal), rel_tol=3e-5)


@usually
def test_a_tilt_can_be_stored(seed, tmp_path):
    proposal = converge(corner_peak(seed), 1 / 24, rel_tol=1e-4).proposal
    assert "tilt" in str(proposal)
    qa.save_proposal(proposal, tmp_path / "tilt.zip")
    assert qa.load_proposal(tmp_path / "tilt.zip").fingerprint() == proposal.fingerprint()
