"""Products of histograms, for systems with too many ways to fail."""

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from ordinary import net, normals
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.proposals.histogram import BINS, Histogram, bins_of, normal_masses
from workouts.field import systems


@given(st.integers(0, 2**32 - 1), st.floats(0.5, 4))
def test_a_histogram_draws_each_bin_by_its_mass_and_can_be_undone(seed, scale):
    rng = np.random.default_rng(seed)
    masses = normal_masses(scale) * rng.uniform(0.1, 3, (1, BINS))
    histogram, u = Histogram(2, (1,), masses), (np.arange(4096) + 0.5) / 4096
    z, log_weight = histogram.sample(np.column_stack([u, u]))
    shares = masses[0] / masses.sum()
    assert np.allclose(np.bincount(bins_of(z[:, 1]), minlength=BINS), 4096 * shares, atol=1.01)
    assert np.allclose(np.exp(log_weight), (normal_masses(1) / shares)[bins_of(z[:, 1])])
    assert np.allclose(histogram.pull(z)[0], stats.norm.ppf(u)[:, None])


def test_k_out_of_n(judge):
    def build(seed):
        return qa.RareEvent(normals(16, seed), lambda z: 1.8 - np.sort(z, axis=1)[:, -7])

    judge(build, stats.binom(16, stats.norm.sf(1.8)).sf(6), 2**19, rel_tol=0.05)


@pytest.mark.slow
def test_a_product_does_not_end_the_search_for_a_thin_band(judge):
    (case,) = (each for each in systems.CASES if each.name == "pump_on_beam")
    judge(lambda seed: case.build(lambda d: net(d, seed)), case.reference, 2**20, rel_tol=0.05)


@pytest.mark.slow
def test_a_product_on_a_corner_does_not_hide_the_half_spaces_beside_it(judge):
    """Their margins are in larger units, so the levels of the limit state lead to the corner."""

    def margin(z):
        return np.minimum((2.1 - z[:, :4]).max(1), 10 * (5.3 - z[:, 4:6]).min(1))

    value = stats.norm.sf(2.1) ** 4 + 2 * stats.norm.sf(5.3)
    judge(lambda seed: qa.RareEvent(normals(60, seed), margin), value, 2**20, rel_tol=0.03)


@pytest.mark.slow
def test_discrete_inputs_are_tilted_by_their_masses(judge):
    def build(seed):
        parts = qp.SciPyWrapper(net(24, seed), [stats.bernoulli(0.03)] * 24)
        return qa.RareEvent(parts, lambda x: 7.5 - x.sum(1))

    judge(build, stats.binom(24, 0.03).sf(7), 2**19, rel_tol=0.05)
