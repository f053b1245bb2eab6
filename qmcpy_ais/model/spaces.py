"""Maps from standard normal points z to the points x that an integrand takes.

Floats cannot follow every map all the way: beyond some size of z, its reach, x is held at its last
value. A wall is a finite end of the support.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask, freeze
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.kernels.elementary import exponentiate
from qmcpy_ais.kernels.maps import affine, confine, translate
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.normal_cdf import normal_cdf
from qmcpy_ais.model import laws
from qmcpy_ais.model.laws import Quantiles
from qmcpy_ais.model.tail_checks import CUBE_REACH, TAIL_REACH
from qmcpy_ais.model.unconstrained import unconstrained
from qmcpy_ais.proposals import Chain, Proposal, Turn
from qmcpy_ais.proposals.base import log_normal_density, squared_norms
from qmcpy_ais.proposals.transport import Coordinates

# The smallest normal float. No point of the unit cube comes nearer to 0.
_SMALLEST = np.finfo(float).tiny
# Beyond this z, the rounding error of the normal log-density is above 1.
_FARTHEST_Z = 1e8
# A density with this share of its mass beyond all reach is taken to be improper.
_IMPROPER_SHARE = 0.01
# A measure is a box if its points stand still beyond this many standard deviations.
_FAR_SCORE = 4.0
# They do if they move by less than this share of their way so far.
_STILL_SHARE = 0.01


class Limits(NamedTuple):
    """The limits beyond which floats stop x from following z. Each array has a row for each side.

    Attributes:
        reach: For each coordinate, the size of z beyond which x is held.
        exact: Whether x is then at a wall of the support, and so right but for rounding.
    """

    reach: Array
    exact: Mask

    @classmethod
    def of_cube(cls, d: int) -> "Limits":
        """Return the limits of any map that starts from Φ(z), and so passes through the cube."""
        return cls(np.full((2, d), CUBE_REACH), np.zeros((2, d), dtype=bool))


class Held(NamedTuple):
    """The points whose x is held back, because their z lies beyond the `Limits`.

    Attributes:
        rows: The indices of these points among the rows of z.
        log_gain: The log of the normal density at the limit, less its log at the point.
        exact: Whether the point is held only at walls.
        blurred: Whether the point is also beyond the cube's reach, where its x is all rounding.
        columns: Which coordinates of the point's z lie beyond their limits, shape `(rows, d)`.
    """

    rows: Indices
    log_gain: Array
    exact: Mask
    blurred: Mask
    columns: Mask

    def mixed(self) -> "Held":
        """Mark every coordinate as a cause, as it is before a map that mixes the coordinates."""
        return self._replace(columns=np.ones_like(self.columns))


class Space(ABC):
    """A measure, written as a map of the standard normal law."""

    @abstractmethod
    def points(self, z: Array) -> tuple[Array, Array | float]:
        """Map `z` of shape `(n, d)` to points x of the measure.

        Returns:
            The points, as a new C-ordered array, and the log of any weight that they bear.
        """

    def through(self, proposal: Proposal, u: Array) -> tuple[Array, Array, Array | float]:
        """Map uniforms through a proposal to points of the measure.

        Returns:
            The points, their log-weights under the proposal, and the log of any weight that the
                measure gives them.
        """
        z, log_weight = proposal.push(normal_quantile(u))
        x, log_factor = self.points(z)
        return x, log_weight, log_factor

    def absorb(self, turn: Turn) -> "Space | None":
        """Merge this map with a turn that comes before it. Return `None` if that saves no work."""
        return None

    def principal_axes(self, count: int) -> Array | None:
        """Return up to `count` directions in z, as rows, along which x varies the most.

        Return `None` if the axes of z are such directions already.
        """
        return None

    def is_box(self, d: int) -> bool:
        """Tell whether the points of this map of `d` coordinates stay between walls."""
        x = self.points(np.outer(_FAR_SCORE * np.array([-2, -1, 1, 2]), np.ones(d)))[0]
        outer, inner = np.subtract(x[[3, 2]], x[[0, 1]], dtype=float)
        return bool(np.all(abs(outer - inner) <= _STILL_SHARE * abs(inner)))

    def log_density(self, x: Array, z: Array) -> Array | None:
        """Return the log-density of the measure at x, the image of z; or `None` if unknown."""
        return None

    @property
    def unconstrained(self) -> Coordinates:
        """The coordinates in which a model of x is likely to be simple."""
        return Coordinates()

    def check_mass(self, z: Array, log_masses: Array) -> None:
        """Refuse a posterior whose weighted points lie so far out that it must be improper."""
        j = escaped(z, log_masses, _FARTHEST_Z)
        if j is not None:
            raise ParameterError(
                f"The posterior seems to be improper: much of its mass lies over {_FARTHEST_Z:.0e} "
                f"standard deviations out in coordinate {j} of the prior. Check the sign of "
                "log_weight, which is the log-likelihood and not its negative; or if the mass does "
                "lie there, widen the prior."
            )

    @property
    def limits(self) -> Limits | None:
        """The limits of the map's coordinates, or `None` if x follows z all the way."""
        return None

    def held(self, z: Array) -> Held | None:
        """Find the rows of z that lie beyond the limits. Return `None` if, as usual, none does."""
        limits = self.limits
        if limits is None or max(-z.min(), z.max()) <= limits.reach.min():
            return None
        low, high = z < -limits.reach[0], z > limits.reach[1]
        rows = np.flatnonzero((low | high).any(1))
        if not rows.size:
            return None
        z, low, high = z[rows], low[rows], high[rows]
        gain = squared_norms(z) - squared_norms(np.clip(z, -limits.reach[0], limits.reach[1]))
        lost = (low & ~limits.exact[0]) | (high & ~limits.exact[1])
        blurred = (low | high) & (abs(z) > CUBE_REACH)
        return Held(rows, gain / 2, ~lost.any(1), blurred.any(1), low | high)

    @property
    def periodic(self) -> frozenset[int]:
        """The coordinates of z that the map periodizes, as in `Proposal.periodic`."""
        return frozenset()


