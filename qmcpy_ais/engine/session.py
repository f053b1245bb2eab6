"""Driving the loop for a user: what happens around the steps, and changes none of their bits."""

import math
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from qmcpy_ais.arrays import quietly
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.engine import checkpoint, history, identity, loop, missing
from qmcpy_ais.engine.checkpoint import Snapshot
from qmcpy_ais.engine.options import Options
from qmcpy_ais.engine.refusal import NoNumberError
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimation.results import Result
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.execution.blas import one_blas_thread
from qmcpy_ais.execution.cost import CALL_SECONDS, CostModel
from qmcpy_ais.execution.journal import Journal, Stale
from qmcpy_ais.execution.parallel import Parallel
from qmcpy_ais.execution.pools import open_pool
from qmcpy_ais.execution.progress import ProgressBar
from qmcpy_ais.execution.references import ReferencePicker
from qmcpy_ais.execution.serial import Serial
from qmcpy_ais.execution.tasks import Task
from qmcpy_ais.model.calls import ALIGNED
from qmcpy_ais.model.streams import FIRST_DRAW
from qmcpy_ais.pilots.protocol import Plan
from qmcpy_ais.storage.checkpoints import CheckpointFile, reserved
from qmcpy_ais.storage.files import as_path, is_taken


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a run ended.

    Attributes:
        step: Its last step.
        status: That step's, or "time_limit", "interrupted" or "error".
        job: What was run.
        snapshot: All that is needed to go on.
        origin: The evaluations and seconds that it began with, if it was resumed.
    """

    step: loop.Step
    status: str
    job: Job
    snapshot: Snapshot
    origin: tuple[int, float] | None = None

    @property
    def n_total(self) -> int:
        """Every evaluation, also those of a step that was cut short."""
        return self.snapshot.n_total

    @property
    def rows(self) -> list[history.Row]:
        """Its history."""
        return list(self.snapshot.history)


class Failed(Exception):
    """A run has ended in an `error`, with this `outcome`."""

    def __init__(self, error: Exception, outcome: Outcome) -> None:
        super().__init__(error)
        self.error, self.outcome = error, outcome


@quietly
def drive(job: Job, options: Options, resume: Any = None, first_draw: int = FIRST_DRAW) -> Outcome:
    """Run a job, from its start or from `resume`: an earlier `Outcome`, or a checkpoint's path.

    A fresh run starts with the child `first_draw` of its seed. An exception that ends a run comes
    as `Failed`.
    """
    path = None if options.checkpoint is None else as_path("checkpoint", options.checkpoint)
    with one_blas_thread(), reserved(path) if path else nullcontext():
        if resume is None or _is_unused(path, resume):
            snapshot, origin = Snapshot(State(draws=first_draw)), ""
        else:
            snapshot, origin = _recall(job, resume)
        with closing(_Session(job, options, snapshot, bool(origin))) as session:
            return session.run(origin, path)


def _is_unused(path: Path | None, resume: Any) -> bool:
    """Whether a run is to resume from its own checkpoint, and that is an empty file."""
    if not (path and isinstance(resume, str | os.PathLike) and as_path("resume", resume) == path):
        return False
    return path.exists() and not is_taken(path)


def _recall(job: Job, resume: Any) -> tuple[Snapshot, str]:
    """The snapshot of an earlier run with the same settings, and what to call it in an error."""
    if isinstance(resume, Outcome):
        origin, snapshot = "The data to resume", resume.snapshot
        identity.check_settings(identity.settings(resume.job), identity.settings(job), origin)
    elif isinstance(resume, str | os.PathLike):
        path = as_path("resume", resume)
        origin, (then, snapshot) = f"The checkpoint {path}", checkpoint.load_for(path, job)
        identity.check_settings(then, identity.settings(job), origin)
        checkpoint.check_fit(path, snapshot, job)
    else:
        raise ParameterError(
            f"resume is a {type(resume).__name__}. Give the data that an adaptive run returned, "
            "or the path of its checkpoint."
        )
    if snapshot.n_total > job.n_limit:
        raise ParameterError(
            f"{origin} has {snapshot.n_total:,} evaluations, more than n_limit={job.n_limit:,}. "
            "The limit counts those too: raise it."
        )
    return snapshot, origin


class _TimeUp(BaseException):
    """Like `KeyboardInterrupt`, it must pass through any `except Exception` in a strategy."""


class _Position(NamedTuple):
    """The parts of a `Snapshot` that must change together, whenever Ctrl-C may strike."""

    state: State
    history: tuple[history.Row, ...]
    journal: Journal


class _Session:
    """One call of `integrate`. It is the `Monitor` of its runner."""

    def __init__(self, job: Job, options: Options, snapshot: Snapshot, resumed: bool) -> None:
        self._origin = (snapshot.n_total, snapshot.seconds) if resumed else None
        self._job, self._options, self._compared = job, options, snapshot.n_compared
        self._seconds, self._began = snapshot.seconds, time.perf_counter()
        self._deadline = self._began + (options.time_limit or math.inf)
        self._at = _Position(snapshot.state, snapshot.history, Journal(snapshot.journal))
        self._step: loop.Step | None = None
        self._file: CheckpointFile | None = None
        self._bar = ProgressBar(job.goal.tolerance, job.n_limit, options.progress)
        # Each call of `integrate` gets something done, however short its time.
        self._running = self._may_stop = False
        self._saved = snapshot.n_total
        cost, picker = CostModel(snapshot.rows_per_call), ReferencePicker(snapshot.references)
        parts = job.problem, self, cost, picker
        if options.executor is None and options.workers == 1:
            self._runner = Serial(*parts)
        else:
            pool = open_pool(job.problem, int(options.workers), options.executor)
            self._runner = Parallel(*parts, pool)

    def _check_integrand(self, origin: str) -> None:
        """Refuse to go on with another integrand, unless it is the old one mended."""
        problem, respond = self._job.problem, self._runner.respond
        if known := self._runner.picker.references:
            self._compared += identity.check_integrand(
                problem, known, self._n_total, respond, origin
            )
        state, count = missing.mended(self._job, self._at.state, respond)
        self._at, self._compared = self._at._replace(state=state), self._compared + count

    def run(self, origin: str, path: Path | None) -> Outcome:
        """Take steps until the loop ends or is stopped. `path` is that of its checkpoint."""
        stopped = ""
        try:
            self._check_integrand(origin)
            if path:
                checkpoint.check_replaceable(path, self._job, self._snapshot())
                self._file = CheckpointFile(path, self._records())
            self._running = True
            while not self._take_steps():
                self._write_off()
        except _TimeUp:
            stopped = "time_limit"
        except KeyboardInterrupt:
            if not self._running:  # its estimate may be that of another integrand
                raise
            stopped = "interrupted"
        except BaseException as error:
            if isinstance(error, ParameterError) and not self._running:
                raise
            if isinstance(error, NoNumberError):
                journal = self._at.journal.before_errors()
                self._compared += self._at.journal.spent - journal.spent
                self._at = self._at._replace(journal=journal)
            if self._file:
                with suppress(Exception):  # the first error is the one to see
                    self._file.save(self._records())
            if isinstance(error, Exception):
                raise Failed(error, self._salvaged()) from None
            raise
        outcome = self._outcome(stopped)
        try:
            if self._file:
                self._file.save(self._records())
        except Exception as error:
            raise Failed(error, outcome) from None
        return outcome

    def _salvaged(self) -> Outcome:
        """The run at an error. If its verdict is the cause, as by `error_fun`, it has none."""
        job, state = self._job, self._at.state
        try:
            step = self._last_step()
        except Exception:
            step = loop.Step(state, job.strategy.plan(state.memory), None)
        return Outcome(step, "error", job, self._snapshot(), self._origin)

    def _outcome(self, stopped: str) -> Outcome:
        step = self._last_step()
        return Outcome(step, step.status or stopped, self._job, self._snapshot(), self._origin)

    def close(self) -> None:
        """Put away the bar and the threads."""
        self._runner.close()
        self._bar.close(self._n_total, self._verdict)

    def _take_steps(self) -> bool:
        """Whether the loop came to its end, rather than to a stale journal."""
        try:
            for step in loop.run(self._job, self._at.state, self._execute):
                if step.state is not self._at.state:
                    self._advance(step)
                self._step = step
        except Stale:
            return False
        return True

    def _advance(self, step: loop.Step) -> None:
        self._at.journal.close()
        rows = (*self._at.history, history.row(step)) if step.measured else self._at.history
        after = _Position(step.state, rows, Journal())
        # If the new state cannot be stored, the old one still has its journal to save.
        if self._file and not step.status and self._file.is_due(step_ended=True):
            self._file.save(self._records(after))
        self._at = after

    def _write_off(self) -> None:
        """Count the evaluations that the step no longer wants, so that it plans without them."""
        state, rows, journal = self._at
        kept = Journal(journal.entries(asked=True))
        state = replace(state, n_total=state.n_total + journal.spent - journal.asked)
        self._at = _Position(state, rows, kept)

    def _execute(self, tasks: Iterable[Task]) -> Iterator[Result]:
        state, _, journal = self._at
        opening = state.n_total < ALIGNED and state.n_total + journal.asked < ALIGNED
        batch = journal.open(tasks)
        self._runner.run(batch, opening)
        journal.shed(batch)
        return iter(batch.results)

    def before_call(self) -> None:
        """Stop if the time is up, unless a first estimate is all but free."""
        self._report()
        worth_it = self._verdict is None and self._runner.cost.busy < CALL_SECONDS
        if self._may_stop and time.perf_counter() > self._deadline and not worth_it:
            raise _TimeUp
        self._may_stop = self._running

    def while_waiting(self, patience: float) -> None:
        """Stop if the time is up and the workers do not answer."""
        self._report()
        if self._running and time.perf_counter() > self._deadline + patience:
            raise _TimeUp

    def _report(self) -> None:
        if self._bar.is_due:
            self._bar.draw(self._n_total, self._verdict)
        if self._file and self._file.is_due(step_ended=False) and self._n_total > self._saved:
            self._file.save(self._records())
            self._saved = self._n_total

    @property
    def _n_total(self) -> int:
        return self._at.state.n_total + self._at.journal.spent

    @property
    def _verdict(self) -> Verdict | None:
        return self._step.verdict if self._step else None

    def _snapshot(self, at: _Position | None = None) -> Snapshot:
        (state, rows, journal), runner = at or self._at, self._runner
        return Snapshot(
            state,
            rows,
            journal.entries(),
            runner.picker.references,
            runner.cost.rows,
            self._compared + runner.repeats,
            self._seconds + time.perf_counter() - self._began,
        )

    @cached_property
    def _settings(self) -> identity.Settings:
        return identity.settings(self._job)

    def _records(self, at: _Position | None = None) -> dict[str, Any]:
        return checkpoint.as_records(self._settings, self._snapshot(at))

    def _last_step(self) -> loop.Step:
        job, state = self._job, self._at.state
        if self._step and self._step.state is state:
            return self._step
        if state.memory is None:
            return loop.Step(state, Plan.untouched(job.problem.d), None)
        return loop.step_at(job, state)
