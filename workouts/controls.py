"""Control variates and multilevel drifts, on Asian calls.

controls  The arithmetic option with the geometric one as its control, and with a useless one,
          beside QMCPy's criteria with the geometric one. Geometric means over the seeds.
weights   What the weights themselves would add as a control, under each problem's learned proposal:
          the error without them over that with them, fitted on other randomizations.
levels    `qp.CubMLMC` far out of the money. The evaluations of `tune` are included.
"""

import time
import warnings

import numpy as np
import pandas as pd
import qmcpy as qp

import qmcpy_ais as qa
from qmcpy_ais.problems import EXAMPLES
from workouts import harness

OPTIONS = {
    "QMCPy's default": (32, {}),
    "at the money": (52, {"volatility": 0.2, "start_price": 100, "strike_price": 100}),
}
GOALS = {
    "net": (qp.DigitalNetB2, qa.CubQMCAdaptiveIS, qp.CubQMCNetG, (1e-3, 1e-5)),
    "IID": (qp.IIDStdUniform, qa.CubMCAdaptiveIS, qp.CubMCCLT, (1e-3,)),
}
WEIGHED = ("keister6", "european", "asian32", "basket", "game", "peak", "RP22", "four_branch")


def controlled(option, points, rel_tol, way, seed):
    (d, terms), (sampler, ours, theirs, _) = OPTIONS[option], GOALS[points]
    sampler, terms = sampler(d, seed=seed), terms | {"asian_mean_quadrature_rule": "RIGHT"}
    control = qp.FinancialOption(sampler, asian_mean="GEOMETRIC", **terms)
    given = {"control_variates": [control], "control_variate_means": [control.get_exact_value()]}
    if way == "useless":
        control = qp.CustomFun(qp.Uniform(sampler), lambda u: np.sin(2e4 * np.pi * u[..., -1]))
        given = {"control_variates": [control], "control_variate_means": [0]}
    start, criterion = time.process_time(), theirs if way == "QMCPy" else ours
    call = qp.FinancialOption(sampler, **terms)
    limit = 2**22 if criterion is qp.CubQMCNetG else 2**30  # it keeps every point
    run = criterion(
        call, abs_tol=0, rel_tol=rel_tol, n_limit=limit, **({} if way == "none" else given)
    )
    return {"n": run.integrate()[1].n_total, "seconds": time.process_time() - start}


def gain_of_weights(name, seed, n):
    example = EXAMPLES[name]
    tuned = qa.tune(example.integrand(seed=seed), n_limit=2**14)
    u = qp.DigitalNetB2(example.d, seed=seed + 1, replications=64)(n)
    y = np.array([tuned.f(each).mean() for each in u])
    w = np.array([np.exp(tuned.proposal.sample(each)[1]).mean() for each in u])
    beta = np.linalg.lstsq(w[:32, None] - w[:32].mean(), y[:32] - y[:32].mean(), rcond=None)[0]
    return y[32:].std() / (y - beta * w)[32:].std()


def multilevel(wrap, abs_tol, seed):
    option = qp.FinancialOption(qp.IIDStdUniform(2, seed=seed), strike_price=60)
    start, wrapped = time.process_time(), wrap(option)
    # With its default first sample a level of the plain option may see no payoff, and fail.
    price, data = qp.CubMLMC(wrapped, abs_tol=abs_tol, n_init=4096).integrate()
    runs = [getattr(each, "tuning", None) for each in (wrapped, data.level_integrands[0])]
    n = data.n_total + sum(each.n_total for each in runs if each)
    return {"n": n, "seconds": time.process_time() - start, "price": price}


def geometric(rows):
    return np.exp(np.log(pd.DataFrame(rows)).mean())


def main(argv=None):
    parser = harness.parser("controls", __doc__)
    parser.add_argument("--seeds", type=int, default=12, help="QMCPy gets 2 (default: 12)")
    with harness.start(parser, argv) as run, warnings.catch_warnings(action="ignore"):
        quick, first, rows = run.args.quick, run.args.seed, {}
        seeds = range(first, first + (1 if quick else run.args.seeds))
        controlled("at the money", "net", 1e-4, "geometric", first)  # it loads the kernels
        goals = [(o, p, tol) for o in OPTIONS for p in GOALS for tol in GOALS[p][3]]
        for goal in run.progress(goals[:1] if quick else goals):
            for way in ("none", "geometric", "useless", "QMCPy"):
                some = seeds[:2] if way == "QMCPy" else seeds
                rows[*goal, way] = geometric([controlled(*goal, way, seed) for seed in some])
        names = ["option", "points", "rel_tol", "control"]
        run.table("controls", pd.DataFrame(rows).T.rename_axis(names))
        gains = {name: gain_of_weights(name, first, 1024) for name in WEIGHED[: 1 if quick else 99]}
        run.table("weights", pd.Series(gains, name="gain").rename_axis("problem").to_frame())
        wraps = {"none": lambda f: f, "drift=2": lambda f: qa.DriftShifted(f, 2), "tune": qa.tune}
        tolerance = 0.02 if quick else 2e-3
        rows = {
            k: geometric([multilevel(w, tolerance, s) for s in seeds[:3]]) for k, w in wraps.items()
        }
        run.table("levels", pd.DataFrame(rows).T.rename_axis("wrapper"))


if __name__ == "__main__":
    main()