def escaped(z: Array, log_masses: Array, edge: float) -> int | None:
    """Return a coordinate in which much of the points' mass lies beyond ±`edge`, or `None`."""
    shares = np.exp(log_masses - np.logaddexp.reduce(log_masses)) @ (abs(z) > edge)
    return int(shares.argmax()) if shares.max() > _IMPROPER_SHARE else None


@dataclass(frozen=True, eq=False)
class Linear(Space):
    """The map x = offset + z·factor, or the exponential of that.

    Attributes:
        factor: Shape `(d, d)`, or `(d,)` for a diagonal.
        offset: Shape `(d,)`.
        cumulative: Whether to sum a diagonal product along the row, as for a Brownian path.
        exponential: Whether to take the exponential at the end.
    """

    factor: Array
    offset: Array
    cumulative: bool = False
    exponential: bool = False

    def __post_init__(self) -> None:
        freeze(self, factor=self.factor, offset=self.offset)

    def points(self, z: Array) -> tuple[Array, float]:
        x = self._apply(z, self.offset)
        if self.exponential:
            exponentiate(x.reshape(-1))
        return x, 0.0

    def _apply(self, z: Array, offset: Array | None = None) -> Array:
        """Return z·factor, summed along the row if `cumulative`, plus any `offset`."""
        if self.factor.ndim == 2:
            x = z @ self.factor
            if offset is not None:
                translate(offset, x)
            return x
        z = np.ascontiguousarray(z)
        if offset is None:
            offset = 0 * self.offset
        if z.shape[1] != offset.size:  # compiled code does not check its indices
            raise ValueError(f"The points have shape {z.shape}, not (n, {offset.size}).")
        x = np.empty(z.shape)
        affine(z, self.factor, offset, self.cumulative, x)
        return x

    def absorb(self, turn: Turn) -> Space | None:
        if self.factor.ndim == 1 and not turn.is_dense:
            return None
        return replace(self, factor=self._apply(turn.axes), cumulative=False)

    def principal_axes(self, count: int) -> Array | None:
        if self.cumulative:
            return brownian_axes(self.offset.size, count)
        return None if self._principal is None else self._principal[:count]

    @cached_property
    def _principal(self) -> Array | None:
        """All principal axes, the longest first; `None` if they are the axes of z."""
        if self.factor.ndim == 1:
            return None
        gram = self.factor @ self.factor.T
        if abs(gram - np.diag(gram.diagonal())).max() <= 1e-9 * gram.max():
            return None
        return np.linalg.eigh(gram)[1].T[::-1]

    def log_density(self, x: Array, z: Array) -> Array:
        log_density = log_normal_density(z) - self._log_volume
        return log_density - np.log(x).sum(1) if self.exponential else log_density

    @cached_property
    def _log_volume(self) -> float:
        if self.factor.ndim == 2:
            return float(np.linalg.slogdet(self.factor)[1])
        return float(np.log(abs(self.factor)).sum())

    def standardize(self, x: Array) -> Array:
        """Invert the map: return the z behind points x."""
        centred = (np.log(x) if self.exponential else x) - self.offset
        return centred @ self._inverse

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self._apply(np.eye(self.offset.size))), dtype=float)


