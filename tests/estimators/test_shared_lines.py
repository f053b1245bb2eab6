"""Lines that serve several thresholds, quantiles, and runs that start from a given proposal."""

import warnings

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import assert_holds, converge, require, usually
from long_runs import Counted, bits
from scipy import optimize
from scipy.special import ndtr, ndtri

import qmcpy_ais as qa
from qmcpy_ais.estimators.lines import Lines
from qmcpy_ais.estimators.roots import Roots, RootSearch
from qmcpy_ais.proposals import Mixture, Normal

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def normals(seed, sampler=qp.DigitalNetB2):
    return qp.Gaussian(sampler(4, seed=seed), decomp_type="Cholesky")


def height(z):
    """It is curved across its lines."""
    return z[:, 0] - 0.1 * z[:, 1] ** 2


def beyond(x):
    """The probability of a height above each x, by quadrature."""
    return ndtr(-np.add.outer(x, 0.1 * NODES**2)) @ WEIGHTS / WEIGHTS.sum()


def quantile_of_height(level):
    return optimize.brentq(lambda x: beyond(x) - (1 - level), -20, 9, xtol=1e-13)


def on_lines(data):
    return "lines in the estimate" in data.summary()


def steep(x):
    return np.exp(x / 2)


def kinked(x):
    return x + 2 * np.maximum(x - 3.1, 0)


# The heights to be passed, the shape of the limit state along a line, and the most evaluations.
THRESHOLDS = {
    "two close ones": ([4, 3.9], steep, 2500),
    "unsorted and equal": ([[3, 4], [4, 3.5]], steep, 3000),
    "fifty, from 1e-2 to 1e-8": (np.linspace(2.2, 5.5, 50), steep, 8000),
    "common beside rare": ([4, 0.5, -0.5, -4], np.positive, 12_000),
    "about a kink": (np.linspace(2.6, 3.6, 7), kinked, 5000),
}


@pytest.mark.parametrize("name", THRESHOLDS)
def test_several_thresholds_share_their_lines(name, judge):
    heights, shape, most = THRESHOLDS[name]
    heights = np.array(heights, dtype=float)

    def build(seed):
        return qa.RareEvent(normals(seed), lambda z: -shape(height(z)), -shape(heights))

    def expect(data):
        return on_lines(data) and len(data.design_points) == 1

    judge(build, beyond(heights), most, expect=expect, rel_tol=0.02)


def test_a_margin_that_fails_at_only_one_of_the_thresholds_is_found(judge):
    def margins(z):
        return np.column_stack([4 - z[:, 0], 0.5 + np.exp(-z[:, 1])])

    exact = 1 - ndtr([4, 3.48]) * [1, ndtr(-np.log(0.02))]
    judge(lambda seed: qa.RareEvent(normals(seed), margins, [0, 0.52]), exact, 2**17, rel_tol=0.05)


@usually
def test_a_nearly_sure_event_allows_for_a_safe_side_that_no_line_has_met(seed):
    event = qa.RareEvent(normals(seed), lambda z: -height(z), [-4, 6])
    exact = beyond([4, -6])
    data = converge(event, exact, rel_tol=0.05)
    assert_holds(data, exact)
    assert on_lines(data) and data.comb_bound_low[1] < exact[1]


@pytest.mark.parametrize(
    ("levels", "most"),
    [(0.9999, 10_000), ([0.999, 0.95, 0.9999], 20_000)],
    ids=["one", "three"],
)
def test_the_quantiles_of_a_smooth_loss_are_read_off_lines(levels, most, judge):
    """The loss is so convex that its tangent at the origin overshoots the quantile by far."""
    exact = np.exp(np.vectorize(quantile_of_height)(levels))

    def build(seed):
        return qa.Quantile(normals(seed), lambda z: np.exp(height(z)), levels)

    judge(build, exact, most, expect=on_lines, rel_tol=0.02)


def test_each_side_of_a_loss_has_lines_of_its_own(judge):
    levels = [0.999, 0.5, 0.001]

    def build(seed):
        return qa.Quantile(normals(seed), lambda z: np.exp(z.sum(1) / 2), levels)

    judge(build, np.exp(ndtri(levels)), 20_000, expect=on_lines, rel_tol=2e-3)


@pytest.mark.parametrize(
    "shape",
    [lambda x: x + (x > 3.05), lambda x: np.minimum(x, 3.05) + np.maximum(x - 3.15, 0)],
    ids=["a jump", "an atom"],
)
def test_a_loss_that_is_not_smooth_at_its_quantile_gives_up_its_lines(shape):
    for seed in range(4):
        risk = qa.Quantile(normals(seed), lambda z: shape(z.sum(1) / 2), 0.999)
        assert converge(risk, shape(ndtri(0.999)), rel_tol=0.02).n_total < 2**17


def test_a_quantile_without_sampling_error_meets_a_tight_tolerance(judge):
    def build(seed):
        return qa.Quantile(normals(seed), lambda z: z.sum(1) / 2, 0.999)

    judge(build, ndtri(0.999), 10_000, expect=on_lines, rel_tol=1e-5)


