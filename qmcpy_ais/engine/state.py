"""What a run is asked to do, and how far it has come. Both are values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.exceedances import Exceedances
from qmcpy_ais.estimands.inversion import TailGoal
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.important_points import ImportantPoints
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.sums import Observations, Tally
from qmcpy_ais.estimation.verdict import Goal
from qmcpy_ais.model.problem import MOST_OUTPUTS, Problem, Readout
from qmcpy_ais.model.streams import FIRST_DRAW, IID, Stream
from qmcpy_ais.pilots.protocol import Strategy

# A block or a pilot takes as long as so many coordinates, and a point as so many more than its own.
_CALL, _POINT = 2**16, 8
# A user who allows fewer evaluations than this is counting them.
_AMPLE = 2**18


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that determines a run, bit for bit.

    Attributes:
        problem: The integral.
        stream: The kind of points.
        seed: The root of all randomness.
        strategy: The way of adapting.
        goal: When to stop.
        n_init: Evaluations in the first block.
        n_limit: The most evaluations in all.
        replications: Randomizations in a stage, if the user chose their number.
    """

    problem: Problem
    stream: Stream
    seed: SeedSequence
    strategy: Strategy
    goal: Goal
    n_init: int
    n_limit: int
    replications: int | None = None

    def __post_init__(self) -> None:
        if self.problem.outputs > MOST_OUTPUTS:
            raise ParameterError(
                f"The integrand has {self.problem.outputs:,} outputs, and the limit is "
                f"{MOST_OUTPUTS:,}. Integrate them in groups."
            )

    @cached_property
    def independent(self) -> bool:
        """Whether the points are IID."""
        return isinstance(self.stream, IID)

    @cached_property
    def overhead(self) -> int:
        """`Pilots.overhead`. A clock would know better, but a seed must fix every bit of a run.

        So a point is taken to be cheap, unless its model is of a kind that seldom is, or the user
        has made points scarce.
        """
        if not self.problem.is_plain or self.goal.tolerance.is_zero or self.n_limit < _AMPLE:
            return 0
        return _CALL // (self.problem.d + _POINT)

    def goal_at(self, state: "State") -> Goal:
        """The goal, with whatever it must know of a state to judge that."""
        if not (isinstance(self.goal, TailGoal) and isinstance(state.readout, Exceedances)):
            return self.goal
        tally = state.stage.tally if state.stage else None
        return replace(self.goal, tails=state.readout, curve=tally.curve if tally else None)


@dataclass(frozen=True, eq=False)
class Stage:
    """One proposal under one set of randomizations.

    Attributes:
        number: `Plan.stage`.
        draw: Which child of the job's seed randomizes it.
        weight: `Plan.weight`.
        earlier: The stages that are pooled with it.
        before: The estimate that it replaces, which it must agree with.
        blocks: How many blocks it has.
        tally: Their sums.
        error: The standard errors after the last block, as the replications alone give them.
        closed: Whether it takes no more points, so that further work is a new stage. One from a
            file before format 3 may have left finished outputs out, or had other points.
    """

    number: int
    draw: int
    weight: float
    earlier: Observations | None
    before: Estimate | None
    blocks: int = 0
    tally: Tally | None = None
    error: Array | float = np.nan
    closed: bool = False


@dataclass(frozen=True, eq=False)
class State:
    """A run between two steps. With its job, this is all that is needed to go on.

    Attributes:
        memory: The strategy's memory; `None` before the start.
        stage: The current stage.
        estimate: The latest estimate of each output.
        unreviewed: The kept points of a block that the strategy has yet to see.
        n_total: Evaluations so far, pilots included.
        draws: The number of the first child of the seed that is not used up.
        found: For each output, whether any point, in a pilot or not, gave a value other than 0.
        evidence: What all those points have shown; `None` before the start.
        n_errors: How many of them gave NaN or inf, or raised.
        readout: The problem's, as it is fitted for the evidence and for the next points.
    """

    memory: Any = None
    stage: Stage | None = None
    estimate: Estimate | None = None
    unreviewed: Sample | None = None
    n_total: int = 0
    draws: int = FIRST_DRAW
    found: Mask | bool = False
    important: ImportantPoints | None = None
    n_errors: int = 0
    readout: Readout | None = None
