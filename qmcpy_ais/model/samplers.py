"""Reading QMCPy's samplers. Each of their options is honoured or refused."""

import copy
import inspect
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import qmcpy as qp
from qmcpy.discrete_distribution.abstract_discrete_distribution import (
    AbstractIIDDiscreteDistribution,
)

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model import streams

# The name of the generating vector that a lattice has if its user has chosen none.
_DEFAULT_VECTOR = inspect.signature(qp.Lattice).parameters["generating_vector"].default
# A sampler without a seed draws 128 random bits as its entropy, and keeps no other sign of being
# unseeded. So a sampler whose entropy has more bits than this is taken to have no seed.
_MOST_SEED_BITS = 96
# These randomizations are replaced by others. Without a shift, a linear scramble leaves the first
# point at the origin. QMCPy's nested scramble depends on the order in which points are asked for,
# so a linear scramble with a permutation, which has the same variance, stands in (Matoušek 1998).
_STAND_INS = {"LMS": "LMS DS", "NUS": "LMS DP"}


def read_seed(sampler: Any) -> np.random.SeedSequence:
    """Return the seed of a sampler, without the count of the children that it has spawned."""
    return np.random.SeedSequence(sampler.entropy, spawn_key=sampler.spawn_key)


def first_draw(sampler: Any) -> int:
    """Return the number of the seed's child that a fresh run starts with.

    The number is random for unseeded IID points, which are to be new in each run.
    """
    unseeded = isinstance(sampler.entropy, int) and sampler.entropy.bit_length() > _MOST_SEED_BITS
    if unseeded and isinstance(sampler, AbstractIIDDiscreteDistribution):
        return int(sampler.rng.integers(2**40, 2**52))
    return streams.FIRST_DRAW


def has_default_vector(lattice: Any) -> bool:
    """Tell whether the user of a `qp.Lattice` has left its generating vector to QMCPy."""
    return bool(lattice.gen_vec_source == _DEFAULT_VECTOR)


def read_sampler(sampler: Any) -> streams.Stream:
    """Return a stream of the same kind of points as a sampler's, which the run can randomize."""
    if isinstance(sampler, AbstractIIDDiscreteDistribution):
        return streams.IID(sampler.d)
    _refuse_fixed_points(sampler)
    if isinstance(sampler, qp.DigitalNetB2):
        return _net(sampler)
    if isinstance(sampler, qp.Lattice):
        named = not has_default_vector(sampler)
        return streams.RankOne(sampler.gen_vec.astype(np.uint64), True, sampler.n_limit, named)
    if isinstance(sampler, qp.Kronecker):
        return streams.RankOne((sampler.gen_vec % 1 * 2.0**64).astype(np.uint64), False, 2**40)
    if hasattr(sampler, "type_bases_generating_matrices"):
        return _in_any_bases(sampler)
    raise ParameterError(
        f"The points of a {type(sampler).__name__} cannot be extended block by block. "
        "Use qp.DigitalNetB2, qp.Lattice, qp.Halton or qp.Kronecker."
    )


def _refuse_fixed_points(sampler: Any) -> None:
    """Raise an error if a sampler's points cannot be randomized anew."""
    name = type(sampler).__name__
    why = "the error bar comes from independent randomizations"
    if str(getattr(sampler, "randomize", True)).upper() == "FALSE":
        raise ParameterError(
            f"The {name} has randomize=False, but {why}. Leave randomize at its default; seed= "
            "makes a run repeat."
        )
    if getattr(sampler, "input_shift", None) is not None:
        raise ParameterError(
            f"The {name} has a shift of its own, but {why}. Leave shift out; seed= makes a run "
            "repeat."
        )
    for method in ("gen_samples", "_gen_samples"):
        if not getattr(sampler, method).__module__.startswith(("qmcpy.", "qmcpy_ais.")):
            raise ParameterError(
                f"The {name} makes its points by a {method} of its own, but {why}, which the run "
                "makes itself. Give its generating vector or matrices to one of QMCPy's samplers."
            )


def _net(sampler: Any) -> streams.Stream:
    """Return the stream for a digital net in base 2."""
    if sampler.alpha > 1 and sampler.randomize == "NUS":
        return streams.Interlaced(_columns(sampler), sampler.alpha)
    # A further scramble would undo the interlacing of a higher-order net.
    scrambled = sampler.alpha == 1 and sampler.randomize != "DS"
    if scrambled and sampler.gen_mats_source == "joe_kuo.6.21201.txt":
        return _sobol(tuple(sampler.dvec.tolist()))
    return streams.Net(_columns(sampler), scrambled)


def _columns(net: Any) -> Bits:
    """Return the columns of each replication's generating matrices, shape `(sets, m, d)`.

    Each column is one word, with its first digit in the top bit.
    """
    columns = net.gen_mats.swapaxes(1, 2).astype(np.uint64) << np.uint64(64 - net._t_curr)
    return np.ascontiguousarray(columns)


def sobol(d: int) -> streams.Stream:
    """Return the stream of QMCPy's default net."""
    return _sobol(tuple(range(d)))


@lru_cache(maxsize=8)
def _sobol(dims: tuple[int, ...]) -> streams.Stream:
    """Return a stream of Sobol's own matrices. Being triangular, they scramble ten times faster."""
    in_order = dims == tuple(range(len(dims)))
    net = qp.DigitalNetB2(len(dims) if in_order else np.array(dims), randomize="FALSE")
    return streams.Net(_columns(net), scrambled=True)


def _in_any_bases(sampler: Any) -> streams.Stream:
    """Return the stream for a Halton sequence, or for a digital net in other bases."""
    halton = sampler.type_bases_generating_matrices == "HALTON"
    if halton and sampler.randomize not in ("DS", "DP", "QRNG"):
        return streams.Halton(sampler.bases[0].astype(np.int64), min(sampler.n_limit, 2**32))
    twin = copy.copy(sampler)
    twin.randomize = _STAND_INS.get(sampler.randomize, sampler.randomize)
    twin.warn = False
    own = sampler.input_bases_generating_matrices
    several = own is not None and (np.ndim(own[0]) == 2 or own[1].ndim == 4)
    twin.no_replications = twin.no_replications or not several
    revised = halton or several or twin.randomize != sampler.randomize or sampler.replications > 1
    return streams.Spawned(_Spawner(twin), sampler.d, sampler.n_limit, revised)


@dataclass(frozen=True)
class _Spawner:
    """A `Spawned.make` that gets each randomization by spawning a child of a QMCPy sampler."""

    sampler: Any

    def __call__(self, seed: np.random.SeedSequence, number: int, index: range) -> Array:
        child = self.sampler._spawn(seed, self.sampler.d)
        points = child._gen_samples(index.start, index.stop, False, False)
        return points[number % len(points)]
