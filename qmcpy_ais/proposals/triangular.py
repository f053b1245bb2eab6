"""These are sparse triangular maps (Marzouk, Moselhy, Parno and Spantini 2016).

Each coordinate's location and scale depend on a few earlier ones. The arrays here have a row for
each coordinate, after a row 0 of ones.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices, freeze
from qmcpy_ais.checks import ParameterError

# All factors of a monomial but the first are clipped at this number of standard deviations. Beyond
# it the monomial thus goes on as a line.
_LARGEST_FACTOR = 8.0
# The bound on the size of the polynomial in a precision, which is a log. It keeps a scale above the
# rounding of its location.
_MOST_LOG_PRECISION = 40.0
# The bound on the size of a location. It keeps a chain of polynomials finite.
_FARTHEST_LOCATION = 1e30

# The values of the monomials in a location and of those in a scale, with a column for each point.
Design = tuple[Array, Array]


def monomials(rows: Array, factors: Indices) -> Array:
    """Return a monomial for each row of `factors`: the product of the `rows` that it names."""
    values = rows[factors[:, 0]]
    for column in factors.T[1:]:
        more = np.flatnonzero(column)  # row 0 holds ones, which need no multiplication
        if more.size:
            values[more] *= rows[column[more]].clip(-_LARGEST_FACTOR, _LARGEST_FACTOR)
    return values


def pooling(share: Array) -> Array:
    """Return the rows 1, √(p(1 − p)) and p, where p is the constant `share` of a precision."""
    share = np.minimum(share, 1)
    return np.array([np.ones_like(share), np.sqrt(share * (1 - share)), share])


def precision_at(floor: float, logs: Array) -> Array:
    """Return the precision of a `Conditional` from its constant and its polynomial's values."""
    return floor + np.exp(logs.clip(-_MOST_LOG_PRECISION, _MOST_LOG_PRECISION))


@dataclass(frozen=True, eq=False)
class Conditional:
    """A conditional is the law of one coordinate, given the coordinates before it.

    The precision is a constant plus the exponential of a polynomial. The terms of the location may
    depend on the constant's share p of the precision, and are then called pooled. This is the exact
    form for a normal effect under a normal likelihood, be the hierarchy centred or not. So it holds
    in a funnel's neck too.

    Attributes:
        terms: The terms of the location, shape `(m, 4)`. Each has three factors for `monomials`,
            and the index of the row of `pooling` that multiplies them.
        coefficients: The coefficients of those terms, shape `(m,)`.
        scale_terms: The terms of the polynomial, as factors for `monomials`; shape `(k, 3)`.
        scale_coefficients: The coefficients of those terms, shape `(k,)`.
        floor: The constant part of the precision.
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
        """Tell whether the law of the residual is other than normal."""
        return bool(self.shape[2] or self.shape[3] != 1)

    def design(self, rows: Array) -> Design:
        """Return the monomials of the location and of the scale at some points."""
        # A constant scale needs the monomials of only one point.
        scale_rows = rows if self.scale_terms.any() else rows[:, :1]
        return monomials(rows, self.terms[:, :3]), monomials(scale_rows, self.scale_terms)

    def moments(self, design: Design) -> tuple[Array, Array]:
        """Return the location and the scale at each point of a design."""
        precision = precision_at(self.floor, self.scale_coefficients @ design[1])
        kinds = self.terms[:, 3]
        if kinds.any():
            parts = (self.coefficients * (kinds == np.arange(3)[:, None])) @ design[0]
            location = (parts * pooling(self.floor / precision)).sum(0)
        else:
            location = self.coefficients @ design[0]
        return location.clip(-_FARTHEST_LOCATION, _FARTHEST_LOCATION), 1 / np.sqrt(precision)

    def push(self, design: Design, noise: Array) -> Array:
        """Map standard normal noise to values of the coordinate."""
        location, scale = self.moments(design)
        a, b, skew, power = self.shape
        if self.is_shaped:
            noise = np.sinh(skew + power * np.arcsinh(noise))
        return location + scale * (a + b * noise)

    def pull(self, design: Design, values: Array) -> tuple[Array, Array]:
        """Return the noise behind some values, and the log of its derivative in the values."""
        location, scale = self.moments(design)
        a, b, skew, power = self.shape
        residual = ((values - location) / scale - a) / b
        if not self.is_shaped:
            return residual, -np.log(b * scale)
        noise = np.sinh((np.arcsinh(residual) - skew) / power)
        return noise, np.log(np.sqrt((1 + noise**2) / (1 + residual**2)) / (b * scale * power))


@dataclass(frozen=True, eq=False)
class Triangular:
    """A triangular map gives the law of `centre + u @ factor`.

    The coordinates of u follow the `conditionals`, one each. Without conditionals u is standard
    normal. A map that has conditionals is called bent.
    """

    centre: Array
    factor: Array
    conditionals: tuple[Conditional, ...] = ()

    def __post_init__(self) -> None:
        freeze(self, centre=self.centre, factor=self.factor)
        d = self.centre.size
        given = self.conditionals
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
        """Map standard normal noise `(n, d)` to points `(n, d)`."""
        if self.conditionals:
            rows = np.vstack([np.ones(len(noise)), noise.T])
            for j, each in enumerate(self.conditionals, 1):
                rows[j] = each.push(each.design(rows), rows[j])
            noise = rows[1:].T
        return self.centre + noise @ self.factor

    def rows(self, points: Array) -> Array:
        """Return what the conditionals read of points `(n, d)`: ones, and then u; `(d + 1, n)`."""
        return np.vstack([np.ones(len(points)), self._inverse @ (points - self.centre).T])

    def depth(self, points: Array) -> Array:
        """Return minus the log of the product of the scales at each point. It grows down a neck."""
        rows = self.rows(points)
        log_scales = (np.log(each.moments(each.design(rows))[1]) for each in self.conditionals)
        return -sum(log_scales, np.zeros(len(points)))

    def pull(self, points: Array) -> tuple[Array, Array | float]:
        """Return the noise behind points `(n, d)`, and the log of its Jacobian determinant.

        This is fastest for points in Fortran's order.
        """
        if not self.conditionals:
            return (self._inverse @ (points - self.centre).T).T, -self._log_volume
        rows = self.rows(points)
        noise = np.empty_like(rows[1:])
        log_jacobian = np.full(len(points), -self._log_volume)
        for j, each in enumerate(self.conditionals):
            noise[j], log_slope = each.pull(each.design(rows), rows[j + 1])
            log_jacobian += log_slope
        return noise.T, log_jacobian


def _is_sound(each: Conditional, earlier: int) -> bool:
    """Tell whether a conditional is well formed, and reads only the `earlier` first coordinates."""
    if (each.terms.shape[1:], each.scale_terms.shape[1:], each.shape.shape) != ((4,), (3,), (4,)):
        return False
    factors = np.append(each.terms[:, :3], each.scale_terms)
    in_range = ((factors >= 0) & (factors <= earlier)).all() and set(each.terms[:, 3]) <= {0, 1, 2}
    # The residual rises with the noise if b and κ are positive.
    return bool(in_range and each.floor >= 0 and min(each.shape[1::2]) > 0)
