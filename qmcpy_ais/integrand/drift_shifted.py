"""An integrand of Brownian paths, sampled with a drift."""

from functools import partial
from typing import Any

import qmcpy as qp

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.integrand.innermost import Innermost
from qmcpy_ais.model.drift import as_rates, drift_shift
from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.model.spaces import Linear, Pushforward
from qmcpy_ais.proposals import Proposal


class DriftShifted(Innermost):
    r"""The same integral, with a drift $a$ added to the standard Brownian motion $W$ behind it.

    $$E[g(W)] = E\Big[g\big(W + \textstyle\int a\,dt\big)
    \exp\big(-\int a\,dW - \frac12 \int a^2\,dt\big)\Big]$$

    An option's log-price gains the drift `volatility * drift`. The weights are taken in logs, so
    they hold for any number of steps.

    Args:
        integrand: An integrand whose measure is a `qp.BrownianMotion` or a
            `qp.GeometricBrownianMotion`, such as `qp.FinancialOption`, wrapped or not.
        drift: The rate $a$: a number, one number for each step, or a function of time, which is
            asked at the middle of each step.

    Examples:
        >>> option = qp.FinancialOption(qp.DigitalNetB2(32, seed=7))
        >>> print(f"{DriftShifted(option, drift=1)(2**14).mean():.3f}")
        1.785
    """

    def __init__(self, integrand: Any, drift: Any) -> None:
        super().__init__(integrand, partial(_propose, drift))


def _propose(drift: Any, integrand: Any) -> Proposal:
    motion, space = integrand.true_measure, read_integrand(integrand).space
    if not isinstance(motion, qp.BrownianMotion):
        raise ParameterError(
            f"The integrand's measure is a {type(motion).__name__}, which cannot be given a "
            "drift. Build it on qp.BrownianMotion, or shift its normals with "
            "qa.Reweighted(integrand, qmcpy_ais.proposals.Normal(d, loc=...))."
        )
    if not isinstance(space, Linear | Pushforward):
        raise ParameterError(
            "The Brownian motion is sampled by another measure, or the integrand changes its "
            "points, so a drift has no meaning here. Use a plain sampler, or qa.tune(integrand)."
        )
    return drift_shift(motion, space, as_rates(drift, motion.time_vec))
