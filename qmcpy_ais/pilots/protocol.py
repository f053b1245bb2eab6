"""What the loop and a way of adapting expect of each other."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from qmcpy_ais.arrays import Array, Bits, Mask
from qmcpy_ais.estimation.important_points import ImportantPoints, ValueRange
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimators.splitting import Splitting
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.model.streams import RankOne
from qmcpy_ais.proposals import Proposal

# The share of a trial's points that pass its usual large value.
USUAL_RATE = 1 / 128
# A standard error times this is about the half-width of an interval.
HALF_WIDTH = 3.0
# The rate of an error at the next length tends to be so much above its mean so far.
QUICKENING = 0.1
# The usual randomizations of a stage, and the usual evaluations of a line.
REPLICATIONS, LINE_COST = 16, 3
# The estimate of a population is skewed, so a stage starts with so many.
POPULATIONS = 64


@dataclass(frozen=True, eq=False)
class LatticeRule:
    """A lattice rule that was chosen for a stage.

    Attributes:
        vector: Its generating vector; `None` for the sampler's own.
        copies: Its number of shifts.
        points: The evaluations that it was chosen for.
        rate: Its error there should fall like n to minus this.
    """

    vector: Bits | None
    copies: int
    points: int
    rate: float


@dataclass(frozen=True, eq=False)
class Plan:
    """What the loop should sample from.

    Attributes:
        stage: A new number starts a new stage, with fresh randomizations. Under the same number
            the proposal must be the same, and the loop extends the point sets.
        proposal: The proposal of the stage.
        points: Evaluations in its first block; `None` means `n_init`.
        keep: How many points of each block the strategy wants to see, at most.
        pooled: Whether earlier stages stay in the estimate. If not, the loop cannot stop before
            it has sampled this one.
        weight: The weight of an evaluation of this stage in a pooled estimate.
        baseline: A constant for each output that is taken off before weighing and added after.
        floor: For each output, a size up to which values are rounding noise about 0.
        unchecked: Whether there was no room to check a constant, or to rule out more regions.
        parameter: A vector that describes the proposal, for the history of the run.
        rule: On a lattice, what to use in place of the usual vector and replications.
        lines: Whether to integrate an event along the proposal's first axis, by line sampling.
            `points` then counts lines.
        splitting: If given, each of the stage's `points` is a whole population by this schedule.
        design_points: Those of an event that are known, the nearest first.
        caveat: What the strategy had no room to rule out, in a sentence.
    """

    stage: int
    proposal: Proposal
    points: int | None = None
    keep: int = 0
    pooled: bool = False
    weight: float = 1.0
    baseline: Array | float = 0.0
    floor: Array | float = 0.0
    unchecked: bool = False
    parameter: Array | None = None
    rule: LatticeRule | None = None
    lines: bool = False
    splitting: Splitting | None = None
    design_points: Array | None = None
    caveat: str = ""

    @property
    def cost(self) -> int:
        """The evaluations of a point; of a line, the usual ones."""
        return self.splitting.cost if self.splitting else LINE_COST if self.lines else 1


@dataclass(frozen=True, eq=False)
class Review:
    """Where the run stands after a block. Arrays have one entry for each output.

    `mean`, `error` and `tolerance` are in units of `exp(log_scale)`: 1 except for ratios.

    Attributes:
        sample: The points of the block that the plan asked to keep.
        value_range: The values that the estimate has met.
        count: Evaluations behind the estimate, or its lines.
        mean: The estimate.
        error: The wider side of its interval; of a numerator, the part that moves the ratio.
        tolerance: The half-width that would do; the present one when the run spends a budget.
        log_scale: See above.
        excess: The factor by which the error must still fall; inf when spending a budget.
        rate: The least of `Tally.rates` among the outputs that need work.
        needed: The outputs that still need work.
        hits: How many values were not zero.
        ess: Their effective sample size.
        jump: `Tally.jump`.
        doubtful: Whether hits are few or the tail is heavy.
        lacking: Whether the evidence shows a part that the estimate has not met.
        disagrees: Whether this stage contradicts the one before.
    """

    sample: Sample
    value_range: ValueRange
    count: int
    mean: Array
    error: Array
    tolerance: Array
    log_scale: float
    excess: float
    rate: float
    needed: Mask
    hits: Array
    ess: Array
    jump: Array
    doubtful: bool
    lacking: bool
    disagrees: bool


@dataclass(frozen=True, eq=False)
class Trial:
    """A measurement of a proposal on points that stay out of the estimate.

    Attributes:
        log_error: log of each output's standard error; inf if the integrand gave only zeros. Of a
            ratio's numerator, only the error that moves the ratio counts.
        log_tolerance: log of `Review.tolerance`, as this measurement would have it.
        log_mean: log of the size of each output's estimate.
        log_usual: log of the weighted size that the share `USUAL_RATE` of its points pass.
        value_range: The values that it has met.
        rate: The least of its `Tally.rates`.
    """

    log_error: Array
    log_tolerance: Array
    log_mean: Array
    log_usual: Array
    value_range: ValueRange
    rate: float


class Pilots(Protocol):
    """A strategy's access to the integrand. Every evaluation counts toward `n_limit`.

    Attributes:
        d: The dimension.
        outputs: The number of outputs.
        ratio: Whether the last output is a denominator for the others.
        has_limit_state: Whether it is an event with a limit state, or the tail of a loss.
        binned: Whether the estimate sorts weighted points by their loss. It then takes neither
            lines nor a baseline.
        lattice: The points, if they are a lattice's.
        replications: Those of a stage, if the user chose their number.
        independent: Whether the points are IID.
        space: The map from standard normal space to the measure's own.
        followed: `MissingValues.followed`, which recording such points sets.
        overhead: The evaluations that take as long as the fixed cost of a pilot and its fit; 0 if
            evaluations are all that counts.
    """

    d: int
    outputs: int
    ratio: bool
    has_limit_state: bool
    binned: bool
    lattice: RankOne | None
    replications: int | None
    independent: bool
    space: Space
    followed: int
    overhead: int

    @property
    def important(self) -> ImportantPoints:
        """What the run has seen. Samples and trials add to it by themselves."""

    @property
    def has_errors(self) -> bool:
        """Whether the integrand has given NaN or raised."""

    def record(self, points: Sample) -> None:
        """Add probed points to the evidence, with weights that make their sum an estimate."""

    @property
    def effort(self) -> int:
        """The evaluations of this step, with the `overhead` of each of its pilots."""

    @property
    def spent(self) -> int:
        """Evaluations so far."""

    @property
    def remaining(self) -> int:
        """Evaluations left. Asking for more is a bug."""

    def rng(self) -> np.random.Generator:
        """A generator of its own for each call, derived from the run's seed."""

    def sample(self, proposal: Proposal, n: int, beside: ValueRange | None = None) -> Sample:
        """Evaluate `n` fresh points.

        The evidence keeps a few that tell of the stage's proposal, or more that tell of `beside`'s.
        """

    def probe(self, z: Array) -> Sample:
        """Evaluate these very points."""

    def trial(
        self,
        proposal: Proposal,
        n: int,
        replications: int,
        baseline: Array,
        vector: Bits | None = None,
    ) -> Trial:
        """Measure the error of `replications` point sets of `n` points each, or of a `vector`'s."""


class Strategy(Protocol):
    """A way of adapting. It holds settings only; what it learns travels in its memory.

    A memory is immutable, and `storage.strategies` says how each kind is stored.

    Attributes:
        most_draws: How many of its proposals the evidence may hold, and so a checkpoint.
        pools: Whether its stages may be pooled, and so must all have one integrand.
    """

    most_draws: ClassVar[int]
    pools: ClassVar[bool]

    @property
    def arguments(self) -> dict[str, Any]:
        """The user's arguments that it stands for, by their public names."""

    def check(self, memory: Any, problem: Problem) -> None:
        """Raise `ValueError` if a memory from a file cannot be one of its own."""

    def start(self, pilots: Pilots) -> Any:
        """The first memory."""

    def plan(self, memory: Any) -> Plan:
        """What to sample from, as a pure function of the memory."""

    def review(self, memory: Any, review: Review, pilots: Pilots) -> Any:
        """The memory after a block."""

    def restarted(self, memory: Any, points: int) -> Any:
        """The same memory, but for a new stage that starts with so many points."""
