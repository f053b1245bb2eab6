"""Transports with every kind of part, from a seed."""

import numpy as np

from qmcpy_ais.proposals import Spline
from qmcpy_ais.proposals.transport import Coordinates, Transport
from qmcpy_ais.proposals.triangular import Conditional, Triangular


def any_map(d, rng):
    def conditional(earlier):
        terms = np.column_stack([rng.integers(earlier + 1, size=(3, 3)), [0, 1, 2]])
        scaled = np.array([[0, 0, 0], [earlier, 0, 0]])
        shape = np.array([rng.normal(0, 0.2), 1, rng.normal(0, 0.3), rng.uniform(1, 1.3)])
        return Conditional(terms, rng.normal(0, 0.1, 3), scaled, rng.normal(0, 0.5, 2), 0.3, shape)

    factor = np.linalg.qr(rng.normal(size=(d, d)))[0] * rng.uniform(0.7, 1.3, d)
    return Triangular(rng.normal(0, 0.3, d), factor, tuple(map(conditional, range(d))))


def any_transport(d, seed):
    rng, grid = np.random.default_rng(seed), np.linspace(-2, 2, 17)[None]
    coordinates = Coordinates((d - 1,), Spline(1, 4.0, 2 * np.sinh(grid), np.cosh(grid)))
    normal = Triangular(np.zeros(d), 1.5 * np.eye(d))
    return Transport(coordinates, (any_map(d, rng), normal), np.array([0.75, 0.25]))
