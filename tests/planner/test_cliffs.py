"""A small change to a question must make a small change to its cost.

Each test compares the median evaluations of two questions. Every run must also end right.
"""

import numpy as np
import pytest
import qmcpy as qp
from judging import assert_converged, converge
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.proposals import Normal

pytestmark = [pytest.mark.cost, pytest.mark.slow]

SEEDS = range(7, 18)
STEPS = 32
VOLATILITY = 0.3
# The log of a path's geometric mean is normal, with these weights on its steps.
WEIGHTS = VOLATILITY * np.arange(STEPS, 0, -1) / STEPS**1.5


def cost(build, exact, **options):
    return np.median([converge(build(seed), exact, **options).n_total for seed in SEEDS])


def normals(d, seed, sampler=qp.DigitalNetB2):
    return qp.Gaussian(sampler(d, seed=seed))


def mean_of(g, d=STEPS, outputs=(), sampler=qp.DigitalNetB2):
    return lambda seed: qp.CustomFun(normals(d, seed, sampler), g, dimension_indv=outputs)


def call(z, strike=1.1):
    """A geometric Asian call, on a path that is built date by date."""
    return np.maximum(np.exp(z @ WEIGHTS.astype(z.dtype)) - strike, 0)


def price(strike=1.1):
    spread = np.linalg.norm(WEIGHTS)
    lower = -np.log(strike) / spread
    return np.exp(spread**2 / 2) * ndtr(lower + spread) - strike * ndtr(lower)


@pytest.fixture(scope="module")
def plain_call():
    return cost(mean_of(call), price(), rel_tol=3e-4)


def test_a_path_that_reads_its_normals_backward(plain_call):
    assert cost(mean_of(lambda z: call(z[..., ::-1])), price(), rel_tol=3e-4) < 2 * plain_call


def test_a_notional_that_is_paid_back(plain_call):
    note = mean_of(lambda z: 100 + call(z))
    assert cost(note, 100 + price(), abs_tol=3e-4 * price()) < 2 * plain_call


def test_a_payoff_in_single_precision(plain_call):
    single = mean_of(lambda z: call(z.astype(np.float32)))
    assert cost(single, price(), rel_tol=3e-4) < 2 * plain_call


def test_a_far_strike_beside_the_price(plain_call):
    both = mean_of(lambda z: np.stack([call(z), call(z, 1.9)]), outputs=2)
    assert cost(both, [price(), price(1.9)], abs_tol=3e-4 * price()) < 4 * plain_call


def test_an_option_from_the_proposal_of_its_neighbour(plain_call):
    near = converge(mean_of(lambda z: call(z, 1.08))(1), price(1.08), rel_tol=3e-4).proposal
    assert cost(mean_of(call), price(), rel_tol=3e-4, proposal=near) < 1.5 * plain_call


def test_an_option_from_an_unrelated_proposal(plain_call):
    wrong = Normal(STEPS, loc=0.3 * np.cos(np.arange(STEPS)))
    assert cost(mean_of(call), price(), rel_tol=3e-4, proposal=wrong) < 3 * plain_call


def test_a_tolerance_that_is_tightened_in_steps():
    tolerances = (3e-2, 3e-3, 3e-4)

    def in_steps(seed):
        data = None
        for rel_tol in tolerances:
            criterion = qa.CubQMCAdaptiveIS(mean_of(call)(seed), rel_tol=rel_tol)
            data = criterion.integrate(resume=data)[1]
        assert_converged(data, price(), rel_tol=rel_tol)
        return data.n_total

    afresh = sum(cost(mean_of(call), price(), rel_tol=rel_tol) for rel_tol in tolerances)
    assert np.median([in_steps(seed) for seed in SEEDS]) < 2 * afresh


def test_a_slightly_tighter_tolerance():
    costs = [cost(mean_of(call), price(), rel_tol=3e-2 / 2**k) for k in range(8)]
    assert (np.diff(np.log(costs)) < np.log(4)).all()


def test_inputs_that_the_integrand_ignores():
    def smooth(x):
        return 1 / (1 + x.sum(-1)) ** 4

    def on_cube(d):
        return lambda seed: qp.CustomFun(
            qp.Uniform(qp.DigitalNetB2(d, seed=seed)), lambda u: smooth(u[..., -3:])
        )

    assert cost(on_cube(24), 1 / 24, rel_tol=3e-5) < 3 * cost(on_cube(3), 1 / 24, rel_tol=3e-5)


def test_a_box_in_other_units():
    slopes = np.array([0.5, -1, 1.5, 2])
    exact = np.prod(np.expm1(slopes) / slopes) + 1

    def over(lower, width):
        def g(x):
            return (1 + np.exp((x - lower) / width @ slopes)) / width**4

        return lambda seed: qp.CustomFun(
            qp.Lebesgue(qp.Uniform(qp.DigitalNetB2(4, seed=seed), lower, lower + width)), g
        )

    moved, unit = (cost(over(*box), exact, rel_tol=1e-5) for box in [(-700, 30), (0, 1)])
    assert moved < 2 * unit


def load(z):
    """A lognormal load, whose quantiles are known."""
    return np.exp(0.4 * z.sum(1) / 8**0.5)


def test_a_margin_on_another_scale():
    def event(margin):
        return lambda seed: qa.RareEvent(normals(8, seed), margin)

    level = np.exp(0.4 * 4.5)
    forms = (lambda z: np.log(level / load(z)), lambda z: 1e9 * (level**3 - load(z) ** 3))
    straight, curved = (cost(event(margin), ndtr(-4.5), rel_tol=1e-3) for margin in forms)
    assert curved < 2 * straight


def test_a_second_level_of_a_quantile():
    def of_levels(levels):
        exact = np.exp(0.4 * stats.norm.ppf(levels))
        return cost(lambda seed: qa.Quantile(normals(8, seed), load, levels), exact, rel_tol=1e-3)

    assert of_levels([0.99, 0.9999]) < 3 * of_levels(0.9999)


def test_a_posterior_from_that_of_other_data():
    def posterior(observed):
        def log_likelihood(z):
            return -((z - observed) ** 2).sum(1) / (2 * 0.1**2)

        return lambda seed: qa.SelfNormalized(normals(5, seed), lambda z: z[:, 0], log_likelihood)

    near = converge(posterior(1.05)(1), 1.05 / 1.01, abs_tol=1e-4).proposal
    cold = cost(posterior(1.0), 1 / 1.01, abs_tol=1e-4)
    assert cost(posterior(1.0), 1 / 1.01, abs_tol=1e-4, proposal=near) < 2 * cold


def test_a_lattice_in_place_of_a_net(plain_call):
    assert cost(mean_of(call, sampler=qp.Lattice), price(), rel_tol=3e-4) < 3 * plain_call
