"""Replicated populations, for events that no proposal fits."""

import inside
import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import (
    converge,
    covers,
    usually,
)
from long_runs import bits
from ordinary import solve
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimators.subset_simulation import SubsetSimulation
from qmcpy_ais.proposals import Normal


def two_sides(z, unit=1):
    return np.minimum(4 - z[:, 0], unit * (4 + z[:, 0]))


def event(limit_state=two_sides, sampler=qp.DigitalNetB2, seed=7, **options):
    return qa.RareEvent(qp.Gaussian(sampler(3, seed=seed)), limit_state, **options)


@pytest.fixture
def one_side(monkeypatch):
    """Learning ends on a proposal for the upper side alone, after pilots on both."""
    inside.learn_only(monkeypatch, Normal(3, loc=[4, 0, 0]), after_pilots_from=Normal(3, scale=2.5))


@pytest.mark.parametrize(
    ("levels", "count", "dead"), [([3.0, 2.0, 1.0, 0.4], 4000, 0), ([1.2], 16_000, 0.4)]
)
def test_a_population_is_unbiased_even_if_it_often_dies_out(levels, count, dead):
    """False alarms: nominally 7e-6, and some more since the estimates are skewed."""

    def probe(z):
        none = np.zeros(len(z))
        return Sample(z, none, 1.0 * (z[:, 0] >= 4)[None], none, 4 - z[:, 0])

    estimator = SubsetSimulation(Normal(2), np.array(levels), np.full((len(levels), 2), 0.5), 0.0)
    found, whole = np.zeros((2, count))
    for owners, points in estimator.run(probe, count, np.random.default_rng(7)):
        found += np.bincount(owners, points.values[0] * np.exp(points.log_weight), count)
        whole += np.bincount(owners, np.exp(points.log_weight), count)
    assert np.allclose(whole, 1)
    assert (found == 0).mean() > dead
    assert abs(found.mean() - ndtr(-4)) < 4.5 * stats.sem(found) < 0.2 * ndtr(-4)


@pytest.mark.parametrize("sampler", [qp.DigitalNetB2, qp.Lattice, qp.IIDStdUniform])
def test_populations_estimate_what_the_proposal_leaves_out(one_side, sampler, judge):
    def on_populations(data):
        return f"for {data.n:,} populations" in data.summary() and data.proposal.loc[0] == 4

    def build(seed):
        return event(sampler=sampler, seed=seed)

    judge(build, 2 * ndtr(-4), 2**21, expect=on_populations, rel_tol=0.2)


def test_they_give_every_threshold(one_side):
    thresholds = np.array([0.5, 0, 2])
    converge(event(threshold=thresholds), 2 * ndtr(thresholds - 4), rel_tol=0.2)


@usually
def test_they_are_not_trusted_where_the_levels_do_not_lead(one_side, seed):
    unled = event(lambda z: two_sides(z, unit=1e6), seed=seed)
    with pytest.warns(qp.util.MaxSamplesWarning, match="has not sampled"):
        _, data = criterion(unled, rel_tol=0.2, n_limit=2**19).integrate()
    assert "populations" not in data.summary()
    assert data.comb_bound_low < 2 * ndtr(-4) < data.comb_bound_high < 40 * ndtr(-4)


def test_without_that_check_such_runs_go_wrong(one_side, monkeypatch):
    """About half of them lose the lower side, so none of 24 does with a chance below 1e-4."""
    inside.trust_populations_wherever_their_levels_lead(monkeypatch)

    def is_wrong(seed):
        data = solve(event(lambda z: two_sides(z, unit=1e6), seed=seed), rel_tol=0.2)
        return data.solution < 1.5 * ndtr(-4) and not covers(data, 2 * ndtr(-4))

    assert any(map(is_wrong, range(24)))


def test_a_run_that_stops_within_a_block_goes_on_from_its_file(one_side, tmp_path):
    calls = []

    def stopping(z):
        calls.append(len(z))
        if stop and sum(calls) > 0.7 * whole.n_total:
            raise KeyboardInterrupt
        return two_sides(z)

    stop, options = False, {"rel_tol": 0.3, "n_limit": 2**21}
    whole = criterion(event(stopping), **options).integrate()[1]
    assert sum(calls) == whole.n_total
    stop, calls[:], options["checkpoint"] = True, [], tmp_path / "run.zip"
    with pytest.warns(qp.util.CubatureWarning, match="Interrupted"):
        criterion(event(stopping), **options).integrate()
    stop = False
    resumed = criterion(event(stopping), **options).integrate(resume=options["checkpoint"])[1]
    assert "populations" in resumed.summary()
    assert bits(resumed) == bits(whole)
    assert sum(calls) < 1.1 * whole.n_total


@usually
def test_tune_gives_the_proposal_beside_them(one_side, seed):
    tuned = qa.tune(event(seed=seed), n_limit=2**19)
    assert "populations" in tuned.tuning.summary()
    assert tuned.proposal is tuned.tuning.proposal


@pytest.mark.slow
def test_the_largest_of_many_chi_squares_needs_no_help():
    """Its design points fill 6 spheres, which lie off the coordinates."""
    axes = np.linalg.qr(np.random.default_rng(7).normal(size=(48, 48)))[0]
    spheres = qa.RareEvent(
        qp.Gaussian(qp.DigitalNetB2(48, seed=7)),
        lambda z: 7.2 - np.linalg.norm((z @ axes).reshape(-1, 6, 8), axis=2),
    )
    converge(spheres, 6 * stats.chi(8).sf(7.2), rel_tol=0.15)
