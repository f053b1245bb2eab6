"""A user's function is taken as it is: its arrays, its NaN, its exceptions and its signature."""

import functools
import itertools

import numba
import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from judging import (
    assert_converged,
    assert_near,
)
from ordinary import assert_right, iid, net, normals, solve
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.model.margins import Indicators


class Buffered:
    """Functions that write their results into one shared array."""

    def __init__(self):
        self.memory = np.empty(2**16)

    def __call__(self, function):
        def buffered(x):
            values = np.asarray(function(x), dtype=float)
            out = self.memory[: values.size].reshape(values.shape)
            out[...] = values
            return out

        return buffered


@pytest.mark.parametrize("margins", [lambda x: [1 - x[0]], lambda x: [1 - x[0], 9 - x[1]]])
def test_a_model_of_one_point_may_reuse_its_output_array(margins):
    event = qa.RareEvent(normals(2, 3), Buffered()(margins), vectorized=False)
    assert_right(event, ndtr(-1), abs_tol=0.01)


def test_ais_may_be_given_a_function_that_reuses_its_array():
    options = {"lb": -3, "ub": 3, "seed": 1}
    plain = qa.ais(lambda u: u.prod(), 2, 200, **options)
    assert qa.ais(Buffered()(lambda u: [u.prod()]), 2, 200, **options).solution == plain.solution


def test_several_functions_may_share_one_array():
    shared = Buffered()
    first, second = shared(lambda x: x[:, 0] + 2), shared(lambda x: x[:, 0] ** 2)
    assert_right(qa.WhatIf(normals(1), [first, second]), [2, 1], abs_tol=0.01)
    assert_right(qa.SelfNormalized(normals(1), second, first), 2, abs_tol=0.01)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("on_error", ["raise", "safe", "failure"])
def test_a_margin_without_a_number_does_not_hide_one_that_has_failed(on_error, vectorized):
    def margins(x):
        return np.stack([3 - x[..., 0], np.sqrt(3.3 - x[..., 0]) + 1], axis=-1)

    event = qa.RareEvent(normals(2), margins, on_error=on_error, vectorized=vectorized)
    assert assert_right(event, ndtr(-3), rel_tol=2e-2).n_errors == 0


def test_each_threshold_is_judged_by_the_margins_that_have_a_number():
    def margins(x):
        return np.column_stack([3 - x[:, 0], np.where(x[:, 0] > 2.5, np.nan, 9)])

    event = qa.RareEvent(normals(2), margins, threshold=[0, 1], on_error="safe")
    assert_right(event, ndtr([-3, -2]), rel_tol=2e-2)


@given(arrays(float, (5, 3), elements=st.sampled_from([-1, 0.5, 2, np.nan, np.inf, -np.inf])))
def test_an_answer_is_open_just_if_the_missing_margins_could_change_it(margins):
    def failed(filled):
        indicators = Indicators(lambda x: filled, np.array([0.0, 1.0]), True)
        return indicators(np.zeros((5, 2)), np.ones(2, dtype=bool)).values

    worst, best = (failed(np.where(np.isnan(margins), end, margins)) for end in (-9, 9))
    np.testing.assert_array_equal(failed(margins), np.where(worst == best, best, np.nan))


@pytest.mark.parametrize(
    "error",
    [
        ValueError("too many values to unpack (expected 2)"),
        ValueError("The truth value of an array with more than one element is ambiguous"),
        TypeError("only 0-dimensional arrays can be converted to Python scalars"),
        TypeError("solver() got an unexpected keyword argument 'compute_flags'"),
    ],
    ids=lambda error: str(error)[:12],
)
def test_an_exception_counts_whatever_its_words(error):
    def margin(x):
        if (x[:, 1] > 3).any():
            raise type(error)(*error.args)
        return 3 - x[:, 0]

    event = qa.RareEvent(normals(2), margin, on_error="failure")
    assert_right(event, 1 - ndtr(3) ** 2, rel_tol=0.1)


@pytest.mark.parametrize("on_error", ["safe", "failure"])
def test_a_point_that_raises_is_not_run_again_if_the_model_takes_one_at_a_time(on_error):
    calls = itertools.count()

    def margin(x):
        next(calls)
        if x[1] > stats.norm.isf(0.1):
            raise RuntimeError("the solver did not converge")
        return 3.5 - x[0] - 0.1 * x[2] ** 2

    event = qa.RareEvent(normals(3), margin, vectorized=False, on_error=on_error)
    data = solve(event, abs_tol=0, rel_tol=0, n_limit=1000)
    assert next(calls) == data.n_total + data.n_compared <= 1100 and data.n_errors > 10


