"""The one loop: measure a block, let the strategy review it, and stop when the goal is met."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.engine import missing, readouts
from qmcpy_ais.engine.measurement import measured
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.review import reviewed
from qmcpy_ais.engine.stages import block_of, next_stage
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.engine.stopping import ending, judge, out_of_room
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.execution.tasks import Execute
from qmcpy_ais.pilots.protocol import Plan


@dataclass(frozen=True, eq=False)
class Step:
    """A run after one step.

    Attributes:
        state: All that is needed to go on.
        plan: What the strategy wants sampled.
        verdict: On the latest estimate, if there is one.
        status: Why the run ends here, if it does.
    """

    state: State
    plan: Plan
    verdict: Verdict | None
    status: str | None = None

    @property
    def measured(self) -> bool:
        """Whether the step was a block of the estimate, rather than a review."""
        return self.state.unreviewed is not None


def run(job: Job, state: State, execute: Execute) -> Iterator[Step]:
    """Yield the state as given and then after each step. The last step has a status.

    A step is a pure function of the job and the state before it, so a run can be left after any
    step, or in the middle of one, and taken up again with the same result.
    """
    if state.memory is None:
        pilots = PilotRunner(job, readouts.started(job, state, execute), execute)
        state = pilots.close(job.strategy.start(pilots))
        state = missing.settled(job, state, pilots.missing, pilots.followed, execute)
    plan = job.strategy.plan(state.memory)
    verdict = judge(job, state, plan)
    while True:
        block = status = None
        if state.unreviewed is None and not (status := ending(job, state, plan, verdict)):
            stage = next_stage(job, state, plan, verdict)
            block = block_of(job, state, stage, plan, verdict)
            status = None if block else out_of_room(job, state)
        yield Step(state, plan, verdict, status)
        if status:
            return
        if block:
            state = measured(job, state, stage, plan, block, execute)
            verdict = judge(job, state, plan)
        elif verdict and (moved := readouts.moved_thresholds(job, state, plan, verdict, execute)):
            state, plan = moved, job.strategy.plan(moved.memory)
            verdict = judge(job, state, plan)
        else:
            assert verdict is not None
            before, unchecked = state, plan.unchecked
            state = readouts.with_floors(job, state, verdict)
            state, plan = reviewed(job, state, plan, verdict, execute)
            if unchecked or plan.unchecked or _has_news(before, state, plan):
                verdict = judge(job, state, plan)
            if refitted := readouts.refitted_coefficients(job, state, plan, verdict, execute):
                state, plan = refitted, job.strategy.plan(refitted.memory)
                verdict = judge(job, state, plan)


def _has_news(before: State, after: State, plan: Plan) -> bool:
    """Whether the pilots of a review may have changed the verdict."""
    missing = after.important and after.important.missing
    same = after.estimate is before.estimate and np.array_equal(after.found, before.found)
    return after.n_total > before.n_total and bool(missing or not same or np.any(plan.floor))
