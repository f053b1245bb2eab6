"""What a run is asked to do, and how far it has come. Both are values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.base import Estimand, Terms
from qmcpy_ais.estimands.mean import estimand_of
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.important_points import ImportantPoints
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.stage import Stage
from qmcpy_ais.estimation.verdict import Goal
from qmcpy_ais.model.problem import MOST_OUTPUTS, Problem
from qmcpy_ais.model.streams import FIRST_DRAW, IID, Stream
from qmcpy_ais.pilots.cost import Cost
from qmcpy_ais.pilots.protocol import Strategy

# A user who allows fewer evaluations than this is counting them.
_AMPLE_LIMIT = 2**18


@dataclass(frozen=True, eq=False)
class Job:
    """A job is everything that determines a run, bit for bit.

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
    def estimand(self) -> Estimand:
        """The kind of quantity that the problem asks for."""
        return estimand_of(self.problem)

    @cached_property
    def cost(self) -> Cost:
        """The model of the run's time.

        A point is taken to be cheap, unless its model is of a kind that seldom is, or the user has
        made points scarce.
        """
        scarce = self.goal.tolerance.is_zero or self.n_limit < _AMPLE_LIMIT
        is_cheap = self.estimand.is_usually_cheap and not scarce
        return Cost.of_cheap_model(self.problem.d) if is_cheap else Cost()

    def goal_at(self, state: "State") -> Goal:
        """Return the goal, told of the readout and the sums that it needs to judge a state."""
        return self.goal.under(state.readout, state.stage.tally if state.stage else None)

    def terms_at(self, state: "State") -> Terms:
        """Return what the estimand may know of the job."""
        goal = self.goal_at(state)
        return Terms(goal, self.independent, self.strategy.pools, self.n_init, self.n_limit)


@dataclass(frozen=True, eq=False)
class State:
    """A state is a run between two steps. With its job, it is all that is needed to go on.

    Attributes:
        memory: The strategy's memory; `None` before the start.
        stage: The current stage.
        estimate: The latest estimate of each output.
        unreviewed: The kept points of a block that the strategy has yet to see.
        n_total: Evaluations so far, pilots included.
        draws: The number of the first child of the seed that is not used up.
        found: For each output, whether any point, in a pilot or not, gave a value other than 0.
        important: The important points, which stand for all the points that the run has seen;
            `None` before the start.
        n_errors: How many evaluations gave NaN or inf, or raised.
        readout: The problem's readout, as fitted for the important points and for the next points.
        piloted: Whether pilots have run since the last block, and the estimate has yet to take in
            what they have found.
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
    piloted: bool = False

    @property
    def fitted(self) -> Array:
        """The fitted numbers on which the outputs depend. Without a readout there are none."""
        return self.readout.fitted if self.readout else np.zeros(0)
