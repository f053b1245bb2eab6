"""The centre of a cloud is its mean without the noise."""

import numpy as np
from judging import usually

from qmcpy_ais.fitting.cloud import Cloud

D = 20
POINTS = 200
CLOUDS = 400


def centres(mean, seed):
    noise = np.random.default_rng(seed).standard_normal((CLOUDS, POINTS, D))
    return np.array([Cloud.even(mean + each).centre(None) for each in noise])


@usually
def test_a_mean_along_one_axis_stays_exactly_on_it(seed):
    found = centres(3 * np.eye(D)[0], seed)
    assert abs(found[:, 0] - 3).max() < 0.4
    assert found[:, 1:].any(1).mean() < 0.1


@usually
def test_many_small_coordinates_beside_a_large_one_are_kept(seed):
    mean = np.append(3, np.full(D - 1, 0.15))
    errors = np.linalg.norm(centres(mean, seed) - mean, axis=1)
    assert np.median(errors) < 0.6 * np.linalg.norm(mean[1:])
