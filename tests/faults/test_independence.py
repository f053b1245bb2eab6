"""Replications are independent of each other and of the model, and are what the sampler says."""

import itertools
import multiprocessing
import os
import random
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy

import numpy as np
import pytest
import qmcpy as qp
from long_runs import bits, run
from ordinary import assert_right, net, solve
from qmcpy.util import ParameterError
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.model.samplers import read_sampler

SEED = np.random.SeedSequence(7)
MODULE_GENERATOR = np.random.default_rng(1)


def module_noise(n):
    return MODULE_GENERATOR.random(n)


NOISES = {
    "generator": lambda: np.random.default_rng(1).random,
    "legacy": lambda: np.random.RandomState(1).random_sample,
    "python": lambda: lambda n, rng=random.Random(1): [rng.random() for _ in range(n)],  # noqa: B008
    "numpy's own": lambda: lambda n: np.random.random(n),  # noqa: NPY002
    "a module's": lambda: module_noise,
    "scipy": lambda: stats.uniform().rvs,
}


@pytest.fixture
def pool():
    run()  # so that the workers inherit the kernels
    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:
        yield pool


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
class TestOnProcesses:
    @pytest.mark.parametrize("name", NOISES)
    def test_no_two_calls_share_their_noise(self, name, pool, tmp_path):
        noise, log = NOISES[name](), tmp_path / "calls"

        def g(x):
            values = np.array(noise(len(x)))
            with log.open("a") as file:
                print(os.getpid(), values[0], file=file)
            return values

        data = run(g, executor=pool, n_limit=2**17)
        calls = np.loadtxt(log)
        # The first call of each worker shows that the model is noisy, and is made again.
        kept = np.delete(calls, np.unique(calls[:, 0], return_index=True)[1], axis=0)
        assert len(np.unique(kept[:, 1])) == len(kept) > 5
        assert abs(data.solution - 0.5) < 2 * data.comb_bound_diff < 0.1

    def test_a_model_that_copies_its_generator_keeps_its_common_numbers(self, pool):
        rng = np.random.default_rng(1)

        def g(x):
            return np.exp(x[:, 0]) * deepcopy(rng).random()

        assert bits(run(g, executor=pool)) == bits(run(g))


@pytest.mark.parametrize("child", range(3))
def test_the_points_are_independent_of_a_spawned_generator(child):
    root = np.random.SeedSequence(7)
    rng = np.random.default_rng(root.spawn(3)[child])
    measure = qp.Uniform(qp.IIDStdUniform(1, seed=root))
    product = qp.CustomFun(measure, lambda x: x[:, 0] * rng.random(len(x)))
    assert_right(product, 1 / 4, abs_tol=0.02)


def test_unseeded_iid_points_are_new_in_each_run_and_such_a_run_resumes():
    f = qp.Keister(qp.IIDStdUniform(2))
    first, second = solve(f, abs_tol=0.05), solve(f, abs_tol=0.05)
    assert first.solution != second.solution
    assert not np.array_equal(first.draws(5), second.draws(5))
    assert solve(f, first, abs_tol=0.05).solution == first.solution


def test_seeded_iid_points_repeat():
    f = qp.Keister(qp.IIDStdUniform(2, seed=7))
    assert solve(f, abs_tol=0.05).solution == solve(f, abs_tol=0.05).solution


def points(sampler, copies=range(1), index=range(64)):
    return read_sampler(sampler).uniforms(SEED, copies, index, frozenset(range(sampler.d)))


VECTORS = np.array([[1, 19], [1, 27], [1, 1]], dtype=np.uint64)
MATRICES = qp.DigitalNetB2(4, randomize="FALSE").gen_mats[0, [[0, 1], [0, 2], [0, 3]]]
SEVERAL = {
    "lattice": lambda rows: qp.Lattice(2, len(rows), generating_vector=VECTORS[rows], m_max=10),
    "kronecker": lambda rows: qp.Kronecker(
        2, len(rows), generating_vector=(VECTORS[rows] + 1) ** 0.5
    ),
    "net": lambda rows: qp.DigitalNetB2(2, len(rows), None, "DS", MATRICES[rows], msb=True),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_each_replication_has_its_own_vector_or_matrices(name):
    together = points(SEVERAL[name]([0, 1, 2]), range(1, 5))
    for copy, own in enumerate(together, 1):
        alone = points(SEVERAL[name]([copy % 3]), range(copy, copy + 1))
        np.testing.assert_array_equal(own, alone[0])
    assert not np.array_equal(together, points(SEVERAL[name]([0]), range(1, 5)))


def test_nested_scrambling_gives_an_interlaced_net_its_half_order():
    """For order 2 the error falls like n^−2.5, and with a digital shift alone like n^−2."""

    def error(randomize, n):
        u = points(net(1, alpha=2, randomize=randomize), range(200), range(n))[..., 0]
        return np.sqrt(np.mean(((u * np.exp(u)).mean(1) - 1) ** 2))

    assert error("NUS", 2**9) < error("NUS", 2**3) / 2 ** (6 * 2.25)
    assert error("NUS", 2**9) < error("DS", 2**9) / 3


RANDOMIZATIONS = ["LMS DP", "LMS DS", "LMS", "DP", "DS", "NUS"]


@pytest.mark.parametrize("randomize", RANDOMIZATIONS)
def test_faures_points_are_uniform_and_extend_to_a_net(randomize):
    sampler = qp.Faure(3, seed=7, randomize=randomize)
    u = np.hstack([points(sampler, range(2), part) for part in (range(9), range(9, 27))])
    assert u[:, 0].min() > 1e-9 and not np.array_equal(*u)
    for cells in (27 * u[0, :, 0], np.floor(3 * u[0]) @ [1, 3, 9]):
        assert sorted(cells.astype(int)) == list(range(27))


def test_halton_takes_each_kind_of_randomization():
    samplers = [qp.Halton(2, seed=7, randomize=kind) for kind in ("LMS DP", "DP", "DS", "QRNG")]
    for first, second in itertools.combinations(map(points, samplers), 2):
        assert not np.array_equal(first, second)
    for sampler in samplers:
        assert_right(qp.Keister(sampler), qp.Keister.get_exact_value(2), abs_tol=0.02)


class Mirrored(qp.Lattice):
    def _gen_samples(self, *args, **keywords):
        return 1 - super()._gen_samples(*args, **keywords)


@pytest.mark.parametrize(
    ("sampler", "cause"),
    [(lambda: qp.Kronecker(2, shift=[0.1, 0.2]), "shift"), (lambda: Mirrored(2), "_gen_samples")],
)
def test_points_that_the_user_has_fixed_are_refused(sampler, cause):
    with pytest.raises(ParameterError, match=f"{cause} of its own"):
        qa.CubQMCAdaptiveIS(qp.Keister(sampler()))
