"""Archimedean copulas as maps of independent standard normals to dependent ones.

Each coordinate inverts its distribution given the earlier ones (Rosenblatt 1952), as in QMCPy.
QMCPy works on uniforms, and under strong dependence it loses a tail to rounding: for Frank's copula
at θ = 38, the upper 5%. Here everything stays in logs.

With the generator ψ, a uniform u has the value t = ψ⁻¹(u). If j earlier coordinates have values
that sum to S, the next one's distribution function is ψ⁽ʲ⁾(S + t) / ψ⁽ʲ⁾(S). For these derivatives,
see Hofert, Mächler and McNeil (2012). The negative log of that ratio is called the hazard.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp, softmax

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.kernels.normal_cdf import log_normal_cdf, quantile_of_log
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.model.tail_checks import TAIL_REACH

# The number of bisections that bracket a root.
_BISECTION_STEPS = 16
# The number of secant steps that then polish it.
_SECANT_STEPS = 5
# Below this x, 1 − exp(−exp(x)) is exp(x) but for rounding.
_LOG_SMALL = -37.0
# The negative log of any probability that a float can hold is less than this.
_LARGEST_HAZARD = 750.0


@dataclass(frozen=True, eq=False)
class Archimedean(Space):
    """A copula with the parameter `theta`. Its points are the normal scores of its uniforms."""

    theta: float

    @quietly
    def points(self, z: Array) -> tuple[Array, float]:
        scores = np.clip(z, -TAIL_REACH, TAIL_REACH, order="C")
        self._condition(scores)
        return np.clip(scores, -TAIL_REACH, TAIL_REACH, out=scores), 0.0

    def _condition(self, scores: Array) -> None:
        """Make each column after the first depend on those before it, in place."""
        raise NotImplementedError


class Clayton(Archimedean):
    """Clayton's copula has the generator ψ(t) = (1 + t)^(−1/θ), and inverts in closed form."""

    def _condition(self, scores: Array) -> None:
        theta = self.theta
        growths = -log_normal_cdf(scores) * (theta / (1 + theta * np.arange(scores.shape[1])))
        log_sums = growths.cumsum(1)  # log(1 + S), where S includes the column's own value
        log_t = (log_sums + np.log(-np.expm1(-growths)))[:, 1:]
        log_uniforms = -(np.maximum(log_t, 0) + np.log1p(np.exp(-abs(log_t)))) / theta
        scores[:, 1:] = quantile_of_log(log_uniforms)


class Gumbel(Archimedean):
    """Gumbel's copula has the generator ψ(t) = exp(−y), with y = t^(1/θ).

    The generator's derivative of order j is ψ·t⁻ʲ·(a polynomial in y).
    """

    def _condition(self, scores: Array) -> None:
        theta = self.theta
        log_terms = np.zeros(1)  # the logs of the polynomial's coefficients
        log_sum = theta * np.log(-log_ndtr(scores[:, 0]))
        for j in range(1, scores.shape[1]):
            powers = np.arange(j + 1)
            log_terms = _next_terms(log_terms, j - 1 - powers[:-1] / theta, np.full(j, 1 / theta))
            shares = softmax(log_terms[:, None] + np.outer(powers, log_sum / theta), axis=0)
            hazard = partial(self._hazard, log_sum / theta, shares, j - powers / theta)
            log_growth = _solve(
                hazard, scores[:, j], -_LARGEST_HAZARD, np.log(2 * _LARGEST_HAZARD * theta)
            )
            log_sum = log_sum + np.exp(log_growth)
            scores[:, j] = ndtri_exp(-np.exp((log_sum + _log_chance(log_growth)) / theta))

    def _hazard(self, log_y: Array, shares: Array, rates: Array, log_growth: Array) -> Array:
        """Return the hazard at the t for which log(1 + t/S) is `exp(log_growth)`."""
        log_rise = log_growth - np.log(self.theta)
        rise = np.exp(log_y + np.exp(log_rise) + _log_chance(log_rise))
        return rise + _decay(shares, rates, np.exp(log_growth))


