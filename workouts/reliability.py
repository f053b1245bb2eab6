"""Failure probabilities: the relative RMSE at 2^16 evaluations or as said, beside peers.

twelve      Benchmarks of TNO's black-box reliability challenge.
held_out    The other fourteen of otbenchmark's set.
hard        Far and many-sided events to a tolerance, with a limit state and as bare indicators.
budgets     Smooth events of one region at 500, 2,000 and 16,384 evaluations.
systems     Systems with many ways to fail at 2^18 evaluations, on five seeds.
form        How far our design points lie from FORM's, in standard deviations, and our importance
            factors from its own.

OpenTURNS picks its own number of levels, so their size is set from a trial run that is not charged.
A run of it that fails, or needs six times the budget, counts as an error of 100%.
"""

import numpy as np
import pandas as pd

from qmcpy_ais.problems import EXAMPLES, RELIABILITY
from workouts import engineering, harness, peers
from workouts.field import more_reliability
from workouts.peers import Task

SETS = {"twelve": tuple(RELIABILITY.values()), "held_out": more_reliability.EXAMPLES}
HARD = {
    "8psk_event": 1e-2,
    "8psk": 1e-2,
    "half_space_20": 1e-2,
    "half_space_20_bare": 1e-2,
    "opposite": 1e-2,
    "opposite_bare": 1e-2,
    "orthogonal": 1e-2,
    "orthogonal_bare": 1e-2,
    "half_space_d200": 2e-2,
    "half_space_d200_bare": 2e-2,
}
_PEERS = (peers.CROSS_ENTROPY, peers.SUBSET, peers.VEGAS, peers.SOBOL)
_PEER_SECONDS = 3.0


def errors(runs: pd.DataFrame) -> pd.DataFrame:
    """The relative RMSE in percent: a row for each problem, then the median and the worst."""
    table = runs.fillna({"error": 1.0}).pivot_table(
        "error", "problem", "method", peers.rms, sort=False
    )
    return 100 * pd.concat([table, table.agg(["median", "max"])]).rename_axis("RMSE in %")


def draw(run: harness.Run, name: str, table: pd.DataFrame) -> None:
    with run.figure(name, figsize=(8, 1.5 + 0.32 * len(table))) as (figure, ax):
        for method, column in table.items():
            ax.semilogx(column, table.index, linestyle="", markersize=7, alpha=0.85, label=method)
        ax.set(xlabel="relative RMSE, %")
        ax.invert_yaxis()
        figure.legend(loc="outside upper center", ncols=len(table.columns), handlelength=1)


def main(argv=None):
    parser = harness.parser("reliability", __doc__)
    parser.add_argument("--seeds", type=int, default=20, help="slow peers do fewer (default: 20)")
    parser.add_argument("--no-peers", action="store_true", help="this package alone")
    parts = [*SETS, "hard", *engineering.PARTS]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    with harness.start(parser, argv) as run:
        args, quick = run.args, run.args.quick
        seeds = range(args.seed, args.seed + (2 if quick else args.seeds))
        others = [] if args.no_peers else peers.installed(_PEERS)
        for name in filter(args.only.__contains__, SETS):
            rows = []
            for example in run.progress(SETS[name][: 3 if quick else None], name):
                task = Task(example, 0.0, 2**13 if quick else 2**16)
                rows += peers.repeat(peers.OURS, task, seeds)
                for method in others:
                    rows += peers.repeat(method, task, seeds, _PEER_SECONDS)
            runs = pd.DataFrame(rows)
            run.table(f"{name}_runs", runs, show=False)
            run.table(name, table := errors(runs))
            run.table(f"{name}_effort", effort(runs))
            draw(run, name, table.drop("max"))
        if "hard" in args.only:
            rows = []
            for name, rel_tol in run.progress(list(HARD.items())[: 3 if quick else None], "hard"):
                task = Task(EXAMPLES[name], rel_tol, 2**18 if quick else 2**22)
                rows += peers.repeat(peers.OURS, task, seeds, 5 * _PEER_SECONDS)
            run.table("hard_runs", pd.DataFrame(rows), show=False)
            run.table("hard", peers.outcomes(pd.DataFrame(rows)))
        for name in filter(args.only.__contains__, engineering.PARTS):
            engineering.PARTS[name](run, seeds)


def effort(runs: pd.DataFrame) -> pd.DataFrame:
    """What each method really spent."""
    return runs.groupby("method", sort=False).agg(
        median_n=("n", "median"),
        most_n=("n", "max"),
        median_seconds=("seconds", "median"),
        runs=("value", "size"),
        unfinished=("value", lambda values: np.isnan(values).sum()),
    )


if __name__ == "__main__":
    main()
