"""Each public feature, beside the obvious other way to do the same job.

A pair holds two functions that return the same quantity: ours, and the other. An integration
includes building its integrand. Where QMCPy has replications, its peer is CubQMCRepStudentT, whose
promise is ours. A `build` takes a sampler's class, and gives an integrand.
"""

import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import qmcpy as qp
from scipy import optimize, stats

import qmcpy_ais as qa

NET = partial(qp.DigitalNetB2, seed=7)
LATTICE = partial(qp.Lattice, seed=7)
HALTON = partial(qp.Halton, seed=7)
KRONECKER = partial(qp.Kronecker, seed=7)
IID = partial(qp.IIDStdUniform, seed=7)
# The replications of a peer.
COPIES = 16
# A standard deviation of their means times this is the half-width of a 99% interval.
STUDENT = stats.t(COPIES - 1).ppf(0.995) / COPIES**0.5
REPLICATED = partial(NET, replications=COPIES)


def adaptive(build, tol, sampler=NET, **options):
    criterion = qa.CubMCAdaptiveIS if sampler is IID else qa.CubQMCAdaptiveIS
    return lambda: criterion(build(sampler), abs_tol=tol, **options).integrate()[0]


def stock(build, tol, sampler=REPLICATED, criterion=qp.CubQMCRepStudentT, **options):
    return lambda: criterion(build(sampler), abs_tol=tol, **options).integrate()[0]


def race(build, tol, sampler=NET, **options):
    peer = (IID, qp.CubMCCLT) if sampler is IID else (partial(sampler, replications=COPIES),)
    return adaptive(build, tol, sampler, **options), stock(build, tol, *peer)


def keister(d):
    return lambda S: qp.Keister(S(d))


def asian(d, **terms):
    return lambda S: qp.FinancialOption(S(d), **terms)


def total(measure):
    return qp.CustomFun(measure, lambda x: x.sum(-1))


def drifted(kind):
    return total(qp.BrownianMotion(kind(NET(8), drift=1)))


def inputs(kind, d, *terms):
    return lambda S: qp.CustomFun(kind(S(d), *terms), lambda x: np.log1p(abs(x).mean(-1)))


def wave(S):
    return qp.CustomFun(
        qp.Uniform(S(3)), lambda u: (0.75 / (1.25 + np.cos(2 * np.pi * u))).prod(-1)
    )


def game(S):
    return qp.CustomFun(qp.Uniform(S(2)), lambda u: 10.0 * (u.sum(-1) > 1.7))


def embedded(build, tol, **options):
    sampler = partial(qa.EmbeddedLattice, seed=7)
    ours = stock(build, tol, sampler, qa.CubQMCEmbeddedLattice, **options)
    return ours, stock(build, tol, LATTICE, qp.CubQMCLatticeG, **options)


def per_point(ours, theirs, **options):
    """Two integrands with the same values, as QMCPy's criteria call them."""
    u = np.random.default_rng(7).random((2**15, ours.d))
    return lambda: ours.f(u).mean(), lambda: theirs.f(u, **options).mean()


def squares_by_hand(law, u):
    """The sum of squared normals, sampled from a law at twice its scale."""
    t = law.ppf(u)
    log_weight = stats.norm.logpdf(2 * t) + np.log(2) - law.logpdf(t)
    return ((2 * t) ** 2).sum(-1) * np.exp(log_weight.sum(-1))


def by_hand(law):
    return qp.CustomFun(qp.Uniform(LATTICE(4)), partial(squares_by_hand, law))


def ais(n):
    """Beside as many plain points as give the same standard error."""

    def f(u):
        return np.exp(u.sum(-1))

    def plain(size):
        return f(np.random.default_rng(7).random((size, 3)))

    run = partial(qa.ais, f, 3, n, seed=7, vectorized=True)
    size = cache(lambda: int(plain(10**5).var() / run().std_error ** 2))
    return lambda: run().solution, lambda: plain(size()).mean()


def doubling(d, values, estimate, tol):
    """Replicated nets of normals by hand, until each estimate has a 99% interval within `tol`."""
    normals, blocks, done, n = qp.Gaussian(REPLICATED(d)), [], 0, 64
    while True:
        blocks.append(values(normals(n_min=done, n_max=n)))
        each = estimate(np.concatenate(blocks, axis=1))
        if np.all(STUDENT * each.std(0, ddof=1) <= tol):
            return each.mean(0)
        done, n = n, 2 * n


def loss(z):
    return z.sum(-1) / 2


