"""Learn the weights of a mixture of given components (Ryu 2016).

A least weight for each component makes the mixture defensive (Hesterberg 1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais import proposals
from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_vector
from qmcpy_ais.model.laws import Laws
from qmcpy_ais.model.spaces import Linear, Marginals, Space
from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.families.domains import Simplex
from qmcpy_ais.parametric.families.measures import marginal_laws, unweighted
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.proposals.affine import AffineMap
from qmcpy_ais.proposals.base import log_sum_exp

# The methods that an object needs in order to serve as the distribution of a coordinate.
_DISTRIBUTION_METHODS = ("ppf", "isf", "logpdf")
# The largest log of a component's density over the mixture's, in a score. A weight of 0 can leave a
# point far more likely under its component than under the mixture.
_LOG_MOST_DENSITY_RATIO = 100
# The number of points at which the support of the components is checked.
_SUPPORT_PROBES = 512


class Distribution(Protocol):
    """This is a SciPy distribution, or an object like one."""

    def logpdf(self, x: Array, /) -> ArrayLike:
        """Return the log-density at `x`."""


@dataclass(frozen=True, eq=False)
class Mixture(Family):
    r"""This family mixes fixed components $q_k$, and learns their weights.

    The density is $\sum_k \theta_k\,q_k$, with the weights $\theta$ on the simplex.

    Args:
        components: Each is `"nominal"` (the measure itself), a `Proposal`, or a law for the
            measure's own coordinates: a SciPy distribution for all of them, a list with one for
            each, or for a Gaussian measure a `multivariate_normal`. Any object with `ppf`, `isf`
            and `logpdf` serves as a distribution.
        floor: The least weight: one for all components, or one for each. A least weight for
            `"nominal"` is defensive sampling: no point weighs more than that weight's reciprocal.

    Examples:
        >>> family = Mixture(["nominal", proposals.Normal(1, loc=3)]).bind(1, None)
        >>> print(family.start(1), family.domain.project(np.array([0.0, 1.0])))
        [0.5 0.5] [0.001 0.999]
    """

    components: Sequence[Literal["nominal"] | Proposal | Distribution | Sequence[Distribution]]
    floor: ArrayLike = 1e-3

    def bind(self, d: int, space: Space | None) -> "Mixture":
        if not isinstance(self.components, list | tuple) or len(self.components) < 2:
            raise ParameterError(
                f"components={self.components!r} leave no weights to learn. Give a list of two or "
                'more, such as ["nominal", scipy.stats.norm(3, 1)].'
            )
        floor = as_vector("floor", self.floor, len(self.components))
        if floor.min() < 0 or floor.sum() >= 1:
            raise ParameterError(
                f"floor={self.floor!r} leaves no room for {floor.size} weights. "
                "Give numbers from 0 up whose sum is below 1."
            )
        components = tuple(_component(each, d, space) for each in self.components)
        _check_support(components, d)
        return self._bound(components=components, floor=floor)

    @property
    def domain(self) -> Simplex:
        return Simplex(cast(Array, self.floor))

    def start(self, d: int) -> Array:
        return np.full(len(self.components), 1 / len(self.components))

    def proposal(self, theta: Array, d: int) -> Proposal:
        return proposals.Mixture(self._proposals, theta)

    def features(self, z: Array) -> Array:
        """Return each component's log q/φ at each row of `z`, with shape `(n, components)`."""
        return -np.transpose([each.log_weight(z) for each in self._proposals])

    def log_ratio(self, theta: Array, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return log_sum_exp(points + np.log(theta / theta.sum()), axis=1)

    def score(self, theta: Array, points: Array) -> Array:
        log_ratios = points - self.log_ratio(theta, points)[:, None]
        return np.expm1(np.minimum(log_ratios, _LOG_MOST_DENSITY_RATIO))

    def toward(self, theta: Array, points: Array, weights: Array) -> Array:
        """Return the step that the EM algorithm takes in the weights."""
        return theta * self.total_score(theta, points, weights)

    @property
    def _proposals(self) -> tuple[Proposal, ...]:
        return cast(tuple[Proposal, ...], tuple(self.components))


def _component(given: Any, d: int, space: Any) -> Proposal:
    """Turn one of a user's components into a proposal in standard normal space."""
    if isinstance(given, str) and given.lower() == "nominal":
        return Chain(d)
    if isinstance(given, Proposal) and given.d == d:
        return given
    space = unweighted(space)
    linear = isinstance(space, Linear)
    if linear and not space.exponential and np.shape(getattr(given, "cov", 0)) == (d, d):
        # A multivariate normal is fixed by its mean and a step along each row of a covariance root.
        root = np.linalg.cholesky(given.cov).T
        corners = space.standardize(given.mean + np.r_[np.zeros((1, d)), root])
        return AffineMap(corners[0], corners[1:] - corners[0])
    laws = tuple(given) if isinstance(given, list | tuple) else (given,) * d
    if len(laws) != d or not all(
        hasattr(law, name) for law in laws for name in _DISTRIBUTION_METHODS
    ):
        raise ParameterError(
            f"{given!r} is no component for {d} dimensions. Give 'nominal', a proposal of that "
            f"dimension, a continuous SciPy distribution such as norm(3, 1), or a list of {d}."
        )
    if linear:
        return Laws(laws, space)
    nominal = marginal_laws(space)
    if nominal is None or not all(
        hasattr(law, "logpdf") and hasattr(law, "logsf") for law in nominal
    ):
        raise ParameterError(
            "SciPy components need a Gaussian measure, or one with independent continuous "
            "coordinates. For this one give proposals, such as proposals.Normal(d, loc=3)."
        )
    return Laws(laws, Marginals(nominal))


def _check_support(components: Sequence[Proposal], d: int) -> None:
    """Refuse components that leave the measure's support, or that together miss some of it."""
    probes = np.clip(2 * np.random.default_rng(0).standard_normal((_SUPPORT_PROBES, d)), -6, 6)
    with np.errstate(all="ignore"):
        for number, each in enumerate(components):
            if not np.isfinite(each.push(probes.copy())[0]).all():
                raise ParameterError(
                    f"Component {number} draws points that the measure cannot reach. Truncate it "
                    "to the measure's support, as scipy.stats.truncnorm does."
                )
        covered = np.any([each.log_weight(probes) < np.inf for each in components], axis=0)
    if not covered.all():
        raise ParameterError(
            "The components leave out part of the measure's support, whose share of the integral "
            "would be lost. Add 'nominal' to them."
        )
