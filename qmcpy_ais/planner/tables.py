"""Which recipes suit which estimand and which `family`, and what each costs.

To add a method, write a recipe and give it a row. To see what one is worth, leave its row out and
run `python -m workouts.paired`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from qmcpy_ais.estimands.base import Estimand
from qmcpy_ais.estimands.event import Event
from qmcpy_ais.estimands.mean import Mean
from qmcpy_ais.estimands.ratio import Ratio, needs_transport
from qmcpy_ais.estimands.tail import Tail
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.cost import Price
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer, Opening, Recipe
from qmcpy_ais.recipes import (
    cauchy_tails,
    gaussians,
    periodization,
    plain_points,
    scale_ladders,
    shear,
    shift,
    splines,
    turns,
)
from qmcpy_ais.recipes.half_spaces import ListCheck, half_spaces
from qmcpy_ais.recipes.histograms import ProductCheck, histograms
from qmcpy_ais.recipes.jump_lines import jump_lines
from qmcpy_ais.recipes.one_region import one_region
from qmcpy_ais.recipes.play_off import play_off
from qmcpy_ais.recipes.populations import populations
from qmcpy_ais.recipes.sorm import sorm
from qmcpy_ais.recipes.tensor_train import tensor_train
from qmcpy_ais.recipes.tilt import tilt
from qmcpy_ais.recipes.transport import PosteriorFit, transport
from qmcpy_ais.searches.exploration import Exploration
from qmcpy_ais.searches.failure_regions import FailureSearch

# The values of `family` that users may give to get the planner.
FAMILIES = ("auto", "axis", "mixture")


class Row(NamedTuple):
    """A row gives a recipe its place. The planner asks the first whose price is within its funds.

    Attributes:
        name: It is unique among the rows that suit one problem.
        recipe: The method.
        price: What it spends before it has anything to show.
        estimands: The kinds of problem that it suits.
        families: The values of `family` that use it.
    """

    name: str
    recipe: Recipe
    price: Price
    estimands: tuple[type[Estimand], ...] = (Estimand,)
    families: tuple[str, ...] = ("auto",)


def _transport(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    return transport(incumbent, findings, budget) if needs_transport(incumbent) else None


def _components(*yardsticks: Recipe, defensive: bool = False) -> Recipe:
    return partial(gaussians.components, yardsticks=yardsticks, defensive=defensive)


# The points of these come with a safety margin, and their outputs jump or bend where that is 0.
_MARGINS = (Event, Tail)
_NO_MARGINS = (Mean, Ratio)
# The outputs of these can be judged one by one, in units of their own tolerances.
_NO_RATIOS = (Mean, Event, Tail)
_ANY = (Estimand,)
_MIXTURES = ("auto", "mixture")
# The last of these families is for `Periodized`.
_ALL = (*FAMILIES, "periodic")

_TRIAL = Price(trials=1)
_GRADIENTS = Price(trials=1, gradients=16, calls=1)
# Each line of a trial takes about a dozen evaluations.
_LINES = Price(trials=1, evaluations=2048)
# A further shape wins about one trial in four.
_SHAPE = Price(trials=4)
# Splines also take long to fit.
_SPLINES = Price(trials=4, calls=4)
# A fit takes at least a few steps, and a trial.
_FIT = Price(trials=1, evaluations=512, calls=2)
# Each output may lie elsewhere, and then needs such steps of its own.
_COVER = Price(trials=1, for_each_output=512, calls=1)
# These recipes go on from what an earlier one has paid for, or size their own pilots.
_PAID = Price()

# The first of these that makes an offer gives the proposal that searches look beside.
_YARDSTICKS = (scale_ladders.ladders, cauchy_tails.with_wider_normals, gaussians.simplest)
# An integrand with power tails is smooth in the coordinates of Cauchy's law.
_LATTICE_RULE = partial(periodization.lattice_rule, bases=(cauchy_tails.in_own_coordinates,))

OPENINGS: dict[type[Estimand], Opening] = {
    Event: sorm,
    Tail: sorm,
    Mean: periodization.of_given,
    Ratio: periodization.of_given,
}
ROWS = (
    # These need no more than the stage's own points.
    Row("untouched", plain_points.untouched, _TRIAL),
    Row("proposal in use", plain_points.in_use, _TRIAL, _MARGINS),
    Row("ladders", scale_ladders.about_peaks, _TRIAL, _NO_MARGINS),
    Row("bridge", turns.bridge, _TRIAL, _NO_RATIOS),
    Row("inputs", turns.along_inputs, _TRIAL, _NO_RATIOS),
    Row("gradients", partial(turns.pooled_gradients, wide=False), _GRADIENTS, (Mean,)),
    Row("wide differences", partial(turns.pooled_gradients, wide=True), _GRADIENTS, (Mean,)),
    Row("lines across a jump", jump_lines, _LINES, (Mean,)),
    Row("tilt", tilt, _TRIAL, _NO_RATIOS),
    Row("tensor train", tensor_train, _PAID, (Mean,)),
    Row("few splines", splines.on_few_axes, _TRIAL, _NO_RATIOS),
    Row("splines on turn", splines.on_best_axes, _FIT, _NO_RATIOS),
    # These cover the integral. Once one has, the others decline.
    Row("half-spaces", half_spaces, _FIT, _MARGINS),
    Row("transport", _transport, _FIT, (Ratio,)),
    Row("leads", partial(gaussians.first_leads, search=FailureSearch), _FIT, _MARGINS, _ALL),
    Row("leads", partial(gaussians.first_leads, search=Exploration), _COVER, (Mean,), _ALL),
    Row("leads", partial(gaussians.first_leads, search=Exploration), _FIT, (Ratio,), _ALL),
    Row("histograms", histograms, _PAID),
    Row("components", _components(*_YARDSTICKS), _PAID),
    Row("components", _components(gaussians.simplest, defensive=True), _PAID, _ANY, ("mixture",)),
    Row("components", _components(splines.on_coordinates), _PAID, _ANY, ("axis",)),
    Row("components", _components(), _PAID, _ANY, ("periodic",)),
    # These give the components other shapes. A short run tries only the first few.
    Row("plain shift", shift.plain, _TRIAL),
    Row("one region", one_region, _TRIAL, _NO_RATIOS),
    Row("polish", gaussians.polished, _TRIAL, _ANY, ("auto", "periodic")),
    Row("polish", partial(gaussians.polished, defensive=True), _TRIAL, _ANY, ("mixture",)),
    Row("lattice rule", _LATTICE_RULE, _PAID, _NO_MARGINS, ("auto", "periodic")),
    Row("Cauchy", cauchy_tails.alone, _PAID),
    Row("shear", shear.sheared, _TRIAL, _ANY, _MIXTURES),
    Row("turned half shift", shift.halved_and_turned, _SHAPE),
    Row("turned shift", shift.turned, _SHAPE, _ANY, _MIXTURES),
    Row("shear and spline", shear.with_spline, _SPLINES, _ANY, _MIXTURES),
    Row("splines", splines.on_axes_of_regions, _SPLINES, _ANY, _MIXTURES),
    Row("product of splines", splines.on_coordinates, _SPLINES),
    Row("scales", gaussians.scaled, _SHAPE, _ANY, _MIXTURES),
    # These have the last word on the best.
    Row("play-off", play_off, _PAID, _ANY, FAMILIES),
    Row("populations", populations, _PAID, _MARGINS),
)
# The recipes that take several steps, under the tags that their sequels have in a checkpoint.
SEQUELS = {"half-spaces": ListCheck, "histograms": ProductCheck, "transport": PosteriorFit}


@dataclass(frozen=True, eq=False)
class Table:
    """A table holds the methods of one run.

    Attributes:
        family: The user's name for them.
        opening: The recipe that needs no block, if there is one.
        rows: The other recipes.
        search: The kind of exploration.
    """

    family: str
    opening: Opening | None
    rows: tuple[Row, ...]
    search: type[Exploration]

    @classmethod
    def of(cls, estimand: Estimand, family: str) -> "Table":
        """Pick the methods that suit an estimand and a family."""
        suited = (row for row in ROWS if isinstance(estimand, row.estimands))
        return cls(
            family,
            opening=OPENINGS.get(type(estimand)) if family == "auto" else None,
            rows=tuple(row for row in suited if family in row.families),
            search=FailureSearch if isinstance(estimand, _MARGINS) else Exploration,
        )

    def periodizing(self, dims: tuple[int, ...]) -> "Table":
        """Return a table whose lattice rule periodizes these very coordinates."""
        rule = Row("lattice rule", partial(periodization.of_coordinates, dims=dims), _PAID)
        return replace(self, rows=(*(row for row in self.rows if row.name != rule.name), rule))
