"""These proposals are affine maps of independent normal, Laplace or logistic coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.checks import ParameterError, as_choice
from qmcpy_ais.kernels.elementary import exp, log
from qmcpy_ais.kernels.normal_cdf import log_normal_cdf
from qmcpy_ais.proposals.base import Proposal, log_normal_density


class Shape(NamedTuple):
    """A shape is a symmetric log-concave law on the line.

    Attributes:
        quantile: Maps standard normal noise to the law's quantile at Φ(noise).
        log_density: Gives the joint log-density of each row of independent coordinates.
        slope: Gives the derivative of minus the log-density of one coordinate.
        information: The Fisher information for the law's location.
        spread: The mean distance from 0.
    """

    quantile: Callable[[Array], Array]
    log_density: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    information: float
    spread: float


# The laws that the coordinates of an `AffineMap` can have, by name.
SHAPES = {
    "normal": Shape(
        quantile=lambda noise: noise,
        log_density=log_normal_density,
        slope=lambda y: y,
        information=1.0,
        spread=(2 / np.pi) ** 0.5,
    ),
    "laplace": Shape(
        quantile=lambda noise: np.copysign(log_normal_cdf(-abs(noise)) + np.log(2), noise),
        log_density=lambda y: -(abs(y) @ np.ones(y.shape[1])) - y.shape[1] * np.log(2),
        slope=np.sign,
        information=1.0,
        spread=1.0,
    ),
    "logistic": Shape(
        quantile=lambda noise: log_normal_cdf(noise) - log_normal_cdf(-noise),
        log_density=lambda y: -(abs(y) + 2 * log(1 + exp(-abs(y)))) @ np.ones(y.shape[1]),
        slope=lambda y: np.tanh(y / 2),
        information=1 / 3,
        spread=np.log(4),
    ),
}


@dataclass(frozen=True, eq=False)
class AffineMap(Proposal):
    """This proposal is the law of `loc + y @ factor`, where y has independent coordinates.

    Args:
        loc: Shape `(d,)`.
        factor: An invertible matrix of shape `(d, d)`.
        law: The law of each coordinate of y: "normal", "laplace" or "logistic".

    Examples:
        >>> z, log_weight = AffineMap([2.0], [[1.0]]).sample(np.array([[0.5]]))
        >>> print(z, log_weight)
        [[2.]] [-2.]
    """

    loc: Array
    factor: Array
    law: str = "normal"

    def __post_init__(self) -> None:
        freeze(self, loc=self.loc, factor=self.factor)
        object.__setattr__(self, "law", as_choice("law", self.law, SHAPES))
        object.__setattr__(self, "d", self.loc.size)
        if self.factor.shape != (self.d, self.d) or not np.isfinite(self._log_volume):
            raise ParameterError(
                f"The factor does not map {self.d} coordinates onto themselves. "
                f"Give an invertible matrix of shape {(self.d, self.d)}."
            )

    @cached_property
    def _log_volume(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1])

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self.factor), dtype=float)

    def push(self, noise: Array) -> tuple[Array, Array]:
        y = SHAPES[self.law].quantile(noise)
        z = y @ self.factor + self.loc
        return z, self._log_weight(z, y)

    def pull(self, z: Array) -> tuple[Array, Array]:
        if self.law != "normal":
            return super().pull(z)
        noise = (z - self.loc) @ self._inverse
        return noise, self._log_weight(z, noise)

    def log_weight(self, z: Array) -> Array:
        return self._log_weight(z, (z - self.loc) @ self._inverse)

    def _log_weight(self, z: Array, y: Array) -> Array:
        return log_normal_density(z) - SHAPES[self.law].log_density(y) + self._log_volume

    def __str__(self) -> str:
        shift = np.linalg.norm(self.loc)
        scale = np.exp(self._log_volume / self.d)
        return f"{self.law} map, shift {shift:.3g}, mean scale {scale:.3g}"
