"""What this package's measures share: each is a nominal measure seen through a proposal."""

from functools import cached_property
from typing import Any

import numpy as np
from qmcpy import AbstractDiscreteDistribution, AbstractTrueMeasure

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.proposals import Proposal

# Floats end at e^±709, and the density of a sample varies about its typical value.
_LOG_TYPICAL_LIMIT, _LOG_LARGEST = 640.0, 709.0


class ProposalMeasure(AbstractTrueMeasure):
    """The law of `_nominal`(z) for z from `_proposal`. Subclasses set both, and `range`."""

    _nominal: Space
    _proposal: Proposal

    def __init__(
        self, sampler: AbstractDiscreteDistribution | AbstractTrueMeasure, parameters: list[str]
    ) -> None:
        if not isinstance(sampler, AbstractDiscreteDistribution | AbstractTrueMeasure):
            raise ParameterError(
                f"This {type(sampler).__name__} is not a QMCPy sampler. Give one such as "
                "qp.DigitalNetB2(d), qp.Lattice(d) or qp.IIDStdUniform(d)."
            )
        self.parameters, self.domain = parameters, np.array([[0, 1]])
        self._parse_sampler(sampler)

    @quietly
    def weighted_samples(self, *args: Any, **kwargs: Any) -> tuple[Array, Array]:
        """Points `(*batch, d)`, and weights `(*batch,)` that make means those of the nominal law.

        The arguments are the sampler's: `n`, or `n_min` and `n_max`. The weights are ratios of
        two densities, taken in logs. QMCPy's `return_weights=True` gives 1/density instead.
        """
        x, log_weight = self._sample(self.discrete_distrib(*args, **kwargs))
        return x, np.exp(log_weight)

    def _log_density(self, x: Array) -> Array:
        """For points `(n, d)`."""
        raise NotImplementedError

    def _log_jacobian(self, x: Array, log_weight: Array) -> Array:
        return -self._log_density(x)

    def _sample(self, u: Array) -> tuple[Array, Array]:
        """Points and log-weights from the discrete distribution's points."""
        u, log_jacobian = self._input(u)
        x, log_weight = self._push(u.reshape(-1, self.d))
        return x.reshape(u.shape), log_weight.reshape(u.shape[:-1]) + log_jacobian

    def _input(self, u: Array) -> tuple[Array, Array | float]:
        """The points of the sampler, which may be a measure on the cube, and its log-weights."""
        if self.transform is self:
            return u, 0.0
        if self.sub_compatibility_error:
            raise ParameterError(
                f"A {type(self).__name__} transforms the unit cube, but the points of a "
                f"{type(self.transform).__name__} lie elsewhere. Give it a plain sampler."
            )
        u, jacobian = self.transform._jacobian_transform_r(u, True)
        with np.errstate(divide="ignore"):
            return u, np.log(jacobian)

    def _push(self, u: Array) -> tuple[Array, Array]:
        z, log_weight = self._proposal.sample(u)
        return self._nominal.points(z)[0], log_weight

    @quietly
    def _transform(self, x: Array) -> Array:
        return self._push(x.reshape(-1, self.d))[0].reshape(x.shape)

    @quietly
    def _weight(self, x: Array) -> Array:
        return self._exp(self._log_density(x.reshape(-1, self.d))).reshape(x.shape[:-1])

    @quietly
    def _jacobian_transform_r(self, x: Array, return_weights: bool) -> Any:
        u, log_inner = self._input(x)
        points, log_weight = self._push(u.reshape(-1, self.d))
        if not return_weights:
            return points.reshape(u.shape)
        log_jacobian = self._log_jacobian(points, log_weight).reshape(u.shape[:-1])
        return points.reshape(u.shape), self._exp(log_jacobian + log_inner)

    def _exp(self, logs: Array) -> Array:
        """Densities or their inverses as QMCPy wants them, unless floats cannot hold them."""
        if abs(self._log_typical) > _LOG_TYPICAL_LIMIT:
            raise ParameterError(
                f"In {self.d} dimensions the density of this {type(self).__name__} is about "
                f"exp({self._log_typical:.0f}), and QMCPy's weights would overflow. Use "
                "weighted_samples(n), or give the integrand a plain sampler and wrap it in "
                "qa.DriftShifted, qa.PowerTransformed or qa.Periodized, which work in logs."
            )
        # On a face of the cube, a target's density of 0 must not meet an infinity.
        return np.exp(np.minimum(logs, _LOG_LARGEST))

    @cached_property
    def _log_typical(self) -> float:
        u = np.random.default_rng(0).random((15, self.d))
        return -float(np.median(self._log_jacobian(*self._push(u))))