@pytest.mark.parametrize("length", [20, np.inf])
def test_an_outage_of_a_model_of_one_point_is_not_counted_as_failure(length):
    calls = itertools.count()

    def margin(x):
        if 300 <= next(calls) < 300 + length:
            raise OSError("the licence has lapsed")
        return 3 - x[0]

    event = qa.RareEvent(normals(2), margin, vectorized=False, on_error="failure")
    with pytest.raises(OSError, match="licence") as caught:
        solve(event, rel_tol=1e-2)
    event.limit_state = lambda x: 3 - x[0]
    assert assert_right(event, ndtr(-3), caught.value.data, rel_tol=1e-2).n_errors == 0


def square(x, scale=1.0):
    return scale * x[:, 0] ** 2


def logged(function):
    return lambda *args, **keywords: function(*args, **keywords)


def without_keywords(function):
    return functools.wraps(function)(lambda x: function(x))


FUNCTIONS = {
    "jitted, with a default": lambda: numba.njit(square),
    "np.vectorize": lambda: np.vectorize(lambda point: point[0] ** 2, signature="(d)->()"),
    "partial": lambda: functools.partial(square, scale=1.0),
    "decorated": lambda: logged(square),
    "any positions": lambda: lambda x, *more: square(x),
    "needs the flags": lambda: lambda x, *, compute_flags: square(x) * compute_flags,
    "looks the flags up": lambda: lambda x, **more: square(x) * more["compute_flags"],
    "hides its flags": lambda: without_keywords(lambda x, compute_flags=None: square(x)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_signature_is_taken(name):
    g = FUNCTIONS[name]()
    assert_right(qp.CustomFun(qp.Gaussian(iid(2)), g), 1, abs_tol=0.1)
    on_lattice = qp.CustomFun(qp.Uniform(qa.EmbeddedLattice(2, seed=1)), g)
    value = qa.CubQMCEmbeddedLattice(on_lattice, abs_tol=1e-3).integrate()[0]
    assert_near(value, 1 / 3, abs_tol=1e-3)


def windowed(x):
    return np.where((abs(x - 0.3) < 0.04).all(1), -((x - 0.3) ** 2).sum(1) / 1.28e-4, -np.inf)


def rising(x):
    return np.where((np.diff(x) > 0).all(1), 0, -np.inf)


def narrow(x):
    return -((x - 1) ** 2).sum(1) / 2e-4


SOUND_RUNS = {
    "window": (lambda: qa.Evidence(qp.Uniform(net(3)), windowed), 1.5 * np.log(np.pi * 1.28e-4)),
    "ordered": (lambda: qa.Evidence(qp.Uniform(net(6)), rising), -np.log(720)),
    "narrow": (lambda: qa.Evidence(normals(3), narrow), 3 * (np.log(0.01) - 0.5)),
    "far": (lambda: qa.Posterior(net(2), lambda x: -((x - 3) ** 2).sum(1)), 3),
    "quantile": (lambda: qa.Quantile(normals(2), lambda x: x[:, 0], 1e-80), -18.9916),
}


# So few draws from so far a tail may well repeat, and that warning is meant for the user.
@pytest.mark.filterwarnings("ignore:These 50 draws repeat")
@pytest.mark.parametrize("workers", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.parametrize("name", SOUND_RUNS)
def test_numpy_may_be_set_to_raise_and_warnings_may_be_errors(name, workers, tmp_path):
    build, exact = SOUND_RUNS[name]
    with np.errstate(all="raise"):
        options = {"abs_tol": 0.05, "workers": workers, "checkpoint": tmp_path / "run.zip"}
        data = qa.CubQMCAdaptiveIS(build(), **options).integrate()[1]
        shown = [str(data), data.summary(), data.muhat, data.describe(n=50)]
        shown += [data.weighted_samples(64), data.proposal.sample(net(data.proposal.d)(64))]
        assert np.geterr()["under"] == "raise"
    assert_converged(data, exact, abs_tol=0.05)
