"""The two examples of Xu's "AdaptiveIS Package", which prints plots and no figures."""

import warnings

import numpy as np
import pandas as pd
from qmcpy.util import CubatureWarning, ParameterWarning
from scipy.special import ndtri

import qmcpy_ais as qa
from qmcpy_ais.families import Exponential
from qmcpy_ais.optimizers import Robust
from qmcpy_ais.problems import EXAMPLES
from workouts.papers.measure import PLAIN, measure

BATCH = 128


def european(u):
    price = 31 * np.exp((0.05 - 0.1**2 / 2) * 0.25 + 0.1 * 0.5 * ndtri(u[:, 0]))
    return np.exp(-0.05 * 0.25) * np.maximum(price - 35, 0)


def mean3(u):
    return u.mean(-1) >= 0.85


CALLS = [
    (european, "the manual's call", {}),
    (european, "lb=0, ub=4, saa", {"lb": 0, "ub": 4, "accel": "saa"}),
    (mean3, "the manual's call", {"t0": 1, "accel": "saa", "dimreduc": True}),
    (mean3, "lb=1, ub=10", {"t0": 1, "accel": "saa", "dimreduc": True, "lb": 1, "ub": 10}),
]


def _row(run, f, label, options):
    example, n = EXAMPLES[f.__name__], 10**4
    seeds = range(run.args.seed, run.args.seed + (2 if run.args.quick else 100))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ParameterWarning)
        warnings.simplefilter("ignore", CubatureWarning)
        runs = [qa.ais(f, example.d, seed=seed, vectorized=True, **options) for seed in seeds]
    plain = measure(example, 2**14 if run.args.quick else 2**22, run.args.seed, **PLAIN).variance
    # The same family, box and step on the criteria, whose parameter is θ − t0.
    t0 = options.get("t0", 0)
    box = options.get("lb", t0 - 0.5) - t0, options.get("ub", t0 + 0.5) - t0
    family = Exponential(tilt="power" if t0 else "normal", bounds=box)
    method = {"family": family, "optimizer": Robust(batch=BATCH, iterations=n // BATCH)}
    row = {
        "example": example.name,
        "call": label,
        "true": example.value,
        "mean": np.mean([each.solution for each in runs]),
        "covered": np.mean([abs(each.solution - example.value) <= each.error for each in runs]),
        "theta": np.median([each.theta[-1, 0] for each in runs]),
        "gain": plain / np.mean([n * each.std_error**2 for each in runs]),
    }
    for name, qmc in (("gain_batches", False), ("gain_batches_qmc", True)):
        variances = [measure(example, 2 * n, s, qmc=qmc, **method).variance for s in seeds[:10]]
        row[name] = plain / np.mean(variances)
    return row, runs[0]


def main(run):
    results = [_row(run, *call) for call in run.progress(CALLS)]
    run.table("manual", pd.DataFrame([row for row, _ in results]))
    with run.figure("manual", 1, 2) as (_, panels):
        for panel, (row, result) in zip(panels, results[::2], strict=True):
            result.plot(panel).set(title=row["example"], ylim=(0, 2 * row["true"]))
            panel.lines[0].set_marker("")
