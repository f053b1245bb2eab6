"""The log evidence beside two nested samplers, on the field's posteriors of up to 12 dimensions.

Each peer runs at the settings that its manual recommends. The ratios are ours over theirs.

equal    All reach nautilus's standard error of 0.01. dynesty would need as many times its live
         points, evaluations and time as the square of its own error over that. A peer that runs
         out of time is charged what it has spent, and nautilus one evaluation for each effective
         point that it lacks. So the ratio is then an upper bound.
coarse   We run to dynesty's own standard error, and it is charged what it has spent.

Times are processor seconds, and ours and theirs come from the same processes.
A peer's runs are saved one by one, and those that `--out` holds already are not made again.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import qmcpy as qp
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

import qmcpy_ais as qa
from qmcpy_ais.model.measures import read_measure
from workouts import harness
from workouts.field import posteriors

MOST_DIMENSIONS = 12
CASES = {case.name: case for case in posteriors.CASES}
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


def peer_run(name, seed, peer, patience):
    model, start = Counted(getattr(posteriors, name)()), time.process_time()
    try:
        value, claimed, ended = PEERS[peer][0](model, seed, patience * PEERS[peer][1])
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        value, claimed, ended = np.nan, np.nan, False
    row = {"case": name, "seed": seed, "peer": peer, "ended": ended, "claimed": claimed}
    error = np.nan if value is None else value - CASES[name].log_evidence
    return row | {"error": error, "n": model.n, "seconds": time.process_time() - start}


def our_run(name, seed, standard_error):
    model, start = getattr(posteriors, name)(), time.process_time()
    integrand = qa.Evidence(model.prior(lambda d: qp.DigitalNetB2(d, seed=seed)), model.log_weight)
    criterion = qa.CubQMCAdaptiveIS(integrand, QUANTILE * standard_error, n_limit=2**21)
    value, data = criterion.integrate()
    row = {"ended": data.status == "converged", "error": value - CASES[name].log_evidence}
    return row | {"n": data.n_total, "seconds": time.process_time() - start}


def prepare():
    """A process has one thread, and has loaded our compiled kernels before anything is timed."""
    threadpool_limits(limits=1)
    warnings.simplefilter("ignore")
    our_run("weibull_survival", 0, 0.1)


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
    parser.add_argument("--seeds", type=int, default=1, help="for each case, an hour each")
    parser.add_argument("--patience", type=float, default=1, help="times the peers' time limits")
    parser.add_argument("--peers-only", action="store_true", help="make and save their runs")
    parser.add_argument("--processes", type=int, default=2, help="default: 2")
    with harness.start(parser, argv) as run:
        args, saved = run.args, run.args.out / "peers.csv"
        names = [n for n in CASES if Counted(getattr(posteriors, n)()).d <= MOST_DIMENSIONS]
        names, patience = (["weibull_survival"], 0.01) if args.quick else (names, args.patience)
        seeds = range(args.seed, args.seed + (1 if args.quick else args.seeds))
        problems = [(name, seed) for seed in seeds for name in names]
        rows = pd.read_csv(saved).to_dict("records") if saved.exists() else []
        made = {(row["case"], row["seed"], row["peer"]) for row in rows}
        wanted = [(*each, peer) for each in problems for peer in PEERS if (*each, peer) not in made]
        with ProcessPoolExecutor(args.processes, get_context("spawn"), prepare) as pool:
            for job in run.progress([pool.submit(peer_run, *each, patience) for each in wanted]):
                rows.append(job.result())
                run.table("peers", pd.DataFrame(rows), show=False)
            if args.peers_only:
                return
            rows = [row for row in rows if (row["case"], row["seed"]) in problems]
            equal = {each: pool.submit(our_run, *each, EQUAL) for each in problems}
            jobs = [(row, "our", equal[row["case"], row["seed"]]) for row in rows] + [
                (row, "coarse", pool.submit(our_run, row["case"], row["seed"], row["claimed"]))
                for row in rows
                if row["peer"] == "dynesty" and row["claimed"] > 0
            ]
            for row, goal, job in run.progress(jobs):
                row |= {f"{goal}_{name}": value for name, value in job.result().items()}
        run.table("runs", runs := pd.DataFrame(rows))
        for name, table in zip(("cases", "means"), compared(runs), strict=True):
            run.table(name, table)


if __name__ == "__main__":
    main()
