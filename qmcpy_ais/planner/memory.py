"""What the planner carries from one step of a run to the next. All of it is immutable."""

from dataclasses import dataclass, replace

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimators.base import Estimator
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Sequel
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.searches.exploration import Effort

# The version of the scratch in a checkpoint. Raise it whenever a step of a round, a recipe or a
# search changes what it does. A checkpoint of another version then resumes from its facts alone.
VERSION = 1


@dataclass(frozen=True, eq=False)
class Covering:
    """This is how far a round has come in covering the integral with components.

    Attributes:
        limit: What the components so far can be trusted to see.
        trial_length: The points that a randomization of a trial should have.
        additions_left: How many more times components may be added.
        effort: That of the next search.
        asked: The names of the fallbacks that have made their offer.
    """

    limit: DetectionLimit
    trial_length: float
    additions_left: int
    effort: Effort = Effort.CHEAP
    asked: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Round:
    """This is a round of learning between two of its steps.

    Attributes:
        incumbent: The estimator in hand, as it stood when the round began.
        findings: What is known now.
        agenda: The names of the tasks, phases and recipes that are still to come.
        until: The run's count of evaluations at which its pilots must end.
        since: The count at which its present phase began.
        prompted: Whether it began because a search had found what the incumbent lacks.
        sequel: The rest of the recipe that heads the agenda, if that has begun.
        covering: The progress of that phase, while it lasts.
        waiting: The proposals of fallbacks, which get a trial once the integral is covered.
        invested: The effort that has gone into better fits and more candidates.
        owes_trial: Whether no candidate has been tried yet. The first needs no funds.
        decided_at: The count at which it has made its choice.
    """

    incumbent: Incumbent
    findings: Findings
    agenda: tuple[str, ...]
    until: int
    since: int
    prompted: bool
    sequel: Sequel | None = None
    covering: Covering | None = None
    waiting: tuple[Proposal, ...] = ()
    invested: int = 0
    owes_trial: bool = True
    decided_at: int = 0


@dataclass(frozen=True, eq=False)
class Memory:
    """The first six fields are facts, from which any version can go on. The rest is scratch.

    Attributes:
        estimator: The estimator in hand.
        stage: The number of its stage.
        points: The observations in the first block of that stage. `None` means `n_init`.
        baseline: The constant that later stages take off each output.
        noise_level: The size up to which the values of each output count as 0.
        findings: What the last round or search has left.
        learned_at: The count of evaluations when a round last ended. It is 0 before the first.
        searched_at: The count when a search last had room to end.
        round: The round of learning that is in progress.
    """

    estimator: Estimator
    stage: int = 0
    points: int | None = None
    baseline: Array | float = 0.0
    noise_level: Array | float = 0.0
    findings: Findings = Findings()  # noqa: RUF009  (it is immutable)
    learned_at: int = 0
    searched_at: int = 0
    round: Round | None = None

    @property
    def lasting_findings(self) -> Findings:
        """The findings to go on from if the round in progress were dropped."""
        if not (self.round and self.round.findings.components):
            return self.findings
        # No search has looked beyond these components yet.
        return replace(self.round.findings.lasting(), checked=False)
