"""Whole runs on models that are noisy, or whose boundary is curved in very many directions."""

import numpy as np
import pytest
import qmcpy as qp
from inside import pilot_budget
from judging import assert_holds, converge, covers, require, usually
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.searches.ascents import Surface, ascend, laplace


def normals(d, seed):
    return qp.Gaussian(qp.DigitalNetB2(d, seed=seed))


@usually
def test_the_error_of_a_solver_costs_little(seed):
    def margin(z):
        return 4 - z.sum(1) / 2 + 1e-4 * np.sin(1e9 * z[:, 0])

    data = converge(qa.RareEvent(normals(4, seed), margin), ndtr(-4), rel_tol=0.05)
    assert data.n_total < 2000


@usually
def test_a_rounded_margin_costs_little(seed):
    event = qa.RareEvent(normals(4, seed), lambda z: (4 - z.sum(1) / 2).round(4))
    exact = ndtr(-4 + 5e-5)
    data = converge(event, exact, rel_tol=0.05)
    assert data.n_total < 2000 and covers(data, exact)


@usually
def test_a_rounded_margin_has_the_probability_of_its_stairs(seed):
    """It fails wherever it rounds to 0, which adds 1% to the probability."""
    event = qa.RareEvent(normals(4, seed), lambda z: (0.8 - z.sum(1) / 10).round(3))
    exact = ndtr(-4 + 0.0025)
    assert_holds(converge(event, exact, rel_tol=3e-3), exact)


@usually
def test_a_margin_with_one_rounded_term_has_an_interval_that_holds(seed):
    """It falls smoothly between its stairs, where a search for a root feels sure too soon."""
    event = qa.RareEvent(normals(2, seed), lambda z: 4 - 0.6 * z[:, 0] - 0.8 * z[:, 1].round(3))
    stairs = np.arange(-9000, 9000) / 1000
    exact = (ndtr(5e-4 - stairs) - ndtr(-5e-4 - stairs)) @ ndtr((0.8 * stairs - 4) / 0.6)
    assert covers(converge(event, exact, rel_tol=3e-4), exact)


@usually
def test_the_mean_curvature_serves_where_a_basis_would_cost_too_much(seed):
    d = 300
    inputs = qp.SciPyWrapper(qp.DigitalNetB2(d, seed=seed), [stats.gamma(20)] * d)
    event = qa.RareEvent(inputs, lambda x: 6300 - x.sum(1))
    assert converge(event, stats.gamma(20 * d).sf(6300), rel_tol=0.05).n_total < 12_000


@pytest.mark.parametrize(
    "noisy",
    [lambda value: value.round(3), lambda value: (value - 1e4).astype(np.float32)],
    ids=["three decimals", "single precision"],
)
@usually
def test_an_ascent_finds_the_top_and_the_shape_of_a_noisy_likelihood(noisy, seed):
    precisions = np.geomspace(1, 1e4, 6)

    def log_likelihood(z):
        return noisy(-((z - 1) ** 2) @ precisions / 2)

    budget = pilot_budget(qa.Evidence(normals(6, seed), log_likelihood), 2**12)
    starts = np.random.default_rng(seed).normal(size=(3, 6))
    path = ascend(Surface(budget), starts, np.eye(6), lambda z: np.zeros(len(z), dtype=bool))
    tops = [place for place in path if place.is_top]
    require(len(tops) == 3, "An ascent has not reached a top.")
    scales = (1 + precisions) ** -0.5

    def is_at_the_top(place):
        return abs((place.point - precisions * scales**2) / scales).max() < 0.1

    # An ascent's own end and directions are only a guess, which the Hessian at its top then mends.
    for top in tops:
        mended = laplace(Surface(budget), top)[0]
        widths = np.linalg.svd(mended.directions / scales)[1]
        require(is_at_the_top(mended), f"{mended.point} is not the top.")
        require(abs(widths - 1) <= 0.3, f"The widths are {widths} times the true ones.")
    assert all(map(is_at_the_top, tops))
