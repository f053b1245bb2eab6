"""Lebesgue's measure for a density of unknown place and size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model.spaces import Space, escaped
from qmcpy_ais.proposals import Spline
from qmcpy_ais.proposals.base import log_normal_density
from qmcpy_ais.proposals.transport import Coordinates

# x lies sinh(RATE·z) / RATE from the centre, so that each order of magnitude gets its points.
RATE = 2.5
# The number of knots of the spline that tabulates this map.
_TABLE_KNOTS = 385
# The table ends this number of standard deviations out, where x is 2e12.
_TABLE_EDGE = 12.0


@dataclass(frozen=True, eq=False)
class Everywhere(Space):
    """Lebesgue's measure on all of space. Its unconstrained coordinates are x less `centre`."""

    centre: Array

    def points(self, z: Array) -> tuple[Array, Array]:
        w, log_slope = self.unconstrained.of(z)
        return self.centre + w, log_slope - log_normal_density(z)

    @cached_property
    def unconstrained(self) -> Coordinates:
        d = self.centre.size
        grid = np.tile(RATE * np.linspace(-_TABLE_EDGE, _TABLE_EDGE, _TABLE_KNOTS), (d, 1))
        return Coordinates(
            tuple(range(d)), Spline(d, _TABLE_EDGE, np.sinh(grid) / RATE, np.cosh(grid))
        )

    def check_mass(self, z: Array, log_masses: Array) -> None:
        j = escaped(z, log_masses, _TABLE_EDGE)
        if j is not None:
            raise ParameterError(
                f"log_density seems to be improper: much of its mass has x[{j}] more "
                "than 1e12 from the start. Give that coordinate a proper prior, check the sign of "
                "log_density, or if the mass does lie there, rescale it or give start=."
            )
