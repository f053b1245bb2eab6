"""Which recipes suit which estimand and which `family`, and when in a round each has its turn.

To add a method, write a recipe and give it a row. To see what one is worth, leave its row out and
run `python -m workouts.paired`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import NamedTuple

from qmcpy_ais.estimands.base import Estimand
from qmcpy_ais.estimands.event import Event
from qmcpy_ais.estimands.mean import Mean
from qmcpy_ais.estimands.ratio import Ratio, needs_transport
from qmcpy_ais.estimands.tail import Tail
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer, Opening, Recipe
from qmcpy_ais.recipes import cauchy_tails, gaussians, periodization, shear, shift, splines
from qmcpy_ais.recipes.half_spaces import ListCheck, half_spaces
from qmcpy_ais.recipes.histograms import FailureProductCheck, ProductCheck, histograms
from qmcpy_ais.recipes.populations import populations
from qmcpy_ais.recipes.sorm import sorm
from qmcpy_ais.recipes.transport import PosteriorFit, transport
from qmcpy_ais.searches.exploration import Exploration
from qmcpy_ais.searches.failure_regions import FailureSearch

# The values of `family` that users may give to get the planner.
FAMILIES = ("auto", "axis", "mixture")


class Phase(StrEnum):
    """A phase says when in a round a recipe has its turn."""

    # Before any component is refined. The recipe may cover the integral in a way of its own.
    SHORTCUT = "shortcuts"
    # Before each addition of components, until the recipe has made its one offer.
    FALLBACK = "fallbacks"
    # After each addition. The first offer is tried, and sets what the next search looks beyond.
    YARDSTICK = "yardsticks"
    # Once the integral is covered. The recipe measures itself, since a short trial would mislead.
    FORECAST = "forecasts"
    # After those. Its proposal gets a trial, if the funds of the round last.
    CANDIDATE = "candidates"
    # After the round has chosen. The recipe may overrule the choice.
    RESCUE = "rescues"


class Row(NamedTuple):
    """A row gives a recipe its place.

    Attributes:
        name: It is unique among the rows that suit one problem.
        phase: When the recipe has its turn. Within a phase, the rows go in their order.
        recipe: The method.
        estimands: The kinds of problem that it suits.
        families: The values of `family` that use it.
        when: A further condition on the estimator in hand.
    """

    name: str
    phase: Phase
    recipe: Recipe
    estimands: tuple[type[Estimand], ...] = (Estimand,)
    families: tuple[str, ...] = ("auto",)
    when: Callable[[Incumbent], bool] | None = None

    def offer(self, incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
        """Ask the recipe, if the row's condition holds."""
        if self.when and not self.when(incumbent):
            return None
        return self.recipe(incumbent, findings, budget)


# The points of these come with a safety margin, and their outputs jump or bend where that is 0.
_MARGINS = (Event, Tail)
_NO_MARGINS = (Mean, Ratio)
_MIXTURES = ("auto", "mixture")

OPENINGS: dict[type[Estimand], Opening] = {Event: sorm, Tail: sorm}
ROWS = (
    Row("half-spaces", Phase.SHORTCUT, half_spaces, _MARGINS),
    Row("transport", Phase.SHORTCUT, transport, (Ratio,), when=needs_transport),
    Row("histograms", Phase.FALLBACK, partial(histograms, check=FailureProductCheck), _MARGINS),
    Row("histograms", Phase.FALLBACK, partial(histograms, check=ProductCheck), _NO_MARGINS),
    Row("defended Cauchy", Phase.YARDSTICK, cauchy_tails.with_wider_normals),
    Row("simplest", Phase.YARDSTICK, gaussians.simplest, families=_MIXTURES),
    Row("axes", Phase.YARDSTICK, partial(splines.on_coordinates, handicap=1), families=("axis",)),
    Row("lattice rule", Phase.FORECAST, periodization.of_peak_or_whole, _NO_MARGINS),
    Row("lattice rule", Phase.FORECAST, periodization.of_whole, _NO_MARGINS, ("periodic",)),
    # The likeliest winners come first, since a short run tries only a few.
    Row("Cauchy", Phase.CANDIDATE, cauchy_tails.alone),
    Row("shear", Phase.CANDIDATE, shear.sheared, families=_MIXTURES),
    Row("half shift", Phase.CANDIDATE, shift.halved),
    Row("turned half shift", Phase.CANDIDATE, shift.halved_and_turned),
    Row("turned shift", Phase.CANDIDATE, shift.turned, families=_MIXTURES),
    Row("shear and spline", Phase.CANDIDATE, shear.with_spline, families=_MIXTURES),
    Row("splines", Phase.CANDIDATE, splines.on_axes_of_regions, families=_MIXTURES),
    Row("product of splines", Phase.CANDIDATE, splines.on_coordinates),
    Row("scales", Phase.CANDIDATE, gaussians.scaled, families=_MIXTURES),
    Row("populations", Phase.RESCUE, populations, _MARGINS),
)
# The recipes that take several steps, under the tags that their sequels have in a checkpoint.
SEQUELS = {
    "half-spaces": ListCheck,
    "histograms": ProductCheck,
    "histograms of failures": FailureProductCheck,
    "transport": PosteriorFit,
}


@dataclass(frozen=True, eq=False)
class Table:
    """A table holds the methods of one run.

    Attributes:
        family: The user's name for them.
        opening: The recipe that needs no block, if there is one.
        rows: The other recipes.
        search: The kind of exploration.
        defensive: Whether every candidate must be a defensive mixture.
    """

    family: str
    opening: Opening | None
    rows: tuple[Row, ...]
    search: type[Exploration]
    defensive: bool

    @classmethod
    def of(cls, estimand: Estimand, family: str) -> "Table":
        """Pick the methods that suit an estimand. The family `"periodic"` is for `Periodized`."""
        suited = (row for row in ROWS if isinstance(estimand, row.estimands))
        return cls(
            family,
            opening=OPENINGS.get(type(estimand)) if family == "auto" else None,
            rows=tuple(row for row in suited if family in row.families),
            search=FailureSearch if isinstance(estimand, _MARGINS) else Exploration,
            defensive=family == "mixture",
        )

    def periodizing(self, dims: tuple[int, ...]) -> "Table":
        """Return a table whose only recipe periodizes these very coordinates."""
        recipe = partial(periodization.of_coordinates, dims=dims)
        return replace(self, rows=(Row("lattice rule", Phase.FORECAST, recipe),))

    def in_phase(self, phase: str) -> list[Row]:
        """Return the rows of a phase, in their order."""
        return [row for row in self.rows if row.phase == phase]
