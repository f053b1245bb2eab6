"""In a mixture, several proposals share the points and are weighed as one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask, freeze
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.normal_cdf import normal_cdf
from qmcpy_ais.proposals.base import Proposal, log_sum_exp
from qmcpy_ais.proposals.quadratic import Quadratic, Quadratics

# The number of points times components that are weighed at a time. The cache can hold them.
_TILE_ENTRIES = 2**16
# The fewest points that are weighed at a time, however many components there are.
_LEAST_TILE_ROWS = 1024


class Stratified(Proposal):
    """Such a proposal gives each component a slab of the first coordinate: see `into_slabs`."""


@dataclass(frozen=True, eq=False)
class Mixture(Stratified):
    """A mixture has the density Σ shareₖ·qₖ. Every point is weighed against the whole sum.

    The first coordinate is cut into one slab for each component, and each slab is stretched back
    to the whole line. A slab of a net is a union of nets, so each component gets an evenly spread
    block of its own, in its own axes, and no extra coordinate is needed.

    Args:
        components: Proposals of one dimension.
        shares: The weights of the components, which are scaled to sum to 1.
    """

    components: tuple[Proposal, ...]
    shares: Array

    def __post_init__(self) -> None:
        shares = np.asarray(self.shares, dtype=float)
        if shares.shape != (len(self.components),) or not (
            (shares >= 0).all() and 0 < shares.sum() < np.inf
        ):
            raise ParameterError(
                f"shares={self.shares!r} do not fit {len(self.components)} components. "
                "Give one share for each, none negative and not all 0."
            )
        if len({each.d for each in self.components}) > 1:
            raise ParameterError("The components differ in dimension. Give them all the same d.")
        # Shares that are already normalized keep their bits, as a stored mixture must.
        freeze(self, shares=shares if abs(shares.sum() - 1) < 1e-15 else shares / shares.sum())
        object.__setattr__(self, "components", tuple(self.components))
        object.__setattr__(self, "d", self.components[0].d)

    def push(self, noise: Array) -> tuple[Array, Array]:
        slab = into_slabs(noise, self.shares)
        # NumPy sorts short integers by radix.
        order = np.argsort(slab.astype(np.min_scalar_type(self.shares.size)), kind="stable")
        start = 0
        for component, count in zip(self.components, np.bincount(slab).tolist(), strict=False):
            if count:
                rows = order[start : start + count]
                start += count
                noise[rows] = component.draw(noise.take(rows, axis=0))
        return noise, self.log_weight(noise)

    @cached_property
    def _normals(self) -> tuple[Mask, Quadratics | None]:
        """These are a mask of the components that are normal laws, and their joint form if any."""
        forms = list(map(Quadratic.of, self.components))
        known = [each for each in forms if each]
        return np.array(list(map(bool, forms))), Quadratics.of(known) if known else None

    @property
    def normal_count(self) -> int:
        """This is the number of normal components, which take far less time to weigh."""
        return int(self._normals[0].sum())

    def log_parts(self, z: Array) -> Array:
        """Return log(shareₖ·qₖ/φ) at each point, with shape `(components, n)`."""
        self._check_width(z)
        is_normal, normals = self._normals
        if normals and is_normal.all():
            log_weights = normals.log_weights(z)
        else:
            log_weights = np.empty((is_normal.size, len(z)))
            log_weights[is_normal] = normals.log_weights(z) if normals else 0.0
            for k in np.flatnonzero(~is_normal):
                log_weights[k] = self.components[k].log_weight(z)
        with np.errstate(divide="ignore"):
            return np.subtract(np.log(self.shares)[:, None], log_weights, out=log_weights)

    def log_weight(self, z: Array) -> Array:
        rows = max(_TILE_ENTRIES // self.shares.size, _LEAST_TILE_ROWS)
        tiles = (z[first : first + rows] for first in range(0, len(z) or 1, rows))
        return -np.concatenate([log_sum_exp(self.log_parts(tile)) for tile in tiles])

    def __str__(self) -> str:
        return f"mixture of {len(self.components)}"


def into_slabs(noise: Array, shares: Array) -> Indices:
    """Cut the first coordinate into slabs with the masses `shares`, and return each row's slab.

    The first column of `noise` is stretched in place, so that it is standard normal within each
    slab.
    """
    edges = np.concatenate([[0], shares.cumsum()])
    u = normal_cdf(noise[:, 0])
    slab = np.minimum(edges.searchsorted(u, "right") - 1, np.flatnonzero(shares)[-1])
    within = np.clip((u - edges[slab]) / shares[slab], 2.0**-54, 1.0)
    noise[:, 0] = normal_quantile(within, overwrite=True)
    return np.asarray(slab)
