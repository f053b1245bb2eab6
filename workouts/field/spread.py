"""A spread of problems that reaches every method and every kind of question, for `paired`.

They run on other commits of the package too, so they may use only its public names.
Cheap problems get more seeds than dear ones, since each run counts once in the geometric means.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import qmcpy as qp
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from workouts.field import smooth
from workouts.field.case import Case
from workouts.field.losses import LOSSES
from workouts.field.score import N_LIMIT, SUITES

FIELD = {case.name: case for suite in SUITES.values() for case in suite}
TAIL_LEVEL = 0.999  # of every quantile and shortfall


def as_it_is(integrand: Any) -> tuple[Any, dict, int]:
    return integrand, {}, 0


@dataclass(frozen=True)
class Entry:
    """A case and the way in which it is run.

    Attributes:
        group: The kind of question, by which the results are summed up.
        case: The integral, its reference and the tolerance by which it is judged.
        seeds: How many runs it gets by default.
        sampler: QMCPy's class for its points.
        options: Keywords for the criterion. They take precedence over the case's tolerance.
        prepare: Takes the integrand. It returns the integrand to run, further keywords
            for the criterion, and the evaluations that it has spent on them.
    """

    group: str
    case: Case
    seeds: int
    sampler: Any = qp.DigitalNetB2
    options: dict = field(default_factory=dict)
    prepare: Callable[[Any], tuple[Any, dict, int]] = as_it_is

    @property
    def name(self) -> str:
        return f"{self.group}/{self.case.name}"

    def solve(self, seed: int) -> tuple[Any, int]:
        """Run it once, and return the `data` and all evaluations."""
        independent = self.sampler is qp.IIDStdUniform
        criterion = qa.CubMCAdaptiveIS if independent else qa.CubQMCAdaptiveIS
        options = {"abs_tol": self.case.abs_tol, "rel_tol": self.case.rel_tol, "n_limit": N_LIMIT}
        with warnings.catch_warnings(action="ignore"):
            integrand = self.case.build(lambda d: self.sampler(d, seed=seed))
            integrand, further, spent = self.prepare(integrand)
            data = criterion(integrand, **options | self.options | further).integrate()[1]
        return data, spent + data.n_total


def example(name: str, rel_tol: float = 0.02) -> Case:
    """An entry of the package's public table, as a case."""
    each = qa.problems.EXAMPLES[name]
    return Case(name, "", lambda S: each.build(S(each.d)), each.value, "its table", rel_tol)


def cases(names: str, rel_tol: float = 0.02) -> list[Case]:
    """Cases of the field with their own tolerances, or else public examples with this one."""
    return [FIELD.get(name) or example(name, rel_tol) for name in names.split()]


def entries(group: str, seeds: int, some: list[Case], label: str = "", **how: Any) -> list[Entry]:
    """Entries that are all run in one way. The `label` tells them from others of the same cases."""
    return [Entry(group, replace(case, name=case.name + label), seeds, **how) for case in some]


def closed(name: str, build: Callable, reference: Any, **tolerance: float) -> Case:
    return Case(name, "", build, reference, "closed form", **tolerance)


def event(name: str, d: int, margin: Callable, value: Any, rel_tol=0.05, **options: Any) -> Case:
    def build(S):
        return qa.RareEvent(qp.Gaussian(S(d)), margin, **options)

    return closed(name, build, value, rel_tol=rel_tol)


def call_strip() -> Case:
    """Calls at five strikes on a price that takes 16 steps, by Black and Scholes' formula."""
    strikes = np.array([90.0, 100, 120, 150, 180])
    upper = np.log(100 / strikes) / 0.2 + 0.1

    def payoffs(z):
        price = 100 * np.exp(0.05 * z.sum(-1) - 0.02)
        return np.stack([np.maximum(price - strike, 0) for strike in strikes])

    prices = 100 * ndtr(upper) - strikes * ndtr(upper - 0.2)
    return closed(
        "call_strip", lambda S: qp.CustomFun(qp.Gaussian(S(16)), payoffs, 5), prices, rel_tol=0.01
    )


def geometric_control(option: Any) -> tuple[Any, dict, int]:
    """Take the geometric Asian option as a control."""
    control = qp.FinancialOption(
        option.discrete_distrib, asian_mean="GEOMETRIC", asian_mean_quadrature_rule="RIGHT"
    )
    means = [control.get_exact_value()]
    return option, {"control_variates": [control], "control_variate_means": means}, 0


def useless_control(integrand: Any) -> tuple[Any, dict, int]:
    uniform = qp.Uniform(integrand.discrete_distrib)
    control = qp.CustomFun(uniform, lambda u: np.sin(2e4 * np.pi * u[..., -1]))
    return integrand, {"control_variates": [control], "control_variate_means": [0]}, 0


