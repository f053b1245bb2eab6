"""Learning a proposal for QMCPy's own criteria to use."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import qmcpy as qp
from qmcpy.discrete_distribution.abstract_discrete_distribution import (
    AbstractIIDDiscreteDistribution,
)
from qmcpy.util import ParameterWarning

from qmcpy_ais.adaptation.auto import Auto
from qmcpy_ais.engine import loop
from qmcpy_ais.engine.reading import read_combination, read_integrand, read_sampler, read_seed
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.engine.streams import child
from qmcpy_ais.engine.tasks import run_serially
from qmcpy_ais.engine.tolerance import Tolerance
from qmcpy_ais.engine.verdict import Goal
from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.stopping_criterion.adaptive import CubMCAdaptiveIS, CubQMCAdaptiveIS
from qmcpy_ais.stopping_criterion.result import warn_about

_OWN_POINTS = 2**31 + 1
_PERIODIZED_RUN = 2**19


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
    read_integrand(integrand)
    independent = isinstance(integrand.discrete_distrib, AbstractIIDDiscreteDistribution)
    kind = CubMCAdaptiveIS if independent else CubQMCAdaptiveIS
    criterion = kind(integrand, **{"abs_tol": 0, "rel_tol": 0, "n_limit": n_limit, **options})
    job = criterion._job()
    data = criterion._run(replace(job, seed=child(job.seed, _OWN_POINTS)), None)
    warn_about(data)
    with warnings.catch_warnings():
        # A narrow proposal that was learned has passed the run's own test of its tail.
        warnings.simplefilter("ignore", ParameterWarning)
        tuned = Reweighted(integrand, data.proposal, baseline=data.baseline)
    tuned.tuning = data
    return tuned


def learn_periodization(integrand: Any, dims: Sequence[int] | None = None) -> Proposal:
    """The periodization that does best on a lattice: of `dims`, or of those found to matter."""
    problem, sampler = read_integrand(integrand), integrand.discrete_distrib
    if not isinstance(sampler, qp.Lattice) or sampler.randomize == "FALSE":
        sampler = qp.Lattice(problem.d)
    seed = child(read_seed(integrand.discrete_distrib), _OWN_POINTS)
    strategy = Auto("periodic", dims=None if dims is None else tuple(dims))
    budget = Tolerance.parse(0, 0, "either", integrand.d_comb)
    goal = Goal(budget, read_combination(integrand), 0.01, problem.ratio)
    job = Job(problem, read_sampler(sampler), seed, strategy, goal, 2**10, _PERIODIZED_RUN)
    # The trials are sized for a run of that length, which itself is not needed.
    steps = loop.run(job, State(), run_serially)
    return next(step for step in steps if step.status or step.state.memory.learned_at).plan.proposal
