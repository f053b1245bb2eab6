"""What the tests of `tests/faults` share: short ways to build a run, and to judge it."""

import warnings

import numpy as np
import qmcpy as qp
from criteria import criterion


def net(d, seed=1, **options):
    return qp.DigitalNetB2(d, seed=seed, **options)


def iid(d, seed=1):
    return qp.IIDStdUniform(d, seed=seed)


def normals(d, seed=1, **options):
    return qp.Gaussian(net(d, seed), **options)


def solve(integrand, resume=None, **options):
    """The `data` of a run, however it ends."""
    with warnings.catch_warnings(action="ignore"):
        return criterion(integrand, **{"n_limit": 2**20, **options}).integrate(resume)[1]


def holds(data, exact):
    return bool(np.all((data.comb_bound_low <= exact) & (exact <= data.comb_bound_high)))


def tolerance_of(exact, options):
    return np.maximum(options.get("abs_tol", 0), options.get("rel_tol", 0) * np.abs(exact))


def assert_right(integrand, exact, resume=None, **options):
    """The run converges, with both its error and its error bar near the tolerance or below it."""
    data, tolerance = solve(integrand, resume, **options), tolerance_of(exact, options)
    assert data.status == "converged", data.summary()
    assert np.all(abs(data.solution - exact) <= 1.5 * tolerance), (data.solution, exact)
    assert np.all(data.comb_bound_diff <= 2.5 * tolerance)
    return data
