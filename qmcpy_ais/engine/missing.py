"""The one rule for points that the estimate cannot count: their mass enters the interval.

If the model gave no number on more of it than the tolerance can bear, the run ends in an error.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.engine import trend
from qmcpy_ais.engine.missing_masses import (
    guessed_sizes,
    holding,
    log_chances_of,
    log_masses_of,
)
from qmcpy_ais.engine.pilots import PilotRunner, as_evidence
from qmcpy_ais.engine.refusal import refuse
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.evidence import LOG_HARMLESS
from qmcpy_ais.estimation.missing import INFINITE, NO_NUMBER, MissingPoints
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.execution.tasks import MOST_MISSING, Execute, Probe
from qmcpy_ais.model.errors import Respond

# Held points are dropped if at the worst they lack less than this share of the tolerance.
_LOG_NEGLIGIBLE = np.log(1 / 64 / trend.MOST_GROWTH)


def settled(
    job: Job, state: State, new: MissingPoints | None, followed: int, execute: Execute
) -> State:
    """The state at the end of a step, with its `new` missing values in the evidence."""
    evidence, estimate = state.evidence, state.estimate
    assert evidence is not None
    known = evidence.missing.points if evidence.missing else None
    if new and estimate:
        with np.errstate(divide="ignore"):
            log_allowed = np.log(_allowed(job, state, estimate))
        worst = guessed_sizes(evidence, new) + (new.log_weight + new.log_copies)[:, None]
        slight = worst <= log_allowed + estimate.log_scale + _LOG_NEGLIGIBLE
        new = new.take((new.kind <= INFINITE) | ~slight.all(1))
    if new:
        pilots = PilotRunner(job, state, execute)
        new = _with_trends(pilots, new.thinned(MOST_MISSING), known)
        state = replace(state, n_total=pilots.spent, n_errors=pilots.errors)
    if not (points := MissingPoints.join([known, new])):
        return state
    points = points.thinned(2 * MOST_MISSING, log_masses_of(evidence, points))
    followed = max(followed, evidence.missing.followed if evidence.missing else 0)
    state = replace(state, evidence=holding(evidence, points, followed))
    refuse(job, state)
    return state


def _allowed(job: Job, state: State, estimate: Estimate) -> Array:
    return job.goal_at(state).allowed(estimate, estimate.error + estimate.rounding)


def _with_trends(
    pilots: PilotRunner, new: MissingPoints, known: MissingPoints | None
) -> MissingPoints:
    evidence, errors = pilots.evidence, new.kind <= INFINITE
    sound = evidence.kept.points
    if (
        sound.safety_margin is not None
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
        return MissingPoints.join([points, trend.along_axes(pilots, new, anchor)]) or points
    if known:  # each is like the nearest that was measured
        like = known.take(np.linalg.norm(new.z[:, None] - known.z, axis=2).argmin(1))
        return replace(like, z=new.z, log_weight=new.log_weight, log_copies=new.log_copies)
    return replace(new, kind=np.where(errors, NO_NUMBER, new.kind))


def mended(job: Job, state: State, respond: Respond) -> tuple[State, int]:
    """A resumed state, less the errors that matter and that the model no longer makes.

    Also gives the evaluations that this took.
    """
    evidence, estimate, stage = state.evidence, state.estimate, state.stage
    if not (evidence and (missing := evidence.missing)):
        return state, 0
    # Without an estimate, as when the first block was refused, any of them may matter.
    if estimate:
        harmless = np.exp(LOG_HARMLESS) * _allowed(job, state, estimate)
        if not (missing.masses(estimate.log_scale).unknown > harmless).any():
            return state, 0
    now = Probe(job.problem, missing.points.z, state.readout).run(respond).sample
    if not (rows := (missing.points.kind == NO_NUMBER) & (now.kinds == 0)).any():
        return state, len(now)
    seen = replace(now, log_weight=log_chances_of(evidence, missing.points)).take(rows)
    evidence = evidence.adding([as_evidence(Subsample.of(seen), 1)])
    evidence = holding(evidence, missing.points.take(~rows), 0)
    state = replace(state, evidence=evidence, found=state.found | np.asarray(seen.values.any(1)))
    # Sums that lack those points can only be started again, under the proposal that was learned.
    tallies = [stage.tally, stage.earlier and stage.earlier.tally] if stage else []
    if any(each and each.errors for each in tallies):
        state = replace(state, stage=None, estimate=None, unreviewed=None)
    return state, len(now)
