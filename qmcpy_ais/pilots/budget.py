"""What the pilots of a search or a recipe aim at, and what they may spend."""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import SAMPLE_LIMIT, Sample
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.pilots.target import Target

# The usual most numbers in a pilot, counting the coordinates and the outputs of each point.
_PILOT_NUMBERS = 2**19
# A pilot may always have this many points for each dimension, since a fit needs them.
_POINTS_PER_DIMENSION = 32
# The most directions that are worth ordering. A point set gains little on its later coordinates.
MOST_DIRECTIONS = 48
# Fewer points than this show nothing that is worth a call.
LEAST_PILOT = 64
# The share of a round that may go into covering the integral. Only a search that has room to end
# can bound what is left, so the rest is kept for one.
COVERING_SHARE = 2 / 3


@dataclass(frozen=True, eq=False)
class PilotBudget:
    """A budget gives access to pilots that aim at one target.

    Attributes:
        pilots: The access to the integrand.
        target: What a proposal should be proportional to.
        until: The run's count of evaluations at which these pilots must end.
        since: The count at which the present phase of the round began.
    """

    pilots: Pilots
    target: Target
    until: int
    since: int = 0

    @classmethod
    def of_run(cls, pilots: Pilots, target: Target) -> "PilotBudget":
        """Return a budget of all the evaluations that the run has left."""
        return cls(pilots, target, pilots.spent + pilots.remaining, pilots.spent)

    @property
    def room(self) -> int:
        """The evaluations that are left in it."""
        return max(min(self.until - self.pilots.spent, self.pilots.remaining), 0)

    @property
    def used(self) -> int:
        """The evaluations of the present phase so far."""
        return self.pilots.spent - self.since

    def part(self, share: float, most: float = np.inf) -> "PilotBudget":
        """Return a budget with this share of the room, and of at most `most` evaluations."""
        return replace(self, until=self.pilots.spent + int(min(self.room * share, most)))

    def part_of_phase(self, share: float) -> "PilotBudget":
        """Return what is left of this share of the room that the present phase began with."""
        return replace(self, until=self.since + int(max(self.until - self.since, 0) * share))

    def leaving(self, count: float) -> "PilotBudget":
        """Return a budget that leaves the run at least `count` evaluations."""
        return self.part(1, self.pilots.remaining - count)

    def affordable(self, n: float = np.inf) -> int:
        """Return the largest power of 2 up to `n` that one pilot may take; 0 if there is none."""
        width = self.pilots.d + self.pilots.outputs
        usual = max(_PILOT_NUMBERS // width, _POINTS_PER_DIMENSION * self.pilots.d)
        return power_below(min(n, self.room, usual, SAMPLE_LIMIT // width))

    @property
    def basis(self) -> Array | None:
        """The measure's principal axes, in which an integrand is often simple."""
        return self.pilots.space.principal_axes(MOST_DIRECTIONS)

    def probe(self, z: Array) -> Sample:
        """Evaluate points of any batch shape, flattened. There must be room for them."""
        flat = z.reshape(-1, z.shape[-1])
        rows = self.affordable()
        parts = np.split(flat, range(rows, len(flat), rows))
        return Sample.join(list(map(self.pilots.probe, parts)))
