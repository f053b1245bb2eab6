"""Short ways to build a run and to carry it out. `judging.py` says how it is judged."""

import warnings

import qmcpy as qp
from criteria import criterion
from judging import assert_converged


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


def assert_right(integrand, exact, resume=None, **options):
    """As `judging.converge`, for a run that may be resumed and may give warnings."""
    data = solve(integrand, resume, **{"n_limit": 2**22, **options})
    assert_converged(data, exact, **options)
    return data