@lru_cache(maxsize=8)
def brownian_axes(d: int, count: int) -> Array:
    """Return a Brownian path's leading principal components, as directions in its d increments."""
    odd = 2 * np.arange(min(count, d))[:, None] + 1
    waves = np.cos(odd * np.pi * (np.arange(d) + 0.5) / (2 * d + 1))
    axes = np.asarray(2 / np.sqrt(2 * d + 1) * waves, dtype=float)
    axes.flags.writeable = False
    return axes


@dataclass(frozen=True, eq=False)
class UniformBox(Space):
    """The uniform law between two corners."""

    lower: Array
    upper: Array

    def points(self, z: Array) -> tuple[Array, float]:
        if self._is_unit:
            return self._inside(normal_cdf(z)), 0.0
        # Each half is measured from its own wall, so that a wall at 0 keeps its tail.
        gap = normal_cdf(-abs(z)) * (self.upper - self.lower)
        return self._inside(np.where(z < 0, self.lower + gap, self.upper - gap)), 0.0

    def through(self, proposal: Proposal, u: Array) -> tuple[Array, Array, Array | float]:
        # An upper wall at 0 has digits that the cube lacks.
        if mapped := self.upper.all() and proposal.on_cube(u):
            return self._inside(self._stretched.points(mapped[0])[0]), mapped[1], 0.0
        return super().through(proposal, u)

    def from_uniform(self, u: Array) -> Array:
        """Map points of the open unit cube into the box, sparing the trip through normal space."""
        return u.copy() if self._is_unit else self._inside(self._stretched.points(u)[0])

    @cached_property
    def _stretched(self) -> Linear:
        return Linear(self.upper - self.lower, self.lower)

    @cached_property
    def _is_unit(self) -> bool:
        return not self.lower.any() and bool((self.upper == 1).all())

    def _inside(self, x: Array) -> Array:
        """Move points off the walls, in place, since many integrands are infinite there."""
        confine(*self._inner_walls, x)
        return x

    @cached_property
    def _inner_walls(self) -> tuple[Array, Array]:
        """The nearest numbers to the walls that lie inside, and that are not subnormal."""
        low, high = np.nextafter(self.lower, self.upper), np.nextafter(self.upper, self.lower)
        return np.maximum(low, self.lower + _SMALLEST), np.minimum(high, self.upper - _SMALLEST)

    def log_density(self, x: Array, z: Array) -> Array:
        return np.full(len(x), -np.log(self.upper - self.lower).sum())

    @cached_property
    def limits(self) -> Limits:
        reach = np.where([self.lower == 0, self.upper == 0], TAIL_REACH, CUBE_REACH)
        return Limits(reach, reach > 0)


