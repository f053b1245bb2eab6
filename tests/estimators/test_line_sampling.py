"""Events of one smooth region, on small budgets; and those that only look like one."""

import warnings

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import (
    STRETCH,
    assert_holds,
    converge,
    covers,
    holds,
    require,
    usually,
)
from long_runs import Counted, bits
from ordinary import net
from qmcpy.util import MaxSamplesWarning
from scipy import integrate, stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.execution.tasks import Probe
from qmcpy_ais.model.reading import read_integrand
from workouts.field import more_systems, systems

SMOOTH = [case for case in systems.CASES if case.kind.startswith("smooth")]


def event(limit_state, d=5, seed=7, sampler=qp.DigitalNetB2, **options):
    normals = qp.Gaussian(sampler(d, seed=seed), decomp_type="Cholesky")
    return qa.RareEvent(normals, limit_state, **options)


def spend(integrand, n, resume=None, **options):
    with warnings.catch_warnings(action="ignore"):
        spending = criterion(integrand, abs_tol=0, rel_tol=0, n_limit=n, **options)
        return spending.integrate(resume)[1]


def on_lines(data):
    return "lines in the estimate" in data.summary()


def bowl(z):
    """Not linear along any line, and curved across them."""
    return np.exp(0.4 * (4 + 0.05 * (z[:, 1:] ** 2).sum(1))) - np.exp(0.4 * z[:, 0])


BOWL = integrate.quad(lambda s: stats.chi2(4).pdf(s) * ndtr(-4 - 0.05 * s), 0, 200, epsabs=0)[0]


@pytest.mark.parametrize("case", SMOOTH, ids=lambda case: case.name)
@pytest.mark.parametrize(("n", "width"), [(500, 0.1), (2000, 0.03), (16384, 0.003)])
@usually
def test_a_small_budget_gives_digits_and_a_true_interval(case, n, width, seed):
    data = spend(case.build(lambda d: net(d, seed)), n)
    error = abs(data.solution / case.reference - 1) - 2e-4  # The reference may be off by that.
    half_width = data.comb_bound_diff / 2 / case.reference
    require(data.n_total <= n and error < STRETCH * half_width, data.summary())
    assert error < half_width < width


@pytest.mark.parametrize("case", SMOOTH, ids=lambda case: case.name)
def test_five_percent_take_at_most_2000_evaluations(case, judge):
    judge(
        lambda seed: case.build(lambda d: net(d, seed)),
        case.reference,
        2000,
        expect=lambda data: "caveat" not in data.summary(),
        rel_tol=0.05,
    )


@pytest.mark.parametrize("sampler", [qp.DigitalNetB2, qp.Lattice, qp.IIDStdUniform])
@usually
def test_every_evaluation_of_a_line_is_counted(sampler, seed):
    f = event(counted := Counted(bowl), seed=seed, sampler=sampler)
    data = converge(f, BOWL, rel_tol=2e-3)
    require(data.n_total == counted.rows, f"{counted.rows} were made.\n{data.summary()}")
    assert on_lines(data) and data.n_total <= 2**15


def test_the_roots_are_as_exact_as_the_tolerance_needs(judge):
    judge(lambda seed: event(bowl, seed=seed), BOWL, 2**19, expect=on_lines, rel_tol=2e-5)


def test_the_cost_of_a_half_space_is_linear_in_the_dimension(judge):
    direction = np.random.default_rng(7).standard_normal(800)
    direction /= np.linalg.norm(direction)

    def build(seed):
        return event(lambda z: 4 - z @ direction, 800, seed)

    judge(build, ndtr(-4), 2 * 800 + 1500, rel_tol=1e-3)


def noisy(z):
    return 4 - z[:, 0] + 0.3 * np.sin(1e9 * z[:, 1])


NOT_ONE_SMOOTH_REGION = {
    "a second root": (lambda z: (4 - z[:, 0]) * (4.3 - z[:, 0]), ndtr(-4) - ndtr(-4.3)),
    "both sides": (lambda z: 4 - abs(z[:, 0] - 0.1), ndtr(-4.1) + ndtr(-3.9)),
    "another margin, in larger units": (
        lambda z: np.column_stack([4.5 - z[:, 0], 1e4 * (4 - z[:, 3])]),
        1 - ndtr(4.5) * ndtr(4),
    ),
    "a jump at the boundary": (lambda z: 4 - z[:, 0] + 2 * np.sign(4 - z[:, 0]), ndtr(-4)),
    "a step across the lines": (
        lambda z: 4 - z[:, 0] - 0.5 * (z[:, 1] > 1.5),
        ndtr(1.5) * ndtr(-4) + ndtr(-1.5) * ndtr(-3.5),
    ),
    "noise": (noisy, np.mean(ndtr(-4 - 0.3 * np.sin(np.arange(64) * np.pi / 32)))),
}


