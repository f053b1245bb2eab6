"""The important points stay few and unbiased, and say what a sample has not met."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from judging import (
    usually,
)
from scipy import stats
from scipy.special import ndtr

from qmcpy_ais.estimation.important_points import ImportantPoints, ValueRange, log_harm
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.proposals import Chain, Normal

NOMINAL, WIDE = Chain(2), Normal(2, scale=2.5)


def drawn(proposal, n, g, seed):
    """Return `n` points as the important points hold them."""
    z, log_weight = proposal.sample(np.random.default_rng(seed).random((n, 2)))
    return Subsample.of(Sample(z, log_weight - np.log(n), np.atleast_2d(g(z)), np.zeros(n)))


def important_of(*draws, g, seed=0):
    important = ImportantPoints.empty(2, len(np.atleast_2d(g(np.zeros((1, 2))))))
    for k, (proposal, n) in enumerate(draws, 1000 * seed):
        important = important.adding([drawn(proposal, n, g, k)]).listing(proposal, n, 8)
    return important


def total(subsample):
    return subsample.points.values @ np.exp(subsample.points.log_weight + subsample.log_copies)


def lacking(important, low, high, **more):
    value_range = ValueRange(NOMINAL, 0.0, 0.0, np.atleast_1d(low), np.atleast_1d(high), **more)
    return np.exp(important.unmet(value_range).log_masses())


def jump(z):
    return 1 + 1000.0 * (z[:, 0] > 4)


def test_thinning_again_and_again_leaves_sums_unbiased():
    """False alarms: 2e-5."""
    errors = []
    for seed in range(300):
        part = whole = drawn(WIDE, 512, lambda z: np.exp(z[:, 0]), seed)
        for most in (256, 128, 64):
            part = part.thinned(most, 0.0)
        errors.append(total(part)[0] / total(whole)[0] - 1)
    assert abs(np.mean(errors)) < 4.3 * stats.sem(errors) < 0.07


@given(row=st.integers(0, 999), size=st.floats(1e-200, 1e200), sign=st.sampled_from([-1, 1]))
def test_an_outlier_survives_thinning_and_stands_for_itself(row, size, sign):
    part = drawn(NOMINAL, 1000, lambda z: size * (5 + np.tanh(z[:, 0])), 0)
    part.points.values[0, row] = size * (5 + sign * 100)
    kept = part.thinned(16, 0.0)
    (place,) = np.flatnonzero(kept.points.values[0] == part.points.values[0, row])
    assert len(kept) <= 16 and kept.log_copies[place] == 0


@usually
def test_the_draws_together_estimate_the_integral_once(seed):
    important = important_of(
        (NOMINAL, 4000), (WIDE, 8000), (Normal(2, loc=[4, 0]), 2000), g=jump, seed=seed
    )
    points = important.weighed(np.arange(len(important.kept)))
    value = points.values[0] @ np.exp(points.log_weight)
    assert value == pytest.approx(1 + 1000 * ndtr(-4), rel=0.02)


@pytest.mark.parametrize("sign", [1, -1])
@usually
def test_a_jump_that_a_sample_has_not_met_is_lacking_on_its_own_side(sign, seed):
    important = important_of(
        (Normal(2, loc=[4, 0]), 8000), g=lambda z: 1 + sign * (jump(z) - 1), seed=seed
    )
    sides = lacking(important, 1.0, 1.0)[::sign, 0]
    assert sides[0] == 0 and sides[1] == pytest.approx(1000 * ndtr(-4), rel=0.1)
    assert not lacking(important, -999.0, 1001.0).any()


def test_only_sampling_near_a_point_is_evidence_against_it():
    point = Sample(np.array([[4.2, 0.0]]), -np.log([100.0]), np.array([[1001.0]]), np.zeros(1))
    lucky = ImportantPoints(Subsample.of(point))
    before = lacking(lucky, 1.0, 1.0)[1, 0]
    elsewhere, there = (lucky.listing(Normal(2, loc=[x, 0]), 1e6, 8) for x in (-4, 0))
    assert lacking(elsewhere, 1.0, 1.0)[1, 0] == pytest.approx(before) == 10
    assert lacking(there, 1.0, 1.0)[1, 0] == pytest.approx(1000 / 1e6)
    folded = lucky.after(lucky.log_weights(NOMINAL), 1e6)
    assert lacking(folded, 1.0, 1.0)[1, 0] == pytest.approx(1000 / (1e6 + 100))


@usually
def test_a_region_of_little_mass_outlasts_many_blocks_that_miss_it(seed):
    important = important_of(
        (Normal(2, loc=[4, 0]), 400), g=lambda z: jump(z) + np.tanh(z[:, 1]), seed=seed
    )
    for k in range(40):
        block = drawn(NOMINAL, 100, lambda z: 1 + np.tanh(z[:, 1]), 1000 * seed + 100 + k)
        important = important.after(important.log_weights(NOMINAL), 100).adding([block])
        important = important.thinned(important.log_weights(NOMINAL), 0.0, important.capacity)
    assert len(important.kept) <= important.capacity < 400
    assert lacking(important, 0.0, 2.0)[1, 0] == pytest.approx(1000 * ndtr(-4), rel=0.4)


def test_an_output_that_was_not_computed_is_no_evidence():
    important = important_of((WIDE, 500), g=lambda z: [np.full(len(z), np.nan), jump(z)])
    important = important.thinned(important.log_weights(NOMINAL), 0.0, 64)
    assert lacking(important, [1.0, 1.0], [1.0, 1.0]).astype(bool).tolist() == [[0, 0], [0, 1]]


@given(offset=st.floats(-1e3, 1e3))
def test_what_a_ratio_lacks_is_free_of_a_constant_in_its_numerator(offset):
    def masses(c):
        important = important_of(
            (WIDE, 500), g=lambda z: [c + 2.0 * (z[:, 0] > 4), np.ones(len(z))]
        )
        points = important.kept.points
        points = replace(points, log_factor=np.log(jump(points.z)))
        return lacking(
            ImportantPoints(Subsample.of(points)), [c, 1.0], [c, 1.0], quotients=np.array([c])
        )

    np.testing.assert_allclose(masses(offset), masses(0.0), rtol=1e-9, atol=1e-9)


def test_far_points_of_little_mass_are_harmless():
    masses, values = np.log([[0.01, 0.1, 2.0]]), np.log([[1e30, 1e20, 50.0]])
    assert np.exp(log_harm(masses, values)) == pytest.approx(100)


def test_equal_proposals_are_listed_as_one_draw():
    """After a checkpoint, a component builds its proposal anew."""
    important = ImportantPoints.empty(2, 1)
    for loc, count in [(1.0, 100), (2.0, 30), (1.0, 20)]:
        important = important.listing(Chain.of(Normal(2, loc=loc)), count, most=8)
    assert [count for _, count in important.draws] == [120, 30]
