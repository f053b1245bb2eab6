"""The log-weights of many normal laws at once, from one matrix product."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.kernels.maps import sum_quadratics
from qmcpy_ais.proposals.base import Proposal, squared_norms
from qmcpy_ais.proposals.normal import Normal
from qmcpy_ais.proposals.turn import Turn

# Under a smaller scale in most directions, the expanded square would cancel.
_LEAST_SCALE = 0.1


class Quadratic(NamedTuple):
    """log φ(z)/q(z) = constant + radial·|z|² + slope·z + Σ gainⱼ·(axisⱼ·z − centreⱼ)²."""

    constant: float
    radial: float
    slope: Array
    axes: Array
    centres: Array
    gains: Array

    @classmethod
    def of(cls, proposal: Proposal) -> "Quadratic | None":
        """If it is a normal law, perhaps turned."""
        d = proposal.d
        normal, *turns = proposal.steps or (Normal(d),)
        if type(normal) is not Normal or [type(each) for each in turns] not in ([], [Turn]):
            return None
        own = np.flatnonzero(normal.scale != (rest := normal.scale[-1]))
        rows = np.vstack([normal.loc, own[:, None] == np.arange(d)])
        rows = turns[0].draw(rows) if turns else rows
        return cls.of_normal(rows[0], rows[1:], normal.scale[own], rest)

    @classmethod
    def of_normal(cls, mean: Array, axes: Array, scales: Array, rest: float) -> "Quadratic | None":
        """With these scales along some orthonormal axes, and one scale for all the rest."""
        if rest < _LEAST_SCALE:
            return None
        precision, own = rest**-2.0, scales != rest
        constant = np.log(scales / rest).sum() + mean.size * np.log(rest)
        constant += mean @ mean * precision / 2
        axes, gains = axes[own], (scales[own] ** -2.0 - precision) / 2
        return cls(constant, (precision - 1) / 2, -precision * mean, axes, axes @ mean, gains)


class Quadratics(NamedTuple):
    """Several, side by side. The `directions` are their slopes, and then all their axes."""

    constants: Array
    radials: Array
    directions: Array
    centres: Array
    gains: Array
    owners: Indices

    @classmethod
    def of(cls, parts: Sequence[Quadratic]) -> "Quadratics":
        """Of one or more."""
        constants, radials, slopes, axes, centres, gains = zip(*parts, strict=True)
        owners = np.repeat(np.arange(len(parts)), list(map(len, gains)))
        columns = np.vstack([*slopes, *axes]), np.concatenate(centres), np.concatenate(gains)
        return cls(np.array(constants), np.array(radials), *columns, owners)

    def log_weights(self, z: Array) -> Array:
        """Shape `(len(constants), n)`."""
        along, squares = self.directions @ z.T, squared_norms(z)
        terms = self.constants, self.radials, self.centres, self.gains, self.owners
        sum_quadratics(*terms, squares, along)
        return along[: self.constants.size]