@pytest.mark.parametrize("name", NOT_ONE_SMOOTH_REGION)
def test_what_is_not_one_smooth_region_still_comes_out_right(name, judge):
    limit_state, value = NOT_ONE_SMOOTH_REGION[name]
    judge(lambda seed: event(limit_state, seed=seed), value, 2**18, rel_tol=0.02)


def test_points_that_all_land_on_their_roots_are_not_taken_for_an_indicator():
    problem = read_integrand(event(lambda z: 4 - z[:, 0]))
    result = Probe(problem, np.full((512, 5), 4.0)).run(problem.respond)
    assert not result.sample.safety_margin.any() and result.tally.hits == 512


def test_a_second_root_far_along_the_lines_costs_no_bias(judge):
    def build(seed):
        return event(lambda z: (3 - z[:, 0]) * (4.5 - z[:, 0]), seed=seed)

    judge(build, ndtr(-3) - ndtr(-4.5), 2**17, expect=on_lines, rel_tol=3e-4)


@pytest.mark.parametrize("n", [32, 60, 100])
def test_the_least_budgets_leave_room_for_an_estimate(n):
    data = spend(event(bowl), n)
    assert data.n and holds(data, BOWL)


@usually
def test_a_small_budget_samples_all_the_design_points_that_it_finds(seed):
    limit_state, value = NOT_ONE_SMOOTH_REGION["another margin, in larger units"]
    data = spend(event(limit_state, seed=seed), 2000)
    assert_holds(data, value)
    assert abs(data.solution - value) < data.comb_bound_diff / 2 < 0.2 * value
    assert np.allclose(data.design_points, [[0, 0, 0, 4, 0], [4.5, 0, 0, 0, 0]], atol=1e-4)


@pytest.mark.parametrize("n_limit", [4000, 8000, 12_000])
@usually
def test_a_budget_with_little_room_to_learn_keeps_the_regions_that_form_found(n_limit, seed):
    depths = np.array([4.5, 4.6, 4.7])
    value, margins = ndtr(-depths).sum(), lambda z: (depths - z[:, :3]) * [1, 1e3, 1e-3]
    data = spend(event(margins, seed=seed), n_limit)
    assert_holds(data, value)
    assert covers(data, value) and abs(data.solution / value - 1) < 0.1
    assert data.comb_bound_diff < 0.4 * value


@usually
def test_a_region_too_slight_to_sample_is_in_the_interval(seed):
    both = event(lambda z: np.column_stack([3 - z[:, 0], 5.5 - z[:, 1]]), seed=seed)
    data = converge(both, ndtr(-3), rel_tol=0.05)
    assert covers(data, 1 - ndtr(3) * ndtr(5.5)) and data.comb_bound_high < 1.001 * ndtr(-3)
    assert data.n_total <= 2000


def test_what_a_small_budget_cannot_rule_out_is_said():
    spending = qa.CubQMCAdaptiveIS(event(bowl), abs_tol=0, rel_tol=0, n_limit=500)
    with pytest.warns(MaxSamplesWarning, match="only 64 points to look for further regions"):
        data = spending.integrate()[1]
    assert "not ruled out" in data.summary()
    assert "not ruled out" not in spend(event(bowl), 2**15, data).summary()


def test_lines_give_the_same_bits_through_checkpoints_and_workers(tmp_path):
    whole, path, data = spend(event(bowl), 3000), tmp_path / "run.zip", None
    while data is None or data.status == "interrupted":
        data = spend(event(Counted(bowl, fail_at=7)), 3000, data and path, checkpoint=path)
    assert on_lines(whole) and bits(data) == bits(whole)
    assert bits(spend(event(bowl), 3000, workers=2)) == bits(whole)
    assert np.array_equal(data.design_points, whole.design_points)


def test_the_flank_of_a_curved_region_is_no_second_one(judge):
    (case,) = (each for each in more_systems.CASES if each.name == "footing")
    judge(
        lambda seed: case.build(lambda d: net(d, seed)),
        case.reference,
        2**12,
        expect=lambda data: len(data.design_points) == 1,
        rel_tol=0.05,
    )
