"""Named methods on the problems that they were made for, and on awkward ones."""

import numpy as np
import pytest
import qmcpy as qp
from judging import (
    assert_converged,
    assert_holds,
    covers,
    usually,
)
from qmcpy.util import CubatureWarning, MaxSamplesWarning, ParameterError
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.families import Gaussian, Mixture, Shift
from qmcpy_ais.objectives import Minimax
from qmcpy_ais.optimizers import SGD, Mirror
from qmcpy_ais.problems import EXAMPLES
from workouts.papers.thesis import SINGULAR

FAMILIES = ["shift", "gaussian", "exponential", "affine"]


def spend(integrand, n, **method):
    independent = isinstance(integrand.discrete_distrib, qp.IIDStdUniform)
    criterion = qa.CubMCAdaptiveIS if independent else qa.CubQMCAdaptiveIS
    return criterion(integrand, 0, 0, n_limit=n, **method).integrate()[1]


def is_sharp_and_true(data, value, rel):
    """Whether the interval covers and is this short. No run may be far outside its interval."""
    assert_holds(data, value)
    return covers(data, value) and np.all(data.comb_bound_diff / 2 <= rel * np.abs(value))


# A projected step can set the pole's weight on its floor, and those batches look heavy-tailed.
in_doubt = pytest.mark.filterwarnings("ignore:The error bar may be too short")


@in_doubt
@usually
def test_singular_weights_by_sgd(seed):
    """On half of the seeds it stalls 0.06 from the best weights, where the variance is flat."""
    example = EXAMPLES["singular"]
    integrand = example.integrand(qp.IIDStdUniform, seed=seed)
    data = spend(integrand, 2**16, family=Mixture(SINGULAR), optimizer="sgd")
    best = spend(integrand, 2**16, family=Mixture(SINGULAR), optimizer="saa")
    on_net = example.integrand(seed=seed)
    ours, least = (qa.Reweighted(on_net, each.proposal)(2**15).var() for each in (data, best))
    assert ours < 1.1 * least and is_sharp_and_true(data, example.value, 0.02)


@in_doubt
@pytest.mark.parametrize(
    ("optimizer", "n"),
    [("saa", 2**15), ("mirror", 2**16), (Mirror(step=4e-3, batch=4000), 2 * 10**5)],
)
@usually
def test_singular_weights(optimizer, n, seed):
    example = EXAMPLES["singular"]
    integrand = example.integrand(qp.IIDStdUniform, seed=seed)
    data = spend(integrand, n, family=Mixture(SINGULAR), optimizer=optimizer)
    assert data.history.parameter.iloc[-1] == pytest.approx([0.0094, 0.5426, 0.4480], abs=0.03)
    assert is_sharp_and_true(data, example.value, 0.02)


@pytest.mark.parametrize(
    "method",
    [
        {"objective": "minimax"},
        {"objective": "minimax", "optimizer": "mirror"},
        {"objective": Minimax(step=3), "optimizer": Mirror(step=0.6, batch=1000)},
    ],
)
@usually
def test_minimax_lowers_the_largest_variance_of_the_order_statistics(method, seed):
    """Under plain sampling it is 0.3443, that of the extremes."""
    example = EXAMPLES["order_statistics"]
    integrand = example.integrand(qp.IIDStdUniform, seed=seed)
    data = spend(integrand, 2**14, family=Gaussian(centred=True), alpha=1e-3, **method)
    assert qa.Reweighted(example.integrand(seed=1), data.proposal)(2**14).var(1).max() < 0.26
    assert is_sharp_and_true(data, example.value, 0.15)


@pytest.mark.parametrize("optimizer", ["saa", "sgd", "robust"])
@usually
def test_relative_weights_serve_the_smallest_output(optimizer, seed):
    """Plain minimax fits P(Z > 1), at θ = 1.34. The relative variances cross at θ = 2.56."""
    levels = np.array([[1.0], [3.0]])
    tails = qp.CustomFun(qp.Gaussian(qp.IIDStdUniform(1, seed=seed)), lambda x: levels < x.T, 2)
    grid = np.linspace(0, 4, 401)
    variances = np.exp(grid**2) * stats.norm.sf(levels + grid) - stats.norm.sf(levels) ** 2
    for weights, scale in ((None, 1), ("relative", stats.norm.sf(levels))):
        method = {"objective": Minimax(weights=weights), "optimizer": optimizer}
        theta = spend(tails, 2**15, family="shift", **method).history.parameter.iloc[-1]
        assert theta == pytest.approx(grid[(variances / scale**2).max(0).argmin()], abs=0.1)


