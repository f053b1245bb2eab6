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


def monomials(rows: Array, factors: Indices) -> Array:
    """The product of the rows that each row of `factors` names."""
    values = rows[factors[:, 0]]
    for column in factors.T[1:]:
        if (more := np.flatnonzero(column)).size:
            values[more] *= rows[column[more]].clip(-_STRAIGHT, _STRAIGHT)
    return values


def terms_at(rows: Array, terms: Indices, pooled: Array) -> Array:
    """Monomials of three factors, each times 1, √(p(1 − p)) or p as a fourth index says."""
    values, pooled = monomials(rows, terms[:, :3]), np.minimum(pooled, 1)
    if (weighed := np.flatnonzero(terms[:, 3])).size:
        weights = np.array([np.sqrt(pooled * (1 - pooled)), pooled])
        values[weighed] *= weights[terms[weighed, 3] - 1]
    return values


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
        terms: Those of the location, for `terms_at`; shape `(m, 4)`.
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

    def moments(self, rows: Array) -> tuple[Array, Array]:
        """The location and the scale."""
        logs = self.scale_coefficients @ monomials(rows, self.scale_terms)
        precision = precision_at(self.floor, logs)
        location = self.coefficients @ terms_at(rows, self.terms, self.floor / precision)
        return location.clip(-_FARTHEST, _FARTHEST), precision**-0.5

    def push(self, rows: Array, noise: Array) -> Array:
        (location, scale), (a, b, skew, power) = self.moments(rows), self.shape
        if self.is_shaped:
            noise = np.sinh(skew + power * np.arcsinh(noise))
        return location + scale * (a + b * noise)

    def pull(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """The noise behind some values, and its derivative by them."""
        (location, scale), (a, b, skew, power) = self.moments(rows), self.shape
        residual = ((values - location) / scale - a) / b
        if not self.is_shaped:
            return residual, 1 / (b * scale)
        noise = np.sinh((np.arcsinh(residual) - skew) / power)
        return noise, np.sqrt((1 + noise**2) / (1 + residual**2)) / (b * scale * power)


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
                rows[j] = each.push(rows, rows[j])
            noise = rows[1:].T
        return self.centre + noise @ self.factor

    def rows(self, points: Array) -> Array:
        """What its conditionals read of points `(n, d)`."""
        return np.vstack([np.ones(len(points)), self._inverse @ (points - self.centre).T])

    def depth(self, points: Array) -> Array:
        """Minus the log of the product of its scales, which grows down a neck."""
        rows = self.rows(points)
        return -sum((np.log(c.moments(rows)[1]) for c in self.conditionals), np.zeros(len(points)))

    def pull(self, points: Array) -> tuple[Array, Array | float]:
        """The noise behind points `(n, d)`, and log of its Jacobian. Fortran's order is fastest."""
        if not self.conditionals:
            return (self._inverse @ (points - self.centre).T).T, -self._log_volume
        rows = self.rows(points)
        pulled = (each.pull(rows, rows[j]) for j, each in enumerate(self.conditionals, 1))
        noise, slopes = map(np.array, zip(*pulled, strict=True))
        return noise.T, np.log(slopes).sum(0) - self._log_volume


def _is_sound(each: Conditional, earlier: int) -> bool:
    if (each.terms.shape[1:], each.scale_terms.shape[1:], each.shape.shape) != ((4,), (3,), (4,)):
        return False
    factors = np.append(each.terms[:, :3], each.scale_terms)
    named = ((factors >= 0) & (factors <= earlier)).all() and set(each.terms[:, 3]) <= {0, 1, 2}
    return bool(named and each.floor >= 0 and min(each.shape[1::2]) > 0)
