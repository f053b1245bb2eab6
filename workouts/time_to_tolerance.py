"""Wall time to a relative tolerance: one thread, kernels warm, learning included.

headline  Five options, beside CubQMCNetG on the same integrand. `ratio` is of the mean times.
tenth     The same at a tenth of the tolerance, and beside CubQMCNetG with PCA and drift.
peers     The same options under what else a user might pick. "PCA" and "PCA, drift" mark an option
          rewritten by hand at no charge, and evaluated by our fast route in place of QMCPy's
          measures. Then easy integrals, where a peer should win.
losses    The rows of `peers` that took less time than we did.

`ratio` above 1 means that we are faster. `worst_error` is the largest true error in tolerances.
A status of n_limit or time_limit means that the method was cut off, so its time is a lower bound.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, zip_longest

import numpy as np
import pandas as pd
from scipy.stats import gmean

from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.problems import EXAMPLES
from workouts import harness, peers
from workouts.by_hand import by_hand
from workouts.cold_start import cold_start
from workouts.peers import Method, Task

HEADLINE = {
    "asian32": 1e-4,
    "asian64": 3e-4,
    "asian64_cholesky": 5e-3,
    "basket": 5e-4,
    "barrier": 5e-3,
}
EASY = {
    "keister3": 1e-3,
    "smooth_product": 1e-6,
    "european": 1e-2,
    "asian16": 1e-2,
    "game": 1e-2,
    "peak": 1e-2,
}
_STOCK = (peers.NET_G, peers.LATTICE_G, peers.STUDENT_T, peers.QMC_QUAD)
_VEGAS = (peers.VEGAS, peers.VEGAS_ON_SOBOL)
_QUANTLIB = (peers.QUANTLIB, peers.QUANTLIB_SOBOL)
_PEER_LIMIT, _PEER_SECONDS, _TENTH_SECONDS = 2**21, 1.0, 30.0
_BY_HAND = replace(peers.NET_G, name=f"{peers.NET_G.name} (PCA, drift)")
# The most coordinates for QMCPy. It holds all its points several times over, here in some 8 GB.
_MOST_HELD = 2**28


def headline_runs(task: Task) -> Iterator[tuple[Method, Task]]:
    for method in (peers.OURS, peers.NET_G, peers.OURS_TWO_THREADS):
        yield method, task


def tenth_runs(task: Task) -> Iterator[tuple[Method, Task]]:
    task = replace(task, rel_tol=task.rel_tol / 10)
    held = replace(task, n_limit=power_below(_MOST_HELD // task.example.d))
    yield from ((method, task) for method in (peers.OURS, peers.OURS_TWO_THREADS))
    yield peers.NET_G, held
    yield _BY_HAND, replace(held, example=by_hand(task.example, drift=True))


def peer_runs(task: Task) -> Iterator[tuple[Method, Task]]:
    task = replace(task, n_limit=_PEER_LIMIT)
    yield peers.STUDENT_T, replace(task, n_limit=2**19)  # the most that CubQMCNetG needs
    for form, drift, methods in (
        ("PCA", False, (peers.NET_G, *_VEGAS)),
        ("PCA, drift", True, _STOCK),
    ):
        rewritten = replace(task, example=by_hand(task.example, drift=drift))
        yield from ((replace(each, name=f"{each.name} ({form})"), rewritten) for each in methods)
    if task.example.name in peers.QUANTLIB_PRICES:
        yield from ((method, task) for method in _QUANTLIB)


def easy_runs(task: Task) -> Iterator[tuple[Method, Task]]:
    yield peers.OURS, task
    for method in (*_STOCK, peers.BAYES, *_VEGAS):
        yield method, replace(task, n_limit=_PEER_LIMIT)


def summarize(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each problem and method."""
    table = (
        runs.assign(error=runs.error / runs.rel_tol)
        .groupby(["problem", "rel_tol", "method"], sort=False)
        .agg(
            seconds=("seconds", "mean"),
            n=("n", "mean"),
            worst_error=("error", "max"),
            status=("status", peers.tally),
        )
        .reset_index()
    )
    ours = table[table.method == peers.OURS.name].set_index("problem").seconds
    table.insert(4, "ratio", table.seconds / table.problem.map(ours))
    order = {name: k for k, name in enumerate(runs.problem.unique())}
    return table.sort_values("problem", key=lambda names: names.map(order), kind="stable")


