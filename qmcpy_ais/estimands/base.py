"""What the rest of the package may ask of an estimand.

Each method here has the answer that suits a plain mean, so another estimand overrides only those
in which it differs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.important_points import ImportantPoints, ValueRange
from qmcpy_ais.estimation.limits import OutputLimits
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.sample import Hits, Sample
from qmcpy_ais.estimation.sums import Observations, Tally
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.estimation.verdict import Goal, Verdict
from qmcpy_ais.model.combination import Combination
from qmcpy_ais.model.problem import Problem, Response
from qmcpy_ais.model.spaces import Space
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.protocol import Pilots, Plan, ReadoutPilots
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.proposals import Proposal


class Terms(NamedTuple):
    """These are the terms of a run, as far as the fit of a readout depends on them.

    Attributes:
        goal: When the run is done, as that is judged under its present readout and sums.
        independent: Whether its points are IID.
        pools: Whether its strategy pools the stages, so that they must share one readout.
        n_init: The evaluations in a first block.
        n_limit: The most evaluations in all.
    """

    goal: Goal
    independent: bool
    pools: bool
    n_init: int
    n_limit: int


class Progress(NamedTuple):
    """This is how far a run has come when its readout may be refitted.

    Attributes:
        readout: The readout in use.
        estimate: The latest estimate.
        verdict: The verdict on that.
        stage: The number of the stage that gave it.
        blocks: How many blocks that stage has.
        plan: What the strategy wants sampled next.
    """

    readout: Any
    estimate: Estimate
    verdict: Verdict
    stage: int
    blocks: int
    plan: Plan


class Refit(NamedTuple):
    """This says that the pilots have adopted a new readout.

    Attributes:
        restart: If the stage in hand cannot go on, the observations that should start a new one.
    """

    restart: int | None


class Ending(NamedTuple):
    """This is what a finished run has to show, for a `Report`.

    Attributes:
        problem: The integral.
        solution: The estimate that the user gets.
        estimate: That of each output, if the run came as far as a first block.
        verdict: The verdict on that estimate.
        readout: The last one.
        design_points: Those that were found, in standard normal space.
        important: The important points.
    """

    problem: Problem
    solution: Any
    estimate: Estimate | None
    verdict: Verdict | None
    readout: Readout | None
    design_points: Array | None
    important: ImportantPoints | None


@dataclass(frozen=True, eq=False)
class Report:
    """A report holds what an estimand adds to the `data` of a run.

    Attributes:
        ending: How the run has ended.
        names: All the attributes that it gives `data`. Any that `attributes` leaves out is read
            from the report itself when it is first asked for.
        shown: Those of them that the repr of `data` shows, once there is an estimate.
    """

    ending: Ending
    names: ClassVar[tuple[str, ...]] = ()
    shown: ClassVar[tuple[str, ...]] = ()

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that take no time to compute."""
        return {}

    def facts(self) -> dict[str, str]:
        """Return its lines of a summary. There must be an estimate."""
        return {}