def tails(names: str) -> list[Case]:
    """The quantile and the shortfall of each of these losses."""

    def tail(name, kind, estimand):
        loss = LOSSES[name]

        def build(S):
            return estimand(qp.Gaussian(S(loss.d)), loss.loss, TAIL_LEVEL)

        value = getattr(loss, kind)(TAIL_LEVEL)
        return Case(f"{name}_{kind}", "", build, value, "losses.py", loss.rel_tol)

    kinds = {"quantile": qa.Quantile, "shortfall": qa.ExpectedShortfall}
    return [tail(name, *kind) for name in names.split() for kind in kinds.items()]


def cells(d: int) -> Case:
    """Any of `d` inputs is too large or too small: more design points than a mixture can hold."""
    value = -np.expm1(d * np.log1p(-2 * ndtr(-5.5)))
    return event(f"cells{d}", d, lambda z: 5.5 - abs(z).max(1), value)


def k_out_of_n(k: int, n: int, beyond: float) -> Case:
    value = stats.binom(n, ndtr(-beyond)).sf(k - 1)
    return event(f"{k}_of_{n}", n, lambda z: beyond - np.sort(z, axis=1)[:, -k], value, 0.1)


def spheres() -> Case:
    """The largest of four chi variables, whose design points fill spheres off the coordinates."""
    axes = np.linalg.qr(np.random.default_rng(7).normal(size=(24, 24)))[0]

    def margin(z):
        return 7 - np.linalg.norm((z @ axes).reshape(-1, 4, 6), axis=2)

    return event("spheres", 24, margin, 4 * stats.chi(6).sf(7), 0.25)


def plane(z):
    return 4 - z[:, :4].sum(1) / 2


def broken_plane(beyond: float) -> Callable:
    """The margin `plane`, which is NaN where the fifth input exceeds `beyond`."""
    return lambda z: np.where(z[:, 4] > beyond, np.nan, plane(z))


def broken_call(S):
    def payoff(z):
        return np.where(z[:, 1] < -4.5, np.nan, np.maximum(z[:, 0] - 2, 0))

    return qp.CustomFun(qp.Gaussian(S(2)), payoff)


def evidence(name: str) -> Case:
    """The log evidence alone, of a posterior of the field."""
    case = FIELD[name]

    def build(S):
        posterior = case.build(S)
        return qa.Evidence(posterior.true_measure, posterior.log_weight)

    return Case(f"{name}_evidence", case.kind, build, case.log_evidence, case.source, abs_tol=0.05)


def exact(names: str, rel_tol: float) -> list[Case]:
    known = smooth.FIELD | smooth.FURTHER
    return [closed(name, *known[name], rel_tol=rel_tol) for name in names.split()]


def volume(name: str, d: int, g: Callable, value: float) -> Case:
    """The integral of `g` over all of space."""
    return closed(
        name, lambda S: qp.CustomFun(qp.Lebesgue(qp.Gaussian(S(d))), g), value, rel_tol=3e-3
    )


def learned_before(integrand: Any) -> tuple[Any, dict, int]:
    """Start from the proposal of a short run."""
    tuned = qa.tune(integrand, n_limit=2**13)
    return integrand, {"proposal": tuned.proposal}, tuned.tuning.n_total


def periodized(density: str) -> Callable:
    def prepare(integrand):
        wrapped = qa.Periodized(integrand, density)
        return wrapped, {}, wrapped.tuning.n_total if wrapped.tuning else 0

    return prepare


def budget(n_limit: int) -> dict:
    """The options that spend this many evaluations as well as possible."""
    return {"abs_tol": 0, "rel_tol": 0, "n_limit": n_limit}


THRESHOLDS = np.array([0.5, 0, 1.5])
ONE_REGION = cases("cantilever_tube truss_23 pulse RP8 RP22 RP31 RP54 half_space_d200")
BROKEN = [
    event("far_out", 5, broken_plane(5.5), ndtr(-4)),
    event("as_failure", 5, broken_plane(4), 2 * ndtr(-4) - ndtr(-4) ** 2, on_error="failure"),
    event("as_safe", 5, broken_plane(1), ndtr(-4) * ndtr(1), on_error="safe"),
    closed("call", broken_call, stats.norm.pdf(2) - 2 * ndtr(-2), rel_tol=0.01),
]
HEAVY = [
    volume("cauchy1", 1, lambda x: 1 / (1 + x[:, 0] ** 2), np.pi),
    volume("student2", 2, lambda x: (1 + (x**2).sum(1)) ** -2, np.pi),
    volume(
        "cauchy_by_normal", 2, lambda x: np.exp(-(x[:, 1] ** 2)) / (1 + x[:, 0] ** 2), np.pi**1.5
    ),
]
LATTICE = {"sampler": qp.Lattice}

