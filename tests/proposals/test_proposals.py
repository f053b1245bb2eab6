"""One contract for all the basic proposals, and what is particular to each."""

import pickle
from dataclasses import FrozenInstanceError

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from qmcpy.util import ParameterError
from scipy import stats
from scipy.special import logsumexp

from qmcpy_ais.kernels.maps import bend
from qmcpy_ais.proposals import Chain, Mixture, Normal, Shear, Spline, Turn
from qmcpy_ais.proposals.base import log_sum_exp

seeds = st.integers(0, 2**32 - 1)


def spline(d, k, seed=7, wildness=0.3):
    rng = np.random.default_rng(seed)
    knots = np.exp(wildness * rng.normal(size=(k, 9))).cumsum(1)
    slopes = np.exp(wildness * rng.normal(size=(k, 9)))
    slopes[:, [0, -1]] = 1.2  # so that the weights have a variance
    return Spline(d, 3.0, knots - knots.mean(1, keepdims=True), slopes)


def noise(n, d, seed=7):
    return np.random.default_rng(seed).normal(size=(n, d))


# Scales above 1 bound the weights, so that a few thousand points give tight means.
NORMAL, TURN = Normal(3, loc=[0.7, -0.3, 0], scale=[1.3, 1.2, 1]), Turn(noise(2, 3))
CHAIN = Chain.of(spline(3, 2), NORMAL, TURN)
MIXTURE = Mixture((CHAIN, Normal(3, loc=-1), Normal(3, scale=2)), [3, 2, 1])
INVERTIBLE = {
    "nominal": Chain(3),
    "normal": NORMAL,
    "turn": TURN,
    "spline": spline(3, 3),
    "chain": CHAIN,
}
ALL = INVERTIBLE | {
    "mixture": MIXTURE,
    "turned mixture": Chain.of(MIXTURE, TURN),
    "nested mixture": Mixture((MIXTURE, NORMAL), [1, 1]),
    "empty component": Mixture((NORMAL, TURN, CHAIN, NORMAL), [0, 1, 1, 0]),
}
each_proposal = pytest.mark.parametrize("proposal", ALL.values(), ids=ALL)
each_invertible = pytest.mark.parametrize("proposal", INVERTIBLE.values(), ids=INVERTIBLE)
NETS = np.stack([stats.qmc.Sobol(3, seed=k).random(2**12) for k in range(16)]).reshape(-1, 3)


def moments(z, log_weight):
    """The weighted means of 1, z₁, z₂² and cos z₃ less their true values, and standard errors."""
    values = np.stack([np.ones(len(z)), z[:, 0], z[:, 1] ** 2, np.cos(z[:, 2])])
    means = (values * np.exp(log_weight)).reshape(4, 16, -1).mean(2)
    return abs(means.mean(1) - [1, 0, 1, np.exp(-0.5)]), stats.sem(means, axis=1)


@each_proposal
def test_weights_give_back_the_standard_normal(proposal):
    """False alarms: 4e-6 for each mean (Student t)."""
    errors, standard_errors = moments(*proposal.sample(NETS))
    assert (errors <= 7 * standard_errors).all()
    assert standard_errors.max() < 3e-3


def test_weights_of_another_proposal_are_caught():
    z, _ = MIXTURE.sample(NETS)
    errors, standard_errors = moments(z, Mixture(MIXTURE.components, [3, 2, 1.2]).log_weight(z))
    assert (errors > 7 * standard_errors).any()


@each_proposal
def test_log_weight_agrees_with_push(proposal):
    z, log_weight = proposal.push(3 * noise(500, 3))
    before = z.copy()
    assert_allclose(proposal.log_weight(z), log_weight, atol=1e-10)
    assert_array_equal(z, before)


@each_invertible
def test_pull_undoes_push(proposal):
    start = np.vstack([3 * noise(500, 3), np.linspace(-3, 3, 9)[:, None] * np.ones(3)])
    z, log_weight = proposal.push(start.copy())
    before = z.copy()
    back, again = proposal.pull(z)
    assert_allclose(back, start, atol=1e-11)
    assert_allclose(again, log_weight, atol=1e-10)
    assert_array_equal(z, before)


@each_invertible
def test_density_is_that_of_the_numerical_jacobian(proposal):
    for start in 2 * noise(10, 3):
        ahead, behind = (proposal.push(start + step * np.eye(3))[0] for step in (1e-6, -1e-6))
        expected = stats.norm.logpdf(start).sum() - np.linalg.slogdet((ahead - behind) / 2e-6)[1]
        z = proposal.push(start[None].copy())[0]
        assert proposal.log_density(z)[0] == pytest.approx(expected, abs=1e-6)


