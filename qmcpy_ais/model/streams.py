"""Randomized point sequences, any part of which can be made on its own.

A copy is one independent randomization of a sequence.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence
from numpy.typing import NDArray

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.kernels import points

# `SeedSequence.spawn` numbers its children from 0, and a user's model may draw from those. So the
# children of a run are numbered from here on.
FIRST_DRAW = 2**30
# The number of the seed's child that is used to learn a proposal, so that later runs can use the
# sampler's own points.
TUNING = 2**31 + 1

# The random words for each coordinate of a net: a digital shift, and 32 digits of a scramble.
_NET_WORDS = 33
# The random words for each coordinate of a Halton sequence, as `points.halton_points` needs.
_HALTON_WORDS = 66


def child(seed: SeedSequence, index: int) -> SeedSequence:
    """Return the child that `seed.spawn` would number `index`, whatever was spawned before."""
    return SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, index))


class Stream(ABC):
    """A sequence in the open unit cube, with independent randomizations numbered from 0.

    Attributes:
        limit: The most points that one randomization has.
        best_rate: An error that falls faster than n^(−best_rate) is put down to luck.
    """

    limit: float
    best_rate: ClassVar[float] = 1.25

    @property
    def is_revised(self) -> bool:
        """Whether files before format 3 have other points for the same sampler.

        Their estimates still hold, but the new points do not extend their stages or journals.
        """
        return False

    @abstractmethod
    def uniforms(
        self, seed: SeedSequence, copies: range, index: range, periodic: frozenset[int]
    ) -> Array:
        """Return points `index` of the randomizations `copies`, shape `(copies, index, d)`.

        A lattice takes the baker transform in each coordinate that is not in `periodic`.
        """


def _random_words(seed: SeedSequence, copies: range, *shape: int) -> Bits:
    """Return random words for each copy. They do not depend on which other copies are asked for."""
    source = PCG64(seed)
    if copies.start:
        source.advance(copies.start * math.prod(shape))
    return source.random_raw((len(copies), *shape))


@dataclass(frozen=True, eq=False)
class Net(Stream):
    """A base-2 digital sequence with a digital shift and, usually, a linear scramble.

    `columns` has the shape `(sets, m, d)`. The randomizations take those sets of matrices in turn.
    """

    columns: Bits
    scrambled: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "limit", 2 ** self.columns.shape[1])

    @property
    def is_revised(self) -> bool:
        return len(self.columns) > 1

    def uniforms(
        self, seed: SeedSequence, copies: range, index: range, periodic: frozenset[int]
    ) -> Array:
        d = self.columns.shape[2]
        out = np.empty((len(copies), len(index), d))
        used = np.empty(((index.stop - 1).bit_length(), d), np.uint64)
        words = _random_words(seed, copies, _NET_WORDS, d)
        points.net_copies(self.columns, copies.start, words, self.scrambled, used, index.start, out)
        return out


@dataclass(frozen=True, eq=False)
class Interlaced(Stream):
    """A net whose digits are scrambled first and then interlaced, `order` coordinates into one.

    In this order of steps, the net keeps the half order of convergence that scrambling adds (Dick
    2011). `columns` is as for `Net`.
    """

    columns: Bits
    order: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "limit", 2 ** self.columns.shape[1])

    @property
    def is_revised(self) -> bool:
        return True

    def uniforms(
        self, seed: SeedSequence, copies: range, index: range, periodic: frozenset[int]
    ) -> Array:
        width = self.columns.shape[2]
        d = width // self.order
        used = (index.stop - 1).bit_length()  # the number of columns that these points need
        out = np.empty((len(copies), len(index), d))
        scrambled = np.empty((used, width), np.uint64)
        interlaced = np.empty((used, d), np.uint64)
        all_words = _random_words(seed, copies, _NET_WORDS, width)
        for copy, words, block in zip(copies, all_words, out, strict=True):
            points.scramble(self.columns[copy % len(self.columns)], words[1:], scrambled)
            points.interlace(scrambled, interlaced)
            points.net_points(interlaced, words[0, :d], index.start, block)
        return out


@dataclass(frozen=True, eq=False)
class RankOne(Stream):
    """A lattice sequence (`radical`) or a Kronecker sequence, shifted modulo 1.

    A vector that the user has not `named` may give way to one that is built for the integrand.
    The randomizations take the rows of `vectors` in turn.
    """

    vectors: Bits
    radical: bool
    limit: float
    named: bool = True
    best_rate: ClassVar[float] = 1.75

    @property
    def vector(self) -> Bits:
        """The generating vector of the first randomization."""
        return self.vectors[0]

    @property
    def is_revised(self) -> bool:
        return len(self.vectors) > 1

    def uniforms(
        self, seed: SeedSequence, copies: range, index: range, periodic: frozenset[int]
    ) -> Array:
        fold = np.ones_like(self.vector)
        fold[list(periodic)] = 0
        out = np.empty((len(copies), len(index), fold.size))
        shifts = _random_words(seed, copies, fold.size)
        for copy, shift, block in zip(copies, shifts, out, strict=True):
            vector = self.vectors[copy % len(self.vectors)]
            points.rank_one_points(vector, shift, fold, self.radical, index.start, block)
        return out


@dataclass(frozen=True, eq=False)
class Halton(Stream):
    """The Halton sequence with a linear scramble and a digital shift."""

    bases: NDArray[np.int64]
    limit: float

    def uniforms(
        self, seed: SeedSequence, copies: range, index: range, periodic: frozenset[int]
    ) -> Array:
        out = np.empty((len(copies), len(index), self.bases.size))
        all_words = _random_words(seed, copies, _HALTON_WORDS, self.bases.size)
        for words, block in zip(all_words, out, strict=True):
            points.halton_points(self.bases, words, index.start, block)
        return out


@dataclass(frozen=True, eq=False)
class Spawned(Stream):
    """Any other extensible sampler: `make(seed, copy, index)` gives a randomization's points."""

    make: Callable[[SeedSequence, int, range], Array]
    d: int
    limit: float
    revised: bool = False

    @property
    def is_revised(self) -> bool:
        return self.revised

    def uniforms(
        self, seed: SeedSequence, copies: range, index: range, periodic: frozenset[int]
    ) -> Array:
        blocks = [self.make(child(seed, copy), copy, index) for copy in copies]
        return np.clip(blocks, 2.0**-54, 1 - 2.0**-53)


@dataclass(frozen=True, eq=False)
class IID(Stream):
    """IID points. They need no replications, so there is only copy 0."""

    d: int
    limit: float = np.inf

    def uniforms(
        self, seed: SeedSequence, copies: range, index: range, periodic: frozenset[int]
    ) -> Array:
        source = PCG64(seed)
        source.advance(index.start * self.d)
        return Generator(source).random((1, len(index), self.d))
