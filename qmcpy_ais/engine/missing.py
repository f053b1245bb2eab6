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
from qmcpy_ais.engine.pilots import PilotRunner, as_important
from qmcpy_ais.engine.refusal import refuse
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.important_points import LOG_HARMLESS
from qmcpy_ais.estimation.missing import INFINITE, NO_NUMBER, MissingPoints
from qmcpy_ais.estimation.results import MOST_MISSING
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.execution.tasks import Execute, Probe
from qmcpy_ais.model.errors import Respond

# Held points are dropped if at the worst they lack less than this share of the tolerance.
_LOG_NEGLIGIBLE = np.log(1 / 64 / trend.MOST_GROWTH)


def settled(
    job: Job, state: State, new: MissingPoints | None, followed: int, execute: Execute
) -> State:
    """The state at the end of a step, with its `new` missing values in the evidence."""
    important, estimate = state.important, state.estimate
    assert important is not None
    known = important.missing.points if important.missing else None
    if new and estimate:
        with np.errstate(divide="ignore"):
            log_allowed = np.log(_allowed(job, state, estimate))
        worst = guessed_sizes(important, new) + (new.log_weight + new.log_copies)[:, None]
        slight = worst <= log_allowed + estimate.log_scale + _LOG_NEGLIGIBLE
        new = new.take((new.kind <= INFINITE) | ~slight.all(1))
    if new:
        pilots = PilotRunner(job, state, execute)
        new = new.thinned(MOST_MISSING)
        if job.estimand.has_trends(new.kind):
            new = _with_trends(pilots, new, known)
        else:
            new = replace(new, kind=np.full_like(new.kind, NO_NUMBER))
        state = replace(state, n_total=pilots.spent, n_errors=pilots.errors)
    if not (points := MissingPoints.join([known, new])):
        return state
    points = points.thinned(2 * MOST_MISSING, log_masses_of(important, points))
    followed = max(followed, important.missing.followed if important.missing else 0)
    state = replace(state, important=holding(important, points, followed))
    refuse(job, state)
    return state


def _allowed(job: Job, state: State, estimate: Estimate) -> Array:
    return job.goal_at(state).allowed(estimate, estimate.error + estimate.rounding)


def _with_trends(
    pilots: PilotRunner, new: MissingPoints, known: MissingPoints | None
) -> MissingPoints:
    important, errors = pilots.important, new.kind <= INFINITE
    sound = important.kept.points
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
    important, estimate, stage = state.important, state.estimate, state.stage
    if not (important and (missing := important.missing)):
        return state, 0
    # Without an estimate, as when the first block was refused, any of them may matter.
    if estimate:
        harmless = np.exp(LOG_HARMLESS) * _allowed(job, state, estimate)
        if not (missing.masses(estimate.log_scale).unknown > harmless).any():
            return state, 0
    now = Probe(job.problem, missing.points.z, state.readout).run(respond).sample
    if not (rows := (missing.points.kind == NO_NUMBER) & (now.kinds == 0)).any():
        return state, len(now)
    seen = replace(now, log_weight=log_chances_of(important, missing.points)).take(rows)
    important = important.adding([as_important(Subsample.of(seen), 1)])
    important = holding(important, missing.points.take(~rows), 0)
    state = replace(state, important=important, found=state.found | np.asarray(seen.values.any(1)))
    # Sums that lack those points can only be started again, under the proposal that was learned.
    tallies = [stage.tally, stage.earlier and stage.earlier.tally] if stage else []
    if any(each and each.errors for each in tallies):
        state = replace(state, stage=None, estimate=None, unreviewed=None)
    return state, len(now)
