"""These families have one number: that of `DriftShifted`, or that of `PowerTransformed`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model.drift import unit_drift
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.families.domains import Box
from qmcpy_ais.parametric.families.shift import Shift
from qmcpy_ais.parametric.families.tilts import PowerTilting
from qmcpy_ais.proposals import Chain, Proposal

_TILTING = PowerTilting()


@dataclass(frozen=True, eq=False, kw_only=True)
class ConstantDrift(Family):
    r"""This family adds a drift $\theta$ to the standard Brownian motion behind an integrand.

    The number $\theta$ is the `drift` of `DriftShifted`, however the path is built. It adds to any
    drift that a wrapper has given.

    Args:
        bounds: `(lower, upper)` for $\theta$.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> option = qp.FinancialOption(qp.IIDStdUniform(16, seed=7))
        >>> _, data = qa.CubMCAdaptiveIS(option, family=ConstantDrift(bounds=(0, 1))).integrate()
        >>> data.history.parameter.iloc[-1]
        array([1.])
    """

    bounds: Sequence[ArrayLike] | Array | None = None
    _parameter_name: ClassVar[str] = "drift"

    def _for_integrand(self, integrand: Any) -> Shift:
        return Shift(basis=unit_drift(integrand), bounds=self.bounds)

    def start(self, d: int) -> Array:
        return np.zeros(1)

    def proposal(self, theta: Array, d: int) -> Proposal:
        """Raise an error, since the proposal for a drift depends on the integrand's paths."""
        raise ParameterError(
            "The proposal for a drift depends on how the path is built. "
            "Take qa.DriftShifted(integrand, drift).proposal."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedPower(Family):
    r"""This family holds the densities $\prod_j (\theta + 1)\,x_j^\theta$ on the unit cube.

    The number $\theta$ is the `power` of `PowerTransformed`, and all coordinates share it.
    `Exponential(tilt="power")` gives each its own.

    Args:
        bounds: `(lower, upper)` for $\theta$, which also stays at or above -0.98.

    Examples:
        >>> print(SharedPower().proposal(np.array([6.0]), 2))
        power 6
    """

    bounds: Sequence[ArrayLike] | Array | None = None
    _parameter_name: ClassVar[str] = "power"

    def bind(self, d: int, space: Space | None) -> "SharedPower":
        return self._bound(bounds=Box.parse(self.bounds, 1).within(*_TILTING.bounds))

    @property
    def domain(self) -> Box:
        return cast(Box, self.bounds)

    def start(self, d: int) -> Array:
        return np.zeros(1)

    def proposal(self, theta: Array, d: int) -> Proposal:
        return _TILTING.proposal(theta.repeat(d), np.arange(d), d) if theta.any() else Chain(d)

    def features(self, z: Array) -> Array:
        """Return the mean of log x over each point's coordinates, and their number."""
        return np.column_stack([_TILTING.statistic(z).mean(1), np.full(len(z), z.shape[1])])

    def log_ratio(self, theta: Array, points: Array) -> Array:
        return points[:, 1] * (points[:, 0] * theta - _TILTING.cumulants(theta)[0])

    def score(self, theta: Array, points: Array) -> Array:
        return points[:, 1:] * (points[:, :1] - _TILTING.cumulants(theta)[1])

    def toward(self, theta: Array, points: Array, weights: Array) -> Array:
        _, mean, variance = _TILTING.cumulants(theta)
        return (weights @ points[:, 0] - mean) / variance
