"""This module defines what every optimizer provides, and the steps that several of them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_count, as_number
from qmcpy_ais.parametric.families.domains import Domain
from qmcpy_ais.parametric.loss import Loss, line_search

# A move takes θ and a step, and returns θ less that step in some geometry.
Move = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimizer(ABC):
    r"""An optimizer holds settings. What it learns travels in a separate state.

    The state consists of arrays, numbers and tuples.

    An optimizer of one's own needs only `update`.

    Args:
        batch: Evaluations between updates. By default batches grow with the run.
        weights: $\eta_n$, the weight in the estimate of each evaluation of batch $n$. A number
            $a$ means $n^a$; a list is read from its start, and its last entry holds from then on.
            By default they are equal, except that growing QMC batches weigh by their size.
        freeze_after: The evaluations after which to stop learning, set aside all points so far,
            and estimate from the last proposal alone.

    Attributes:
        domains: The kinds of `Domain` that the optimizer can work in.
        remembers: Whether the optimizer's loss holds earlier batches too.

    Examples:
        >>> class ShortNewton(Optimizer):
        ...     def update(self, theta, state, loss):
        ...         return theta + loss.newton(theta).clip(-0.1, 0.1), state
        >>> ShortNewton(weights=0.5).weight(9)
        3.0
    """

    batch: int | None = None
    weights: float | Sequence[float] | Array | None = None
    freeze_after: int | None = None
    domains: ClassVar[tuple[type[Domain], ...]] = (Domain,)
    remembers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name in ("batch", "freeze_after"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(name, getattr(self, name), most=2**40))
        if isinstance(self.weights, list | tuple | range | np.ndarray) and np.size(self.weights):
            weights = tuple(as_number("weights", each, above=0) for each in self.weights)
            object.__setattr__(self, "weights", weights)
        elif self.weights is not None:
            as_number("weights", self.weights, above=-8, below=8)

    @property
    def self_tuned(self) -> bool:
        """Tell whether no step is given, so that the loss is the log of the objective."""
        return True

    @property
    def warms_up(self) -> bool:
        """Tell whether the first batches stay out of the estimate, until θ has settled."""
        return self.self_tuned

    def check(self, domain: Domain) -> None:
        """Refuse constants that do not fit the family."""
        return None

    def start(self, theta: Array) -> Any:
        """Return the first state, given the first θ."""
        return ()

    @abstractmethod
    def update(self, theta: Array, state: Any, loss: Loss) -> tuple[Array, Any]:
        """Return the next θ to sample from and the next state, after a batch drawn at `theta`."""

    def weight(self, n: int) -> float:
        """Return the weight in the estimate of each evaluation of batch `n`, counted from 1."""
        if isinstance(self.weights, tuple):
            return self.weights[min(n, len(self.weights)) - 1] / max(self.weights)
        return float(n) ** cast(float, self.weights or 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stepper(Optimizer):
    """A stepper follows the gradient, with a step constant that is given or else measured."""

    step: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.step, list | tuple) and len(self.step) == 2:
            steps = tuple(as_number("step", each, above=0) for each in self.step)
            object.__setattr__(self, "step", steps)
        elif self.step is not None:
            as_number("step", self.step, above=0)

    @property
    def self_tuned(self) -> bool:
        return self.step is None

    def check(self, domain: Domain) -> None:
        if isinstance(self.step, tuple) and len(domain.blocks) != 2:
            raise ParameterError(
                f"step={self.step} is for a matrix and a vector, and this family has only one "
                "kind of parameter. Give one number."
            )

    def descend(self, theta: Array, loss: Loss, decay: float, move: Move) -> Array:
        """Return `move(theta, step)`, for a step of the gradient times `decay` times the constant.

        Each block of θ has a separate constant.
        """
        blocks = loss.family.domain.blocks
        if self.step is None:
            for block in reversed(blocks):
                theta = _measured_step(theta, loss, block, decay, move)
            return theta
        step = decay * loss.gradient(theta)
        for block, constant in zip(blocks, np.broadcast_to(self.step, len(blocks)), strict=True):
            step[block] *= constant
        return move(theta, step)


def _measured_step(theta: Array, loss: Loss, block: slice, decay: float, move: Move) -> Array:
    """Move one block of θ, with the constant that is best for this batch.

    If few points carry the weight, the step is shrunk by the share that is due to noise.
    """
    step = np.zeros_like(theta)
    step[block] = loss.gradient(theta)[block]
    if not step.any():
        return theta
    # The first guess would gain 1/2, were the loss linear.
    guess = 0.5 / max(float(step @ step), 1.0)
    best = line_search(loss, lambda t: move(theta, t * step), guess)
    signal = 1.0 if loss.is_ample else loss.signal(theta, block)
    return move(theta, best * decay * signal * step)