@dataclass(frozen=True, eq=False)
class Marginals(Space):
    """A map that sends each coordinate through the quantile function of its own law.

    Attributes:
        laws: Frozen SciPy distributions, or anything with `ppf`.
        copula: The map to correlated standard normals that comes first, if any.
    """

    laws: tuple[Any, ...]
    copula: Space | None = None
    _quantiles: Quantiles = field(init=False, repr=False)

    def __post_init__(self) -> None:
        # The quantiles are built at once, so that no worker has to check the laws again.
        object.__setattr__(self, "_quantiles", Quantiles(self.laws))

    def points(self, z: Array) -> tuple[Array, float]:
        return self._quantiles(self.copula.points(z)[0] if self.copula else z), 0.0

    def principal_axes(self, count: int) -> Array | None:
        return self.copula.principal_axes(count) if self.copula else None

    def log_density(self, x: Array, z: Array) -> Array | None:
        if self.copula or not all(hasattr(law, "logpdf") for law in self.laws):
            return None
        return laws.log_density(self.laws, x)

    @cached_property
    def unconstrained(self) -> Coordinates:
        return Coordinates() if self.copula else unconstrained(self.laws, self._quantiles)

    def standardize(self, x: Array) -> Array:
        """Invert the map, which must have no copula: return the z behind points x."""
        return laws.normal_scores(self.laws, x)

    @cached_property
    def limits(self) -> Limits:
        return Limits(self._quantiles.reach, self._quantiles.exact)

    def held(self, z: Array) -> Held | None:
        held = super().held(self.copula.points(z)[0] if self.copula else z)
        return held.mixed() if held and self.copula else held


@dataclass(frozen=True, eq=False)
class Pushforward(Space):
    """A fixed proposal followed by a space. The points bear the proposal's weights."""

    proposal: Proposal
    space: Space

    def points(self, z: Array) -> tuple[Array, Array | float]:
        head, _, space = self._folded
        y, log_weight = head.push(z.copy())
        x, log_factor = space.points(y)
        return x, log_weight + log_factor

    def from_uniform(self, u: Array) -> tuple[Array, Array]:
        """Do as `points` does for the scores Φ⁻¹(u), by the shortest way."""
        head, _, space = self._folded
        x, log_weight, log_factor = space.through(head, u)
        return x, log_weight + log_factor

    @cached_property
    def _folded(self) -> tuple[Proposal, Turn | None, Space]:
        return fold(self.proposal, self.space)

    def principal_axes(self, count: int) -> Array | None:
        axes = self.space.principal_axes(count)
        for step in reversed(self.proposal.steps):
            if axes is not None and isinstance(step, Turn):
                axes = step.pull(axes)[0]
        return axes

    @property
    def limits(self) -> Limits | None:
        return self.space.limits

    def held(self, z: Array) -> Held | None:
        held = self.space.held(self.proposal.push(z.copy())[0]) if self.limits else None
        return held and held.mixed()

    @property
    def periodic(self) -> frozenset[int]:
        return self.proposal.periodic if self.proposal.steps else self.space.periodic


def fold(proposal: Proposal, space: Space) -> tuple[Proposal, Turn | None, Space]:
    """Move a proposal's last turn into the space, where that saves a matrix product.

    Returns:
        The rest of the proposal, the turn if it was moved, and the space.
    """
    steps = proposal.steps
    if steps and isinstance(turn := steps[-1], Turn) and (folded := space.absorb(turn)):
        return Chain(proposal.d, steps[:-1]), turn, folded
    return proposal, None, space