def quantiles(levels, tol=1e-2):
    ours = adaptive(lambda S: qa.Quantile(qp.Gaussian(S(4)), loss, levels), tol)
    return ours, lambda: doubling(4, loss, lambda y: np.quantile(y, levels, axis=1).T, tol)


def shortfall(level=0.99, tol=1e-2):
    def estimate(y):
        threshold = np.quantile(y, level, axis=1, keepdims=True)
        return (threshold + np.maximum(y - threshold, 0) / (1 - level)).mean(1)

    ours = adaptive(lambda S: qa.ExpectedShortfall(qp.Gaussian(S(4)), loss, level), tol)
    return ours, lambda: doubling(4, loss, estimate, tol)


def posterior(d, rows, tol=5e-3):
    """The means of a logistic regression, beside sampling from Laplace's approximation."""
    data = np.random.default_rng(7).standard_normal((rows, d)) + 0.4 / d**0.5

    def log_density(b):
        return -np.logaddexp(0, -b @ data.T).sum(-1) - (b**2).sum(-1) / 8

    def laplace():
        fit = optimize.minimize(lambda b: -log_density(b), np.zeros(d))
        p = 1 / (1 + np.exp(data @ fit.x))
        precision = data.T * (p * (1 - p)) @ data + np.eye(d) / 4
        root = 1.1 * np.linalg.cholesky(np.linalg.inv(precision))

        def weighed(z):
            b = fit.x + z @ root.T
            return np.dstack([b, np.exp(log_density(b) + fit.fun + (z**2).sum(-1) / 2)])

        return doubling(d, weighed, weighted_means, tol)

    return adaptive(lambda S: qa.Posterior(S(d), log_density), tol), laplace


def weighted_means(y):
    return (y[..., :-1] * y[..., -1:]).sum(1) / y[..., -1:].sum(1)


def log_likelihood(z):
    return -2 * ((z - 1) ** 2).sum(-1)


def evidence(tol=1e-3):
    """Its log, beside that of the mean of the likelihood over the prior."""

    def likelihood(S):
        return qp.CustomFun(qp.Gaussian(S(4)), lambda z: np.exp(log_likelihood(z)))

    plain = stock(likelihood, 0, rel_tol=tol)
    ours = adaptive(lambda S: qa.Evidence(qp.Gaussian(S(4)), log_likelihood), tol)
    return ours, lambda: np.log(plain())


def self_normalized(tol=2e-3):
    """Beside weighted points of the prior."""

    def weighed(z):
        return np.dstack([z[..., :1], np.exp(log_likelihood(z))])

    def build(S):
        return qa.SelfNormalized(qp.Gaussian(S(4)), lambda z: z[:, 0], log_likelihood)

    return adaptive(build, tol), lambda: doubling(4, weighed, weighted_means, tol)


def what_if(count, tol=3e-3):
    """Beside the same criterion, with the likelihood ratios written out."""
    means = np.linspace(0, 0.5, count)

    def g(x):
        return np.maximum(x.sum(-1), 0)

    def scenarios(S):
        points = S(2)
        return qa.WhatIf(
            qp.Gaussian(points), g, measures=[qp.Gaussian(points, each) for each in means]
        )

    def weighed(x):
        return g(x) * np.exp(np.outer(means, x.sum(-1)) - means[:, None] ** 2)

    written_out = adaptive(lambda S: qp.CustomFun(qp.Gaussian(S(2)), weighed, count), tol)
    return adaptive(scenarios, tol), written_out


def margin(x):
    return 3.5 - x.sum(-1) / 2**0.5 + 0.1 * x[..., 0] ** 2


def scalar_event(tol=2e-7):
    """`vectorized=False`, beside the user's own loop over the rows."""

    def one(x):
        return 3.5 - x.sum() / 2**0.5 + 0.1 * x[0] ** 2

    def looped(x):
        return np.array([one(row) for row in x])

    ours = adaptive(lambda S: qa.RareEvent(qp.Gaussian(S(2)), one, vectorized=False), tol)
    return ours, adaptive(lambda S: qa.RareEvent(qp.Gaussian(S(2)), looped), tol)


def event(tol=2e-7):
    """Beside sampling about a design point that SciPy finds."""

    def about_design_point():
        boundary = {"type": "eq", "fun": margin}
        point = optimize.minimize(lambda x: x @ x, np.ones(2), constraints=boundary).x

        def weighed(z):
            return (margin(z + point) <= 0) * np.exp(-z @ point - point @ point / 2)

        return doubling(2, weighed, lambda y: y.mean(1), tol)

    return adaptive(lambda S: qa.RareEvent(qp.Gaussian(S(2)), margin), tol), about_design_point


