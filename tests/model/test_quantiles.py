"""Each law's quantile holds far into both tails, or says where it ends."""

import warnings

import numpy as np
import pytest
import qmcpy as qp
import scipy
from criteria import criterion
from hypothesis import given
from hypothesis import strategies as st
from judging import (
    usually,
)
from qmcpy.util import CubatureWarning, ParameterError
from scipy import stats
from scipy.special import log_ndtr, logsumexp, ndtr, zeta
from scipy.stats._distr_params import distcont, distdiscrete

import qmcpy_ais as qa
from qmcpy_ais.model.quantiles import LawQuantile

# One value of their densities takes a quadrature. `pytest -m slow` checks them, in a minute.
SLOW = ("levy_stable", "studentized_range")
# SciPy has no reliable function far out: this density is periodic, and those of the others cancel.
SHORT = {"vonmises": 8, "jf_skew_t": 9, "nchypergeom_wallenius": 8, "levy_stable": 4}
SHORT["studentized_range"] = 5
if np.lib.NumpyVersion(scipy.__version__) < "1.15.0":  # which does not declare this law's walls
    SHORT["tukeylambda"] = 8
LAWS = [
    pytest.param(name, shapes, id=name, marks=[pytest.mark.slow] * (name in SLOW))
    for name, shapes in (*distcont, *distdiscrete)
    if isinstance(name, str)
]
DEPTHS = np.array([4.5, 6.5, 9, 15, 21])


def wall_of(law, sign):
    if law.dist.name == "pearson3" and sign * law.args[0] < 0:  # SciPy does not declare it
        return abs(2 / law.args[0])
    if law.dist.name == "tukeylambda":  # nor these, before 1.15
        return 1 / law.args[0]
    return sign * law.support()[sign > 0]


def log_tail(law, sign, x, scale):
    """By the trapezoid rule in the log of the distance from x, or of that from the wall."""
    wall, t = wall_of(law, sign), np.linspace(-19, 45, 321)
    if wall < np.inf:
        share, rest = 1 / (1 + np.exp(-t)), 1 / (1 + np.exp(t))
        points = np.where(t < 0, x + (wall - x) * share, wall - (wall - x) * rest)
        logs = np.log((wall - x) * share * rest)
        points, logs = points[points < wall], logs[points < wall]
    else:
        points, logs = x + scale * np.exp(t), np.log(scale) + t
    logs = logs + law.logpdf(sign * points)
    return logsumexp(logs[np.isfinite(logs)]) + np.log(t[1] - t[0])


def check_continuous(law, sign, depths, x, scales):
    wall = wall_of(law, sign)
    for depth, point, scale in zip(depths, x, scales, strict=True):
        if wall == np.inf or wall - point > 1e-7 * abs(wall) + 1e-280:
            assert log_tail(law, sign, point, scale) == pytest.approx(log_ndtr(-depth), abs=2e-3)


def check_discrete(law, sign, depths, x):
    for depth, atom in zip(depths, x, strict=True):
        if abs(atom) < 1000:  # a power tail has a test of its own
            logs = law.logpmf(sign * (atom + np.arange(3000 if law.dist.name != "zipf" else 10**5)))
            assert logsumexp(logs[1:]) - 1e-6 <= log_ndtr(-depth) <= logsumexp(logs) + 1e-6


@pytest.mark.parametrize(("name", "shapes"), LAWS)
def test_every_law_of_scipy(name, shapes):
    law = getattr(stats, name)(*shapes)
    quantile = LawQuantile.of(law)
    for sign, tail in ((-1, quantile.lower), (1, quantile.upper)):
        assert tail.exact or tail.reach >= SHORT.get(name, DEPTHS[-1])
        x, farthest = (sign * quantile(sign * z) for z in (DEPTHS, np.array([21.0, 37, 50])))
        assert np.isfinite(farthest).all() and (np.diff(np.append(x, farthest)) >= -1e-14).all()
        within = tail.reach >= DEPTHS
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if hasattr(law, "pmf"):
                check_discrete(law, sign, DEPTHS[within], x[within])
            elif name != "vonmises":
                scales = np.exp(log_ndtr(-DEPTHS) - law.logpdf(sign * x))
                check_continuous(law, sign, DEPTHS[within], x[within], scales[within])


@given(st.floats(1, 30), st.floats(3, 80), st.floats(-1e3, 1e3), st.floats(4, 30))
def test_an_inverted_tail_has_the_probability_of_its_depth(first, second, loc, depth):
    law = stats.f(first, second, loc=loc, scale=3)
    x = LawQuantile.of(law)(np.array([depth]))[0]
    assert law.logsf(x) == pytest.approx(log_ndtr(-depth), abs=1e-6)


@given(st.floats(-2, 6), st.floats(-30, 30))
def test_a_count_is_the_least_that_passes_its_probability(digits, z):
    law = stats.poisson(10**digits)
    k = LawQuantile.of(law)(np.array([z]))[0]
    if z > 0:
        assert law.logsf(k) - 1e-5 <= log_ndtr(-z) <= law.logsf(k - 1) + 1e-5
    else:
        assert law.logcdf(k - 1) - 1e-5 <= log_ndtr(z) <= law.logcdf(k) + 1e-5


