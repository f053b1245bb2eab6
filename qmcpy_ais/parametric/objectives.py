"""What a proposal should minimize."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_choice, as_number, as_vector
from qmcpy_ais.proposals.base import log_sum_exp

# The largest variance is smoothed into the norm of this order.
_SHARPNESS = 16
# A sampled variance below this share of the second moment is mostly rounding and noise.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    r"""A function of one divergence for each output $f_k$.

    Attributes:
        order: Of that Rényi divergence. For 2, moment $k$ is $E_\phi[f_k^2\,\phi/q]$. For 1, it
            is the exponential of the cross-entropy from $|f_k|\,\phi$ to $q$, times a constant.
    """

    order: ClassVar[int] = 2

    def bind(self, outputs: int) -> "Objective":
        """This objective for so many outputs, or an error if it does not suit them."""
        return self

    @abstractmethod
    def combine(self, log_moments: Array, log_means: Array) -> tuple[float, Array]:
        """The log of the objective, and its derivative in each of `log_moments`.

        Args:
            log_moments: For each output; -inf for one that has shown only zeros.
            log_means: log |E f| for each output.
        """

    def log_factors(self, log_moments: Array, log_means: Array, dual: Array | None) -> Array:
        """The objective in the integrand's own units, as log factors on the moments."""
        return np.zeros_like(log_moments)


@dataclass(frozen=True, eq=False)
class Variance(Objective):
    r"""The variance of one weighted value, or the Rényi divergence of order 2.

    Several outputs count alike whatever their sizes: their second moments are multiplied.
    """

    def combine(self, log_moments: Array, log_means: Array) -> tuple[float, Array]:
        seen = log_moments > -np.inf
        return float(log_moments[seen].mean()), seen / seen.sum()


@dataclass(frozen=True, eq=False)
class CrossEntropy(Variance):
    r"""The Kullback–Leibler divergence from the density $\propto |f|\,\phi$ to the proposal."""

    order: ClassVar[int] = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Minimax(Objective):
    r"""$\max_k \gamma_k^2 \operatorname{Var}_k$, the largest weighted variance of the outputs.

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
        logs, share = self.log_variances(log_moments, log_means), _share(log_moments, log_means)
        total = log_sum_exp(_SHARPNESS * logs)
        return float(total / _SHARPNESS), np.exp(_SHARPNESS * logs - total) / share

    def log_factors(self, log_moments: Array, log_means: Array, dual: Array | None) -> Array:
        if dual is None:
            dual = self.combine(log_moments, log_means)[1] * _share(log_moments, log_means)
        with np.errstate(divide="ignore"):
            return np.log(dual) + self._log_squares(log_moments, log_means)

    def log_variances(self, log_moments: Array, log_means: Array) -> Array:
        """log γ²·Var for each output."""
        share = _share(log_moments, log_means)
        return self._log_squares(log_moments, log_means) + log_moments + np.log(share)

    def _log_squares(self, log_moments: Array, log_means: Array) -> Array:
        if not isinstance(self.weights, str):
            return 2 * np.log(np.asarray(self.weights))
        # A mean that cancels to nothing must not take all the weight.
        return np.where(log_moments > -np.inf, -np.maximum(2 * log_means, log_moments - 30), 0.0)


def _share(log_moments: Array, log_means: Array) -> Array:
    """The variance as a share of the second moment."""
    gap = 2 * log_means - np.where(log_moments > -np.inf, log_moments, 0.0)
    return np.maximum(-np.expm1(np.minimum(gap, 0)), _LEAST_VARIANCE)
