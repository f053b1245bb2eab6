"""Time and peak memory against evaluations, dimension, outputs, components and workers.

Peak memory is that of a whole process, imports included, so each size runs in a new one. Times
leave out a first, short run, which loads the kernels. Each run spends a budget, learning included,
but for those of the table `to_tolerance`. For components the time is that of drawing and weighing
points of a given mixture.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import qmcpy as qp

import qmcpy_ais as qa
from qmcpy_ais.problems import EXAMPLES
from qmcpy_ais.proposals import Chain, Mixture, Normal, Turn
from workouts import harness
from workouts.field.score import SUITES

_SPAWN = multiprocessing.get_context("spawn")
_SLEEP_SECONDS = 0.002
# Some of the field's cases, each with the factors by which its tolerance is made tighter.
_TIGHTENED = {
    "keister6": (1, 500),
    "asian16": (1, 5000),
    "cliquet_24": (1, 5),
    "up_and_out_52": (1, 4),
    "heston_call_64": (1, 3),
    "stop_loss_25": (1, 3),
}


def _sleepy(x: np.ndarray) -> np.ndarray:
    time.sleep(_SLEEP_SECONDS * len(x))
    return np.exp(x.mean(1))


def _calls_on_sum(u: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    return np.maximum((u - 0.5).sum(1) * (12 / u.shape[1]) ** 0.5 - strikes[:, None], 0)


def _integrand(name: str | tuple[int, int], seed: int) -> Any:
    """An example by its name; or calls on a sum, by the numbers of uniforms and of strikes."""
    if isinstance(name, tuple):
        d, outputs = name
        calls = partial(_calls_on_sum, strikes=np.linspace(1, 0, outputs))
        return qp.CustomFun(qp.Uniform(qp.DigitalNetB2(d, seed=seed)), calls, (outputs,))
    if name == "sleep":
        return qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(4, seed=seed)), _sleepy)
    return EXAMPLES[name].integrand(seed=seed)


def _spend(integrand: Any, n: int, **options: Any) -> Any:
    # Whole blocks leave a part of a budget unused.
    limit = n + n // 8
    return qa.CubQMCAdaptiveIS(
        integrand, 0, 0, n_limit=limit, progress=False, **options
    ).integrate()[1]


def _peak_megabytes() -> float:
    # On Linux `ru_maxrss` starts from the parent's.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 * (1 if sys.platform == "darwin" else 1024)


def _measure(name: str | tuple[int, int], n: int, seed: int, trials: int = 1) -> dict[str, float]:
    integrand = _integrand(name, seed)
    _spend(integrand, min(n, 2**13))
    data = min((_spend(integrand, n) for _ in range(trials)), key=lambda each: each.time_integrate)
    return {
        "evaluations": data.n_total,
        "seconds": data.time_integrate,
        "us_per_point": 1e6 * data.time_integrate / data.n_total,
        "peak_mb": _peak_megabytes(),
    }


def _weigh(count: int, n: int, seed: int, trials: int) -> dict[str, float]:
    rng, seconds = np.random.default_rng(seed), np.inf
    shift = Normal(16, loc=3 * np.eye(16)[0])
    parts = tuple(Chain.of(shift, Turn(rng.normal(size=(1, 16)))) for _ in range(count))
    mixture, chunks = Mixture(parts, np.ones(count)), rng.random((n // 2**13, 2**13, 16))
    for _ in range(trials + 1):
        began = time.perf_counter()
        for u in chunks:
            mixture.sample(u)
        seconds = min(seconds, time.perf_counter() - began)
    return {"evaluations": n, "seconds": seconds, "us_per_point": 1e6 * seconds / n}


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, _SPAWN) as pool:
        return pool.submit(function, *arguments).result()


def by_size(run: harness.Run) -> pd.DataFrame:
    """asian64 at growing budgets."""
    powers = [14, 17] if run.args.quick else [17, 20, 23]
    rows = [_in_new_process(_measure, "asian64", 2**m, run.args.seed) for m in run.progress(powers)]
    return pd.DataFrame(rows, pd.Index([f"2^{m}" for m in powers], name="n"))


def by_tens(run: harness.Run) -> pd.DataFrame:
    """Ten times the dimension, the outputs or the components, and the `growth` of their cost."""
    args = run.args
    sizes, n = ([2, 20], 2**14) if args.quick else ([2, 20, 200, 2000], 2**17)
    ways = {
        "dimension": lambda k: (_measure, (k, 1)),
        "outputs": lambda k: (_measure, (8, k)),
        "components": lambda k: (_weigh, k),
    }
    table = pd.DataFrame(
        {"of": what, "size": k} | _in_new_process(*way(k), n, args.seed, args.trials)
        for what, way in ways.items()
        for k in run.progress(sizes, what)
    )
    return table.assign(growth=table.us_per_point / table.groupby("of").us_per_point.shift())


def by_workers(run: harness.Run, processes: Executor | None) -> pd.DataFrame:
    """One thread, several, and as many processes, in turns. Each time is the best of the trials."""
    args, rows = run.args, []
    ways = {"serial": {}, "threads": {"workers": args.workers}}
    if processes:
        ways["processes"] = {"executor": processes}
    budgets = (
        {"barrier": 2**15, "sleep": 2**8} if args.quick else {"barrier": 2**20, "sleep": 2**11}
    )
    for name, n in budgets.items():
        integrand = _integrand(name, args.seed)
        for options in ways.values():
            _spend(integrand, max(n // 16, 128), **options)
        for way in run.progress(list(ways) * (1 if args.quick else args.trials), name):
            data = _spend(integrand, n, **ways[way])
            rows.append((name, way, data.n_total, data.time_integrate, data.solution))
    runs = pd.DataFrame(rows, columns=["problem", "way", "evaluations", "seconds", "solution"])
    runs["same_bits"] = runs.solution == runs.groupby("problem").solution.transform("first")
    table = runs.groupby(["problem", "way"], sort=False).agg(
        {"evaluations": "max", "seconds": "min", "same_bits": "all"}
    )
    return table.assign(
        speed_up=table.seconds.groupby("problem").transform("first") / table.seconds
    )


def to_tolerance(run: harness.Run) -> pd.DataFrame:
    """Short and long runs to a tolerance, on one thread and on several. Each time is the best."""
    args, cases, rows = run.args, {c.name: c for suite in SUITES.values() for c in suite}, []
    runs = [(name, factor) for name, factors in _TIGHTENED.items() for factor in factors]
    for name, factor in run.progress(runs[:1] if args.quick else runs):
        case = cases[name]
        integrand = case.build(lambda d: qp.DigitalNetB2(d, seed=args.seed))
        goal = {"abs_tol": case.abs_tol / factor, "rel_tol": case.rel_tol / factor}
        criterion = partial(qa.CubQMCAdaptiveIS, integrand, n_limit=2**25, progress=False, **goal)
        times = [
            [criterion(workers=count).integrate()[1].time_integrate for count in (1, args.workers)]
            for _ in range(args.trials)
        ]
        rows.append((name, factor, *np.min(times, axis=0)))
    table = pd.DataFrame(rows, columns=["case", "tighter", "serial", "threads"])
    return table.assign(speed_up=table.serial / table.threads)


def summary(
    sizes: pd.DataFrame, tens: pd.DataFrame, workers: pd.DataFrame, count: int
) -> pd.DataFrame:
    """The figures that the manual quotes, beside their targets."""
    (small, large), (n, m) = sizes.iloc[-2:].itertuples(), sizes.index[-2:]
    rows = [
        (f"asian64, peak MB at {m}", large.peak_mb, "below 600"),
        (f"asian64, peak at {m} / at {n}", large.peak_mb / small.peak_mb, "0.9 to 1.1"),
        (
            f"asian64, time a point at {m} / at {n}",
            large.us_per_point / small.us_per_point,
            "about 1",
        ),
    ]
    for what, growth in tens.groupby("of", sort=False).growth.max().items():
        rows.append((f"ten times the {what}, most growth of that time", growth, "at most 12"))
    for name in ("barrier", "sleep"):
        gain = workers.speed_up[name, "threads"]
        rows.append((f"{name}, speed-up on {count} threads", gain, f"at least {0.8 * count:g}"))
    rows.append(("ways of running whose bits differ", (~workers.same_bits).sum(), "0"))
    return pd.DataFrame(rows, columns=["figure", "measured", "target"])


def _plot(run: harness.Run, sizes: pd.DataFrame, dimensions: pd.DataFrame) -> None:
    with run.figure("scaling", 2, 2) as (_, axes):
        for column, table, x in zip(axes.T, (sizes, dimensions), ("evaluations", "d"), strict=True):
            column[0].loglog(table[x], table.seconds)
            column[0].set(xlabel=x, ylabel="seconds")
            column[1].semilogx(table[x], table.peak_mb)
            column[1].set(xlabel=x, ylabel="peak memory, MB", ylim=(0, 1.2 * table.peak_mb.max()))


def _parser() -> argparse.ArgumentParser:
    parser = harness.parser("scaling", __doc__)
    parser.add_argument("--workers", type=int, default=2, help="threads and processes (default: 2)")
    parser.add_argument("--trials", type=int, default=3, help="for each best time (default: 3)")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    """Print and save the tables."""
    with harness.start(_parser(), argv) as run:
        run.table("sizes", sizes := by_size(run))
        run.table("tens", tens := by_tens(run))
        with ProcessPoolExecutor(run.args.workers, _SPAWN) as processes:
            run.table("workers", workers := by_workers(run, None if run.args.quick else processes))
        run.table("to_tolerance", to_tolerance(run))
        run.table("summary", summary(sizes, tens, workers, run.args.workers))
        _plot(run, sizes, tens[tens.of == "dimension"].rename(columns={"size": "d"}))


if __name__ == "__main__":
    main()
