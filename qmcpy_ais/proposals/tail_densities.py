"""These densities have heavier tails than those of a normal or an exponential input."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erf, erfinv, log_ndtr, ndtri_exp

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.normal_cdf import log_normal_cdf, normal_cdf, quantile_of_log
from qmcpy_ais.kernels.student import (
    LEAST_TAIL,
    log_student_density,
    student_quantile,
    student_score,
)
from qmcpy_ais.proposals.density import Density, span

# The default degrees of freedom of Student's t density.
DEGREES_OF_FREEDOM = 5.0
# log √(2π), the constant of the standard normal log-density.
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
# For log x below this, erf(x) and 1 − exp(−x) are linear in x to the last digit.
_LOG_SMALL = -40.0


@dataclass(frozen=True, eq=False)
class _Scaled(Density):
    """This is a density with a scale for each coordinate."""

    scale: Array

    def __post_init__(self) -> None:
        freeze(self, scale=np.reshape(self.scale, (-1, 1)))

    def _log_ratio(self, z: Array, log_unscaled_density: Array) -> Array:
        """Return log φ(z) − log q(z), given the log-density of z / scale at scale 1."""
        return np.log(self.scale) - _LOG_ROOT_2PI - 0.5 * z * z - log_unscaled_density


@dataclass(frozen=True, eq=False)
class Logistic(_Scaled):
    """This is the logistic density: z = scale·log(u / (1 − u)) for u = Φ(noise)."""

    def push(self, noise: Array) -> tuple[Array, Array]:
        log_tail = log_normal_cdf(-abs(noise))  # the log of the lesser of u and 1 − u
        log_rest = np.log1p(-np.exp(log_tail))
        z = np.copysign(self.scale * (log_rest - log_tail), noise)
        return z, self._log_ratio(z, log_tail + log_rest)

    def invert(self, z: Array) -> Array:
        return np.copysign(ndtri_exp(-np.logaddexp(0, abs(z) / self.scale)), z)

    def __str__(self) -> str:
        return f"logistic {span(self.scale)}"


@dataclass(frozen=True, eq=False)
class StudentT(_Scaled):
    """This is Student's density: z = scale·t, where t has `df` degrees of freedom."""

    df: float = DEGREES_OF_FREEDOM

    def push(self, noise: Array) -> tuple[Array, Array]:
        t = student_quantile(self.df, noise)
        z = self.scale * t
        return z, self._log_ratio(z, log_student_density(self.df, t))

    def invert(self, z: Array) -> Array:
        return student_score(self.df, z / self.scale)

    def __str__(self) -> str:
        return f"t({self.df:g}) {span(self.scale)}"


@dataclass(frozen=True, eq=False)
class StretchedCauchy(_Scaled):
    """This is Cauchy's law for a coordinate y, which is z up to an edge on each side.

    Beyond its edges, Lebesgue's measure stretches the axis of z. There y follows the stretch, with
    |y / edge|^power = exp(((z / edge)² − 1) / 2). So a power tail stays smooth in the noise.

    Attributes:
        loc: The median of y.
        edges: The sizes of z at the edges, shape `(k, 2)`, with the lower side first.
        powers: The powers, in the same shape.
    """

    loc: Array
    edges: Array
    powers: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        freeze(self, loc=np.reshape(self.loc, (-1, 1)), edges=self.edges, powers=self.powers)
        if not self.edges.shape == self.powers.shape == (len(self.loc), 2):
            raise ValueError("each coordinate needs one median, two edges and two powers")

    def push(self, noise: Array) -> tuple[Array, Array]:
        t = np.copysign(1 / np.tan(np.pi * np.maximum(normal_cdf(-abs(noise)), LEAST_TAIL)), noise)
        y = self.loc + self.scale * t
        edge, power = self._on_side_of(y)
        log_ratio = np.log(np.maximum(abs(y) / edge, 1))
        root = np.sqrt(1 + 2 * power * log_ratio)
        z = np.clip(y, -edge, edge) * root
        log_slope = np.where(log_ratio > 0, np.log(power / root) - log_ratio, 0)  # of z in y
        return z, self._log_ratio(z, -np.log(np.pi * (1 + t * t)) - log_slope)

    def invert(self, z: Array) -> Array:
        edge, power = self._on_side_of(z)
        log_ratio = (np.maximum(abs(z) / edge, 1) ** 2 - 1) / (2 * power)
        y = np.clip(z, -edge, edge) * np.exp(np.minimum(log_ratio, -np.log(LEAST_TAIL)))
        t = (y - self.loc) / self.scale
        return np.copysign(normal_quantile(np.arctan2(1, abs(t)) / np.pi), t)

    def _on_side_of(self, y: Array) -> tuple[Array, Array]:
        """Return the edge and the power on the side of each entry."""
        edge, power = (np.where(y < 0, a[:, :1], a[:, 1:]) for a in (self.edges, self.powers))
        return edge, power

    def __str__(self) -> str:
        return f"Cauchy {span(self.scale)}"


@dataclass(frozen=True, eq=False)
class Gamma(_Scaled):
    """This density gives the law Gamma(1/2, scale) to the unit exponential x = −log Φ(−z).

    For u = Φ(noise), x = scale·erfinv(u)². The code calls erfinv(u) the root.

    The density's pole sends the weight to 0 at x = 0, and a scale above 1 does so at infinity.
    """

    def push(self, noise: Array) -> tuple[Array, Array]:
        log_tail = log_normal_cdf(-abs(noise))
        upper = noise > 0
        # To keep its digits, the root has three formulas: for tiny u, for u up to 1/2, and above.
        log_root = log_tail + np.log(np.sqrt(np.pi) / 2)
        middle = ~upper & (log_tail > _LOG_SMALL)
        log_root[middle] = np.log(erfinv(np.exp(log_tail[middle])))
        log_root[upper] = np.log(-ndtri_exp(log_tail[upper] - np.log(2)) / np.sqrt(2))
        log_x = np.log(self.scale) + 2 * log_root
        x = np.exp(log_x)
        small = log_x < _LOG_SMALL
        z = quantile_of_log(np.where(small, log_x, -x)) * np.where(small, 1, -1)
        return z, 0.5 * (np.log(np.pi * self.scale) + log_x) - x * (1 - 1 / self.scale)

    def invert(self, z: Array) -> Array:
        log_x = log_ndtr(z)
        plain = log_x > _LOG_SMALL
        log_x[plain] = np.log(-log_ndtr(-z[plain]))
        log_root = 0.5 * (log_x - np.log(self.scale))
        root = np.exp(log_root)
        upper = log_root > np.log(0.5)
        # The tail is u = erf(root) for a small root, and 1 − u for a large one.
        log_tail = log_root + np.log(2 / np.sqrt(np.pi))
        middle = ~upper & (log_root > _LOG_SMALL)
        log_tail[middle] = np.log(erf(root[middle]))
        log_tail[upper] = np.log(2) + log_ndtr(-np.sqrt(2) * root[upper])
        return ndtri_exp(log_tail) * np.where(upper, -1, 1)

    def __str__(self) -> str:
        return f"gamma {span(self.scale)}"
