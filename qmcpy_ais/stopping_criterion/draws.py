"""New points from a run's proposal: weighted, or resampled to equal weights (Rubin 1987)."""

import warnings
from dataclasses import replace

import numpy as np
from qmcpy.util import CubatureWarning

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine.loop import Step
from qmcpy_ais.engine.state import Job
from qmcpy_ais.estimands.inversion import TailGoal
from qmcpy_ais.estimands.residuals import Unmapped
from qmcpy_ais.estimation.weights import effective_size, normalized, systematic
from qmcpy_ais.execution.tasks import chunk_rows
from qmcpy_ais.execution.worker import run_slice
from qmcpy_ais.model.errors import counted
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.model.streams import child
from qmcpy_ais.proposals import Proposal

# The children of a run's seed for these points.
_WEIGHTED, _RESAMPLED = 2**31, 2**31 + 2
# For each draw: the effective sample size to reach, and the most evaluations.
_EFFECTIVE, _MOST = 2, 64
_LEAST_BATCH = 16


def weighted(job: Job, proposal: Proposal, n: int, skip_errors: bool) -> tuple[Array, Array]:
    """For `weighted_samples`. With `skip_errors`, a point that gives no number weighs 0."""
    u = job.stream.uniforms(child(job.seed, _WEIGHTED), range(1), range(n), proposal.periodic)[0]
    x, log_weight = _weighted_points(job.problem, proposal, u, skip_errors, failed=False)
    return x, _normalized_weights(log_weight, n)


def at_quantiles(job: Job, step: Step) -> Job:
    """With the thresholds of any tails moved to the estimates of their quantiles."""
    goal, estimate = job.goal_at(step.state), step.state.estimate
    if not isinstance(goal, TailGoal):
        return job
    if not (estimate and step.verdict):
        raise ParameterError("The run has no estimate yet. Go on with integrate(resume=data).")
    tails = (goal.tail(k, estimate, step.verdict.margin) for k in range(job.problem.outputs))
    readout = replace(goal.tails, thresholds=np.array([each.quantile()[0] for each in tails]))
    return replace(job, problem=replace(job.problem, readout=readout))


def resampled(job: Job, proposal: Proposal, n: int, skip_errors: bool) -> Array:
    """For `draws`. The points are IID, since resampling would spoil the order of a point set."""
    problem, rng = job.problem, np.random.default_rng(child(job.seed, _RESAMPLED))
    points, log_weight, spent, size = [], np.zeros(0), 0, 0.0
    while size < _EFFECTIVE * n and spent < _MOST * max(n, _LEAST_BATCH):
        count = int(np.clip(_EFFECTIVE * n - size, _LEAST_BATCH, chunk_rows(problem)))
        u = rng.random((count, problem.d))
        x, logs = _weighted_points(
            problem, proposal, u, skip_errors, failed=problem.has_limit_state
        )
        points.append(x[logs != -np.inf])
        log_weight, spent = np.append(log_weight, logs[logs != -np.inf]), spent + count
        size = (
            float(effective_size(_normalized_weights(log_weight, spent)))
            if log_weight.size
            else 0.0
        )
    order = rng.permutation(n)
    rows = systematic(_normalized_weights(log_weight, spent), n, rng.random())[order]
    if size < n:
        warnings.warn(
            f"These {n:,} draws repeat one another, and are worth {size:,.0f}: the proposal fits "
            "poorly. Let the run go on to a tighter tolerance.",
            CubatureWarning,
            stacklevel=4,
        )
    return np.concatenate(points)[rows]


def _weighted_points(
    problem: Problem, proposal: Proposal, u: Array, skip_errors: bool, failed: bool
) -> tuple[Array, Array]:
    """Points and log-weights for the measure or its posterior; or only for those that `failed`."""
    z, log_weight = proposal.sample(u)
    space = problem.space.main if isinstance(problem.space, Unmapped) else problem.space
    x, log_factor = space.points(z)
    log_weight = log_weight + log_factor
    if problem.ratio or failed:
        response = run_slice(problem, x, problem.every_row)[0]
        response = problem.readout(response) if problem.readout else response
        if failed:
            log_weight[
                ~(np.asarray(counted(response, problem.on_error).safety_margin) <= 0)
            ] = -np.inf
        else:
            log_weight += np.asarray(response.log_factor)
    return x, np.where(log_weight < np.inf, log_weight, -np.inf) if skip_errors else log_weight


def _normalized_weights(log_weight: Array, count: int) -> Array:
    if not np.isfinite(top := log_weight.max(initial=-np.inf)):
        raise ParameterError(
            f"The largest log-weight of {count} points is {top}. Ask for more points, let the run "
            "go on until it has found the integral, or make log_weight finite or -inf everywhere."
        )
    return normalized(log_weight)