@each_proposal
def test_corners_of_the_cube_give_finite_points(proposal):
    u = np.array([[0.0, 0, 0], [1, 1, 1], [0.5, 1e-300, 1], [5 / 6, 0.5, 0.5]])
    before = u.copy()
    assert all(np.isfinite(each).all() for each in proposal.sample(u))
    assert_array_equal(u, before)


@each_proposal
def test_no_points_is_no_error(proposal):
    z, log_weight = proposal.sample(np.empty((0, 3)))
    assert z.shape == (0, 3) and log_weight.shape == proposal.log_weight(z).shape == (0,)


@each_proposal
def test_is_a_value(proposal):
    with pytest.raises(FrozenInstanceError):
        proposal.d = 4
    assert pickle.loads(pickle.dumps(proposal)).fingerprint() == proposal.fingerprint()
    assert sum(each.fingerprint() == proposal.fingerprint() for each in ALL.values()) == 1


def test_arrays_are_copied_and_read_only():
    loc = np.ones(2)
    proposal = Normal(2, loc=loc)
    loc[0] = 5
    assert proposal.loc[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        proposal.loc[0] = 5


def test_normal_and_mixture_densities_are_scipys():
    z, parts = 3 * noise(100, 3), (NORMAL, Normal(3, loc=2, scale=0.1))
    logs = [stats.norm(each.loc, each.scale).logpdf(z).sum(1) for each in parts]
    assert_allclose(NORMAL.log_density(z), logs[0])
    expected = logsumexp(logs, axis=0, b=[[0.25], [0.75]])
    assert_allclose(Mixture(parts, [1, 3]).log_density(z), expected)


@given(st.integers(1, 12), st.integers(1, 9), seeds)
def test_normal_components_weigh_together_as_they_do_one_by_one(d, count, seed):
    rng, parts = np.random.default_rng(seed), []
    for k in rng.integers(d + 1, size=count):
        scale = np.append(10 ** rng.uniform(-4, 0.5, k), [10 ** rng.uniform(-1.5, 0.5)] * (d - k))
        normal = Normal(d, loc=rng.normal(size=d) * 4, scale=scale)
        parts.append(Chain.of(normal, Turn(rng.normal(size=(k, d)))) if k % 2 else normal)
    mixture = Mixture((*parts, spline(d, 1)), rng.random(count + 1) + 0.01)
    z, log_weight = mixture.push(noise(200, d, seed))
    singly = np.array([-each.log_weight(z) for each in mixture.components])
    assert_allclose(log_weight, -logsumexp(singly, 0, mixture.shares[:, None]), atol=1e-8)


def test_a_mixture_knows_which_components_are_normal_laws():
    assert (
        Mixture((NORMAL, Chain(3), Chain.of(NORMAL, TURN), CHAIN), [1, 1, 1, 1]).normal_count == 3
    )


def test_far_components_keep_their_weights_in_logs():
    far = Mixture((Normal(1, loc=-50), Normal(1, loc=50)), [1, 1])
    z, log_weight = far.sample(np.array([[0.25], [0.75]]))
    assert_allclose(z[:, 0], [-50, 50])
    assert_allclose(log_weight, -1250 + np.log(2))


def test_each_component_gets_its_exact_share_of_a_net():
    mixture = Mixture(tuple(Normal(3, loc=100 * k) for k in range(3)), [5, 2, 1])
    z, _ = mixture.sample(NETS[:256])
    assert_array_equal(np.bincount(np.round(z[:, 0] / 100).astype(int)), [160, 64, 32])


@given(st.sampled_from([1, 2, 30, 37, 120]), st.integers(1, 6), seeds)
def test_turn_is_orthogonal_and_leads_with_its_directions(d, k, seed):
    directions = noise(min(k, d), d, seed)
    turn = Turn(directions)
    axes, log_weight = turn.push(np.eye(d))
    assert_allclose(axes @ axes.T, np.eye(d), atol=1e-13)
    assert_allclose(turn.pull(axes)[0], np.eye(d), atol=1e-13)
    assert_allclose(turn.axes, axes, atol=1e-13)
    along = directions @ axes.T  # Gram–Schmidt makes this lower triangular
    assert_allclose(np.triu(along, 1), 0, atol=1e-12)
    assert (along.diagonal() > 0).all() and not log_weight.any()


@pytest.mark.parametrize(
    "directions",
    [[[0, 0, 0]], [[1, 2, 3], [2, 4, 6]], [[-1, 0, 0]], [[1e-200, 1e-200, 0]], [[1e200, 0, 1e200]]],
    ids=str,
)
def test_degenerate_directions_still_turn(directions):
    axes = Turn(directions).axes
    assert_allclose(axes @ axes.T, np.eye(3), atol=1e-14)


@given(st.integers(1, 20), seeds)
def test_wild_splines_are_monotone_and_invertible(k, seed):
    proposal = spline(20, k, seed, wildness=2)
    start = np.linspace(-6, 6, 241)[:, None] * np.ones(20)
    z, log_weight = proposal.push(start.copy())
    assert (np.diff(z, axis=0) > 0).all()
    assert_array_equal(z[:, k:], start[:, k:])
    back, again = proposal.pull(z)
    assert_allclose(back, start, atol=1e-8)
    assert_allclose(again, log_weight, atol=1e-6)


def test_spline_density_is_continuous_at_its_knots():
    proposal = spline(1, 1, wildness=1)
    left, right = (proposal.log_density(proposal.knots.T + step) for step in (-1e-9, 1e-9))
    assert_allclose(left, right, atol=1e-5)


def test_chain_is_flat_and_applies_its_first_link_first():
    chain = Chain.of(Chain.of(Normal(1, loc=1), Chain(1)), Normal(1, scale=2))
    assert len(chain.steps) == 2 and str(chain) == "shift 1 -> scale 2"
    z = noise(20, 1)
    assert_allclose(chain.log_density(z), stats.norm(2, 2).logpdf(z[:, 0]))


def test_log_sum_exp_is_scipys():
    terms = np.array([[-np.inf, 1e4, -1e4, 0], [-np.inf, 1e4, -np.inf, 1]])
    assert_allclose(log_sum_exp(terms), logsumexp(terms, axis=0))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Normal(0), "d=0"),
        (lambda: Normal(2, scale=0), "scale"),
        (lambda: Normal(2, loc=[1, 2, 3]), "loc"),
        (lambda: Normal(2, loc=np.nan), "NaN"),
        (lambda: Turn(np.ones((3, 2))), "directions"),
        (lambda: Turn([[np.inf, 0]]), "finite"),
        (lambda: Mixture((NORMAL, TURN), [1]), "shares"),
        (lambda: Mixture((NORMAL, TURN), [2, -1]), "shares"),
        (lambda: Mixture((NORMAL, TURN), [0, 0]), "shares"),
        (lambda: Mixture((NORMAL, TURN), [1, np.inf]), "shares"),
        (lambda: Mixture((), []), "components"),
        (lambda: Mixture((NORMAL, Normal(2)), [1, 1]), "dimension"),
        # Kernels do not check their indices, so these would write outside an array.
        (lambda: Chain.of(Normal(2), NORMAL), "dimension"),
        (lambda: NORMAL.sample(np.full((4, 1), 0.5)), "shape"),
        (lambda: Spline(1, 3, [[0, 1], [0, 1]], np.ones((2, 2))), "knots"),
        (lambda: Spline(1, 3, [[0, 1, 2]], [[1, 1]]), "slopes"),
        (lambda: Spline(1, 3, [[0, 2, 1]], [[1, 1, 1]]), "knots"),
        (lambda: Spline(1, 3, [[0, 1, 2]], [[1, -1, 1]]), "slopes"),
    ],
)
def test_bad_input_is_refused(make, cause):
    with pytest.raises(ParameterError, match=cause):
        make()


@pytest.mark.parametrize(
    "proposal", [Normal(4096, loc=1), Spline(3, 1.0, [[0, 1]] * 3, [[1, 1]] * 3), Shear(4, [1] * 3)]
)
def test_points_of_too_few_coordinates_never_reach_a_kernel(proposal):
    with pytest.raises(ParameterError, match=r"shape \(64, 2\)"):
        proposal.push(np.zeros((64, 2)))


@pytest.mark.parametrize(("edge", "noise"), [(5e-324, 1.0), (np.inf, 1.0), (1.0, np.nan)])
def test_a_spline_stays_within_its_knots_whatever_the_numbers(edge, noise):
    spline = Spline(1, edge, [[0, 1, 2]], [[1, 1, 1]])
    checked = numba.njit(boundscheck=True, error_model="numpy")(bend.py_func)
    checked(edge, spline.knots, spline.slopes, points := np.full((4, 1), noise), np.zeros((2, 4)))
    assert np.isnan(points).all()
