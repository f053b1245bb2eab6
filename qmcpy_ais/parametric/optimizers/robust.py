"""Move θ by robust stochastic approximation (Nemirovski, Juditsky, Lan and Shapiro 2009)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import digamma

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_count
from qmcpy_ais.parametric.families.domains import Box, Domain, Simplex
from qmcpy_ais.parametric.loss import Loss
from qmcpy_ais.parametric.optimizers.base import Stepper

# The number of values of each parameter in the grid on which the largest gradient is sought.
_GRID_LEVELS = 5
# The most blocks of coordinates that the search of a grid varies one by one. This bounds its cost.
_MOST_BLOCKS = 32
# The fewest points from which the bound L on the gradients is estimated.
_LEAST_PILOT_POINTS = 512


@dataclass(frozen=True, eq=False, kw_only=True)
class Robust(Stepper):
    r"""This optimizer is robust stochastic approximation, which samples at the iterates' mean.

    With `step` or `iterations` it is the algorithm of AdaptiveIS.jl, whose gradients come from
    points of the measure itself, so that a batch costs twice its size. With neither, the batch
    gives the gradient and sets the step.

    Args:
        step: The constant step $\gamma$.
        iterations: The planned number $N$ of batches, to compute
            $\gamma = D \sqrt{\sum_{k \le N} 1/k} / (L \sqrt N)$. Here $D$ is the farthest reach of
            the family's `bounds`, and $L^2$ the largest mean squared gradient within them.
    """

    step: float | None = None
    iterations: int | None = None
    domains: ClassVar[tuple[type[Domain], ...]] = (Box, Simplex)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.iterations is not None:
            object.__setattr__(self, "iterations", as_count("iterations", self.iterations))
            if self.step is not None or self.batch is None:
                raise ParameterError(
                    "iterations computes the step for batches of one size. "
                    "Give batch with it, and leave step out."
                )

    @property
    def self_tuned(self) -> bool:
        return self.step is None and self.iterations is None

    def check(self, domain: Domain) -> None:
        super().check(domain)
        if self.iterations and not (
            isinstance(domain, Box) and np.isfinite(domain.upper - domain.lower).all()
        ):
            raise ParameterError(
                "The computed step needs a bounded box. Give the family finite bounds, as in "
                "Shift(bounds=(-2, 2)), or leave iterations out."
            )

    def start(self, theta: Array) -> tuple[Array, float | None]:
        """Return the first state: the iterate, and the step if it is known."""
        return theta, self.step

    def update(self, theta: Array, state: Any, loss: Loss) -> tuple[Array, Any]:
        iterate, step = state
        project = loss.family.domain.project
        if self.self_tuned:
            iterate = self.descend(iterate, loss, 1.0, lambda at, by: project(at - by))
            # The start is no iterate here: in the warm-up that would halve every step.
            return theta + (iterate - theta) / loss.n, (iterate, None)
        if step is None:
            pilot = loss.redraw(None, max(_LEAST_PILOT_POINTS, self.batch or 0))
            step = self._computed_step(iterate, pilot)
        if step is not None:
            iterate = project(iterate - step * loss.redraw(None, None).gradient(iterate))
        return theta + (iterate - theta) / (loss.n + 1), (iterate, step)

    def _computed_step(self, theta: Array, pilot: Loss) -> float | None:
        """Return the step γ that a pilot gives, or `None` if the pilot has no hit."""
        box = pilot.family.domain
        assert isinstance(box, Box) and self.iterations
        if pilot.is_blank:
            return None

        def mean_square(at: Array) -> float:
            """Return the mean square of a batch's gradient, whose noise falls with its size."""
            squared_mean = float((pilot.gradient(at) ** 2).sum())
            return squared_mean + (pilot.mean_square(at) - squared_mean) / (self.batch or 1)

        lower, upper = (np.broadcast_to(end, theta.shape) for end in (box.lower, box.upper))
        largest = grid_maximum(mean_square, np.linspace(lower, upper, _GRID_LEVELS))
        return robust_step(theta, lower, upper, self.iterations) / largest**0.5


def robust_step(start: Array, lower: Array, upper: Array, n: int) -> float:
    """Return the step for `n` iterations in a box, times the bound L on the gradients."""
    reach = np.linalg.norm(np.maximum(start - lower, upper - start))
    harmonic_sum = digamma(n + 1) + np.euler_gamma  # 1 + 1/2 + … + 1/n
    return float(reach * np.sqrt(harmonic_sum / n))


def grid_maximum(function: Callable[[Array], float], levels: Array) -> float:
    """Return the largest value found on a grid. Coordinate j takes the values `levels[:, j]`.

    The search climbs from the two extreme corners, a coordinate or a block of coordinates at a
    time, so the number of calls is bounded. A whole grid would take a number of calls that is
    exponential in the dimension.
    """
    largest = -np.inf
    for corner in (levels[0], levels[-1]):
        point = corner.copy()
        value = function(corner)
        for block in np.array_split(np.arange(point.size), min(point.size, _MOST_BLOCKS)):
            for level in levels:
                trial = point.copy()
                trial[block] = level[block]
                trial_value = function(trial)
                if trial_value > value:
                    point, value = trial, trial_value
        largest = max(largest, value)
    return largest
