"""Runs that release 0.2.0 carried out in another way, and its checkpoints of them.

That release wrote the files in `revised`, when it ran this script. Never run it again.
"""

import warnings
from pathlib import Path

import numpy as np
import qmcpy as qp
from scipy import stats

import qmcpy_ais as qa

FOLDER = Path(__file__).parent / "revised"


def _smooth(sampler):
    return qp.CustomFun(qp.Uniform(sampler), lambda x: np.exp(x.sum(-1) / 2))


def _easy_and_rare():
    measure = qp.Gaussian(qp.DigitalNetB2(4, seed=7))
    return qp.CustomFun(measure, lambda z: np.stack([np.exp(z[:, 0] / 10), z.sum(1) > 6]), 2)


def _in_mixed_units():
    units = np.array([1e-9, 1, 1e9])
    covariance = np.outer(units, units) * (1 + np.eye(3)) / 2
    measure = qp.Gaussian(qp.DigitalNetB2(3, seed=7), covariance=covariance)
    return qp.CustomFun(measure, lambda x: ((x / units) ** 2).mean(1))


_SMOOTH = (2 * np.expm1(1 / 2)) ** 3
# For each, its integrand, its value, and a relative tolerance 30 times finer than the file's.
RUNS = {
    "finished_output": (_easy_and_rare, [np.exp(0.005), stats.norm.sf(3)], 5e-3),
    "interlaced": (
        lambda: _smooth(qp.DigitalNetB2(3, seed=7, alpha=2, randomize="NUS")),
        _SMOOTH,
        1e-8,
    ),
    "own_matrices": (
        lambda: _smooth(qp.DigitalNetB2(3, seed=7, alpha=2, replications=8)),
        _SMOOTH,
        3e-9,
    ),
    "faure": (lambda: _smooth(qp.Faure(3, seed=7, randomize="NUS")), _SMOOTH, 1e-4),
    "mixed_units": (_in_mixed_units, 1, 1e-3),
}

if __name__ == "__main__":
    FOLDER.mkdir()
    warnings.simplefilter("ignore")
    for name, (make, _, rel_tol) in RUNS.items():
        path = FOLDER / f"{name}.zip"
        qa.CubQMCAdaptiveIS(make(), rel_tol=30 * rel_tol, checkpoint=path).integrate()
