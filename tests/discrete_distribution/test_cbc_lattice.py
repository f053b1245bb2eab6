import itertools
import math
import pickle

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from judging import (
    usually,
)
from qmcpy.util import ParameterError
from scipy import special

import qmcpy_ais as qa
from qmcpy_ais.kernels.cbc import cbc_vector, next_prime, prime_vector

WEIGHTS = np.array([0.9, 0.5, 0.4, 0.1, 0.05])


def squared_error(vector, n, weights, smoothness):
    """The worst-case error by its definition, a point at a time."""
    power = 2 * smoothness
    bernoulli = [math.comb(power, k) * b for k, b in enumerate(special.bernoulli(power))]
    scale = -((-4 * np.pi**2) ** smoothness) / math.factorial(power)
    points = np.outer(np.arange(n), vector) % n / n
    return (1 + weights[: len(vector)] * scale * np.polyval(bernoulli, points)).prod(1).mean() - 1


def interplay(vector, candidate, n, smoothness):
    """What a further component adds to the error, beyond its own projection."""
    parts = squared_error(vector, n, WEIGHTS, smoothness)
    parts += squared_error([candidate], n, WEIGHTS[len(vector) :], smoothness)
    return squared_error([*vector, candidate], n, WEIGHTS, smoothness) - parts


def assert_each_component_is_best(vector, sizes, candidates, smoothness):
    top = sizes[-1]
    for j in range(1, len(vector)):
        added = np.array(
            [[interplay(vector[:j], z, n, smoothness) for n in sizes] for z in candidates]
        )
        scores = dict(zip(candidates, (added / added.min(0)).sum(1), strict=True))
        unused = [z for z in candidates if z not in vector[:j] and top - z not in vector[:j]]
        assert scores[vector[j]] == pytest.approx(min(scores[z] for z in unused), rel=1e-4)


@pytest.mark.parametrize(
    ("smoothness", "m_min", "m_max"), [(1, 7, 7), (1, 3, 8), (2, 4, 7), (3, 5, 6)]
)
def test_embedded_search_equals_brute_force(smoothness, m_min, m_max):
    vector = (cbc_vector(5, m_min, m_max, WEIGHTS, smoothness) % 2**m_max).tolist()
    sizes = [2**m for m in range(m_min, m_max + 1)]
    assert_each_component_is_best(vector, sizes, range(1, 2**m_max, 2), smoothness)


@pytest.mark.parametrize(("smoothness", "n"), [(1, 101), (2, 41), (2, 191)])
def test_prime_search_equals_brute_force(smoothness, n):
    vector = prime_vector(5, n, WEIGHTS, smoothness).tolist()
    assert_each_component_is_best(vector, [n], range(1, n), smoothness)


