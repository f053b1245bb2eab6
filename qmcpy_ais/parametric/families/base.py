"""What a family is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lstsq

from qmcpy_ais.arrays import Array
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.parametric.families.domains import Box, Domain
from qmcpy_ais.proposals import Proposal

# A mean nearer to 0 than this is mostly noise, and turning to it would only spoil the axes.
LEAST_TURN = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class Family(ABC):
    r"""Proposals $q_\theta$ in standard normal space, for a flat vector $\theta$.

    A family of one's own needs `start` and `proposal`. The other methods make it faster.

    Args:
        initial: The first $\theta$, such as `data.history.parameter.iloc[-1]` of another run.

    Examples:
        >>> from qmcpy_ais.proposals import Normal
        >>> class Wider(Family):
        ...     def start(self, d):
        ...         return np.zeros(1)
        ...     def proposal(self, theta, d):
        ...         return Normal(d, scale=np.exp(theta))
        >>> Wider().score(np.zeros(1), np.array([[2.0]])).round(6)
        array([[3.]])
    """

    initial: ArrayLike | None = None
    most_dimensions: ClassVar[float] = np.inf

    def bind(self, d: int, space: Space | None) -> "Family":
        """This family made ready for one measure, or an error if it does not suit it."""
        return self

    def _bound(self, **checked: Any) -> Self:
        """For `bind`: a copy whose fields hold checked forms, such as a `Box` for `bounds`."""
        return replace(self, **checked)

    @property
    def domain(self) -> Domain:
        """Where θ may go."""
        return Box()

    @abstractmethod
    def start(self, d: int) -> Array:
        """The θ to start from, in `d` dimensions."""

    @abstractmethod
    def proposal(self, theta: Array, d: int) -> Proposal:
        """The member of the family for this θ."""

    def turned(self, theta: Array, d: int) -> Proposal:
        """The same density, with its axes laid as suits low-discrepancy points."""
        return self.proposal(theta, d)

    def features(self, z: Array) -> Array:
        """What the methods below get as `points`, a row for each z. Computed once a batch."""
        return z

    def log_ratio(self, theta: Array, points: Array) -> Array:
        """log q/φ, shape `(n,)`. NaN says that θ is outside the family."""
        return -self.proposal(theta, points.shape[1]).log_weight(points)

    def score(self, theta: Array, points: Array) -> Array:
        """The gradient of log q in θ, shape `(n, len(theta))`; by default from differences."""
        steps = 1e-6 * np.maximum(abs(theta), 1)
        rises = [
            self.log_ratio(theta + step, points) - self.log_ratio(theta - step, points)
            for step in np.diag(steps)
        ]
        return np.transpose(rises) / (2 * steps)

    def total_score(self, theta: Array, points: Array, weights: Array) -> Array:
        """`weights @ score`."""
        return weights @ self.score(theta, points)

    def toward(self, theta: Array, points: Array, weights: Array) -> Array:
        """A Newton step on the log-likelihood of points whose weights sum to 1.

        Where that maximum has a closed form, the step ends on it.
        """
        scores = self.score(theta, points)
        return lstsq((scores.T * weights) @ scores, weights @ scores, cond=1e-12)[0]


def ample(freedom: int) -> int:
    """The effective sample size at which a fit of `freedom` parameters needs no shrinkage."""
    return max(32, 2 * freedom)
