"""What the engine and a strategy expect of each other."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.estimation.important_points import ImportantPoints, ValueRange
from qmcpy_ais.estimation.limits import OutputLimits
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.results import Result
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.stage import StageSums
from qmcpy_ais.estimators.base import Estimator
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.model.streams import RankOne
from qmcpy_ais.pilots.cost import Cost
from qmcpy_ais.proposals import Chain, Proposal

# The share of a trial's points whose weighted value passes its usual large value.
USUAL_RATE = 1 / 128


class Hazards(NamedTuple):
    """These are what a search has found, and no stage's own sums may show.

    Attributes:
        jump: As in `Tally.jump`.
        endless: The outputs that have a pole which is not integrable.
    """

    jump: Array | float = 0.0
    endless: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan tells the engine what to sample next.

    Attributes:
        stage: A new number starts a new stage, with fresh randomizations. Under the same number
            the estimator must be the same, and the engine extends the point sets.
        estimator: How the stage is sampled and summed.
        points: The observations in its first block. `None` means `n_init`.
        keep: The most points of each block that the strategy wants to see.
        pooled: Whether earlier stages stay in the estimate. If not, the run cannot stop before
            it has sampled this one.
        weight: The weight of an observation of this stage in a pooled estimate.
        baseline: A constant for each output that is taken off before weighing and added after.
        noise_level: For each output, a size up to which values are rounding noise about 0.
        unchecked: Whether there was no room to check a constant, or to rule out more regions.
        parameter: A vector that describes the proposal, for the history of the run.
        design_points: The known design points, the nearest first.
        caveat: A sentence on what the strategy had no room to rule out.
        reviewed_excess: The excess at the last review. If the user has since asked for far more,
            a short block comes first, so that the strategy can think again.
        filed: If it goes back to an earlier stage, the sums of that stage.
        is_unsearched: Whether the strategy would search, and has had no room to.
        is_patient: Whether a block may go without a review if the end of its stage is near.
        hazards: What the interval must allow for.
    """

    stage: int
    estimator: Estimator
    points: int | None = None
    keep: int = 0
    pooled: bool = False
    weight: float = 1.0
    baseline: Array | float = 0.0
    noise_level: Array | float = 0.0
    unchecked: bool = False
    parameter: Array | None = None
    design_points: Array | None = None
    caveat: str = ""
    reviewed_excess: float = np.inf
    filed: StageSums | None = None
    is_unsearched: bool = False
    is_patient: bool = False
    hazards: Hazards = Hazards()  # noqa: RUF009  (it is immutable)

    @classmethod
    def untouched(cls, d: int) -> "Plan":
        """Return the plan of a run that has learned nothing."""
        return cls(0, Points(Chain(d)))

    @property
    def proposal(self) -> Proposal:
        """The density that the stage samples."""
        return self.estimator.proposal


@dataclass(frozen=True, eq=False)
class Trial:
    """A trial measures a proposal on points that stay out of the estimate.

    Its arrays have an entry for each output.

    Attributes:
        log_error: The log of the standard error, as far as that moves a solution. It is inf if the
            integrand gave only zeros.
        log_tolerance: The log of `Review.tolerance`, as this measurement would have it.
        log_mean: The log of the size of the estimate.
        log_usual: The log of the weighted size that the share `USUAL_RATE` of its points pass.
        value_range: The weighted values that it has met.
        rate: The `leading_rate` of its outputs.
    """

    log_error: Array
    log_tolerance: Array
    log_mean: Array
    log_usual: Array
    value_range: ValueRange
    rate: float


