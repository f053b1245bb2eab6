"""Sparse triangular maps (Marzouk, Moselhy, Parno and Spantini 2016).

Each coordinate's location and scale depend on a few earlier ones. The arrays here have a row for
each coordinate, after a row 0 of ones.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices, freeze
from qmcpy_ais.checks import ParameterError

# Beyond so many standard deviations a monomial goes on as a line. The other bounds keep a scale
# above the rounding of its location, and a chain of polynomials finite.
_STRAIGHT, _LOG_PRECISION, _FARTHEST = 8.0, 40.0, 1e30

Design = tuple[Array, Array]


def monomials(rows: Array, factors: Indices) -> Array:
    """The product of the rows that each row of `factors` names."""
    values = rows[factors[:, 0]]
    for column in factors.T[1:]:
        if (more := np.flatnonzero(column)).size:
            values[more] *= rows[column[more]].clip(-_STRAIGHT, _STRAIGHT)
    return values


def pooling(share: Array) -> Array:
    """1, √(p(1 − p)) and p, for the share p of a precision that is constant."""
    share = np.minimum(share, 1)
    return np.array([np.ones_like(share), np.sqrt(share * (1 - share)), share])


def precision_at(floor: float, logs: Array) -> Array:
    """The precision of a `Conditional`, given its polynomial."""
    return floor + np.exp(logs.clip(-_LOG_PRECISION, _LOG_PRECISION))


@dataclass(frozen=True, eq=False)
class Conditional:
    """The law of one coordinate, given those before it.

    Its precision is a constant plus the exponential of a polynomial, and the terms of its location
    may depend on the constant's share p of that. This is the exact form for a normal effect under
    a normal likelihood, be the hierarchy centred or not. So it holds in a funnel's neck too.

    Attributes:
        terms: Those of the location, shape `(m, 4)`: three factors for `monomials`, and a row of
            `pooling` that multiplies them.
        coefficients: Theirs.
        scale_terms: Those of the polynomial, for `monomials`; shape `(k, 3)`.
        scale_coefficients: Theirs.
        floor: The constant.
        shape: (a, b, ε, κ). The residual is a + b·sinh(ε + κ·asinh(noise)), which may be skewed or
            have long tails (Jones and Pewsey 2009).
    """

    terms: Indices
    coefficients: Array
    scale_terms: Indices
    scale_coefficients: Array
    floor: float
    shape: Array

    @property
    def is_shaped(self) -> bool:
        """Whether its residual is not normal."""
        return bool(self.shape[2] or self.shape[3] != 1)

    def design(self, rows: Array) -> Design:
        """The monomials that it reads. A constant scale needs only one point's."""
        varies = self.scale_terms.any()
        return monomials(rows, self.terms[:, :3]), monomials(
            rows if varies else rows[:, :1], self.scale_terms
        )

    def moments(self, design: Design) -> tuple[Array, Array]:
        """The location and the scale."""
        precision = precision_at(self.floor, self.scale_coefficients @ design[1])
        if (kinds := self.terms[:, 3]).any():
            parts = (self.coefficients * (kinds == np.arange(3)[:, None])) @ design[0]
            location = (parts * pooling(self.floor / precision)).sum(0)
        else:
            location = self.coefficients @ design[0]
        return location.clip(-_FARTHEST, _FARTHEST), 1 / np.sqrt(precision)

    def push(self, design: Design, noise: Array) -> Array:
        (location, scale), (a, b, skew, power) = self.moments(design), self.shape
        if self.is_shaped:
            noise = np.sinh(skew + power * np.arcsinh(noise))
        return location + scale * (a + b * noise)

    def pull(self, design: Design, values: Array) -> tuple[Array, Array]:
        """The noise behind some values, and log of its derivative by them."""
        (location, scale), (a, b, skew, power) = self.moments(design), self.shape
        residual = ((values - location) / scale - a) / b
        if not self.is_shaped:
            return residual, -np.log(b * scale)
        noise = np.sinh((np.arcsinh(residual) - skew) / power)
        return noise, np.log(np.sqrt((1 + noise**2) / (1 + residual**2)) / (b * scale * power))


@dataclass(frozen=True, eq=False)
class Triangular:
    """The law of `centre + u @ factor`. Without `conditionals` for its coordinates, u is normal."""

    centre: Array
    factor: Array
    conditionals: tuple[Conditional, ...] = ()

    def __post_init__(self) -> None:
        freeze(self, centre=self.centre, factor=self.factor)
        d, given = self.centre.size, self.conditionals
        if self.factor.shape != (d, d) or not np.isfinite(self._log_volume):
            raise ParameterError(f"The factor is singular. Give an invertible one of shape {d, d}.")
        if len(given) not in (0, d) or not all(map(_is_sound, given, range(d))):
            raise ParameterError(
                "The conditionals do not make a triangular map. Give one for each coordinate, "
                "with terms in earlier ones alone and a rising shape."
            )

    @cached_property
    def _log_volume(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1])

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self.factor).T, dtype=float)

    def push(self, noise: Array) -> Array:
        """Points `(n, d)`."""
        if self.conditionals:
            rows = np.vstack([np.ones(len(noise)), noise.T])
            for j, each in enumerate(self.conditionals, 1):
                rows[j] = each.push(each.design(rows), rows[j])
            noise = rows[1:].T
        return self.centre + noise @ self.factor

    def rows(self, points: Array) -> Array:
        """What its conditionals read of points `(n, d)`."""
        return np.vstack([np.ones(len(points)), self._inverse @ (points - self.centre).T])

    def depth(self, points: Array) -> Array:
        """Minus the log of the product of its scales, which grows down a neck."""
        rows = self.rows(points)
        return -sum(
            (np.log(c.moments(c.design(rows))[1]) for c in self.conditionals), np.zeros(len(points))
        )

    def pull(self, points: Array) -> tuple[Array, Array | float]:
        """The noise behind points `(n, d)`, and log of its Jacobian. Fortran's order is fastest."""
        if not self.conditionals:
            return (self._inverse @ (points - self.centre).T).T, -self._log_volume
        rows = self.rows(points)
        noise, log_jacobian = np.empty_like(rows[1:]), np.full(len(points), -self._log_volume)
        for j, each in enumerate(self.conditionals):
            noise[j], log_slope = each.pull(each.design(rows), rows[j + 1])
            log_jacobian += log_slope
        return noise.T, log_jacobian


def _is_sound(each: Conditional, earlier: int) -> bool:
    if (each.terms.shape[1:], each.scale_terms.shape[1:], each.shape.shape) != ((4,), (3,), (4,)):
        return False
    factors = np.append(each.terms[:, :3], each.scale_terms)
    named = ((factors >= 0) & (factors <= earlier)).all() and set(each.terms[:, 3]) <= {0, 1, 2}
    return bool(named and each.floor >= 0 and min(each.shape[1::2]) > 0)
