import pickle

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from judging import require, usually
from matplotlib.figure import Figure
from qmcpy.util import CubatureWarning, ParameterError
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.stopping_criterion import contenders

SIX = ["MC", "MC + IS", "net", "net + IS", "lattice", "lattice + IS"]


def net(d=2):
    return qp.DigitalNetB2(d, seed=7)


def iid(d=2):
    return qp.IIDStdUniform(d, seed=7)


def last_errors(study):
    return study.table.groupby("method").rmse.last()


class Counted:
    """exp(x₀ + x₁), which counts its points."""

    def __init__(self):
        self.n = 0

    def __call__(self, x):
        self.n += len(x)
        return np.exp(x.sum(-1))


class Quotient(qp.CustomFun):
    def __init__(self, sampler):
        super().__init__(qp.Uniform(sampler), lambda u: np.stack([u[:, 0] ** 2, 1 + u[:, 1]]), (2,))
        self.d_comb = ()

    def bound_fun(self, low, high):
        return low[0] / high[1], high[0] / low[1]


def test_six_methods_on_a_smooth_integrand():
    exact = qp.Keister.get_exact_value(2)
    study = qa.compare(qp.Keister(net()), n_limit=2**14, repeats=6, exact=exact)
    assert list(study.table) == ["method", "n", "rmse", "seconds"]
    assert list(study.rates.index) == SIX and study.rates["net"] < -0.75
    last = last_errors(study)
    assert last["lattice + IS"] < last["lattice"] < last["MC"] / 3 < 0.02
    assert (study.table.seconds > 0).all() and "lattice + IS" in repr(study)
    assert [text.get_text() for text in study.plot(Figure().subplots()).get_legend().texts] == SIX


@pytest.mark.parametrize("exact", [0, None])
def test_monte_carlo_has_its_known_error(exact):
    """The rmse of 200 normal errors is within 5% at one standard deviation, so 25% is five."""
    normal = qp.CustomFun(qp.Gaussian(iid(1), covariance=9), lambda x: x[:, 0])
    study = qa.compare({"MC": normal}, n_limit=2**11, repeats=200, exact=exact)
    np.testing.assert_allclose(study.table.rmse, 3 / np.sqrt(study.table.n), rtol=0.25)
    assert study.rates["MC"] == pytest.approx(-0.5, abs=0.15)


@given(st.integers(256, 3000), st.sampled_from([qp.Halton, qp.Lattice, qa.EmbeddedLattice]))
def test_a_curve_has_used_just_its_points(n_limit, sampler):
    g = Counted()
    f = qp.CustomFun(qp.Uniform(sampler(2, seed=7)), g)
    n = qa.compare({"f": f}, n_limit=n_limit, repeats=2).table.n
    assert n.is_monotonic_increasing and 0.45 * n_limit < n.max() <= n_limit
    # The rules of an embedded lattice share no points.
    assert g.n == 2 * (n.sum() if sampler is qa.EmbeddedLattice else n.max())


def test_an_adaptive_run_keeps_its_pilots_within_its_size(monkeypatch):
    g, spent, adaptive = Counted(), [], contenders.adaptive

    def watched(*given):
        g.n = 0
        for attempt in adaptive(*given):
            spent.append(g.n / attempt.n)
            g.n = 0
            yield attempt

    monkeypatch.setattr(contenders, "adaptive", watched)
    qa.compare(qp.CustomFun(qp.Gaussian(net()), g), n_limit=2**12, repeats=2)
    assert len(spent) == 18 and 0.5 < min(spent) <= max(spent) <= 1


@usually
def test_the_pilots_of_a_wrapper_count(seed):
    g = Counted()
    tuned = qa.tune(qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(2, seed=seed)), g), n_limit=2**12)
    pilots = g.n
    study = qa.compare({"f": qa.Periodized(tuned, "sine")}, n_limit=256, repeats=2)
    require(list(study.table.n - pilots) == [64, 128, 256], "The pilots were not counted once.")


def test_a_seed_repeats_and_the_integrand_is_left_alone():
    f = qp.Keister(iid())
    before = pickle.dumps(f)

    def errors(**seed):
        return qa.compare(f, n_limit=256, repeats=2, **seed).table.rmse

    assert errors().equals(errors()) and (errors(seed=1) != errors(seed=2)).all()
    assert errors(seed=1).equals(errors(seed=np.random.SeedSequence(1)))
    assert pickle.dumps(f) == before


