"""The working tree beside another commit: bits, outcomes, evaluations and time of the same runs.

Both sides run the problems of `workouts/field/spread.py`, as the working tree defines them, with
the same seeds. A run's bits are a hash of its solution, bounds, evaluations and the solutions of
its history. Its outcome is that of `workouts.field`, and its time is processor time. Every ratio
is the working tree's figure over the other side's.

`--against` takes a commit, or a file that an earlier comparison saved: `runs.csv` holds the runs
of its working tree, and `against.csv` those of its other side. Saved times are comparable only on
the same machine under the same load. The ratio for the yardstick, a fixed computation that is
timed beside each run, shows how far that holds.

A change that only moves code must keep all bits. Any other is judged by its outcomes and ratios.
"""

import argparse
import hashlib
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pandas as pd
from numba.core import event
from threadpoolctl import threadpool_limits

import qmcpy_ais as qa
from workouts import harness
from workouts.field.score import OUTCOMES, judge
from workouts.field.spread import ENTRIES, Entry

ROOT = Path(__file__).resolve().parents[1]
BY_NAME = {entry.name: entry for entry in ENTRIES}
# These need few of Numba's kernels, which an exported package has to compile afresh.
QUICK = ["means/keister3", "means/game", "options/asian16", "one_region/RP22"]
KEY = ["case", "seed"]  # the columns that tell which runs form a pair
MOST_LISTED = 30  # runs in a printed list; the saved table has them all
EXTREMES = 5  # ratios shown at each end

Task = tuple[str, int]  # the name of an entry, and a seed


def bits(data) -> str:
    """A hash of the numbers that a run reports."""
    numbers = [data.solution, data.comb_bound_low, data.comb_bound_high, data.n_total]
    numbers += list(data.history.get("solution", []))
    flat = np.concatenate([np.ravel(each).astype(float) for each in numbers])
    flat[np.isnan(flat)] = np.nan  # a NaN has many patterns of bits, which all mean the same
    return hashlib.sha256(flat.tobytes()).hexdigest()[:16]


def yardstick() -> float:
    """The processor seconds of a fixed computation, which show how fast the machine is just now."""
    began = time.process_time()
    np.sort(np.exp(np.random.default_rng(0).standard_normal(2**15)))
    return time.process_time() - began


def run_once(entry: Entry, seed: int) -> dict:
    began = time.process_time()
    try:
        data, n = entry.solve(seed)
    except Exception as error:
        said = f"{type(error).__name__}: {error}"[:200]
        return {"outcome": "ERROR", "bits": "none", "n": np.nan, "seconds": np.nan, "said": said}
    seconds = time.process_time() - began
    outcome, error = judge(entry.case, data)
    units = [unit for unit in ("lines", "populations") if f" {unit} in the " in data.summary()]
    row = {"outcome": outcome, "bits": bits(data), "n": int(n), "seconds": seconds, "error": error}
    return row | {"said": "; ".join([*units, str(data.proposal)])}


def run_warm(name: str, seed: int) -> dict:
    """A row for one run. If Numba compiled or loaded a kernel during it, it is made again.

    No fixed warm-up could know which kernels another commit has.
    """
    with event.install_recorder("numba:compiler_lock") as compiler:
        row = run_once(BY_NAME[name], seed)
    if compiler.buffer:
        row = run_once(BY_NAME[name], seed)
    return {"case": name, "seed": seed, **row, "yardstick": yardstick()}


def serve(folder: str, tasks_file: str) -> None:
    """Make the runs in a subprocess, and print a line of JSON for each."""
    if not Path(qa.__file__).resolve().is_relative_to(Path(folder).resolve()):
        sys.exit(f"Python imported {qa.__file__}, and not the package in {folder}.")
    rows, sys.stdout = sys.stdout, sys.stderr  # whatever the package prints is no row
    with threadpool_limits(limits=1):
        for name, seed in json.loads(Path(tasks_file).read_text()):
            print(json.dumps(run_warm(name, seed)), file=rows, flush=True)


def run_in(folder: Path, tasks: list[Task], on_row: Callable[[], object]) -> list[dict]:
    """The rows for these tasks, from a subprocess that imports the package in `folder`."""
    program = "import sys; from workouts.paired import serve; serve(*sys.argv[1:])"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        (tasks_file := Path(scratch, "tasks.json")).write_text(json.dumps(tasks))
        command = [sys.executable, "-c", program, str(folder), str(tasks_file)]
        # Python looks in the working directory first, so that must hold no package.
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, cwd=scratch) as job:
            for line in job.stdout:
                rows.append(json.loads(line))
                on_row()
    if job.returncode:
        sys.exit(f"The runs of the package in {folder} stopped with the error above.")
    return rows


