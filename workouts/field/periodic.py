"""Integrals of any dimension for lattice rules, with closed forms.

All but Keister's are from Hörmann and Leydold, "Importance sampling to accelerate the convergence
of quasi-Monte Carlo". The `seed` draws their parameters from the ranges of that paper.
"""

from functools import partial

import numpy as np
import qmcpy as qp
from scipy import stats
from scipy.special import ndtr

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import as_count
from qmcpy_ais.problems.example import Example, over

_START, _RATE, _MATURITY = 100.0, 0.05, 0.25


def keister(d: int, seed: int = 0) -> Example:
    """The integral of cos|x|·exp(−|x|²). It has no parameter for `seed` to draw."""
    return Example(f"keister{d}", d, qp.Keister.get_exact_value(as_count("d", d)), qp.Keister)


def covariance(d: int, seed: int = 0) -> Example:
    """E[Y₂Y₃] for unit normals that all have one correlation. Only three coordinates matter."""
    rho = np.random.default_rng(seed).uniform(0.8, 0.9)
    matrix = rho + (1 - rho) * np.eye(as_count("d", d, least=3))
    build = over(qp.Gaussian, _product, covariance=matrix, decomp_type="Cholesky")
    return Example(f"covariance{d}", d, rho, build)


def exponential(d: int, seed: int = 0) -> Example:
    """E[(ΣXᵢ − c)² + Σ(aᵢ − bᵢXᵢ)²] for independent unit exponentials."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(0.5, 2, as_count("d", d)), rng.uniform(0.2, 0.4, d), rng.uniform(0.5, 2)
    value = d + (d - c) ** 2 + ((a - b) ** 2 + b**2).sum()
    build = over(qp.SciPyWrapper, partial(_quadratic, a, b, c), scipy_distribs=[stats.expon()] * d)
    return Example(f"exponential{d}", d, value, build)


def geometric_asian(d: int, seed: int = 0) -> Example:
    """A call on the geometric mean of d prices, whose path is built step by step."""
    rng = np.random.default_rng(seed)
    strike, volatility = rng.uniform(98, 102), rng.uniform(0.2, 0.4)
    mean_time = _MATURITY * (as_count("d", d) + 1) / (2 * d)
    centre = np.log(_START) + (_RATE - volatility**2 / 2) * mean_time
    spread = volatility * np.sqrt(mean_time * (2 * d + 1) / (3 * d))
    margin = (centre - np.log(strike)) / spread
    payoff = np.exp(centre + spread**2 / 2) * ndtr(margin + spread) - strike * ndtr(margin)
    build = partial(
        qp.FinancialOption,
        volatility=volatility,
        start_price=_START,
        strike_price=strike,
        interest_rate=_RATE,
        t_final=_MATURITY,
        decomp_type="Cholesky",
        asian_mean="GEOMETRIC",
        asian_mean_quadrature_rule="RIGHT",
    )
    return Example(f"geometric_asian{d}", d, np.exp(-_RATE * _MATURITY) * payoff, build)


def _product(y: Array) -> Array:
    return y[..., 1] * y[..., 2]


def _quadratic(a: Array, b: Array, c: float, x: Array) -> Array:
    return (x.sum(-1) - c) ** 2 + ((a - b * x) ** 2).sum(-1)
