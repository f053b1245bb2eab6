"""The study of QMCPy's importance sampling notebook: a drift under Monte Carlo and under QMC.

The Asian call with 16 dates is priced to abs_tol=0.025 under five stock criteria, for a sweep of
drifts (`mean_shift`), and by the two adaptive criteria, which start from that drift. Figures are
means of three trials. The QMC criteria all but stop at their first block there, so the study is
run again at abs_tol=5e-4, without the IID rows, which would need 10^8 points and more.

Last, `qa.compare` gives the true error against the evaluations: for each kind of points with and
without a learned proposal, and for IID and Sobol' points under a few drifts.
"""

import time
from functools import partial

import numpy as np
import pandas as pd
import qmcpy as qp

import qmcpy_ais as qa
from qmcpy_ais.problems import EXAMPLES
from workouts import harness

ASIAN = EXAMPLES["asian16"]
SAMPLERS = {"IIDStdUniform": qp.IIDStdUniform, "Sobol": qp.DigitalNetB2, "Lattice": qp.Lattice}
ROWS = (
    ("CubMCCLT", "IIDStdUniform", "MC"),
    ("CubMCG", "IIDStdUniform", "MC"),
    ("CubMCAdaptiveIS", "IIDStdUniform", "MC"),
    ("CubQMCCLT", "Sobol", "QMC"),
    ("CubQMCLatticeG", "Lattice", "QMC"),
    ("CubQMCSobolG", "Sobol", "QMC"),
    ("CubQMCAdaptiveIS", "Sobol", "QMC"),
)
_KEYS = ["Stopping Criterion", "Distribution", "MC/QMC"]


def trial(criterion: str, points: str, drift: float, abs_tol: float, seed: int) -> tuple:
    """The solution, the evaluations and the seconds of one run."""
    sampler = partial(SAMPLERS[points], replications=16 if criterion == "CubQMCCLT" else None)
    # A drift of 0 is wrapped too, so that a point costs the same all along the sweep.
    integrand = qa.DriftShifted(ASIAN.integrand(sampler, seed=seed), drift)
    kind = getattr(qa if criterion.endswith("AdaptiveIS") else qp, criterion)
    # QMCPy keeps every point, and a poor drift can ask for more than memory holds.
    n_limit = 2**20 if points == "Lattice" else 2**22
    began = time.perf_counter()
    solution, data = kind(integrand, abs_tol=abs_tol, n_limit=n_limit).integrate()
    return float(solution), data.n_total, time.perf_counter() - began


def sweep(
    run: harness.Run, rows: tuple, drifts: list, abs_tol: float, seeds: range
) -> pd.DataFrame:
    """The notebook's table: a row for each criterion and drift."""
    records = []
    for row in run.progress(rows, f"abs_tol={abs_tol:g}"):
        trial(*row[:2], 1.0, abs_tol, seeds.stop)  # to warm up
        for drift in drifts:
            means = np.mean([trial(*row[:2], drift, abs_tol, seed) for seed in seeds], axis=0)
            records.append((*row, drift, *means))
    return pd.DataFrame(records, columns=[*_KEYS, "mean_shift", "solution", "n_samples", "time"])


def draw(run: harness.Run, name: str, table: pd.DataFrame, title: str) -> None:
    """The notebook's two figures: no drift against a drift of 1, and the whole sweep."""
    labels = table[_KEYS].apply(lambda row: "{} {} ({})".format(*row), axis=1)
    wide = table.assign(label=labels).pivot_table(
        index="mean_shift", columns="label", values=["n_samples", "time"], sort=False
    )
    measures = {"n_samples": "evaluations", "time": "seconds"}
    with run.figure(f"{name}_bars", 1, 2, sharey=True) as (figure, axes):
        for ax, (column, unit) in zip(axes, measures.items(), strict=True):
            places = np.arange(labels.nunique())
            ax.barh(places - 0.2, wide[column].loc[0], 0.4, color="#999999", label="no drift")
            ax.barh(places + 0.2, wide[column].loc[1], 0.4, color="#0072b2", label="drift 1")
            ax.set(xscale="log", xlabel=unit, yticks=places, yticklabels=wide[column].columns)
            ax.set_xlim(left=10 ** np.floor(np.log10(table[column].min() / 1.5)))
            ax.tick_params(which="minor", labelbottom=False)
        axes[0].invert_yaxis()
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
        figure.suptitle(title)
    with run.figure(f"{name}_sweep", 1, 2, figsize=(10, 4.8)) as (figure, axes):
        for ax, (column, unit) in zip(axes, measures.items(), strict=True):
            ax.semilogy(wide[column], label=list(wide[column].columns))
            ax.set(xlabel="drift", ylabel=unit)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.suptitle(title)


def errors(run: harness.Run) -> None:
    """The error against the evaluations, and the rate at which it falls."""
    size = {"n_limit": 2**10, "repeats": 4} if run.args.quick else {"n_limit": 2**18}
    drifts = {
        f"{points}, drift {drift}": qa.DriftShifted(ASIAN.integrand(SAMPLERS[points]), drift)
        for points in ("IIDStdUniform", "Sobol")
        for drift in (0, 1, 2)
    }
    for name, integrand in {"learned": ASIAN.integrand(), "drifts": drifts}.items():
        study = qa.compare(integrand, exact=ASIAN.value, seed=run.args.seed, **size)
        run.table(f"{name}_errors", study.table, show=False)
        last = study.table.groupby("method", sort=False).last()
        run.table(f"{name}_rates", last.assign(rate=study.rates))
        with run.figure(f"{name}_errors") as (_, ax):
            study.plot(ax).set_title("Asian call, d = 16")


def main(argv=None):
    parser = harness.parser("mc_vs_qmc", __doc__)
    parser.add_argument("--trials", type=int, default=3, help="default: 3")
    with harness.start(parser, argv) as run:
        quick, first = run.args.quick, run.args.seed
        seeds = range(first, first + (1 if quick else run.args.trials))
        drifts = [0.0, 1.0] if quick else [0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0]
        studies = {
            "importance_sampling": (ROWS, 0.025),
            "tight": (tuple(row for row in ROWS if row[2] == "QMC"), 2e-3 if quick else 5e-4),
        }
        for name, (rows, abs_tol) in studies.items():
            table = sweep(run, rows, drifts, abs_tol, seeds)
            run.table(name, table)
            draw(run, name, table, f"Asian call, d = 16, abs_tol = {abs_tol:g}")
        errors(run)


if __name__ == "__main__":
    main()