def controlled(tol=2e-3):
    """The Asian call with the geometric one as its control, on IID points."""

    def run(criterion):
        points = IID(16)
        control = qp.FinancialOption(
            points, asian_mean="GEOMETRIC", asian_mean_quadrature_rule="RIGHT"
        )
        known = {
            "control_variates": [control],
            "control_variate_means": [control.get_exact_value()],
        }
        return criterion(qp.FinancialOption(points), abs_tol=tol, **known).integrate()[0]

    return partial(run, qa.CubMCAdaptiveIS), partial(run, qp.CubMCCLT)


@cache
def finished_run():
    return qa.CubQMCAdaptiveIS(asian(32)(NET), rel_tol=1e-4).integrate()[1]


def draws(n):
    """Paths from an option's own measure."""
    return lambda: finished_run().draws(n).mean(), lambda: asian(32)(IID).true_measure(n).mean()


def weighted_samples(n):
    """The mean path, beside that of QMCPy's own points."""

    def ours():
        x, weights = finished_run().weighted_samples(n)
        return (weights @ x).mean()

    return ours, lambda: asian(32)(NET).true_measure(n).mean()


def resumed(tol=1e-4):
    """Going on from a run at twice the tolerance, beside starting afresh."""
    criterion = partial(qa.CubQMCAdaptiveIS, asian(32)(NET), abs_tol=tol)
    return lambda: criterion().integrate(finished_run())[0], lambda: criterion().integrate()[0]


def with_checkpoint(tol=1e-4):
    """Beside the same run without one."""

    def ours():
        with tempfile.TemporaryDirectory() as folder:
            return adaptive(asian(32), tol, checkpoint=Path(folder) / "run.zip")()

    return ours, adaptive(asian(32), tol)


def scan(builds, tol):
    runs = [race(build, tol) for build in builds]
    return lambda: [ours() for ours, _ in runs], lambda: [theirs() for _, theirs in runs]


def script(imports, criterion):
    """A whole script, in a process of its own."""
    option = "qp.FinancialOption(qp.DigitalNetB2(16, seed=7))"
    code = f"import {imports}; print({criterion}({option}, abs_tol=1e-2).integrate()[0])"
    return lambda **options: float(subprocess.check_output([sys.executable, "-c", code], **options))


def on_net_g(wrap, build, tol):
    """A wrapper under `CubQMCNetG`, beside the bare integrand."""
    return tuple(stock(each, tol, NET, qp.CubQMCNetG) for each in (lambda S: wrap(build(S)), build))


SCRIPTS = (
    script("qmcpy as qp, qmcpy_ais as qa", "qa.CubQMCAdaptiveIS"),
    script("qmcpy as qp", "qp.CubQMCNetG"),
)
CUBE = total(qp.Uniform(LATTICE(8)))
SQUARES = qp.CustomFun(qp.Gaussian(LATTICE(4)), lambda x: (x**2).sum(-1))
POWER = qp.CustomFun(
    qp.Uniform(LATTICE(8)), lambda u: np.sqrt(u).sum(-1) / (2 * np.sqrt(u)).prod(-1)
)
MARGINALS = [stats.lognorm(0.5)] * 20
CORRELATION = 0.5 + 0.5 * np.eye(20)
FAMILIES = ("shift", "exponential", "gaussian", "affine")

