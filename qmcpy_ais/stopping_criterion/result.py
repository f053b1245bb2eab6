"""The `data` that an adaptive run returns."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
from qmcpy.util.data import Data

from qmcpy_ais.arrays import Array, BoolOrArray, FloatOrArray, in_brief, quietly
from qmcpy_ais.checks import Count, ParameterError, as_count
from qmcpy_ais.engine import history
from qmcpy_ais.engine.session import Outcome
from qmcpy_ais.engine.state import Job
from qmcpy_ais.estimands.base import Ending
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.tolerance import width
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.model.drift import learned_drift
from qmcpy_ais.model.streams import child
from qmcpy_ais.plots import convergence
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.stopping_criterion import advice, compatible, draws

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# The attributes that only some runs have, each with the condition that its error message names.
_ONLY_IF = {
    **dict.fromkeys(
        ("reliability_index", "design_points", "importance_factors"), "the integrand is a RareEvent"
    ),
    **dict.fromkeys(
        ("log_evidence", "log_evidence_bound_low", "log_evidence_bound_high"),
        "the integrand is a SelfNormalized, a Posterior or an Evidence",
    ),
    "beta": "the run has control_variates",
    "drift": "the integrand takes the paths of a Brownian motion that moves",
}
# The attributes that a run has once it has an estimate.
_DIAGNOSTICS = ("ess", "hits", "max_share", "pareto_k", "disagreement")
# The levels of the quantiles that `describe` lists.
_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
# The most floats in the result of `draws`.
_MOST_DRAWN_NUMBERS = 2**26


class AdaptiveData(Data):
    """The result of `CubQMCAdaptiveIS` or `CubMCAdaptiveIS`.

    Attributes:
        solution: The estimate: a float, or an array of shape `d_comb`.
        comb_bound_low: Its lower bound, at level `alpha`.
        comb_bound_high: Its upper bound.
        comb_bound_diff: The width of the interval.
        comb_flags: Whether each solution is within its tolerance, with nothing in doubt.
        status: `"converged"`, `"n_limit"`, `"time_limit"`, `"precision_limit"`, `"all_zero"` or
            `"interrupted"`; `"error"` in the `data` of an error.
        doubts: Why the interval may be too short, in words. Empty for a healthy run.
        n_total: Every evaluation, pilots included.
        n_compared: Evaluations by which a resumed run checked its integrand, or any run found the
            points that raise. They stay out of `n_total`, which is the count of an unbroken run.
        n_errors: How many of `n_total` gave NaN or inf, or raised.
        n: The evaluations behind the estimate, or the lines or populations, if it is made of these.
        time_integrate: Seconds of wall time, learning included.
        proposal: The last proposal, for `Reweighted` or another run's `proposal=`.
        baseline: The constant that was taken off each output before weighing; usually 0.
        beta: With control variates, their coefficients, shape `(*d_indv, controls)`. A control
            that was dropped has the coefficient 0.
        ess: The effective sample size of each output's weighted values.
        hits: How many of the weighted values are not 0.
        max_share: The largest weighted value's share of their sum.
        pareto_k: The shape of their tail: above 0.5 suggests an infinite variance.
        disagreement: The distance to the stage before, in standard errors; NaN if there is none.
        log_evidence: For `SelfNormalized` and `Evidence`, log E[w]; for a `Posterior`, the log of
            its density's integral.
        log_evidence_bound_low: Its lower bound.
        log_evidence_bound_high: Its upper bound.
        reliability_index: For a `RareEvent`, −Φ⁻¹ of the solution.
        design_points: The design points that FORM found for a `RareEvent`, shape `(k, d)`, in the
            measure's own units and the likeliest first. There may be none.
        importance_factors: Each input's share in the failure, shape `(d,)`. They sum to 1, or are
            NaN if no input stands out. Of several thresholds, the lowest defines these factors and
            the design points.
    """

    solution: FloatOrArray
    comb_bound_low: FloatOrArray
    comb_bound_high: FloatOrArray
    comb_bound_diff: FloatOrArray
    comb_flags: BoolOrArray
    status: Literal[
        "converged", "n_limit", "time_limit", "precision_limit", "all_zero", "interrupted", "error"
    ]
    doubts: tuple[str, ...]
    n_total: int
    n_compared: int
    n_errors: int
    n: int
    time_integrate: float
    proposal: Proposal
    baseline: FloatOrArray
    beta: Array
    ess: FloatOrArray
    hits: FloatOrArray
    max_share: FloatOrArray
    pareto_k: FloatOrArray
    disagreement: FloatOrArray
    log_evidence: float
    log_evidence_bound_low: float
    log_evidence_bound_high: float
    reliability_index: FloatOrArray
    design_points: Array
    importance_factors: Array

    def __init__(self, job: Job, outcome: Outcome) -> None:
        names = ["solution", "comb_bound_low", "comb_bound_high", "comb_bound_diff", "comb_flags"]
        super().__init__([*names, "status", "n_total", "n", "proposal"])
        self._job = job
        self._outcome = outcome
        plan = outcome.step.plan
        verdict = outcome.step.verdict
        state = outcome.step.state
        self.status = cast(Any, outcome.status)
        self.n_total = outcome.n_total
        self.proposal = plan.proposal
        self.baseline = self._per_output(np.broadcast_to(plan.baseline, job.problem.outputs))
        shape = job.goal.combination.solutions
        # These values stand for a run that has no estimate yet.
        solution = np.full(shape, np.nan)
        low = np.full(shape, -np.inf)
        high = np.full(shape, np.inf)
        flags = np.zeros(shape, dtype=bool)
        self.n = 0
        self.n_compared = outcome.snapshot.n_compared
        self.n_errors = state.n_errors
        self.doubts = ()
        estimate = state.estimate
        if verdict and estimate:
            self._diagnose(estimate, verdict)
            solution = verdict.solution
            if not estimate.is_blank:
                low, high = verdict.low, verdict.high
                flags = (verdict.excess <= 1) & (not self.doubts)
        self.solution = solution[()]
        self.comb_bound_low = low[()]
        self.comb_bound_high = high[()]
        self.comb_bound_diff = width(low, high)
        self.comb_flags = flags[()]
        ending = Ending(
            job.problem,
            self.solution,
            state.estimate,
            verdict,
            state.readout,
            plan.design_points,
            state.important,
        )
        self._report = job.estimand.report(ending)
        self.__dict__.update(self._report.attributes())
        self.parameters += [name for name in self._report.shown if name in vars(self)]

    @quietly
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _ONLY_IF and name not in self._report.names:
            raise AttributeError(f"data has {name} only if {_ONLY_IF[name]}.")
        if name in _ONLY_IF and hasattr(type(self._report), name):
            return getattr(self._report, name)
        if name in _ONLY_IF or name in _DIAGNOSTICS:
            raise AttributeError(
                f"data has no {name}, since the run ended before its first estimate. Go on with "
                "integrate(resume=data)."
            )
        return compatible.attribute(self._outcome, self, name)

    @quietly
    def __repr__(self) -> str:
        return super().__repr__()

    def _per_output(self, values: Array) -> Any:
        """Give a flat array the shape of the outputs. A single output becomes a scalar."""
        return values.reshape(self._job.problem.shape)[()]

    def _diagnose(self, estimate: Estimate, verdict: Verdict) -> None:
        """Set the attributes that say how far an estimate can be trusted."""
        self.n = int(estimate.count.max())
        self.doubts = tuple(doubt.cause for doubt in advice.doubts(verdict))
        for name, values in history.diagnostics(estimate).items():
            setattr(self, name, self._per_output(values))

    @cached_property
    def history(self) -> pd.DataFrame:
        """A table with a row for each block. Of several outputs, it shows the worst diagnostics."""
        import pandas as pd

        return pd.DataFrame(self._outcome.rows)

    @cached_property
    @quietly
    def drift(self) -> Array:
        """For a Brownian integrand, the mean drift of each step under `proposal`, shape `(d,)`.

        It includes the drift of any wrapper, so `DriftShifted` takes it with the bare integrand.
        """
        try:
            return learned_drift(self.integrand, self.proposal)
        except ParameterError:
            raise AttributeError from None  # `__getattr__` then says which runs have a drift

    def summary(self) -> str:
        """Return the result, its diagnostics and the last blocks, as a short text."""
        facts = "\n".join(f"{name:<14}{value}" for name, value in self._facts().items())
        if not self._outcome.rows:
            return _Text(facts)
        columns = ["stage", "n_total", "n", "error", "ess", "pareto_k", "proposal"]
        blocks = self.history[columns].tail(10).to_string(index=False, float_format="{:.3g}".format)
        return _Text(f"{facts}\n\n{blocks}")

    @quietly
    def _facts(self) -> dict[str, str]:
        """Return the labels and the texts of the rows that `summary` and a notebook show."""
        above = self.comb_bound_high - self.solution
        below = self.solution - self.comb_bound_low
        error = np.nan_to_num(np.maximum(above, below), nan=np.inf, posinf=np.inf)
        facts = {
            "solution": in_brief(self.solution, 8),
            "error": f"{in_brief(error, 2)} at {100 * (1 - self._job.goal.alpha):g}% confidence",
            "status": self.status,
            "evaluations": f"{self.n_total:,}, of which {self.n:,} in the estimate",
            "time": f"{self.time_integrate:.3g} s",
            "proposal": str(self.proposal),
        }
        plan = self._outcome.step.plan
        stage = self._outcome.step.state.stage
        if plan.estimator.cost > 1 and stage and stage.number == plan.stage:
            kind = plan.estimator.unit
            facts["evaluations"] = f"{self.n_total:,}, for {self.n:,} {kind} in the estimate"
        if self.n_errors:
            facts["evaluations"] += f"; {self.n_errors:,} gave no number"
        if estimate := self._outcome.step.state.estimate:
            facts |= self._report.facts()
            worst = history.worst_diagnostics(estimate)
            worst = {name: value for name, value in worst.items() if not np.isnan(value)}
            facts["diagnostics"] = ", ".join(f"{name} {value:.3g}" for name, value in worst.items())
            facts["doubts"] = "; ".join(self.doubts) or "none"
        if caveat := advice.caveat(self._outcome):
            facts["caveat"] = caveat
        return facts

    def _repr_html_(self) -> str:
        rows = (
            f'<tr><th style="text-align:left">{name}</th>'
            f'<td style="text-align:left">{html.escape(value)}</td></tr>'
            for name, value in self._facts().items()
        )
        return f"<table>{''.join(rows)}</table>"

    def plot(self, ax: Axes | Sequence[Axes] | np.ndarray | None = None) -> Axes | np.ndarray:
        """Draw the estimate and its error against evaluations: see `plots.convergence`."""
        return convergence(self, ax=ax)

    @property
    def _job_of_draws(self) -> Job:
        """The job with a seed that the run has not used.

        Two runs on the same unseeded IID sampler get different seeds.
        """
        return replace(self._job, seed=child(self._job.seed, self._outcome.step.state.draws))

    @quietly
    def weighted_samples(self, n: Count) -> tuple[Array, Array]:
        """Draw `n` new points from the proposal, at the cost of `n` more evaluations.

        Returns:
            Points of shape `(n, d)`, and weights that sum to 1. Together they stand for the
            true measure, or for the posterior if the integrand has one.
        """
        n = as_count("n", n, most=self._job.stream.limit)
        return draws.weighted(self._job_of_draws, self.proposal, n, bool(self.n_errors))

    @quietly
    def draws(self, n: Count) -> Array:
        """Draw points of equal weight, shape `(n, d)`.

        They follow the law given failure for a `RareEvent`, the posterior if there is one, and
        otherwise the measure. For a quantile or a shortfall, they follow the law given a loss in
        the tail of its farthest level. Of several thresholds, the lowest defines failure.

        Draws of the measure take no evaluations. The others are resampled from new points of the
        proposal, which takes from 2 to 64 evaluations a draw.
        """
        n = as_count("n", n, most=_MOST_DRAWN_NUMBERS // self._job.problem.d)
        return draws.resampled(self._job_of_draws, self._outcome.step, n, bool(self.n_errors))

    @quietly
    def describe(self, *, n: Count = 2000) -> pd.DataFrame:
        """Summarize `draws(n)` in a row for each input, with its `mean`, `sd` and quantiles."""
        import pandas as pd

        x = self.draws(as_count("n", n, least=2))
        quantiles = {f"{100 * q:g}%": np.quantile(x, q, axis=0) for q in _QUANTILES}
        table = pd.DataFrame({"mean": x.mean(0), "sd": x.std(0, ddof=1), **quantiles})
        return table.rename_axis("input")


class _Text(str):
    """A string that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)
