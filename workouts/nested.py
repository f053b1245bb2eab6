"""The log evidence beside two nested samplers, on the field's posteriors of up to 12 dimensions.

Each peer runs at the settings that its manual recommends. The ratios are ours over theirs.

equal    All reach nautilus's standard error of 0.01. dynesty would need as many times its live
         points, evaluations and time as the square of its own error over that. A peer that runs
         out of time is charged what it has spent, and nautilus one evaluation for each effective
         point that it lacks. So the ratio is then an upper bound.
coarse   We run to dynesty's own standard error, and it is charged what it has spent.

A peer's runs are saved one by one, and those that `--out` holds already are not made again.
"""

import time
import warnings

import numpy as np
import pandas as pd
import qmcpy as qp
from scipy.special import ndtri

import qmcpy_ais as qa
from qmcpy_ais.model.measures import read_measure
from workouts import harness
from workouts.field import posteriors

MOST_DIMENSIONS = 12
# Standard errors in the half-width of our interval, were its variance known; and nautilus's error.
QUANTILE, EQUAL = 2.576, 0.01


class Counted:
    """A model on the unit cube, by our own maps, which are faster than SciPy's quantiles."""

    def __init__(self, model):
        prior = model.prior(qp.DigitalNetB2)
        self.d, self.n = prior.d, 0
        self._space, self._log_weight = read_measure(prior), model.log_weight

    def prior(self, u):
        return self._space.points(ndtri(np.clip(np.atleast_2d(u), 1e-300, 1 - 1e-16)))[0]

    def log_weight(self, x):
        self.n += len(x)
        return np.nan_to_num(self._log_weight(x), nan=-np.inf, neginf=-np.inf)


def nautilus(model, seed, seconds):
    """2,000 live points, an effective size of 10,000, and no point of the exploration kept."""
    from nautilus import Sampler

    sampler = Sampler(model.prior, model.log_weight, model.d, vectorized=True, seed=seed)
    ended = sampler.run(discard_exploration=True, timeout=seconds)
    return sampler.log_z, max(sampler.n_eff, 1) ** -0.5, ended


def dynesty(model, seed, seconds):
    """The static sampler, with 500 live points and its own choice of bounds and moves."""
    from dynesty import NestedSampler

    sampler = NestedSampler(
        lambda x: model.log_weight(x[None])[0],
        lambda u: model.prior(u)[0],
        model.d,
        rstate=np.random.default_rng(seed),
    )
    end, ended = time.monotonic() + seconds, True
    for _ in sampler.sample(dlogz=0.509):  # the default of `run_nested`, which has no time limit
        if not (ended := time.monotonic() < end):
            break
    sampler.add_final_live(print_progress=False)
    return sampler.results.logz[-1], sampler.results.logzerr[-1], ended


# With the seconds that each may take. nautilus looks at the clock between its fits only.
PEERS = {"nautilus": (nautilus, 360), "dynesty": (dynesty, 180)}


def peer_run(peer, case, seed, patience):
    model, start = Counted(getattr(posteriors, case.name)()), time.process_time()
    try:
        value, claimed, ended = PEERS[peer][0](model, seed, patience * PEERS[peer][1])
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        value, claimed, ended = np.nan, np.nan, False
    row = {"case": case.name, "seed": seed, "peer": peer, "ended": ended, "claimed": claimed}
    error = np.nan if value is None else value - case.log_evidence
    return row | {"error": error, "n": model.n, "seconds": time.process_time() - start}


def our_run(case, seed, standard_error):
    model, start = getattr(posteriors, case.name)(), time.process_time()
    integrand = qa.Evidence(model.prior(lambda d: qp.DigitalNetB2(d, seed=seed)), model.log_weight)
    criterion = qa.CubQMCAdaptiveIS(integrand, QUANTILE * standard_error, n_limit=2**21)
    value, data = criterion.integrate()
    row = {"our_ended": data.status == "converged", "our_error": value - case.log_evidence}
    return row | {"our_n": data.n_total, "our_seconds": time.process_time() - start}


def geometric(values):
    return np.exp(np.log(values).mean())


def compared(runs):
    """The ratios for each case, and their geometric means."""
    slow = runs.peer == "dynesty"
    factor = np.where(slow, np.maximum(runs.claimed / EQUAL, 1) ** 2, 1)
    lacking = np.where(slow | runs.ended, 0, np.maximum(EQUAL**-2 - runs.claimed**-2, 0))
    ratios = runs[["case", "peer"]].assign(
        equal_n=runs.our_n / (factor * runs.n + lacking),
        equal_time=runs.our_seconds / (factor * runs.seconds),
        coarse_n=(runs.coarse_n / runs.n).where(slow),
        coarse_time=(runs.coarse_seconds / runs.seconds).where(slow),
    )
    cases = ratios.groupby(["case", "peer"], sort=False).agg(geometric)
    means = cases.groupby("peer").agg(geometric)
    better = cases.groupby("case")[["equal_n", "equal_time"]].max()
    means.loc["the better in each case"] = better.agg(geometric)
    return cases, means


def main(argv=None):
    parser = harness.parser("nested", __doc__)
    parser.set_defaults(seed=1)
    parser.add_argument("--seeds", type=int, default=1, help="for each case, an hour or two each")
    parser.add_argument("--patience", type=float, default=1, help="times the peers' time limits")
    parser.add_argument("--peers-only", action="store_true", help="make and save their runs")
    with harness.start(parser, argv) as run, warnings.catch_warnings(action="ignore"):
        args, saved = run.args, run.args.out / "peers.csv"
        sizes = [(c, Counted(getattr(posteriors, c.name)()).d) for c in posteriors.CASES]
        cases = {c.name: c for c, d in sizes if d <= MOST_DIMENSIONS}
        names, patience = (["weibull_survival"], 0.01) if args.quick else (cases, args.patience)
        seeds = range(args.seed, args.seed + (1 if args.quick else args.seeds))
        rows = pd.read_csv(saved).to_dict("records") if saved.exists() else []
        wanted = [(name, seed, peer) for seed in seeds for name in names for peer in PEERS]
        for name, seed, peer in run.progress(wanted, "peers"):
            if (name, seed, peer) not in [(r["case"], r["seed"], r["peer"]) for r in rows]:
                rows.append(peer_run(peer, cases[name], seed, patience))
                run.table("peers", pd.DataFrame(rows), show=False)
        if args.peers_only:
            return
        our_run(cases["weibull_survival"], 0, 0.1)  # loads the compiled kernels
        rows = [row for row in rows if (row["case"], row["seed"], row["peer"]) in wanted]
        ours = {key[:2]: None for key in wanted}
        ours = {(n, s): our_run(cases[n], s, EQUAL) for n, s in run.progress(ours, "equal")}
        for row in run.progress(rows, "coarse"):
            row |= ours[row["case"], row["seed"]]
            if row["peer"] == "dynesty" and row["claimed"] > 0:
                coarse = our_run(cases[row["case"]], row["seed"], row["claimed"])
                row |= {f"coarse_{name}": coarse[f"our_{name}"] for name in ("n", "seconds")}
        run.table("runs", runs := pd.DataFrame(rows))
        for name, table in zip(("cases", "means"), compared(runs), strict=True):
            run.table(name, table)


if __name__ == "__main__":
    main()
