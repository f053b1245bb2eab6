"""Choose the axes on which a family lays low-discrepancy points. They leave its density alone.

The first axis points to where the integral lies, since the integrand varies the most that way
(Glasserman, Heidelberger and Shahabuddin 1999).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.model.spaces import Pushforward, Space
from qmcpy_ais.proposals.mixture import Stratified

# The least length of a shift, in standard deviations, toward which the axes are turned. A shorter
# one is mostly noise, and turning to it would only spoil the axes.
_LEAST_TURN = 0.25
# The number of the measure's own leading axes that follow the first axis.
_FOLLOWING_AXES = 8
# The number of coordinates along which the measure's weights are differenced in one call.
_CHUNK_COORDINATES = 256


@dataclass(frozen=True, eq=False)
class LeadingAxes:
    """This says which directions should lead, for a measure `space` of `d` coordinates."""

    d: int
    space: Space

    def toward(self, mean: Array) -> Array | None:
        """Return rows for a `Turn` under a proposal of this mean, or `None` to keep the axes."""
        if self.d == 1 or _is_tied_to_axes(self.space):
            return None
        # The mean alone is only what a wrapper has left to do, and may point anywhere.
        shift = self._given_shift + mean
        if np.linalg.norm(shift) < _LEAST_TURN:
            return None
        return np.vstack([shift, self._following])

    @cached_property
    def _following(self) -> Array:
        """These are the axes that come next. A turn would otherwise scatter them among all."""
        count = min(_FOLLOWING_AXES, self.d - 1)
        principal = self.space.principal_axes(count)
        return np.eye(count, self.d) if principal is None else principal

    @cached_property
    @quietly
    def _given_shift(self) -> Array:
        """This is the shift that a wrapper or a nested sampler has already made.

        The weights that undo a shift fall along it, so it is minus the slope of their log.
        """
        if not self._log_weights(np.sin(np.arange(1.0, self.d + 1))[None]).any():
            return np.zeros(self.d)
        falls = []
        for first in range(0, self.d, _CHUNK_COORDINATES):
            steps = np.eye(min(_CHUNK_COORDINATES, self.d - first), self.d, first)
            falls.append((self._log_weights(-steps) - self._log_weights(steps)) / 2)
        return np.nan_to_num(np.concatenate(falls), posinf=0, neginf=0)

    def _log_weights(self, z: Array) -> Array:
        return np.broadcast_to(self.space.points(z)[1], len(z))


def _is_tied_to_axes(space: Space) -> bool:
    """Tell whether a wrapper periodizes or stratifies coordinates, which a turn would undo."""
    if not isinstance(space, Pushforward):
        return False
    stratified = any(isinstance(step, Stratified) for step in space.proposal.steps)
    return stratified or bool(space.periodic) or _is_tied_to_axes(space.space)
