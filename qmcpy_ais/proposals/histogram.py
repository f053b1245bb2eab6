"""This proposal is a product of laws that are each the normal one, tilted by a step function."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from qmcpy_ais.arrays import Array, Indices, freeze
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.normal_cdf import normal_cdf
from qmcpy_ais.kernels.tables import binned_sums, carry_tails
from qmcpy_ais.proposals.base import Proposal
from qmcpy_ais.proposals.density import as_dims

# The width of a bin, in nominal standard deviations. The two outermost bins are endless.
WIDTH = 1 / 16
# The number of bins of a coordinate. Half of them lie on each side of 0.
BINS = 256
# The least positive normal number. A tail's mass counts as at least this.
_TINY = np.finfo(float).tiny


def normal_masses(scale: float) -> Array:
    """Return the masses in the bins of a centred normal law with this standard deviation."""
    half = np.diff(ndtr(WIDTH * np.arange(1 - BINS // 2, 1) / scale), prepend=0)
    return np.append(half, half[::-1])


# The masses of the standard normal law in the bins.
NOMINAL_MASSES = normal_masses(1)


def bins_of(z: Array) -> Indices:
    """Return the index of the bin of each entry of `z`."""
    return np.clip(z / WIDTH + BINS // 2, 0, BINS - 1).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Histogram(Proposal):
    """This proposal gives some coordinates any masses in 256 bins, with normal shapes inside.

    So a coordinate can have two humps or a wall, and a discrete input can have any masses.

    Args:
        d: The dimension.
        dims: The coordinates. The others stay standard normal.
        masses: Positive numbers of shape `(len(dims), 256)`. Each row is scaled to sum to 1.
    """

    d: int
    dims: tuple[int, ...]
    masses: Array

    def __post_init__(self) -> None:
        freeze(self, masses=self.masses)
        shape = len(as_dims(self.dims, self.d)), BINS
        if self.masses.shape != shape or not ((self.masses > 0) & (self.masses < 1e300)).all():
            raise ParameterError(f"masses do not fit. Give positive numbers of shape {shape}.")

    @cached_property
    def _shares(self) -> Array:
        return np.asarray(self.masses / self.masses.sum(1, keepdims=True))

    @cached_property
    def _log_ratios(self) -> Array:
        """These are the log-weights in the bins of each coordinate."""
        return np.asarray(np.log(NOMINAL_MASSES) - np.log(self._shares))

    @cached_property
    def _columns(self) -> Indices:
        return np.array(self.dims, dtype=np.intp)

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        """These are the `_tails` of the histogram's masses, and those of the nominal masses."""
        return _tails(self._shares), _tails(np.tile(NOMINAL_MASSES, (len(self.dims), 1)))

    def push(self, noise: Array) -> tuple[Array, Array]:
        z = self.draw(noise)
        return z, self.log_weight(z)

    def draw(self, noise: Array) -> Array:
        return self._carried(noise, *self._edges)

    def pull(self, z: Array) -> tuple[Array, Array]:
        return self._carried(z.copy(), *self._edges[::-1]), self.log_weight(z)

    def log_weight(self, z: Array) -> Array:
        self._check_width(z)
        total = np.empty(len(z))
        binned_sums(np.ascontiguousarray(z), self._columns, WIDTH, self._log_ratios, total)
        return total

    def _carried(self, z: Array, source: Array, target: Array) -> Array:
        """Move normal scores to the same quantiles, from one table of `_tails` to another.

        A score's tail mass is placed among the bins of `source`. The score then moves to the same
        place among the bins of `target`. `z` may be overwritten.
        """
        self._check_width(z)
        rows = np.ascontiguousarray(z.T[self._columns])
        tails = normal_cdf(-abs(rows))
        carry_tails(rows, source, target, np.empty(len(z), np.intp), tails)
        scores = normal_quantile(np.clip(abs(tails), _TINY, 1 - 1e-16), overwrite=True)
        scores *= np.copysign(1.0, tails)
        z.T[self._columns] = scores
        return z

    def __str__(self) -> str:
        return f"histogram {len(self.dims)}"


def _tails(masses: Array) -> Array:
    """Return the mass beyond each edge of the bins, in increasing order along each row.

    The upper tails count as negative and come first. Then come 0 and the lower tails. In this way
    the tails on both sides keep their digits.
    """
    lower, upper = masses[:, : BINS // 2], masses[:, : BINS // 2 - 1 : -1]
    return np.hstack([-upper.cumsum(1)[:, ::-1], np.zeros((len(masses), 1)), lower.cumsum(1)])
