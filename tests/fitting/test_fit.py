"""The fits, each alone against the shape that made its points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from judging import (
    usually,
)
from scipy import stats

from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import Component
from qmcpy_ais.fitting.em import fit_mixture
from qmcpy_ais.fitting.histograms import fit_products
from qmcpy_ais.fitting.normal import LowRankNormal, fit_slab
from qmcpy_ais.fitting.paraboloid import Paraboloid, fit_paraboloid
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.searches.active_subspace import Directions


def test_a_small_curvature_is_not_drowned_in_the_roughness_of_a_large_one():
    """The level sets of z₀ − Σ κⱼ·zⱼ²/2 − z₁³/200, where κ falls like 1/j²."""
    rng, d = np.random.default_rng(7), 32
    curvatures, errors = np.append(0, 0.05 / np.arange(1, d) ** 2), []
    for _ in range(40):
        z = rng.standard_normal((32, d))
        gradients = np.eye(d)[0] - curvatures * z
        gradients[:, 1] -= 3 * z[:, 1] ** 2 / 200
        gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
        fit = fit_paraboloid(z, gradients, np.eye(d)[0])
        hessian = fit.axes[1:].T * fit.curvatures @ fit.axes[1:]
        errors.append(np.linalg.norm((hessian - np.diag(curvatures))[2:]))
    assert np.mean(errors) < np.linalg.norm(curvatures[2:]) / 5


def test_gradients_and_a_hessian_give_the_same_paraboloid():
    """Gradients in opposite pairs keep the fitted axis on that of the level sets."""
    hessian, z = np.array([[0.1, 0.05], [0.05, -0.2]]), np.random.default_rng(7).normal(size=(9, 3))
    z = np.vstack([z, -z])
    gradients = np.column_stack([np.ones(len(z)), -z[:, 1:] @ hessian])
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    axis, across = np.eye(3)[0], np.eye(3)[1:]
    fit, given = fit_paraboloid(z, gradients, axis), Paraboloid.of(axis, across, 0 * axis, hessian)
    assert fit.curvatures == pytest.approx(given.curvatures)
    assert abs(fit.axes @ given.axes.T) == pytest.approx(np.eye(3), abs=1e-9)


def test_a_newton_step_finds_the_nearest_point_of_a_tilted_paraboloid():
    paraboloid = Paraboloid.of(np.eye(2)[0], np.eye(2)[1:], np.array([0, 0.05]), np.array([[0.1]]))
    y = np.linspace(-1, 1, 2001)
    boundary = np.column_stack([4 + 0.05 * y + 0.1 * y**2 / 2, y])
    nearest = boundary[np.linalg.norm(boundary, axis=1).argmin()]
    assert paraboloid.nearest_point(4, farthest=1) == pytest.approx(nearest, abs=2e-3)
    assert paraboloid.nearest_point(4, farthest=0.1).tolist() == [4, 0]


def test_a_shear_follows_a_shift_off_its_axis():
    mean = np.array([3, 1.5, 0])
    noise = np.random.default_rng(7).standard_normal((2**12, 3))
    cloud = Cloud.even(mean + np.vstack([noise, -noise]))
    paraboloid = Paraboloid(np.eye(2, 3), np.array([0.05]), 0.0, np.zeros(3))
    directions = Directions(np.eye(2, 3), np.array([0.9, 0.1]), np.array([0.9, 0.1, 0]), paraboloid)
    shapes = Shapes(Component(LowRankNormal.round(mean), cloud=cloud), None, directions)
    centre = shapes.sheared().push(np.zeros((1, 3)))[0][0]
    assert centre == pytest.approx(mean, abs=0.05)


def _covers_a_slab(d, rng):
    normal, z = stats.uniform_direction(d).rvs(random_state=rng), rng.standard_normal((d + 8, d))
    assert fit_slab(z) is None
    slab = fit_slab(z + np.outer(0.4 + 1e-5 * rng.standard_normal(d + 8) - z @ normal, normal))
    draws = slab.proposal.sample(rng.random((2000, d)))[0]
    others = rng.standard_normal((2000, d))
    others += np.outer(0.4 - others @ normal, normal)
    # Enough of its draws must hit the slab for a step, and it must reach all of the slab.
    hits = (abs(draws @ normal - 0.4) < 2e-5).mean() > 8 / 256
    return hits and (abs((others - slab.mean) @ slab.axes[0]) < 3 * slab.scales[0]).mean() > 0.9


def test_a_slab_is_fitted_from_a_few_more_points_than_dimensions():
    """Its width has 8 degrees of freedom, so a rare sample makes it too thin."""
    rng = np.random.default_rng(7)
    assert np.mean([_covers_a_slab(d, rng) for d in range(2, 41) for _ in range(3)]) > 0.92


def failing(groups, rng):
    """Nominal points in 8 dimensions, each with all of one group of coordinates above 2."""
    z = rng.standard_normal((2000, 8))
    for row, k in zip(z, rng.integers(len(groups), size=len(z)), strict=True):
        row[groups[k]] = stats.norm.isf(rng.random(len(groups[k])) * stats.norm.sf(2))
    return Cloud.even(z)


@pytest.mark.parametrize("groups", [[[0, 1, 2]], [[0, 1, 2], [5, 6, 7]]])
@usually
def test_products_of_histograms_find_the_thresholds_and_the_groups(groups, seed):
    rng = np.random.default_rng(seed)
    *products, _ = fit_products(failing(groups, rng)).defended(0.01).components
    # The three bins below an edge keep a part of its tilt.
    above = [(each.sample(rng.random((4000, 8)))[0] > 1.8).mean(0) for each in products]
    assert sorted(np.flatnonzero(each > 0.95).tolist() for each in above) == groups
    assert all(((each > 0.95) | (each < 0.05)).all() for each in above)


@given(st.integers(0, 2**32), st.integers(1, 14), st.integers(2, 4))
def test_a_cloud_that_has_collapsed_onto_a_few_points_breaks_no_fit(seed, distinct, d):
    """A population does that on a posterior which is narrower than floats can resolve."""
    rng = np.random.default_rng(seed)
    places = rng.standard_normal((distinct, d)) * 10.0 ** rng.integers(-4, 2, d)
    cloud = Cloud.even(places[rng.integers(distinct, size=511)])
    with np.errstate(all="ignore"):
        fit = fit_mixture(cloud, 256, rng)
        assert fit is None or not np.isnan(fit.log_parts(places)).any()
