"""Points that cannot be counted: NaN, exceptions, overflow, and the limits of floats."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from hypothesis import given
from hypothesis import strategies as st
from judging import (
    assert_converged,
    converge,
    usually,
)
from long_runs import Counted
from ordinary import solve
from qmcpy.util import CubatureWarning, ParameterError
from scipy import special, stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.estimation.missing import NO_NUMBER, MissingPoints
from qmcpy_ais.model.errors import around_errors
from qmcpy_ais.model.reading import read_integrand


def net(d, seed=7):
    return qp.DigitalNetB2(d, seed=seed)


def normals(d, seed=7):
    return qp.Gaussian(net(d, seed))


def nan_where(bad, g):
    return lambda x: np.where(bad(x), np.nan, g(x))


def raising_where(bad, g):
    def model(x):
        if bad(x).any():
            raise RuntimeError("the solver gave up")
        return g(x)

    return model


either_way = pytest.mark.parametrize("failing", [nan_where, raising_where])


def bits(data):
    return data.solution, data.comb_bound_low, data.comb_bound_high, data.n_total, data.n_errors


def diagonal(depth):
    return lambda z: depth - z.sum(1) / z.shape[1] ** 0.5


class TestNoNumber:
    @either_way
    @pytest.mark.parametrize("d", [3, 50])
    @usually
    def test_it_is_passed_over_and_counted_where_it_cannot_matter(self, failing, d, seed):
        event = qa.RareEvent(normals(d, seed), failing(lambda z: (abs(z) > 7).any(1), diagonal(4)))
        data = converge(event, ndtr(-4), rel_tol=0.02)
        assert 0 < data.n_errors < data.n_total and "gave no number" in data.summary()
        assert (data.n_compared > 0) == (failing is raising_where)

    @either_way
    @pytest.mark.parametrize("d", [2, 40])
    @usually
    def test_it_ends_the_run_where_it_can_with_a_point_and_the_mass(self, failing, d, seed):
        event = qa.RareEvent(normals(d, seed), failing(lambda z: z[:, 0] < -4, diagonal(5)))
        with pytest.raises(ParameterError, match=r"at x = \[ ?-[4-9].*on_error") as caught:
            criterion(event, rel_tol=0.05).integrate()
        chance = float(str(caught.value).split("probability of about ")[1].split(",")[0])
        assert ndtr(-4) / 8 < chance < 8 * ndtr(-4)
        assert isinstance(caught.value.__cause__, RuntimeError) == (failing is raising_where)
        assert caught.value.data.status == "error"
        assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)

    def test_the_tolerance_decides(self):
        root = qp.CustomFun(normals(10), lambda z: np.sqrt(3.5 + z[:, 0]) ** 2)
        converge(root, 3.5, rel_tol=1e-2)
        with pytest.raises(ParameterError, match="is nan at x"):
            criterion(root, rel_tol=1e-5).integrate()

    def test_it_may_hide_a_payoff_though_all_around_it_is_zero(self):
        call = nan_where(lambda z: z[:, 0] < -2, lambda z: np.maximum(z[:, 0] - 2, 0))
        with pytest.raises(ParameterError, match="too much for this tolerance"):
            criterion(qp.CustomFun(normals(4), call), rel_tol=0.01).integrate()

    def test_a_posterior_goes_by_its_likelihood_at_the_edge(self):
        def log_weight(z):  # Gamma(201, 100), shifted; NaN on 7% of the prior
            return 200 * np.log(z[:, 0] + 1.5) - 100 * (z[:, 0] + 1.5) + z[:, 0] ** 2 / 2

        posterior = qa.SelfNormalized(normals(2), lambda z: z[:, 0], log_weight)
        data = converge(posterior, 0.51, abs_tol=5e-3)
        points, weights = data.weighted_samples(2**12)
        assert data.n_errors > 20 and weights @ points[:, 0] == pytest.approx(0.51, abs=0.01)
        cut = nan_where(lambda z: z[:, 0] > 0.7, log_weight)
        with pytest.raises(ParameterError, match="of the weight"):
            criterion(qa.SelfNormalized(normals(2), lambda z: z[:, 0], cut)).integrate()

    @pytest.mark.parametrize("family", ["shift", "gaussian"])
    def test_a_named_family_has_the_same_rule(self, family):
        g = nan_where(lambda z: z[:, 0] < -3, lambda z: 2 + np.sin(z[:, 1]))
        converge(qp.CustomFun(normals(2), g), 2, rel_tol=0.1, family=family)
        with pytest.raises(ParameterError, match="is nan at x"):
            criterion(qp.CustomFun(normals(2), g), rel_tol=1e-4, family=family).integrate()

    @either_way
    @pytest.mark.parametrize(
        ("on_error", "value"),
        [("failure", 1 - ndtr(3.8) * ndtr(4)), ("safe", ndtr(-3.8) * ndtr(4))],
    )
    def test_on_error_says_what_it_counts_as(self, failing, on_error, value):
        margin = failing(lambda z: z[:, 1] > 4, lambda z: 3.8 - z[:, 0])
        event = qa.RareEvent(normals(3), margin, on_error=on_error)
        assert converge(event, value, rel_tol=0.03).n_errors > 0

    @either_way
    def test_on_error_holds_for_qmcpys_criteria(self, failing):
        margin = failing(lambda z: z[:, 1] > 1, lambda z: 1 - z[:, 0])
        event = qa.RareEvent(normals(2), margin, on_error="failure")
        for each in (event, qa.Reweighted(event, qa.proposals.Normal(2, scale=1.2))):
            assert each(2**11).mean() == pytest.approx(1 - ndtr(1) ** 2, rel=0.02)
        with pytest.raises(ParameterError, match="on_error='fail' is unknown"):
            qa.RareEvent(normals(2), margin, on_error="fail")

    @pytest.mark.parametrize("on_error", ["raise", "failure"])
    def test_a_function_that_always_raises_fails_at_once_as_itself(self, on_error):
        calls = []

        def margin(z):
            calls.append(len(z))
            raise KeyError("no such material")

        with pytest.raises(KeyError, match="material") as caught:
            criterion(qa.RareEvent(normals(3), margin, on_error=on_error)).integrate()
        assert sum(calls) < 40 and caught.traceback[-1].name == "margin"

    def test_a_fault_that_depends_on_the_number_of_points_is_no_points_fault(self):
        weights = np.array([1.0, 2.0])  # meant for the columns, and applied to the rows
        wrong = qp.CustomFun(normals(2), lambda z: z[:, 0] * weights)
        with pytest.raises(ValueError, match="broadcast"):
            criterion(wrong).integrate()

    @given(st.sets(st.integers(0, 99), min_size=1, max_size=30))
    def test_halving_blames_just_the_points_that_raise(self, bad):
        def g(x):
            x *= 2  # it overwrites its argument
            return raising_where(lambda x: np.isin(x[:, 0] / 2, list(bad)), lambda x: x[:, 0])(x)

        problem, x = read_integrand(qp.CustomFun(normals(1), g)), np.arange(100.0)[:, None]
        response, _ = around_errors(problem, x, np.ones(1, dtype=bool), RuntimeError())
        expected = np.where(np.isin(range(100), list(bad)), np.nan, 2 * np.arange(100))
        assert np.array_equal(response.values[0], expected, equal_nan=True)

    @given(st.integers(17, 500), st.floats(0, 5), st.integers(0, 99))
    def test_a_few_points_stand_for_the_probability_of_all(self, n, spread, seed):
        z = np.random.default_rng(seed).standard_normal((n, 2))
        none = np.full((n, 1), -np.inf)
        few = MissingPoints.of(z, np.full(n, NO_NUMBER), spread * z[:, 1], none).thinned(16)
        total = np.exp(few.log_weight + few.log_copies).sum()
        assert len(few) == 16 and total == pytest.approx(np.exp(spread * z[:, 1]).sum(), rel=0.5)

    @pytest.mark.filterwarnings("ignore:Interrupted")
    def test_workers_and_a_resume_leave_the_bits(self, tmp_path):
        def run(g, resume=None, **options):
            event = qa.RareEvent(normals(12), g)
            return criterion(event, rel_tol=0.03, **options).integrate(resume)[1]

        margin = raising_where(lambda z: (abs(z) > 7.5).any(1), diagonal(4))
        results = [run(counted := Counted(margin)), run(margin, workers=2)]
        with ProcessPoolExecutor(1) as pool:
            results.append(run(margin, executor=pool))
        for cut in (30, counted.calls // 2):
            path = tmp_path / f"{cut}.zip"
            assert run(Counted(margin, fail_at=cut), checkpoint=path).status == "interrupted"
            results.append(run(margin, path))
        assert len(set(map(bits, results))) == 1 and results[0].n_errors


class TestTheWorkIsKept:
    def refused(self, margin, seed, **options):
        with pytest.raises(ParameterError) as caught:
            criterion(qa.RareEvent(normals(3, seed), margin), rel_tol=0.03, **options).integrate()
        return caught.value.data

    @pytest.mark.parametrize("stored", [False, True])
    @usually
    def test_for_a_model_that_is_mended(self, stored, tmp_path, seed):
        path, margin = tmp_path / f"{seed}.zip", Counted(lambda z: 5 - z[:, 0])
        data = self.refused(nan_where(lambda z: z[:, 1] > 5, margin.g), seed, checkpoint=path)
        event = qa.RareEvent(normals(3, seed), margin)
        after = criterion(event, rel_tol=0.03).integrate(path if stored else data)[1]
        assert_converged(after, ndtr(-5), rel_tol=0.03)
        assert data.n_total > 1024 and margin.rows < after.n_total - 1000

    @usually
    def test_for_a_run_that_goes_on_with_on_error(self, seed):
        margin = raising_where(lambda z: z[:, 1] > 5, lambda z: 5 - z[:, 0])
        data = self.refused(margin, seed)
        event = qa.RareEvent(normals(3, seed), margin, on_error="failure")
        after = criterion(event, rel_tol=0.03).integrate(data)[1]
        assert_converged(after, 2 * ndtr(-5), rel_tol=0.03)
        assert after.n_total < 2**18  # a proposal that lacks half must give way at once
        with pytest.raises(ParameterError, match="on_error was failure and is now safe"):
            criterion(qa.RareEvent(normals(3, seed), margin, on_error="safe")).integrate(after)

    @usually
    def test_but_not_sums_that_lack_what_now_matters(self, tmp_path, seed):
        def run(g, rel_tol, resume=None):
            mean = qp.CustomFun(normals(2, seed), g)
            return criterion(mean, rel_tol=rel_tol, checkpoint=path).integrate(resume)[1]

        def g(z):
            return 3 + np.sin(z[:, 1])

        path, broken = tmp_path / f"{seed}.zip", nan_where(lambda z: z[:, 0] > 2.9, g)
        assert run(broken, 0.1).n_errors
        with pytest.raises(ParameterError, match="is nan"):
            run(broken, 1e-4, path)
        assert_converged(run(g, 1e-4, path), 3, rel_tol=1e-4)


# Each of these gives a function from a seed to a measure.
def cube(d):
    return lambda seed: qp.Uniform(net(d, seed))


def gaussian(d):
    return lambda seed: normals(d, seed)


def laws(*marginals):
    return lambda seed: qp.SciPyWrapper(net(len(marginals), seed), list(marginals))


def line(d=1):
    return lambda seed: qp.Lebesgue(normals(d, seed))


def half_line(seed):
    return qp.Lebesgue(laws(stats.expon())(seed))


INFINITE = {
    "1/x": (cube(1), lambda x: 1 / x[:, 0]),
    "1/x among others": (cube(8), lambda x: x[:, 1:].sum(1) / x[:, 0]),
    "1/(1-x)": (cube(1), lambda x: 1 / (1 - x[:, 0])),
    "overflowing": (cube(2), lambda x: x[:, 0] ** -2.0),
    "Cauchy's mean": (laws(stats.cauchy()), lambda x: abs(x[:, 0])),
    "a lognormal's exponential": (laws(stats.lognorm(1)), lambda x: np.exp(x[:, 0])),
    "a law's wall": (laws(stats.beta(0.5, 0.5)), lambda x: 1 / (1 - x[:, 0])),
    "the density's inverse": (gaussian(3), lambda z: np.exp(z[:, 0] ** 2 / 2)),
    "on the line": (line(), lambda x: (1 + x[:, 0] ** 2) ** -0.5),
}
BEYOND = {
    "an overflow": (gaussian(1), lambda z: np.exp(0.499 * z[:, 0] ** 2), 0.002**-0.5),
    "in single precision": (
        gaussian(1),
        lambda z: np.exp(np.float32(0.49 * z[:, 0] ** 2)),
        50**0.5,
    ),
    "a wall at 1": (cube(1), lambda x: (1 - x[:, 0]) ** -0.9, 10),
}
WITHIN = {
    "all but an overflow": (gaussian(1), lambda z: np.exp(0.49 * z[:, 0] ** 2), 50**0.5),
    "values near 1e300": (gaussian(1), lambda z: np.exp(22 * z[:, 0]), np.exp(242)),
    "a steep pole": (cube(1), lambda x: x[:, 0] ** -0.98, 50),
    "a mild pole at 1": (cube(2), lambda x: (1 - x[:, 0]) ** -0.5, 2),
    "a law that crowds its walls": (laws(stats.beta(0.1, 0.1)), lambda x: x[:, 0], 0.5),
    "Cauchy's density": (line(), lambda x: 1 / (1 + x[:, 0] ** 2), np.pi),
    "a slower fall": (line(), lambda x: (1 + x[:, 0] ** 2) ** -0.7, special.beta(0.5, 0.2)),
    "off the axes": (line(2), lambda x: (1 + (x**2).sum(1)) ** -1.75, 4 * np.pi / 3),
    "on one axis": (
        line(3),
        lambda x: np.exp(-(x[:, 1:] ** 2).sum(1)) / (1 + x[:, 0] ** 2),
        np.pi**2,
    ),
    "a half line": (half_line, lambda x: (1 + x[:, 0]) ** -1.5, 2),
    "with NaN far out": (line(), lambda x: np.exp(x[:, 0] / 9) / (1 + np.exp(x[:, 0] / 9)) ** 2, 9),
}


class TestReach:
    @pytest.mark.parametrize("name", INFINITE)
    def test_an_infinite_integral_ends_by_itself_and_says_so(self, name):
        measure, g = INFINITE[name]
        run = criterion(qp.CustomFun(measure(7), g), rel_tol=0.05, n_limit=2**26)
        with pytest.warns(CubatureWarning, match="may be infinite"):
            data = run.integrate()[1]
        assert data.status == "precision_limit"
        assert 0 < data.comb_bound_low < data.comb_bound_high == np.inf

    @usually
    def test_so_does_one_that_grows_very_slowly(self, seed):
        """It grows like log(log(1/x)) toward 0, and a rare run takes it for a finite one."""
        f = qp.CustomFun(cube(1)(seed), lambda x: 1 / (x[:, 0] * (1 - np.log(x[:, 0]))))
        with pytest.warns(CubatureWarning, match="may be infinite"):
            data = criterion(f, rel_tol=0.05, n_limit=2**26).integrate()[1]
        assert data.status == "precision_limit" and data.comb_bound_high == np.inf

    @pytest.mark.cost
    @pytest.mark.parametrize("name", ["1/x", "1/x among others", "Cauchy's mean", "a law's wall"])
    @usually
    def test_it_ends_soon(self, name, seed):
        measure, g = INFINITE[name]
        data = solve(qp.CustomFun(measure(seed), g), rel_tol=0.05, n_limit=2**22)
        assert data.status == "precision_limit"

    @pytest.mark.parametrize("seed", [211, 313])
    def test_so_does_one_whose_overflows_a_sweep_alone_has_met(self, seed):
        measure = qp.Uniform(qp.DigitalNetB2(8, seed=seed))
        f = qp.CustomFun(measure, INFINITE["1/x among others"][1])
        with pytest.warns(CubatureWarning, match="may be infinite"):
            assert criterion(f, rel_tol=0.05).integrate()[1].comb_bound_high == np.inf

    @pytest.mark.parametrize("name", BEYOND)
    @usually
    def test_what_lies_beyond_enters_the_interval(self, name, seed):
        measure, g, value = BEYOND[name]
        with pytest.warns(CubatureWarning, match="beyond the reach"):
            data = criterion(qp.CustomFun(measure(seed), g), rel_tol=2e-3).integrate()[1]
        assert data.status == "precision_limit" and data.solution < 0.99 * value
        assert 0.8 * value < data.comb_bound_low < value < data.comb_bound_high < 4 * value

    @pytest.mark.parametrize("name", WITHIN)
    def test_what_lies_within_converges(self, name, judge):
        measure, g, value = WITHIN[name]
        judge(lambda seed: qp.CustomFun(measure(seed), g), value, 2**19, rel_tol=2e-3)

    @pytest.mark.parametrize("dtype", [np.float32, np.float16])
    def test_values_of_less_precision_raise_the_floor(self, dtype):
        def g(x):
            return np.full(len(x), 0.1, dtype)

        unit = qp.Uniform(net(1))
        ratio = qa.SelfNormalized(normals(1), g, lambda z: z[:, 0] / 4)
        for integrand in (qp.CustomFun(unit, g), qa.WhatIf(unit, [g]), ratio):
            with pytest.warns(CubatureWarning, match="floats can resolve"):
                data = criterion(integrand, rel_tol=1e-10).integrate()[1]
            assert data.comb_bound_low <= 0.1 <= data.comb_bound_high
            assert data.comb_bound_diff < np.finfo(dtype).eps
