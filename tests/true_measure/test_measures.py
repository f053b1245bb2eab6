"""The densities as QMCPy measures: on their own, and as another measure's sampler."""

import pickle
from functools import partial

import numpy as np
import pytest
import qmcpy as qp
from criteria import every_criterion
from judging import (
    usually,
)
from numpy.testing import assert_allclose, assert_array_equal
from qmcpy.util import ParameterError
from scipy import stats

import qmcpy_ais as qa

# For each measure: how to make it, its target, and the mean of `cosine` under the target.
CASES = {
    "drift": (partial(qa.DriftedBrownianMotion, drift=0.5), qp.BrownianMotion, np.exp(-0.5)),
    "power": (partial(qa.PowerMeasure, power=-0.3), qp.Uniform, np.sin(1)),
    "sine": (qa.SineMeasure, qp.Uniform, np.sin(1)),
    "normal": (qa.HeavyTailMeasure, qp.Gaussian, np.exp(-0.5)),
    "logistic": (partial(qa.HeavyTailMeasure, density="logistic"), qp.Gaussian, np.exp(-0.5)),
    "t": (partial(qa.HeavyTailMeasure, density="t"), qp.Gaussian, np.exp(-0.5)),
    "gamma": (partial(qa.HeavyTailMeasure, density="gamma"), None, 0.5),
}
every_measure = pytest.mark.parametrize("name", CASES)


def cosine(x):
    return np.cos(x[..., -1])


def net(d, **options):
    return qp.DigitalNetB2(d, seed=7, **options)


def nested(name, sampler, g=cosine, shape=()):
    make, target, _ = CASES[name]
    if target is None:  # QMCPy has no exponential measure that takes another as its sampler
        return qp.CustomFun(qp.Lebesgue(make(sampler)), lambda x: g(x) * np.exp(-x.sum(-1)), shape)
    return qp.CustomFun(target(make(sampler)), g, shape)


@every_measure
@every_criterion
@usually
def test_as_a_sampler_under_every_criterion(name, criterion, sampler, tolerance, seed):
    integrand = nested(name, sampler(2, seed=seed))
    solution, _ = criterion(integrand, abs_tol=tolerance, n_limit=2**20).integrate()
    assert abs(solution - CASES[name][2]) <= tolerance


@every_measure
def test_vector_outputs_and_replications(name):
    both = nested(
        name, net(2, replications=3), lambda x: np.stack([cosine(x), 1 + 0 * cosine(x)]), 2
    )
    assert_allclose(both(2**12).mean(-1).T, [[CASES[name][2], 1]] * 3, atol=3e-3)


@every_measure
def test_weighted_samples_have_the_nominal_law(name):
    x, weight = CASES[name][0](net(3, replications=2)).weighted_samples(2**13)
    assert x.shape == (2, 2**13, 3)
    assert_allclose((weight * cosine(x)).mean(-1), CASES[name][2], atol=3e-3)


@every_measure
def test_density_and_jacobian_agree_with_the_map(name):
    measure = CASES[name][0](net(2))
    u = 0.05 + 0.9 * measure.discrete_distrib(16)
    x, jacobian = measure._jacobian_transform_r(u, True)
    slopes = [measure._transform(u + h) - measure._transform(u - h) for h in 1e-6 * np.eye(2)]
    assert_allclose(jacobian, abs(np.linalg.det(np.stack(slopes, -1) / 2e-6)), rtol=1e-6)
    assert_allclose(measure._weight(x) * jacobian, 1, rtol=1e-10)


@every_measure
def test_corners_of_the_cube_are_finite(name):
    corners = np.array([[0, 0, 0], [0, 1, 0.5], [1, 1, 1], [1e-300, 1 - 1e-16, 1e-17]])
    assert np.isfinite(nested(name, net(3)).f(corners)).all()


@every_measure
@pytest.mark.parametrize(("replications", "shape"), [(None, (1,)), (1, (1, 1))])
def test_axes_of_length_one_are_kept(name, replications, shape):
    x, jacobian = CASES[name][0](net(1, replications=replications))(1, return_weights=True)
    assert (x.shape, jacobian.shape) == ((*shape, 1), shape)


@every_measure
def test_spawn_and_pickle(name):
    measure = CASES[name][0](net(2))
    assert_array_equal(pickle.loads(pickle.dumps(measure))(8), measure(8))
    assert type(measure).__name__ in repr(measure)
    same, larger = measure.spawn(2, dimensions=[2, 4])
    assert not np.array_equal(same(8), measure(8))
    u = net(4)(8)
    assert_array_equal(same._transform(u[:, :2]), measure._transform(u[:, :2]))
    assert_allclose(larger._transform(u), CASES[name][0](net(4))._transform(u))


