"""A measure with heavier tails than a Gaussian or an exponential (Hörmann and Leydold 2007)."""

from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike
from qmcpy import AbstractDiscreteDistribution, AbstractTrueMeasure
from scipy import stats

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import as_choice
from qmcpy_ais.model.spaces import Linear, Marginals
from qmcpy_ais.proposals.densities import DEFAULT_SCALES, as_scales, periodizing
from qmcpy_ais.proposals.tail_densities import DEGREES_OF_FREEDOM
from qmcpy_ais.true_measure.base import ProposalMeasure

# SciPy's law for each `density`, with its shape parameters. The log-density comes from these laws,
# since deriving it from a weight would cancel two huge logs far out.
_LAWS = {
    "normal": (stats.norm, ()),
    "logistic": (stats.logistic, ()),
    "t": (stats.t, (DEGREES_OF_FREEDOM,)),
    "gamma": (stats.gamma, (0.5,)),
}


class HeavyTailMeasure(ProposalMeasure):
    """Independent coordinates with heavier tails than the nominal law's, as in `Periodized`.

    The nominal law is the standard normal one, or for `"gamma"` the unit exponential. Every
    coordinate is periodized, so give a lattice criterion `ptransform="NONE"`.

    Args:
        sampler: A QMCPy sampler, or a measure on the unit cube.
        density: `"normal"`, `"logistic"`, `"t"` with 5 degrees of freedom, or `"gamma"` with
            shape 1/2. The first three are centred at 0.
        scale: One number, or one for each coordinate. The defaults for the four densities are 2,
            1, 2 and 4.

    Examples:
        >>> import qmcpy as qp
        >>> keister = qp.Keister(HeavyTailMeasure(qp.Lattice(2, seed=7), "logistic"))
        >>> print(f"{keister(2**12).mean():.8f} {qp.Keister.get_exact_value(2):.8f}")
        1.80818643 1.80818643
    """

    def __init__(
        self,
        sampler: AbstractDiscreteDistribution | AbstractTrueMeasure,
        density: Literal["normal", "logistic", "t", "gamma"] = "normal",
        scale: ArrayLike | None = None,
    ) -> None:
        super().__init__(sampler, ["density", "scale"])
        self.density = as_choice("density", density, _LAWS)
        self._scales = as_scales(self.density, scale, self.d)
        self.scale = np.array(DEFAULT_SCALES[self.density] if scale is None else scale, float)
        self._proposal = periodizing(self.density, self.d, range(self.d), self._scales)
        if self.density == "gamma":
            self._nominal = Marginals((stats.expon(),) * self.d)
            lowest = 0.0
        else:
            self._nominal = Linear(np.ones(self.d), np.zeros(self.d))
            lowest = -np.inf
        self.range = np.array([[lowest, np.inf]])
        law, shape = _LAWS[self.density]
        self._set_independent_moments(*law.stats(*shape, scale=self._scales))
        self._wrapper = f'qa.Periodized(integrand, "{self.density}")'

    def _log_density(self, x: Array) -> Array:
        law, shape = _LAWS[self.density]
        return law.logpdf(x, *shape, scale=self._scales).sum(1)

    def _spawn(
        self, sampler: AbstractDiscreteDistribution | AbstractTrueMeasure, dimension: int
    ) -> "HeavyTailMeasure":
        return HeavyTailMeasure(sampler, cast(Any, self.density), self.scale)
