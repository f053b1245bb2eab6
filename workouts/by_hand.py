"""What an expert would do before calling a stock integrator: principal components, and a drift.

The peers get both for nothing: the time to find them is not counted.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import qmcpy as qp
from scipy import optimize, stats
from scipy.special import logsumexp, ndtri, softmax

from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.model.spaces import brownian_axes
from qmcpy_ais.problems import Example
from qmcpy_ais.problems.example import over
from qmcpy_ais.proposals import Turn


def by_hand(example: Example, *, drift: bool) -> Example:
    """The same option with its normals in PCA order and, if asked, under the best drift."""
    f = _in_pca_order(example)
    shift = _best_shift(f, example.d) if drift else np.zeros(example.d)

    def g(u: np.ndarray) -> np.ndarray:
        z = ndtri(np.clip(u, 1e-16, 1 - 1e-16)).reshape(-1, example.d)
        values = f(z + shift) * np.exp(-z @ shift - shift @ shift / 2) if drift else f(z)
        return values.reshape(u.shape[:-1])

    return replace(example, build=over(qp.Uniform, g))


def _in_pca_order(example: Example) -> Any:
    problem, wanted = read_integrand(example.integrand(seed=0)), np.ones(1, dtype=bool)
    space = problem.space
    axes = _barrier_axes() if example.name == "barrier" else space.principal_axes(example.d)
    if axes is not None:
        space = space.absorb(Turn(axes))
    return lambda z: problem.respond(space.points(z)[0], wanted).values[0]


def _barrier_axes() -> np.ndarray:
    """Products of the components of 24 dates and of 5 assets, by decreasing variance."""
    dates = brownian_axes(24, 24)
    _, sizes, assets = np.linalg.svd(np.linalg.cholesky(0.3 + 0.7 * np.eye(5)))
    spread = np.kron(np.linalg.norm(dates.cumsum(1), axis=1), sizes)
    return np.kron(dates, assets)[np.argsort(-spread)]


def _best_shift(f: Any, d: int) -> np.ndarray:
    """The shift of least variance: found on one sample, then again on a sample around it."""
    shift = np.zeros(d)
    for seed in range(2):
        z = ndtri(stats.qmc.Sobol(d, seed=seed).random(2**15) + 2.0**-31) + shift
        values = f(z)
        z, values = z[values != 0], values[values != 0]
        terms = 2 * np.log(abs(values)) - z @ shift
        shift = optimize.minimize(_log_second_moment, shift, (z, terms), "L-BFGS-B", jac=True).x
    return shift


def _log_second_moment(shift: np.ndarray, z: np.ndarray, terms: np.ndarray) -> tuple[float, Any]:
    terms = terms - z @ shift
    return shift @ shift / 2 + logsumexp(terms), shift - softmax(terms) @ z
