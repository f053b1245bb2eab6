"""This proposal mixes triangular maps with Student's tails, in unconstrained coordinates.

The coordinates are those in which a measure's support has no bounds. Maps of this kind are called
transport maps (Marzouk, Moselhy, Parno and Spantini 2016).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, gammaincc, gammaln

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.kernels.elementary import exponentiate
from qmcpy_ais.proposals.base import log_normal_density, log_sum_exp, squared_norms
from qmcpy_ais.proposals.mixture import Stratified, into_slabs
from qmcpy_ais.proposals.spline import Spline
from qmcpy_ais.proposals.triangular import Triangular

# The share of each map's noise that follows a multivariate t law in place of the normal one.
TAILED = 1 / 8
# The degrees of freedom of that t law.
FREEDOM = 4.0
# The number of maps whose densities are computed at a time, which bounds the memory.
_MAPS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Coordinates:
    """These are the coordinates w = spline(z) on the axes `dims`, and w = z on the others."""

    dims: tuple[int, ...] = ()
    spline: Spline | None = None

    def of(self, z: Array) -> tuple[Array, Array | float]:
        """Return w and log |dw/dz| for points `z` of shape `(n, d)`."""
        if not self.spline:
            return z, 0.0
        w = z.copy()
        part = z.take(self.dims, axis=1)
        log_slope = self.spline.bend(part)[0]
        w[:, self.dims] = part
        return w, log_slope

    def back(self, w: Array) -> tuple[Array, Array | float]:
        """Return z and log |dw/dz| for points `w` of shape `(n, d)`."""
        if not self.spline:
            return w, 0.0
        z = w.copy()
        z[:, self.dims], slopes = self.spline.inverse(w.take(self.dims, axis=1))
        return z, np.log(slopes).sum(1)


@dataclass(frozen=True, eq=False)
class Transport(Stratified):
    """This proposal is a mixture of `maps` into the `coordinates`, with the weights `shares`.

    The densities are taken in those coordinates. They may be so large that weights against a normal
    law, as a `Chain` or a `Mixture` sums them, would cancel to nothing.
    """

    coordinates: Coordinates
    maps: tuple[Triangular, ...]
    shares: Array

    def __post_init__(self) -> None:
        freeze(self, shares=self.shares)
        sizes = {each.centre.size for each in self.maps}
        if len(sizes) != 1 or self.shares.shape != (len(self.maps),):
            raise ParameterError("Give maps of one dimension, and a share for each.")
        object.__setattr__(self, "d", sizes.pop())
        if abs(self.shares.sum() - 1) > 1e-12 or self.shares.min() <= 0:
            raise ParameterError("The shares are no probabilities. Give positive ones of sum 1.")
        spline = self.coordinates.spline
        dims = self.coordinates.dims
        valid = len(set(dims) & set(range(self.d)))  # the number of distinct axes within range
        spline_sizes = {spline.d, spline.span} if spline else {0}
        if valid < len(dims) or spline_sizes != {len(dims)}:
            raise ParameterError("The spline does not fit its axes. Give one for each of them.")

    def push(self, noise: Array) -> tuple[Array, Array]:
        z = self.draw(noise)
        return z, self.log_weight(z)

    def draw(self, noise: Array) -> Array:
        slab = into_slabs(noise, np.outer([1 - TAILED, TAILED], self.shares).ravel())
        tailed, which = np.divmod(slab, len(self.maps))
        noise[tailed > 0] = _student(noise[tailed > 0])
        for k in np.unique(which):
            noise[which == k] = self.maps[k].push(noise[which == k])
        return self.coordinates.back(noise)[0]

    def log_weight(self, z: Array) -> Array:
        w, log_slope = self.coordinates.of(z)
        total = np.full(len(z), -np.inf)
        for first in range(0, len(self.maps), _MAPS_AT_ONCE):
            group = slice(first, first + _MAPS_AT_ONCE)
            parts = log_densities(self.maps[group], w)
            parts += np.log(self.shares[group, None])
            total = np.logaddexp(total, log_sum_exp(parts))
        return log_normal_density(z) - total - log_slope

    def __str__(self) -> str:
        bent = any(each.conditionals for each in self.maps)
        kind = "triangular map" if bent else "normal"
        plural = "s" if len(self.maps) > 1 else ""
        return f"{len(self.maps)} {kind}{plural} with t tails"


def log_densities(maps: tuple[Triangular, ...], w: Array, tailed: bool = True) -> Array:
    """Return the log-density of each map at the points `w`, with shape `(len(maps), n)`.

    The points are in the coordinates of the maps. The noise has its t tails only if `tailed`.
    """
    d = w.shape[1]
    w = np.asfortranarray(w)
    squares = np.empty((len(maps), len(w)))
    log_jacobians = np.empty_like(squares)
    for k, each in enumerate(maps):
        noise, log_jacobians[k] = each.pull(w)
        squares[k] = squared_norms(noise)
    normal = -(squares + d * np.log(2 * np.pi)) / 2
    if not tailed:
        return log_jacobians + normal
    half = (FREEDOM + d) / 2
    peak = gammaln(half) - gammaln(FREEDOM / 2) - d / 2 * np.log(FREEDOM * np.pi)
    student = peak - half * np.log1p(squares / FREEDOM)
    # The normal density is never far above Student's, so this cannot overflow.
    ratio = np.fmax(normal - student, -50)
    exponentiate(ratio.reshape(-1))  # in place
    return log_jacobians + student + np.log(TAILED + (1 - TAILED) * ratio)


def _student(noise: Array) -> Array:
    """Turn rows of normal noise into rows of a multivariate t law.

    Each row's length goes to the same quantile of the t law's length, so no further coordinate is
    needed.
    """
    d = noise.shape[1]
    squares = squared_norms(noise) + 1e-300
    tail = gammaincc(d / 2, squares / 2).clip(1e-30)
    new_squares = FREEDOM * (1 / betaincinv(FREEDOM / 2, d / 2, tail) - 1)
    return noise * np.sqrt(new_squares / squares)[:, None]
