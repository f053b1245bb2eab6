"""These families have a positive definite matrix: Gaussians and affine maps (Ryu 2016)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_choice
from qmcpy_ais.estimation.weights import effective_size
from qmcpy_ais.kernels.maps import translate
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.parametric.families.axes import LeadingAxes
from qmcpy_ais.parametric.families.base import Family, ample
from qmcpy_ais.parametric.families.domains import Box, Positive, spectral
from qmcpy_ais.proposals import Proposal, Turn
from qmcpy_ais.proposals.affine import SHAPES, AffineMap
from qmcpy_ais.proposals.base import log_normal_density

# A matrix counts as singular unless its least eigenvalue exceeds this share of its largest.
_LEAST_EIGENVALUE_RATIO = 1e-14
# For the step of an affine map's matrix, the points count as having at least this share of the
# proposal's spread. That bounds the step.
_LEAST_RELATIVE_SPREAD = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithMatrix(Family):
    """Here θ is a matrix, row by row, and then a vector, which is left out if `centred`."""

    centred: bool = False
    bounds: Sequence[ArrayLike] | Array | None = None
    most_dimensions: ClassVar[float] = 128

    def bind(self, d: int, space: Space | None) -> Self:
        if self.centred and self.bounds is not None:
            raise ParameterError("bounds hold the vector b, and centred=True has none. Drop one.")
        return self._bound(bounds=Positive(d, Box.parse(self.bounds, d)))

    @property
    def domain(self) -> Positive:
        return cast(Positive, self.bounds)

    def start(self, d: int) -> Array:
        return self._join(np.eye(d), np.zeros(d))

    def log_ratio(self, theta: Array, points: Array) -> Array:
        matrix, vector = self._split(theta)
        values = np.linalg.eigvalsh(matrix)
        if not values[0] > _LEAST_EIGENVALUE_RATIO * values[-1]:
            return np.full(len(points), np.nan)
        return self._log_density(matrix, vector, points) - log_normal_density(points)

    def _log_density(self, matrix: Array, vector: Array, z: Array) -> Array:
        """Return log q at each row of `z`, for a positive definite matrix."""
        raise NotImplementedError

    def _split(self, theta: Array) -> tuple[Array, Array]:
        """Split θ into its matrix and its vector, which is 0 if the family is centred."""
        matrix, vector = self.domain.split(theta)
        return matrix, np.zeros(len(matrix)) if self.centred else vector

    def _join(self, matrix: Array, vector: Array) -> Array:
        """Make a θ from a matrix and a vector. This undoes `_split`."""
        return np.append((matrix + matrix.T) / 2, vector[:0] if self.centred else vector)

    def _shrinkage_weight(self, theta: Array, weights: Array) -> float:
        """Return a sampled matrix's share in an update. Few points make it nearly singular."""
        size = float(effective_size(weights))
        freedom = self.domain.freedom(theta)
        return 1.0 if size >= ample(freedom) else size / (size + freedom / 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Gaussian(_WithMatrix):
    r"""This family holds all normal laws, for d ≤ 128.

    The law $N(S^{-1}b, S^{-1})$ has the natural parameters $\theta = (S, b)$.

    Args:
        centred: Whether to hold the mean at 0.
        bounds: `(lower, upper)` for $b$.

    Examples:
        >>> print(Gaussian().bind(1, None).proposal(np.array([4.0, 8.0]), 1))
        normal map, shift 2, mean scale 0.5
    """

    def proposal(self, theta: Array, d: int) -> AffineMap:
        precision, b = self._split(theta)
        root = spectral(precision, lambda values: values**-0.5)
        return AffineMap(root @ (root @ b), root)

    def turned(self, theta: Array, axes: LeadingAxes) -> Proposal:
        plain = self.proposal(theta, axes.d)
        directions = axes.toward(plain.loc)
        if directions is None:
            return plain
        # Turning the noise before the factor changes nothing but the axes.
        return AffineMap(plain.loc, Turn(directions @ plain.factor).axes @ plain.factor)

    def _log_density(self, matrix: Array, vector: Array, z: Array) -> Array:
        root = np.linalg.cholesky(matrix)
        y = z @ root
        translate(-np.linalg.solve(root, vector), y)
        return log_normal_density(y) + np.log(root.diagonal()).sum()

    def total_score(self, theta: Array, points: Array, weights: Array) -> Array:
        precision, b = self._split(theta)
        covariance = np.linalg.inv(precision)
        total = weights.sum()
        mean = covariance @ b
        excess = (points.T * weights) @ points - total * (covariance + np.outer(mean, mean))
        return self._join(-excess / 2, weights @ points - total * mean)

    def toward(self, theta: Array, points: Array, weights: Array) -> Array:
        mean = np.zeros(points.shape[1]) if self.centred else weights @ points
        centred = points - mean
        share = self._shrinkage_weight(theta, weights)
        # The points' covariance is shrunk toward that of the present proposal.
        sampled = (centred.T * weights) @ centred
        present = np.linalg.inv(self._split(theta)[0])
        precision = np.linalg.pinv(share * sampled + (1 - share) * present, hermitian=True)
        return self._join(np.asarray(precision, dtype=float), precision @ mean) - theta


@dataclass(frozen=True, eq=False, kw_only=True)
class Affine(_WithMatrix):
    r"""This family holds affine maps of a law with independent coordinates, for d ≤ 128.

    A member is the law of $A^{-1}(Y - b)$, for $\theta = (A, b)$ with $A$ positive definite.

    Args:
        law: The law of each coordinate of $Y$: `"laplace"` or `"logistic"`. Both have heavier tails
            than a Gaussian, so the weights stay bounded however narrow the proposal grows.
        centred: Whether to hold $b$ at 0.
        bounds: `(lower, upper)` for $b$.

    Examples:
        >>> print(Affine().bind(1, None).proposal(np.array([4.0, 8.0]), 1))
        laplace map, shift 2, mean scale 0.25
    """

    law: Literal["laplace", "logistic"] = "laplace"

    def __post_init__(self) -> None:
        object.__setattr__(self, "law", as_choice("law", self.law, ["laplace", "logistic"]))

    def proposal(self, theta: Array, d: int) -> Proposal:
        matrix, b = self._split(theta)
        inverse = spectral(matrix, np.reciprocal)
        return AffineMap(-inverse @ b, inverse, self.law)

    def _log_density(self, matrix: Array, vector: Array, z: Array) -> Array:
        y = z @ matrix
        translate(vector.copy(), y)
        return SHAPES[self.law].log_density(y) + np.linalg.slogdet(matrix)[1]

    def total_score(self, theta: Array, points: Array, weights: Array) -> Array:
        matrix, b = self._split(theta)
        slopes = SHAPES[self.law].slope(points @ matrix + b).T * weights
        return self._join(weights.sum() * np.linalg.inv(matrix) - slopes @ points, -slopes.sum(1))

    def toward(self, theta: Array, points: Array, weights: Array) -> Array:
        # About the present centre, and in the matrix's own axes, the information is near diagonal.
        matrix, b = self._split(theta)
        shape = SHAPES[self.law]
        values, axes = np.linalg.eigh(matrix)
        inverse = (axes / values) @ axes.T
        centred = points + inverse @ b
        score = self.total_score(self._join(matrix, 0 * b), centred, weights)
        by_matrix, by_vector = self._split(score)
        # The slopes level off, so the points' own spread must say how far to go.
        spread = weights @ abs(centred @ matrix) / shape.spread
        mean_spread = max(spread.mean(), _LEAST_RELATIVE_SPREAD)
        information = np.add.outer(1 / values, 1 / values) ** 2 / 3 * mean_spread
        change = axes @ (axes.T @ by_matrix @ axes / information) @ axes.T
        change *= self._shrinkage_weight(theta, weights)
        moved = b + by_vector * spread / shape.information
        return self._join(change, (matrix + change) @ inverse @ moved - b)