def run_sides(run: harness.Run, folders: list[Path], tasks: list[Task]) -> list[pd.DataFrame]:
    """A table of runs for the package in each folder. The sides run at once if they can."""
    shares = max(run.args.processes // len(folders), 1)
    bar = run.progress(None, total=len(folders) * len(tasks))
    with bar, ThreadPoolExecutor(run.args.processes) as pool:
        sides = [
            [pool.submit(run_in, folder, tasks[k::shares], bar.update) for k in range(shares)]
            for folder in folders
        ]
        tables = [pd.DataFrame([row for job in side for row in job.result()]) for side in sides]
    return [table.set_index(KEY).loc[tasks] for table in tables]


def export(commit: str, folder: Path) -> None:
    """Write that commit's package into the folder."""
    command = ["git", "archive", "--format=zip", "--end-of-options", commit, "qmcpy_ais"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        sys.exit(f"--against {commit} is no file, and git says: {done.stderr.decode().strip()}")
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)


def tasks_of(args: argparse.Namespace) -> list[Task]:
    patterns = args.only or (QUICK if args.quick else ["*"])
    tasks = []
    for entry in ENTRIES:
        names = (entry.name, entry.group, entry.case.name)
        if any(fnmatch(name, pattern) for name in names for pattern in patterns):
            seeds = args.seeds or (1 if args.quick else entry.seeds)
            tasks += [(entry.name, args.seed + k) for k in range(seeds)]
    return tasks


def geometric_means(pairs: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The geometric mean of each column of ratios, and its standard error."""
    logs = np.log(pairs[columns])
    means = np.exp(logs.mean())
    return pd.DataFrame({"ratio": means, "standard_error": means * logs.sem()})


def report(run: harness.Run, ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    pairs = ours.join(theirs.add_suffix("_against"), how="inner")
    pairs["differs"] = pairs.bits != pairs.bits_against
    for column in ("n", "seconds", "yardstick"):
        pairs[f"{column}_ratio"] = pairs[column] / pairs[f"{column}_against"]
    run.table("pairs", pairs, show=False)

    shown = ["outcome", "outcome_against", "n", "n_against", "n_ratio", "seconds_ratio"]
    if pairs.differs.any():
        run.table("other_bits", pairs.loc[pairs.differs, shown].head(MOST_LISTED))
    if (changed := pairs.outcome != pairs.outcome_against).any():
        run.table("other_outcomes", pairs.loc[changed, [*shown[:4], "said"]])
    for column in ("n_ratio", "seconds_ratio"):
        ordered = pairs[pairs[column] != 1].dropna(subset=column).sort_values(column)[shown]
        if len(ordered) > 2 * EXTREMES:
            ordered = pd.concat([ordered.head(EXTREMES), ordered.tail(EXTREMES)])
        if len(ordered):
            run.table(f"extremes_of_{column}", ordered)

    def geometric(ratios):
        return np.exp(np.log(ratios).mean())

    groups = pairs.groupby(lambda key: key[0].partition("/")[0], sort=False).agg(
        runs=("differs", "size"),
        other_bits=("differs", "sum"),
        n_ratio=("n_ratio", geometric),
        seconds_ratio=("seconds_ratio", geometric),
        seconds=("seconds", "sum"),
    )
    run.table("groups", groups.rename_axis("group"))
    sides = {"working tree": pairs.outcome, "against": pairs.outcome_against}
    counts = {
        side: each.value_counts().reindex(OUTCOMES, fill_value=0) for side, each in sides.items()
    }
    run.table("outcomes", pd.DataFrame(counts).T.rename_axis(index="side", columns=None))
    means = geometric_means(pairs, ["n_ratio", "seconds_ratio", "yardstick_ratio"])
    run.table("ratios", means.set_axis(pd.Index(["evaluations", "time", "yardstick"], name="of")))
    print(f"\nThe bits differ in {pairs.differs.sum()} of {len(pairs)} runs.")
    if unpaired := len(ours) - len(pairs):
        print(f"Another {unpaired} runs are not in {run.args.against}, and were not compared.")


def main(argv=None):
    parser = harness.parser("paired", __doc__)
    parser.add_argument("--against", default="HEAD", help="a commit or saved runs (default: HEAD)")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="groups or cases; * matches all")
    parser.add_argument("--seeds", type=int, help="for each case (default: 1 to 6, by its cost)")
    parser.add_argument("--processes", type=int, default=2, help="default: 2")
    with harness.start(parser, argv) as run:
        if not (tasks := tasks_of(run.args)):
            groups = ", ".join(dict.fromkeys(entry.group for entry in ENTRIES))
            parser.error(f"--only names no case, and none of the groups {groups}")
        if Path(run.args.against).is_file():
            theirs = pd.read_csv(run.args.against, index_col=KEY, dtype={"bits": str})
            if not theirs.index.isin(tasks).any():
                parser.error(f"{run.args.against} holds none of these cases with these seeds")
            (ours,) = run_sides(run, [ROOT], tasks)
        else:
            with tempfile.TemporaryDirectory() as folder:
                export(run.args.against, Path(folder))
                ours, theirs = run_sides(run, [ROOT, Path(folder)], tasks)
            run.table("against", theirs, show=False)
        run.table("runs", ours, show=False)
        report(run, ours, theirs)


if __name__ == "__main__":
    main()
