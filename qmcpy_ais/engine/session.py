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
from qmcpy_ais.engine import checkpoint, history, identity, loop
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
from qmcpy_ais.storage.checkpoints import CheckpointFile, reserved
from qmcpy_ais.storage.files import as_path, is_taken


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome says how a run ended.

    Attributes:
        step: The run's last step.
        status: The status of that step, or else "time_limit", "interrupted" or "error".
        job: What was run.
        snapshot: All that is needed to go on.
        origin: The evaluations and seconds that the run began with, if it was resumed.
    """

    step: loop.Step
    status: str
    job: Job
    snapshot: Snapshot
    origin: tuple[int, float] | None = None

    @property
    def n_total(self) -> int:
        """The count of all evaluations, including those of a step that was cut short."""
        return self.snapshot.n_total

    @property
    def rows(self) -> list[history.Row]:
        """The run's history, with a row for each block."""
        return list(self.snapshot.history)


class Failed(Exception):
    """A run has ended in an `error`, with this `outcome`."""

    def __init__(self, error: Exception, outcome: Outcome) -> None:
        super().__init__(error)
        self.error = error
        self.outcome = outcome


@quietly
def drive(job: Job, options: Options, resume: Any = None, first_draw: int = FIRST_DRAW) -> Outcome:
    """Run a job, from its start or from `resume`: an earlier `Outcome`, or a checkpoint's path.

    A fresh run starts with the child `first_draw` of its seed. An exception that ends a run comes
    as `Failed`.
    """
    path = None if options.checkpoint is None else as_path("checkpoint", options.checkpoint)
    with one_blas_thread(), reserved(path) if path else nullcontext():
        if resume is None or _is_unused(path, resume):
            snapshot = Snapshot(State(draws=first_draw))
            origin = ""
        else:
            snapshot, origin = _recall(job, resume)
        with closing(_Session(job, options, snapshot, resumed=bool(origin))) as session:
            return session.run(origin, path)


def _is_unused(path: Path | None, resume: Any) -> bool:
    """Return whether a run is to resume from its own checkpoint, and that is an empty file."""
    if not (path and isinstance(resume, str | os.PathLike) and as_path("resume", resume) == path):
        return False
    return path.exists() and not is_taken(path)


def _recall(job: Job, resume: Any) -> tuple[Snapshot, str]:
    """Return the snapshot of an earlier run with the same settings, and its name in an error."""
    if isinstance(resume, Outcome):
        origin = "The data to resume"
        snapshot = resume.snapshot
        identity.check_settings(identity.settings(resume.job), identity.settings(job), origin)
    elif isinstance(resume, str | os.PathLike):
        path = as_path("resume", resume)
        origin = f"The checkpoint {path}"
        then, snapshot = checkpoint.load_for(path, job)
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
    """The run has reached its time limit.

    Like `KeyboardInterrupt`, this must pass through any `except Exception` in a strategy.
    """


class _Position(NamedTuple):
    """These are the parts of a `Snapshot` that must change together, whenever Ctrl-C may strike."""

    state: State
    history: tuple[history.Row, ...]
    journal: Journal


