"""This proposal is a mixture over many design points, weighed by one matrix product."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.proposals.mixture import Stratified, into_slabs

# The number of points times design points in one matrix product. The cache can hold them.
_TILE_ENTRIES = 2**16
# The fewest points in one such product, however many design points there are.
_LEAST_TILE_ROWS = 16


@dataclass(frozen=True, eq=False)
class HalfSpaces(Stratified):
    """This mixture has two kinds of component for each design point.

    The first kind is a unit normal centred at the design point. The second is the nominal law
    within the half-space beyond the design point. It is that of Au and Beck (2001), as in Owen,
    Maximov and Chertkov (2019). The second kind is far better where the half-spaces are exact, and
    the first kind meets what lies beside them.

    Args:
        points: The design points, shape `(k, d)`. None of them may be the origin.
        shares: The positive weights of the design points, which are scaled to sum to 1.
        inside: The share of the second kind, from 0 to below 1.
    """

    points: Array
    shares: Array
    inside: float = 0.0

    def __post_init__(self) -> None:
        freeze(self, points=self.points, shares=self.shares)
        shapes_fit = self.points.ndim == 2 and self.shares.shape == self.points.shape[:1] != (0,)
        sizes = np.append(self.shares, self.depths if shapes_fit else 0)
        if not (((sizes > 0) & (sizes < 1e100)).all() and 0 <= self.inside < 1):
            raise ParameterError(
                "The half-spaces are not sound. Give points of shape (k, d) off the origin, "
                "k positive shares, and 0 <= inside < 1."
            )
        object.__setattr__(self, "d", self.points.shape[1])

    @cached_property
    def depths(self) -> Array:
        """These are the distances of the design points from the origin."""
        return np.asarray(np.linalg.norm(self.points, axis=1))

    @cached_property
    def _shares(self) -> Array:
        return np.asarray(self.shares / self.shares.sum())

    @cached_property
    def _log_heights(self) -> Array:
        """These are the values log(shareₖ·qₖ/φ) of the unit normals at the origin."""
        return np.asarray(np.log(self._shares) - self.depths**2 / 2)

    def push(self, noise: Array) -> tuple[Array, Array]:
        z = self.draw(noise)
        return z, self.log_weight(z)

    def draw(self, noise: Array) -> Array:
        slabs = into_slabs(noise, np.outer([1 - self.inside, self.inside], self._shares).ravel())
        inside, rows = np.divmod(slabs, len(self.points))
        depths = self.depths[rows]
        points = self.points[rows]
        # For the second kind, the noise along the design point goes to the same quantile of the
        # normal tail beyond that point. For the first kind, the design point is added.
        along = np.einsum("ij,ij->i", noise, points) / depths
        beyond = -ndtri_exp(log_ndtr(-along) + log_ndtr(-depths))
        noise += np.where(inside, (beyond - along) / depths, 1)[:, None] * points
        return noise

    def log_parts(self, z: Array) -> Array:
        """Return log(shareₖ·qₖ/φ) of the unit normals at each point, with shape `(n, k)`."""
        return np.asarray(z @ self.points.T + self._log_heights)

    def log_weight(self, z: Array) -> Array:
        rows = max(_TILE_ENTRIES // len(self.points), _LEAST_TILE_ROWS)
        tiles = np.split(z, range(rows, len(z), rows))
        return -np.hstack([self._log_ratio(tile) for tile in tiles])

    def _log_ratio(self, z: Array) -> Array:
        """Return log q/φ of the whole mixture at each point."""
        parts = z @ self.points.T
        within = parts >= self.depths**2
        parts += self._log_heights
        largest = parts.max(1)
        parts -= largest[:, None]
        log_ratio = np.log(np.exp(parts, out=parts).sum(1)) + largest  # of the first kind alone
        if not self.inside:
            return np.asarray(log_ratio)
        # Each half-space that holds a point adds its share over its nominal probability.
        rows, columns = np.divmod(np.flatnonzero(within), len(self.points))
        logs = np.log(self._shares[columns]) - log_ndtr(-self.depths[columns]) - log_ratio[rows]
        second_over_first = np.bincount(rows, np.exp(logs), len(z))
        return np.asarray(log_ratio + np.log(1 - self.inside + self.inside * second_over_first))

    def __str__(self) -> str:
        return f"{len(self.points)} half-spaces"
