"""One contract for every optimizer, and each paper's recursion beside its own formulas."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import qmcpy as qp
from judging import (
    assert_holds,
    require,
    usually,
)
from qmcpy.util import ParameterError
from scipy import linalg, stats

import qmcpy_ais as qa
from qmcpy_ais.families import Affine, Gaussian, Mixture, Shift
from qmcpy_ais.objectives import Minimax
from qmcpy_ais.optimizers import SAA, SGD, Mirror, Optimizer, Robust, Truncated
from qmcpy_ais.problems import EXAMPLES
from qmcpy_ais.proposals import Normal

# Short runs may well be in doubt.
pytestmark = pytest.mark.filterwarnings("ignore:The error bar may be too short")


class HalfNewton(Optimizer):
    def update(self, theta, state, loss):
        return theta + loss.newton(theta) / 2, state


OPTIMIZERS = {
    "saa": "saa",
    "sgd": "SGD",
    "mirror": "mirror",
    "robust": "robust",
    "truncated": "truncated",
    "window": Truncated(window=1),
    "U1": Truncated(gradient="U1"),
    "small batches": SGD(batch=200),
    "own": HalfNewton(),
}
every_optimizer = pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
SLOPE = np.array([0.6, -0.8, 0.0])


@dataclass
class Recorded:
    """A function that keeps its points."""

    function: object
    calls: list = field(default_factory=list)

    def __call__(self, x):
        self.calls.append(x.copy())
        return self.function(x)

    def batches(self, size, skipping=slice(0)):
        """The points in batches, however the engine has cut its calls."""
        points = np.delete(np.concatenate(self.calls), skipping, axis=0)
        return points.reshape(-1, size, points.shape[1])


def spend(g, n, *, d=3, qmc=False, outputs=(), seed=7, **method):
    points = (qp.DigitalNetB2 if qmc else qp.IIDStdUniform)(d, seed=seed)
    criterion = qa.CubQMCAdaptiveIS if qmc else qa.CubMCAdaptiveIS
    integrand = qp.CustomFun(qp.Gaussian(points), g, outputs)
    return criterion(integrand, 0, 0, n_limit=n, **{"family": "shift", **method}).integrate()[1]


def path(data):
    return np.array(data.history.parameter.tolist())


def half_space(x):
    return x @ SLOPE > 2


@every_optimizer
@pytest.mark.parametrize("qmc", [False, True])
@usually
def test_finds_the_best_shift_and_counts_every_point(optimizer, qmc, seed):
    """For P(Z > 2) the variance exp(θ²)·Φ(−2 − θ) is least at θ = 2.216."""
    g = Recorded(half_space)
    data = spend(g, 2**14, qmc=qmc, optimizer=optimizer, seed=seed)
    require(sum(map(len, g.calls)) == data.n_total <= 2**14, "The count of evaluations is wrong.")
    assert_holds(data, stats.norm.sf(2))
    assert path(data)[-1] == pytest.approx(2.216 * SLOPE, abs=0.25)
    assert data.comb_bound_low < stats.norm.sf(2) < data.comb_bound_high
    assert data.comb_bound_diff < 0.13 * stats.norm.sf(2)


@every_optimizer
def test_the_scale_of_the_integrand_changes_nothing(optimizer):
    paths = [
        path(spend(lambda x, s=scale: s * half_space(x), 2**13, optimizer=optimizer))
        for scale in (1, 2e-170, -2e170)
    ]
    assert paths[1] == pytest.approx(paths[0], abs=1e-6)
    assert paths[2] == pytest.approx(paths[0], abs=1e-6)


@every_optimizer
@usually
def test_stays_within_bounds(optimizer, seed):
    thetas = path(
        spend(half_space, 2**13, family=Shift(bounds=(-1, 1)), optimizer=optimizer, seed=seed)
    )
    require(abs(thetas) <= 1, "A parameter has left its bounds.")
    assert thetas[-1, :2] == pytest.approx([1, -1], abs=0.1)


@pytest.mark.parametrize("optimizer", ["saa", "sgd", "robust", "truncated", HalfNewton()])
@usually
def test_copes_with_a_first_batch_that_has_no_hit(optimizer, seed):
    data = spend(lambda x: x @ SLOPE > 5, 2**15, optimizer=optimizer, seed=seed)
    assert_holds(data, stats.norm.sf(5))
    assert data.history.hits[0] == 0
    assert data.comb_bound_low < stats.norm.sf(5) < data.comb_bound_high
    assert data.comb_bound_diff < 0.1 * stats.norm.sf(5)


@every_optimizer
def test_a_checkpoint_resumes_to_the_same_bits(optimizer, tmp_path):
    def criterion(rel_tol, **options):
        event = qp.CustomFun(qp.Gaussian(qp.IIDStdUniform(3, seed=7)), half_space)
        method = {"family": "shift", "optimizer": optimizer, **options}
        return qa.CubMCAdaptiveIS(event, rel_tol=rel_tol, **method)

    criterion(0.07, checkpoint=tmp_path / "run.zip").integrate()
    resumed = criterion(0.05).integrate(resume=tmp_path / "run.zip")[1]
    whole = criterion(0.05).integrate()[1]
    assert (resumed.solution, resumed.n_total) == (whole.solution, whole.n_total)


BEST = {
    "basket_0.1_45": 1.052,
    "basket": 0.1426,
    "basket_0.2_50": 1.749,
    "basket_0.5_45": 5.044,
    "basket_0.5_55": 1.253,
    "basket_0.9_45": 7.858,
    "basket_0.9_55": 2.571,
}


@pytest.mark.parametrize("optimizer", ["saa", "sgd", "mirror", "robust", "truncated"])
@pytest.mark.parametrize("name", BEST)
def test_baskets_come_near_the_best_shift(name, optimizer):
    """On a third of the paper's budget."""
    example, n = EXAMPLES[name], 2**15
    basket = example.integrand(qp.IIDStdUniform, seed=7)
    method = {"family": "shift", "optimizer": optimizer}
    data = qa.CubMCAdaptiveIS(basket, 0, 0, n_limit=n, **method).integrate()[1]
    assert_holds(data, example.value)
    assert qa.Reweighted(example.integrand(seed=1), data.proposal)(2**13).var() < 1.25 * BEST[name]


