"""The fits, each alone against the shape that made its points."""

import numpy as np
import pytest

from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import Component
from qmcpy_ais.fitting.normal import LowRankNormal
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


def test_a_shear_follows_a_shift_off_its_axis():
    mean = np.array([3, 1.5, 0])
    noise = np.random.default_rng(7).standard_normal((2**12, 3))
    cloud = Cloud.even(mean + np.vstack([noise, -noise]))
    paraboloid = Paraboloid(np.eye(2, 3), np.array([0.05]), 0.0)
    directions = Directions(np.eye(2, 3), np.array([0.9, 0.1]), np.array([0.9, 0.1, 0]), paraboloid)
    shapes = Shapes(Component(LowRankNormal.round(mean), cloud=cloud), None, directions)
    centre = shapes.sheared().push(np.zeros((1, 3)))[0][0]
    assert centre == pytest.approx(mean, abs=0.05)
