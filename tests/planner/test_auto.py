"""The default strategy, end to end, against values that are known without it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import qmcpy as qp
from criteria import converge, criterion
from scipy import stats
from scipy.special import erf, ndtr

import qmcpy_ais as qa
from qmcpy_ais.model import reading
from qmcpy_ais.problems import EXAMPLES, RELIABILITY, hard
from workouts.field import periodic

KRONECKER = partial(qp.Kronecker, generating_vector="RICHTMYER")


def net(d, **options):
    return qp.DigitalNetB2(d, seed=7, **options)


@pytest.mark.parametrize(
    ("name", "rel_tol", "most"),
    [
        ("game", 1e-3, 2**20),
        ("european", 1e-3, 2**15),
        ("mean3", 1e-3, 2**22),
        ("asian32", 1e-3, 2**15),
        ("asian64", 1e-3, 2**15),
        ("asian64_cholesky", 1e-3, 2**15),
        ("asian64_black_box", 1e-3, 2**16),
        ("basket", 1e-3, 2**15),
        ("barrier", 5e-3, 2**17),
        ("exp3_d300", 1e-3, 2**16),
        ("peak", 1e-3, 2**18),
        ("two_peaks", 1e-3, 2**18),
        ("singular", 3e-3, 2**20),
        ("8psk", 1e-2, 2**16),
        ("half_space_20", 1e-2, 2**17),
        ("half_space_20_bare", 1e-2, 2**17),
        ("opposite", 1e-2, 2**18),
        ("opposite_bare", 1e-2, 2**19),
        ("orthogonal", 1e-2, 2**18),
        ("orthogonal_bare", 1e-2, 2**19),
        ("half_space_d200_bare", 2e-2, 2**19),
    ],
)
def test_examples_converge_with_nothing_tuned(name, rel_tol, most):
    converge(EXAMPLES[name].integrand(seed=7), EXAMPLES[name].value, most, rel_tol=rel_tol)


@pytest.mark.parametrize("name", RELIABILITY)
def test_reliability_benchmarks_on_a_fixed_budget(name):
    example = RELIABILITY[name]
    run = criterion(example.integrand(seed=7), abs_tol=0, rel_tol=0, n_limit=2**16)
    solution, data = run.integrate()
    assert solution == pytest.approx(example.value, rel=0.03)
    assert data.comb_bound_diff / 2 < 0.06 * example.value
    assert 0.8 * 2**16 < data.n_total <= 2**16


@pytest.mark.parametrize("sampler", [qp.Lattice, qp.Halton, KRONECKER, qp.IIDStdUniform])
@pytest.mark.parametrize("name", ["asian16", "8psk"])
def test_every_kind_of_points_adapts(name, sampler):
    example = EXAMPLES[name]
    data = converge(example.integrand(sampler, seed=7), example.value, 2**19, rel_tol=1e-2)
    assert data.proposal.steps or data.n_total < 2**14


FEATURES = np.array([[-1.0, 0.5], [0.3, 1.2], [1.5, -0.7], [0.2, 0.1], [-0.8, -1.1]])
OPTIONS = [
    (option, call_put)
    for option in ("ASIAN", "EUROPEAN", "BARRIER", "LOOKBACK", "DIGITAL")
    for call_put in ("CALL", "PUT")
]
BUILT_IN = {
    "keister": (4, qp.Keister, 1e-3),
    "box": (3, lambda s: qp.BoxIntegral(s, s=[-1, 1]), 1e-3),
    "oscillatory": (4, lambda s: qp.Genz(s, "OSCILLATORY"), 1e-5),
    "corner": (4, lambda s: qp.Genz(s, "CORNER PEAK"), 1e-5),
    "ishigami": (3, qp.Ishigami, 1e-3),
    "linear0": (5, qp.Linear0, 1e-5),
    "sin1d": (1, qp.Sin1d, 1e-5),
    "fourbranch": (2, qp.FourBranch2d, 1e-3),
    "multimodal": (2, qp.Multimodal2d, 1e-3),
    "logistic": (3, lambda s: qp.BayesianLRCoeffs(s, FEATURES, [0, 1, 1, 0, 1]), 2e-2),
    "sensitivity": (3, lambda s: qp.SensitivityIndices(qp.Ishigami(s)), 1e-2),
    "multilevel": (8, lambda s: qp.FinancialOption(s, level=2), 1e-2),
    **{
        f"{option}-{side}": (8, lambda s, o=option, c=side: qp.FinancialOption(s, o, c), 1e-2)
        for option, side in OPTIONS
    },
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_integrands_agree_with_a_long_plain_run_of_their_own_f(name):
    d, build, abs_tol = BUILT_IN[name]
    plain = build(qp.DigitalNetB2(d, seed=11))
    mean = plain(2**18).mean(-1)
    value = plain.bound_fun(mean, mean)[0]
    converge(build(net(d)), value, 2**21, abs_tol=abs_tol)


def test_a_copula_and_skewed_marginals_in_a_rare_event():
    # Lognormals under a Gaussian copula: the log of their product is normal with variance 3.
    laws = [stats.lognorm(1)] * 2
    measure = qp.GaussianCopula(net(2), laws, [[1, 0.5], [0.5, 1]])
    event = qa.RareEvent(measure, lambda x: -x.prod(1), -np.exp(10 * np.sqrt(3)))
    converge(event, ndtr(-10), 2**17, rel_tol=1e-2)


def test_a_copula_by_the_cube_route():
    measure = qp.ClaytonCopula(net(2), [stats.uniform()] * 2, theta=2)
    event = qa.RareEvent(measure, lambda u: u.max(1), 1e-5)
    converge(event, (2 * 1e-5**-2 - 1) ** -0.5, 2**17, rel_tol=1e-2)


def test_a_rare_event_under_a_stock_criterion():
    event = qa.RareEvent(qp.Gaussian(net(2, replications=8)), lambda z: 1 - z[:, 0])
    solution, _ = qp.CubQMCRepStudentT(event, abs_tol=1e-4).integrate()
    assert solution == pytest.approx(ndtr(-1), abs=1e-4)


def test_a_limit_state_of_true_and_false_is_refused():
    with pytest.raises(qp.util.ParameterError, match="margin"):
        criterion(qa.RareEvent(qp.Gaussian(net(1)), lambda z: z[:, 0] > 3)).integrate()


def test_a_region_that_the_starting_proposal_misses_is_found_and_added():
    both = EXAMPLES["8psk"]
    one_side = qp.CustomFun(qp.Gaussian(net(2)), lambda z: both.integrand().g(z) * (z[:, 1] > 0))
    blind = criterion(one_side, rel_tol=1e-2, family="auto").integrate()[1].proposal
    core = getattr(blind, "components", [blind])[0]
    solution, data = criterion(both.integrand(seed=7), rel_tol=1e-2, proposal=core).integrate()
    assert data.history.solution[0] == pytest.approx(both.value / 2, rel=0.2)
    assert solution == pytest.approx(both.value, rel=1e-2)


def test_a_surprise_that_the_budget_cannot_follow_up_widens_the_interval():
    both = EXAMPLES["8psk"]
    core = qa.proposals.Normal(2, loc=[-1.5, 3.5])
    run = criterion(both.integrand(seed=7), rel_tol=0.2, proposal=core, n_limit=1600)
    with pytest.warns(qp.util.MaxSamplesWarning, match="has not sampled"):
        solution, data = run.integrate()
    assert solution < 0.6 * both.value < data.comb_bound_high


def test_the_axis_family_fits_a_peak_that_no_shift_can():
    peak = qp.CustomFun(qp.Uniform(net(6)), lambda u: np.exp(-100 * ((u - 0.5) ** 2).sum(1)))
    value = (np.sqrt(np.pi) / 10 * erf(5)) ** 6
    solution, data = criterion(peak, rel_tol=1e-3, family="axis").integrate()
    assert solution == pytest.approx(value, rel=1e-3)
    assert str(data.proposal) == "spline 6"
    assert data.n_total < 2**18


def test_a_drift_that_the_user_gave_costs_little():
    """Its weights vary across the payoff's level sets, and a short shift must cancel them."""
    example = EXAMPLES["asian16"]
    options = [qa.DriftShifted(example.integrand(seed=seed), 1) for seed in range(3)]
    counts = [converge(each, example.value, 2**18, abs_tol=5e-4).n_total for each in options]
    assert np.median(counts) < 2**16


