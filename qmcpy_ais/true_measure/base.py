"""What this package's measures share: each is a nominal measure seen through a proposal."""

import inspect
from functools import cached_property
from typing import Any

import numpy as np
from qmcpy import (
    AbstractDiscreteDistribution,
    AbstractIntegrand,
    AbstractTrueMeasure,
    GeometricBrownianMotion,
)
from scipy import sparse

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.proposals import Proposal

# The log of the largest weight that is handed to QMCPy. Floats end at e^±709.
_LOG_LARGEST = 709.0
# A measure is refused if its typical log-density passes this in absolute value. The bound leaves
# room for the density of a sample to vary about its typical value.
_LARGEST_TYPICAL_LOG = 640.0
# The typical log-density is the median over this number of random points.
_TYPICAL_POINTS = 15


class ProposalMeasure(AbstractTrueMeasure):
    """The law of the points that the space `_nominal` gives for z drawn from `_proposal`.

    Subclasses set both of these attributes, `range` and the moments. Their `_wrapper` is the call
    that puts the same density on any integrand, for error messages.
    """

    _nominal: Space
    _proposal: Proposal
    _wrapper: str

    def __init__(
        self, sampler: AbstractDiscreteDistribution | AbstractTrueMeasure, parameters: list[str]
    ) -> None:
        if not isinstance(sampler, AbstractDiscreteDistribution | AbstractTrueMeasure):
            raise ParameterError(
                f"This {type(sampler).__name__} is not a QMCPy sampler. Give one such as "
                "qp.DigitalNetB2(d), qp.Lattice(d) or qp.IIDStdUniform(d)."
            )
        self.parameters = parameters
        self.domain = np.array([[0, 1]])
        self._parse_sampler(sampler)

    @property
    def range(self) -> Array:
        """The least and the greatest value of each coordinate."""
        # QMCPy reads this as it builds an integrand on a measure that samples from this one. That
        # is our only chance to refuse the pairing with a cure, and only the caller tells of it.
        frame = inspect.currentframe()
        caller = frame and frame.f_back
        if caller and caller.f_code is AbstractIntegrand.__init__.__code__:
            outer = caller.f_locals["self"].true_measure
            if outer is not self:
                self._check_pairing(outer)
        return self._range

    @range.setter
    def range(self, ends: Array) -> None:
        self._range = ends

    def _check_pairing(self, outer: Any) -> None:
        """Refuse to be the sampler of an integrand's measure whose points lie elsewhere."""
        if isinstance(outer, GeometricBrownianMotion):
            cause = "its points are no prices"
        elif (outer.range != self._range).any():
            cause = f"its coordinates have another range, {self._range[0].tolist()}"
        else:
            return
        raise ParameterError(
            f"A {type(self).__name__} cannot be the sampler of this {type(outer).__name__}, since "
            f"{cause}. Build the integrand on a plain sampler, and wrap it: {self._wrapper}."
        )

    def _set_independent_moments(self, mean: Array | float, variance: Array | float) -> None:
        """Set the moments of independent coordinates, in the forms that `qp.Uniform` has."""
        means, variances = np.full(self.d, mean), np.full(self.d, variance)
        self._set_moments(means, variances, np.sqrt(variances), sparse.diags(variances))

    @quietly
    def weighted_samples(self, *args: Any, **kwargs: Any) -> tuple[Array, Array]:
        """Return points, and the weights that turn their means into means under the nominal law.

        The points have the shape `(*batch, d)`, and the weights `(*batch,)`. The arguments are the
        sampler's: `n`, or `n_min` and `n_max`. The weights are ratios of two densities, taken in
        logs. QMCPy's `return_weights=True` gives 1/density instead.
        """
        x, log_weight = self._sample(self.discrete_distrib(*args, **kwargs))
        return x, np.exp(log_weight)

    def _log_density(self, x: Array) -> Array:
        """Return the measure's log-density at points of shape `(n, d)`."""
        raise NotImplementedError

    def _log_jacobian(self, x: Array, log_weight: Array) -> Array:
        """Return the log of the weight that QMCPy gives to points x, which is 1/density."""
        return -self._log_density(x)

    def _sample(self, u: Array) -> tuple[Array, Array]:
        """Map the discrete distribution's points to the measure's points and log-weights."""
        u, log_jacobian = self._input(u)
        x, log_weight = self._push(u.reshape(-1, self.d))
        return x.reshape(u.shape), log_weight.reshape(u.shape[:-1]) + log_jacobian

    def _input(self, u: Array) -> tuple[Array, Array | float]:
        """Return the sampler's points and log-weights. The sampler may be a measure on the cube."""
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

    @quietly
    def _push(self, u: Array) -> tuple[Array, Array]:
        """Map uniforms of shape `(n, d)` to points, and to their log-weights under the proposal."""
        return self._nominal.through(self._proposal, u)[:2]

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
        """Turn logs into the densities or weights that QMCPy wants, unless they would overflow."""
        if abs(self._log_typical) > _LARGEST_TYPICAL_LOG:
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
        """The typical log-density of the measure's own points."""
        u = np.random.default_rng(0).random((_TYPICAL_POINTS, self.d))
        return -float(np.median(self._log_jacobian(*self._push(u))))
