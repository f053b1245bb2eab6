"""The searches that test what an interval takes for granted, each alone against an exact value."""

import inside
import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given, settings
from hypothesis import strategies as st
from inside import ONE_OUTPUT
from judging import usually
from ordinary import net, normals, solve
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.estimation.important_points import ValueRange
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.proposals import Chain, Normal
from qmcpy_ais.searches import descents, outward, rare_terms
from qmcpy_ais.searches.edges import EdgeTangents
from qmcpy_ais.searches.form import design_points
from qmcpy_ais.searches.rays import roughness
from qmcpy_ais.searches.widening import widen

QUICK = settings(max_examples=20, deadline=None, derandomize=True)


def budget_for(g, d, seed=7, kind=qp.CustomFun):
    return inside.pilot_budget(kind(normals(d, seed), g), 2**20)


def limit_of(low, high, tolerance):
    met = ValueRange(Chain(1), 0.0, 0.0, np.array([low]), np.array([high]))
    return DetectionLimit(ONE_OUTPUT, met, np.log([high]), np.log([tolerance]))


def lacking(budget, limit):
    return np.exp(budget.pilots.important.unmet(limit.value_range).log_masses())[:, 0]


def ray_of(g):
    found = roughness(
        budget_for(g, 1), np.full((1, 1), 4.0), np.zeros(1, int), lambda s: s.values, np.zeros(1)
    )
    return bool(found.is_rough[0]), bool(found.is_peak[0])


@QUICK
@given(rate=st.floats(0.1, 3), kink=st.floats(0, 3.5))
def test_exponential_growth_beyond_a_kink_is_a_smooth_tail(rate, kink):
    def call(z):
        return np.maximum(np.exp(rate * z[:, 0]) - np.exp(rate * kink), 0)

    assert ray_of(call) == (False, False)


@QUICK
@given(at=st.floats(2.5, 3.9), height=st.floats(10, 1e9), sign=st.sampled_from([-1, 1]))
def test_a_jump_on_a_ray_is_rough(at, height, sign):
    assert ray_of(lambda z: z[:, 0] + sign * height * (z[:, 0] > at)) == (True, False)


@QUICK
@given(at=st.floats(3.7, 4.2), width=st.floats(0.02, 0.1))
def test_a_ray_across_a_peak_shows_it(at, width):
    assert ray_of(lambda z: 1 / (1 + ((z[:, 0] - at) / width) ** 2)) == (True, True)


@pytest.mark.parametrize(("d", "triggers", "depth"), [(12, 1, 4.5), (6, 4, 2.2), (30, 2, 3.0)])
@usually
def test_a_rare_term_is_weighed_within_the_factor_that_the_interval_allows(
    d, triggers, depth, seed
):
    chance = ndtr(-depth) ** triggers

    def cost(z):
        return np.tanh(z[:, -1]) + (z[:, :triggers] > depth).all(1) / chance

    budget, limit = budget_for(cost, d, seed), limit_of(-1, 1, 0.01)
    (sweep,) = widen(budget, [2.0], 1024, lambda points: points.values[0] > 2)
    assert not rare_terms.search(budget, limit, sweep).are_harmless
    below, above = lacking(budget, limit)
    assert below == 0 and 1 / 3 < above < 3


@usually
def test_a_lognormal_tail_costs_two_calls_and_records_nothing(seed):
    budget, limit = budget_for(lambda z: np.exp(z.sum(1) / 4), 8, seed), limit_of(0, 10, 0.01)
    (sweep,) = widen(budget, [2.0], 1024, lambda points: points.values[0] > 10)
    known = len(budget.pilots.important.kept)
    assert rare_terms.search(budget, limit, sweep).are_harmless
    assert budget.pilots.spent <= 1024 + 512 + 192 and len(budget.pilots.important.kept) == known


@QUICK
@given(log_scale=st.floats(1, 7), d=st.integers(1, 3))
def test_stepping_outward_weighs_a_wide_density(log_scale, d):
    def density(x):
        return stats.norm(0, np.exp(log_scale)).pdf(x).prod(1)

    budget = inside.pilot_budget(qp.CustomFun(qp.Lebesgue(normals(d)), density), 2**20)
    limit = limit_of(0, 1e-30, 0.01)
    assert not len(outward.step_outward(budget, limit)) or log_scale > 4  # there the map stretches
    assert 0.5 < lacking(budget, limit)[1] < 1.5


@QUICK
@given(seed=st.integers(0, 999), d=st.integers(2, 12))
def test_bisection_finds_the_corner_of_a_bare_indicator(seed, d):
    faces = np.linalg.qr(np.random.default_rng(seed).standard_normal((d, 2)))[0].T
    budget = budget_for(lambda z: 7 + 3.0 * (z @ faces.T > [2, 3]).all(1), d)
    starts = budget.probe(np.array([[6, 4], [3, 7]]) @ faces)
    (point,) = design_points(budget, starts.z, [], EdgeTangents.of(budget, starts, 0)).points
    np.testing.assert_allclose(point, [2, 3] @ faces, atol=0.1)


def test_a_steep_slope_is_no_edge():
    budget = budget_for(lambda z: np.exp(2 * z[:, 0]), 3)
    assert EdgeTangents.of(budget, budget.probe(np.array([[4.0, 1, 0]])), 0) is None


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@usually
def test_a_descent_weighs_an_island_whatever_the_units_of_its_margin(unit, seed):
    def margins(z):
        return np.c_[40 - z[:, 0], unit * (np.hypot(z[:, 1] - 2, 3 * z[:, 2]) - 0.01)]

    budget = budget_for(margins, 6, seed, qa.RareEvent)
    swept = budget.pilots.sample(Normal(6, scale=2.0), 512)
    islands = descents.descend(budget, swept, [], lambda z: np.ones(len(z), bool)).bounded
    # A hit that grazes the island may give a sliver of it as well.
    assert len(islands) == 1
    exact = np.pi * 0.01**2 / 3 * stats.norm.pdf(2) * stats.norm.pdf(0)
    assert abs(np.exp(islands[0].log_masses[0]) / exact - 1) < 0.3
    assert budget.pilots.spent < 4000


def test_a_margin_with_a_positive_minimum_gives_no_region():
    budget = budget_for(lambda z: 0.1 + (z**2).sum(1), 4, kind=qa.RareEvent)
    swept = budget.pilots.sample(Normal(4, scale=2.0), 512)
    found = descents.descend(budget, swept, [], lambda z: np.ones(len(z), bool))
    assert not found.bounded and not len(found.hits)


def with_sine(term, seed, monkeypatch):
    inside.learn_nothing(monkeypatch)
    total = qp.CustomFun(qp.Uniform(net(2, seed)), lambda u: np.sin(u[:, 1]) + term(u[:, 0]))
    return solve(total, abs_tol=2e-4)


@usually
def test_the_interval_allows_for_a_step_that_every_replication_counts_alike(seed, monkeypatch):
    data = with_sine(lambda u: 0.2 * (u > 0.5 + 1e-5), seed, monkeypatch)
    assert 4 * 0.2 < data.n * data.comb_bound_diff / 2 < 6 * 0.2


@pytest.mark.parametrize("term", [lambda u: abs(u - 0.4), lambda u: np.tanh(40 * (u - 0.4))])
@usually
def test_a_kink_or_a_steep_slope_is_no_jump(term, seed, monkeypatch):
    assert not np.any(with_sine(term, seed, monkeypatch)._outcome.step.plan.hazards.jump)
