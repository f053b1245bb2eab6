"""What one round of learning aims at, and what it may spend."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import SAMPLE_LIMIT, Sample
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.pilots.target import Target

# Numbers in a pilot, as a rule; but a fit needs some points for each dimension.
_PILOT, _PER_DIMENSION = 2**19, 32
# A point set gains little on its coordinates beyond these.
MOST_DIRECTIONS = 48
# Fewer points than this show nothing that is worth a call.
LEAST_PILOT = 64


@dataclass(frozen=True, eq=False)
class PilotBudget:
    """Pilots that aim at a target, and must end at the count of evaluations `until`."""

    pilots: Pilots
    target: Target
    until: int
    # Those that FORM finds in the round, for the user. All its parts share the list.
    design_points: list[Array] = field(default_factory=list)

    @property
    def room(self) -> int:
        """Evaluations left for pilots."""
        return max(min(self.until - self.pilots.spent, self.pilots.remaining), 0)

    def part(self, share: float, most: float = np.inf) -> "PilotBudget":
        """With this share of its room, or `most` evaluations."""
        return replace(self, until=self.pilots.spent + int(min(self.room * share, most)))

    def leaving(self, count: float) -> "PilotBudget":
        """With no more room than leaves the run `count` evaluations."""
        return self.part(1, self.pilots.remaining - count)

    def affordable(self, n: float = np.inf) -> int:
        """The largest power of 2 up to `n` that a pilot may take; 0 if there is none."""
        width = self.pilots.d + self.pilots.outputs
        rows = min(max(_PILOT // width, _PER_DIMENSION * self.pilots.d), SAMPLE_LIMIT // width)
        return power_below(min(n, self.room, rows))

    @property
    def basis(self) -> Array | None:
        """The measure's principal axes, in which an integrand is often simple."""
        return self.pilots.space.principal_axes(MOST_DIRECTIONS)

    def probe(self, z: Array) -> Sample:
        """The integrand at points of any batch shape, flattened. There must be room for them."""
        flat, rows = z.reshape(-1, z.shape[-1]), self.affordable()
        parts = np.split(flat, range(rows, len(flat), rows))
        return Sample.join(list(map(self.pilots.probe, parts)))

    def around(self, z: Array, step: float, read: Callable[[Sample], Any]) -> Array:
        """What `read` makes of each point and of a step along each axis; shape `(n, d + 1)`."""
        d = z.shape[1]
        count, rows, values = len(z) * (d + 1), self.affordable(), []
        for first in range(0, count, rows):
            point, axis = np.divmod(np.arange(first, min(first + rows, count)), d + 1)
            moved = z[point]
            moved[np.arange(len(point)), axis - 1] += step * (axis > 0)
            values.append(read(self.pilots.probe(moved)))
        return np.concatenate(values).reshape(len(z), d + 1)
