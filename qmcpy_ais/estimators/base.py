"""What the engine and the planner expect of an estimator, and what it may expect of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol

from numpy.random import SeedSequence

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.forecast import likely_rate
from qmcpy_ais.estimation.limits import OutputLimits
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.results import Result
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimators import schedule
from qmcpy_ais.estimators.schedule import Block
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.proposals import Proposal

# A function that evaluates these very points of standard normal space.
Evaluate = Callable[[Array], Sample]


class BlockAccess(Protocol):
    """An estimator reaches the integrand through this, while it samples one block.

    Attributes:
        problem: The integral.
        readout: That of the stage, if the estimand has one.
        seed: The seed of the stage's randomizations.
        block: Which observations to make.
        baseline: The constant to take off each output before it is weighed.
        keep: The most points that the strategy wants to see.
    """

    problem: Problem
    readout: Readout | None
    seed: SeedSequence
    block: Block
    baseline: Array | float
    keep: int

    @property
    def remaining(self) -> int:
        """The evaluations that the run has left."""

    @property
    def errors(self) -> int:
        """How many of the block's probes have given no number."""

    @property
    def limits(self) -> OutputLimits | None:
        """The limits of the outputs, if the problem is an event or a tail."""

    @property
    def no_points(self) -> Sample:
        """An empty sample of this problem."""

    def sum_points(self, vector: Bits | None = None) -> Result:
        """Evaluate and sum the block's points under the proposal, or a lattice `vector`'s."""

    def parts(self) -> Iterator[Block]:
        """Cut the block into chunks that fit in memory."""

    def uniforms(self, part: Block) -> Array:
        """Return the points of a chunk in the unit cube, shape `(copies, n, d)`."""

    def probe(self, z: Array) -> Sample:
        """Evaluate these very points of standard normal space."""


class StageSoFar(NamedTuple):
    """The next block of a stage is planned on these numbers.

    Attributes:
        copies: Its randomizations so far. IID points have one.
        n: The observations in each randomization.
        excess: The factor by which the error must still fall.
        rate: The error has fallen like n to minus this power.
        room: The observations for which evaluations are left.
        limit: The most points that one randomization has.
        fixed: Whether the user chose the number of randomizations.
        overhead: The evaluations that take as long as the fixed cost of a block.
    """

    copies: int
    n: int
    excess: float
    rate: float
    room: int
    limit: float
    fixed: bool
    overhead: int


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """An estimator says how a block is sampled and summed.

    Each of its observations is an unbiased estimate of the integral. The methods here suit one
    whose observations are single points of a point set.

    Attributes:
        proposal: The density from which its points come.
        unit: The name of its observations, for a summary.
        averages_values: Whether its observations are means of the integrand's weighted values.
            Equal observations then suggest a constant, and `observe` gives one for any noise.
    """

    proposal: Proposal
    unit: ClassVar[str] = "points"
    averages_values: ClassVar[bool] = True

    @abstractmethod
    def sample(self, access: BlockAccess) -> Result:
        """Make and sum the observations of a block."""

    @property
    def cost(self) -> int:
        """The usual number of evaluations in one observation."""
        return 1

    def observe(self, noise: Array, probe: Evaluate, baseline: Array | float) -> Sample:
        """Return the observations that some standard normal noise gives, as weighted points."""
        z, log_weight = self.proposal.push(noise)
        return replace(probe(z), log_weight=log_weight)

    def fits(self, problem: Problem, margins: bool) -> bool:
        """Whether it can sample a problem, whose points come with safety `margins` or without."""
        return True

    def first_copies(self, usual: int, room: int, spending: bool) -> int:
        """Return the randomizations that start a stage, which has `room` for observations."""
        return usual

    def next_block(self, stage: StageSoFar) -> Block | None:
        """Return the block that extends a stage, or `None` if there is no room."""
        return schedule.next_block(
            stage.copies,
            stage.n,
            stage.excess,
            stage.rate,
            stage.room,
            stage.limit,
            fixed=stage.fixed,
            overhead=stage.overhead,
        )

    def is_periodic(self, periodized: bool) -> bool:
        """Whether a lattice sees a periodic integrand, given whether that is `periodized`."""
        return periodized

    def may_outpace(self, rate: float, periodized: bool) -> bool:
        """Whether its error may fall faster than the best `rate` that the points usually allow."""
        return periodized

    def work_of(self, observations: int) -> int:
        """Return the work in some observations, in the unit that its forecasts have."""
        return observations

    def foreseen_rate(self, review: Review, independent: bool) -> float:
        """Return the rate at which its error will fall, from which its work to the goal follows."""
        return likely_rate(review.rate, independent)

    def widening(self, estimate: Estimate) -> Array | float:
        """Return the factor on each standard error that keeps Student's interval honest."""
        return 1.0

    def may_be_beaten(self, review: Review) -> bool:
        """Whether a rival is worth looking for."""
        return True

    def has_failed(self, review: Review) -> bool:
        """Whether its assumptions have proved false, so that plain points would do better."""
        return False
