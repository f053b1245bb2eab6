"""Densities on the unit cube, as QMCPy measures. Their nominal law is the uniform one."""

import numpy as np
from numpy.typing import ArrayLike
from qmcpy import AbstractDiscreteDistribution, AbstractTrueMeasure
from scipy import stats

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.model.spaces import UniformBox
from qmcpy_ais.proposals.densities import as_scales, periodizing, powered
from qmcpy_ais.true_measure.base import ProposalMeasure

# The points of the Gauss rule for the variance of a sine transform. It is exact but for rounding.
_QUADRATURE_POINTS = 32


class _CubeMeasure(ProposalMeasure):
    """A proposal on the unit cube, whose nominal law is the uniform one."""

    def __init__(
        self, sampler: AbstractDiscreteDistribution | AbstractTrueMeasure, parameters: list[str]
    ) -> None:
        super().__init__(sampler, parameters)
        self.range = np.array([[0, 1]])
        self._nominal = UniformBox(np.zeros(self.d), np.ones(self.d))

    def _log_density(self, x: Array) -> Array:
        log_weight = self._proposal.log_weight(normal_quantile(np.clip(x, 0, 1)))
        return np.where(((x >= 0) & (x <= 1)).all(1), -log_weight, -np.inf)

    def _log_jacobian(self, x: Array, log_weight: Array) -> Array:
        # Use the weight itself: a point very near 1 has lost digits that its weight still has.
        return log_weight


class PowerMeasure(_CubeMeasure):
    r"""The density $\prod_j (p_j + 1)\,x_j^{p_j}$ on the unit cube, as in `PowerTransformed`.

    Args:
        sampler: A QMCPy sampler, or a measure on the unit cube.
        power: $p > -1$: one number, or one for each coordinate.

    Examples:
        >>> import qmcpy as qp
        >>> measure = qp.Uniform(PowerMeasure(qp.Lattice(2, seed=7), power=1))
        >>> qp.CustomFun(measure, lambda x: x.prod(-1))(4)
        array([0.25, 0.25, 0.25, 0.25])
    """

    _wrapper = "qa.PowerTransformed(integrand, power)"

    def __init__(
        self, sampler: AbstractDiscreteDistribution | AbstractTrueMeasure, power: ArrayLike
    ) -> None:
        super().__init__(sampler, ["power"])
        self._proposal = powered(self.d, power)
        self.power = np.array(power, dtype=float)
        self._set_independent_moments(*stats.beta.stats(self.power + 1, 1))

    def _spawn(
        self, sampler: AbstractDiscreteDistribution | AbstractTrueMeasure, dimension: int
    ) -> "PowerMeasure":
        return PowerMeasure(sampler, self.power)


class SineMeasure(_CubeMeasure):
    r"""The law of Sidi's (1993) $\psi(u)$ for uniform $u$, where $\psi'(u) \propto \sin^m \pi u$.

    It periodizes every coordinate, so give a lattice criterion `ptransform="NONE"`.

    Args:
        sampler: A QMCPy sampler, or a measure on the unit cube.
        order: $m$, from 1 to 8: one number, or one for each coordinate. With 2,
            $\psi(u) = u - \sin(2 \pi u) / 2\pi$.

    Examples:
        >>> import qmcpy as qp
        >>> x, weight = SineMeasure(qp.Lattice(1, seed=7)).weighted_samples(2**12)
        >>> print(f"{np.mean(weight * np.exp(x[:, 0])):.9f} {np.e - 1:.9f}")
        1.718281828 1.718281828
    """

    _wrapper = 'qa.Periodized(integrand, "sine")'

    def __init__(
        self, sampler: AbstractDiscreteDistribution | AbstractTrueMeasure, *, order: ArrayLike = 2
    ) -> None:
        super().__init__(sampler, ["order"])
        orders = as_scales("sine", order, self.d, label="order")
        self._proposal = periodizing("sine", self.d, range(self.d), orders)
        self.order = np.copy(order)
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
        x = self._push(np.outer((nodes + 1) / 2, np.ones(self.d)))[0]
        self._set_independent_moments(0.5, weights @ (x - 0.5) ** 2 / 2)

    def _spawn(
        self, sampler: AbstractDiscreteDistribution | AbstractTrueMeasure, dimension: int
    ) -> "SineMeasure":
        return SineMeasure(sampler, order=self.order)
