"""One spell of learning: what it aims at, and what it may spend."""

from dataclasses import dataclass, replace

from qmcpy_ais.adaptation.auto.target import Target
from qmcpy_ais.adaptation.protocol import Pilots
from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import SAMPLE_LIMIT
from qmcpy_ais.kernels.powers import power_below

# Numbers in a pilot, as a rule.
_PILOT = 2**19
MOST_DIRECTIONS = 48


@dataclass(frozen=True, eq=False)
class Study:
    """Pilots with an aim.

    Attributes:
        pilots: Access to the integrand.
        target: What to sample in proportion to.
        until: The count of evaluations at which pilots must end.
    """

    pilots: Pilots
    target: Target
    until: int

    @property
    def room(self) -> int:
        """Evaluations left for pilots."""
        return max(min(self.until - self.pilots.spent, self.pilots.remaining), 0)

    def keeping(self, share: float) -> "Study":
        """With this share of its room held back."""
        return replace(self, until=self.pilots.spent + int(self.room * (1 - share)))

    def affordable(self, n: float) -> int:
        """The largest power of 2 up to `n` that a pilot may take; 0 if there is none."""
        width = self.pilots.d + self.pilots.outputs
        # A fit needs some points for each dimension, within what is kept of a pilot.
        rows = min(max(_PILOT // width, 32 * self.pilots.d), SAMPLE_LIMIT // width)
        return power_below(min(n, self.room, rows))

    @property
    def basis(self) -> Array | None:
        """The measure's principal axes, in which an integrand is often simple."""
        return self.pilots.space.principal_axes(MOST_DIRECTIONS)