class Pilots(Protocol):
    """Pilots are evaluations that stay out of the estimate. Each counts toward `n_limit`.

    Attributes:
        d: The dimension.
        outputs: The number of outputs.
        lattice: The run's points, if they are those of a lattice.
        replications: The randomizations of a stage, if the user chose their number.
        independent: Whether the points are IID.
        space: The map from standard normal space to the measure's own.
        followed: The count of evaluations at which missing points were last recorded.
        cost: The model of the run's time.
        spending: Whether the run spends a budget, so that no tolerance says how long it takes.
    """

    d: int
    outputs: int
    lattice: RankOne | None
    replications: int | None
    independent: bool
    space: Space
    followed: int
    cost: Cost
    spending: bool

    @property
    def important(self) -> ImportantPoints:
        """The important points of the run so far. Samples and trials add to them by themselves."""

    @property
    def limits(self) -> OutputLimits:
        """The limits of the outputs under the present readout, if points have safety margins."""

    @property
    def has_errors(self) -> bool:
        """Whether the integrand has given NaN or raised."""

    @property
    def effort(self) -> int:
        """The evaluations of this step, with the fixed cost of each of its pilots."""

    @property
    def spent(self) -> int:
        """The evaluations of the run so far."""

    @property
    def remaining(self) -> int:
        """The evaluations that are left. Asking for more is a bug."""

    def rng(self) -> np.random.Generator:
        """Return a new generator, which is derived from the run's seed."""

    def sample(self, proposal: Proposal, n: int, beside: ValueRange | None = None) -> Sample:
        """Evaluate `n` fresh points.

        A few of them become important points: those that say the most about the stage's proposal.
        With `beside`, more of them do: those that say the most about the proposal of that range.
        """

    def probe(self, z: Array) -> Sample:
        """Evaluate these very points. None of them becomes an important point."""

    def record(self, points: Sample) -> None:
        """Add probed points to the important ones. Their weighted sum must be an estimate."""

    def trial(
        self,
        proposal: Proposal,
        n: int,
        replications: int,
        baseline: Array,
        vector: Bits | None = None,
    ) -> Trial:
        """Measure the error of some point sets of `n` points each, or of a lattice `vector`'s."""

    def trial_of(self, estimator: Estimator, n: int, replications: int, baseline: Array) -> Trial:
        """Measure the error of an estimator that works by probes, on sets of `n` observations."""


class ReadoutPilots(Pilots, Protocol):
    """These are the pilots of an estimand, which may also change the readout."""

    def adopt(self, readout: Readout) -> None:
        """Go on under another readout. The important points are evaluated anew."""

    def point_sets(self, proposal: Proposal, n: int, copies: int, readout: Readout) -> Result:
        """Evaluate and keep whole randomizations, under a readout that is not yet adopted."""

    def note_whole(self, points: Sample, proposal: Proposal) -> None:
        """Add some of `point_sets` to the important points, as the present readout has them."""


class Strategy(Protocol):
    """A strategy is a way of adapting. It holds settings only, and learns into a memory.

    A memory is an immutable value, and `storage.strategies` says how each kind is stored.

    Attributes:
        most_draws: How many of its proposals the important points may list, and so a checkpoint.
        pools: Whether its stages may be pooled, so that they must all have one integrand.
    """

    most_draws: ClassVar[int]
    pools: ClassVar[bool]

    @property
    def arguments(self) -> dict[str, Any]:
        """The user's arguments that it stands for, by their public names."""

    def check(self, memory: Any, problem: Problem) -> None:
        """Raise `ValueError` if a memory from a file cannot be one of its own."""

    def start(self, pilots: Pilots) -> Any:
        """Return the first memory."""

    def plan(self, memory: Any) -> Plan:
        """Say what to sample, as a pure function of the memory."""

    def review(self, memory: Any, review: Review, pilots: Pilots) -> Any:
        """Take the first step in the review of the last block, and return the memory after it."""

    def is_reviewing(self, memory: Any) -> bool:
        """Whether the review of the last block has begun, and needs further steps."""

    def proceed(self, memory: Any, pilots: Pilots) -> Any:
        """Take the next step of a review that has begun."""

    def restarted(self, memory: Any, points: int) -> Any:
        """End any review, and ask for a new stage that starts with this many observations."""
