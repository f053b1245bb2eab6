"""Option prices in the Black–Scholes model.

The baskets are those of Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures".
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import qmcpy as qp

from qmcpy_ais.arrays import Array
from qmcpy_ais.problems.example import Example, over

_RATE = 0.05  # the interest for a year, compounded continuously
_VOLATILITY = 0.2  # of each asset in a basket, for a year


def _correlation(assets: int, rho: float) -> Array:
    return rho + (1 - rho) * np.eye(assets)


def _basket(name: str, rho: float, strike: float, value: float) -> Example:
    """Return the example of a one-year call on the mean of 40 assets that start at 50."""

    def payoff(log_prices: Array) -> Array:
        return np.exp(-_RATE) * np.maximum(np.exp(log_prices).mean(-1) - strike, 0)

    build = over(
        qp.Gaussian,
        payoff,
        mean=np.log(50) + _RATE - _VOLATILITY**2 / 2,
        covariance=_VOLATILITY**2 * _correlation(40, rho),
        decomp_type="Cholesky",
    )
    return Example(name, 40, value, build, 7e-6)


@dataclass(frozen=True)
class BarrierBasket:
    """A two-year down-and-out call on the mean of 5 assets, watched on 24 dates.

    It reads 120 independent normals, date by date.

    Attributes:
        strike: The strike price, for the mean of the assets.
    """

    strike: float

    def __call__(self, z: Array) -> Array:
        start, barrier = np.array([50, 40, 60, 30, 20]), np.array([40, 30, 45, 20, 10])
        step = 2 / 24
        factor = _VOLATILITY * np.sqrt(step) * np.linalg.cholesky(_correlation(5, 0.3))
        moves = z.reshape(-1, 5) @ factor.T + (_RATE - _VOLATILITY**2 / 2) * step
        paths = moves.reshape(*z.shape[:-1], 24, 5).cumsum(-2)
        alive = (paths >= np.log(barrier / start)).all((-2, -1))
        basket = np.exp(paths[..., -1, :]) @ start / 5
        return np.exp(-2 * _RATE) * np.maximum(basket - self.strike, 0) * alive


def _asian64(sampler: Any, decomp_type: str) -> Any:
    return qp.FinancialOption(
        sampler,
        start_price=50,
        strike_price=70,
        interest_rate=_RATE,
        volatility=0.3,
        asian_mean_quadrature_rule="RIGHT",
        decomp_type=decomp_type,
    )


def _asian64_of_increments(z: Array) -> Array:
    """Pay off the same option from its normals, so that the package cannot see its paths."""
    paths = 50 * np.exp(((_RATE - 0.3**2 / 2) / 64 + 0.3 / 8 * z).cumsum(-1))
    return np.exp(-_RATE) * np.maximum(paths.mean(-1) - 70, 0)


_european = partial(
    qp.FinancialOption,
    option="EUROPEAN",
    start_price=31,
    strike_price=35,
    interest_rate=_RATE,
    volatility=0.1,
    t_final=0.25,
)

EXAMPLES = (
    Example("european", 1, 0.00853021554979, _european),
    Example("asian16", 16, 1.784245, qp.FinancialOption, 5e-6),
    Example("asian32", 32, 1.785020, qp.FinancialOption, 5e-6),
    Example("asian64", 64, 0.1807424, partial(_asian64, decomp_type="PCA"), 6e-7),
    Example("asian64_cholesky", 64, 0.1807424, partial(_asian64, decomp_type="Cholesky"), 6e-7),
    Example("asian64_black_box", 64, 0.1807424, over(qp.Gaussian, _asian64_of_increments), 6e-7),
    _basket("basket_0.1_45", 0.1, 45, 7.209821),
    _basket("basket", 0.1, 55, 0.560484),
    _basket("basket_0.2_50", 0.2, 50, 3.298306),
    _basket("basket_0.5_45", 0.5, 45, 7.662159),
    _basket("basket_0.5_55", 0.5, 55, 1.905923),
    _basket("basket_0.9_45", 0.9, 45, 8.216018),
    _basket("basket_0.9_55", 0.9, 55, 2.822393),
    Example("barrier_45", 120, 2.3711, over(qp.Gaussian, BarrierBasket(45)), 6e-4),
    Example("barrier_50", 120, 1.1745, over(qp.Gaussian, BarrierBasket(50)), 4e-4),
    Example("barrier", 120, 0.5157, over(qp.Gaussian, BarrierBasket(55)), 2e-4),
)
