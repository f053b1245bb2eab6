"""Make proposals from the names of fixed densities, and check their parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_choice, as_vector
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.proposals.base import Chain, Proposal, log_sum_exp
from qmcpy_ais.proposals.cube_densities import MOST_ORDER, Korobov, Power, Sine
from qmcpy_ais.proposals.density import Coordinatewise, Density, as_dims, span
from qmcpy_ais.proposals.normal import Normal
from qmcpy_ais.proposals.tail_densities import Gamma, Logistic, StudentT

# The default parameter of each periodizing density: an order for the first two, otherwise a scale.
DEFAULT_SCALES = {"sine": 2, "korobov": 2, "normal": 2, "logistic": 1, "t": 2, "gamma": 4}
# The number of points of the midpoint rule that gives the second moment of a density's weights.
_QUADRATURE_POINTS = 512
# The class of each density but "normal", which is a `Normal` proposal.
_DENSITIES: dict[str, Callable[[Array], Density]] = {
    "sine": Sine,
    "korobov": Korobov,
    "logistic": Logistic,
    "t": StudentT,
    "gamma": Gamma,
}


@dataclass(frozen=True, eq=False)
class Periodizing(Proposal):
    """This marks the proposal `inner` as one whose weights vanish at both ends of `dims`."""

    d: int
    dims: tuple[int, ...]
    inner: Proposal

    def __post_init__(self) -> None:
        if not as_dims(self.dims, self.d) or self.inner.d != self.d:
            raise ParameterError(f"Give some coordinates, and a proposal of dimension {self.d}.")

    def push(self, noise: Array) -> tuple[Array, Array]:
        return self.inner.push(noise)

    def on_cube(self, u: Array) -> tuple[Array, Array] | None:
        return self.inner.on_cube(u)

    def pull(self, z: Array) -> tuple[Array, Array]:
        return self.inner.pull(z)

    @property
    def periodic(self) -> frozenset[int]:
        return frozenset(self.dims)

    def __str__(self) -> str:
        names = [
            f"normal {span(step.scale[step.scale != 1])}" if isinstance(step, Normal) else str(step)
            for step in self.inner.steps
        ]
        return f"{', '.join(names) or 'no fold'} on {len(self.dims)} of {self.d}"


def periodizing(
    name: str, d: int, dims: Sequence[int], scale: float | Array | None = None
) -> Proposal:
    """Return a proposal that makes an integrand periodic in the coordinates `dims` alone.

    Args:
        name: "sine", "korobov", "normal", "logistic", "t" or "gamma".
        d: The dimension.
        dims: The coordinates to periodize, counted from 0.
        scale: One number, or one for each of `dims`. For "sine" and "korobov" it is the order: the
            power of u with which the weight vanishes at u = 0. The usual sine transform has 2.

    Examples:
        >>> proposal = periodizing("sine", 3, [0, 2])
        >>> print(proposal, np.exp(proposal.sample(np.array([[0.25, 0.9, 0.5]]))[1]))
        sine 2 on 2 of 3 [2.]
    """
    name = as_choice("density", name, DEFAULT_SCALES)
    dims = as_dims(dims, d)
    if not dims:
        return Chain(d)
    scales = as_scales(name, scale, len(dims))
    if name != "normal":
        return Periodizing(d, dims, Coordinatewise(d, dims, _DENSITIES[name](scales)))
    all_scales = np.ones(d)
    all_scales[list(dims)] = scales
    return Periodizing(d, dims, Normal(d, scale=all_scales))


def log10_second_moment(name: str, scale: Any, count: int) -> float:
    """Return log₁₀ E[weight²] for a named density on `count` coordinates, to a digit or two."""
    # The mean of weight² under the density is the mean of the weight under the nominal law.
    z = normal_quantile((np.arange(_QUADRATURE_POINTS)[:, None] + 0.5) / _QUADRATURE_POINTS)
    total = 0.0
    for value, times in zip(*np.unique_counts(as_scales(name, scale, count)), strict=True):
        log_weight = periodizing(name, 1, [0], value).log_weight(z)
        total += times * (log_sum_exp(log_weight) - np.log(len(z)))
    return float(total / np.log(10))


def powered(d: int, power: Any) -> Proposal:
    """Return the proposal with the density ∏ (pⱼ + 1)·xⱼ^pⱼ on the unit cube, for x = Φ(z)."""
    powers = as_vector("power", power, d)
    if powers.min() <= -1:
        raise ParameterError(f"power={power!r} makes no density. Give numbers above -1.")
    return Coordinatewise(d, tuple(range(d)), Power(powers))


def as_scales(name: str, scale: Any, count: int, *, label: str = "scale") -> Array:
    """Check a named density's parameter, and return it for each of `count` coordinates.

    An error calls the parameter by the name `label`, under which the user has given it.
    """
    scales = as_vector(label, DEFAULT_SCALES[name] if scale is None else scale, count)
    if name in ("sine", "korobov"):
        if not np.isin(scales, range(1, MOST_ORDER + 1)).all():
            raise ParameterError(
                f"{label}={scale!r} is no order of the {name} transform. "
                f"Give whole numbers from 1 to {MOST_ORDER}; 2 is the usual one."
            )
        return scales
    least = 1 if name in ("normal", "gamma") else 0
    if scales.min() <= least:
        raise ParameterError(
            f"{label}={scale!r} does not give the {name} density heavier tails than the input's. "
            f"Give numbers above {least}."
        )
    return scales
