"""Brownian motion with a drift that may change in time, as a QMCPy measure."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import qmcpy as qp
from numpy.typing import ArrayLike
from qmcpy import AbstractDiscreteDistribution, AbstractTrueMeasure

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import as_number
from qmcpy_ais.model.drift import as_rates, drift_shift, regridded
from qmcpy_ais.model.measures import read_measure
from qmcpy_ais.proposals.base import log_normal_density
from qmcpy_ais.true_measure.base import ProposalMeasure


class DriftedBrownianMotion(ProposalMeasure):
    r"""Brownian motion with a drift that may change in time.

    Its paths are $x_0 + \int_0^t a\,ds + \sigma W_t$. Their nominal law is the one with $a = 0$.

    As in `qp.BrownianMotion`, the drift is that of the path: `DriftShifted` would be given
    $a / \sigma$. This measure can be the sampler of a Brownian motion, but not of an option,
    which would read its paths as prices. Wrap an option in `DriftShifted`.

    Args:
        sampler: A QMCPy sampler, or a measure on the unit cube. Each dimension is a step.
        drift: The rate $a$: a number, one number for each step, or a function of time, which is
            called at the middle of each step.
        t_final: The last time.
        initial_value: The starting value $x_0$.
        diffusion: The variance $\sigma^2$ per unit of time.
        decomp_type: `"PCA"`, `"Cholesky"` or `"BrownianBridge"`.

    Examples:
        >>> motion = DriftedBrownianMotion(qp.DigitalNetB2(4, seed=7), drift=lambda t: 2 * t)
        >>> paths, weight = motion.weighted_samples(2**14)
        >>> print(f"{paths[:, -1].mean():.2f} {np.mean(weight * (paths[:, -1] > 0)):.1f}")
        1.00 0.5
    """

    _wrapper = "qa.DriftShifted(integrand, drift)"

    def __init__(
        self,
        sampler: AbstractDiscreteDistribution | AbstractTrueMeasure,
        drift: ArrayLike | Callable[[float], float],
        *,
        t_final: float = 1.0,
        initial_value: float = 0.0,
        diffusion: float = 1.0,
        decomp_type: Literal["PCA", "Cholesky", "BrownianBridge", "Bridge"] = "PCA",
    ) -> None:
        super().__init__(
            sampler, ["time_vec", "drift", "initial_value", "diffusion", "decomp_type"]
        )
        self.initial_value = as_number("initial_value", initial_value)
        self.diffusion = as_number("diffusion", diffusion, above=0)
        motion = qp.BrownianMotion(
            self.discrete_distrib,
            t_final=as_number("t_final", t_final, above=0),
            initial_value=self.initial_value,
            diffusion=self.diffusion,
            decomp_type=decomp_type,
        )
        self.time_vec = motion.time_vec
        self.decomp_type = motion.decomp_type
        self.drift = as_rates(drift, self.time_vec)
        self.range = motion.range
        self._nominal = read_measure(motion)
        self._proposal = drift_shift(motion, self._nominal, self.drift / np.sqrt(self.diffusion))
        # A bridge's steps are equal only if their number is a power of 2.
        self._steps = np.diff(self.time_vec, prepend=0)
        mean = self.initial_value + (self._steps * self.drift).cumsum()
        variance = self.diffusion * self.time_vec
        self._set_moments(mean, variance, np.sqrt(variance), motion.covariance)

    def _log_density(self, x: Array) -> Array:
        spread = np.sqrt(self.diffusion * self._steps)
        moves = np.diff(x, prepend=self.initial_value) - self.drift * self._steps
        return log_normal_density(moves / spread) - np.log(spread).sum()

    def _spawn(
        self, sampler: AbstractDiscreteDistribution | AbstractTrueMeasure, dimension: int
    ) -> "DriftedBrownianMotion":
        options = {"t_final": self.time_vec[-1], "decomp_type": self.decomp_type}
        rates = regridded(self.drift, self.time_vec, qp.BrownianMotion(sampler, **options).time_vec)
        return DriftedBrownianMotion(
            sampler,
            self.drift if dimension == self.d else rates,
            initial_value=self.initial_value,
            diffusion=self.diffusion,
            **options,
        )