def smooth(x):
    return np.exp(x @ SLOPE / 2)


def weighted(x, theta, g=smooth):
    return g(x) * np.exp(theta @ theta / 2 - x @ theta)


def test_sgd_is_ryus_recursion():
    g = Recorded(smooth)
    data = spend(g, 500, family=Shift(bounds=(-0.3, 2)), optimizer=SGD(step=0.4, batch=100))
    theta, means = np.zeros(3), []
    for n, (x, used) in enumerate(zip(g.batches(100), path(data), strict=True), 1):
        assert used == pytest.approx(theta)
        means.append(weighted(x, theta).mean())
        gradient = weighted(x, theta) ** 2 @ (theta - x) / 100
        theta = np.clip(theta - 0.4 / n**0.5 * gradient, -0.3, 2)
    assert data.solution == pytest.approx(np.mean(means))


def test_saddle_point_mirror_descent_is_ryus_recursion():
    g = Recorded(lambda x: np.sort(x).T)
    method = {"objective": Minimax(step=3), "optimizer": Mirror(step=(0.6, 0.2), batch=100)}
    data = spend(g, 500, outputs=3, family=Gaussian(), **method)
    logs, b, dual = np.zeros((3, 3)), np.zeros(3), np.full(3, 1 / 3)
    for n, (x, used) in enumerate(zip(g.batches(100), path(data), strict=True), 1):
        assert used == pytest.approx(np.append(linalg.expm(logs), b))
        cov = linalg.expm(-logs)
        mean = cov @ b
        w = np.sort(x).T * stats.norm.pdf(x).prod(1) / stats.multivariate_normal(mean, cov).pdf(x)
        squares = dual @ w**2 / 100
        by_matrix = (x.T * squares) @ x - squares.sum() * (np.outer(mean, mean) + cov)
        logs, b = logs - 0.3 / n**0.5 * by_matrix, b - 0.2 / n**0.5 * squares @ (mean - x)
        dual = dual * np.exp(3 / n**0.5 * w.var(1, ddof=1))
        dual /= dual.sum()


@usually
def test_cross_entropy_is_the_weighted_mean_of_all_points(seed):
    """It is, unless a batch has such uneven weights that they are tempered."""
    g = Recorded(lambda x: -smooth(x))
    data = spend(g, 1000, objective="cross_entropy", optimizer=SAA(batch=200), seed=seed)
    thetas = path(data)
    weights = np.concatenate(
        [weighted(*pair) for pair in zip(g.batches(200), thetas, strict=True)]
    )[:800]
    assert thetas[-1] == pytest.approx(weights @ np.concatenate(g.calls)[:800] / weights.sum())
    assert data.solution < 0


@pytest.mark.parametrize("gradient", ["U1", "U2"])
@usually
def test_truncated_is_chens_recursion_point_by_point(gradient, seed):
    g = Recorded(smooth)
    optimizer = Truncated(step=2, radius=1, gradient=gradient, batch=1)
    thetas = path(spend(g, 120, optimizer=optimizer, seed=seed))
    theta, truncations = np.zeros(3), 0
    for n, (x,) in enumerate(g.batches(1)[1::2] if gradient == "U1" else g.batches(1), 1):
        require(thetas[n - 1] == pytest.approx(theta), f"Step {n} differs.")
        if gradient == "U1":
            u = (theta - x) * smooth(x) ** 2 * np.exp(theta @ theta / 2 - theta @ x)
        else:
            noise = x - theta
            u = -noise * smooth(x) ** 2 * np.exp(-2 * theta @ noise - theta @ theta)
        theta = theta - 2 / n**0.75 * u
        if theta @ theta > 1 + np.log1p(truncations):
            theta, truncations = np.zeros(3), truncations + 1
    assert truncations > 0