def headline(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each of the five options."""
    ours, stock, two = (
        table[table.method == method.name].set_index("problem")
        for method in (peers.OURS, peers.NET_G, peers.OURS_TWO_THREADS)
    )
    columns = {"rel_tol": ours.rel_tol, "ratio": stock.seconds / ours.seconds}
    for column in ("seconds", "n", "worst_error"):
        columns |= {column: ours[column], f"NetG_{column}": stock[column]}
    columns |= {"ratio_workers_2": stock.seconds / two.seconds, "status": ours.status}
    columns |= {"NetG_status": stock.status}
    if len(hand := table[table.method == _BY_HAND.name].set_index("problem")):
        columns |= {"ratio_by_hand": hand.ratio, "by_hand_error": hand.worst_error}
    return pd.DataFrame(columns)


def report(run: harness.Run, name: str, rows: list[dict]) -> pd.DataFrame:
    """The five options, and the geometric mean of each ratio."""
    run.table(name, table := headline(summarize(pd.DataFrame(rows))))
    means = table.filter(like="ratio").agg(gmean)
    print("\nGeometric means:", ", ".join(f"{key} {mean:.3g}" for key, mean in means.items()))
    return table


def draw(run: harness.Run, name: str, table: pd.DataFrame) -> None:
    """A panel for each problem. Hollow bars were cut off, projected or told the answer."""
    panels = table.groupby("problem", sort=False)
    methods = list(table.method.unique())
    size = (3 + 2.2 * len(panels), 1.6 + 0.3 * len(methods))
    with run.figure(name, 1, len(panels), figsize=size, sharey=True, squeeze=False) as (
        figure,
        axes,
    ):
        for ax, (problem, rows) in zip(axes.flat, panels, strict=True):
            colours = np.where(rows.method.str.startswith("ours"), "#0072b2", "#777777")
            plain = rows.status.str.fullmatch(r"\d+ converged")
            places = rows.method.map(methods.index)
            ax.barh(places, rows.seconds, color=np.where(plain, colours, "w"), edgecolor=colours)
            ax.axvline(rows.seconds.iloc[0], color="#d55e00", linewidth=1)
            ax.set(
                xscale="log", xlabel="seconds", title=f"{problem}\nrel_tol={rows.rel_tol.max():g}"
            )
            ax.set_xlim(
                10 ** np.floor(np.log10(table.seconds.min() / 1.5)), 2 * table.seconds.max()
            )
        axes[0, 0].set_yticks(range(len(methods)), methods)
        axes[0, 0].invert_yaxis()
        figure.supxlabel(
            "Hollow: cut off, projected, or told the answer. Line: ours.", size="small"
        )


def draw_headline(run: harness.Run, table: pd.DataFrame) -> None:
    """The README's figure."""
    with run.figure("headline", figsize=(7.5, 3.4)) as (figure, ax):
        places = np.arange(len(table))
        ax.barh(places - 0.2, table.NetG_seconds, 0.4, color="0.75", label="qp.CubQMCNetG")
        ours = ax.barh(
            places + 0.2, table.seconds, 0.4, color="#004c7a", label="qa.CubQMCAdaptiveIS"
        )
        ax.bar_label(ours, [f"{ratio:.0f}× faster" for ratio in table.ratio], padding=4)
        names = [f"{name}\nrel_tol={tol:g}" for name, tol in table.rel_tol.items()]
        ax.set_yticks(places, names, size="small")
        ax.set(xlabel="seconds to tolerance, one thread, learning included")
        ax.invert_yaxis()
        figure.legend(loc="outside upper center", ncols=2, frameon=False)


def measure_all(
    run: harness.Run, runs: list[tuple[Method, Task]], seeds: range, patience: float
) -> list[dict]:
    """The methods take turns on each seed, so that a slow spell of the machine hits them all."""
    usable = peers.installed(dict.fromkeys(method for method, _ in runs))
    runs, rows = [each for each in runs if each[0] in usable], []
    for _, group in groupby(run.progress(runs), lambda each: each[1].example.name):
        series = []
        for method, task in group:
            ours = method.name.startswith("ours")
            # Warm up on another seed. Ours must go the whole way to meet all its kernels.
            if method.needs == "qmcpy":
                peers.measure(method, task if ours else replace(task, rel_tol=0.1), seeds.stop)
            series.append(peers.one_by_one(method, task, seeds, np.inf if ours else patience))
        rows += [row for turn in zip_longest(*series) for row in turn if row]
    return rows


def main(argv=None):
    parser = harness.parser("time_to_tolerance", __doc__)
    parser.add_argument("--seeds", type=int, default=5, help="slow peers stop after 2 (default: 5)")
    parser.add_argument("--no-peers", action="store_true", help="the headline alone")
    parser.add_argument("--tenth", action="store_true", help="also at a tenth of the tolerance")
    with harness.start(parser, argv) as run:
        quick, first = run.args.quick, run.args.seed
        seeds, slack = range(first, first + (1 if quick else run.args.seeds)), 10 if quick else 1
        options = [Task(EXAMPLES[name], slack * rel_tol) for name, rel_tol in HEADLINE.items()]
        runs = [each for task in options for each in headline_runs(task)]
        rows = measure_all(run, runs, seeds, np.inf)
        draw_headline(run, report(run, "headline", rows))
        if run.args.tenth or quick:
            runs = [
                each for task in (options[2:3] if quick else options) for each in tenth_runs(task)
            ]
            tenth = measure_all(run, runs, seeds, _TENTH_SECONDS)
            report(run, "tenth", tenth)
            run.table("tenth_runs", pd.DataFrame(tenth), show=False)
        if not run.args.no_peers:
            easy = [Task(EXAMPLES[name], rel_tol) for name, rel_tol in EASY.items()]
            options, easy = (options[3:4], easy[:2]) if quick else (options, easy)
            runs = [each for task in options for each in peer_runs(task)]
            runs += [each for task in easy for each in easy_runs(task)]
            rows += measure_all(run, runs, seeds, _PEER_SECONDS)
            table = summarize(pd.DataFrame(rows))
            run.table("peers", table)
            finished = ~table.status.str.contains("limit") & ~table.method.str.startswith("ours")
            run.table("losses", table[finished & (table.ratio < 1)])
            draw(run, "options", table[table.problem.isin(HEADLINE)])
            draw(run, "easy", table[table.problem.isin(EASY)])
        run.table("runs", pd.DataFrame(rows), show=False)
        if not (quick or run.args.no_peers):
            run.table("cold_start", cold_start("asian64", HEADLINE["asian64"], first))


if __name__ == "__main__":
    main()
