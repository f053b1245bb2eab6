"""The one loop: measure a block, let the strategy review it, and stop when the goal is met."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.engine import missing, readouts
from qmcpy_ais.engine.measurement import measured
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.review import reviewed, taken_in
from qmcpy_ais.engine.stages import block_of, is_end_near, next_stage
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.engine.stopping import ending, judge, out_of_room
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.execution.tasks import Execute
from qmcpy_ais.model.errors import Respond
from qmcpy_ais.pilots.protocol import Plan


@dataclass(frozen=True, eq=False)
class Step:
    """This is a run after one step: a block, or one search or recipe of the block's review.

    Attributes:
        state: All that is needed to go on.
        plan: What the strategy wants sampled.
        verdict: That on the latest estimate, if there is one.
        status: Why the run ends here, if it does.
        measured: Whether the step was a block of the estimate.
    """

    state: State
    plan: Plan
    verdict: Verdict | None
    status: str | None = None
    measured: bool = False


def run(job: Job, state: State, execute: Execute) -> Iterator[Step]:
    """Yield the state as given, and then after each step. The last step has a status.

    A step is a pure function of the job and the state before it. So a run can be left after any
    step, or in the middle of one, and taken up again with the same result.
    """
    if state.memory is None:
        state = _started(job, state, execute)
    step = step_at(job, state)
    while True:
        state, plan, verdict = step.state, step.plan, step.verdict
        if verdict and state.unreviewed is not None and not is_end_near(job, state, plan, verdict):
            yield step
            step = _review(job, step, execute)
            continue
        if not (status := ending(job, state, plan, verdict)):
            stage = next_stage(job, state, plan, verdict)
            block = block_of(job, state, stage, plan, verdict)
            status = None if block else out_of_room(job, state)
        yield Step(state, plan, verdict, status, step.measured)
        if status or not block:
            return
        state = measured(job, state, stage, plan, block, execute)
        step = Step(state, plan, judge(job, state, plan), measured=True)


def after_review(job: Job, state: State, execute: Execute) -> Step:
    """Return a run after the whole review of its last block, whether or not that was due."""
    step = step_at(job, state)
    while step.state.unreviewed is not None:
        step = _review(job, step, execute)
    return step


def step_at(job: Job, state: State) -> Step:
    """Return a state that has a memory, with its plan and its verdict."""
    plan = job.strategy.plan(state.memory)
    return Step(state, plan, judge(job, state, plan))


def resumed(job: Job, state: State, respond: Respond) -> tuple[State, int]:
    """Return a stored state as it stands under the present model, and the evaluations to check it.

    Points that gave no number may give one now. Any estimate that stays must allow for those.
    """
    mended, count = missing.mended(job, state, respond)
    if mended is not state and mended.stage:
        plan = job.strategy.plan(mended.memory)
        if plan.stage == mended.stage.number:
            mended = taken_in(job, mended, plan)
    return mended, count


def cut_short(job: Job, state: State) -> Step:
    """Return a run that ends in a state. Its verdict allows for any unfinished review."""
    if state.memory is None:
        return Step(state, Plan.untouched(job.problem.d), verdict=None)
    if state.piloted:
        state = taken_in(job, state, job.strategy.plan(state.memory))
    return step_at(job, state)


def _started(job: Job, state: State, execute: Execute) -> State:
    """Fit the first readout, and let the strategy choose its first stage."""
    pilots = PilotRunner(job, readouts.started(job, state, execute), execute)
    state = pilots.close(job.strategy.start(pilots))
    return missing.settled(job, state, pilots.missing, pilots.followed, execute)


def _review(job: Job, step: Step, execute: Execute) -> Step:
    """Take one step of a review. The estimand may refit its readout at either end."""
    state, plan, verdict = step.state, step.plan, step.verdict
    assert verdict
    if not job.strategy.is_reviewing(state.memory):
        refit = job.estimand.refit_before_review
        if refitted := readouts.refitted(refit, job, state, plan, verdict, execute):
            return step_at(job, refitted)
        state = readouts.noted(job, state, plan, verdict)
    state = reviewed(job, state, plan, verdict, execute)
    if job.strategy.is_reviewing(state.memory):
        return Step(state, plan, verdict)
    plan = job.strategy.plan(state.memory)
    has_hazards = plan.hazards is not step.plan.hazards
    if step.plan.unchecked or plan.unchecked or has_hazards or _has_news(step.state, state, plan):
        verdict = judge(job, state, plan)
    if verdict:
        refit = job.estimand.refit_after_review
        if refitted := readouts.refitted(refit, job, state, plan, verdict, execute):
            return step_at(job, refitted)
    return Step(state, plan, verdict)


def _has_news(before: State, after: State, plan: Plan) -> bool:
    """Whether the pilots of a review may have changed the verdict."""
    if before.piloted:
        return True
    has_missing = after.important and after.important.missing
    same = after.estimate is before.estimate and np.array_equal(after.found, before.found)
    changed = has_missing or not same or np.any(plan.noise_level)
    return after.n_total > before.n_total and bool(changed)