def test_as_a_target_a_measure_is_its_own_law():
    for sampler in (net(2), qp.Uniform(net(2))):
        product = qp.CustomFun(qa.PowerMeasure(sampler, [1, 3]), lambda x: x.prod(-1))
        assert product(2**12).mean() == pytest.approx(2 / 3 * 4 / 5, abs=1e-3)


def test_the_density_is_zero_outside_the_cube():
    assert_allclose(qa.PowerMeasure(net(1), 1)._weight(np.array([[-1], [0.25], [2]])), [0, 0.5, 0])


def test_measures_chain():
    motion = qa.DriftedBrownianMotion(qa.SineMeasure(qp.Lattice(2, seed=7), order=4), 0.5)
    x, weight = motion.weighted_samples(2**13)
    assert np.mean(weight * cosine(x)) == pytest.approx(np.exp(-0.5), abs=1e-9)
    assert_allclose(qp.CustomFun(qp.BrownianMotion(motion), cosine)(2**13), weight * cosine(x))


def test_heavy_tails_integrate_what_a_gaussian_cannot():
    volume = qp.Lebesgue(qa.HeavyTailMeasure(qp.Lattice(1, seed=7), "t", 1))
    density = qp.CustomFun(volume, lambda x: stats.t.pdf(x[..., 0], 5))
    assert_allclose(density.f(np.array([[1e-60], [0.3], [1 - 1e-16]])), 1)


@pytest.mark.parametrize("decomp_type", ["PCA", "Cholesky", "BrownianBridge"])
def test_a_constant_drift_gives_the_paths_of_qmcpy(decomp_type):
    options = {"t_final": 2, "initial_value": 3, "diffusion": 0.25, "decomp_type": decomp_type}
    ours = qa.DriftedBrownianMotion(net(8), 1.5, **options)
    theirs = qp.BrownianMotion(net(8), drift=1.5, **options)
    assert_allclose(ours(16), theirs(16))
    assert_allclose(ours._weight(ours(16)), theirs._weight(theirs(16)))
    assert_allclose(ours.mean, theirs.mean)
    assert_allclose(ours.covariance, theirs.covariance)


def test_a_drift_that_changes_keeps_its_mean_path_when_spawned():
    motion = pickle.loads(pickle.dumps(qa.DriftedBrownianMotion(net(4), lambda t: 2 * t)))
    assert_allclose(motion._transform(np.full((1, 4), 0.5))[0], motion.time_vec**2)
    assert_allclose(motion.spawn(1, dimensions=[8])[0].mean[1::2], motion.time_vec**2)


def test_long_paths_have_weights_but_no_density():
    motion = qa.DriftedBrownianMotion(net(1024), 1)
    paths, weight = motion.weighted_samples(16)
    assert_allclose(weight, np.exp(0.5 - paths[:, -1]))
    with pytest.raises(ParameterError, match="DriftShifted"):
        qp.CustomFun(qp.BrownianMotion(motion), cosine)(16)


@pytest.mark.parametrize(
    ("build", "cure"),
    [
        (lambda: qa.SineMeasure(3), "DigitalNetB2"),
        (lambda: qa.SineMeasure(net(2), order=0), "order=0.*from 1 to 8"),
        (lambda: qa.SineMeasure(qp.Gaussian(net(2)))(4), "plain sampler"),
        (lambda: qa.PowerMeasure(net(2), [1, -2]), "above -1"),
        (lambda: qa.PowerMeasure(net(2), [1, 2]).spawn(1, dimensions=[3]), "list of 3"),
        (lambda: qa.HeavyTailMeasure(net(2), "sine"), "'normal', 'logistic'"),
        (lambda: qa.HeavyTailMeasure(net(2), "normal", 0.5), "above 1"),
        (lambda: qa.HeavyTailMeasure(net(600))(4, return_weights=True), "weighted_samples"),
        (lambda: qa.DriftedBrownianMotion(net(2), 1, diffusion=0), "above 0"),
        (lambda: qa.DriftedBrownianMotion(net(2), "up"), "one number"),
    ],
)
def test_bad_input_is_refused(build, cure):
    with pytest.raises(ParameterError, match=cure):
        build()