class Frank(Archimedean):
    """Frank's copula has the generator ψ(t) = −log(1 − q)/θ, with q = (1 − exp(−θ))·exp(−t).

    The generator's derivative of order j is (an Eulerian polynomial in q) / (1 − q)ʲ.
    """

    def _condition(self, scores: Array) -> None:
        theta = abs(self.theta)
        log_terms = np.zeros(1)  # the logs of the polynomial's coefficients
        # A negative θ, which only two dimensions allow, mirrors the first coordinate.
        log_t = self._log_value(scores[:, 0] * np.sign(self.theta))
        log_sum = np.logaddexp(log_t, _log_hazard(np.array(-theta)))  # log(−log q)
        for j in range(1, scores.shape[1]):
            if j > 2:
                log_terms = _next_terms(log_terms, np.arange(1, j - 1), np.arange(j - 2, 0, -1))
            powers = np.arange(1.0, log_terms.size + 1)
            shares = softmax(log_terms[:, None] - np.outer(powers, np.exp(log_sum)), axis=0)
            hazard = partial(self._hazard, j, log_sum, shares, powers)
            log_t = _solve(hazard, scores[:, j], -_LARGEST_HAZARD - theta, np.log(_LARGEST_HAZARD))
            log_sum = np.logaddexp(log_sum, log_t)
            scores[:, j] = self._score(log_t)

    @staticmethod
    def _hazard(j: int, log_sum: Array, shares: Array, powers: Array, log_t: Array) -> Array:
        """Return the hazard of the value `exp(log_t)`, given `j` earlier coordinates."""
        log_rise = _log_chance(log_t) - np.exp(log_sum) - _log_chance(log_sum)
        return j * np.logaddexp(0, log_rise) + _decay(shares, powers, np.exp(log_t))

    def _log_value(self, score: Array) -> Array:
        """Return log t at a normal score, from whichever of exp(−t) and 1 − exp(−t) is smaller."""
        theta = abs(self.theta)
        log_theta = np.log(theta)
        log_whole = _log_chance(np.array(log_theta))
        log_u = log_ndtr(score)
        log_below = _log_chance(log_theta + log_u) - log_whole
        log_above = _log_chance(log_theta + log_ndtr(-score)) - log_whole - theta * np.exp(log_u)
        return np.where(log_below < log_above, np.log(-log_below), _log_hazard(log_above))

    def _score(self, log_t: Array) -> Array:
        """Return the normal score at log t. This is the inverse of `_log_value`."""
        theta = abs(self.theta)
        log_whole = _log_chance(np.log(np.array(theta)))
        below = -_log_chance(np.logaddexp(log_t, _log_hazard(np.array(-theta)))) / theta
        above = np.logaddexp(0, theta + log_whole + _log_chance(log_t)) / theta
        return np.where(below < above, ndtri(below), -ndtri(above))


def _log_chance(log_hazard: Array) -> Array:
    """Return log(1 − exp(−h)), given log h."""
    return np.where(log_hazard < _LOG_SMALL, log_hazard, _log_complement(-np.exp(log_hazard)))


def _log_hazard(log_chance: Array) -> Array:
    """Return log h, given log(1 − exp(−h)). This is the inverse of `_log_chance`."""
    return np.where(log_chance < _LOG_SMALL, log_chance, np.log(-_log_complement(log_chance)))


def _log_complement(log_p: Array) -> Array:
    """Return log(1 − p), given log p."""
    return np.where(log_p < -1, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))


def _next_terms(log_terms: Array, staying: np.ndarray, rising: np.ndarray) -> Array:
    """Return the log-coefficients of the polynomial in the generator's next derivative.

    Each term passes to its own power with the factor `staying`, and to the next higher power with
    the factor `rising`.
    """
    same = np.append(log_terms + np.log(np.maximum(staying, 0)), -np.inf)
    return np.logaddexp(same, np.append(-np.inf, log_terms + np.log(rising)))


def _decay(shares: Array, rates: np.ndarray, time: Array) -> Array:
    """Return −log Σ share·exp(−rate·time), for shares that sum to 1."""
    exponents = -np.outer(rates, time)
    fall = (shares * np.expm1(exponents)).sum(0)
    return -np.where(fall > -0.5, np.log1p(fall), np.log((shares * np.exp(exponents)).sum(0)))


def _solve(hazard: Callable[[Array], Array], scores: Array, low: float, high: float) -> Array:
    """Find the x between `low` and `high` at which `hazard(x)` is −log Φ(score), for each score.

    The hazard must rise with x.
    """
    log_goal = np.log(-log_ndtr(scores))
    # Each root lies between x and x + width.
    x = np.full(len(scores), low)
    width = high - low

    def excess(x: Array) -> Array:
        return np.log(hazard(x)) - log_goal

    for _ in range(_BISECTION_STEPS):
        width /= 2
        x = np.where(excess(x + width) < 0, x + width, x)
    start = x
    before = x + width
    excess_before = excess(before)
    for _ in range(_SECANT_STEPS):
        excess_now = excess(x)
        step = excess_now * (x - before) / (excess_before - excess_now)
        before, excess_before = x, excess_now
        x = np.clip(np.where(np.isfinite(step), x + step, x), start, start + width)
    return x
