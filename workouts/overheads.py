"""What the method costs apart from the integrand. Each row is a ratio or a difference of two runs.

black box     Evaluations for asian64 as a function of 64 increments, over those of its PCA form.
coordinate    Our whole time for each coordinate with a trivial integrand in d = 64, over that of
              `Generator.standard_normal` filling a reused array that fits the cache.
easy          Milliseconds more than CubQMCNetG for Keister's integral, d = 3, abs_tol=1e-2.
compiling     Seconds more for the first run ever than for the same run once warm.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import qmcpy as qp

import qmcpy_ais as qa
from qmcpy_ais.problems import EXAMPLES
from workouts import harness, peers
from workouts.cold_start import cold_start

_D = 64


def _timed(function: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def evaluations(name: str, rel_tol: float, seeds: range) -> float:
    """The mean number that an example needs."""
    rows = peers.repeat(peers.OURS, peers.Task(EXAMPLES[name], rel_tol), seeds)
    return np.mean([row["n"] for row in rows])


def our_nanoseconds(n: int, seed: int) -> float:
    """For each coordinate, learning included. The kink keeps the run from ending early."""
    trivial = qp.CustomFun(
        qp.Gaussian(qp.DigitalNetB2(_D, seed=seed)), lambda z: np.maximum(z[:, 0] + z[:, -1], 0)
    )
    seconds, (_, data) = _timed(qa.CubQMCAdaptiveIS(trivial, 0, 0, n_limit=n).integrate)
    return 1e9 * seconds / (data.n_total * _D)


def numpy_nanoseconds(n: int, seed: int) -> float:
    """For each normal."""
    fill = partial(np.random.default_rng(seed).standard_normal, out=np.empty((512, _D)))
    return 1e9 * _timed(lambda: [fill() for _ in range(n // 512)])[0] / (n * _D)


def easy_milliseconds(criterion: type, seed: int) -> float:
    """From building the criterion to the answer."""
    keister = qp.Keister(qp.DigitalNetB2(3, seed=seed))
    return 1e3 * _timed(lambda: criterion(keister, abs_tol=1e-2).integrate())[0]


def side_by_side(ours: Callable, theirs: Callable, seeds: range) -> np.ndarray:
    """The two medians, taken in turns so that both meet the same noise, after a run to warm up."""
    return np.median([(ours(seed), theirs(seed)) for seed in (seeds.stop, *seeds)][1:], axis=0)


def main(argv=None):
    with harness.start(harness.parser("overheads", __doc__), argv) as run:
        quick, first = run.args.quick, run.args.seed
        seeds = range(first, first + (1 if quick else 5))
        rel_tol, n = (1e-2, 2**16) if quick else (1e-4, 2**21)
        counts = [evaluations(name, rel_tol, seeds) for name in ("asian64_black_box", "asian64")]
        costs = side_by_side(partial(our_nanoseconds, n), partial(numpy_nanoseconds, n), seeds)
        easy = side_by_side(
            partial(easy_milliseconds, qa.CubQMCAdaptiveIS),
            partial(easy_milliseconds, qp.CubQMCNetG),
            range(first, first + 21),
        )
        cold = cold_start("asian32", 1e-3, first)
        firsts = cold.first_run.iloc[0], cold.second_run.iloc[0]
        rows = [
            ("black box", "evaluations", *counts, np.divide(*counts), 3),
            ("coordinate", "ns", *costs, np.divide(*costs), 1),
            ("easy", "ms", *easy, np.subtract(*easy), 20),
            ("compiling", "s", *firsts, np.subtract(*firsts), 5),
        ]
        table = pd.DataFrame(rows, columns=["what", "unit", "ours", "against", "figure", "goal"])
        run.table("cold_start", cold)
        run.table("overheads", table.assign(met=table.figure <= table.goal))


if __name__ == "__main__":
    main()
