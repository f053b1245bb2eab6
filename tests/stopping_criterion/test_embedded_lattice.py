import itertools
import pickle

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from judging import (
    usually,
)
from qmcpy.util import CubatureWarning, MaxSamplesWarning, ParameterError, ParameterWarning

import qmcpy_ais as qa
from qmcpy_ais.execution import tasks


def wave(u):
    """Analytic and periodic, with mean 1."""
    return (0.75 / (1.25 + np.cos(2 * np.pi * u))).prod(-1)


def criterion(g, d=3, *, seed=7, m=None, outputs=(), ptransform="NONE", **options):
    measure = qp.Uniform(qa.EmbeddedLattice(d, seed=seed, m=m))
    return qa.CubQMCEmbeddedLattice(
        qp.CustomFun(measure, g, outputs), ptransform=ptransform, **options
    )


def defined_points(sampler, halved):
    """The rule that is copied in the directions `halved`, straight from its definition."""
    base = np.outer(np.arange(sampler.m), sampler.gen_vec[0]) % sampler.m / sampler.m
    steps = [(0, 0.5) if j in halved else (0,) for j in range(sampler.d)]
    corners = [corner[::-1] for corner in itertools.product(*steps[::-1])]
    return np.concatenate([base + corner + sampler.shift[0] for corner in corners]) % 1


@given(st.integers(1, 5), st.sampled_from([3, 5, 13, 31]), st.integers(0, 99), st.data())
def test_points_follow_the_definition(d, m, seed, data):
    sampler = qa.EmbeddedLattice(d, seed=seed, m=m)
    points = sampler(m << d)
    for r in range(d + 1):
        np.testing.assert_allclose(points[: m << r], defined_points(sampler, range(r)), atol=1e-15)
    assert len(np.unique(points.round(9), axis=0)) == m << d
    start = data.draw(st.integers(0, m << d))
    np.testing.assert_array_equal(sampler(start, m << d), points[start:])


def test_the_generator_beats_nearly_all_others():
    def worst_case(vector):
        sampler.gen_vec[0] = vector
        x = sampler(sampler.n_limit, warn=False)
        return (1 + 0.3 * np.pi**4 * (1 / 45 - 2 / 3 * (x * (1 - x)) ** 2)).prod(1).mean() - 1

    sampler = qa.EmbeddedLattice(3, m=31, randomize=False)
    found = worst_case(sampler.gen_vec[0])
    others = [worst_case((1, *rest)) for rest in itertools.product(range(1, 16), repeat=2)]
    assert found < 1.5 * min(others) < np.median(others) / 2


def test_replications_spawn_and_pickle():
    sampler = qa.EmbeddedLattice(3, 2, seed=0, m=13)
    points = sampler(104)
    assert points.shape == (2, 104, 3) and (points[0] != points[1]).all()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(sampler))(104), points)
    (child,) = sampler.spawn(1, 4)
    assert (type(child), child.m, child(5).shape) == (qa.EmbeddedLattice, 13, (2, 5, 4))


@pytest.mark.parametrize(("d", "m"), [(1, 7), (4, 13), (3, 10007), (11, 7)])
def test_rule_and_estimate_follow_the_definition(d, m):
    def g(u):
        return np.exp(u @ np.linspace(0.2, 1, d))

    check = criterion(g, d, m=m)
    sampler, directions = check.discrete_distrib, set(range(d))
    full = g(defined_points(sampler, directions)).mean()
    halves = np.array([g(defined_points(sampler, directions - {j})).mean() for j in directions])
    value, estimate = check.rule()
    assert value == pytest.approx(full, rel=1e-13)
    assert estimate == pytest.approx(np.sqrt(np.mean((full - halves) ** 2)), rel=1e-8)


@usually
def test_counts_every_evaluation_in_small_chunks(seed):
    sizes = []

    def counted(u):
        sizes.append(len(u))
        return wave(u)

    solution, data = criterion(counted, 4, seed=seed, abs_tol=1e-5).integrate()
    assert data.status == "converged" and data.comb_flags and "heuristic" in repr(data)
    assert abs(solution - 1) <= data.comb_bound_diff / 2 <= 1e-5
    assert data.n_total == sum(sizes) > 10 * max(sizes)


@pytest.mark.parametrize(
    ("g", "d", "tolerance"),
    [
        pytest.param(wave, 4, 1e-4, marks=pytest.mark.slow),
        (lambda u: np.exp(u.sum(-1)) / (np.e - 1) ** 4, 4, 1e-3),
        (lambda u: (u[:, 0] < 0.3137) / 0.3137, 2, 1e-3),
        # Of period 1/2, so that Sloan and Joe's estimate is 0.
        (lambda u: 3 * ((2 * abs(1 - 2 * u) - 1) ** 2).mean(-1), 3, 1e-7),
    ],
)
def test_the_tolerance_is_met(g, d, tolerance):
    """The bound is a heuristic, which misses in about 1% of runs. Each integral is 1.

    At that rate, more than 4 misses in 40 have a chance of 5e-5.
    """
    runs = [criterion(g, d, seed=seed, abs_tol=tolerance).integrate()[1] for seed in range(40)]
    assert sum(abs(run.solution - 1) > tolerance for run in runs) <= 4
    assert all(run.comb_bound_diff <= 2 * tolerance for run in runs)


