"""What the tests of workers, checkpoints and limits share."""

import time
import warnings

import numpy as np
import qmcpy as qp

import qmcpy_ais as qa

_MIX = np.linspace(-0.5, 1, 12).reshape(4, 3)


def call_option(x, strike=2.0):
    """It uses BLAS, whose rounding depends on where a row stands in the call."""
    return np.maximum((x @ _MIX).sum(1) - strike, 0)


class Counted:
    """A function that notes the size of each call, and can be slow or raise."""

    def __init__(self, g=call_option, *, per_row=0.0, per_call=0.0, fail_at=0, error=None):
        self.g, self.per_row, self.per_call = g, per_row, per_call
        self.fail_at, self.error = fail_at, error or KeyboardInterrupt
        self.calls, self.sizes = 0, []

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fail_at:
            raise self.error
        if self.per_row or self.per_call:
            time.sleep(self.per_call + self.per_row * len(x))
        values = self.g(x)
        self.sizes.append(len(x))
        return values

    @property
    def rows(self):
        return sum(self.sizes)


def integrand(g=call_option, d=4, seed=7, sampler=qp.DigitalNetB2, **options):
    return qp.CustomFun(qp.Gaussian(sampler(d, seed=seed)), g, **options)


def wide(g):
    """Return an integrand whose dimension leaves a chunk only 64 points."""
    return qp.CustomFun(qp.Uniform(qp.Lattice(2049, seed=7)), g)


def run(f=None, resume=None, **options):
    """The `data` of a run that spends a budget, unless the options say otherwise."""
    f = f if isinstance(f, qp.AbstractIntegrand) else integrand(f or call_option)
    independent = isinstance(f.discrete_distrib, qp.IIDStdUniform)
    criterion = qa.CubMCAdaptiveIS if independent else qa.CubQMCAdaptiveIS
    options = {"abs_tol": 0, "rel_tol": 0, "n_limit": 2**14, **options}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Interrupted|time_limit|n_limit|The error bar|There was room"
        )
        return criterion(f, **options).integrate(resume=resume)[1]


def bits(data):
    """All that must not depend on how a run was carried out."""
    arrays = (data.solution, data.comb_bound_low, data.comb_bound_high, *data.history.solution)
    exact = [np.asarray(each).tobytes().hex() for each in arrays]
    return [*exact, data.n_total, data.status, data.proposal.fingerprint()]