@dataclass(frozen=True, eq=False)
class Estimand:
    """An estimand is the kind of number that a user asks for.

    Attributes:
        is_integral: Whether it is the mean of a function, or follows from such means, so that
            QMCPy's own criteria and the wrappers can take its integrand.
        has_margins: Whether its points come with a safety margin.
        stays_in_logs: Whether its estimate may keep a common factor in logs.
        is_usually_cheap: Whether its model is of a kind that seldom takes long for a point.
        takes_baseline: Whether a constant may be taken off its values before they are weighed.
        may_be_all_zero: Whether a run that finds only zeros says so in its status.
        keeps_first_hits: Whether a named method should keep its first hits in later fits.
        draws_follow_measure: Whether `data.draws` gives points of the measure itself.
        cure_for_errors: A further sentence for a user whose model gives no number.
    """

    is_integral: ClassVar[bool] = True
    has_margins: ClassVar[bool] = False
    stays_in_logs: ClassVar[bool] = False
    is_usually_cheap: ClassVar[bool] = False
    takes_baseline: ClassVar[bool] = True
    may_be_all_zero: ClassVar[bool] = True
    keeps_first_hits: ClassVar[bool] = True
    draws_follow_measure: ClassVar[bool] = True
    cure_for_errors: ClassVar[str] = ""

    # What is asked for.

    @property
    def readout(self) -> Readout | None:
        """The readout before any fit, if the outputs are not the response itself."""
        return None

    @property
    def settings(self) -> dict[str, Array | str]:
        """What must match on resuming, by the names that a user knows."""
        return self.readout.fixed if self.readout else {}

    def limits(self, readout: Any) -> OutputLimits | None:
        """Return its outputs under a readout as limits on one function, if they are such."""
        return None

    def goal(self, tolerance: Tolerance, combination: Combination, alpha: float) -> Goal:
        """Return the goal that judges its estimates."""
        return Goal(tolerance, combination, alpha)

    def solutions(self, mean: Array, log_unit: float, combination: Combination) -> Array:
        """Return the solutions, without bounds, from means in units of `exp(log_unit)`."""
        return combination.bounds(mean * np.exp(log_unit), np.zeros_like(mean))[0]

    def check_controls(self) -> None:
        """Raise `ParameterError` if it takes no control variates."""

    def check_pooling(self, family: str, others: str) -> None:
        """Raise `ParameterError` if stages cannot be pooled, as this family would do."""

    def check_stored(self, readout: Readout | None, tally: Tally | None) -> None:
        """Raise `ValueError` if a readout and sums from a file cannot be its own."""
        own = self.readout
        alike = type(readout) is type(own) and not (
            tally and (tally.curve or tally.controls) and not own
        )
        if alike and own and readout:
            alike = all(np.array_equal(each, readout.fixed[key]) for key, each in own.fixed.items())
        if not alike:
            raise ValueError("its thresholds or coefficients are not those of the integrand")

    # From sums to errors.

    def estimate(
        self, pool: Observations, freedom: float, constant: Array | float, *, tails: bool = True
    ) -> Estimate:
        """Return the estimate of each output. See `Estimate.of`."""
        return Estimate.of(pool, freedom, constant, self.stays_in_logs, tails=tails)

    def value_range(self, tally: Tally, proposal: Proposal, baseline: Array | float) -> ValueRange:
        """Return the range of weighted values that the points of a tally have met."""
        return ValueRange.of(tally, proposal, baseline)

    def telling_errors(self, estimate: Estimate, errors: Array) -> Array:
        """Return the part of each output's standard error that moves a solution."""
        return errors

    def telling_margins(self, estimate: Estimate, verdict: Verdict) -> Array:
        """Return the part of each output's half-width that moves a solution."""
        return np.asarray(verdict.margin.max(0))

    def check_block(self, terms: Terms, readout: Any, tally: Tally) -> None:
        """Raise `ParameterError` if the sums of a stage refute what the user has said."""

    def audit(self, pilots: Pilots, has_news: bool) -> None:
        """Raise `ParameterError` if the important points show that there is no answer.

        This follows each review. `has_news` says whether that has evaluated anything.
        """

    def has_trends(self, kinds: Indices) -> bool:
        """Whether missing values of these kinds can be guessed from the trend before them."""
        return True

    # What to learn.

    def target(self, incumbent: Incumbent) -> Target:
        """Return what the next proposal should be proportional to."""
        needed, waiting = incumbent.review.needed, incumbent.review.waiting
        counted = needed | (incumbent.blank & ~waiting) | (not needed.any())
        zeros = np.zeros(needed.size)
        return Target(zeros + incumbent.baseline, zeros + incumbent.noise_level, counted)

    def fitted_outputs(self, outputs: int) -> int:
        """Return how many outputs the objective of a named method sees."""
        return outputs

    def fitted_hits(self, hits: Hits, mean: Array, *, guarded: bool) -> Hits:
        """Return the hits with those outputs, given the `mean` of each output so far."""
        return hits

    def near_hits(self, sample: Sample) -> Hits | None:
        """Return points that a named method can fit on while it has next to no hit."""
        return None

    # Refitting the readout. These are asked only of an estimand that has one.

    def fit_readout(self, terms: Terms, pilots: ReadoutPilots) -> None:
        """Make the pilots adopt the first readout."""

    def refit_before_review(
        self, terms: Terms, progress: Progress, pilots: ReadoutPilots
    ) -> Refit | None:
        """Adopt another readout if the last block shows that its own will not do."""
        return None

    def noting(self, terms: Terms, progress: Progress) -> Readout:
        """Return the readout with what the last block adds to it. Its outputs stay the same."""
        return progress.readout

    def refit_after_review(
        self, terms: Terms, progress: Progress, pilots: ReadoutPilots
    ) -> Refit | None:
        """Adopt another readout if the strategy's new plan calls for one."""
        return None

    # What the user sees.

    def report(self, ending: Ending) -> Report:
        """Return what it adds to the `data` of a run."""
        return Report(ending)

    def nothing_found(self, points: str) -> str:
        """Tell the user that every value was 0 at these `points`, and what to do."""
        return (
            f"The integrand was 0 at {points}. That does not show that the integral is 0. For a "
            "rare event, qa.RareEvent follows a limit state to it."
        )

    def describe_mass(self, masses: Array, estimate: Estimate, output: int) -> str:
        """Put into words how much the missing values may hold of an output."""
        return f"{masses[output]:.2g}, beside an estimate of {estimate.mean[output]:.2g}"

    def telling_outputs(self, doubted: Mask) -> Mask:
        """Pick the outputs by which to tell the user how much a doubt concerns."""
        return doubted

    def measure(self, problem: Problem) -> Space:
        """Return the map to the points that the user knows."""
        return problem.space

    def readout_for_draws(
        self, goal: Goal, estimate: Estimate | None, verdict: Verdict | None
    ) -> Readout | None:
        """Return the readout through which `log_weights_of_draws` should see a response."""
        return None

    def log_weights_of_samples(self, log_weight: Array, respond: Callable[[], Response]) -> Array:
        """Turn the log-weights of the measure into those of `data.weighted_samples`."""
        return log_weight

    def log_weights_of_draws(self, log_weight: Array, respond: Callable[[], Response]) -> Array:
        """Turn the log-weights of the measure into those of `data.draws`."""
        return self.log_weights_of_samples(log_weight, respond)