class _Session:
    """A session is one call of `integrate`. It is also the `Monitor` of its runner."""

    def __init__(self, job: Job, options: Options, snapshot: Snapshot, resumed: bool) -> None:
        self._job = job
        self._options = options
        self._origin = (snapshot.n_total, snapshot.seconds) if resumed else None
        self._compared = snapshot.n_compared
        self._earlier_seconds = snapshot.seconds
        self._began = time.perf_counter()
        self._deadline = self._began + (options.time_limit or math.inf)
        self._at = _Position(snapshot.state, snapshot.history, Journal(snapshot.journal))
        self._step: loop.Step | None = None
        self._file: CheckpointFile | None = None
        self._bar = ProgressBar(job.goal.tolerance, job.n_limit, options.progress)
        # This turns true once the integrand and the checkpoint have passed their checks.
        self._running = False
        # This turns true one call of the integrand later. So each call of `integrate` gets
        # something done, however short its time.
        self._may_stop = False
        self._n_saved = snapshot.n_total  # the evaluations at the last save within a step
        cost = CostModel(snapshot.rows_per_call)
        picker = ReferencePicker(snapshot.references)
        if options.executor is None and options.workers == 1:
            self._runner = Serial(job.problem, monitor=self, cost=cost, picker=picker)
        else:
            pool = open_pool(job.problem, int(options.workers), options.executor)
            self._runner = Parallel(job.problem, monitor=self, cost=cost, picker=picker, pool=pool)

    def _check_integrand(self, origin: str) -> None:
        """Refuse to go on with another integrand, unless it is the old one mended."""
        problem = self._job.problem
        respond = self._runner.respond
        if known := self._runner.picker.references:
            self._compared += identity.check_integrand(
                problem, known, self._n_total, respond, origin
            )
        state, count = loop.resumed(self._job, self._at.state, respond)
        # One assignment, so that Ctrl-C cannot strike between the two changes.
        self._at, self._compared = self._at._replace(state=state), self._compared + count

    def run(self, origin: str, path: Path | None) -> Outcome:
        """Take steps until the loop ends or is stopped.

        Args:
            origin: What a message calls the run that is resumed, if there is one.
            path: Where to keep a checkpoint, if anywhere.
        """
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
            if not self._running:  # the stored estimate may be that of another integrand
                raise
            stopped = "interrupted"
        except BaseException as error:
            if isinstance(error, ParameterError) and not self._running:
                raise
            if isinstance(error, NoNumberError):
                self._forget_errors()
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

    def _forget_errors(self) -> None:
        """Cut the journal at its first error, so that a mended model evaluates the rest anew."""
        journal = self._at.journal.before_errors()
        self._compared += self._at.journal.spent - journal.spent
        self._at = self._at._replace(journal=journal)

    def _salvaged(self) -> Outcome:
        """Return the outcome of a run that has met an error.

        If the verdict is what raises, as it may through `error_fun`, the outcome has no verdict.
        """
        job = self._job
        state = self._at.state
        try:
            step = self._last_step()
        except Exception:
            step = loop.Step(state, job.strategy.plan(state.memory), verdict=None)
        return Outcome(step, "error", job, self._snapshot(), self._origin)

    def _outcome(self, stopped: str) -> Outcome:
        step = self._last_step()
        return Outcome(step, step.status or stopped, self._job, self._snapshot(), self._origin)

    def close(self) -> None:
        """Put away the bar and the threads."""
        self._runner.close()
        self._bar.close(self._n_total, self._verdict)

    def _take_steps(self) -> bool:
        """Run the loop. Return `True` at its end, and `False` if it met a stale journal."""
        try:
            for step in loop.run(self._job, self._at.state, self._execute):
                if step.state is not self._at.state:
                    self._advance(step)
                self._step = step
        except Stale:
            return False
        return True

    def _advance(self, step: loop.Step) -> None:
        """Move on to the state after a step, with an empty journal, and save it if that is due."""
        self._at.journal.close()
        rows = (*self._at.history, history.row(step)) if step.measured else self._at.history
        after = _Position(step.state, rows, Journal())
        # If the new state cannot be stored, the old one still has its journal to save.
        # The steps of a review are many and short, so they wait for the usual interval.
        if self._file and not step.status and self._file.is_due(at_once=not step.state.piloted):
            self._file.save(self._records(after))
        self._at = after

    def _write_off(self) -> None:
        """Count the evaluations that the step no longer wants, so that it plans without them."""
        state, rows, journal = self._at
        kept = Journal(journal.entries(asked=True))
        state = replace(state, n_total=state.n_total + journal.spent - journal.asked)
        self._at = _Position(state, rows, kept)

    def _execute(self, tasks: Iterable[Task]) -> Iterator[Result]:
        """Run a batch of tasks through the journal, which replays any results that it holds."""
        state, _, journal = self._at
        opening = state.n_total < ALIGNED and state.n_total + journal.asked < ALIGNED
        batch = journal.open(tasks)
        self._runner.run(batch, opening)
        journal.shed(batch)
        return iter(batch.results)

    def before_call(self) -> None:
        """Stop if the time is up, unless there is no estimate yet and one costs almost nothing."""
        self._report()
        first_estimate_is_cheap = self._verdict is None and self._runner.cost.busy < CALL_SECONDS
        if self._may_stop and time.perf_counter() > self._deadline and not first_estimate_is_cheap:
            raise _TimeUp
        self._may_stop = self._running

    def while_waiting(self, patience: float) -> None:
        """Stop if the workers have not answered by `patience` seconds after the time was up."""
        self._report()
        if self._running and time.perf_counter() > self._deadline + patience:
            raise _TimeUp

    def _report(self) -> None:
        """Draw the progress bar and save the checkpoint, each if it is due."""
        if self._bar.is_due:
            self._bar.draw(self._n_total, self._verdict)
        if self._file and self._file.is_due(at_once=False) and self._n_total > self._n_saved:
            self._file.save(self._records())
            self._n_saved = self._n_total

    @property
    def _n_total(self) -> int:
        return self._at.state.n_total + self._at.journal.spent

    @property
    def _verdict(self) -> Verdict | None:
        return self._step.verdict if self._step else None

    def _snapshot(self, at: _Position | None = None) -> Snapshot:
        """Return the snapshot at a position, which by default is the present one."""
        state, rows, journal = at or self._at
        runner = self._runner
        return Snapshot(
            state=state,
            history=rows,
            journal=journal.entries(),
            references=runner.picker.references,
            rows_per_call=runner.cost.rows,
            n_compared=self._compared + runner.repeats,
            seconds=self._earlier_seconds + time.perf_counter() - self._began,
        )

    @cached_property
    def _settings(self) -> identity.Settings:
        return identity.settings(self._job)

    def _records(self, at: _Position | None = None) -> dict[str, Any]:
        return checkpoint.as_records(self._settings, self._snapshot(at))

    def _last_step(self) -> loop.Step:
        """Return the step of the present state. It is made anew if the loop has not yielded it."""
        state = self._at.state
        if self._step and self._step.state is state and not state.piloted:
            return self._step
        return loop.cut_short(self._job, state)
