"""This module defines what a proposal is, and how proposals compose."""

import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, is_dataclass
from itertools import accumulate

import numpy as np

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.kernels.elementary import exp, log
from qmcpy_ais.kernels.normal import normal_quantile


class Proposal(ABC):
    r"""A proposal is a density $q$ on $\mathbb{R}^d$ that stands in for the standard normal one.

    A proposal maps standard normal noise to points $z \sim q$ with log-weights $\log \phi(z) /
    q(z)$, where $\phi$ is the standard normal density. So the weighted mean of any function is its
    mean under $\phi$. Because such a map takes $\phi$ in and gives a weighted $\phi$ out, proposals
    compose: see `Chain`.

    Attributes:
        d: The dimension.
    """

    d: int

    @abstractmethod
    def push(self, noise: Array) -> tuple[Array, Array]:
        """Map noise `(n, d)` to points `(n, d)` and their log-weights `(n,)`.

        The noise must be in C order, and may be overwritten.
        """

    def draw(self, noise: Array) -> Array:
        """Return the points of `push` without their weights, which may take less time."""
        return self.push(noise)[0]

    def on_cube(self, u: Array) -> tuple[Array, Array] | None:
        """Return Φ(z) and the log-weights for the noise Φ⁻¹(u), if that takes no normal score.

        A point that is nearer to 1 than floats can tell comes out as 1. `u` is left as it is.
        """
        return None

    def pull(self, z: Array) -> tuple[Array, Array]:
        """Return the noise behind some points, and their log-weights. `z` is left as it is."""
        raise NotImplementedError(f"{type(self).__name__} cannot be inverted.")

    def pull_leading(self, z: Array, count: int) -> tuple[Array, Array]:
        """Do as `pull` does, except that the noise may be cut short after `count` columns."""
        return self.pull(z)

    @property
    def span(self) -> int:
        """This is the number of leading columns that the map reads or changes.

        `pull` needs no more columns than those.
        """
        return self.d

    @quietly
    def log_weight(self, z: Array) -> Array:
        """Return log φ(z) − log q(z) for points `(n, d)`."""
        return self.pull(z)[1]

    @quietly
    def sample(self, u: Array) -> tuple[Array, Array]:
        """Map uniforms `(n, d)` to points `(n, d)` and their log-weights `(n,)`."""
        if np.ndim(u) != 2 or np.shape(u)[1] != self.d:
            raise ParameterError(f"The uniforms have shape {np.shape(u)}. Give (n, {self.d}).")
        return self.push(normal_quantile(u))

    @quietly
    def log_density(self, z: Array) -> Array:
        """Return log q(z) for points `(n, d)`."""
        return log_normal_density(z) - self.log_weight(z)

    @property
    def periodic(self) -> frozenset[int]:
        """These are the input coordinates that the map periodizes. A lattice folds the others."""
        return frozenset()

    @property
    def steps(self) -> tuple["Proposal", ...]:
        """These are the simple maps that the proposal consists of, in the order of use."""
        return (self,)

    def fingerprint(self) -> int:
        """Return a number that changes when the map does, but hardly ever with its rounding."""
        z, log_weight = self.sample(np.random.default_rng(0).random((8, self.d)))
        return zlib.crc32(np.column_stack([z, log_weight]).astype(np.float32).tobytes())

    def _check_width(self, points: Array) -> None:
        """Refuse points with too few columns, before compiled code reads past their end.

        Compiled code does not check its indices, so call this before such code gets any points.
        """
        if points.ndim != 2 or points.shape[1] < self.span:
            raise ParameterError(f"The points have shape {points.shape}. Give (n, {self.d}).")

    def __str__(self) -> str:
        return type(self).__name__.lower()


@dataclass(frozen=True, eq=False)
class Chain(Proposal):
    """A chain applies the maps `links` in turn, and adds their log-weights.

    A chain without links is the nominal law itself.
    """

    d: int
    links: tuple[Proposal, ...] = ()

    def __post_init__(self) -> None:
        if any(link.d != self.d for link in self.links):
            raise ParameterError(f"The links differ in dimension. Give them all d={self.d}.")

    @classmethod
    def of(cls, *proposals: Proposal) -> "Chain":
        """Return a flat chain of one or more proposals, of which the first is applied first."""
        return cls(proposals[0].d, tuple(step for each in proposals for step in each.steps))

    def push(self, noise: Array) -> tuple[Array, Array]:
        total = np.zeros(len(noise))
        for link in self.links:
            noise, log_weight = link.push(noise)
            total += log_weight
        return noise, total

    def on_cube(self, u: Array) -> tuple[Array, Array] | None:
        # A later link would need the digits that an earlier one has lost near 1.
        if self.links:
            return self.links[0].on_cube(u) if len(self.links) == 1 else None
        return u, np.zeros(len(u))

    def pull(self, z: Array) -> tuple[Array, Array]:
        total = np.zeros(len(z))
        for link in reversed(self.links):
            z, log_weight = link.pull(z)
            total += log_weight
        return z, total

    def log_weight(self, z: Array) -> Array:
        total = np.zeros(len(z))
        # Entry k is the number of leading columns that the links up to k need.
        spans = list(accumulate((link.span for link in self.links[:-1]), max))
        # The first link is not pulled, since it need not be invertible.
        for k in range(len(self.links) - 1, 0, -1):
            z, log_weight = self.links[k].pull_leading(z, spans[k - 1])
            total += log_weight
        return total + self.links[0].log_weight(z) if self.links else total

    @property
    def periodic(self) -> frozenset[int]:
        return self.links[0].periodic if self.links else frozenset()

    @property
    def steps(self) -> tuple[Proposal, ...]:
        return self.links

    def __str__(self) -> str:
        return " -> ".join(name for name in map(str, self.links) if name != "nominal") or "nominal"


def are_equal(one: object, other: object) -> bool:
    """Tell whether two proposals, or two of their parts, have the same kind and the same numbers.

    A stored run must go on as if it had been held, so no choice may rest on which object is which.
    """
    if one is other:
        return True
    if is_dataclass(one) and type(one) is type(other):
        return all(are_equal(getattr(one, f.name), getattr(other, f.name)) for f in fields(one))
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(are_equal, one, other))
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one.shape == other.shape and one.tobytes() == other.tobytes()
    return np.isscalar(one) and np.isscalar(other) and one == other


def squared_norms(z: Array) -> Array:
    """Return |z|² for each row of `z`."""
    return np.einsum("ij,ij->i", z, z)


def log_normal_density(z: Array) -> Array:
    """Return the standard normal log-density log φ(z) for each row of `z`."""
    return -0.5 * (squared_norms(z) + z.shape[1] * np.log(2 * np.pi))


def log_sum_exp(terms: Array, axis: int = 0) -> Array:
    """Return log Σ exp(terms) along an axis.

    SciPy's `logsumexp` does the same, but its fixed cost of 0.1 ms a call would dominate small
    fits.
    """
    top = terms.max(axis, keepdims=True)
    top[~np.isfinite(top)] = 0
    return log(exp(terms - top, overwrite=True).sum(axis), overwrite=True) + top.squeeze(axis)
