"""One run of a method on a fixed budget, reduced to the figures that the papers print."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import qmcpy as qp
from qmcpy.util import CubatureWarning, MaxSamplesWarning
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.families import Shift
from qmcpy_ais.optimizers import SGD

# A box of one point holds θ at 0.
PLAIN = {"family": Shift(bounds=(0, 0)), "optimizer": SGD(step=1)}


@dataclass(frozen=True)
class Measurement:
    """`variance` is n times the squared standard error: for IID points, the mean over the run of
    the variance of one weighted value. Of several outputs it is the largest."""

    solution: Any
    std_error: Any
    variance: float
    data: Any


def measure(example, n, seed, *, qmc=False, **method):
    """Spend `n` evaluations."""
    sampler = qp.DigitalNetB2 if qmc else qp.IIDStdUniform
    criterion = qa.CubQMCAdaptiveIS if qmc else qa.CubMCAdaptiveIS
    integrand = example.integrand(sampler, seed=seed)
    with warnings.catch_warnings():
        # Plain sampling of a singular integrand is meant to be in doubt. The tables say so.
        warnings.simplefilter("ignore", CubatureWarning)
        warnings.simplefilter("ignore", MaxSamplesWarning)
        solution, data = criterion(integrand, 0, 0, n_limit=n, progress=False, **method).integrate()
    freedom = (data.history.replications.iloc[-1] if qmc else data.n) - 1
    std_error = data.comb_bound_diff / 2 / stats.t.isf(0.005, freedom)
    return Measurement(solution, std_error, float(np.max(std_error) ** 2 * data.n), data)


def final_variance(example, proposal, n, seed):
    """The variance of one value under a proposal, from `n` fresh points; the largest output's."""
    values = qa.Reweighted(example.integrand(seed=seed + 1), proposal)(n)
    if example.name == "posterior":
        values = (values[:-1] - example.value * values[-1]) / values[-1].mean()
    return float(values.var(-1).max())
