"""How the outputs of an integrand combine into the solutions that the user asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError


@dataclass(frozen=True)
class Combination:
    """How the means of the outputs become solutions, as a QMCPy integrand defines it.

    Attributes:
        outputs: The shape of the outputs, `d_indv`.
        solutions: The shape of the solutions, `d_comb`.
        bound_fun: Maps bounds on the means to bounds on the solutions; `None` for the identity.
        dependency: Maps a mask of finished solutions to a mask of finished outputs; `None` if the
            integrand defines no such function.
    """

    outputs: tuple[int, ...]
    solutions: tuple[int, ...]
    bound_fun: Callable[..., Any] | None = None
    dependency: Callable[..., Any] | None = None

    def bounds(self, mean: Array, margin: Array) -> tuple[Array, Array, Array]:
        """Return the solutions, their lower bounds and their upper bounds.

        `mean` is flat. `margin` holds the half-widths of the means' intervals: in one flat row, or
        in two rows for the distances below and above.
        """
        below, above = (margin * np.ones((2, 1))).reshape(2, *self.outputs)
        mean = mean.reshape(self.outputs)
        if self.bound_fun is None:
            return mean, mean - below, mean + above
        low, high = self._apply(mean - below, mean + above)
        with np.errstate(invalid="ignore"):
            centre = np.add(*self._apply(mean.copy(), mean.copy())) / 2
            return np.where((low <= centre) & (centre <= high), centre, (low + high) / 2), low, high

    def ends(self, mean: Array, margin: Array) -> tuple[Array, Array]:
        """Return the bounds alone, from flat means and margins. There must be a `bound_fun`."""
        return self._apply(*np.reshape([mean - margin, mean + margin], (2, *self.outputs)))

    def _apply(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Call `bound_fun`, and check the shapes of the two arrays that it returns."""
        assert self.bound_fun is not None
        with np.errstate(all="ignore"):
            ends = [np.asarray(end, dtype=float) for end in self.bound_fun(low, high)]
        if any(end.size != math.prod(self.solutions) for end in ends):
            raise ParameterError(
                f"bound_fun returned shape {ends[0].shape}. Return two arrays of shape "
                f"dimension_comb={self.solutions}."
            )
        return ends[0].reshape(self.solutions), ends[1].reshape(self.solutions)

    def finished(self, met: Mask) -> Mask:
        """Return a flat mask of the outputs that no unmet solution depends on."""
        done = np.empty(self.outputs, dtype=bool)
        if self.dependency is not None:
            done[...] = self.dependency(met)
        else:
            # QMCPy's own default is inverted when the shapes differ.
            done[...] = met if self.bound_fun is None else met.all()
        return done.ravel()

    def alphas(self, alpha: float) -> Array:
        """Split `alpha` among the outputs, so that each solution's interval holds (Bonferroni)."""
        sharers = np.ones(math.prod(self.outputs))
        if self.bound_fun is not None:
            for index in np.ndindex(self.solutions):
                met = np.ones(self.solutions, dtype=bool)
                met[index] = False
                used = ~self.finished(met)
                sharers = np.maximum(sharers, used * used.sum())
        return alpha / sharers
