"""This proposal has independent normal coordinates, each with its own mean and scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.checks import ParameterError, as_count, as_vector
from qmcpy_ais.kernels.maps import stretch
from qmcpy_ais.proposals.base import Proposal
from qmcpy_ais.proposals.density import span


@dataclass(frozen=True, eq=False, init=False)
class Normal(Proposal):
    """This proposal has the independent normal coordinates `loc + scale * noise`.

    Args:
        d: The dimension.
        loc: One mean for all coordinates, or one for each.
        scale: One standard deviation for all coordinates, or one for each.

    Examples:
        >>> z, log_weight = Normal(1, loc=2).sample(np.array([[0.5]]))
        >>> print(z, log_weight)
        [[2.]] [-2.]
    """

    d: int
    loc: Array
    scale: Array

    def __init__(self, d: int, *, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        object.__setattr__(self, "d", as_count("d", d))
        freeze(self, loc=as_vector("loc", loc, self.d), scale=as_vector("scale", scale, self.d))
        if self.scale.min() <= 0:
            raise ParameterError(f"scale={scale!r} is not positive. Give numbers above 0.")

    @cached_property
    def span(self) -> int:
        changed = np.flatnonzero((self.loc != 0) | (self.scale != 1))
        return int(changed[-1]) + 1 if changed.size else 0

    def push(self, noise: Array) -> tuple[Array, Array]:
        self._check_width(noise)
        k = self.span
        log_weight = np.full(len(noise), np.log(self.scale[:k]).sum())
        stretch(self.loc[:k], self.scale[:k], noise, log_weight)
        return noise, log_weight

    def pull(self, z: Array) -> tuple[Array, Array]:
        self._check_width(z)
        k = self.span
        noise = np.array(z, dtype=float, order="C")
        log_weight = np.full(len(z), -np.log(self.scale[:k]).sum())
        stretch(*self._inverse, noise, log_weight)
        return noise, -log_weight

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """These are the loc and the scale of the inverse map, for the columns that it changes."""
        loc = -self.loc / self.scale
        scale = 1 / self.scale
        loc.flags.writeable = scale.flags.writeable = False  # so that one compiled kernel serves
        return loc[: self.span], scale[: self.span]

    def __str__(self) -> str:
        parts = [f"shift {np.linalg.norm(self.loc):.3g}"] if self.loc.any() else []
        if (self.scale != 1).any():
            parts.append(f"scale {span(self.scale)}")
        return ", ".join(parts) or "nominal"
