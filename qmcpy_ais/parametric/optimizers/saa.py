"""Minimize the sampled objective itself, as the cross-entropy method does (Rubinstein 1999)."""

from dataclasses import dataclass
from typing import Any, ClassVar

from qmcpy_ais.arrays import Array
from qmcpy_ais.parametric.loss import Loss, line_search
from qmcpy_ais.parametric.optimizers.base import Optimizer

# The most Newton steps in one update.
_MOST_NEWTON_STEPS = 30
# An update ends with a step that lowers the log of the objective by less than this.
_LEAST_GAIN = 1e-3
# While few points carry the weight, a step is at most this multiple of Newton's step.
_LONGEST_NOISY_STEP = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class SAA(Optimizer):
    """In sample average approximation, θ minimizes the objective over the points so far.

    It takes Newton steps with a line search, and so has no constant to choose. With
    `CrossEntropy` this is the cross-entropy method, and the first step is its closed form where
    there is one. While few points carry the weight, it takes one step and shrinks it.
    """

    remembers: ClassVar[bool] = True

    @property
    def warms_up(self) -> bool:
        """Tell whether `batch` is left open. If it is given, every batch is in the estimate."""
        return self.batch is None

    def update(self, theta: Array, state: Any, loss: Loss) -> tuple[Array, Any]:
        if not loss.is_ample:
            return _newton_step(theta, loss, loss.signal(theta)), state
        value = loss.value(theta)
        for _ in range(_MOST_NEWTON_STEPS):
            before = value
            theta = _newton_step(theta, loss)
            value = loss.value(theta)
            if before - value < _LEAST_GAIN:
                break
        return theta, state


def _newton_step(theta: Array, loss: Loss, share: float = 1.0) -> Array:
    """Return θ after a `share` of the best step along Newton's direction."""
    step = loss.newton(theta)
    project = loss.family.domain.project
    best = line_search(loss, lambda t: project(theta + t * step), 1.0)
    if not loss.is_ample:
        best = min(best, _LONGEST_NOISY_STEP)
    return project(theta + share * best * step)