FIRST = {
    "fresh process": SCRIPTS,
    "IID, Keister 3": race(keister(3), 0.05, IID),
    "IID, Asian 32": race(asian(32), 0.05, IID),
    "lattice, Keister 3": race(keister(3), 1e-2, LATTICE),
    "lattice, Asian 32": race(asian(32), 5e-3, LATTICE),
    "Halton, Keister 3": race(keister(3), 1e-2, HALTON),
    "Kronecker, Keister 3": race(keister(3), 1e-2, KRONECKER),
    **{f"family {name}, Asian 16": race(asian(16), 5e-3, family=name) for name in FAMILIES},
    "ais, n=1e4": ais(10**4),
    "ais, n=1e5": ais(10**5),
    "embedded rule, periodic 3": embedded(wave, 1e-6, ptransform="NONE"),
    "embedded rule, Keister 6": embedded(keister(6), 1e-2),
    "Periodized sine, cube": per_point(
        qa.Periodized(CUBE, "sine"), CUBE, periodization_transform="C1SIN"
    ),
    "Periodized korobov, cube": per_point(
        qa.Periodized(CUBE, "korobov", 1), CUBE, periodization_transform="C0"
    ),
    "Periodized t": per_point(qa.Periodized(SQUARES, "t"), by_hand(stats.t(5))),
    "PowerTransformed": per_point(qa.PowerTransformed(CUBE, 1), POWER),
    "PowerMeasure": per_point(
        total(qp.Uniform(qa.PowerMeasure(LATTICE(8), 1))),
        total(qp.Uniform(qp.Kumaraswamy(LATTICE(8), 2, 1))),
    ),
    "DriftedBrownianMotion": per_point(
        drifted(qa.DriftedBrownianMotion), drifted(qp.BrownianMotion)
    ),
    "tune, Asian 32": on_net_g(qa.tune, asian(32), 1e-3),
    "WhatIf, 100 scenarios": what_if(100),
    "Quantile, 1 level": quantiles(0.95),
    "Quantile, 100 levels": quantiles(np.linspace(0.01, 0.99, 100)),
    "RareEvent, not vectorized": scalar_event(),
    "Posterior 2": posterior(2, 50),
    "Posterior 10": posterior(10, 200),
    "StudentT 20": race(inputs(qp.StudentT, 20, np.zeros(20), CORRELATION, 5), 1e-3),
    "StudentTCopula 20": race(inputs(qp.StudentTCopula, 20, MARGINALS, CORRELATION, 5), 1e-3),
    "ClaytonCopula 20": race(inputs(qp.ClaytonCopula, 20, MARGINALS, 2), 1e-3),
    "Poisson marginals 20": race(inputs(qp.SciPyWrapper, 20, [stats.poisson(3)] * 20), 1e-3),
    "draws, 2,000": draws(2000),
    "draws, 20,000": draws(20_000),
    "workers=2 beside 1": (adaptive(asian(32), 1e-4, workers=2), adaptive(asian(32), 1e-4)),
    "scan of 200 strikes": scan(
        [asian(4, strike_price=strike) for strike in np.linspace(30, 40, 200)], 1e-2
    ),
}
FURTHER = {
    "lines across a jump": race(game, 1e-3),
    **{
        f"family {name}, Asian 16": race(asian(16), 5e-3, family=name)
        for name in ("axis", "mixture", "drift")
    },
    "RareEvent": event(),
    "ExpectedShortfall": shortfall(),
    "Evidence": evidence(),
    "SelfNormalized": self_normalized(),
    "control variates": controlled(),
    "GaussianCopula 20": race(inputs(qp.GaussianCopula, 20, MARGINALS, CORRELATION), 1e-3),
    "FrankCopula 5": race(inputs(qp.FrankCopula, 5, MARGINALS[:5], 4), 1e-3),
    "GumbelCopula 5": race(inputs(qp.GumbelCopula, 5, MARGINALS[:5], 2), 1e-3),
    "DriftShifted": per_point(
        qa.DriftShifted(total(qp.BrownianMotion(NET(8))), 1), drifted(qp.BrownianMotion)
    ),
    "Reweighted": per_point(
        qa.Reweighted(SQUARES, qa.proposals.Normal(4, scale=2)), by_hand(stats.norm)
    ),
    "Periodized logistic": per_point(
        qa.Periodized(SQUARES, "logistic", 2), by_hand(stats.logistic)
    ),
    "Periodized auto, Keister 3": (
        stock(
            lambda S: qa.Periodized(keister(3)(S), abs_tol=1e-4), 1e-4, LATTICE, qp.CubQMCLatticeG
        ),
        stock(keister(3), 1e-4, LATTICE, qp.CubQMCLatticeG),
    ),
    "SineMeasure": per_point(
        total(qp.Uniform(qa.SineMeasure(LATTICE(8)))), CUBE, periodization_transform="C1SIN"
    ),
    "HeavyTailMeasure": per_point(
        qp.CustomFun(qp.Gaussian(qa.HeavyTailMeasure(LATTICE(4), "t")), lambda x: (x**2).sum(-1)),
        by_hand(stats.t(5)),
    ),
    "CBCLattice points": (
        lambda: qa.CBCLattice(8, seed=7)(2**16).mean(),
        lambda: LATTICE(8)(2**16).mean(),
    ),
    "weighted_samples": weighted_samples(2**14),
    "resume": resumed(),
    "checkpoint": with_checkpoint(),
}
