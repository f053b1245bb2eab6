"""A control variate costs about what the better of two plainer runs does.

One of those has the control subtracted by hand, and the other does without it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import assert_converged, assert_holds, converge, usually
from long_runs import Counted, run
from qmcpy.util import CubatureWarning, MaxSamplesWarning
from scipy.stats import norm


class Case(NamedTuple):
    """The integrand is `beta * control + rest`, and each of the two parts has a known mean."""

    beta: float
    control: Callable
    mean: float
    rest: Callable
    mean_of_rest: float
    abs_tol: float
    sampler: type = qp.DigitalNetB2

    @property
    def exact(self):
        return self.beta * self.mean + self.mean_of_rest

    def whole(self, z):
        return self.beta * self.control(z) + self.rest(z)

    def of(self, g, seed):
        return qp.CustomFun(qp.Gaussian(self.sampler(6, seed=seed)), g)

    def given(self, seed):
        control = self.of(self.control, seed)
        return {"control_variates": control, "control_variate_means": self.mean}

    def helped(self, seed):
        integrand = self.of(self.whole, seed)
        return converge(integrand, self.exact, abs_tol=self.abs_tol, **self.given(seed))


def rough(z):
    return np.prod(1 + 0.4 * np.sign(np.sin(9 * z[:, 1:])), axis=1)


def growth(z):
    return np.exp(0.2 * z.sum(1))


def call(z, strike):
    return np.maximum(z[:, 0] - strike, 0)


def price(strike):
    return norm.pdf(strike) - strike * norm.sf(strike)


def claim(depth, abs_tol, sampler=qp.DigitalNetB2):
    parts = (lambda z: (z[:, 0] > depth) * rough(z), lambda z: (z[:, 0] > depth) * z[:, 0] / 10)
    return Case(1, parts[0], norm.sf(depth), parts[1], norm.pdf(depth) / 10, abs_tol, sampler)


GROWTH = np.exp(0.12)
CASES = {
    "jumps": Case(0.7318, rough, 1, growth, GROWTH, 1e-4),
    "faint jumps": Case(0.01, rough, 1, growth, GROWTH, 1e-5),
    "a rare claim": claim(2.8, 5e-6),
    "a claim that no pilot meets": claim(4, 5e-8),
    "a rare claim on IID points": claim(2.8, 3e-5, qp.IIDStdUniform),
    "a cap": Case(1, lambda z: call(z, 0), price(0), lambda z: -call(z, 3), -price(3), 1e-6),
    "a smooth control": Case(0.9512, growth, GROWTH, lambda z: call(z, 2.3), price(2.3), 1e-5),
}
QUICK = ("jumps", "a smooth control")


@pytest.mark.cost
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CASES]
)
@usually
def test_a_control_costs_about_what_subtracting_it_does(name, seed):
    case = CASES[name]
    by_hand = converge(case.of(case.rest, seed), case.mean_of_rest, abs_tol=case.abs_tol)
    helped = case.helped(seed)
    assert helped.n_total <= 2.5 * by_hand.n_total
    assert helped.beta == pytest.approx(case.beta, rel=1e-3)


@pytest.mark.slow
@pytest.mark.cost
@usually
def test_a_smooth_control_does_not_blur_a_kink(seed):
    def payoff(z):
        return np.maximum(z.sum(1) / 6**0.5 - 0.5, 0)

    case = Case(0, lambda z: np.exp(z[:, :4].sum(1) / 4), np.exp(1 / 8), payoff, price(0.5), 2e-5)
    alone = converge(case.of(payoff, seed), case.exact, abs_tol=case.abs_tol)
    assert case.helped(seed).n_total <= 2 * alone.n_total


def total(z):
    return z.sum(1)


def telescoped(z):
    """The same sum, rounded in other ways."""
    return np.diff(np.cumsum(0.7 * z, axis=1), prepend=0).sum(1) / 0.7


def with_twin(g, twin, seed, **options):
    measure = qp.Gaussian(qp.DigitalNetB2(4, seed=seed))
    given = {"control_variates": qp.CustomFun(measure, twin), "control_variate_means": 0}
    return qp.CustomFun(measure, g), given | options


@pytest.mark.parametrize(
    ("twin", "abs_tol", "most"),
    [
        (telescoped, 0.05, 5_000),
        (telescoped, 1e-12, 20_000),
        (lambda z: z.astype(np.float32).sum(1), 1e-5, 20_000),
    ],
)
def test_a_control_that_is_perfect_but_for_rounding_ends_the_run(twin, abs_tol, most, judge):
    options = with_twin(total, twin, 7, abs_tol=abs_tol)[1]
    data = judge(lambda seed: with_twin(total, twin, seed)[0], 0, most, **options)
    assert_holds(data, 0)
    assert data.comb_bound_diff > 0


def test_a_rare_remainder_is_not_taken_for_rounding():
    f, options = with_twin(lambda z: total(z) + (z[:, 0] > 5), telescoped, 7, abs_tol=1e-8)
    converge(f, norm.sf(5), **options)


@pytest.mark.slow
def test_terms_that_cancel_do_not_meet_a_relative_tolerance():
    f, options = with_twin(total, telescoped, 7, abs_tol=0, rel_tol=0.01, n_limit=2**15)
    with pytest.warns((CubatureWarning, MaxSamplesWarning)):
        data = criterion(f, **options).integrate()[1]
    assert data.status != "converged"


def test_a_faint_remainder_is_integrated_and_can_be_refined():
    f, options = with_twin(lambda z: total(z) + 1e-7 * z[:, 0] ** 2, total, 7)
    loose = converge(f, 1e-7, abs_tol=1e-4, **options)
    assert_holds(loose, 1e-7)
    tight = criterion(f, abs_tol=1e-9, **options).integrate(resume=loose)[1]
    assert_converged(tight, 1e-7, abs_tol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a claim that no pilot meets", "a rare claim on IID points"])
def test_settled_coefficients_resume_to_the_same_bits(name, tmp_path):
    case = CASES[name]
    options = case.given(7) | {"abs_tol": case.abs_tol}
    whole = run(case.of(counted := Counted(case.whole), 7), **options)
    for call in np.linspace(3, counted.calls, 6).astype(int):
        path = tmp_path / f"{call}.zip"
        run(case.of(Counted(case.whole, fail_at=call), 7), checkpoint=path, **options)
        resumed = run(case.of(case.whole, 7), resume=path, **options)
        assert (resumed.solution, resumed.n_total) == (whole.solution, whole.n_total)
