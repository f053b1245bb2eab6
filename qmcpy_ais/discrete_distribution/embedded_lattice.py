"""The embedded lattice rules of Sloan and Joe (1994) as a QMCPy sampler."""

import warnings
from typing import Literal

import numpy as np
from qmcpy.discrete_distribution.abstract_discrete_distribution import (
    AbstractLDDiscreteDistribution,
)
from qmcpy.util import ParameterWarning

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_count
from qmcpy_ais.discrete_distribution.cbc_lattice import as_shifts
from qmcpy_ais.kernels.cbc import next_prime
from qmcpy_ais.kernels.copy_rule import copy_rule_points, copy_rule_vector

# The largest m, which is a prime. The search for a generator takes memory in proportion to m.
M_LIMIT = 2**22 - 3
# A rule has a multiple of 2^d points, which is out of reach in more dimensions than this.
_MOST_DIMENSIONS = 32
# The default m gives at least this number of points.
_DEFAULT_POINTS = 2**10


class EmbeddedLattice(AbstractLDDiscreteDistribution):
    r"""The $2^d m$ points of a copy rule, of which the first $2^r m$ are a lattice rule for each r.

    $$x = \Big\{\frac{i z}{m} + \frac{(k_1, \dots, k_d)}{2} + \Delta\Big\},
    \qquad 0 \le i < m,\ k_j \in \{0, 1\}$$

    $i$ runs fastest, then $k_1$, $k_2$ and so on (Sloan and Joe, *Lattice Methods for Multiple
    Integration*). `CubQMCEmbeddedLattice` is the criterion for it.

    Args:
        dimension: The number of coordinates, at most 32.
        replications: The number of independent shifts.
        seed: Seeds the shifts. The generator $z$ does not depend on it.
        m: An odd prime below 2²². By default it is the least prime that gives 1,024 points and is
            above `4 * dimension`.
        randomize: `"SHIFT"` or `"FALSE"`.

    Examples:
        >>> EmbeddedLattice(2, m=5, randomize=False)(10, warn=False).T
        array([[0. , 0.2, 0.4, 0.6, 0.8, 0.5, 0.7, 0.9, 0.1, 0.3],
               [0. , 0.4, 0.8, 0.2, 0.6, 0. , 0.4, 0.8, 0.2, 0.6]])
    """

    def __init__(
        self,
        dimension: int = 1,
        replications: int | None = None,
        seed: int | np.random.SeedSequence | None = None,
        *,
        m: int | None = None,
        randomize: Literal["SHIFT", "TRUE", "FALSE", "NONE", "NO"] | bool | None = "SHIFT",
    ) -> None:
        d = as_count("dimension", dimension)
        if d > _MOST_DIMENSIONS:
            raise ParameterError(
                f"dimension={d} would need a multiple of 2^{d} points; the limit is "
                f"{_MOST_DIMENSIONS} dimensions. Use CBCLattice({d}) with CubQMCAdaptiveIS or "
                "qp.CubQMCLatticeG."
            )
        replications, self.randomize = as_shifts(replications, randomize)
        self._given_m = m
        self.m = next_prime(max(_DEFAULT_POINTS >> d, 4 * d)) if m is None else _as_prime(m)
        self.parameters = ["m", "randomize", "n_limit"]
        super().__init__(d, replications, seed, d, self.m << d)
        self.gen_vec = copy_rule_vector(d, self.m)[None]
        shape = (self.replications, d)
        self.shift = self.rng.uniform(size=shape) if self.randomize == "SHIFT" else np.zeros(shape)

    def _gen_samples(self, n_min: int, n_max: int, return_binary: bool, warn: bool) -> Array:
        if return_binary:
            raise ParameterError("EmbeddedLattice has no binary points. Omit return_binary.")
        if warn and n_min == 0 and self.randomize == "FALSE":
            message = "Without a shift, the first point is the origin."
            warnings.warn(message, ParameterWarning, stacklevel=4)
        points = np.empty((self.replications, n_max - n_min, self.d))
        for shift, out in zip(self.shift, points, strict=True):
            copy_rule_points(self.gen_vec[0], self.m, shift, n_min, out)
        return points

    def _spawn(self, child_seed: np.random.SeedSequence, dimension: int) -> "EmbeddedLattice":
        replications = None if self.no_replications else self.replications
        return EmbeddedLattice(
            dimension, replications, child_seed, m=self._given_m, randomize=self.randomize
        )


def _as_prime(value: int) -> int:
    """Check that the user's `m` is an odd prime within the limit."""
    m = as_count("m", value, least=3, most=M_LIMIT)
    if m != next_prime(m):
        raise ParameterError(f"m={m} is not a prime. Try m={next_prime(m)}.")
    return m