@usually
def test_saddle_point_gradient_descent_balances_two_outputs(seed):
    sides = np.array([[1.0], [-0.5]])
    both = qp.CustomFun(
        qp.Gaussian(qp.IIDStdUniform(1, seed=seed)), lambda x: np.exp(sides * x.T), 2
    )
    grid = np.linspace(-1, 1, 201)
    variances = np.exp(sides**2) * np.expm1((grid - sides) ** 2)
    method = {"objective": Minimax(step=0.1), "optimizer": SGD(step=0.05, batch=500)}
    thetas = spend(both, 40000, family=Shift(bounds=(-1, 1)), **method).history.parameter
    assert np.mean(thetas[40:].tolist()) == pytest.approx(grid[variances.max(0).argmin()], abs=0.05)


@pytest.mark.parametrize("family", ["gaussian", "affine"])
@usually
def test_posterior_a_hundred_times_narrower_than_its_prior(family, seed):
    observed, noise = np.linspace(-1.5, 1.5, 8), 0.01
    prior = qp.Gaussian(qp.DigitalNetB2(8, seed=seed))
    posterior = qa.SelfNormalized(
        prior, lambda x: x.sum(-1) + 1, lambda x: -((x - observed) ** 2).sum(-1) / (2 * noise**2)
    )
    data = qa.CubQMCAdaptiveIS(posterior, 1e-3, n_limit=2**17, family=family).integrate()[1]
    assert data.status == "converged" and is_sharp_and_true(data, 1.0, 1e-3)
    important = stats.norm(0, np.hypot(1, noise)).logpdf(observed) + np.log(
        noise * (2 * np.pi) ** 0.5
    )
    assert data.log_evidence_bound_low < important.sum() < data.log_evidence_bound_high


@pytest.mark.parametrize(("family", "optimizer"), [("gaussian", "saa"), ("affine", "mirror")])
@usually
def test_thesis_posterior(family, optimizer, seed):
    example, method = EXAMPLES["posterior"], {"family": family, "optimizer": optimizer}
    data = qa.CubQMCAdaptiveIS(
        example.integrand(seed=seed), 1e-3, n_limit=2**18, **method
    ).integrate()
    assert is_sharp_and_true(data[1], example.value, 1e-3 / example.value)


@usually
def test_a_shift_in_three_hundred_dimensions(seed):
    slope = np.linspace(1, 2, 300) / np.linalg.norm(np.linspace(1, 2, 300))
    growth = qp.CustomFun(
        qp.Gaussian(qp.DigitalNetB2(300, seed=seed)), lambda x: np.exp(3 * x @ slope)
    )
    data = qa.CubQMCAdaptiveIS(growth, rel_tol=3e-3, n_limit=2**17, family="shift").integrate()[1]
    assert is_sharp_and_true(data, np.exp(4.5), 3e-3)


@usually
def test_tilting_finds_an_inward_event_through_its_limit_state(seed):
    example = EXAMPLES["RP54"]
    data = spend(example.integrand(seed=seed), 2**14, family="exponential", optimizer="sgd")
    assert is_sharp_and_true(data, example.value, 0.05)
    assert data.history.parameter.iloc[-1].mean() == pytest.approx(-1.3, abs=0.15)


@usually
def test_a_gaussian_covers_both_regions_of_8psk(seed):
    example = EXAMPLES["8psk"]
    assert is_sharp_and_true(
        spend(example.integrand(seed=seed), 2**15, family="gaussian"), example.value, 0.06
    )


@usually
def test_a_region_that_the_family_leaves_behind_is_reported(seed):
    """The region at x₁ ≥ 5 holds 1% of the probability, too little to hold the cross-entropy."""
    example = EXAMPLES["RP110"]
    with pytest.warns(MaxSamplesWarning, match="has not sampled"):
        data = spend(
            example.integrand(seed=seed), 2**16, family="gaussian", objective="cross_entropy"
        )
    assert not data.comb_flags


