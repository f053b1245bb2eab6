"""Move θ by stochastic gradient descent or mirror descent, with steps C/√n (Ryu 2016)."""

from dataclasses import dataclass
from typing import Any, ClassVar

from qmcpy_ais.arrays import Array
from qmcpy_ais.parametric.families.domains import Box, Domain, Simplex
from qmcpy_ais.parametric.loss import Loss
from qmcpy_ais.parametric.optimizers.base import Stepper


@dataclass(frozen=True, eq=False, kw_only=True)
class Mirror(Stepper):
    r"""This optimizer is stochastic mirror descent, with steps $C/\sqrt n$.

    Weights are multiplied by $\exp(-\text{step})$, a matrix moves in its logarithm, and a vector
    in a box moves as under `SGD`.

    Args:
        step: $C$, or $(C_1, C_2)$ for a matrix and a vector. By default each batch sets it.
    """

    def update(self, theta: Array, state: Any, loss: Loss) -> tuple[Array, Any]:
        domain = loss.family.domain
        return self.descend(theta, loss, loss.n**-0.5, lambda *at: self.move(domain, *at)), state

    def move(self, domain: Domain, theta: Array, step: Array) -> Array:
        """Subtract a step from θ, in this optimizer's geometry."""
        return domain.mirror(theta, step)


@dataclass(frozen=True, eq=False, kw_only=True)
class SGD(Mirror):
    r"""This optimizer is projected stochastic gradient descent.

    A step is $\theta \leftarrow \Pi(\theta - C g/\sqrt n)$, for the gradient $g$ and the projection
    $\Pi$.

    Args:
        step: $C$. By default each batch sets it.
    """

    domains: ClassVar[tuple[type[Domain], ...]] = (Box, Simplex)

    def move(self, domain: Domain, theta: Array, step: Array) -> Array:
        return domain.project(theta - step)
