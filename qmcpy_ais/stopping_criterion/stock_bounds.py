"""Foreseeing the error bound on which one of QMCPy's own criteria will stop, from a short pilot.

The sampler tells which criterion is to come. Its bound may be far above the true error, and it is
the bound that sets the length of the run.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import qmcpy as qp
from numpy.random import SeedSequence

from qmcpy_ais.arrays import Array
from qmcpy_ais.discrete_distribution.embedded_lattice import EmbeddedLattice
from qmcpy_ais.estimation.forecast import HALF_WIDTH, MONTE_CARLO_RATE
from qmcpy_ais.estimation.important_points import ValueRange
from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.kernels.cbc import next_prime
from qmcpy_ais.model.samplers import read_sampler
from qmcpy_ais.model.streams import IID
from qmcpy_ais.proposals import Chain
from qmcpy_ais.stopping_criterion.copy_rules import CopyRules

# The guaranteed criteria start on this number of points, and so do the Monte Carlo criteria.
FIRST_POINTS = 2**10
# A bound's rate comes from the pilot's points, and from this many times fewer.
_SHORTER = 4
# The guaranteed criteria read the coefficients that this many times fewer points already resolve.
_FORESIGHT = 16
# Their bound is this multiple of the sum of those coefficients, over the number of points.
_FUDGE = 5
# The greatest rate that is taken to last, for a bound from the coefficients.
_MOST_RATE = 3.0
# The rate of a bound from a spread, where the pilot's own rate would be mostly noise.
_SPREAD_RATE = 1.0
# The randomizations in a pilot whose spread gives the bound.
_COPIES = 16
# The least m of a pilot's copy rule.
_LEAST_PRIME = 7


class Bound(NamedTuple):
    """This is a criterion's bound as a power of n. Each array has an entry for each output.

    Attributes:
        mean: The pilot's estimate.
        n: The criterion's evaluations up to which the pilot shows the bound.
        width: The bound at that number.
        rate: The rate at which it falls.
        met: The range of the pilot's values.
    """

    mean: Array
    n: int
    width: Array
    rate: Array
    met: ValueRange

    @property
    def is_flat(self) -> bool:
        """Whether an output had one value only."""
        return bool((self.met.low == self.met.high).any())

    def at(self, n: float) -> Array:
        """Return the bound that is foreseen for `n` evaluations."""
        return self.width * (self.n / n) ** self.rate


class Gauge(ABC):
    """A gauge measures the bound of one kind of criterion, on points that no run will use."""

    def cost(self, count: int) -> int:
        """Return the evaluations of a pilot that is asked for this power of 2."""
        return count

    @abstractmethod
    def measure(self, wrapper: Reweighted, count: int) -> Bound:
        """Measure a wrapper's bound by a pilot."""


def gauge_for(sampler: Any, seed: SeedSequence) -> Gauge:
    """Return the gauge of the criterion that usually goes with a sampler."""
    if isinstance(sampler, EmbeddedLattice):
        return _CopyRuleGauge(sampler.d)
    if sampler.no_replications and isinstance(sampler, qp.Lattice | qp.DigitalNetB2):
        return _CoefficientGauge(seed, qp.fftbr if isinstance(sampler, qp.Lattice) else qp.fwht)
    return _VarianceGauge(seed) if isinstance(read_sampler(sampler), IID) else _SpreadGauge(seed)


@dataclass(frozen=True)
class _CoefficientGauge(Gauge):
    """This is for `CubQMCLatticeG` and `CubQMCNetG` (Hickernell and Jiménez Rugama 2016).

    Their bound at n points sums the coefficients from rank n/32 to n/16. Each is the lesser of two
    that n/32 points would confuse, and so n/16 points show them.
    """

    seed: SeedSequence
    transform: Callable[[Array], Any]

    def measure(self, wrapper: Reweighted, count: int) -> Bound:
        values = _values(wrapper, self.seed, 1, count)[:, 0]
        short, width = self._width(values[:, : count // _SHORTER]), self._width(values)
        rate = np.clip(np.log(short / width) / np.log(_SHORTER), MONTE_CARLO_RATE, _MOST_RATE)
        return Bound(values.mean(1), _FORESIGHT * count, width, rate, _range_of(wrapper, values))

    def _width(self, values: Array) -> Array:
        outputs, count = values.shape
        pairs = abs(self.transform(values)).reshape(outputs, 2, -1) / np.sqrt(count)
        return _FUDGE * pairs.min(1).sum(1) / (_FORESIGHT * count) + np.finfo(float).tiny


@dataclass(frozen=True)
class _SpreadGauge(Gauge):
    """This is for `CubQMCRepStudentT`, whose bound is the spread of its randomizations."""

    seed: SeedSequence

    def measure(self, wrapper: Reweighted, count: int) -> Bound:
        values = _values(wrapper, self.seed, _COPIES, count // _COPIES)
        width = HALF_WIDTH * values.mean(2).std(1, ddof=1) / np.sqrt(_COPIES)
        rate = np.full_like(width, _SPREAD_RATE)
        return Bound(values.mean((1, 2)), count, width, rate, _range_of(wrapper, values))


@dataclass(frozen=True)
class _VarianceGauge(Gauge):
    """This is for the Monte Carlo criteria, whose bound follows from the variance."""

    seed: SeedSequence

    def measure(self, wrapper: Reweighted, count: int) -> Bound:
        values = _values(wrapper, self.seed, 1, count)[:, 0]
        # The variance holds for any length, but a longer run may meet larger values.
        n = _FORESIGHT * count
        width = HALF_WIDTH * values.std(1) / np.sqrt(n)
        rate = np.full_like(width, MONTE_CARLO_RATE)
        return Bound(values.mean(1), n, width, rate, _range_of(wrapper, values))


@dataclass(frozen=True)
class _CopyRuleGauge(Gauge):
    """This is for `CubQMCEmbeddedLattice`, whose bound follows from Sloan and Joe's estimate."""

    d: int

    def cost(self, count: int) -> int:
        return next_prime(max(count >> self.d, _LEAST_PRIME)) << self.d

    def measure(self, wrapper: Reweighted, count: int) -> Bound:
        n = self.cost(count)
        rule = CopyRules(wrapper, "SINE").apply(n >> self.d)
        width = 2 * np.sqrt(self.d) * rule.error + rule.rounding
        return Bound(rule.value, n, width, np.full_like(width, _SPREAD_RATE), rule.plain)


def _values(wrapper: Reweighted, seed: SeedSequence, copies: int, n: int) -> Array:
    """Evaluate a wrapper as its criterion would. The shape is `(outputs, copies, n)`."""
    stream = read_sampler(wrapper.discrete_distrib)
    points = stream.uniforms(seed, range(copies), range(n), wrapper._periodic)
    return np.reshape(wrapper.f(points.reshape(-1, wrapper.d)), (-1, copies, n))


def _range_of(wrapper: Reweighted, values: Array) -> ValueRange:
    flat = values.reshape(len(values), -1)
    return ValueRange(Chain(wrapper.d), 0.0, 0.0, flat.min(1), flat.max(1))