@pytest.mark.parametrize("smoothness", [2, 3, 4])
@usually
def test_search_survives_errors_far_below_rounding(smoothness, seed):
    """In two dimensions the error is a sum of positive terms over the dual lattice."""
    n, power = 2**16, 2 * smoothness
    residues = np.arange(1, n)
    aliased = (special.zeta(power, residues / n) + special.zeta(power, 1 - residues / n)) / n**power

    def error(z):
        return aliased @ aliased[residues * int(z) % n - 1]

    found = error(cbc_vector(2, 16, 16, smoothness=smoothness)[1])
    assert found < 1e-15
    assert found < min(
        error(z) for z in 2 * np.random.default_rng(seed).integers(n // 2, size=300) + 1
    )


def test_components_do_not_repeat_under_small_weights():
    vector = cbc_vector(200, 4, 8)
    residues = vector[:64] % 256
    assert len(set(np.minimum(residues, 256 - residues))) == 64  # all that there are
    assert len(set(vector)) == 200


@pytest.mark.parametrize(("weight", "order"), [(0, 2), (1e-200, 2), (1e6, 4)])
@usually
def test_extreme_weights_serve_the_projections_that_they_ask_for(weight, order, seed):
    """Tiny weights ask only for good pairs of coordinates, and huge ones for all four at once."""

    def error(vector):
        parts = itertools.combinations(vector.astype(int), order)
        return sum(squared_error(part, 2**10, np.full(4, max(weight, 1)), 2) for part in parts)

    others = 2 * np.random.default_rng(seed).integers(2**9, size=(100, 4)) + 1
    found = error(qa.CBCLattice(4, weights=weight, m_min=10, m_max=10).gen_vec[0])
    assert found < np.quantile([error(other) for other in others], 0.1)


@given(st.integers(0, 5000))
def test_next_prime(least):
    primes = (n for n in range(max(least, 3), 6000) if all(n % k for k in range(2, n)))
    assert next_prime(least) == next(primes)


@given(
    d=st.integers(1, 9),
    replications=st.sampled_from([None, 1, 3]),
    seed=st.integers(0, 99),
    order=st.sampled_from(["RADICAL INVERSE", "natural", "GRAY", "LINEAR"]),
    m=st.integers(1, 9),
)
def test_points_are_those_of_qmcpy(d, replications, seed, order, m):
    ours = qa.CBCLattice(d, replications, seed, order=order, m_max=9)
    theirs = qp.Lattice(d, replications, seed, generating_vector=ours.gen_vec, order=order, m_max=9)
    assert (ours.n_limit, ours.gen_vec.shape, ours.gen_vec.dtype) == (2**9, (1, d), np.uint64)
    for start in (0, 2 ** (m - 1)):
        np.testing.assert_allclose(ours(start, 2**m), theirs(start, 2**m), rtol=0, atol=4e-16)


def test_any_range_is_a_slice_of_the_sequence():
    lattice = qa.CBCLattice(3, seed=7, m_max=10)
    np.testing.assert_array_equal(lattice(37, 801), lattice(1024)[37:801])


def test_the_last_point_is_exact():
    lattice = qa.CBCLattice(2, seed=7)
    expected = (lattice.shift - lattice.gen_vec / 2**30) % 1
    np.testing.assert_allclose(lattice(2**30 - 1, 2**30), expected, rtol=0, atol=4e-16)


def test_spawn_and_pickle():
    lattice = qa.CBCLattice(3, 2, 7, weights=[1, 0.5, 0.2], smoothness=1, m_max=10)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lattice))(8), lattice(8))
    fewer, same, more = lattice.spawn(3, [2, 3, 5])
    assert type(more) is qa.CBCLattice and more(8).shape == (2, 8, 5) and more.n_limit == 2**10
    np.testing.assert_array_equal(more.gen_vec[:, :3], lattice.gen_vec)
    np.testing.assert_array_equal(fewer.gen_vec, lattice.gen_vec[:, :2])
    assert (same.shift != lattice.shift).all()


@usually
def test_gains_digits_on_a_smooth_periodic_integrand(seed):
    def rmse(lattice):
        u = lattice(2**14)
        values = np.exp(u - np.sin(2 * np.pi * u) / (2 * np.pi)) * (1 - np.cos(2 * np.pi * u))
        return np.sqrt(np.mean((values.prod(-1).mean(-1) / (np.e - 1) ** 6 - 1) ** 2))

    assert rmse(qa.CBCLattice(6, 8, seed)) < min(1e-4, rmse(qp.Lattice(6, 8, seed)) / 10)


@pytest.mark.slow
@usually
def test_qmcpy_criterion_goes_past_two_to_the_twenty(seed):
    integrand = qp.CustomFun(qp.Uniform(qa.CBCLattice(2, seed=seed)), lambda u: np.exp(u.sum(-1)))
    solution, data = qp.CubQMCLatticeG(integrand, abs_tol=1e-9).integrate()
    assert data.n_total > 2**20
    assert abs(solution - (np.e - 1) ** 2) < 1e-9


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"dimension": 0}, "dimension"),
        ({"dimension": [0, 2]}, "dimension"),
        ({"replications": 0}, "replications"),
        ({"randomize": "LMS"}, "randomize"),
        ({"randomize": False, "replications": 2}, "all be the same"),
        ({"order": "random"}, "order"),
        ({"smoothness": 1.5}, "smoothness"),
        ({"smoothness": 5}, "at most 4"),
        ({"m_max": 40}, "at most 26"),
        ({"m_min": 12, "m_max": 10}, "at most 10"),
        ({"weights": [1, 2]}, "3 coordinates"),
        ({"weights": -1}, "0 or more"),
        ({"weights": np.nan}, "finite"),
        ({"weights": 1e200}, "too large"),
    ],
)
def test_bad_input_is_named(options, named):
    with pytest.raises(ParameterError, match=named):
        qa.CBCLattice(**{"dimension": 3, **options})
