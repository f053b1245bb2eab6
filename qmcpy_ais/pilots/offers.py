"""What a recipe is, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Choice, Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.proposals import Proposal


class Sequel(ABC):
    """A sequel is the rest of a recipe that runs several searches, each in a step of its own.

    A subclass is a frozen dataclass that holds all that its recipe has found so far.
    """

    @abstractmethod
    def __call__(
        self, incumbent: Incumbent, findings: Findings, budget: PilotBudget
    ) -> "Offer | None":
        """Take the recipe's next step."""


class Offer(NamedTuple):
    """An offer is a proposal for the planner to try, or a choice that the recipe has measured.

    Attributes:
        proposal: A candidate for a trial on the sampler's own points.
        handicap: The factor by which the error of that trial should count. It is below 1 for a
            proposal that does better in a long run than in a short trial.
        reach: The part of the proposal that a search may take to cover a point, if not all of it.
        choice: An estimator that needs no further trial.
        is_final: Whether the choice ends the round.
        reserved: The evaluations that further trials must leave for a choice that is not final.
        findings: The findings with whatever the recipe has added.
        sequel: The rest of the recipe, if it has not finished.
    """

    proposal: Proposal | None = None
    handicap: float = 1.0
    reach: Proposal | None = None
    choice: Choice | None = None
    is_final: bool = False
    reserved: float = 0.0
    findings: Findings | None = None
    sequel: Sequel | None = None


# A recipe returns `None` if it does not suit the problem.
Recipe = Callable[[Incumbent, Findings, PilotBudget], Offer | None]
# An opening is a recipe that needs no block, and so has no incumbent. It is told of the proposal
# that the user gave, if any, and returns `None` if it cannot better that.
Opening = Callable[[PilotBudget, Proposal | None], Offer | None]
