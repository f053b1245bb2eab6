"""Chen's randomly truncated Robbins–Monro algorithm, as Lelong and Lapeyre (2010) use it."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_choice, as_number
from qmcpy_ais.parametric.families.domains import Box, Domain
from qmcpy_ais.parametric.loss import Loss
from qmcpy_ais.parametric.optimizers.base import Stepper


@dataclass(frozen=True, eq=False, kw_only=True)
class Truncated(Stepper):
    r"""Steps $\gamma_n = \gamma/n^a$. One that leaves the ball $K$ sends $\theta$ to its start.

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
        """The centre of the balls, the latest iterates, the radius r and the truncations."""
        return theta, theta[None], self.radius or 0.0, 0

    def update(self, theta: Array, state: Any, loss: Loss) -> tuple[Array, Any]:
        (centre, iterates, radius, truncations), project = state, loss.family.domain.project
        if self.gradient.upper() == "U1":
            loss = loss.redraw(None, None)
        elif self.window and not self.self_tuned:
            loss = loss.redraw(iterates[-1], None)
        decay = loss.n**-self.decay
        iterate = self.descend(iterates[-1], loss, decay, lambda at, by: project(at - by))
        distance = float(np.linalg.norm(iterate - centre))
        radius = radius or max(2.0, 2 * distance * self.self_tuned)
        if not distance <= radius * np.sqrt(1 + np.log1p(truncations)):
            iterate, truncations = centre, truncations + 1
        iterates = np.vstack([iterates, iterate])[-self._length(loss.n) :]
        return iterates.mean(0), (centre, iterates, radius, truncations)

    def _length(self, n: int) -> int:
        """How many iterates to average: from the last p with p + τ/γ_p ≤ n, or only the newest."""
        if self.window is None:
            return 1
        low, high, ratio = 0, n, self.window / (self.step or 1.0)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (
                (middle, high) if middle + ratio * middle**self.decay <= n else (low, middle)
            )
        return n - low + 1 if low else 1
