"""Wall time to a tolerance, beside `CubQMCNetG`: one thread each, warm, learning included."""

import time

import numpy as np
import pandas as pd
import qmcpy as qp

import qmcpy_ais as qa
from qmcpy_ais.problems import EXAMPLES
from workouts import harness

HEADLINE = {
    "asian32": 1e-4,
    "asian64": 3e-4,
    "asian64_cholesky": 5e-3,
    "basket": 5e-4,
    "barrier": 5e-3,
}
CRITERIA = {"ours": qa.CubQMCAdaptiveIS, "NetG": qp.CubQMCNetG}


def measure(name, method, rel_tol, seed):
    integrand = EXAMPLES[name].integrand(seed=seed)
    began = time.perf_counter()
    value, data = CRITERIA[method](integrand, abs_tol=0, rel_tol=rel_tol).integrate()
    seconds = time.perf_counter() - began
    error = abs(value / EXAMPLES[name].value - 1) / rel_tol
    return {
        "problem": name,
        "method": method,
        "seconds": seconds,
        "n": data.n_total,
        "error": error,
    }


def main(argv=None):
    parser = harness.parser("time_to_tolerance", __doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--no-peers", action="store_true")
    with harness.start(parser, argv) as run:
        seeds, slack = (1, 10) if run.args.quick else (run.args.seeds, 1)
        rows = []
        for name, rel_tol in run.progress(HEADLINE.items()):
            for method in CRITERIA:
                measure(name, method, 10 * rel_tol, run.args.seed + seeds)
                rows += [
                    measure(name, method, slack * rel_tol, run.args.seed + k) for k in range(seeds)
                ]
        table = pd.DataFrame(rows).pivot_table(index="problem", columns="method", sort=False)
        table["ratio"] = table.seconds.NetG / table.seconds.ours
        run.table("headline", table)
        print(f"\nGeometric mean: {np.exp(np.log(table.ratio).mean()):.1f}×")


if __name__ == "__main__":
    main()
