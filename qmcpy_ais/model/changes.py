"""Changes of measure: points of one measure, weighted to a Gaussian or to Lebesgue's measure."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.model.spaces import Limits, Linear, Marginals, Space
from qmcpy_ais.proposals.transport import Coordinates

# Lebesgue's measure has no scale, so its points must reach far beyond its sampler's. They are
# stretched beyond an edge, which is given in standard deviations of z.
_GAUSSIAN_EDGE = 2.0**10  # for a Gaussian sampler
_MARGINAL_EDGE = 30.0  # for a sampler with any other independent marginals
# The stretch ends this number of edges beyond the edge. Its factor there is 1e55, whose fifth power
# is still a float.
_LONGEST_STRETCH = 15.0


@dataclass(frozen=True, eq=False)
class ChangeOfMeasure(Space):
    """The points of a space that has a density, weighted to a Gaussian `target`.

    A `target` of `None` stands for Lebesgue's measure.
    """

    space: Space
    target: Linear | None

    def points(self, z: Array) -> tuple[Array, Array]:
        x = self.space.points(z)[0]
        log_density = self.space.log_density(x, z)
        assert log_density is not None
        if self.target is None:
            return x, -log_density
        return x, self.target.log_density(x, self.target.standardize(x)) - log_density

    def principal_axes(self, count: int) -> Array | None:
        return self.space.principal_axes(count)

    @property
    def unconstrained(self) -> Coordinates:
        return self.space.unconstrained

    @property
    def limits(self) -> Limits | None:
        return self.space.limits


@dataclass(frozen=True, eq=False)
class Volume(ChangeOfMeasure):
    """The points of a space, weighted to Lebesgue's measure on its support.

    A coordinate that passes its edge by u times that edge is stretched by exp(u + u²/2). So an
    integrand that falls like any power of x falls like a Gaussian in z.
    """

    target: None = None

    def points(self, z: Array) -> tuple[Array, Array]:
        edges = self._edges
        if max(-z.min(initial=0), z.max(initial=0)) <= edges.min():
            return super().points(z)
        inner = np.clip(z, -edges[0], edges[1])
        rows, columns = np.nonzero(inner != z)
        edge = inner[rows, columns]
        far = z[rows, columns]
        u = np.minimum(far / edge - 1, _LONGEST_STRETCH)
        stretch = u + u * u / 2
        # The normal density falls from the edge to the point, and the volume grows.
        logs = stretch + np.log1p(u) + edge**2 * stretch
        x, log_factor = super().points(inner)
        if isinstance(self.space, Linear):
            inner[rows, columns] *= np.exp(stretch)
            x = self.space.points(inner)[0]
        else:
            lengths, log_steps = self._ends[:, (edge > 0).astype(int), columns]
            x[rows, columns] += lengths * np.expm1(stretch)
            logs += log_steps
        return x, log_factor + np.bincount(rows, logs, len(z))

    def stretches(self, d: int) -> tuple[Array, Array]:
        """Return the size of z at each edge, and the power of z like which x grows just before it.

        Both have a row for each of the `d` coordinates, and a column for each side.
        """
        edges = np.broadcast_to(self._edges, (2, d))
        log_steps = self._ends[1] if isinstance(self.space, Marginals) else 0.0
        return edges.T, np.where(np.isfinite(edges), np.exp(-log_steps), 1.0).T

    @cached_property
    def _edges(self) -> Array:
        """The size of z at which the stretch begins, in a row for each side of the coordinates.

        It is inf on a side that is not stretched, because the support ends or floats do.
        """
        space = self.space
        if isinstance(space, Linear) and not space.exponential:
            return np.full((2, space.offset.size), _GAUSSIAN_EDGE)
        if not isinstance(space, Marginals):
            return np.full((2, 1), np.inf)
        ends = abs(
            space.points(np.outer([-_MARGINAL_EDGE, _MARGINAL_EDGE], np.ones(len(space.laws))))[0]
        )
        supports = [getattr(law, "support", lambda: (0, 0))() for law in space.laws]
        endless = np.isinf(np.array(supports, dtype=float).T) & (
            space.limits.reach > _MARGINAL_EDGE
        )
        return np.where(endless & (ends < np.exp(_LONGEST_STRETCH**2 / 2)), _MARGINAL_EDGE, np.inf)

    @cached_property
    def _ends(self) -> Array:
        """What the stretch needs to know of each marginal at its edges, shape `(2, sides, d)`.

        The first entry is the signed distance in x from the median to the edge. The second is the
        log of the factor by which dx/dz changes at the edge, where the stretch takes over.
        """
        space = self.space
        assert isinstance(space, Marginals)
        x = space.points(np.outer([-_MARGINAL_EDGE, _MARGINAL_EDGE, 0], np.ones(len(space.laws))))[
            0
        ]
        with np.errstate(all="ignore"):
            densities = np.array([law.logpdf(x[:2, j]) for j, law in enumerate(space.laws)]).T
            slopes = -(_MARGINAL_EDGE**2 + np.log(2 * np.pi)) / 2 - densities
            return np.array([x[:2] - x[2], np.log(abs(x[:2] - x[2]) / _MARGINAL_EDGE) - slopes])

    @cached_property
    def limits(self) -> Limits | None:
        stretched = np.isfinite(self._edges)
        own = self.space.limits
        if not stretched.any():
            return own
        reach = np.where(
            stretched, (1 + _LONGEST_STRETCH) * self._edges, own.reach if own else np.inf
        )
        return Limits(reach, stretched | (own.exact if own else False))