@pytest.mark.slow
def test_a_symmetric_gaussian_integrand_under_the_baker_transform():
    """Only the changes between rules see its error. Measured: 1.3% of such runs miss.

    At that rate, more than 11 misses in 200 have a chance of 2e-5.
    """
    misses = 0
    for seed in range(200):
        measure = qp.Gaussian(qa.EmbeddedLattice(2, seed=seed))
        variance = qp.CustomFun(measure, lambda z: (z**2).mean(-1))
        solution, data = qa.CubQMCEmbeddedLattice(variance, 2e-3, ptransform="BAKER").integrate()
        assert data.error_estimate < 1e-9 and data.comb_bound_diff <= 4e-3
        misses += abs(solution - 1) > 2e-3
    assert misses <= 11


@usually
def test_the_baker_transform_saves_points(seed):
    smooth = qp.CustomFun(qp.Uniform(qa.EmbeddedLattice(2, seed=seed)), lambda u: np.exp(u.sum(-1)))
    solution, data = qa.CubQMCEmbeddedLattice(smooth, 1e-4, ptransform="BAKER").integrate()
    plain = qa.CubQMCEmbeddedLattice(smooth, 1e-4, ptransform="NONE").integrate()[1]
    assert solution == pytest.approx((np.e - 1) ** 2, abs=1e-4)
    assert 10 * data.n_total < plain.n_total


def test_scale_does_not_matter():
    runs = {
        scale: criterion(lambda u, scale=scale: scale * wave(u), rel_tol=1e-6).integrate()[1]
        for scale in (1e-170, 1, -1e170)
    }
    assert len({run.n_total for run in runs.values()}) == 1
    assert all(abs(run.solution / scale - 1) < 1e-6 for scale, run in runs.items())


def test_a_zero_output_spoils_nothing():
    def g(u):
        return np.multiply.outer([[0, 1e-8], [1, 1e60]], wave(u))

    solution, data = criterion(g, outputs=(2, 2), rel_tol=1e-6).integrate()
    np.testing.assert_allclose(solution, [[0, 1e-8], [1, 1e60]], rtol=1e-6)
    # No number of points confirms a 0 to a relative tolerance, so the wait has a limit.
    assert data.n_total < 2**19


class Ratio(qp.CustomFun):
    def __init__(self, sampler):
        super().__init__(qp.Uniform(sampler), lambda u: np.stack([wave(u), 4 * wave(1 - u)]), (2,))
        self.d_comb = ()

    def bound_fun(self, low, high):
        return low[0] / high[1], high[0] / low[1]


@usually
def test_bound_fun_combines_the_outputs(seed):
    ratio = Ratio(qa.EmbeddedLattice(3, seed=seed))
    solution, data = qa.CubQMCEmbeddedLattice(ratio, abs_tol=1e-7, ptransform=None).integrate()
    assert data.comb_bound_low < 0.25 < data.comb_bound_high < data.comb_bound_low + 2e-7
    assert solution == pytest.approx(0.25, abs=1e-7)


def test_tolerances():
    check = criterion(wave)
    assert (check.abs_tol, check.rel_tol, criterion(wave, rel_tol=0.1).abs_tol) == (0.01, 0, 0)
    loose = check.integrate()[1].n_total
    check.set_tolerance(abs_tol=1e-9)
    both = criterion(wave, abs_tol=0.01, rel_tol=1e-9, error_fun="BOTH")
    assert loose < check.integrate()[1].n_total == both.integrate()[1].n_total


def test_a_constant_converges_at_the_third_rule():
    solution, data = criterion(lambda u: np.full(len(u), 3.0), m=13, rel_tol=1e-2).integrate()
    assert (data.status, data.m) == ("converged", 59) and data.n_total < 2**12
    assert solution == pytest.approx(3, rel=1e-15)


def test_a_chance_gap_in_the_values_is_not_taken_for_a_jump(monkeypatch):
    monkeypatch.setattr(tasks, "largest_jump", lambda values, _: np.full(len(values), 0.5))
    solution, data = criterion(wave, rel_tol=1e-6).integrate()
    assert data.status == "converged" and abs(solution - 1) < 1e-6


def test_the_bounds_allow_for_a_step():
    """Each coordinate takes 2m values, so a step of 1 may be off by 1 / (2m)."""
    solution, data = criterion(lambda u: u[:, 1] + (u[:, 0] > 0.37), abs_tol=1e-3).integrate()
    assert data.status == "converged" and abs(solution - 1.13) < 1e-3
    assert data.comb_bound_diff / 2 > 0.8 / (2 * data.m)