ENTRIES = [
    *entries("means", 6, cases("keister3 keister6 product8 box3 sobol_g10 game gamma_sum20")),
    *entries("means", 6, cases("singular peak two_peaks exp3_d20 exp3_d300")),
    *entries("options", 6, cases("asian16 european merton_put_3 up_and_out_52 lookback_call_128")),
    *entries("options", 6, cases("autocallable_12 asian64 asian64_black_box basket barrier")),
    *entries("options", 2, cases("catastrophe_15 digital_delta_12 call_gamma_16 heston_call_64")),
    *entries("options", 2, cases("down_and_in_64 max_call_8")),
    *entries("outputs", 6, [*cases("moments ishigami_indices order_statistics"), call_strip()]),
    *entries(
        "outputs", 6, [event("thresholds", 4, plane, ndtr(THRESHOLDS - 4), threshold=THRESHOLDS)]
    ),
    *entries("controls", 6, cases("asian32", 2e-4), prepare=geometric_control),
    *entries("controls", 6, cases("asian32", 1e-3), "_useless", prepare=useless_control),
    *entries(
        "controls",
        6,
        cases("asian32", 1e-2),
        "_iid",
        prepare=geometric_control,
        sampler=qp.IIDStdUniform,
    ),
    *entries("tails", 5, tails("linear delta_gamma straddle lognormal")),
    *entries("tails", 1, tails("loans worst_of_12")),
    *entries("one_region", 6, ONE_REGION),
    *entries(
        "regions", 6, cases("RP25 RP28 RP63 RP75 RP110 four_branch opposite orthogonal lorries")
    ),
    *entries("regions", 2, cases("pipe_bridge crane")),
    *entries("half_spaces", 3, [FIELD["sram"], cells(60)]),
    *entries("histograms", 2, [k_out_of_n(7, 16, 1.8), FIELD["daniels_10"]]),
    *entries("populations", 2, [spheres()]),
    *entries(
        "budgets", 5, cases("cantilever_tube pulse RP22 four_branch"), "_500", options=budget(500)
    ),
    *entries("budgets", 5, cases("truss_23 RP54 RP75 orthogonal"), "_2000", options=budget(2000)),
    *entries("budgets", 5, cases("RP8 RP28 RP110 opposite"), "_16000", options=budget(16000)),
    *entries(
        "budgets", 5, cases("asian64 peak posterior keister6"), "_32768", options=budget(2**15)
    ),
    *entries("indicators", 6, cases("mean3 8psk disc tail5_bare half_space_20_bare opposite_bare")),
    *entries("nan", 6, BROKEN),
    *entries("posteriors", 6, cases("posterior conjugate_regression logistic weibull_survival")),
    *entries("posteriors", 6, [FIELD["schools_noncentred"], evidence("logistic")]),
    *entries("posteriors", 2, [*cases("unequal_modes banana eggbox"), evidence("rosenbrock")]),
    *entries("posteriors", 1, cases("funnel")),
    *entries(
        "lattices",
        5,
        exact("exponential6 oscillatory5 corner_peak4 singular_faces3", 1e-7),
        **LATTICE,
    ),
    *entries(
        "lattices", 5, exact("keister6 two_ridges8 one_ridge40 mixed_marginals4", 1e-5), **LATTICE
    ),
    *entries("lattices", 5, cases("asian64 RP22 four_branch"), **LATTICE),
    *entries("heavy_tails", 5, HEAVY),
    *entries(
        "iid",
        6,
        [*cases("asian64 peak RP8 four_branch posterior"), *tails("linear")],
        sampler=qp.IIDStdUniform,
    ),
    *entries("given", 5, cases("asian64 two_peaks RP8 RP75 posterior"), prepare=learned_before),
    *entries("families", 5, cases("peak mean3 singular"), "_axis", options={"family": "axis"}),
    *entries(
        "families", 5, cases("two_peaks RP75 8psk"), "_mixture", options={"family": "mixture"}
    ),
    *entries("families", 5, cases("asian64 exp3_d20 RP8"), "_shift", options={"family": "shift"}),
    *entries(
        "periodized", 5, exact("keister6 corner_peak4", 1e-5), prepare=periodized("auto"), **LATTICE
    ),
    *entries(
        "periodized", 5, exact("oscillatory5", 1e-5), "_sine", prepare=periodized("sine"), **LATTICE
    ),
]
