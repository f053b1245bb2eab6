"""Each density against its own calculus, and against formulas that share no code with it."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from qmcpy.util import ParameterError
from scipy import stats
from scipy.special import betainc, log_ndtr, ndtr

from qmcpy_ais.proposals.cube_densities import MOST_RATE, Tilted
from qmcpy_ais.proposals.densities import log10_second_moment, periodizing, powered
from qmcpy_ais.proposals.density import Coordinatewise

SCALES = {
    "sine": st.integers(1, 8),
    "korobov": st.integers(1, 8),
    "normal": st.floats(1.01, 8),
    "logistic": st.floats(0.3, 4),
    "t": st.floats(0.3, 4),
    "gamma": st.floats(1.01, 10),
    "power": st.floats(-0.9, 5),
    "tilt": st.floats(-MOST_RATE, MOST_RATE),
}
PERIODIZING = [name for name in SCALES if name not in ("power", "tilt")]
ENDS = np.array([0, 5e-324, 1e-300, 1e-100, 1e-17, 1e-8, 0.5, 1 - 1e-8, 1 - 2.0**-53, 1])[:, None]
every_density = pytest.mark.parametrize("name", SCALES)


def make(name, scale, d=1):
    if name == "tilt":
        return Coordinatewise(d, tuple(range(d)), Tilted(np.full(d, scale)))
    return powered(d, scale) if name == "power" else periodizing(name, d, range(d), scale)


def push(proposal, noise):
    z, log_weight = proposal.push(np.array(noise, dtype=float)[:, None])
    return z[:, 0], log_weight


@every_density
@given(data=st.data())
def test_weights_integrate_to_one(name, data):
    noise, step = np.linspace(-25, 25, 2501, retstep=True)
    log_weight = push(make(name, data.draw(SCALES[name])), noise)[1]
    assert np.exp(log_weight + stats.norm.logpdf(noise)).sum() * step == pytest.approx(1, abs=1e-12)


@every_density
@given(data=st.data())
def test_map_and_jacobian_agree(name, data):
    proposal, noise = make(name, data.draw(SCALES[name])), np.linspace(-12, 12, 97)
    z, log_weight = push(proposal, noise)
    slope = (push(proposal, noise + 1e-5)[0] - push(proposal, noise - 1e-5)[0]) / 2e-5
    assert_allclose(log_weight, np.log(slope) + (noise**2 - z**2) / 2, rtol=1e-9, atol=1e-8)


@every_density
@given(data=st.data())
def test_pull_undoes_push(name, data):
    proposal, noise = make(name, data.draw(SCALES[name])), np.linspace(-20, 20, 161)
    z, log_weight = push(proposal, noise)
    kept = z.copy()
    back, same_weight = proposal.pull(z[:, None])
    assert_allclose(back[:, 0], noise, atol=1e-12)
    assert_allclose(same_weight, log_weight, rtol=1e-11, atol=1e-11)
    assert_array_equal(z, kept)


@every_density
@given(data=st.data())
def test_the_ends_of_the_cube_give_finite_values_in_order(name, data):
    z, log_weight = make(name, data.draw(SCALES[name])).sample(ENDS)
    assert np.isfinite(z).all()
    assert np.isfinite(log_weight).all()
    assert (np.diff(z[1:, 0]) >= 0).all()


@every_density
@given(data=st.data())
def test_each_coordinate_has_its_own_parameter(name, data):
    scales = data.draw(st.lists(SCALES[name], min_size=3, max_size=3))
    noise = np.random.default_rng(0).normal(scale=5, size=(50, 3))
    z, log_weight = make(name, scales, 3).push(noise.copy())
    alone = [push(make(name, scale), column) for scale, column in zip(scales, noise.T, strict=True)]
    assert_allclose(z.T, [each[0] for each in alone], rtol=1e-14)
    assert_allclose(log_weight, sum(each[1] for each in alone), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("name", PERIODIZING)
def test_only_the_chosen_coordinates_move(name):
    proposal = pickle.loads(pickle.dumps(periodizing(name, 4, [3, 1], [2, 3])))
    noise = np.random.default_rng(0).normal(size=(20, 4))
    z = proposal.push(noise.copy())[0]
    assert proposal.periodic == {1, 3}
    assert str(proposal).startswith(name)
    assert_array_equal(z[:, ::2], noise[:, ::2])
    assert_allclose(z[:, 3], push(make(name, 2), noise[:, 3])[0])
    assert_allclose(proposal.pull(z)[0], noise, atol=1e-13)


@pytest.mark.parametrize("name", PERIODIZING)
def test_weights_vanish_on_the_faces(name):
    assert np.exp(make(name, None).sample(np.array([[0.0], [1.0]]))[1]).max() < 1e-9


@pytest.mark.parametrize("order", range(1, 9))
def test_sine_and_korobov_are_beta_laws_to_the_last_digits(order):
    """Near 0, u − sin(2πu)/2π as it is written would have no digit left."""
    noise = np.linspace(-11, 0, 45)
    u, shape = ndtr(noise), (order + 1) / 2
    exact = {
        "sine": betainc(shape, shape, np.sin(np.pi * u / 2) ** 2),
        "korobov": stats.binom.sf(order, 2 * order + 1, u),
    }
    for name, psi in exact.items():
        z, log_weight = push(make(name, order), noise)
        assert_allclose(log_ndtr(z), np.log(psi), rtol=2e-14)
        mirrored, same_weight = push(make(name, order), -noise[:-1])
        assert_array_equal([-mirrored, same_weight], [z[:-1], log_weight[:-1]])


def test_the_usual_sine_transform_is_the_default():
    u = np.linspace(0.05, 0.95, 19)
    z, log_weight = make("sine", None).sample(u[:, None])
    assert_allclose(ndtr(z[:, 0]), u - np.sin(2 * np.pi * u) / (2 * np.pi), rtol=1e-13)
    assert_allclose(np.exp(log_weight), 1 - np.cos(2 * np.pi * u), rtol=1e-13)


@pytest.mark.parametrize(
    ("name", "nominal", "law"),
    [
        ("normal", stats.norm, stats.norm(scale=2)),
        ("logistic", stats.norm, stats.logistic(scale=2)),
        ("t", stats.norm, stats.t(5, scale=2)),
        ("gamma", stats.expon, stats.gamma(0.5, scale=2)),
        ("power", stats.uniform, stats.beta(3, 1)),
    ],
)
def test_points_follow_the_named_law(name, nominal, law):
    u = np.linspace(0.02, 0.98, 49)
    z, log_weight = make(name, 2).sample(u[:, None])
    x = law.ppf(u)
    assert_allclose(log_ndtr(z[:, 0]), nominal.logcdf(x), rtol=1e-9)
    assert_allclose(log_weight, nominal.logpdf(x) - law.logpdf(x), atol=1e-9)


def test_second_moments_match_closed_forms():
    assert log10_second_moment("sine", None, 12) == pytest.approx(12 * np.log10(1.5), abs=0.01)
    assert log10_second_moment("normal", [2, 3], 2) == pytest.approx(
        np.log10(4 / 7**0.5 * 9 / 17**0.5), abs=0.01
    )


def test_no_coordinates_is_the_nominal_law():
    assert periodizing("sine", 3, []).steps == ()


@pytest.mark.parametrize(
    ("name", "dims", "scale", "cure"),
    [
        ("cosine", [0], None, "Choose from"),
        ("sine", [3], None, "at most 2"),
        ("sine", [-1], None, "at least 0"),
        ("sine", [1, 1], None, "once"),
        ("sine", [True, False], None, "whole number"),
        ("sine", 2, None, "such as"),
        ("sine", [0], 2.5, "from 1 to 8"),
        ("korobov", [0], 9, "from 1 to 8"),
        ("normal", [0], 1, "above 1"),
        ("gamma", [0], 0.7, "above 1"),
        ("t", [0], 0, "above 0"),
        ("t", [0], np.nan, "finite"),
        ("t", [0, 1], [1, 2, 3], "list of 2"),
    ],
)
def test_bad_parameters_are_refused(name, dims, scale, cure):
    with pytest.raises(ParameterError, match=cure):
        periodizing(name, 3, dims, scale)
