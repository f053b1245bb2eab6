"""`ais`, the call of AdaptiveIS.jl."""

import numpy as np
import pytest
from judging import (
    assert_near,
    usually,
)
from matplotlib.figure import Figure
from qmcpy.util import CubatureWarning, ParameterError, ParameterWarning
from scipy.special import ndtr, ndtri

import qmcpy_ais as qa

MEAN3 = 0.0151875
on_bound = pytest.mark.filterwarnings("ignore:theta ended on its bound")


def mean3(u):
    return u.mean(-1) >= 0.85


@on_bound
@pytest.mark.parametrize("accel", ["none", "directsub", "sa", "saa"])
@pytest.mark.parametrize("dimreduc", [False, True])
@pytest.mark.parametrize("t0", [0, 1, [0, 1, 0]])
@usually
def test_mean3_is_within_its_error_bar(t0, dimreduc, accel, seed):
    result = qa.ais(mean3, 3, t0=t0, accel=accel, dimreduc=dimreduc, seed=seed, vectorized=True)
    # Plain sampling has the half-width 3.15e-3.
    assert_near(result.solution, MEAN3, abs_tol=result.error)
    assert result.error < 3e-3
    assert result.mu.shape == (10**4,) and result.theta.shape == (10**4, 3)
    assert (abs(result.theta - t0) <= 0.5).all() and (result.theta[-1] > t0).all()
    assert (result.theta[-1, 0] == result.theta[-1, 2]) == dimreduc
    assert (result.lam == t0).all() == (accel == "none")


@on_bound
@pytest.mark.slow
def test_errors_are_standard_normal_over_seeds():
    """With 60 seeds each bound is 4.4 standard deviations away."""
    options = {"t0": 1, "lb": 1, "ub": 10, "accel": "saa", "dimreduc": True, "vectorized": True}
    runs = [qa.ais(mean3, 3, 1500, seed=seed, **options) for seed in range(60)]
    scores = [(each.solution - MEAN3) / each.std_error for each in runs]
    assert abs(np.mean(scores)) < 0.57 and 0.6 < np.std(scores) < 1.4


@on_bound
def test_is_the_manuals_recursion():
    n, rng = 40, np.random.default_rng(3)
    z, pilot = ndtri(rng.random(n)), ndtri(rng.random(500))

    def gradient(theta, z):
        return ndtr(z) ** 2 * np.exp(theta**2 / 2 - theta * z) * (theta - z)

    bound = max(np.mean(gradient(theta, pilot) ** 2) for theta in np.linspace(-0.5, 0.5, 5)) ** 0.5
    step, iterates, values = 0.5 / bound * np.sqrt((1 / np.arange(1, n + 1)).mean()), [0.0], []
    for point in z:
        mean = np.mean(iterates)
        values.append(ndtr(point + mean) * np.exp(-mean * point - mean**2 / 2))
        iterates.append(np.clip(iterates[-1] - step * gradient(iterates[-1], point), -0.5, 0.5))
    result = qa.ais(lambda u: u[0], 1, n, seed=3)
    assert result.mu == pytest.approx(np.cumsum(values) / np.arange(1, n + 1))
    assert result.theta[-1] == pytest.approx(mean)


@on_bound
def test_scalar_and_scaled_functions_give_the_same_path():
    calls = []
    options = {"accel": "sa", "seed": 0}
    scalar = qa.ais(lambda u: calls.append(u) or 2e170 * (np.mean(u) >= 0.7), 3, 1000, **options)
    vector = qa.ais(lambda u: u.mean(-1) >= 0.7, 3, 1000, vectorized=True, **options)
    assert scalar.theta == pytest.approx(vector.theta)
    assert scalar.error == pytest.approx(2e170 * vector.error)
    assert scalar.n_total == len(calls)


@usually
def test_high_dimension_needs_no_grid(seed):
    def f(u):
        return np.exp(u.sum(-1) / 10)

    result = qa.ais(f, 100, 2000, sampsize=20, accel="saa", seed=seed, vectorized=True)
    assert abs(result.solution - (10 * np.expm1(0.1)) ** 100) < result.error < 4


@usually
def test_warns_of_a_bound_and_not_of_an_optimum_inside(seed):
    with pytest.warns(ParameterWarning, match="bound ub"):
        qa.ais(mean3, 3, t0=1, accel="saa", dimreduc=True, seed=seed, vectorized=True)
    result = qa.ais(mean3, 3, lb=0, ub=2, accel="saa", dimreduc=True, seed=seed, vectorized=True)
    assert result.theta[-1] == pytest.approx(1.26, abs=0.15)


@usually
def test_warns_when_little_or_nothing_was_hit(seed):
    with pytest.warns(CubatureWarning, match="0 at all"):
        result = qa.ais(lambda u: 0 * u[:, 0], 2, accel="saa", seed=seed, vectorized=True)
    assert result.solution == 0 and result.error == np.inf
    with pytest.warns(CubatureWarning, match="A few points"):
        qa.ais(lambda u: u[:, 0] < 3e-4, 1, lb=0, ub=0, seed=seed, vectorized=True)


@on_bound
def test_plot_draws_the_path():
    result, axes = qa.ais(lambda u: u[0], 1, 100, seed=7), Figure().subplots()
    assert result.plot(axes) is axes
    assert (axes.lines[0].get_ydata() == result.mu).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t0": 2}, "names no laws"),
        ({"t0": [0, 1]}, "does not fit"),
        ({"lb": 0.1}, "no box"),
        ({"t0": 1, "lb": 0}, "above 0"),
        ({"accel": "fast"}, "Choose from"),
        ({"n": 2**30}, "too large"),
        ({"npart": 1}, "too small"),
        ({"f": lambda u: np.log(u[0] - 0.5)}, "f is nan"),
        ({"f": lambda u: u}, "one number"),
        ({"f": lambda u: 1j * u[0]}, "complex"),
        ({"f": lambda u: u.mean(), "vectorized": True}, "not vectorized"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(ParameterError, match=words):
        qa.ais(**{"f": mean3, "d": 3, "seed": 7, **options})
