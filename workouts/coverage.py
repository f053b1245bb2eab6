"""How often a run ends within its tolerance, with the stopping rule in force and alpha = 0.01.

within     The share of runs whose true error is within the tolerance, whatever their status.
holds      The share whose interval holds the true value.
adapted    The share that ended on a proposal other than the nominal law.

The goal is `within` at 98% of all runs, and at 96% on each problem.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import pandas as pd
from threadpoolctl import threadpool_limits

from qmcpy_ais.problems import EXAMPLES
from workouts import harness, peers
from workouts.peers import OURS, OURS_IID, OURS_LATTICE, Task

# Each true value is known to a fiftieth of the tolerance or better.
CASES = (
    ("keister6", OURS, 3e-3),  # smooth
    ("keister3", OURS_LATTICE, 1e-5),
    ("exp3_d20", OURS, 2e-4),
    ("european", OURS_LATTICE, 1e-4),  # kinked
    ("asian32", OURS, 5e-4),
    ("asian64_black_box", OURS, 3e-3),
    ("basket", OURS_LATTICE, 4e-3),
    ("asian16", OURS_IID, 1e-2),
    ("game", OURS_LATTICE, 5e-3),  # indicators
    ("mean3", OURS, 5e-3),
    ("tail5_bare", OURS, 2e-3),
    ("RP107", OURS_IID, 2e-2),
    ("RP22", OURS, 5e-3),
    ("peak", OURS, 2e-3),  # peaked
    ("disc", OURS, 1e-2),
    ("two_peaks", OURS_LATTICE, 1e-2),  # several modes
    ("8psk", OURS, 1e-2),
    ("four_branch", OURS_IID, 3e-2),
    ("RP110", OURS, 1e-2),
    ("opposite", OURS, 3e-2),
)
# A run that hits either limit is judged on the estimate that it has.
_N_LIMIT, _SECONDS = 2**22, 3.0
_BATCH = 10


def run_batch(case: int, seeds: range) -> list[dict]:
    """Cases travel to the workers by number, since their integrands do not pickle."""
    name, method, rel_tol = CASES[case]
    with threadpool_limits(limits=1):
        method = replace(method, solve=partial(method.solve, time_limit=_SECONDS))
        return peers.repeat(method, Task(EXAMPLES[name], rel_tol, _N_LIMIT), seeds)


def main(argv=None):
    names = [name for name, _, _ in CASES]
    parser = harness.parser("coverage", __doc__)
    parser.add_argument("--seeds", type=int, default=1000, help="for each problem (default: 1000)")
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="PROBLEM")
    parser.add_argument("--processes", type=int, default=2, help="default: 2")
    with harness.start(parser, argv) as run:
        args, rows = run.args, []
        seeds = range(args.seed, args.seed + (2 if args.quick else args.seeds))
        batches = [seeds[k : k + _BATCH] for k in range(0, len(seeds), _BATCH)]
        with ProcessPoolExecutor(args.processes, get_context("spawn")) as pool:
            for name in run.progress(args.only):
                for batch in pool.map(partial(run_batch, names.index(name)), batches):
                    rows += batch
                run.table("runs", pd.DataFrame(rows), show=False)  # a run that is cut keeps these
        table = peers.outcomes(pd.DataFrame(rows))
        run.table("coverage", table)
        print(
            f"\nWithin tolerance: {table.within.mean():.2%} of {len(rows):,} runs, and "
            f"{table.within.min():.1%} at worst. Intervals hold: {table.holds.mean():.2%}."
        )


if __name__ == "__main__":
    main()
