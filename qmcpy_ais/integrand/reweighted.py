"""Any integrand under any proposal."""

from dataclasses import replace
from typing import Any

import numpy as np
import qmcpy as qp
from numpy.typing import ArrayLike
from qmcpy import AbstractIntegrand

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError, as_vector
from qmcpy_ais.discrete_distribution.suited_lattice import suited
from qmcpy_ais.integrand.base import ProblemIntegrand
from qmcpy_ais.model.calls import Flagged
from qmcpy_ais.model.errors import respond_counting
from qmcpy_ais.model.measures import warn_if_narrow
from qmcpy_ais.model.problem import Problem, weighed
from qmcpy_ais.model.reading import read_combination, read_integrand
from qmcpy_ais.model.spaces import Pushforward, UniformBox
from qmcpy_ais.proposals import Normal, Proposal


class Reweighted(ProblemIntegrand):
    r"""The same integral, sampled from a proposal. Every QMCPy criterion accepts it.

    With $T$ the map that takes standard normal $z$ to the integrand's measure,

    $$E[g(X)] = E_q\big[g(T(z))\,\phi(z)/q(z)\big].$$

    If the proposal periodizes coordinates of a `qp.Lattice` whose generating vector the user has
    not named, the wrapper's own `discrete_distrib` is that lattice with a vector that suits them.

    Args:
        integrand: Any QMCPy integrand.
        proposal: A density $q$ for $z$, such as `data.proposal` of an adaptive run.
        baseline: A constant $c$ for each output. Only $g - c$ is weighed, which matters when
            $g = c$ almost everywhere. An adaptive run reports its own as `data.baseline`.

    Examples:
        >>> import qmcpy as qp
        >>> from qmcpy_ais.proposals import Normal
        >>> tail = qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(1, seed=7)), lambda x: x[:, 0] > 9)
        >>> print(f"{Reweighted(tail, Normal(1, loc=9))(2**14).mean():.2e}")
        1.13e-19
    """

    # Whether any `ptransform` means the baker transform, since the proposal was chosen under that.
    _takes_baker = False

    def __init__(
        self, integrand: AbstractIntegrand, proposal: Proposal, *, baseline: ArrayLike = 0.0
    ) -> None:
        inner = read_integrand(integrand)
        check_proposal(proposal, inner.d)
        scales = [step.scale.min() for step in proposal.steps if isinstance(step, Normal)]
        if len(scales) == 1:
            warn_if_narrow(scales[0])
        self.integrand = integrand
        self.proposal = proposal
        self._baseline = as_vector("baseline", np.ravel(baseline), inner.outputs)[:, None]
        self._combination = read_combination(integrand)
        problem = self._as_problem(inner)
        # QMCPy's resume compares what is listed here, so this must tell proposals apart.
        self.density = f"{proposal} [{proposal.fingerprint():08x}]"
        self.parameters = ["integrand", "density"]
        sampler = suited(integrand.discrete_distrib, self._periodic)
        super().__init__(qp.Uniform(sampler), problem, integrand.d_comb)

    @property
    def _periodic(self) -> frozenset[int]:
        """The coordinates that the proposal or an inner wrapper has periodized."""
        return self._space.periodic

    def _read(self) -> Problem:
        inner = read_integrand(self.integrand, warn=False)
        check_proposal(self.proposal, inner.d)
        return self._as_problem(inner)

    def _as_problem(self, inner: Problem) -> Problem:
        """Put the proposal in front of the wrapped integrand's problem.

        A baseline must stay outside the weights, so with one the problem is `g` on the unit cube.
        """
        self._space = Pushforward(self.proposal, inner.space)
        self._weighted = replace(inner, space=self._space)
        if not self._baseline.any():
            return self._weighted
        cube = UniformBox(np.zeros(inner.d), np.ones(inner.d))
        return Problem(
            inner.d, cube, Flagged(self.g, inner.shape), inner.shape, question=inner.question
        )

    def f(self, x: Array, *args: Any, **kwargs: Any) -> Array:
        """Evaluate as QMCPy's `f` does, but stack no periodization on the proposal's own."""
        periodic = self._periodic
        is_asked = str(kwargs.get("periodization_transform")).upper() not in ("NONE", "FALSE")
        if is_asked and (periodic or self._takes_baker):
            # The coordinates that the proposal does not periodize get the baker transform.
            folded = [j for j in range(self.d) if j not in periodic]
            x = x.copy()
            x[..., folded] = 1 - abs(2 * x[..., folded] - 1)
            kwargs["periodization_transform"] = "NONE"
        return super().f(x, *args, **kwargs)

    def _values(self, points: Array, flags: Mask) -> Array:
        x, log_weight = self._space.from_uniform(points)
        response = respond_counting(self._weighted, x, flags)
        centred = response._replace(values=response.values - self._baseline)
        return weighed(centred, log_weight) + self._baseline

    def _spawn(self, level: int, sampler: Any) -> ProblemIntegrand:
        # A spawned lattice has the vector that its user gave.
        return super()._spawn(level, qp.Uniform(suited(sampler.discrete_distrib, self._periodic)))

    def bound_fun(self, bound_low: Array, bound_high: Array) -> tuple[Array, Array]:
        """Return the bounds that the wrapped integrand's `bound_fun` gives."""
        return self.integrand.bound_fun(bound_low, bound_high)

    def dependency(self, comb_flags: Mask) -> Mask:
        """Return the outputs that the wrapped integrand counts as finished."""
        return self._combination.finished(np.asarray(comb_flags)).reshape(self.d_indv)


def check_proposal(proposal: Any, d: int) -> None:
    """Refuse anything but a proposal for `d` dimensions."""
    if not isinstance(proposal, Proposal):
        raise ParameterError(
            f"This {type(proposal).__name__} is not a proposal. Give data.proposal of an earlier "
            "run, or one from qmcpy_ais.proposals such as Normal(d, loc=1)."
        )
    if proposal.d != d:
        raise ParameterError(
            f"The proposal has dimension {proposal.d} and the integrand {d}. "
            "Give a proposal that was made for an integrand of this dimension."
        )
