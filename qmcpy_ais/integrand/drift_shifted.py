"""An integrand of Brownian paths, sampled with a drift."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from qmcpy import AbstractIntegrand

from qmcpy_ais.integrand.innermost import Innermost
from qmcpy_ais.integrand.levels import has_levels
from qmcpy_ais.model.drift import as_rates, drifting, regridded


class DriftShifted(Innermost):
    r"""The same integral, with a drift $a$ added to the standard Brownian motion $W$ behind it.

    $$E[g(W)] = E\Big[g\big(W + \textstyle\int a\,dt\big)
    \exp\big(-\int a\,dW - \frac12 \int a^2\,dt\big)\Big]$$

    An option's log-price gains the drift `volatility * drift`. The weights are taken in logs, so
    they hold for any number of steps. Under QMCPy's multilevel criteria every level gets the same
    drift in time, with one weight for its fine and its coarse path.

    Args:
        integrand: An integrand whose measure is a `qp.BrownianMotion` or a
            `qp.GeometricBrownianMotion`, such as `qp.FinancialOption`, wrapped or not.
        drift: The rate $a$: a number, one number for each step, or a function of time, which is
            called at the middle of each step.

    Examples:
        >>> import qmcpy as qp
        >>> option = qp.FinancialOption(qp.DigitalNetB2(32, seed=7))
        >>> print(f"{DriftShifted(option, drift=1)(2**12).mean():.1f}")
        1.8
    """

    def __init__(
        self, integrand: AbstractIntegrand, drift: ArrayLike | Callable[[float], float]
    ) -> None:
        super().__init__(integrand, partial(drifting, drift=drift))
        self._wrapped = integrand
        self._drift = drift
        for name in ("multilevel", "level", "cost", "max_level"):
            if hasattr(integrand, name):
                setattr(self, name, getattr(integrand, name))

    def __getstate__(self) -> dict[str, Any]:
        # A function may not pickle. Its rates on these steps are an equally valid drift.
        return vars(self) | {"_drift": as_rates(self._drift, self.integrand.true_measure.time_vec)}

    def dimension_at_level(self, level: int) -> int:
        """Return the wrapped integrand's dimension at a level."""
        return int(self._wrapped.dimension_at_level(level))

    def spawn(self, levels: ArrayLike) -> list[AbstractIntegrand]:
        """Return the wrapped integrand's levels, each with this drift, if it has levels."""
        if not has_levels(self):
            return super().spawn(levels)
        times = self.integrand.true_measure.time_vec
        spawned = []
        for each in self._wrapped.spawn(levels):
            core = each.integrand if isinstance(each, DriftShifted) else each
            rates = self._drift
            if not callable(rates):
                rates = regridded(as_rates(rates, times), times, core.true_measure.time_vec)
            spawned.append(DriftShifted(each, rates))
        return spawned
