"""Integrals whose mass lies in several places, or in awkward ones: none of it may be missed."""

import numpy as np
import pytest
import qmcpy as qp
from criteria import converge, criterion
from scipy import stats
from scipy.special import digamma, ndtr
from test_auto import net

import qmcpy_ais as qa
from qmcpy_ais.fitting import components
from qmcpy_ais.problems import hard
from qmcpy_ais.searches import form as design_points
from qmcpy_ais.searches import series_system as listing


def series(d, depth=4.5, seed=7):
    event = qa.RareEvent(qp.Gaussian(qp.DigitalNetB2(d, seed=seed)), lambda z: depth - z.max(1))
    return event, 1 - ndtr(depth) ** d


@pytest.mark.parametrize(("d", "depth"), [(6, 4.5), (20, 4.5), (40, 4.5), (30, 3)])
def test_a_series_system_with_a_region_for_each_coordinate(d, depth):
    converge(*series(d, depth), 2**19, rel_tol=1e-2)


@pytest.mark.parametrize("seed", [3, 6, 7])
def test_a_series_system_as_a_bare_indicator(seed):
    event, value = series(12, seed=seed)
    converge(qp.CustomFun(event.true_measure, event.g), value, 2**20, rel_tol=2e-2)


def test_regions_beyond_the_limit_on_their_number_are_not_passed_over_in_silence(monkeypatch):
    for module in (design_points, components):
        monkeypatch.setattr(module, "MOST_COMPONENTS", 8)
    monkeypatch.setattr(listing, "_MOST", 8)
    # Off the coordinates, no product of densities can stand in for the components.
    example = hard.half_spaces("twenty", 20, [4.5] * 20)
    event, value = example.integrand(seed=7), example.value
    with pytest.warns(qp.util.MaxSamplesWarning):
        _, data = criterion(event, rel_tol=1e-2, n_limit=2**17).integrate()
    assert not data.comb_flags
    assert data.comb_bound_low < value < data.comb_bound_high < 20 * value


@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.slow
def test_a_shell_all_around_the_origin(bare):
    event = qa.RareEvent(qp.Gaussian(net(10)), lambda z: 7 - np.linalg.norm(z, axis=1))
    integrand = qp.CustomFun(event.true_measure, event.g) if bare else event
    converge(integrand, stats.chi2.sf(49, 10), 2**20, rel_tol=3e-2)


def test_a_small_box_in_three_of_many_coordinates():
    box = qp.CustomFun(qp.Uniform(net(30)), lambda u: (abs(u[:, [4, 9, 20]] - 0.6) < 0.04).all(1))
    converge(box, 0.08**3, 2**19, rel_tol=2e-2)


def test_outputs_of_very_different_rarity_each_get_their_own_region():
    depths = np.array([0, 3, 6.5])
    tails = qp.CustomFun(qp.Gaussian(net(8)), lambda z: (z[:, :3] > depths).T, (3,))
    converge(tails, ndtr(-depths), 2**19, rel_tol=1e-2)


def test_a_peak_whose_tails_lie_along_the_walls():
    example = hard.peaks("near walls", [np.linspace(0.2, 0.8, 10)])
    converge(example.integrand(seed=7), example.value, 2**18, rel_tol=3e-3)


def test_three_peaks_in_eight_dimensions():
    example = hard.peaks("three", [[0.23] * 8, [0.39] * 8, [0.74] * 8], 50)
    converge(example.integrand(seed=7), example.value, 2**18, rel_tol=1e-2)


@pytest.mark.parametrize(("d", "sampler"), [(3, qp.DigitalNetB2), (25, qp.Lattice)])
@pytest.mark.slow
def test_a_posterior_with_two_modes(d, sampler):
    centre = np.ones(d) / np.sqrt(d)

    def log_weight(x):
        near, far = (-((x - c) ** 2).sum(1) / 0.02 for c in (centre, -centre))
        return np.logaddexp(near, np.log(3) + far)

    posterior = qa.SelfNormalized(qp.Gaussian(sampler(d, seed=7)), lambda x: x @ centre, log_weight)
    converge(posterior, -0.5 / 1.01, 2**19, abs_tol=1e-2)


def test_a_long_thin_posterior_in_forty_dimensions():
    axes, widths = stats.ortho_group.rvs(40, random_state=7), np.geomspace(1e-3, 1, 40)
    posterior = qa.SelfNormalized(
        qp.Gaussian(net(40)),
        lambda x: x @ axes[-1],
        lambda x: -(((x @ axes.T - 1) / widths) ** 2).sum(1) / 2,
    )
    converge(posterior, 0.5, 2**18, abs_tol=1e-2)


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
def test_a_density_over_lebesgue_measure_wherever_it_lies(g, log_density, value):
    posterior = qa.SelfNormalized(qp.Lebesgue(qp.Gaussian(net(4))), g, log_density)
    converge(posterior, value, 2**18, rel_tol=3e-3)


def test_a_constant_that_could_not_be_checked_is_not_called_exact():
    almost = qp.CustomFun(qp.Gaussian(net(3)), lambda z: 1 + (z[:, 0] > 3.5))
    with pytest.warns(qp.util.MaxSamplesWarning):
        _, data = criterion(almost, rel_tol=1e-6, n_limit=100).integrate()
    assert data.comb_bound_low < 1 + ndtr(-3.5) < data.comb_bound_high