def test_zeros_are_never_convergence():
    with pytest.warns(CubatureWarning, match="only zeros"):
        solution, data = criterion(lambda u: 0 * u[:, 0]).integrate()
    assert (solution, data.status, data.comb_flags) == (0, "all_zero", False)


@usually
def test_a_small_disc_is_found_after_rules_of_zeros(seed):
    check = criterion(lambda u: np.hypot(*(u - 0.3).T) < 0.005, 2, m=13, seed=seed, rel_tol=0.05)
    assert check.rule() == (0, 0)
    assert check.integrate()[0] == pytest.approx(np.pi * 0.005**2, rel=0.05)


@pytest.mark.parametrize(("g", "exact"), [(wave, 1), (lambda u: np.exp(u[:, 0]), np.e - 1)])
@usually
def test_a_tolerance_below_rounding(g, exact, seed):
    with pytest.warns(CubatureWarning, match="rounding"):
        data = criterion(g, 1, seed=seed, abs_tol=1e-20, n_limit=2**16).integrate()[1]
    assert data.status == "precision_limit"
    assert data.comb_bound_low <= exact <= data.comb_bound_high < data.comb_bound_low + 1e-3


@pytest.mark.parametrize(("n_limit", "width"), [(1100, np.inf), (10_000, 0.1)])
@usually
def test_n_limit_keeps_the_estimate(n_limit, width, seed):
    with pytest.warns(MaxSamplesWarning, match=f"n_limit={n_limit}"):
        solution, data = criterion(wave, seed=seed, abs_tol=1e-12, n_limit=n_limit).integrate()
    assert data.status == "n_limit" and n_limit / 3 < data.n_total <= n_limit
    assert abs(solution - 1) < min(data.comb_bound_diff / 2, 0.1)
    assert data.comb_bound_diff / 2 <= width and np.isinf(data.comb_bound_diff) == np.isinf(width)


def test_tolerances_of_zero_spend_the_budget_silently():
    data = criterion(wave, abs_tol=0, n_limit=10_000).integrate()[1]
    assert data.status == "n_limit" and data.n_total > 5000


@usually
def test_keister_and_its_data_pickle(seed):
    keister = qp.Keister(qa.EmbeddedLattice(3, seed=seed))
    data = pickle.loads(pickle.dumps(qa.CubQMCEmbeddedLattice(keister, 1e-3).integrate()[1]))
    assert data.solution == pytest.approx(keister.exact_integ(3), abs=1e-3)
    assert data.stopping_crit.integrate()[0] == data.solution


def test_an_unshifted_rule_holds_the_origin():
    sampler = qa.EmbeddedLattice(2, randomize=False)
    with pytest.warns(ParameterWarning, match="origin"):
        assert not sampler(1).any()
    with pytest.raises(ParameterError, match=r"nan at the point \[0.0, 0.0\].*SHIFT"):
        qa.CubQMCEmbeddedLattice(qp.Keister(sampler), ptransform="BAKER").integrate()


@pytest.mark.parametrize(
    ("attempt", "named"),
    [
        (lambda: qa.EmbeddedLattice(2, m=100), "Try m=101"),
        (lambda: qa.EmbeddedLattice(2, m=2), "at least 3"),
        (lambda: qa.EmbeddedLattice(2, m=2**22), "at most 4194301"),
        (lambda: qa.EmbeddedLattice(64), r"CBCLattice\(64\)"),
        (lambda: qa.EmbeddedLattice(2)(4, return_binary=True), "return_binary"),
        (lambda: criterion(wave, 24), r"CBCLattice\(24\)"),
        (lambda: criterion(wave, n_limit=200), "1048 points"),
        (lambda: criterion(wave, ptransform="C3SIN"), "ptransform"),
        (lambda: criterion(wave, abs_tol=-1), "abs_tol"),
        (lambda: criterion(wave).set_tolerance(rmse_tol=0.1), "rmse_tol"),
        (lambda: criterion(wave).integrate(criterion(wave).integrate()[1]), "m=data.m"),
        (lambda: criterion(lambda u: np.log(u[:, 0] - 0.5)).integrate(), "nan at the point"),
        (lambda: criterion(lambda u: 1 / (u[:, 0] > 0.01)).integrate(), "inf at the point"),
        (lambda: criterion(lambda u: 1j * u[:, 0]).integrate(), "complex"),
        (lambda: qa.CubQMCEmbeddedLattice(wave), "on an EmbeddedLattice"),
        (lambda: qa.CubQMCEmbeddedLattice(qp.Keister(qp.Lattice(2))), "on an EmbeddedLattice"),
        (lambda: qa.CubQMCEmbeddedLattice(qp.Keister(qa.EmbeddedLattice(2, 4))), "replications"),
    ],
)
def test_bad_input_is_named(attempt, named):
    with pytest.raises(ParameterError, match=named):
        attempt()
