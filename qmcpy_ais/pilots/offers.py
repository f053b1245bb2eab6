"""What a recipe is, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from qmcpy_ais.estimators.base import Estimator
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit, Effort
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.proposals import Proposal


class Check(NamedTuple):
    """A check asks the planner for a search beside what a recipe has fitted.

    Attributes:
        limit: What that fit can be trusted to see.
        effort: How far the search should go.
    """

    limit: DetectionLimit
    effort: Effort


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
    """An offer is what one step of a recipe gives. Each part is optional.

    Attributes:
        proposal: A proposal for the planner to try and to rank.
        findings: The findings with what the recipe has added, such as candidates that it has
            ranked itself.
        check: A search that should come next. The recipe is asked again after that.
        sequel: What to ask in its place from now on, if it has not finished.
    """

    proposal: Proposal | None = None
    findings: Findings | None = None
    check: Check | None = None
    sequel: Sequel | None = None


class Start(NamedTuple):
    """A start is a stage that needs no rival, since it is chosen before any block.

    Attributes:
        estimator: Its estimator.
        points: The observations in its first block. `None` means `n_init`.
        findings: What was found on the way to it.
    """

    estimator: Estimator
    points: int | None
    findings: Findings


# A recipe declines by returning `None`. If it has evaluated nothing, it may be asked again.
Recipe = Callable[[Incumbent, Findings, PilotBudget], Offer | None]
# An opening is a recipe that needs no block, and so has no incumbent. It is told of the proposal
# that the user gave, if any, and returns `None` if it cannot better that.
Opening = Callable[[PilotBudget, Proposal | None], Start | None]
