"""This module defines what every family of proposals provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lstsq

from qmcpy_ais.arrays import Array
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.parametric.families.axes import LeadingAxes
from qmcpy_ais.parametric.families.domains import Box, Domain
from qmcpy_ais.proposals import Proposal

# The step of a central difference in an entry of θ. For an entry beyond ±1 it is a relative step.
_DIFFERENCE_STEP = 1e-6
# The fewest effective points that are ample for any fit.
_LEAST_AMPLE_SIZE = 32
# The effective points that an ample sample has for each free parameter.
_AMPLE_SIZE_PER_PARAMETER = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Family(ABC):
    r"""A family holds proposals $q_\theta$ in standard normal space, for a flat vector $\theta$.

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
    _parameter_name: ClassVar[str] = ""  # what θ is called, if it is one number with a name

    def _for_integrand(self, integrand: Any) -> "Family":
        """Return the family to `bind`. Only one that needs more than the measure's map differs."""
        return self

    def bind(self, d: int, space: Space | None) -> "Family":
        """Make the family ready for one measure, or raise if it does not suit that measure."""
        return self

    def _bound(self, **checked: Any) -> Self:
        """Return a copy for `bind` whose fields hold checked forms, like a `Box` for `bounds`."""
        return replace(self, **checked)

    @property
    def domain(self) -> Domain:
        """This is the set in which θ must stay."""
        return Box()

    @abstractmethod
    def start(self, d: int) -> Array:
        """Return the θ to start from, in `d` dimensions."""

    @abstractmethod
    def proposal(self, theta: Array, d: int) -> Proposal:
        """Return the member of the family for this θ."""

    def turned(self, theta: Array, axes: LeadingAxes) -> Proposal:
        """Return the same density as `proposal`, on axes that suit low-discrepancy points."""
        return self.proposal(theta, axes.d)

    def features(self, z: Array) -> Array:
        """Return what the methods below get as `points`, with a row for each row of `z`.

        The features are computed once for each batch.
        """
        return z

    def log_ratio(self, theta: Array, points: Array) -> Array:
        """Return log q/φ at each point; shape `(n,)`. NaN says that θ is outside the family."""
        return -self.proposal(theta, points.shape[1]).log_weight(points)

    def score(self, theta: Array, points: Array) -> Array:
        """Return the gradient of log q in θ at each point, with shape `(n, len(theta))`.

        By default the gradient comes from central differences.
        """
        steps = _DIFFERENCE_STEP * np.maximum(abs(theta), 1)
        rises = [
            self.log_ratio(theta + step, points) - self.log_ratio(theta - step, points)
            for step in np.diag(steps)
        ]
        return np.transpose(rises) / (2 * steps)

    def total_score(self, theta: Array, points: Array, weights: Array) -> Array:
        """Return the weighted sum of the points' scores, `weights @ score(theta, points)`."""
        return weights @ self.score(theta, points)

    def toward(self, theta: Array, points: Array, weights: Array) -> Array:
        """Return a Newton step in θ on the log-likelihood of points whose weights sum to 1.

        Where the maximum of that likelihood has a closed form, the step ends on the maximum.
        """
        scores = self.score(theta, points)
        return lstsq((scores.T * weights) @ scores, weights @ scores, cond=1e-12)[0]


def ample(freedom: int) -> int:
    """Return the effective size at which a fit of `freedom` parameters needs no shrinkage."""
    return max(_LEAST_AMPLE_SIZE, _AMPLE_SIZE_PER_PARAMETER * freedom)
