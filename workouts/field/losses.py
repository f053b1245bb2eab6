"""Losses of standard normal factors, with laws that are found without sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import integrate, optimize, stats
from scipy.special import log_ndtr, ndtr, ndtri


@dataclass(frozen=True)
class Continuous:
    """A loss by its tail function, whose quantiles lie within a `bracket`."""

    d: int
    loss: Callable
    tail: Callable
    bracket: tuple[float, float]
    rel_tol: float

    @cache  # noqa: B019
    def quantile(self, level):
        return optimize.brentq(lambda x: self.tail(x) - (1 - level), *self.bracket, xtol=1e-10)

    @cache  # noqa: B019
    def shortfall(self, level):
        x = self.quantile(level)
        return x + integrate.quad(self.tail, x, self.bracket[1], epsabs=1e-12)[0] / (1 - level)


@dataclass(frozen=True)
class Whole:
    """A loss of whole numbers, by their probabilities."""

    d: int
    loss: Callable
    masses: Callable
    rel_tol: float

    def quantile(self, level):
        return int(np.argmax(np.cumsum(self.masses()) >= level))

    def shortfall(self, level):
        x, masses = self.quantile(level), self.masses()
        return x + masses @ np.maximum(np.arange(len(masses)) - x, 0) / (1 - level)


DELTAS = np.linspace(0.5, 1.5, 50)
GAMMAS = 0.25 * np.cos(np.arange(20.0)) + 0.1


def delta_gamma(z):
    return z @ DELTAS[:20] + z**2 @ GAMMAS


def delta_gamma_tail(x):
    """Gil-Pelaez's inversion of its characteristic function, by the midpoint rule."""
    t = (np.arange(4000)[:, None] + 0.5) * 0.005
    spread = 1 - 2j * t * GAMMAS
    log_cf = (-np.log(spread) / 2 - (t * DELTAS[:20]) ** 2 / 2 / spread).sum(1) - 1j * t[:, 0] * x
    return 0.5 + (np.exp(log_cf).imag / t[:, 0]).sum() * 0.005 / np.pi


EXPOSURES, DEFAULTS, RHO = 1 + np.arange(50) % 5, ndtri(np.linspace(0.005, 0.03, 50)), 0.2


def loans(z):
    """The book of `finance.credit_tail`."""
    return (np.sqrt(RHO) * z[:, :1] + np.sqrt(1 - RHO) * z[:, 1:] < DEFAULTS) @ EXPOSURES


@cache
def loan_masses():
    """By convolution given the factor, and quadrature over that."""
    factor, weights = np.polynomial.hermite_e.hermegauss(200)
    masses = np.eye(1, EXPOSURES.sum() + 1).repeat(len(factor), axis=0)
    for exposure, default in zip(EXPOSURES, DEFAULTS, strict=True):
        p = ndtr((default - np.sqrt(RHO) * factor) / np.sqrt(1 - RHO))[:, None]
        masses = (1 - p) * masses + p * np.roll(masses, exposure, axis=1)
    return weights @ masses / weights.sum()


def _linear(z):
    return z @ DELTAS


def _short_straddle(z):
    return abs(z.sum(1))


def _claim(z):
    return np.exp(z.sum(1) / 3)


def _tracking(z):
    return (z**2).sum(1)


def _worst_desk(z):
    return z.max(1)


LOSSES = {
    "linear": Continuous(50, _linear, stats.norm(0, np.linalg.norm(DELTAS)).sf, (-99, 99), 3e-3),
    "delta_gamma": Continuous(20, delta_gamma, delta_gamma_tail, (-20, 70), 1e-2),
    "loans": Whole(51, loans, loan_masses, 2e-2),
    "straddle": Continuous(5, _short_straddle, stats.halfnorm(0, 5**0.5).sf, (0, 30), 3e-3),
    "lognormal": Continuous(8, _claim, stats.lognorm(8**0.5 / 3).sf, (0, 5000), 1e-2),
    "squares": Continuous(10, _tracking, stats.chi2(10).sf, (0, 150), 1e-2),
    "worst_of_12": Continuous(
        12, _worst_desk, lambda x: -np.expm1(12 * log_ndtr(x)), (0, 12), 3e-3
    ),
}