def test_the_window_averages_iterates_that_have_points_of_their_own():
    g = Recorded(smooth)
    thetas = path(spend(g, 2000, optimizer=Truncated(step=0.2, decay=1, window=0.2, batch=100)))
    iterates = [np.zeros(3)]
    for n, x in enumerate(g.batches(100)[1::2][:9], 1):
        theta = iterates[-1]
        iterates.append(theta - 0.2 / n * weighted(x, theta) ** 2 @ (theta - x) / 100)
    # The last p with p + τ/γ_p ≤ 9 is 4.
    assert thetas[9] == pytest.approx(np.mean(iterates[4:], axis=0))


def test_robust_has_the_manuals_step_and_mean():
    g = Recorded(lambda x: np.exp(x[:, 0]))
    method = {"family": Shift(bounds=(-0.5, 1)), "optimizer": Robust(batch=50, iterations=6)}
    thetas = path(spend(g, 512 + 600, d=1, **method))[:, 0]

    def gradients(theta, x):
        return np.exp(2 * x + theta**2 / 2 - theta * x) * (theta - x)

    on_grid = [
        gradients(theta, np.concatenate(g.calls)[50:562]) for theta in np.linspace(-0.5, 1, 5)
    ]
    bound = max(each.mean() ** 2 + each.var() / 50 for each in on_grid) ** 0.5
    step, iterates = np.sqrt((1 / np.arange(1, 7)).sum() / 6) / bound, [0.0]
    for x in g.batches(50, skipping=slice(50, 562))[1::2]:
        iterates.append(np.clip(iterates[-1] - step * gradients(iterates[-1], x).mean(), -0.5, 1))
    assert thetas == pytest.approx((np.cumsum(iterates) / np.arange(1, 8))[:6])


@pytest.mark.parametrize(("weights", "eta"), [(1, [1, 2, 3, 4]), ([1, 5], [1, 5, 5, 5])])
def test_iterations_carry_their_weights(weights, eta):
    g = Recorded(smooth)
    data = spend(g, 400, optimizer=SGD(step=0.3, batch=100, weights=weights))
    means = [weighted(*pair).mean() for pair in zip(g.batches(100), path(data), strict=True)]
    assert data.solution == pytest.approx(np.average(means, weights=eta))


def test_two_phases_estimate_from_the_frozen_proposal_alone():
    g = Recorded(smooth)
    data = spend(g, 3000, optimizer=SGD(step=0.3, batch=100, freeze_after=450))
    later = np.concatenate(g.calls)[450:]
    assert data.n == 2550
    assert data.solution == pytest.approx(weighted(later, path(data)[-1]).mean())


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: {"family": "gaussian", "optimizer": "sgd"}, "'saa', 'mirror'"),
        (lambda: {"family": Affine(), "optimizer": "robust"}, "'saa', 'mirror'"),
        (
            lambda: {"family": Mixture(["nominal", stats.t(3)]), "optimizer": "truncated"},
            "'saa', 'sgd', 'mirror', 'robust'",
        ),
        (lambda: {"family": "auto", "optimizer": "sgd"}, "own way"),
        (lambda: {"family": "auto", "optimizer": SAA(batch=10)}, "own way"),
        (lambda: {"family": "mixture", "objective": "minimax"}, "own way"),
        (lambda: {"objective": Minimax(step=1)}, "other half"),
        (lambda: {"objective": Minimax(weights=[1, 2])}, "does not fit"),
        (lambda: {"objective": Minimax(weights=0)}, "not positive"),
        (lambda: {"optimizer": SGD}, r"Give SGD\(\)"),
        (lambda: {"optimizer": "adam"}, "Choose from"),
        (lambda: {"family": 3}, "subclass of Family"),
        (lambda: {"optimizer": SGD(step=(1, 2))}, "one number"),
        (lambda: {"optimizer": SGD(step=-1)}, "above 0"),
        (lambda: {"optimizer": SGD(batch=0)}, "too small"),
        (lambda: {"optimizer": SGD(weights=[1, 0])}, "above 0"),
        (lambda: {"optimizer": Robust(batch=9, iterations=9)}, "bounded box"),
        (lambda: {"optimizer": Robust(iterations=9)}, "Give batch"),
        (lambda: {"optimizer": Truncated(decay=2)}, "at most 1"),
        (lambda: {"family": Shift(initial=[1, 2])}, "Give 3 numbers"),
        (lambda: {"family": Gaussian(initial=0)}, "not a parameter"),
        (lambda: {"proposal": Normal(3, loc=1)}, "initial="),
        (lambda: {"family": "gaussian", "d": 129}, "at most 128"),
    ],
)
def test_what_makes_no_sense_is_refused_before_any_evaluation(build, words):
    g = Recorded(smooth)
    with pytest.raises(ParameterError, match=words):
        spend(g, 100, **build())
    assert not g.calls
