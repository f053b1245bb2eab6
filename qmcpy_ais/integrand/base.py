"""What this package's integrands share: each is a `Problem`, which QMCPy sees through `g`."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qmcpy import AbstractIntegrand, AbstractTrueMeasure

from qmcpy_ais.arrays import Array, Mask, quietly
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.integrand.edits import attributes
from qmcpy_ais.integrand.levels import refuse_if_multilevel
from qmcpy_ais.model.problem import Problem, weighed


class ProblemIntegrand(AbstractIntegrand):
    """An integrand that the adaptive criteria read as a `Problem`, with logs and margins intact."""

    _problem: Problem
    _attributes: Any = None  # the value of `attributes(self)` when `g` last read the problem

    def __init__(
        self, true_measure: AbstractTrueMeasure, problem: Problem, solutions: tuple[int, ...]
    ) -> None:
        self._problem = problem
        self.sampler = self.true_measure = true_measure
        super().__init__(problem.shape, solutions, parallel=False)

    def _read(self) -> Problem:
        """Read the problem as the attributes now define it, without the constructor's warnings."""
        raise NotImplementedError

    def _check_shape(self, name: str, value: ArrayLike) -> None:
        """Refuse a new shape for an attribute that has an entry for each output."""
        if np.shape(value) != getattr(self, "d_indv", np.shape(value)):
            raise ParameterError(
                f"{name} had shape {self.d_indv} and now has {np.shape(value)}. "
                f"Build a new {type(self).__name__} for another number of {name}s."
            )

    @quietly
    def g(self, t: Array, compute_flags: ArrayLike = True) -> Array:
        """Return the outputs at points `(*batch, d)` of the measure, shape `(*d_indv, *batch)`."""
        flags = np.broadcast_to(compute_flags, self.d_indv).flatten()
        if attributes(self) != self._attributes:
            self._problem = self._read()
            self._attributes = attributes(self)
        values = self._values(np.asarray(t, dtype=float).reshape(-1, self.d), flags)
        return values.reshape(self.d_indv + t.shape[:-1])

    def _values(self, points: Array, flags: Mask) -> Array:
        """Return the weighted outputs at points `(n, d)`, shape `(outputs, n)`."""
        return weighed(self._problem.respond(points, flags))

    def spawn(self, levels: ArrayLike) -> list[AbstractIntegrand]:
        """Return the same integral on other points for each of `levels`, as QMCPy does."""
        refuse_if_multilevel(self)
        return list(super().spawn(levels))

    def _spawn(self, level: int, sampler: AbstractTrueMeasure) -> "ProblemIntegrand":
        """Return the same integral on the points of another sampler."""
        twin = copy.copy(self)
        twin.sampler = twin.true_measure = sampler
        twin.discrete_distrib = sampler.discrete_distrib
        return twin
