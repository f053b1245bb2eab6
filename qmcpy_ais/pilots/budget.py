"""What the pilots of a search or a recipe aim at, and what they may spend."""

from dataclasses import dataclass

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
# A round of learning needs a run with this many evaluations left, and twice as many for several
# regions.
ROUND_EVALUATIONS = 6000

# How a run's evaluations are shared out is decided here and nowhere else.
# The share of a run that its opening may take.
_OPENING_SHARE = 2 / 3
# The share of a run's remaining evaluations that a round of learning may take.
_ROUND_SHARE = 1 / 2
# The share of a round's room that one step may take, which always leaves room for a last search.
_STEP_SHARE = 3 / 4
# The share of a step's room that one of its searches may take, if others may follow it.
_PART_SHARE = 1 / 2
# Recipes that find nothing better may cost this share of the work that lies ahead.
FUNDS_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class PilotBudget:
    """A budget gives access to pilots that aim at one target.

    Attributes:
        pilots: The access to the integrand.
        target: What a proposal should be proportional to.
        until: The run's count of evaluations at which these pilots must end.
        whole: If this is a part of a step's budget, the count at which that one ends.
        funds: The effort that a better estimator is worth. Unlike `until`, it is no hard limit.
        axes: The directions that have proved best for the leading coordinates, as rows, if any.
    """

    pilots: Pilots
    target: Target
    until: int
    whole: int | None = None
    funds: float = np.inf
    axes: Array | None = None

    @classmethod
    def of_run(cls, pilots: Pilots, target: Target) -> "PilotBudget":
        """Return a budget of all the evaluations that the run has left."""
        return cls(pilots, target, pilots.spent + pilots.remaining)

    @property
    def room(self) -> int:
        """The evaluations that are left in it."""
        return max(min(self.until - self.pilots.spent, self.pilots.remaining), 0)

    def for_opening(self) -> "PilotBudget":
        """Return the opening's part of a run's budget."""
        return self.at_most(_OPENING_SHARE * self.room)

    def for_round(self) -> "PilotBudget":
        """Return a round's part of a run's budget."""
        return self.at_most(_ROUND_SHARE * self.room)

    def for_step(self) -> "PilotBudget":
        """Return a step's part of a round's budget."""
        return self.at_most(_STEP_SHARE * self.room)

    def part(self) -> "PilotBudget":
        """Return a budget that leaves room for the rest of the step.

        It is a share of what the whole step has left, so a part of a part is no smaller.
        """
        whole = self.whole or self.until
        room = max(min(whole - self.pilots.spent, self.pilots.remaining), 0)
        return self._within(_PART_SHARE * room, whole)

    def at_most(self, count: float) -> "PilotBudget":
        """Return a budget of no more than `count` evaluations."""
        return self._within(count, self.whole)

    def _within(self, count: float, whole: int | None) -> "PilotBudget":
        until = self.pilots.spent + int(min(self.room, count))
        return PilotBudget(self.pilots, self.target, until, whole, self.funds, self.axes)

    def leaving(self, count: float) -> "PilotBudget":
        """Return a budget that leaves the run at least `count` evaluations."""
        return self.at_most(self.pilots.remaining - count)

    def affordable(self, n: float = np.inf) -> int:
        """Return the largest power of 2 up to `n` that one pilot may take; 0 if there is none."""
        width = self.pilots.d + self.pilots.outputs
        usual = max(_PILOT_NUMBERS // width, _POINTS_PER_DIMENSION * self.pilots.d)
        return power_below(min(n, self.room, usual, SAMPLE_LIMIT // width))

    @property
    def basis(self) -> Array | None:
        """Axes on which the integrand may be simple: by default, the measure's principal ones."""
        return self.pilots.space.principal_axes(MOST_DIRECTIONS) if self.axes is None else self.axes

    def probe(self, z: Array) -> Sample:
        """Evaluate points of any batch shape, flattened. There must be room for them."""
        flat = z.reshape(-1, z.shape[-1])
        rows = self.affordable()
        starts = range(0, len(flat) or 1, rows)
        return Sample.join([self.pilots.probe(flat[start : start + rows]) for start in starts])


def has_room_for_round(pilots: Pilots, regions: int) -> bool:
    """Whether the run can afford to better a fit to this many regions."""
    return pilots.remaining >= ROUND_EVALUATIONS * min(regions, 2)
