"""An objective is what a proposal should minimize."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_choice, as_number, as_vector
from qmcpy_ais.proposals.base import log_sum_exp

# The largest variance is smoothed into the norm of this order.
_SMOOTH_MAXIMUM_ORDER = 16
# A sampled variance below this share of the second moment is mostly rounding and noise.
_LEAST_VARIANCE_SHARE = 1e-3
# For relative weights, the log of a squared mean counts as no further than this below the log of
# the second moment. A mean that cancels to nothing must not take all the weight.
_LOG_MOST_CANCELLATION = 30


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    r"""An objective is a function of one divergence for each output $f_k$.

    Attributes:
        order: The order of that Rényi divergence. For order 2, the moment of output $k$ is
            $E_\phi[f_k^2\,\phi/q]$. For order 1, it is the exponential of the cross-entropy from
            $|f_k|\,\phi$ to $q$, times a constant.
    """

    order: ClassVar[int] = 2

    def bind(self, outputs: int) -> "Objective":
        """Make the objective ready for a number of outputs, or raise if it does not suit them."""
        return self

    @abstractmethod
    def combine(self, log_moments: Array, log_means: Array) -> tuple[float, Array]:
        """Return the log of the objective, and its derivative in each of `log_moments`.

        Args:
            log_moments: The log of each output's moment; -inf for one that has shown only zeros.
            log_means: log |E f| for each output.
        """

    def log_factors(self, log_moments: Array, log_means: Array, dual: Array | None) -> Array:
        """Return the logs of the factors by which the objective weighs each output's moment.

        They give the objective in the integrand's own units. `dual` holds the outputs' multipliers
        in a saddle-point method, and is otherwise `None`.
        """
        return np.zeros_like(log_moments)


@dataclass(frozen=True, eq=False)
class Variance(Objective):
    r"""Minimize the variance of one weighted value, or the Rényi divergence of order 2.

    Several outputs count alike whatever their sizes: their second moments are multiplied.
    """

    def combine(self, log_moments: Array, log_means: Array) -> tuple[float, Array]:
        seen = log_moments > -np.inf
        return float(log_moments[seen].mean()), seen / seen.sum()


@dataclass(frozen=True, eq=False)
class CrossEntropy(Variance):
    r"""Minimize the Kullback–Leibler divergence from the density $\propto |f|\,\phi$ to $q$."""

    order: ClassVar[int] = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Minimax(Objective):
    r"""Minimize the largest weighted variance of the outputs (Ryu 2016).

    The objective is $\max_k \gamma_k^2 \operatorname{Var}_k$.

    Args:
        weights: $\gamma$, one for each output. `"relative"` is $1/|E f_k|$, as estimated along the
            way, which gives the largest relative error.
        step: Ryu's $C_2$. With it, multipliers $\lambda$ for the outputs climb by $C_2/\sqrt n$
            times their variances, in the optimizer's own geometry: saddle-point gradient or
            mirror descent. Without it, $\lambda$ is a smoothed best reply to each $\theta$.

    Examples:
        >>> value, _ = Minimax().bind(2).combine(np.log([2.0, 101.0]), np.zeros(2))
        >>> print(f"{np.exp(value):.1f}")
        100.0
    """

    weights: ArrayLike | Literal["relative"] | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.weights, str):
            object.__setattr__(self, "weights", as_choice("weights", self.weights, ["relative"]))
        if self.step is not None:
            as_number("step", self.step, above=0)

    def bind(self, outputs: int) -> "Minimax":
        if isinstance(self.weights, str):
            return self
        given = np.ravel(1.0 if self.weights is None else self.weights)
        weights = as_vector("weights", given, outputs)
        if weights.min() <= 0:
            raise ParameterError(
                f"weights={self.weights!r} are not positive. Give numbers above 0."
            )
        return Minimax(weights=weights, step=self.step)

    def combine(self, log_moments: Array, log_means: Array) -> tuple[float, Array]:
        log_powers = _SMOOTH_MAXIMUM_ORDER * self.log_variances(log_moments, log_means)
        log_total = log_sum_exp(log_powers)
        derivatives = np.exp(log_powers - log_total) / _variance_share(log_moments, log_means)
        return float(log_total / _SMOOTH_MAXIMUM_ORDER), derivatives

    def log_factors(self, log_moments: Array, log_means: Array, dual: Array | None) -> Array:
        if dual is None:
            dual = self.combine(log_moments, log_means)[1] * _variance_share(log_moments, log_means)
        with np.errstate(divide="ignore"):
            return np.log(dual) + self._log_squared_weights(log_moments, log_means)

    def log_variances(self, log_moments: Array, log_means: Array) -> Array:
        """Return log γ²·Var for each output."""
        share = _variance_share(log_moments, log_means)
        return self._log_squared_weights(log_moments, log_means) + log_moments + np.log(share)

    def _log_squared_weights(self, log_moments: Array, log_means: Array) -> Array:
        """Return log γ² for each output."""
        if not isinstance(self.weights, str):
            return 2 * np.log(np.asarray(self.weights))
        log_squared_means = np.maximum(2 * log_means, log_moments - _LOG_MOST_CANCELLATION)
        return np.where(log_moments > -np.inf, -log_squared_means, 0.0)


def _variance_share(log_moments: Array, log_means: Array) -> Array:
    """Return each output's variance as a share of its second moment."""
    gap = 2 * log_means - np.where(log_moments > -np.inf, log_moments, 0.0)
    return np.maximum(-np.expm1(np.minimum(gap, 0)), _LEAST_VARIANCE_SHARE)
