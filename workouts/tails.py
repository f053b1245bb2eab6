"""Quantiles and shortfalls of losses whose laws are known, beside plain Sobol' points.

cost      Median evaluations of a quantile at the level 99.9%. The plain quantile of one scrambled
          point set is charged no error bar: just the points at which 2.58 times its true RMSE meets
          the tolerance. Beyond 2^20 points that is extrapolated from its last three sizes.
coverage  How many 99% intervals hold, for both estimands and both kinds of points.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
import qmcpy as qp
from scipy.special import ndtri
from scipy.stats import qmc

import qmcpy_ais as qa
from workouts import harness
from workouts.field.losses import LOSSES

LEVEL, TOLERANCES = 0.999, (1e-2, 1e-3)
# The seeds of a cost. `squares` takes seconds to learn, so its coverage has no more.
FEW = 3
ESTIMANDS = {"quantile": qa.Quantile, "shortfall": qa.ExpectedShortfall}


def ours(name, estimand, independent, seed, rel_tol):
    case, start = LOSSES[name], time.process_time()
    sampler = (qp.IIDStdUniform if independent else qp.DigitalNetB2)(case.d, seed=int(seed))
    risk = ESTIMANDS[estimand](qp.Gaussian(sampler), case.loss, LEVEL)
    criterion = qa.CubMCAdaptiveIS if independent else qa.CubQMCAdaptiveIS
    with warnings.catch_warnings(action="ignore"):
        value, data = criterion(risk, rel_tol=rel_tol, n_limit=2**23).integrate()
    exact = getattr(case, estimand)(LEVEL)
    row = {"case": name, "estimand": estimand, "independent": independent, "n": data.n_total}
    row |= {"seconds": time.process_time() - start, "converged": data.status == "converged"}
    row |= {"holds": data.comb_bound_low <= exact <= data.comb_bound_high}
    return row | {"tolerances": abs(value / exact - 1) / rel_tol, "rel_tol": rel_tol}


def plain(name, largest, seeds):
    """The points that plain Sobol' quantiles need for each of `TOLERANCES`."""
    case, sizes = LOSSES[name], 2 ** np.arange(largest - 8, largest + 1, 2)
    errors = []
    for seed in range(seeds):
        points = qmc.Sobol(case.d, seed=seed)
        chunks = (ndtri(points.random(sizes[0]).clip(1e-12)) for _ in range(sizes[-1] // sizes[0]))
        losses = np.concatenate([case.loss(z) for z in chunks])
        errors.append([np.quantile(losses[:n], LEVEL, method="inverted_cdf") for n in sizes])
    rmse = np.sqrt(np.mean((np.array(errors) / case.quantile(LEVEL) - 1) ** 2, axis=0))
    return [_needed(sizes, np.log(np.maximum(2.576 * rmse / each, 0.1))) for each in TOLERANCES]


def _needed(sizes, excess):
    if excess[-1] <= 0:
        return np.exp(np.interp(0, -np.maximum.accumulate(excess[::-1])[::-1], np.log(sizes)))
    rate = max(-np.polyfit(np.log(sizes[-3:]), excess[-3:], 1)[0], 0.5)
    return sizes[-1] * np.exp(excess[-1] / rate)


def main(argv=None):
    parser = harness.parser("tails", __doc__)
    parser.add_argument("--seeds", type=int, default=42, help="for each kind of run (default: 42)")
    parser.add_argument("--processes", type=int, default=2, help="default: 2")
    with harness.start(parser, argv) as run:
        args = run.args
        names, seeds = (["linear"], 2) if args.quick else (list(LOSSES), args.seeds)
        costs = product(names, ["quantile"], [False], args.seed + np.arange(FEW), TOLERANCES)
        trials = [
            (name, *kind, args.seed + k, LOSSES[name].rel_tol)
            for name, *kind in product(names, ESTIMANDS, (False, True))
            for k in range(FEW, FEW + (FEW if name == "squares" else seeds))
        ]
        with ProcessPoolExecutor(args.processes, get_context("spawn")) as pool:
            theirs = [pool.submit(plain, name, 14 if args.quick else 20, 16) for name in names]
            jobs = [[pool.submit(ours, *task) for task in each] for each in (costs, trials)]
            cost, runs = (pd.DataFrame([job.result() for job in run.progress(j)]) for j in jobs)
        run.table("runs", pd.concat([cost, runs]), show=False)
        cost = cost.groupby(["case", "rel_tol"], sort=False)[["n", "seconds"]].median()
        cost["plain"] = np.ravel([job.result() for job in theirs])
        run.table("cost", cost := cost.assign(ratio=cost.plain / cost.n))
        run.table("means", np.exp(np.log(cost).groupby("rel_tol").mean()))
        shares = {"n": "size", "converged": "mean", "holds": "mean", "tolerances": "max"}
        run.table("coverage", runs.groupby(["estimand", "independent"]).agg(shares))
        run.table("all", runs.agg(shares).to_frame().T)


if __name__ == "__main__":
    main()