def test_a_power_tail_of_atoms():
    x = LawQuantile.of(stats.zipf(3))(depths := np.array([5.0, 8, 14]))
    assert zeta(3, x + 0.5) / zeta(3, 1) == pytest.approx(ndtr(-depths), rel=2e-3)


def only(law, *methods, **own):
    """An object with some of a law's methods."""
    named = {name: getattr(law, name) for name in methods} | own
    return type("Own", (), {name: staticmethod(each) for name, each in named.items()})()


def exceedance(law, level, seed):
    with warnings.catch_warnings(action="ignore"):  # QMCPy tries a law that is not SciPy's
        laws = qp.SciPyWrapper(qp.DigitalNetB2(2, seed=seed), [law, stats.norm()])
    return qa.RareEvent(laws, lambda x: level - x[:, 0])


@pytest.mark.parametrize(
    ("law", "level", "value"),
    [
        (stats.binom(100, 0.1), 49.5, stats.binom.pmf(np.arange(50, 101), 100, 0.1).sum()),
        (stats.poisson(3), 23.5, stats.poisson.pmf(np.arange(24, 99), 3).sum()),
        (stats.nbinom(5, 0.5), 120.5, stats.nbinom.pmf(np.arange(121, 999), 5, 0.5).sum()),
        (stats.truncnorm(0, np.inf), 10, 2 * ndtr(-10)),
        (only(stats.expon(), "ppf", "pdf"), 60, np.exp(-60)),
        (only(stats.expon(), "ppf", "sf"), 60, np.exp(-60)),
        (only(stats.expon(), "ppf", "isf"), 60, np.exp(-60)),
        (only(stats.expon(), "ppf"), 22, np.exp(-22)),
    ],
)
def test_a_far_exceedance(law, level, value, judge):
    judge(lambda seed: exceedance(law, level, seed), value, 2**17, rel_tol=0.02)


@pytest.mark.parametrize("more", [{}, {"sf": lambda x: 1 - stats.expon.cdf(x)}])
@usually
def test_where_nothing_is_reliable_the_interval_takes_in_the_rest(more, seed):
    event = exceedance(only(stats.expon(), "ppf", **more), 35, seed)
    with pytest.warns(CubatureWarning, match="beyond the reach"):
        data = criterion(event, rel_tol=0.02, n_limit=2**18).integrate()[1]
    assert data.status == "precision_limit"
    assert data.comb_bound_low < np.exp(-35) < data.comb_bound_high < 20 * np.exp(-35)


@pytest.mark.parametrize("cap", [1.5, 14, 28])
def test_an_own_ppf_overrules_all_that_a_law_inherits(cap):
    class Capped(type(stats.expon)):
        def _ppf(self, q):
            return np.minimum(super()._ppf(q), cap)

    z = np.linspace(0, 30, 61)
    capped = np.minimum(-log_ndtr(-z), cap)
    assert LawQuantile.of(Capped(a=0, name="expon")())(z) == pytest.approx(capped, rel=1e-3)
    patched = stats.expon()
    patched.ppf = lambda q: np.minimum(stats.expon.ppf(q), cap)
    assert LawQuantile.of(patched)(z) == pytest.approx(capped, rel=1e-3)


def test_so_does_a_floor_far_down_or_a_count_that_is_moved():
    floored, moved, z = stats.norm(), stats.poisson(3), np.linspace(-7.5, 6, 28)
    floored.ppf = lambda q: np.maximum(stats.norm.ppf(q), -6.2)
    moved.ppf = lambda q: stats.poisson.ppf(q, 3) + 1
    assert LawQuantile.of(floored)(z) == pytest.approx(np.maximum(z, -6.2), abs=1e-6)
    assert np.array_equal(LawQuantile.of(moved)(z), moved.ppf(ndtr(z)))


def test_a_normal_law_without_spread_is_a_constant():
    assert (LawQuantile.of(stats.norm(8, 0))(np.array([-3.0, 5])) == 8).all()


def refuse(q):
    if np.size(q) > 100:
        raise KeyError("no table")
    return q


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(0, -1),
        stats.gamma(-2),
        stats.lognorm(1, scale=0),
        only(None, ppf=lambda q: np.where(abs(q - 0.7) < 0.01, np.nan, q)),
        only(None, ppf=lambda q: np.where(abs(q - 0.7) < 0.01, np.inf, q), isf=lambda q: 1 - q),
        only(None, ppf=refuse),
    ],
)
def test_a_broken_law_is_named_and_the_function_is_not_blamed(law):
    with warnings.catch_warnings(action="ignore"):
        laws = qp.SciPyWrapper(qp.DigitalNetB2(2, seed=7), [stats.expon(), law])
    with pytest.raises(ParameterError, match="quantile function of marginal 1"):
        criterion(qp.CustomFun(laws, lambda x: x.sum(1))).integrate()
