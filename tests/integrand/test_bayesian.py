"""`Evidence` and `Posterior`, and the draws that come with them."""

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import (
    assert_converged,
    assert_holds,
    assert_log_evidence_holds,
    converge,
    usually,
)
from qmcpy.util import CubatureWarning, MaxSamplesWarning, ParameterError
from scipy import stats

import qmcpy_ais as qa

LOG_EVIDENCE = 3 * stats.norm.logpdf(2, 0, np.sqrt(1.01)) - 900


def log_normal(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - np.log(np.multiply(sd, np.sqrt(2 * np.pi)))


def evidence(sampler=qp.DigitalNetB2, seed=7):
    prior = qp.Gaussian(sampler(3, seed=seed))
    return qa.Evidence(prior, lambda x: log_normal(x, 2, 0.1).sum(1) - 900)


def posterior(d, log_density, seed=7, **options):
    return qa.Posterior(qp.DigitalNetB2(d, seed=seed), log_density, **options)


def funnel(x):
    return log_normal(x[:, 0], 0, 3) + log_normal(x[:, 1:], 0, np.exp(x[:, :1] / 2)).sum(1)


@pytest.mark.parametrize(
    ("sampler", "tolerance"),
    [
        (qp.DigitalNetB2, {"abs_tol": 1e-3}),
        (qp.Lattice, {"abs_tol": 1e-4}),
        (qp.IIDStdUniform, {"abs_tol": 0.02}),
        (qp.DigitalNetB2, {"rel_tol": 1e-5}),
    ],
)
def test_the_tolerance_applies_to_the_log_evidence(sampler, tolerance, judge):
    data = judge(lambda seed: evidence(sampler, seed), LOG_EVIDENCE, 70_000, **tolerance)
    assert np.shape(data.solution) == ()
    assert (data.solution, data.comb_bound_low) == (data.log_evidence, data.log_evidence_bound_low)


@usually
def test_an_evidence_spends_a_budget_and_takes_a_named_family(seed):
    spent = criterion(evidence(seed=seed), abs_tol=0, rel_tol=0, n_limit=30_000).integrate()[1]
    assert spent.status == "n_limit" and spent.n_total > 25_000
    named = criterion(evidence(seed=seed), abs_tol=0.02, family="gaussian").integrate()[1]
    for data in (spent, named):
        assert_holds(data, LOG_EVIDENCE)
        assert data.comb_bound_diff < 0.041


@usually
def test_qmcpys_own_criteria_take_both(seed):
    mild = qa.Evidence(qp.Gaussian(qp.DigitalNetB2(2, seed=seed)), lambda x: x[:, 0])
    assert qp.CubQMCSobolG(mild, 1e-3).integrate()[0] == pytest.approx(0.5, abs=1e-3)
    normal = posterior(2, lambda x: log_normal(x, 1, 1).sum(1), seed)
    for each in (normal, qa.tune(normal)):
        assert qp.CubQMCSobolG(each, 1e-2).integrate()[0] == pytest.approx([1, 1], abs=1e-2)


@usually
def test_a_posterior_finds_its_own_location_and_scales(seed):
    mean, sd = np.array([1e6, -3, 1e-4]), np.array([1, 1e-3, 1e-6])
    far = posterior(3, lambda x: log_normal(x, mean, sd).sum(1) + 5, seed)
    data = converge(far, mean, abs_tol=0.03 * sd)
    assert data.log_evidence == pytest.approx(5, abs=0.03)
    assert data.n_total <= 30_000
    table = data.describe()
    assert table["sd"].to_numpy() == pytest.approx(sd, rel=0.06)
    assert (table["97.5%"] - mean).to_numpy() == pytest.approx(1.96 * sd, rel=0.1)


def test_a_posterior_finds_a_second_mode(judge):
    def log_density(x):
        return np.logaddexp(log_normal(x, -20, 1).sum(1), log_normal(x, 30, 0.5).sum(1))

    def build(seed):
        return posterior(2, log_density, seed, g=lambda x: x[:, 0] > 0)

    judge(build, 0.5, 60_000, abs_tol=0.02)


@usually
def test_the_draws_of_a_funnel_go_down_its_neck_and_its_proposal_is_stored(tmp_path, seed):
    data = converge(posterior(4, funnel, seed, g=lambda x: x[:, 0]), 0, abs_tol=0.1)
    assert data.n_total <= 80_000
    x = data.draws(2000)
    assert stats.kstest(x[:, 0] / 3, "norm").pvalue > 0.01
    assert stats.kstest(x[:, 3] / np.exp(x[:, 0] / 2), "norm").pvalue > 0.01
    qa.save_proposal(data.proposal, tmp_path / "funnel.zip")
    assert qa.load_proposal(tmp_path / "funnel.zip").fingerprint() == data.proposal.fingerprint()


def test_a_checkpoint_goes_on_as_the_run_would_have(tmp_path):
    def run(**options):
        return criterion(posterior(2, funnel, g=lambda x: x[:, 0]), **options)

    first = run(abs_tol=0.1, checkpoint=tmp_path / "run.zip").integrate()[1]
    stored = run(abs_tol=0.01).integrate(resume=tmp_path / "run.zip")[1]
    held = run(abs_tol=0.01).integrate(resume=first)[1]
    assert (stored.solution, stored.n_total) == (held.solution, held.n_total)
    assert stored.n_total > first.n_total
    assert_converged(stored, 0, abs_tol=0.01)


def test_a_small_support_is_found_from_a_start_and_named_without_one():
    def log_density(x):
        return np.where((abs(x - 7) < [1e-2, 1e-5]).all(1), 0, -np.inf)

    data = converge(posterior(2, log_density, start=[7, 7]), 7, abs_tol=[3e-4, 3e-7])
    assert_log_evidence_holds(data, np.log(4e-7))
    assert data.log_evidence_bound_high - data.log_evidence_bound_low < 0.5
    with pytest.warns(CubatureWarning, match=r"-inf at all .* a start where it is finite"):
        assert (
            criterion(posterior(2, log_density), n_limit=2**14).integrate()[1].status == "all_zero"
        )


@pytest.mark.parametrize(
    ("log_density", "culprit"),
    [
        (lambda x: -(x[:, 0] ** 2) - np.log1p(abs(x[:, 1])), 1),
        (lambda x: x[:, 0] ** 2 - x[:, 1] ** 2, 0),
        pytest.param(lambda x: -(x[:, 0] ** 2), 1, marks=pytest.mark.slow),
    ],
    ids=["too slow a tail", "a wrong sign", "flat"],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:log_density is never negative")  # a fair hint at a wrong sign
def test_an_improper_density_is_refused_with_its_coordinate(log_density, culprit):
    with pytest.raises(ParameterError, match=rf"improper: .* x\[{culprit}\]"):
        criterion(posterior(2, log_density)).integrate()


def test_draws_from_a_poor_proposal_carry_a_warning():
    with pytest.warns(MaxSamplesWarning):
        data = criterion(evidence(), n_limit=64).integrate()[1]
    with pytest.warns(CubatureWarning, match="repeat one another"):
        data.draws(100)


def test_bad_input_names_its_cause():
    prior = qp.Gaussian(qp.DigitalNetB2(2, seed=7))
    for build, cause in [
        (lambda: qa.Posterior(prior, funnel), "use qa.SelfNormalized"),
        (lambda: posterior(2, 3.0), "log_density"),
        (lambda: posterior(2, funnel, start=[1, 2, 3]), "start"),
        (lambda: posterior(2, funnel, start=np.nan), "start"),
        (lambda: criterion(posterior(2, lambda x: -(x**2))).integrate(), "log_density returned"),
        (lambda: qa.Evidence(qp.DigitalNetB2(2), funnel), "Wrap the sampler"),
        (lambda: qa.Evidence(prior, None), "log_weight"),
    ]:
        with pytest.raises(ParameterError, match=cause):
            build()
