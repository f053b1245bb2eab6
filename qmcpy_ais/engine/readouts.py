"""Letting an estimand fit its readout between stages, so that each stage has a fixed integrand."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimands.base import Progress, Refit, Terms
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.execution.tasks import Execute
from qmcpy_ais.pilots.protocol import Plan, ReadoutPilots

Refitter = Callable[[Terms, Progress, ReadoutPilots], Refit | None]


def started(job: Job, state: State, execute: Execute) -> State:
    """Return the state with a first readout, if the estimand has one."""
    if not job.estimand.readout:
        return state
    pilots = PilotRunner(job, state, execute)
    job.estimand.fit_readout(job.terms_at(state), pilots)
    return _with_cancelled(job, pilots.close(None))


def noted(job: Job, state: State, plan: Plan, verdict: Verdict) -> State:
    """Return the state with what the last block adds to its readout."""
    if not state.readout:
        return state
    readout = job.estimand.noting(job.terms_at(state), _progress(state, plan, verdict))
    return replace(state, readout=readout)


def refitted(
    refit: Refitter, job: Job, state: State, plan: Plan, verdict: Verdict, execute: Execute
) -> State | None:
    """Return the state under a new readout, if this method of the estimand adopts one."""
    if not state.readout:
        return None
    pilots = PilotRunner(job, state, execute)
    if not (change := refit(job.terms_at(state), _progress(state, plan, verdict), pilots)):
        return None
    memory = state.memory
    if change.restart is not None:
        memory = job.strategy.restarted(memory, change.restart)
    return _with_cancelled(job, pilots.close(memory))


def _with_cancelled(job: Job, state: State) -> State:
    """Count as found the outputs whose terms may cancel, if the tolerance admits a solution of 0.

    Under a relative tolerance the smallest remainder would be the whole answer, so the run must go
    on looking for one.
    """
    if not (state.readout and np.any(state.readout.subtracts)):
        return state
    tolerance = job.goal.tolerance.at(np.zeros(job.goal.combination.solutions))
    return (
        replace(state, found=state.found | state.readout.subtracts) if np.all(tolerance) else state
    )


def _progress(state: State, plan: Plan, verdict: Verdict) -> Progress:
    stage, estimate = state.stage, state.estimate
    assert stage and estimate
    return Progress(state.readout, estimate, verdict, stage.number, stage.blocks, plan)
