"""Minimizing the sampled objective itself, as the cross-entropy method does (Rubinstein 1999)."""

from dataclasses import dataclass
from typing import Any, ClassVar

from qmcpy_ais.arrays import Array
from qmcpy_ais.parametric.loss import Loss, line_search
from qmcpy_ais.parametric.optimizers.base import Optimizer

_MOST_STEPS = 30
# In the log of the objective.
_LEAST_GAIN = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class SAA(Optimizer):
    """Sample average approximation: θ minimizes the objective over the points so far.

    It takes Newton steps with a line search, and so has no constant to choose. With
    `CrossEntropy` this is the cross-entropy method, and the first step is its closed form where
    there is one. While few points carry the weight, it takes one step and shrinks it.
    """

    remembers: ClassVar[bool] = True

    @property
    def warms_up(self) -> bool:
        """With a given `batch` it has all its constants, and every batch counts."""
        return self.batch is None

    def update(self, theta: Array, state: Any, loss: Loss) -> tuple[Array, Any]:
        if not loss.is_ample:
            return _newton_step(theta, loss, loss.signal(theta)), state
        value = loss.value(theta)
        for _ in range(_MOST_STEPS):
            theta, before = _newton_step(theta, loss), value
            value = loss.value(theta)
            if before - value < _LEAST_GAIN:
                break
        return theta, state


def _newton_step(theta: Array, loss: Loss, share: float = 1.0) -> Array:
    step, project = loss.newton(theta), loss.family.domain.project
    best = line_search(loss, lambda t: project(theta + t * step), 1.0)
    return project(theta + share * (best if loss.is_ample else min(best, 2.0)) * step)
