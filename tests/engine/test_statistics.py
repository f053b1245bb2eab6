"""The estimate is unbiased and its interval covers. Each check has a control that must fail it."""

import inside
import numpy as np
import pytest
import qmcpy as qp
from judging import (
    covers,
    require,
    usually,
)
from scipy import stats
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.problems import hard
from workouts.field.generator import black

# A call on the sum of 4 normals, struck two standard deviations out.
VALUE = 2 * (stats.norm.pdf(2) - 2 * ndtr(-2))
KINDS = [(qa.CubQMCAdaptiveIS, qp.DigitalNetB2), (qa.CubMCAdaptiveIS, qp.IIDStdUniform)]
# A run that ends with a doubt counts like any other.
SMALL_BUDGETS = pytest.mark.filterwarnings("ignore::qmcpy.util.MaxSamplesWarning")


def runs(criterion, sampler, count, **options):
    for seed in range(count):
        measure = qp.Gaussian(sampler(4, seed=seed))
        call = qp.CustomFun(measure, lambda z: np.maximum(z.sum(1) - 4, 0))
        yield criterion(call, **options).integrate()[1]


def in_standard_errors(errors):
    return np.mean(errors) / stats.sem(errors)


def misses(results):
    return sum(not covers(data, VALUE) for data in results)


@SMALL_BUDGETS
@pytest.mark.parametrize(("criterion", "sampler"), KINDS)
@pytest.mark.slow
def test_the_default_is_unbiased(criterion, sampler):
    """False alarms: 4e-5 for each kind of points."""
    results = list(runs(criterion, sampler, 100, abs_tol=0, rel_tol=0, n_limit=2**13))
    assert sum(bool(data.proposal.steps) for data in results) > 90
    assert abs(in_standard_errors([data.solution - VALUE for data in results])) < 4.3
    assert np.std([data.solution for data in results]) < 0.02 * VALUE


def refitted_often():
    """Errors of E[exp(ΣZ/4)] in 16 dimensions after refits on few points, where reuse shows."""
    options = {"family": "shift", "optimizer": qa.optimizers.SAA(batch=32), "n_limit": 128}
    for seed in range(400):
        measure = qp.Gaussian(qp.IIDStdUniform(16, seed=seed))
        growth = qp.CustomFun(measure, lambda z: np.exp(z.sum(1) / 4))
        yield qa.CubMCAdaptiveIS(growth, 0, 0, **options).integrate()[0] - np.exp(0.5)


@SMALL_BUDGETS
class TestStages:
    @pytest.mark.slow
    def test_fresh_randomizations_leave_no_bias(self):
        assert abs(in_standard_errors(list(refitted_often()))) < 4.3

    @pytest.mark.slow
    def test_control_a_randomization_that_was_fitted_on_does(self, monkeypatch):
        inside.reuse_one_randomization(monkeypatch)
        assert abs(in_standard_errors(list(refitted_often()))) > 4.3


@pytest.mark.parametrize(("criterion", "sampler"), KINDS)
class TestCoverage:
    """With the stopping rule in force, at alpha = 0.1: over 24 misses in 100 has chance 1e-5."""

    def results(self, criterion, sampler):
        rel_tol = 2e-2 if criterion is qa.CubMCAdaptiveIS else 2e-3
        return list(runs(criterion, sampler, 100, rel_tol=rel_tol, alpha=0.1))

    def test_the_interval_covers_without_being_wide(self, criterion, sampler):
        results = self.results(criterion, sampler)
        assert all(data.status == "converged" for data in results)
        assert sum(bool(data.proposal.steps) for data in results) > 90
        assert misses(results) <= 24
        spread = np.std([data.solution for data in results])
        assert np.median([data.comb_bound_diff for data in results]) < 2 * 3 * spread

    @pytest.mark.slow
    def test_control_an_error_bar_a_third_as_long_does_not(self, criterion, sampler, monkeypatch):
        inside.shorten_the_standard_errors(monkeypatch, 3)
        assert misses(self.results(criterion, sampler)) > 24


def far_calls(seeds):
    """The misses and the median relative width of runs on a call far out of the money."""
    direction, value, missed, widths = hard.directions(48, 1)[0], black(3, 0.35), 0, []
    for seed in seeds:
        measure = qp.Gaussian(qp.DigitalNetB2(48, seed=seed))
        call = qp.CustomFun(
            measure, lambda z: np.maximum(np.exp(0.35 * z @ direction - 0.35**2 / 2) - 3, 0)
        )
        data = qa.CubQMCAdaptiveIS(call, 0, 5e-4, n_limit=2**14).integrate()[1]
        missed += not covers(data, value)
        widths.append(data.comb_bound_diff / value)
    return missed, np.median(widths)


@SMALL_BUDGETS
@pytest.mark.slow
@usually
def test_the_interval_allows_for_hits_that_the_defensive_component_has_not_had(monkeypatch, seed):
    """That component holds a few hits in a run. The replications alone miss in 3% of runs.

    At alpha = 0.01, over 9 misses in 200 has chance 4e-5.
    """
    seeds = range(200 * seed, 200 * seed + 200)
    missed, width = far_calls(seeds)
    require(missed <= 9, f"{missed} intervals of 200 have missed.")
    with monkeypatch.context() as control:
        inside.allow_for_no_hits_of_the_defensive_component(control)
        assert missed <= 3 and missed < far_calls(seeds)[0] and width < 1e-2


@pytest.mark.parametrize("sampler", [qp.DigitalNetB2, qp.Lattice, qp.Halton, qp.IIDStdUniform])
def test_the_same_seed_gives_the_same_bits(sampler):
    criterion = qa.CubMCAdaptiveIS if sampler is qp.IIDStdUniform else qa.CubQMCAdaptiveIS
    first, other = runs(criterion, sampler, 2, rel_tol=5e-3)
    for again in (
        next(runs(criterion, sampler, 1, rel_tol=5e-3)),
        first.stopping_crit.integrate()[1],
    ):
        assert (again.solution, again.comb_bound_diff) == (first.solution, first.comb_bound_diff)
        assert again.n_total == first.n_total
    assert other.solution != first.solution
