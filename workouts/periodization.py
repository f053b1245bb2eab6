"""What periodizing does for lattice rules: on smooth integrals, and on Hörmann and Leydold's.

gains     Relative RMSE of CubQMCAdaptiveIS on a plain qp.Lattice at 2^18 evaluations, pilots
          included, against one whole lattice under QMCPy's best transform; and how often its
          interval holds.
race      Seconds to rel_tol=1e-9 against CubQMCLatticeG under its best transform; inf if a method
          does not get there. That criterion has its lattice's 2^20 points, and ours has 2^24.
coverage  The share of 200 runs that end within their tolerance, and whose interval holds.
one_lattice
          How often one shift of a chosen rule is farther from the value than from its own half.
nets      The gain in RMSE at 2^18 evaluations of interlaced nets of order 2 and 3 over Sobol's.
rates     Relative RMSE against n for each density on a CBCLattice, for Sobol' and for IID points.
          Each trial draws new parameters and a new randomization.
embedded  Relative RMSE for each density on embedded rules, and how often Sloan and Joe's estimate
          is below the true error under the three densities that do best.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import qmcpy as qp

import qmcpy_ais as qa
from qmcpy_ais.kernels.cbc import next_prime
from qmcpy_ais.proposals import Chain
from workouts import harness, lattice_rules
from workouts.field import periodic

PARTS = ("gains", "race", "coverage", "one_lattice", "nets", "rates", "embedded")
EXAMPLES = {
    "covariance": periodic.covariance,
    "exponential": periodic.exponential,
    "geometric Asian": periodic.geometric_asian,
}
DENSITIES = {
    "sine": ("sine", 2),
    "sine 4": ("sine", 4),
    "korobov": ("korobov", 2),
    "normal 1.5": ("normal", 1.5),
    "normal 2.5": ("normal", 2.5),
    "logistic": ("logistic", 1),
    "t": ("t", 2),
    "gamma": ("gamma", 4),
}
METHODS = ("naive", "baker", *DENSITIES, "auto", "Sobol'", "IID")
# There are more methods than the harness has colours.
STYLES: dict[str, dict[str, Any]] = {
    "naive": {"color": "0.6", "linewidth": 3},
    "baker": {"color": "black", "linewidth": 3},
    "auto": {"color": "indigo", "linewidth": 3, "linestyle": "-"},
    "Sobol'": {"color": "limegreen", "linewidth": 3},
    "IID": {"color": "tan", "linewidth": 3},
}
UNDERSTATED_IN_PAPER = {"covariance": 1.3, "exponential": 12, "geometric Asian": 14}
# Relative errors below this are rounding: they have no rate, and no estimate can see them.
ROUNDING = 1e-14
CHUNK, SEEDS = 2**12, 12


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def values(integrand: Any, n: int, ptransform: str = "NONE") -> np.ndarray:
    """The integrand at its sampler's first n points."""
    chunks = np.split(integrand.discrete_distrib(n), max(n // CHUNK, 1))
    return np.concatenate([integrand.f(u, periodization_transform=ptransform) for u in chunks])


def methods_for(name: str) -> list[str]:
    """Every method, less the densities that are made for another kind of input."""
    gaussian = ("normal 1.5", "normal 2.5", "logistic", "t")
    unfit = gaussian if name == "exponential" else ("gamma",)
    return [method for method in METHODS if method not in unfit]


def prepare(example: Any, method: str, seed: int, n: int) -> tuple[Any, int]:
    """The integrand of a method, and the evaluations that it took to choose it."""
    sampler = {"Sobol'": qp.DigitalNetB2, "IID": qp.IIDStdUniform}.get(method, qa.CBCLattice)
    integrand = example.integrand(sampler, seed=seed)
    if method in DENSITIES:
        return qa.Periodized(integrand, *DENSITIES[method]), 0
    if method != "auto":
        return qa.Reweighted(integrand, Chain(example.d)), 0  # as it is, but evaluated faster
    chosen = qa.Periodized(integrand, n=n)
    return chosen, chosen.tuning.n_total


def prefix_errors(name: str, d: int, seed: int, sizes: np.ndarray) -> Iterator[dict[str, Any]]:
    example = EXAMPLES[name](d, seed)
    for method in methods_for(name):
        integrand, pilot = prepare(example, method, seed, int(sizes[-1]))
        y = values(
            integrand, sizes[-1], "NONE" if method in ("naive", "Sobol'", "IID") else "BAKER"
        )
        case = {"example": name, "d": d, "method": method, "pilot": pilot}
        yield from ({**case, "n": n, "error": y[:n].mean() / example.value - 1} for n in sizes)


def fitted_rate(curve: pd.DataFrame) -> float:
    """r in RMSE ∝ n⁻ʳ, by least squares over the sizes whose error is above rounding."""
    curve = curve[curve.rmse > ROUNDING]
    return -np.polyfit(np.log(curve.n), np.log(curve.rmse), 1)[0] if len(curve) > 2 else np.nan


def rates(run: harness.Run) -> None:
    sizes = 2 ** np.arange(8, 13 if run.args.quick else 17)
    cases = run.progress(
        list(product(EXAMPLES, dimensions(run), lattice_rules.seeds(run, SEEDS))), "rates"
    )
    trials = pd.DataFrame([row for case in cases for row in prefix_errors(*case, sizes)])
    keys = ["example", "d", "method"]
    grouped = trials.groupby([*keys, "n"], sort=False, as_index=False)
    curves = grouped.agg(rmse=("error", rms), pilot=("pilot", "mean"))
    run.table("rmse", curves, show=False)
    last = curves[curves.n == sizes[-1]].set_index(keys)
    slopes = curves.groupby(keys)[["n", "rmse"]].apply(fitted_rate)
    run.table("rmse_at_largest_n", by_method(last.rmse))
    run.table("rates", by_method(slopes).round(2))
    plot_curves(run, curves)


def by_method(figures: pd.Series) -> pd.DataFrame:
    """A row for each method that has figures, and a column for each example and dimension."""
    table = figures.unstack(["example", "d"]).sort_index(axis=1)
    table = table.loc[[method for method in METHODS if method in table.index]]
    return table.set_axis([f"{example} {d}" for example, d in table.columns], axis=1)


def plot_curves(run: harness.Run, curves: pd.DataFrame) -> None:
    shape = len(EXAMPLES), len(dimensions(run))
    with run.figure("rmse", *shape, sharex=True, squeeze=False) as (figure, grid):
        panels = curves.groupby(["example", "d"], sort=False)
        for axes, ((name, d), panel) in zip(grid.flat, panels, strict=True):
            for method in METHODS:  # an absent one draws nothing, and keeps the styles in step
                curve = panel[panel.method == method]
                (line,) = axes.loglog(curve.n + curve.pilot, curve.rmse, label=method)
                line.set(**STYLES.get(method, {}))
            axes.set_xscale("log", base=2)
            axes.set_title(f"{name}, d = {d}")
        figure.supxlabel("evaluations, pilots included")
        figure.supylabel("relative RMSE")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")


def embedded_errors(example: Any, method: str, seed: int, n: int) -> dict[str, Any]:
    m = next_prime(n >> example.d)
    integrand = example.integrand(partial(qa.EmbeddedLattice, m=m), seed=seed)
    if method in DENSITIES:
        integrand = qa.Periodized(integrand, *DENSITIES[method])
    else:
        integrand = qa.Reweighted(integrand, Chain(example.d))  # as it is, but evaluated faster
    ptransform = "BAKER" if method == "baker" else "NONE"
    value, estimate = qa.CubQMCEmbeddedLattice(integrand, ptransform=ptransform).rule()
    error = abs(value / example.value - 1)
    return {"n": m << example.d, "error": error, "estimate": estimate / example.value}


def embedded_trials(run: harness.Run) -> pd.DataFrame:
    rows = []
    for name, d in run.progress(list(product(EXAMPLES, dimensions(run))), "embedded"):
        methods = [each for each in methods_for(name) if each in ("naive", "baker", *DENSITIES)]
        sizes = [2**k for k in range(10, 13 if run.args.quick else 17) if k >= d + 2]
        for method, seed, n in product(methods, lattice_rules.seeds(run, SEEDS), sizes):
            errors = embedded_errors(EXAMPLES[name](d, seed), method, seed, n)
            rows.append({"example": name, "d": d, "method": method, "seed": seed, **errors})
    return pd.DataFrame(rows)


def embedded(run: harness.Run) -> None:
    run.table("embedded_trials", trials := embedded_trials(run), show=False)
    keys = ["example", "d", "method"]
    largest = trials[trials.n == trials.groupby("d").n.transform("max")]
    final = largest.groupby(keys).error.agg(rms)
    run.table("embedded_rmse_at_largest_n", by_method(final))
    fixed = final[final.index.isin(DENSITIES, level="method")]
    best = fixed[fixed.groupby(["example", "d"]).rank(method="first") <= 3]
    trials = trials.merge(best.index.to_frame(index=False), on=keys)
    trials = trials[trials.error > ROUNDING]
    understated = (100 * (trials.estimate < trials.error)).groupby(trials.example)
    table = understated.agg(integrals="size", percent_understated="mean")
    run.table("embedded", table.assign(percent_in_paper=pd.Series(UNDERSTATED_IN_PAPER)))
    with run.figure("embedded", 1, len(EXAMPLES)) as (_, row):
        for axes, (name, panel) in zip(row, trials.groupby("example"), strict=True):
            for d, points in panel.groupby("d"):
                axes.loglog(points.error, points.estimate, linestyle="", label=f"d = {d}")
            ends = panel.error.min(), panel.error.max()
            axes.loglog(ends, ends, "-", color="0.5", label="estimate = error")
            axes.set(title=name, xlabel="relative error", ylabel="relative estimate")
            axes.legend()


def dimensions(run: harness.Run) -> tuple[int, ...]:
    return (4,) if run.args.quick else (4, 8, 12)


def main(argv: Sequence[str] | None = None) -> None:
    parser = harness.parser("periodization", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument("--trials", type=int, help="seeds for each case (default: by part)")
    parser.add_argument(
        "--only", nargs="+", metavar="PROBLEM", help="in all but the last two parts"
    )
    parser.add_argument("--rel-tol", type=float, help="of the race (default: 1e-9)")
    with harness.start(parser, argv) as run:
        for part in PARTS[:-2]:
            if part in run.args.parts:
                getattr(lattice_rules, part)(run)
        if "rates" in run.args.parts:
            rates(run)
        if "embedded" in run.args.parts:
            embedded(run)


if __name__ == "__main__":
    main()
