"""The two adaptive criteria: QMCPy's interface to the one loop."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Any, ClassVar, Literal

from numpy.typing import ArrayLike
from qmcpy import AbstractDiscreteDistribution, AbstractIntegrand

from qmcpy_ais.arrays import Array, FloatOrArray, quietly
from qmcpy_ais.checks import Count, ParameterError, as_count
from qmcpy_ais.discrete_distribution.suited_lattice import as_given
from qmcpy_ais.engine.options import Options
from qmcpy_ais.engine.session import Failed, Outcome, drive
from qmcpy_ais.engine.state import Job
from qmcpy_ais.estimands.mean import estimand_of
from qmcpy_ais.estimators.schedule import REPLICATIONS
from qmcpy_ais.integrand.reweighted import check_proposal
from qmcpy_ais.model import reading, samplers
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.model.streams import IID, RankOne, child
from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.objectives import Objective
from qmcpy_ais.parametric.optimizers.base import Optimizer
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.stopping_criterion.advice import warn_about
from qmcpy_ais.stopping_criterion.arguments import Criterion, as_alpha, refuse_keywords
from qmcpy_ais.stopping_criterion.controls import with_controls
from qmcpy_ais.stopping_criterion.handover import hand_over
from qmcpy_ais.stopping_criterion.iteration_log import log_blocks
from qmcpy_ais.stopping_criterion.result import AdaptiveData
from qmcpy_ais.stopping_criterion.strategies import choose_strategy

# The largest `n_init` or `n_limit` that a run takes.
MOST_EVALUATIONS = 2**40


class CubQMCAdaptiveIS(Criterion):
    """Randomized quasi-Monte Carlo that learns an importance sampling density between blocks.

    A proposal is fixed within a stage and fitted on past points only. Each stage has fresh,
    independent randomizations, and the interval is Student's over their means.

    Args:
        integrand: Any QMCPy integrand. Its sampler gives the kind of points, the seed and, if it
            has them, the replications.
        abs_tol: The absolute error allowed. Give one tolerance and the other is 0; give neither
            and this is 0.01. Both at 0 means: spend `n_limit` as well as possible.
        rel_tol: The relative error allowed. Either tolerance may be an array of shape `d_comb`.
        n_init: Evaluations in the first block, over all replications.
        n_limit: The most evaluations, pilots included. Below 2¹⁸, the run takes them to be
            costly, and spends more time of its own to save them.
        alpha: The chance that a solution's interval misses.
        error_fun: `"EITHER"`, `"BOTH"`, or a function of `(solution, abs_tol, rel_tol)` that
            gives the error allowed.
        family: The proposals to learn among: a name or an object.
        objective: What a proposal should minimize: a name or an object.
        optimizer: How to minimize the objective: a name or an object.
        proposal: A proposal to start from, such as `data.proposal` of a similar integral.
        control_variates: An integrand or a list of them, with known means, as in QMCPy. Each is
            evaluated at the same points, and one that does not help is dropped.
        control_variate_means: The means of the controls, in the same order.
        time_limit: Seconds after which to return the estimate so far.
        workers: Threads that evaluate the integrand; -1 means all cores. With an
            `executor`, how many calls the executor runs at once.
        executor: A `concurrent.futures.Executor` to evaluate the integrand on instead.
        checkpoint: A file to keep the run in as it goes, for `integrate(resume=...)`. A fresh
            run refuses a file that exists.
        progress: Whether to show a bar. By default long runs do, in terminals and notebooks.
        **others: The tuning keywords of QMCPy's criteria, such as `inflate`, `fudge` and
            `ptransform`, are accepted and have no effect. Any other is refused.

    Examples:
        >>> import qmcpy as qp
        >>> option = qp.FinancialOption(qp.DigitalNetB2(32, seed=7))
        >>> price, data = CubQMCAdaptiveIS(option, rel_tol=1e-4).integrate()
        >>> print(f"{price:.3f}", data.status)
        1.785 converged
    """

    _independent: ClassVar[bool] = False

    @quietly
    def __init__(
        self,
        integrand: AbstractIntegrand,
        abs_tol: ArrayLike | None = None,
        rel_tol: ArrayLike | None = None,
        n_init: Count = 2**10,
        n_limit: Count = 2**30,
        *,
        alpha: float = 0.01,
        error_fun: Literal["EITHER", "BOTH"]
        | Callable[[Array, Array, Array], ArrayLike] = "EITHER",
        family: Literal[
            "auto",
            "axis",
            "mixture",
            "shift",
            "gaussian",
            "exponential",
            "affine",
            "drift",
            "power",
        ]
        | Family = "auto",
        objective: Literal["variance", "cross_entropy", "minimax"] | Objective = "variance",
        optimizer: Literal["saa", "sgd", "mirror", "robust", "truncated"] | Optimizer = "saa",
        proposal: Proposal | None = None,
        control_variates: AbstractIntegrand | Sequence[AbstractIntegrand] | None = None,
        control_variate_means: ArrayLike | None = None,
        time_limit: float | None = None,
        workers: int = 1,
        executor: Executor | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool | None = None,
        **others: object,
    ) -> None:
        refuse_keywords(type(self), others)
        problem = reading.read_integrand(integrand, compare=False, tails=True)
        self.integrand = integrand
        self.true_measure = integrand.true_measure
        self.discrete_distrib = integrand.discrete_distrib
        self.parameters = ["abs_tol", "rel_tol", "alpha", "n_init", "n_limit"]
        self.parameters += ["family", "objective", "optimizer"]
        super().__init__([AbstractDiscreteDistribution], allow_vectorized_integrals=True)
        self._take_sampler()
        self.alpha = alpha
        self.n_init = n_init
        self.n_limit = n_limit
        self.error_fun = error_fun
        self.proposal = proposal
        self.control_variates = control_variates
        self.control_variate_means = control_variate_means
        self.family = family
        self.objective = objective
        self.optimizer = optimizer
        self.time_limit = time_limit
        self.workers = workers
        self.executor = executor
        self.checkpoint = checkpoint
        self.progress = progress
        self._set_tolerance(abs_tol, rel_tol)
        # Bad input is refused at once. Attributes may still be changed before `integrate`.
        job = self._job(problem)
        self._options()
        self.n_init = job.n_init
        self.n_limit = job.n_limit

    def integrate(
        self, resume: AdaptiveData | str | PathLike[str] | None = None
    ) -> tuple[FloatOrArray, AdaptiveData]:
        """Estimate the integral.

        Args:
            resume: The `data` of an earlier run of this integral, or the path of its checkpoint.
                The run goes on from there, to the present tolerance and limits.

        Returns:
            The solution, and `data` with its bounds, status, diagnostics and history.
            Any exception that ends the run carries it as `error.data`, for `resume`.
        """
        data = self._run(resume)
        try:
            warn_about(data._outcome)
        except Warning as error:  # the caller has made warnings errors
            hand_over(error, data)
            raise
        return data.solution, data

    @quietly
    def _run(self, resume: Any, branch: int | None = None) -> AdaptiveData:
        """Run the integrand as it is now, on the sampler's seed or on its child `branch`."""
        start = time.perf_counter()
        self.true_measure = self.integrand.true_measure
        if self.discrete_distrib is not self.integrand.discrete_distrib:
            self._take_sampler()
        job = self._job()
        if branch is not None:
            job = replace(job, seed=child(job.seed, branch))
            # What this run learns will be used with the sampler's own vector, so keep that vector.
            if isinstance(job.stream, RankOne):
                job = replace(job, stream=replace(job.stream, named=True))
        earlier = resume._outcome if isinstance(resume, AdaptiveData) else resume
        first_draw = samplers.first_draw(self.discrete_distrib)
        try:
            return self._data(drive(job, self._options(), earlier, first_draw), start)
        except Failed as failure:
            error, outcome = failure.error, failure.outcome
        hand_over(error, self._data(outcome, start))
        raise error

    def _data(self, outcome: Outcome, start: float) -> AdaptiveData:
        """Build the `data` of a run that began at the time `start`, and fill in QMCPy's log."""
        data = AdaptiveData(outcome.job, outcome)
        origin = outcome.origin
        log_blocks(self._make_trace_logger(), outcome)
        before = origin and dict(zip(("n_total", "time_integrate_total"), origin, strict=True))
        self._finalize_integration_data(data, time.perf_counter() - start, before)
        data.discrete_distrib = self.discrete_distrib
        self._last_finalized_data = data
        return data

    def __getstate__(self) -> dict[str, Any]:
        # `data` refers to its criterion, and pools do not pickle.
        return {**vars(self), "executor": None}

    def _take_sampler(self) -> None:
        """Read the integrand's sampler, and refuse it if its points suit the other criterion."""
        sampler = self.integrand.discrete_distrib
        # A run chooses its own vector where the user has named none, whatever a wrapper brings.
        stream = samplers.read_sampler(as_given(sampler))
        if isinstance(stream, IID) != self._independent:
            kind, name, other = "low-discrepancy", "DigitalNetB2", "CubMCAdaptiveIS"
            if self._independent:
                kind, name, other = "IID", "IIDStdUniform", "CubQMCAdaptiveIS"
            raise ParameterError(
                f"{type(self).__name__} needs {kind} points, and the integrand's sampler is "
                f"{type(sampler).__name__}. Build the integrand on qp.{name}(d), "
                f"or use qa.{other}."
            )
        self.discrete_distrib = sampler
        self._stream = stream

    def _options(self) -> Options:
        return Options(self.time_limit, self.workers, self.executor, self.checkpoint, self.progress)

    def _job(self, problem: Problem | None = None) -> Job:
        """Check the present attributes, and turn them into a job for the engine."""
        problem = problem or reading.read_integrand(self.integrand, warn=False, tails=True)
        problem = with_controls(problem, self.control_variates, self.control_variate_means)
        seed = samplers.read_seed(self.discrete_distrib)
        if self.proposal is not None:
            check_proposal(self.proposal, problem.d)
            # Change the seed: the proposal may have been fitted on the very points that it gives.
            seed = child(seed, 2**32 + self.proposal.fingerprint())
        copies = self.discrete_distrib.replications
        replications = copies if copies > 1 and not self._independent else None
        least = 2 * (replications or REPLICATIONS)
        aims = self._tolerance, reading.read_combination(self.integrand), as_alpha(self.alpha)
        return Job(
            problem,
            self._stream,
            seed,
            choose_strategy(
                self.family, self.objective, self.optimizer, self.proposal, problem, self.integrand
            ),
            estimand_of(problem).goal(*aims),
            max(as_count("n_init", self.n_init, most=MOST_EVALUATIONS), least),
            as_count("n_limit", self.n_limit, least=least, most=MOST_EVALUATIONS),
            replications,
        )


class CubMCAdaptiveIS(CubQMCAdaptiveIS):
    """This criterion is `CubQMCAdaptiveIS` on IID points, and takes the same arguments.

    The weighted values are martingale differences about the integral, so the interval follows
    from the martingale central limit theorem and their running variance.

    Examples:
        >>> import qmcpy as qp
        >>> option = qp.FinancialOption(qp.IIDStdUniform(32, seed=7))
        >>> price, data = CubMCAdaptiveIS(option, abs_tol=0.01).integrate()
        >>> print(f"{price:.1f}", data.status)
        1.8 converged
    """

    _independent = True
