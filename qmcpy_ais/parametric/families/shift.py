"""Shift the mean of the standard normal law (Arouna 2004; Lelong and Lapeyre 2010)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_count
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.parametric.families.axes import LeadingAxes
from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.families.domains import Box
from qmcpy_ais.proposals import Chain, Normal, Proposal, Turn


@dataclass(frozen=True, eq=False, kw_only=True)
class Shift(Family):
    r"""This family holds $N(A\theta, I)$: Arouna's shift, or Lapeyre and Lelong's in a subspace.

    Args:
        basis: $A$, of shape `(d, p)`; the identity by default. `"shared"` is a column of ones:
            one shift for all coordinates.
        bounds: `(lower, upper)` for $\theta$.

    Examples:
        >>> print(Shift(basis="shared").bind(4, None).proposal(np.array([1.5]), 4))
        shift 3
    """

    basis: ArrayLike | Literal["shared"] | None = None
    bounds: Sequence[ArrayLike] | Array | None = None

    @classmethod
    def per_asset(cls, assets: int, times: ArrayLike, **options: Any) -> "Shift":
        r"""Return the family with one constant drift for each Brownian motion: $B_t + \theta t$.

        The coordinates must be the increments, date by date: all assets on the first date, then
        all on the second.

        Args:
            assets: The number of Brownian motions.
            times: The increasing dates, after time 0.
            **options: `bounds` or `initial`.
        """
        steps = np.diff(_numbers("times", times).ravel(), prepend=0)
        if not (steps.size and (steps > 0).all()):
            raise ParameterError(f"times={times!r} do not increase from 0. Give dates that do.")
        basis = np.kron(np.sqrt(steps)[:, None], np.eye(as_count("assets", assets)))
        return cls(basis=basis, **options)

    def bind(self, d: int, space: Space | None) -> "Shift":
        basis = None if self.basis is None else _as_basis(self.basis, d)
        box = Box.parse(self.bounds, d if basis is None else basis.shape[1])
        return self._bound(basis=basis, bounds=box)

    @property
    def domain(self) -> Box:
        return cast(Box, self.bounds)

    def start(self, d: int) -> Array:
        return np.zeros(d if self.basis is None else self._matrix.shape[1])

    def proposal(self, theta: Array, d: int) -> Proposal:
        return Normal(d, loc=self._mean(theta)) if theta.any() else Chain(d)

    def turned(self, theta: Array, axes: LeadingAxes) -> Proposal:
        mean = self._mean(theta)
        directions = axes.toward(mean)
        if directions is None:
            return self.proposal(theta, axes.d)
        turn = Turn(directions)
        return Chain.of(Normal(axes.d, loc=turn.pull(mean[None])[0][0]), turn)

    def features(self, z: Array) -> Array:
        return z if self.basis is None else z @ self._matrix

    def log_ratio(self, theta: Array, points: Array) -> Array:
        return points @ theta - theta @ self._mean_features(theta) / 2

    def score(self, theta: Array, points: Array) -> Array:
        return points - self._mean_features(theta)

    def total_score(self, theta: Array, points: Array, weights: Array) -> Array:
        return weights @ points - weights.sum() * self._mean_features(theta)

    def toward(self, theta: Array, points: Array, weights: Array) -> Array:
        total = self.total_score(theta, points, weights)
        return total if self.basis is None else self._inverse_gram @ total

    def _mean(self, theta: Array) -> Array:
        """Return Aθ, the mean of the proposal."""
        return theta if self.basis is None else self._matrix @ theta

    def _mean_features(self, theta: Array) -> Array:
        """Return AᵀAθ, the mean of the `features` under the proposal."""
        return theta if self.basis is None else self._gram @ theta

    @property
    def _matrix(self) -> Array:
        return cast(Array, self.basis)

    @cached_property
    def _gram(self) -> Array:
        return self._matrix.T @ self._matrix

    @cached_property
    def _inverse_gram(self) -> Array:
        return np.asarray(np.linalg.inv(self._gram), dtype=float)


def _numbers(name: str, value: Any) -> Array:
    """Return the argument `name` as an array of finite numbers, or raise."""
    try:
        array = np.array(value, dtype=float)
        if np.isfinite(array).all():
            return array
    except (TypeError, ValueError):
        pass
    raise ParameterError(f"{name}={value!r} is not an array of finite numbers. Give one.")


def _as_basis(given: ArrayLike, d: int) -> Array:
    """Return a user's basis as a matrix with `d` rows and independent columns, or raise."""
    shared = isinstance(given, str) and given.lower() == "shared"
    basis = np.ones(d) if shared else _numbers("basis", given)
    basis = basis[:, None] if basis.ndim == 1 else basis
    fits = basis.ndim == 2 and len(basis) == d and basis.size > 0
    if not fits or np.linalg.matrix_rank(basis) < basis.shape[1]:
        raise ParameterError(
            f"A basis of shape {basis.shape} does not span a subspace of {d} coordinates. "
            f"Give {d} rows, and columns that are linearly independent."
        )
    return basis
