"""Robust stochastic approximation (Nemirovski, Juditsky, Lan and Shapiro 2009)."""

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

_LEVELS = 5
_MOST_BLOCKS = 32
# Points for the bound L on the gradients.
_PILOT = 512


@dataclass(frozen=True, eq=False, kw_only=True)
class Robust(Stepper):
    r"""Robust stochastic approximation: points come from the mean of all iterates so far.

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
        return theta, self.step

    def update(self, theta: Array, state: Any, loss: Loss) -> tuple[Array, Any]:
        (iterate, step), project = state, loss.family.domain.project
        if self.self_tuned:
            iterate = self.descend(iterate, loss, 1.0, lambda at, by: project(at - by))
            # The start is no iterate here: in the warm-up that would halve every step.
            return theta + (iterate - theta) / loss.n, (iterate, None)
        if step is None:
            step = self._computed_step(iterate, loss.redraw(None, max(_PILOT, self.batch or 0)))
        if step is not None:
            iterate = project(iterate - step * loss.redraw(None, None).gradient(iterate))
        return theta + (iterate - theta) / (loss.n + 1), (iterate, step)

    def _computed_step(self, theta: Array, pilot: Loss) -> float | None:
        """`None` until a pilot has a hit."""
        box = pilot.family.domain
        assert isinstance(box, Box) and self.iterations
        if pilot.is_blank:
            return None

        def mean_square(at: Array) -> float:
            steady = float((pilot.gradient(at) ** 2).sum())
            return steady + (pilot.mean_square(at) - steady) / (self.batch or 1)

        lower, upper = (np.broadcast_to(end, theta.shape) for end in (box.lower, box.upper))
        largest = grid_maximum(mean_square, np.linspace(lower, upper, _LEVELS))
        return robust_step(theta, lower, upper, self.iterations) / largest**0.5


def robust_step(start: Array, lower: Array, upper: Array, n: int) -> float:
    """The step for `n` iterations in a box, times the bound L on the gradients."""
    reach = np.linalg.norm(np.maximum(start - lower, upper - start))
    return float(reach * np.sqrt((digamma(n + 1) + np.euler_gamma) / n))


def grid_maximum(function: Callable[[Array], float], levels: Array) -> float:
    """The largest value found on the grid whose coordinate j takes the values `levels[:, j]`.

    It climbs from the two extreme corners, a coordinate or a block of them at a time, so the
    number of calls is bounded. That of a whole grid is exponential in the dimension.
    """
    largest = -np.inf
    for corner in (levels[0], levels[-1]):
        point, value = corner.copy(), function(corner)
        for block in np.array_split(np.arange(point.size), min(point.size, _MOST_BLOCKS)):
            for level in levels:
                trial = point.copy()
                trial[block] = level[block]
                if (higher := function(trial)) > value:
                    point, value = trial, higher
        largest = max(largest, value)
    return largest