@pytest.mark.parametrize("family", FAMILIES)
def test_zeros_are_never_convergence(family):
    nothing = qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(2, seed=7)), lambda x: 0 * x[:, 0])
    with pytest.warns(CubatureWarning, match=r"spread up to 7\.59 times as wide"):
        assert spend(nothing, 2**14, family=family).status == "all_zero"


@pytest.mark.parametrize("family", FAMILIES)
@usually
def test_outputs_of_any_size_and_a_zero_one(family, seed):
    sizes = np.array([[2], [2e60], [0]])
    mixed = qp.CustomFun(qp.Uniform(qp.DigitalNetB2(3, seed=seed)), lambda u: sizes * u.T, 3)
    data = qa.CubQMCAdaptiveIS(mixed, rel_tol=2e-3, family=family).integrate()[1]
    assert data.status == "converged" and is_sharp_and_true(data, np.array([1, 1e60, 0]), 2e-3)


@pytest.mark.parametrize("family", ["shift", "gaussian", "exponential"])
def test_a_constant_takes_one_batch(family):
    three = qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(2, seed=7)), lambda x: 3 + 0 * x[:, 0])
    value, data = qa.CubQMCAdaptiveIS(three, 1e-9, family=family).integrate()
    assert value == pytest.approx(3) and data.n_total == 1024


@usually
def test_a_long_run_has_few_stages_and_ends_on_a_long_net(seed):
    example = EXAMPLES["european"]
    data = qa.CubQMCAdaptiveIS(
        example.integrand(seed=seed), rel_tol=1e-5, family="shift"
    ).integrate()[1]
    assert is_sharp_and_true(data, example.value, 1e-5)
    assert data.history.stage.max() < 16 and data.n_total < 2**21


@usually
def test_a_run_starts_from_the_parameter_of_another(seed):
    example = EXAMPLES["european"]
    theta = spend(example.integrand(seed=seed), 2**13, family="shift").history.parameter.iloc[-1]
    errors = [
        spend(
            example.integrand(seed=1000 + seed), 2**10, family=family, optimizer=SGD(step=1)
        ).history.error[0]
        for family in (Shift(initial=theta), Shift(initial=theta / 2))
    ]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("family", FAMILIES)
@usually
def test_a_step_that_throws_the_proposal_away_never_converges(family, seed):
    game = EXAMPLES["game"].integrand(qp.IIDStdUniform, seed=seed)
    method = {"family": family, "optimizer": Mirror(step=1e4, batch=1000)}
    with pytest.warns(MaxSamplesWarning, match="has not sampled"):
        data = qa.CubMCAdaptiveIS(game, 0.02, n_limit=20000, **method).integrate()[1]
    assert data.comb_bound_diff > 0.45


@pytest.mark.parametrize("family", ["gaussian", "affine"])
@usually
def test_a_likelihood_a_million_times_narrower_than_the_prior(family, seed):
    prior = qp.Gaussian(qp.DigitalNetB2(1, seed=seed))
    needle = qa.SelfNormalized(prior, lambda x: x[:, 0], lambda x: 40000 - x[:, 0] ** 2 / 2e-12)
    data = qa.CubQMCAdaptiveIS(needle, 1e-8, n_limit=2**16, family=family).integrate()[1]
    assert abs(data.solution) < 1e-8 and data.log_evidence == pytest.approx(39986.1845, abs=0.01)


def test_scipy_components_can_be_checkpointed_and_are_compared(tmp_path):
    def criterion(rel_tol, scale=3, **options):
        family = Mixture(["nominal", stats.laplace(scale=scale)])
        tail = qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(1, seed=7)), lambda x: x[:, 0] > 3)
        return qa.CubQMCAdaptiveIS(tail, rel_tol=rel_tol, family=family, **options)

    criterion(0.1, checkpoint=tmp_path / "run.zip").integrate()
    resumed = criterion(0.02).integrate(resume=tmp_path / "run.zip")[1]
    assert_converged(resumed, stats.norm.sf(3), rel_tol=0.02)
    with pytest.raises(ParameterError, match="another run"):
        criterion(0.02, scale=4).integrate(resume=tmp_path / "run.zip")
