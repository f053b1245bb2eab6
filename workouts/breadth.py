"""The time of each public feature, beside the obvious other way to do the same job.

A ratio is the other way's processor time over ours, so below 1 we lose. Each time is the best of a
few runs in turns, after one to warm up. `workouts/field/features.py` holds the pairs, in two sets.
The last table times a whole script with no compiled kernels on disk.
"""

import compileall
import os
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import gmean

import qmcpy_ais as qa
from workouts import harness
from workouts.field import features

_SETS = {"first": features.FIRST, "further": features.FURTHER}
# The pairs of a quick run.
_QUICK = ("IID, Keister 3", "ais, n=1e4", "PowerTransformed", "RareEvent", "Reweighted")


def seconds(run: Callable[[], object]) -> float:
    """The processor time of a call, with that of child processes."""

    def clock() -> float:
        return time.process_time() + sum(os.times()[2:4])

    began = clock()
    run()
    return clock() - began


def measure(pair: tuple[Callable[[], object], ...], repeats: int) -> dict[str, float]:
    """The times of both ways, and the largest distance between their results."""
    with warnings.catch_warnings(action="ignore"):
        apart = np.max(abs(np.subtract(*(np.ravel(run()) for run in pair))))
        ours, other = np.min([[seconds(run) for run in pair] for _ in range(repeats)], axis=0)
    return {"ours": ours, "other": other, "ratio": other / ours, "apart": apart}


def first_script() -> pd.DataFrame:
    """The whole script when every kernel has yet to be compiled."""
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache}
        ours, other = (seconds(lambda run=run: run(env=variables)) for run in features.SCRIPTS)
    return pd.DataFrame([{"ours": ours, "other": other, "ratio": other / ours}])


def main(argv=None):
    parser = harness.parser("breadth", __doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of some names")
    parser.add_argument("--repeats", type=int, default=3, help="for each best time (default: 3)")
    with harness.start(parser, argv) as run:
        # As pip has done for QMCPy. An editable install may have no bytecode.
        compileall.compile_dir(qa.__path__[0], quiet=1)
        quick, only = run.args.quick, tuple(run.args.only)
        pairs = [
            (group, name, pair)
            for group, named in _SETS.items()
            for name, pair in named.items()
            if (name in _QUICK if quick else name.startswith(only))
        ]
        table = pd.DataFrame(
            {"set": group, "feature": name} | measure(pair, 1 if quick else run.args.repeats)
            for group, name, pair in run.progress(pairs)
        )
        run.table("features", table.sort_values("ratio"))
        run.table("sets", table.groupby("set").ratio.agg(pairs="count", mean=gmean, least="min"))
        if not quick and only == ("",):
            run.table("first_script", first_script())


if __name__ == "__main__":
    main()
