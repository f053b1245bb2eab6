"""Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures": the two tables."""

import numpy as np
import pandas as pd

from qmcpy_ais.families import Shift
from qmcpy_ais.optimizers import Truncated
from qmcpy_ais.problems import EXAMPLES
from workouts.papers.measure import PLAIN, final_variance, measure

# The slides give neither the steps' exponent, nor the window, nor the compact sets.
DECAY, WINDOW, RADIUS = 1, 1, 1
# The slides update after every point. Under steps γ/n, those of batch n sum to about γ/n too.
BATCH = 128

# γ, the price, and the variances: plain, ξ² and averaged ξ².
BASKETS = {
    "basket_0.1_45": (1, 7.21, 12.24, 1.59, 1.10),
    "basket": (10, 0.56, 1.83, 0.19, 0.14),
    "basket_0.2_50": (0.1, 3.29, 13.53, 1.82, 1.76),
    "basket_0.5_45": (0.1, 7.65, 43.25, 6.25, 4.97),
    "basket_0.5_55": (0.1, 1.90, 14.74, 1.91, 1.4),
    "basket_0.9_45": (0.1, 8.24, 69.47, 10.20, 7.78),
    "basket_0.9_55": (0.1, 2.82, 30.87, 2.7, 2.6),
}
# γ, the price, the plain variance; then ξ², averaged ξ² and the last θ, in full and reduced.
BARRIERS = {
    "barrier_45": (0.5, 2.37, 22.46, (4.92, 3.52, 2.59), (2.64, 2.62, 2.60)),
    "barrier_50": (1, 1.18, 10.97, (1.51, 1.30, 0.79), (0.80, 0.80, 0.79)),
    "barrier": (1, 0.52, 4.85, (0.39, 0.38, 0.19), (0.24, 0.23, 0.19)),
}


def _row(run, name, family, gamma, price, plain, published):
    example, seed, n = EXAMPLES[name], run.args.seed, 2**13 if run.args.quick else 10**5
    constants = {"step": gamma, "decay": DECAY, "radius": RADIUS, "batch": BATCH}
    chen, mean = Truncated(**constants), Truncated(**constants, window=WINDOW * gamma)
    single = measure(example, n, seed, family=family, optimizer=chen)
    averaged = measure(example, 2 * n, seed, family=family, optimizer=mean)
    tuned = {"family": family, "optimizer": "truncated"}
    return {
        "problem": name,
        "parameters": single.data.history.parameter.iloc[-1].size,
        "price_published": price,
        "price": single.solution,
        "z": (single.solution - example.value) / np.hypot(single.std_error, example.std_error),
        "plain_published": plain,
        "plain": measure(example, n, seed, **PLAIN).variance,
        "xi2_published": published[0],
        "xi2": single.variance,
        "averaged_published": published[1],
        "averaged": averaged.variance,
        "last_published": published[2] if len(published) > 2 else np.nan,
        "last": final_variance(example, averaged.data.proposal, min(n, 2**15), seed),
        "in_doubt": bool(single.data.doubts or averaged.data.doubts),
        "self_tuned": measure(example, n, seed, **tuned).variance,
        "xi2_qmc": measure(example, n, seed, qmc=True, family=family, optimizer=chen).variance,
        "self_tuned_qmc": measure(example, n, seed, qmc=True, **tuned).variance,
    }


def main(run):
    count = 1 if run.args.quick else None
    rows = [
        _row(run, name, Shift(), gamma, price, plain, published)
        for name, (gamma, price, plain, *published) in run.progress(list(BASKETS.items())[:count])
    ]
    run.table("lelong_baskets", pd.DataFrame(rows).drop(columns="last_published"))
    families = Shift(), Shift.per_asset(5, np.arange(1, 25) / 12)
    rows = [
        _row(run, name, family, gamma, price, plain, figures)
        for name, (gamma, price, plain, *published) in run.progress(list(BARRIERS.items())[:count])
        for family, figures in zip(families, published, strict=True)
    ]
    run.table("lelong_barriers", pd.DataFrame(rows))
