"""Compute the log-weights of many normal laws at once, from one matrix product."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.kernels.maps import sum_quadratics
from qmcpy_ais.proposals.base import Proposal, squared_norms
from qmcpy_ais.proposals.normal import Normal
from qmcpy_ais.proposals.turn import Turn

# The least standard deviation that a law may have in the directions outside its axes. Under a
# smaller one, the expanded square would cancel.
_LEAST_SCALE = 0.1


class Quadratic(NamedTuple):
    """This is the log-weight of one normal law q, as a quadratic form in z.

    log φ(z)/q(z) = constant + radial·|z|² + slope·z + Σ gainⱼ·(axisⱼ·z − centreⱼ)²
    """

    constant: float
    radial: float
    slope: Array
    axes: Array
    centres: Array
    gains: Array

    @classmethod
    def of(cls, proposal: Proposal) -> "Quadratic | None":
        """Return the form of a proposal that is a normal law, perhaps turned, or else `None`."""
        d = proposal.d
        normal, *turns = proposal.steps or (Normal(d),)
        if type(normal) is not Normal or [type(each) for each in turns] not in ([], [Turn]):
            return None
        rest = normal.scale[-1]
        distinct = np.flatnonzero(normal.scale != rest)
        # The mean is turned together with the axes whose scales are distinct.
        rows = np.vstack([normal.loc, distinct[:, None] == np.arange(d)])
        if turns:
            rows = turns[0].draw(rows)
        return cls.of_normal(rows[0], rows[1:], normal.scale[distinct], rest)

    @classmethod
    def of_normal(cls, mean: Array, axes: Array, scales: Array, rest: float) -> "Quadratic | None":
        """Return the form of a normal law, or `None` if the form would lose its digits.

        The law has the standard deviations `scales` along the orthonormal rows `axes`, and `rest`
        in all other directions.
        """
        if rest < _LEAST_SCALE:
            return None
        precision = rest**-2.0
        distinct = scales != rest
        constant = np.log(scales / rest).sum() + mean.size * np.log(rest)
        constant += mean @ mean * precision / 2
        axes = axes[distinct]
        gains = (scales[distinct] ** -2.0 - precision) / 2
        return cls(constant, (precision - 1) / 2, -precision * mean, axes, axes @ mean, gains)


class Quadratics(NamedTuple):
    """These are several `Quadratic` forms, side by side.

    Attributes:
        constants: One for each form.
        radials: One for each form.
        directions: The slopes of all forms as rows, followed by the axes of all forms.
        centres: One for each of those axes.
        gains: One for each of those axes.
        owners: For each of those axes, the index of its form.
    """

    constants: Array
    radials: Array
    directions: Array
    centres: Array
    gains: Array
    owners: Indices

    @classmethod
    def of(cls, parts: Sequence[Quadratic]) -> "Quadratics":
        """Put one or more forms side by side."""
        constants, radials, slopes, axes, centres, gains = zip(*parts, strict=True)
        owners = np.repeat(np.arange(len(parts)), list(map(len, gains)))
        return cls(
            constants=np.array(constants),
            radials=np.array(radials),
            directions=np.vstack([*slopes, *axes]),
            centres=np.concatenate(centres),
            gains=np.concatenate(gains),
            owners=owners,
        )

    def log_weights(self, z: Array) -> Array:
        """Return the value of each form at each row of `z`, with shape `(forms, n)`."""
        along = self.directions @ z.T
        squares = squared_norms(z)
        terms = self.constants, self.radials, self.centres, self.gains, self.owners
        sum_quadratics(*terms, squares, along)
        return along[: self.constants.size]
