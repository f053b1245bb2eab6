"""Learning a proposal for QMCPy's own criteria to use."""

import warnings
from typing import Any

from qmcpy.discrete_distribution.abstract_discrete_distribution import (
    AbstractIIDDiscreteDistribution,
)
from qmcpy.util import ParameterWarning

from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.model.streams import TUNING
from qmcpy_ais.stopping_criterion.adaptive import CubMCAdaptiveIS, CubQMCAdaptiveIS
from qmcpy_ais.stopping_criterion.result import warn_about


def tune(integrand: Any, *, n_limit: int = 2**16, **options: Any) -> Reweighted:
    """Learn a proposal on points of its own, and return the integrand under it.

    Args:
        integrand: Any QMCPy integrand. The proposal is chosen for its kind of sampler.
        n_limit: The evaluations to spend on learning and checking the proposal.
        **options: Other keyword arguments of `CubQMCAdaptiveIS`, such as `family` or `workers`.

    Returns:
        A `Reweighted` on the same sampler. Its `tuning` is the `data` of the learning run.

    Examples:
        >>> import qmcpy as qp
        >>> option = qp.FinancialOption(qp.DigitalNetB2(32, seed=7))
        >>> price, data = qp.CubQMCSobolG(tune(option), abs_tol=1e-4).integrate()
        >>> print(f"{price:.3f}")
        1.785
    """
    read_integrand(integrand, warn=False, compare=False)
    independent = isinstance(integrand.discrete_distrib, AbstractIIDDiscreteDistribution)
    kind = CubMCAdaptiveIS if independent else CubQMCAdaptiveIS
    criterion = kind(integrand, **{"abs_tol": 0, "rel_tol": 0, "n_limit": n_limit, **options})
    data = criterion._run(None, TUNING)
    warn_about(data)
    with warnings.catch_warnings():
        # A narrow proposal that was learned has passed the run's own test of its tail.
        warnings.simplefilter("ignore", ParameterWarning)
        tuned = Reweighted(integrand, data.proposal, baseline=data.baseline)
    tuned.tuning = data
    return tuned
