"""Means under a log-density on all of space, with no prior to sample from."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import qmcpy as qp
from numpy.typing import ArrayLike
from qmcpy import AbstractDiscreteDistribution
from scipy import stats

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_function, as_vector
from qmcpy_ais.integrand.self_normalized import LogWeight, SelfNormalized
from qmcpy_ais.model.everywhere import RATE, Everywhere
from qmcpy_ais.model.problem import Problem


class Posterior(SelfNormalized):
    r"""The mean of $g$ under a density on $\mathbb{R}^d$ that is known up to a constant.

    The adaptive criteria find its location and scales. They report the log of its integral as
    `data.log_evidence`, and raise a `ParameterError` if that integral seems to be infinite.

    Args:
        sampler: A QMCPy sampler such as `qp.DigitalNetB2(d)`, which gives the dimension.
        log_density: Takes points `(n, d)` and returns shape `(n,)`; `-inf` outside the support.
        g: As for `SelfNormalized`. By default the solution is the mean of every coordinate.
        start: A point to search from, at all scales up to 1e12. By default it is the origin.

    Examples:
        >>> import qmcpy_ais as qa
        >>> log_density = lambda x: -(((x - [500, 2]) / [10, 0.001]) ** 2).sum(-1) / 2
        >>> posterior = Posterior(qp.DigitalNetB2(2, seed=7), log_density)
        >>> means, data = qa.CubQMCAdaptiveIS(posterior, rel_tol=1e-4).integrate()
        >>> print(means.round())
        [500.   2.]
    """

    def __init__(
        self,
        sampler: AbstractDiscreteDistribution,
        log_density: Callable[[Array], ArrayLike],
        *,
        g: Callable[[Array], ArrayLike] | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        if not isinstance(sampler, AbstractDiscreteDistribution):
            raise ParameterError(
                f"This {type(sampler).__name__} is not a QMCPy sampler. Give one such as "
                "qp.DigitalNetB2(d); or for a prior and a likelihood, use qa.SelfNormalized."
            )
        space = Everywhere(as_vector("start", 0.0 if start is None else start, sampler.d))
        # QMCPy's own criteria need a measure. This one spreads its points as `space` does.
        laws = [stats.johnsonsu(0, 1 / RATE, centre, 1 / RATE) for centre in space.centre]
        measure = qp.Lebesgue(qp.SciPyWrapper(sampler, laws))
        self.log_density = log_density
        g = np.asarray if g is None else as_function("g", g)
        self._set_up(measure, space, g, LogWeight("log_density", log_density))

    def _read(self) -> Problem:
        respond = replace(self._weighted, log_weight=LogWeight("log_density", self.log_density))
        self._problem = replace(self._problem, respond=respond)
        return self._problem
