"""Driving the loop for a user: what happens around the steps, and changes none of their bits."""

from dataclasses import dataclass
from typing import Any

from qmcpy_ais.engine import history, loop
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.engine.tasks import run_serially


@dataclass(frozen=True)
class Options:
    """How to run a job. The criteria pass their arguments of the same names."""

    time_limit: float | None = None
    workers: int = 1
    executor: Any = None
    checkpoint: Any = None
    progress: bool | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a run ended.

    Attributes:
        step: Its last step.
        status: That step's, or "time_limit" or "interrupted".
        n_total: Every evaluation, also those of a step that was cut short.
        rows: Its history.
    """

    step: loop.Step
    status: str
    n_total: int
    rows: list[history.Row]


def drive(job: Job, options: Options, resume: Any = None) -> Outcome:
    """Run a job, from its start or from `resume`: an earlier `Outcome`, or a checkpoint's path."""
    state, rows = (resume.step.state, list(resume.rows)) if resume else (State(), [])
    for step in loop.run(job, state, run_serially):
        if step.measured and step.state is not state:
            rows.append(history.row(step))
    assert step.status is not None
    return Outcome(step, step.status, step.state.n_total, rows)
