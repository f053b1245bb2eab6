"""Lines across a jump: one observation, and whole runs."""

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from judging import converge, usually
from long_runs import Counted, bits, integrand, run
from scipy import stats
from scipy.special import ndtr

from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimators.jump_lines import JumpLines
from qmcpy_ais.proposals import Chain

N = stats.norm


def means_of_lines(g, bisections, n=4096):
    """The observations on one and the same line, at evenly spread noise."""

    def probe(z):
        return Sample(z, np.zeros(len(z)), g(z[:, 0])[None], np.zeros(len(z)))

    noise = N.ppf((np.arange(n) + 0.5) / n)[:, None]
    means = JumpLines(Chain(1), 0, 0.0, bisections).observe(noise, probe, 0.0)
    return means.values[0] * np.exp(means.log_weight + means.log_factor)


@given(st.floats(-6, 6), st.integers(1, 24))
def test_each_bisection_halves_the_error_on_a_step(edge, bisections):
    means = means_of_lines(lambda t: 1.0 * (t > edge), bisections)
    assert abs(means - N.sf(edge)).max() <= 2.0**-bisections
    assert abs(means.mean() - N.sf(edge)) <= 2.0**-bisections / 4096


@given(st.lists(st.floats(-3, 3), min_size=4, max_size=4).map(sorted), st.integers(1, 12))
def test_a_line_is_unbiased_whatever_it_crosses(edges, bisections):
    means = means_of_lines(lambda t: np.searchsorted(edges, t) % 2.0, bisections)
    assert means.mean() == pytest.approx(ndtr(edges) @ [-1, 1, -1, 1], abs=4 / 4096)


def has_lines(data):
    return "lines" in data.summary()


def game(seed, points=qp.DigitalNetB2):
    return qp.CustomFun(qp.Uniform(points(2, seed=seed)), lambda u: 10.0 * (u.sum(-1) > 1.7))


@pytest.mark.parametrize("points", [qp.DigitalNetB2, qp.Lattice])
def test_an_indicator_on_a_box(points, judge):
    """Points alone take two million evaluations."""
    judge(lambda seed: game(seed, points), 0.45, 2**18, has_lines, abs_tol=1e-4)


def test_a_digital_on_the_worst_of_five(judge):
    root = np.linalg.cholesky(0.5 + 0.5 * np.eye(5))
    # Given their common factor, the five are independent.
    exact = N.expect(lambda factor: ndtr(factor + 0.5**0.5) ** 5)

    def build(seed):
        return integrand(lambda z: 1.0 * ((z @ root.T).min(-1) > -0.5), 5, seed)

    judge(build, exact, 2**20, has_lines, abs_tol=2e-4)


def paid_beyond_a_parabola(z):
    """It is 3 on one side, and varies on the other."""
    return 3 + (2 + np.tanh(z[:, 1])) * (z[:, 0] > 0.5 + 0.1 * z[:, 1] ** 2)


PAID = 3 + 2 * N.expect(lambda y: N.sf(0.5 + 0.1 * y**2))


@pytest.mark.parametrize(
    ("points", "tolerance"), [(qp.DigitalNetB2, 5e-5), (qp.IIDStdUniform, 2e-3)]
)
def test_the_constant_need_not_be_zero_nor_the_other_side_flat(points, tolerance, judge):
    def build(seed):
        return integrand(paid_beyond_a_parabola, 2, seed, points)

    judge(build, PAID, 2**22, abs_tol=tolerance)


def test_a_second_step_that_the_lines_do_not_look_for_is_counted(judge):
    def steps(z):
        return 1.0 * (z[:, 0] + z[:, 1] > 0.5) + 0.5 * (z[:, 0] + z[:, 1] > 3.5)

    exact = N.sf(0.5 / 2**0.5) + 0.5 * N.sf(3.5 / 2**0.5)
    judge(lambda seed: integrand(steps, 2, seed), exact, 2**22, abs_tol=1e-4)


@usually
def test_other_outputs_share_the_lines(seed):
    def both(u):
        return np.array([10.0 * (u.sum(-1) > 1.7), u[:, 0] ** 2])

    f = qp.CustomFun(qp.Uniform(qp.DigitalNetB2(2, seed=seed)), both, 2)
    assert has_lines(converge(f, [0.45, 1 / 3], abs_tol=2e-4))


@pytest.mark.cost
@usually
def test_a_loose_tolerance_keeps_to_points(seed):
    assert not has_lines(converge(game(seed), 0.45, abs_tol=2e-2))


@usually
def test_workers_and_resuming_keep_the_bits(seed, tmp_path):
    def digital(fail_at=0):
        g = Counted(lambda z: 1.0 * (z[:, 0] > 0.5 + 0.1 * z[:, 1] ** 2), fail_at=fail_at)
        return g, integrand(g, 2, seed)

    goal, path = {"abs_tol": 2e-5, "n_limit": 2**22}, tmp_path / f"{seed}.zip"
    g, f = digital()
    whole = run(f, **goal)
    assert has_lines(whole)
    assert run(digital(g.calls - 12)[1], checkpoint=path, **goal).status == "interrupted"
    assert bits(run(digital()[1], path, workers=2, **goal)) == bits(whole)
