"""New points from a run's proposal: weighted, or resampled to equal weights (Rubin 1987)."""

import warnings
from collections.abc import Callable

import numpy as np
from qmcpy.util import CubatureWarning

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine.loop import Step
from qmcpy_ais.engine.state import Job
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.results import chunk_rows
from qmcpy_ais.estimation.weights import normalized, systematic
from qmcpy_ais.execution.worker import run_slice
from qmcpy_ais.model.errors import counted
from qmcpy_ais.model.problem import Response
from qmcpy_ais.model.streams import child
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.proposals.base import log_sum_exp

# The number of the seed's child that gives weighted points.
_WEIGHTED_CHILD = 2**31
# The number of the seed's child that gives points to resample.
_RESAMPLED_CHILD = 2**31 + 2
# Points are added until their effective sample size is this multiple of the number of draws.
_EFFECTIVE_POINTS_PER_DRAW = 2
# But at most this number of points is evaluated for each draw.
_MOST_POINTS_PER_DRAW = 64
# The fewest points that are added at a time.
_LEAST_BATCH = 16


def weighted(job: Job, proposal: Proposal, n: int, skip_errors: bool) -> tuple[Array, Array]:
    """Draw `n` points and their normalized weights, for `data.weighted_samples`.

    With `skip_errors`, a point that gives no number has the weight 0.
    """
    seed = child(job.seed, _WEIGHTED_CHILD)
    u = job.stream.uniforms(seed, range(1), range(n), proposal.periodic)[0]
    x, log_weight = _weighted_points(
        job, proposal, u, skip_errors, job.estimand.log_weights_of_samples
    )
    return x, _normalized_weights(log_weight, n)


def resampled(job: Job, step: Step, n: int, skip_errors: bool) -> Array:
    """Draw `n` points of equal weight, for `data.draws`.

    They are resampled from IID points, since resampling would spoil the order of a point set.
    """
    problem = job.problem
    estimand = job.estimand
    proposal = Chain(problem.d) if estimand.draws_follow_measure else step.plan.proposal
    rng = np.random.default_rng(child(job.seed, _RESAMPLED_CHILD))
    readout = estimand.readout_for_draws(job.goal_at(step.state), step.state.estimate, step.verdict)
    points, log_weights = [], []
    spent = 0
    log_sums = np.full(2, -np.inf)  # of the weights, and of their squares
    size = 0.0  # the effective sample size so far
    wanted_size = n  # as long as all weights are 1, each point is a draw
    while size < wanted_size and spent < _MOST_POINTS_PER_DRAW * max(n, _LEAST_BATCH):
        count = int(np.clip(wanted_size - size, _LEAST_BATCH, chunk_rows(problem)))
        u = rng.random((count, problem.d))
        x, logs = _weighted_points(
            job, proposal, u, skip_errors, estimand.log_weights_of_draws, readout
        )
        spent += count
        if logs.any():
            wanted_size = _EFFECTIVE_POINTS_PER_DRAW * n
            x, logs = x[logs != -np.inf], logs[logs != -np.inf]
        points.append(x)
        log_weights.append(logs)
        if logs.size:
            log_sums = np.logaddexp(log_sums, log_sum_exp(np.array([logs, 2 * logs]), axis=1))
            size = spent if wanted_size == n else float(np.exp(2 * log_sums[0] - log_sums[1]))
    if wanted_size == n:
        return np.concatenate(points)[:n]
    log_weight = np.concatenate(log_weights)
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
    job: Job,
    proposal: Proposal,
    u: Array,
    skip_errors: bool,
    reweigh: Callable[[Array, Callable[[], Response]], Array],
    readout: Readout | None = None,
) -> tuple[Array, Array]:
    """Return points of the measure, and their log-weights as the estimand would `reweigh` them."""
    problem = job.problem
    x, log_weight, log_factor = job.estimand.measure(problem).through(proposal, u)

    def respond() -> Response:
        response = run_slice(problem, x, problem.every_row)[0]
        return counted(readout(response) if readout else response, problem.on_error)

    log_weight = reweigh(log_weight + log_factor, respond)
    return x, np.where(log_weight < np.inf, log_weight, -np.inf) if skip_errors else log_weight


def _normalized_weights(log_weight: Array, count: int) -> Array:
    """Normalize the weights of `count` points, or raise an error if that is impossible."""
    top = log_weight.max(initial=-np.inf)
    if not np.isfinite(top):
        raise ParameterError(
            f"The largest log-weight of {count} points is {top}. Ask for more points, let the run "
            "go on until it has found the integral, or make log_weight finite or -inf everywhere."
        )
    return normalized(log_weight)
