"""Time to tolerance on a desk's problems, beside SciPy's Sobol' points on a Brownian bridge.

We get each payoff as a black box of normals. The peer is told which normals belong to which path,
as a desk would tell it. It doubles 16 scrambled nets until Student's 99% interval meets the
tolerance, which is our promise too. A time is the median of the processor seconds, and a run that
does not end right is charged twice its time. A ratio is the peer's time over ours.
"""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import qmcpy as qp
from scipy import stats
from scipy.special import ndtri

from workouts import harness, pace
from workouts.field import desk
from workouts.field.case import Case
from workouts.field.score import N_LIMIT

# The peer's scrambled nets.
_SCRAMBLES = 16
# The most points in one of its calls.
_CHUNK = 2048
# Half of the last digit of SciPy's points, which keeps them off the faces of the cube.
_HALF_DIGIT = 2.0**-31


def bridge(steps: int) -> np.ndarray:
    """The orthogonal matrix that takes normals in a bridge's order to a path's increments."""
    path, spans = np.zeros((steps + 1, steps)), [(0, steps)]
    path[steps, 0], column = steps**0.5, 1
    for a, b in spans:
        if b - a > 1:
            m = (a + b) // 2
            path[m] = ((b - m) * path[a] + (m - a) * path[b]) / (b - a)
            path[m, column] = ((m - a) * (b - m) / (b - a)) ** 0.5
            column += 1
            spans += [(a, m), (m, b)]
    return np.diff(path, axis=0)


def on_bridge(integrand: qp.CustomFun, factors: int) -> Callable[[np.ndarray], np.ndarray]:
    """An integrand of independent normals, as a function on the cube."""
    matrix = bridge(integrand.d // factors) if factors else None

    def f(u: np.ndarray) -> np.ndarray:
        z = ndtri(u)
        for k in range(factors):
            z[:, k::factors] = np.ascontiguousarray(z[:, k::factors]) @ matrix.T
        return integrand.g(z)

    return f


def sobol(case: Case, seed: int) -> dict:
    """One run of the peer."""
    integrand = case.build(lambda d: qp.DigitalNetB2(d, seed=seed))
    rng, began = np.random.default_rng(seed), time.process_time()
    f = on_bridge(integrand, desk.FACTORS[case.name])
    nets = [stats.qmc.Sobol(integrand.d, seed=rng) for _ in range(_SCRAMBLES)]
    tolerance = np.maximum(case.abs_tol, case.rel_tol * np.abs(case.reference))
    sums, n, is_met = [0] * _SCRAMBLES, 0, False
    while not is_met and n * _SCRAMBLES < N_LIMIT:
        more = n or 64
        for k, net in enumerate(nets):
            for _ in range(max(more // _CHUNK, 1)):
                sums[k] += f(net.random(min(more, _CHUNK)) + _HALF_DIGIT).sum(-1)
        n += more
        means = np.array(sums) / n
        half_width = stats.t(_SCRAMBLES - 1).ppf(0.995) * stats.sem(means)
        is_met = np.all((half_width > 0) & (half_width <= tolerance))
    seconds = time.process_time() - began
    right = bool(is_met and np.all(abs(means.mean(0) - case.reference) <= 1.5 * tolerance))
    row = {"case": case.name, "method": "bridge", "seed": seed, "seconds": seconds}
    return row | {"n": n * _SCRAMBLES, "right": right}


def main(argv=None):
    parser = harness.parser("bridge", __doc__)
    parser.add_argument("--seeds", type=int, default=5, help="for each case (default: 5)")
    with harness.start(parser, argv) as run:
        quick, first = run.args.quick, run.args.seed
        seeds = range(first, first + (1 if quick else run.args.seeds))
        rows = []
        for case in run.progress(desk.CASES[-1:] if quick else desk.CASES):
            pace.measure(case, "ours", seeds.stop)
            for seed in seeds:
                rows += [pace.measure(case, "ours", seed), sobol(case, seed)]
        runs = pd.DataFrame(rows)
        run.table("runs", runs, show=False)
        runs["charged"] = runs.seconds.where(runs.right, 2 * runs.seconds)
        table = runs.pivot_table(["charged", "n"], "case", "method", "median", sort=False)
        table["ratio", ""] = table.charged.bridge / table.charged.ours
        run.table("cases", table)
        summary = {"mean": stats.gmean(table.ratio), "least": table.ratio.min()}
        run.table("summary", pd.DataFrame([summary]))


if __name__ == "__main__":
    main()