def geometric_option():
    return qp.FinancialOption(net(4), asian_mean="GEOMETRIC", asian_mean_quadrature_rule="RIGHT")


def far_below(x):
    return x[:, 0] / 2 - 1500


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (lambda: qa.DriftShifted(geometric_option(), 1), geometric_option().get_exact_value()),
        (lambda: qa.SelfNormalized(qp.Gaussian(net()), lambda x: x, far_below), [0.5, 0]),
        (lambda: qa.Evidence(qp.Gaussian(net()), far_below), 1 / 8 - 1500),
        (lambda: Quotient(qp.Halton(2, seed=7)), 2 / 9),
        (lambda: qp.CustomFun(qp.Uniform(qa.PowerMeasure(net(), 0.3)), lambda u: u.prod(-1)), 0.25),
        (lambda: qa.RareEvent(qp.Gaussian(net()), lambda x: x[:, 0], [0, 1]), [0.5, 0.841345]),
    ],
)
def test_each_kind_of_integrand_is_estimated_by_each_method(build, exact):
    last = last_errors(qa.compare(build(), n_limit=2**10, repeats=2, exact=exact))
    assert last.notna().all() and last.max() < 0.4 and last[["net", "lattice"]].max() < 0.05


def test_missing_a_rare_event_is_no_small_error():
    event = qa.RareEvent(qp.Gaussian(net()), lambda x: 30 - x[:, 0] + x[:, 1] ** 2 / 1e6)
    exact = stats.norm.sf(30)
    known = last_errors(qa.compare(event, n_limit=2**10, repeats=2, exact=exact)) / exact
    assert known["MC"] == pytest.approx(1) and 0 < known["net + IS"] < 0.01
    unknown = last_errors(qa.compare(event, n_limit=2**10, repeats=2))
    assert np.isnan(unknown["MC"]) and 0 < unknown["net + IS"] < 0.01 * exact


def test_a_lattice_folds_only_what_is_not_periodized():
    f = qp.CustomFun(qp.Uniform(qa.CBCLattice(2, seed=7)), lambda u: np.exp(u.sum(-1)))
    named = {"baker": f, "sine": qa.Periodized(f, "sine")}
    last = last_errors(qa.compare(named, n_limit=2**12, repeats=4, exact=(np.e - 1) ** 2))
    assert last["sine"] < 1e-9 < last["baker"] < 1e-5


def test_no_error_and_no_number_have_no_rate():
    constant = qp.CustomFun(qp.Uniform(net()), lambda u: np.full(len(u), 0.1))
    broken = qp.CustomFun(qp.Uniform(net()), lambda u: np.log(u[:, 0] - 0.5))
    with pytest.warns(CubatureWarning, match="'broken' gave NaN"):
        study = qa.compare({"constant": constant, "broken": broken}, n_limit=256, repeats=2)
    assert study.rates.isna().all()
    study.plot(Figure().subplots()).figure.draw_without_rendering()


def test_names_are_shown_as_they_are():
    names = ["_hidden", r"$5 or $\nonsense", "a < b", "", 0.5]
    study = qa.compare(dict.fromkeys(names, qp.Keister(net())), n_limit=256, repeats=2)
    ax = study.plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().texts] == list(map(str, names))


KEISTER = qp.Keister(net())


@pytest.mark.parametrize(
    ("integrand", "options", "named"),
    [
        (np.sum, {}, "CustomFun"),
        ([KEISTER], {}, "dict"),
        ({}, {}, "empty"),
        ({"a": KEISTER, "b": np.sum}, {}, "'b' cannot"),
        ({1: KEISTER, "1": KEISTER}, {}, "the name '1'"),
        ({"a": qp.Keister(qp.Lattice(2, randomize=False))}, {}, "randomize"),
        ({"a": qp.Keister(qa.EmbeddedLattice(8))}, {"n_limit": 256}, r"2\*\*10"),
        (qa.Quantile(qp.Gaussian(net()), lambda x: x[:, 0], 0.9), {}, "not the mean"),
        (KEISTER, {"n_limit": 100}, "at least 256"),
        (KEISTER, {"n_limit": 2**21}, "m_max=21"),
        (KEISTER, {"repeats": 1}, "at least 2"),
        (KEISTER, {"exact": [1, 2]}, "shape"),
        (KEISTER, {"exact": np.nan}, "exact"),
        (KEISTER, {"seed": "7"}, "seed"),
    ],
)
def test_bad_input_is_named(integrand, options, named):
    with pytest.raises(ParameterError, match=named):
        qa.compare(integrand, **options)
