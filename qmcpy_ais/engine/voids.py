"""The one rule for points that the estimate cannot count: their mass enters the interval.

If the model gave no number on more of it than the tolerance can bear, the run ends in an error.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine import trend
from qmcpy_ais.engine.pilots import PilotRunner, as_evidence
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.evidence import LOG_HARMLESS, EvidenceRecord, diluted, log_weights
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.voids import AT_WALL, INFINITE, NO_NUMBER, VoidPoints, Voids
from qmcpy_ais.execution.tasks import MOST_VOIDS, Execute, Probe
from qmcpy_ais.model.errors import Respond
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.proposals import Proposal

# Held points are dropped if at the worst they lack less than this share of the tolerance.
_LOG_NEGLIGIBLE = np.log(1 / 64 / trend.MOST_GROWTH)
# From so many evaluations on, a single point that gave no number may end a run.
_PATIENCE = 2**16


class NoNumberError(ParameterError):
    """The model gives no number where that matters.

    Attributes:
        data: The run so far, for `integrate(resume=...)` once the model is mended.
    """

    data: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A run refers to its integrand, which need not pickle.
        return type(self), self.args


def after_block(evidence: EvidenceRecord, proposal: Proposal, count: int) -> EvidenceRecord:
    """The evidence with its voids weighed against so many more draws."""
    if (voids := evidence.voids) is None:
        return evidence
    log_weight = diluted(voids.points.log_weight, log_weights(proposal, voids.points.z), count)
    return replace(
        evidence, voids=replace(voids, points=replace(voids.points, log_weight=log_weight))
    )


def settled(
    job: Job, state: State, new: VoidPoints | None, followed: int, execute: Execute
) -> State:
    """The state at the end of a step, with the voids that are `new` in the step in its evidence."""
    evidence, estimate = state.evidence, state.estimate
    assert evidence is not None
    known = evidence.voids.points if evidence.voids else None
    if new and estimate:
        with np.errstate(divide="ignore"):
            log_allowed = np.log(_allowed(job, state, estimate))
        worst = _log_sizes(evidence, new) + (new.log_weight + new.log_copies)[:, None]
        slight = worst <= log_allowed + estimate.log_scale + _LOG_NEGLIGIBLE
        new = new.take((new.kind <= INFINITE) | ~slight.all(1))
    if new:
        pilots = PilotRunner(job, state, execute)
        new = _with_trends(pilots, new.thinned(MOST_VOIDS), known)
        state = replace(state, n_total=pilots.spent, n_errors=pilots.errors)
    if not (points := VoidPoints.join([known, new])):
        return state
    points = points.thinned(2 * MOST_VOIDS, _log_masses(evidence, points))
    followed = max(followed, evidence.voids.followed if evidence.voids else 0)
    state = replace(state, evidence=_holding(evidence, points, followed))
    _refuse(job, state)
    return state


def _allowed(job: Job, state: State, estimate: Estimate) -> Array:
    return job.goal_at(state).allowed(estimate, estimate.error + estimate.rounding)


def _with_trends(pilots: PilotRunner, new: VoidPoints, known: VoidPoints | None) -> VoidPoints:
    evidence, errors = pilots.evidence, new.kind <= INFINITE
    sound = evidence.kept.points
    if (
        sound.guide is not None
        and errors.all()
        and not (pilots.binned and (new.kind == INFINITE).any())
    ):
        return replace(new, kind=np.full_like(new.kind, NO_NUMBER))  # an event has no trend
    if len(sound) and pilots.remaining >= trend.COST * len(new):
        order = np.argsort(
            -np.fmax(sound.log_sizes()[-1] + sound.log_weight, -np.inf), kind="stable"
        )
        if held := pilots.space.held(sound.z[order]):
            order = np.append(np.delete(order, held.rows), order[held.rows])
        points = trend.measured(pilots, new, anchor := sound.z[order[0]])
        return VoidPoints.join([points, trend.along_axes(pilots, new, anchor)]) or points
    if known:  # each is like the nearest that was measured
        like = known.take(np.linalg.norm(new.z[:, None] - known.z, axis=2).argmin(1))
        return replace(like, z=new.z, log_weight=new.log_weight, log_copies=new.log_copies)
    return replace(new, kind=np.where(errors, NO_NUMBER, new.kind))


def _usual(evidence: EvidenceRecord) -> tuple[Array, Array]:
    """Of each output, the logs of the value and of the factor where most of it lies.

    While every value has been 0, a value is taken to be 1.
    """
    outputs = len(evidence.kept.points.values)
    if len(evidence.kept) and np.nan_to_num((heaviest := evidence.heaviest()).values).any():
        with np.errstate(divide="ignore"):
            return np.log(np.nan_to_num(abs(heaviest.values.diagonal()))), heaviest.log_factor
    return np.zeros(outputs), np.zeros(outputs)


def _log_sizes(evidence: EvidenceRecord, points: VoidPoints) -> Array:
    """By their trends, but at least as usual: a void may hide the event, or the payoff."""
    if (points.kind == AT_WALL).all():
        return points.log_sizes
    log_values, log_factors = _usual(evidence)
    usual = log_values + np.minimum(log_factors, points.log_factor[:, None])
    return np.maximum(points.log_sizes, np.where(points.kind[:, None] == AT_WALL, -np.inf, usual))


def _log_chances(evidence: EvidenceRecord, points: VoidPoints) -> Array:
    return evidence.balanced(points.z, points.log_weight) + points.log_copies


def _log_masses(evidence: EvidenceRecord, points: VoidPoints) -> Array:
    return _log_sizes(evidence, points) + _log_chances(evidence, points)[:, None]


def _holding(evidence: EvidenceRecord, points: VoidPoints, followed: int) -> EvidenceRecord:
    if not points:
        return replace(evidence, voids=None)
    unknown, logs = points.kind == NO_NUMBER, _log_masses(evidence, points)
    parts = [logs[rows] for rows in (unknown, ~unknown, points.steep & ~unknown)]
    log_masses = np.array([np.logaddexp.reduce(part, initial=-np.inf) for part in parts])
    return replace(evidence, voids=Voids(points, log_masses, followed))


def _refuse(job: Job, state: State) -> None:
    evidence, estimate, problem = state.evidence, state.estimate, job.problem
    assert evidence and evidence.voids
    if estimate is None:
        return
    unknown = evidence.voids.masses(estimate.log_scale).unknown
    if not unknown.any():
        return
    points = evidence.voids.points.take(evidence.voids.points.kind == NO_NUMBER)
    log_masses, sure = _log_masses(evidence, points), unknown
    if state.n_total < min(_PATIENCE, job.n_limit):
        # One point may be bad luck. Its mass stays in the interval while more draws weigh it.
        log_most = (log_masses - points.log_copies[:, None]).max(0)
        sure = unknown - np.exp(np.minimum(log_most - estimate.log_scale, 700))
    unit = np.exp(np.minimum(np.add(*_usual(evidence)) - estimate.log_scale, 700))
    if not (refused := job.goal_at(state).refuses(estimate, sure, unit)).any():
        return
    output = refused.argmax()
    row = log_masses[:, output].argmax()
    what, cause = _fault(problem, points.z[row])
    chance = min(np.exp(np.logaddexp.reduce(_log_chances(evidence, points))), 1)
    held = f"{unknown[output]:.2g}, beside an estimate of {estimate.mean[output]:.2g}"
    if problem.ratio:
        held = f"{unknown[-1] / (estimate.mean[-1] + unknown[-1]):.2g} of the weight"
    counting = " Or say what it counts as: RareEvent(..., on_error='failure') or 'safe'."
    raise NoNumberError(
        f"{what}. It gives no number with a probability of about {chance:.2g}, "
        f"and that may hold {held}: too much for this tolerance. Make it finite there (np.where "
        f"helps), or restrict the measure.{counting * problem.is_event} "
        "Then go on with integrate(resume=error.data), or from the checkpoint."
    ) from cause


def _fault(problem: Problem, z: Array) -> tuple[str, Exception | None]:
    """What the model does at a point, in words; and its exception, if it raises one."""
    x, log_factor = problem.space.points(np.array([z, z]))
    where = np.array2string(x[0], precision=8, threshold=12, separator=", ", max_line_width=200)
    try:
        values, own_factor, _ = problem.respond(x, problem.every_row)
    except Exception as error:
        return f"The integrand raised {error!r} at x = {where}", error
    log_weight = np.ravel(log_factor)[0] + (0 if own_factor is None else own_factor[0])
    if odd := values[~np.isfinite(values)].tolist():
        return f"The integrand is {odd[0]} at x = {where}", None
    if not log_weight < np.inf:
        return f"The log-weight is {log_weight} at x = {where}", None
    return f"The integrand gave no number at x = {where}, though it gives one now", None


def mended(job: Job, state: State, respond: Respond) -> tuple[State, int]:
    """A resumed state, less the errors that matter and that the model no longer makes.

    Also gives the evaluations that this took.
    """
    evidence, estimate, stage = state.evidence, state.estimate, state.stage
    if not (evidence and (voids := evidence.voids) and estimate and stage and stage.tally):
        return state, 0
    allowed = _allowed(job, state, estimate)
    if not (voids.masses(estimate.log_scale).unknown > np.exp(LOG_HARMLESS) * allowed).any():
        return state, 0
    now = Probe(job.problem, voids.points.z, state.readout).run(respond).sample
    if not (rows := (voids.points.kind == NO_NUMBER) & (now.kinds == 0)).any():
        return state, len(now)
    seen = replace(now, log_weight=_log_chances(evidence, voids.points)).take(rows)
    evidence = evidence.adding([as_evidence(Subsample.of(seen), 1)])
    evidence = _holding(evidence, voids.points.take(~rows), 0)
    state = replace(state, evidence=evidence, found=state.found | np.asarray(seen.values.any(1)))
    # Sums that lack those points can only be started again, under the proposal that was learned.
    if (
        stage.tally.errors
        or (stage.earlier and stage.earlier.tally.errors)
        or not stage.active.all()
    ):
        state = replace(state, stage=None, estimate=None, unreviewed=None)
    return state, len(now)