def test_the_untouched_integrand_is_kept_where_nothing_helps():
    example = EXAMPLES["smooth_product"]
    assert not converge(example.integrand(seed=7), 1, 2**20, rel_tol=1e-6).proposal.steps


@pytest.mark.parametrize(
    "example", [periodic.keister(4), periodic.covariance(12), periodic.exponential(3)]
)
def test_a_lattice_is_periodized_where_that_pays(example):
    integrand = example.integrand(qp.Lattice, seed=7)
    assert converge(integrand, example.value, 2**20, rel_tol=1e-8).proposal.periodic


@pytest.mark.parametrize("seed", [7, 8, 9])
def test_a_lattice_loses_little_where_no_density_helps(seed):
    """Mild densities tie with none there, so which of them a run takes is chance."""
    example = hard.keister(12)
    converge(example.integrand(qp.Lattice, seed=seed), example.value, 2**18, rel_tol=1e-3)


def test_the_posterior_of_the_thesis():
    example = EXAMPLES["posterior"]
    data = converge(example.integrand(seed=7), example.value, 2**17, abs_tol=1e-3)
    assert data.log_evidence_bound_low < np.log(0.0290829736) < data.log_evidence_bound_high


def narrow_posterior(correlation):
    """A Gaussian likelihood 100 times narrower than the prior, and the exact posterior."""
    centre = np.linspace(-1.5, 2, 8)
    noise = 1e-4 * (correlation + (1 - correlation) * np.eye(8))
    likelihood = stats.multivariate_normal(centre, noise)
    gain = np.linalg.inv(np.eye(8) + noise)
    log_evidence = stats.multivariate_normal(cov=np.eye(8) + noise).logpdf(centre)
    posterior = qa.SelfNormalized(qp.Gaussian(net(8)), lambda x: x, likelihood.logpdf)
    return posterior, gain @ centre, np.eye(8) - gain, log_evidence


