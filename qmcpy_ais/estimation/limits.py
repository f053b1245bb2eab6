"""The outputs of an event or a tail, as limits on one function of the inputs."""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample


@dataclass(frozen=True, eq=False)
class OutputLimits:
    """An output is a hit where its state is at or below its limit.

    The state is the safety margin of an event, or the loss of a tail, times a sign. Each array has
    the outputs on its first axis.

    Attributes:
        signs: The sign of each output's state.
        values: The limit of each output.
        knots: The limits at which a line needs its roots, in falling order along each row. An event
            has only its own. A quantile has several about its own, since it may lie anywhere there.
        edges: For a quantile, the state at which each bin of its `TailCurve` starts.
        are_indicators: Whether each output is 1 at a hit, so that only probabilities count.
    """

    signs: Array
    values: Array
    knots: Array
    edges: Array | None = None
    are_indicators: bool = True

    def states(self, points: Sample, output: int) -> Array:
        """Return the state of an output at some probes. It is inf where they gave no number."""
        if points.raw is None:
            return np.asarray(self.signs[output] * np.asarray(points.safety_margin))
        return np.where(points.kinds > 0, np.inf, self.signs[output] * points.raw[0])

    def rarest(self, among: Mask) -> int:
        """Return the output with the least limit, of those that have the sign of the first."""
        alike = among & (self.signs == self.signs[among.argmax()])
        return int(np.where(alike, self.values, np.inf).argmin())
