"""The one rule for points that the estimate cannot count: their mass enters the interval.

If the model gave no number on more mass than the tolerance can bear, the run ends in an error.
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

# A point that the measure held back is dropped if it lacks at most 1/64 of the tolerance, even
# under the steepest trend. This is the log of the share that it may lack before any trend.
_LOG_NEGLIGIBLE = np.log(1 / 64 / trend.MOST_GROWTH)


def settled(
    job: Job, state: State, new: MissingPoints | None, followed: int, execute: Execute
) -> State:
    """Return the state at the end of a step, with the step's missing values taken into account.

    The `new` missing points get their trends, and are kept beside the important points. For
    `followed`, see `MissingValues.followed`.

    Raises:
        NoNumberError: If the points that gave no number may hold too much of the integral.
    """
    important = state.important
    estimate = state.estimate
    assert important is not None
    known = important.missing.points if important.missing else None
    if new and estimate:
        with np.errstate(divide="ignore"):
            log_allowed = np.log(_allowed(job, state, estimate))
        log_masses = guessed_sizes(important, new) + (new.log_weight + new.log_copies)[:, None]
        negligible = log_masses <= log_allowed + estimate.log_scale + _LOG_NEGLIGIBLE
        is_error = new.kind <= INFINITE
        new = new.take(is_error | ~negligible.all(1))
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
    """Return the error that the goal allows in each output, in the units of the estimate."""
    return job.goal_at(state).allowed(estimate, estimate.error + estimate.rounding)


def _with_trends(
    pilots: PilotRunner, new: MissingPoints, known: MissingPoints | None
) -> MissingPoints:
    """Return the new missing points with trends, which are measured if there is room."""
    sound = pilots.important.kept.points
    if len(sound) and pilots.remaining >= trend.COST * len(new):
        # The anchor is the heaviest point of the last output, and if possible one not held back.
        log_masses = np.fmax(sound.log_sizes()[-1] + sound.log_weight, -np.inf)
        order = np.argsort(-log_masses, kind="stable")
        if held := pilots.space.held(sound.z[order]):
            order = np.append(np.delete(order, held.rows), order[held.rows])
        anchor = sound.z[order[0]]
        points = trend.measured(pilots, new, anchor)
        return MissingPoints.join([points, trend.along_axes(pilots, new, anchor)]) or points
    if known:
        # Each new point takes the kind and the trend of the nearest point that is known.
        nearest = known.take(np.linalg.norm(new.z[:, None] - known.z, axis=2).argmin(1))
        return replace(nearest, z=new.z, log_weight=new.log_weight, log_copies=new.log_copies)
    # Without a trend, nothing shows that an infinite value is a mere overflow.
    return replace(new, kind=np.where(new.kind <= INFINITE, NO_NUMBER, new.kind))


def mended(job: Job, state: State, respond: Respond) -> tuple[State, int]:
    """Take out of a resumed state the errors that matter and that the model no longer makes.

    Returns:
        The state, and the evaluations that it took to try the missing points again.
    """
    important = state.important
    estimate = state.estimate
    stage = state.stage
    if not (important and important.missing):
        return state, 0
    missing = important.missing
    # Without an estimate, as when the first block was refused, any error may matter.
    if estimate:
        harmless = np.exp(LOG_HARMLESS) * _allowed(job, state, estimate)
        if not (missing.masses(estimate.log_scale).unknown > harmless).any():
            return state, 0
    now = Probe(job.problem, missing.points.z, state.readout).run(respond).sample
    is_mended = (missing.points.kind == NO_NUMBER) & (now.kinds == 0)
    if not is_mended.any():
        return state, len(now)
    seen = replace(now, log_weight=log_chances_of(important, missing.points)).take(is_mended)
    important = important.adding([as_important(Subsample.of(seen), 1)])
    important = holding(important, missing.points.take(~is_mended), 0)
    state = replace(state, important=important, found=state.found | np.asarray(seen.values.any(1)))
    # Sums that lack the mended points must start again, under the proposal that was learned.
    tallies = [stage.tally, stage.earlier and stage.earlier.tally] if stage else []
    if any(each and each.errors for each in tallies):
        memory = state.memory
        if job.strategy.is_reviewing(memory):  # a review of those sums has lost its point
            memory = job.strategy.restarted(memory, job.strategy.plan(memory).points or job.n_init)
        state = replace(state, memory=memory, stage=None, estimate=None)
        state = replace(state, unreviewed=None, piloted=False)
    return state, len(now)