@pytest.mark.parametrize("correlation", [0, 0.95])
def test_a_posterior_far_narrower_than_its_prior(correlation):
    posterior, mean, covariance, log_evidence = narrow_posterior(correlation)
    data = converge(posterior, mean, 2**17, abs_tol=1e-3)
    assert data.log_evidence == pytest.approx(log_evidence, abs=0.03)
    x, weights = data.weighted_samples(2**14)
    np.testing.assert_allclose(np.cov(x.T, aweights=weights), covariance, atol=5e-6)


def test_a_posterior_under_a_stock_criterion():
    posterior = qa.SelfNormalized(qp.Gaussian(net(2)), lambda x: x, lambda x: -((x[:, 0] - 1) ** 2))
    solution, _ = qp.CubQMCNetG(posterior, abs_tol=1e-3).integrate()
    np.testing.assert_allclose(solution, [2 / 3, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("stock", "sampler", "abs_tol"),
    [
        (qp.CubQMCSobolG, qp.DigitalNetB2, 1e-4),
        (qp.CubQMCLatticeG, qp.Lattice, 3e-4),
        (qp.CubMCCLT, qp.IIDStdUniform, 2e-3),
    ],
)
def test_a_tuned_integrand_serves_stock_criteria(stock, sampler, abs_tol):
    example = EXAMPLES["asian64_cholesky"]
    tuned = qa.tune(example.integrand(sampler, seed=7))
    solution, data = stock(tuned, abs_tol=abs_tol, n_limit=2**20).integrate()
    assert solution == pytest.approx(example.value, abs=abs_tol)
    # The plain integrand has variance 1.81, and hardly gains from a net in this order.
    assert data.n_total < 1.81 * (2.58 / abs_tol) ** 2 / 20
    assert tuned.tuning.n_total <= 2**16


def test_tuning_keeps_the_baseline_of_an_almost_constant_integrand():
    tuned = qa.tune(qp.CustomFun(qp.Gaussian(net(2)), lambda z: 3 - (z[:, 0] > 5)))
    assert 3 - tuned(2**14).mean() == pytest.approx(ndtr(-5), rel=1e-2)


@pytest.mark.parametrize("name", ["asian32", "RP110", "posterior"])
def test_every_evaluation_is_counted_and_the_limit_is_kept(name, monkeypatch):
    run = criterion(EXAMPLES[name].integrand(seed=7), abs_tol=0, rel_tol=0, n_limit=30_000)
    calls, problem = [], run._job().problem
    counting = lambda x, flags: calls.append(len(x)) or problem.respond(x, flags)  # noqa: E731
    monkeypatch.setattr(
        reading, "read_integrand", lambda *_, **options: replace(problem, respond=counting)
    )
    _, data = run.integrate()
    assert data.n < sum(calls) == data.n_total <= 30_000


def test_outputs_that_are_done_are_still_computed():
    def g(z, compute_flags):
        assert compute_flags.all()
        return [np.cos(z[:, 0] / 10), np.maximum(z.sum(1), 0)]

    values = [np.exp(-1 / 200), np.sqrt(4 / (2 * np.pi))]
    converge(qp.CustomFun(qp.Gaussian(net(4)), g, (2,)), values, 2**19, rel_tol=3e-4)


def test_the_data_tell_the_story_of_the_run():
    solution, data = criterion(EXAMPLES["asian32"].integrand(seed=7), rel_tol=3e-4).integrate()
    history = data.history
    assert history.proposal[0] == "nominal" != history.proposal.iloc[-1]
    assert history.solution.iloc[-1] == solution
    assert history.n_total.is_monotonic_increasing
    assert data.ess <= data.hits <= data.n < data.n_total
    assert data.max_share < 0.01
    assert data.pareto_k < 0.5
    assert data.disagreement < 4
    assert all(word in data.summary() for word in ("converged", "ess", "pareto_k", "nominal"))
    assert "<table>" in data._repr_html_()