@pytest.mark.parametrize("kink", [-0.6, -0.3, -0.1, 0.04, 0.25, 0.7])
def test_a_kink_among_the_knots_of_a_quantile_is_within_the_doubt(kink):
    """Each of these lines has a weight of 1, and a state that falls three times as fast beyond."""

    def root(states):
        return 3 - np.maximum(states, (states + 2 * kink) / 3)

    knots, edges = np.array([0.4, 0, -0.2, -0.4, -0.8]), np.linspace(0.4, -0.8, 49)
    lines = Lines(starts=np.zeros(4), centres=np.zeros(4), log_weight=np.zeros(4))
    roots = Roots(root(knots)[:, None].repeat(4, 1), np.zeros((5, 4)))
    ((values, doubts),) = lines.tail(knots, roots, edges, states=np.full(4, 3.0))
    errors = abs(values.sum(1) - 4 * ndtr(-root(edges)))
    assert np.all(errors <= -np.log(0.01) * doubts + 1e-15)
    assert (doubts.max() < 1e-15) == (kink > 0.4)


def test_many_roots_take_few_more_evaluations_than_two():
    offsets, limits = np.linspace(-0.2, 0.2, 64), np.linspace(-steep(4), -steep(3), 50)
    counts = []

    def probe(rows, places):
        counts.append(len(rows))
        return -steep(places + offsets[rows])

    starts = 4 + np.sin(np.arange(64))
    states = probe(np.arange(64), starts)
    roots = RootSearch(probe, lambda: 10**6, starts, states, np.full(64, 4.0), 1e-5).roots(limits)
    assert np.allclose(roots.places, 2 * np.log(-limits)[:, None] - offsets, rtol=0, atol=1e-5)
    assert sum(counts) <= 12 * 64


@pytest.mark.parametrize(
    "build",
    [
        lambda f: qa.RareEvent(normals(7), f, [-4, -3.8, -3.5, -2]),
        lambda f: qa.Quantile(normals(7), f, [0.0001, 0.02]),
    ],
    ids=["event", "quantile"],
)
def test_shared_lines_give_the_same_bits_through_checkpoints(build, tmp_path):
    def spend(f, resume=None, **options):
        with warnings.catch_warnings(action="ignore"):
            spending = criterion(build(f), abs_tol=0, rel_tol=0, n_limit=12_000, **options)
            return spending.integrate(resume)[1]

    def state(z):
        return -height(z)

    whole, path, data = spend(counted := Counted(state)), tmp_path / "run.zip", None
    while data is None or data.status == "interrupted":
        data = spend(Counted(state, fail_at=40), data and path, checkpoint=path)
    assert on_lines(whole) and bits(data) == bits(whole) and whole.n_total == counted.rows


def shift(*loc):
    return Normal(4, loc=np.pad(loc, (0, 4 - len(loc))))


def proposal_of_neighbour():
    neighbour = qa.RareEvent(normals(1), lambda z: 3.9 - height(z))
    return converge(neighbour, beyond(3.9), rel_tol=0.02).proposal


GIVEN = {
    "its neighbour's": proposal_of_neighbour,
    "the opposite": lambda: shift(-4),
    "unrelated ones": lambda: Mixture((shift(0, 0, 5), shift(0, 0, 0, -9)), np.ones(2)),
}


@pytest.mark.parametrize("name", GIVEN)
def test_a_given_proposal_keeps_the_lines_and_the_design_point(name, judge):
    def expect(data):
        return on_lines(data) and np.allclose(data.design_points, [[4, 0, 0, 0]], atol=0.05)

    def build(seed):
        return qa.RareEvent(normals(seed), lambda z: 4 - height(z))

    judge(build, beyond(4), 1800, expect=expect, rel_tol=0.02, proposal=GIVEN[name]())


def test_a_proposal_in_a_slight_region_does_not_hide_the_main_one(judge):
    def build(seed):
        return qa.RareEvent(normals(seed), lambda z: [3, 5.5] - z[:, :2])

    exact = 1 - ndtr(3) * ndtr(5.5)
    judge(build, exact, 2000, expect=on_lines, rel_tol=0.02, proposal=shift(0, 5.6))


@usually
def test_a_region_of_the_given_proposal_that_form_cannot_follow_is_kept(seed):
    """No sweep would meet this box, and its margin is flat on both sides."""

    def margins(z):
        in_box = (abs(z[:, 1:] - 1.5) < 0.25).all(1)
        return np.column_stack([4 - z[:, 0], np.where(in_box, -1, 9)])

    box = Normal(4, loc=[0, 1.5, 1.5, 1.5], scale=[1, 0.2, 0.2, 0.2])
    exact = 1 - ndtr(4) * (1 - (ndtr(1.75) - ndtr(1.25)) ** 3)
    given = Mixture((shift(4), box), np.ones(2))
    data = converge(qa.RareEvent(normals(seed), margins), exact, rel_tol=0.1, proposal=given)
    require(not on_lines(data), data.summary())
