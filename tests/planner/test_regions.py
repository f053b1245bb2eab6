"""Integrals whose mass lies in several places, or in awkward ones: none of it may be missed."""

import inside
import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import (
    assert_holds,
    covers,
    usually,
)
from ordinary import net, normals
from scipy import stats
from scipy.special import digamma, ndtr

import qmcpy_ais as qa
from qmcpy_ais.problems import hard


def series(d, depth, seed):
    return qa.RareEvent(normals(d, seed), lambda z: depth - z.max(1))


def bare(event):
    """The indicator of an event, without its limit state."""
    return qp.CustomFun(event.true_measure, event.g)


@pytest.mark.parametrize(("d", "depth"), [(6, 4.5), (20, 4.5), (40, 4.5), (30, 3)])
def test_a_series_system_with_a_region_for_each_coordinate(d, depth, judge):
    judge(lambda seed: series(d, depth, seed), 1 - ndtr(depth) ** d, 2**19, rel_tol=1e-2)


def test_a_series_system_as_a_bare_indicator(judge):
    judge(lambda seed: bare(series(12, 4.5, seed)), 1 - ndtr(4.5) ** 12, 2**20, rel_tol=2e-2)


@usually
def test_regions_beyond_the_limit_on_their_number_are_not_passed_over_in_silence(monkeypatch, seed):
    inside.limit_the_regions(monkeypatch, 8)
    # Off the coordinates, no product of densities can stand in for the components.
    example = hard.half_spaces("twenty", 20, [4.5] * 20)
    with pytest.warns(qp.util.MaxSamplesWarning):
        _, data = criterion(example.integrand(seed=seed), rel_tol=1e-2, n_limit=2**17).integrate()
    assert_holds(data, example.value)
    assert not data.comb_flags
    assert covers(data, example.value) and data.comb_bound_high < 20 * example.value


@pytest.mark.parametrize("is_bare", [False, True])
@pytest.mark.slow
def test_a_shell_all_around_the_origin(is_bare, judge):
    def build(seed):
        event = qa.RareEvent(normals(10, seed), lambda z: 7 - np.linalg.norm(z, axis=1))
        return bare(event) if is_bare else event

    judge(build, stats.chi2.sf(49, 10), 2**20, rel_tol=3e-2)


def test_a_small_box_in_three_of_many_coordinates(judge):
    def box(u):
        return (abs(u[:, [4, 9, 20]] - 0.6) < 0.04).all(1)

    judge(lambda seed: qp.CustomFun(qp.Uniform(net(30, seed)), box), 0.08**3, 2**19, rel_tol=2e-2)


def test_outputs_of_very_different_rarity_each_get_their_own_region(judge):
    depths = np.array([0, 3, 6.5])

    def build(seed):
        return qp.CustomFun(normals(8, seed), lambda z: (z[:, :3] > depths).T, (3,))

    judge(build, ndtr(-depths), 2**19, rel_tol=1e-2)


def test_a_peak_whose_tails_lie_along_the_walls(judge):
    example = hard.peaks("near walls", [np.linspace(0.2, 0.8, 10)])
    judge(lambda seed: example.integrand(seed=seed), example.value, 2**18, rel_tol=3e-3)


def test_three_peaks_in_eight_dimensions(judge):
    example = hard.peaks("three", [[0.23] * 8, [0.39] * 8, [0.74] * 8], 50)
    judge(lambda seed: example.integrand(seed=seed), example.value, 2**18, rel_tol=1e-2)


@pytest.mark.parametrize(("d", "sampler"), [(3, qp.DigitalNetB2), (25, qp.Lattice)])
@pytest.mark.slow
def test_a_posterior_with_two_modes(d, sampler, judge):
    centre = np.ones(d) / np.sqrt(d)

    def log_weight(x):
        near, far = (-((x - c) ** 2).sum(1) / 0.02 for c in (centre, -centre))
        return np.logaddexp(near, np.log(3) + far)

    def build(seed):
        prior = qp.Gaussian(sampler(d, seed=seed))
        return qa.SelfNormalized(prior, lambda x: x @ centre, log_weight)

    judge(build, -0.5 / 1.01, 2**19, abs_tol=1e-2)


def test_a_long_thin_posterior_in_forty_dimensions(judge):
    axes, widths = stats.ortho_group.rvs(40, random_state=7), np.geomspace(1e-3, 1, 40)

    def log_weight(x):
        return -(((x @ axes.T - 1) / widths) ** 2).sum(1) / 2

    def build(seed):
        return qa.SelfNormalized(normals(40, seed), lambda x: x @ axes[-1], log_weight)

    judge(build, 0.5, 2**18, abs_tol=1e-2)


@pytest.mark.parametrize(
    ("g", "log_density", "value"),
    [
        (lambda x: x[:, 0], lambda x: (5 * x - np.exp(x)).sum(1), digamma(5)),
        (lambda x: x[:, 0], lambda x: -((x - 300) ** 2).sum(1) / 2, 300),
        (lambda x: x[:, 0] ** 2, lambda x: -(x**2).sum(1) / 800, 400),
        (
            lambda x: x[:, 0],
            lambda x: np.where(x[:, 0] > 0, -(x**2).sum(1) / 2e-4, -np.inf),
            0.01 * np.sqrt(2 / np.pi),
        ),
    ],
    ids=["skewed", "far", "wide", "at a wall"],
)
def test_a_density_over_lebesgue_measure_wherever_it_lies(g, log_density, value, judge):
    def build(seed):
        return qa.SelfNormalized(qp.Lebesgue(normals(4, seed)), g, log_density)

    judge(build, value, 2**18, rel_tol=3e-3)


def test_a_constant_that_could_not_be_checked_is_not_called_exact():
    almost = qp.CustomFun(qp.Gaussian(net(3)), lambda z: 1 + (z[:, 0] > 3.5))
    with pytest.warns(qp.util.MaxSamplesWarning):
        _, data = criterion(almost, rel_tol=1e-6, n_limit=100).integrate()
    assert_holds(data, 1 + ndtr(-3.5))
