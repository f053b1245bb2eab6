"""Time to tolerance on the field's ordinary integrals, beside QMCPy's own criteria.

Each method gets the case as it stands, with 2^20 evaluations, as when a user changes the name of
the class. Above 64 dimensions a peer gets fewer, to bound its memory. They take turns on one
thread, with kernels warm. A time is the median of the processor seconds, from building the
criterion to its answer. A ratio is the peer's time over ours, and counts only if most of the
peer's runs end right. CubQMCRepStudentT has 16 replications.
"""

import time
import warnings

import numpy as np
import pandas as pd
import qmcpy as qp
from scipy.stats import gmean

import qmcpy_ais as qa
from qmcpy_ais.kernels.powers import power_below
from workouts import harness
from workouts.field.case import Case
from workouts.field.score import N_LIMIT, SUITES

# With their replications.
METHODS = {
    "ours": (qa.CubQMCAdaptiveIS, None),
    "NetG": (qp.CubQMCNetG, None),
    "RepStudentT": (qp.CubQMCRepStudentT, 16),
}
PEERS = list(METHODS)[1:]
# The seconds that a peer may spend on a case, after which it takes no further seed of it.
_PATIENCE = 3.0
# The most coordinates for a peer. It holds all its points several times over, here in some 4 GB.
_MOST_HELD = 2**26


def measure(case: Case, method: str, seed: int) -> dict:
    """One run. `error` is the worst of its outputs, in tolerances."""
    criterion, copies = METHODS[method]
    integrand = case.build(lambda d: qp.DigitalNetB2(d, seed=seed, replications=copies))
    most = N_LIMIT if method == "ours" else min(N_LIMIT, power_below(_MOST_HELD // integrand.d))
    limits = {"abs_tol": case.abs_tol, "rel_tol": case.rel_tol, "n_limit": most}
    with warnings.catch_warnings(action="ignore"):
        began = time.process_time()
        solution, data = criterion(integrand, **limits).integrate()
        seconds = time.process_time() - began
    tolerance = np.maximum(case.abs_tol, case.rel_tol * np.abs(case.reference))
    error = np.max(abs(solution - np.asarray(case.reference)) / tolerance)
    converged = data.status == "converged" if method == "ours" else np.all(data.comb_flags)
    row = {"case": case.name, "method": method, "seed": seed, "seconds": seconds}
    return row | {"n": int(data.n_total), "error": error, "right": converged and error <= 1.5}


def in_turns(case: Case, seeds: range) -> list[dict]:
    """The runs of all methods on one case."""
    measure(case, "ours", seeds.stop)
    rows: list[dict] = []
    for seed in seeds:
        for method in METHODS:
            spent = sum(row["seconds"] for row in rows if row["method"] == method)
            if method == "ours" or spent < _PATIENCE:
                rows.append(measure(case, method, seed))
    return rows


def by_case(runs: pd.DataFrame) -> pd.DataFrame:
    """Our figures, and each peer's ratio where it ends right."""
    table = runs.groupby(["suite", "case", "method"], sort=False).agg(
        seconds=("seconds", "median"), n=("n", "median"), right=("right", "mean")
    )
    ours = table.xs("ours", level="method")
    for name in PEERS:
        peer = table.xs(name, level="method")
        ratio = (peer.seconds / ours.seconds).where(peer.right > 0.5)
        ours = ours.assign(**{f"{name}_n": peer.n, name: ratio})
    return ours


def by_suite(cases: pd.DataFrame) -> pd.DataFrame:
    """The geometric mean and the least of those ratios."""
    ratios = cases[PEERS].melt(var_name="peer", ignore_index=False).dropna()
    return ratios.groupby(["suite", "peer"]).value.agg(cases="count", mean=gmean, least="min")


def main(argv=None):
    parser = harness.parser("pace", __doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=["everyday", "finance"])
    parser.add_argument("--seeds", type=int, default=9, help="for each case (default: 9)")
    with harness.start(parser, argv) as run:
        quick, first = run.args.quick, run.args.seed
        seeds = range(first, first + (1 if quick else run.args.seeds))
        cases = [(suite, case) for suite in run.args.suites for case in SUITES[suite][-2 * quick :]]
        for name in PEERS:
            measure(SUITES["everyday"][0], name, seeds.stop)
        runs = pd.DataFrame(
            {"suite": suite} | row
            for suite, case in run.progress(cases)
            for row in in_turns(case, seeds)
        )
        run.table("runs", runs, show=False)
        run.table("cases", table := by_case(runs))
        run.table("suites", by_suite(table))


if __name__ == "__main__":
    main()
