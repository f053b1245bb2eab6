"""Move θ by Chen's randomly truncated Robbins–Monro algorithm (Lelong and Lapeyre 2010)."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_choice, as_number
from qmcpy_ais.parametric.families.domains import Box, Domain
from qmcpy_ais.parametric.loss import Loss
from qmcpy_ais.parametric.optimizers.base import Stepper

# The radius r of the first ball, in the units of θ, if the user gives none.
_DEFAULT_RADIUS = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Truncated(Stepper):
    r"""This optimizer is the randomly truncated Robbins–Monro algorithm.

    Its steps are $\gamma_n = \gamma/n^a$. A step that leaves the ball $K$ sends $\theta$ back to
    its start, which is called a truncation.

    After $\alpha$ truncations $K$ has the radius $r\sqrt{1 + \log(1 + \alpha)}$.

    Args:
        step: $\gamma$. By default each batch sets it.
        decay: The exponent $a$, above 1/2 and at most 1.
        radius: $r$. By default 2, or for a self-tuned step twice the first move if that is more.
        gradient: `"U2"` reads the gradient from points drawn at the iterate. `"U1"` reads it from
            points of the measure itself, so that a batch costs twice its size.
        window: $\tau$. With it, points come from the mean of the last $\tau/\gamma_n$ iterates.
            With a given `step` the iterate then needs points of its own, at twice the cost.
    """

    step: float | None = None
    decay: float = 0.75
    radius: float | None = None
    gradient: Literal["U1", "U2"] = "U2"
    window: float | None = None
    domains: ClassVar[tuple[type[Domain], ...]] = (Box,)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "gradient", as_choice("gradient", self.gradient, ["u1", "u2"]))
        if as_number("decay", self.decay, above=0.5) > 1:
            raise ParameterError(f"decay={self.decay} would stall theta. Give at most 1.")
        for name in ("radius", "window"):
            if getattr(self, name) is not None:
                as_number(name, getattr(self, name), above=0)

    def start(self, theta: Array) -> tuple[Array, Array, float, int]:
        """Return the first state.

        A state holds the centre of the balls, the latest iterates, the radius r (0 until it is
        known) and the number of truncations.
        """
        return theta, theta[None], self.radius or 0.0, 0

    def update(self, theta: Array, state: Any, loss: Loss) -> tuple[Array, Any]:
        centre, iterates, radius, truncations = state
        project = loss.family.domain.project
        if self.gradient.upper() == "U1":
            loss = loss.redraw(None, None)
        elif self.window and not self.self_tuned:
            loss = loss.redraw(iterates[-1], None)
        decay = loss.n**-self.decay
        iterate = self.descend(iterates[-1], loss, decay, lambda at, by: project(at - by))
        distance = float(np.linalg.norm(iterate - centre))
        if not radius:
            radius = max(_DEFAULT_RADIUS, 2 * distance) if self.self_tuned else _DEFAULT_RADIUS
        if not distance <= radius * np.sqrt(1 + np.log1p(truncations)):
            iterate = centre
            truncations += 1
        iterates = np.vstack([iterates, iterate])[-self._window_length(loss.n) :]
        return iterates.mean(0), (centre, iterates, radius, truncations)

    def _window_length(self, n: int) -> int:
        """Return the number of the latest iterates to average at update `n`.

        The window starts at the last p with p + τ/γ_p ≤ n. If there is no such p, it holds only the
        newest iterate.
        """
        if self.window is None:
            return 1
        ratio = self.window / (self.step or 1.0)
        low, high = 0, n  # p is found by bisection
        while high - low > 1:
            middle = (low + high) // 2
            if middle + ratio * middle**self.decay <= n:
                low = middle
            else:
                high = middle
        return n - low + 1 if low else 1
