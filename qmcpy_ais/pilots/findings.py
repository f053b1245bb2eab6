"""What a run has found out about its integrand, as one value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimators.base import Estimator
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import MOST_COMPONENTS, Component, Components, shares_of
from qmcpy_ais.fitting.regions import Regions
from qmcpy_ais.fitting.shapes import Directions, Shapes
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.pilots.trials import Trials

# Design points within this many standard deviations of each other are one.
SAME_DESIGN_POINT = 0.7
# A first block takes up to this share of the work that is foreseen, as forecasts err on the low
# side.
_FIRST_BLOCK_SHARE = 2 / 3
# A first block takes at most as many evaluations as this many trials.
_FIRST_BLOCK_TRIALS = 8

_NO_REGIONS = Regions((), np.zeros(0), None, False, False, False)


class Choice(NamedTuple):
    """A choice is an estimator that has been measured, and may open the next stage.

    Attributes:
        estimator: The estimator.
        points: The observations in its first block. `None` means `n_init`.
        log_excess: Its standing in the round's trials: see `Entry`.
        efficient: See `Trials.is_efficient`.
        wins: Whether it is settled that it replaces the incumbent.
    """

    estimator: Estimator
    points: int | None
    log_excess: float = -np.inf
    efficient: bool = True
    wins: bool = False

    @classmethod
    def of(cls, trials: Trials, pilots: Pilots, points: int | None = None) -> "Choice":
        """Choose the best entry of some trials. By default its first block suits its work."""
        if points is None:
            share = power_below(_FIRST_BLOCK_SHARE * trials.work(pilots))
            points = int(np.clip(share, trials.cost, _FIRST_BLOCK_TRIALS * trials.cost))
        best = trials.best
        return cls(Points(best.proposal), points, best.log_excess, trials.is_efficient)


@dataclass(frozen=True, eq=False)
class Findings:
    """Searches and recipes take findings, and return them with what they add.

    The first five fields outlast a round of learning, and are facts in a checkpoint.

    Attributes:
        components: A normal law for each region of the integral, the largest first.
        design_points: All that FORM has found, the nearest first.
        rare: Whether the integrand had to be searched for. Its proposals then need a defence.
        checked: Whether the last search for further regions had room to end.
        caveat: A sentence for the user on what there was no room to rule out.
        leads: Places where a search has found more, and where no component has settled yet.
        regions: The components as recipes fit them, with their shares and their directions.
        trials: Those of the round's candidates so far.
        choice: The best estimator that the round has measured.
    """

    components: Components = ()
    design_points: Array | None = None
    rare: bool = False
    checked: bool = False
    caveat: str = ""
    leads: Components = ()
    regions: Regions = _NO_REGIONS
    trials: Trials | None = None
    choice: Choice | None = None

    def lasting(self) -> "Findings":
        """Return the part that outlasts a round. The points behind each component are let go."""
        components = tuple(
            Component(each.normal, each.log_masses, each.anchored) for each in self.components
        )
        return Findings(components, self.design_points, self.rare, self.checked, self.caveat)

    def with_design_points(self, new: Sequence[Array] | Array | None) -> "Findings":
        """Add design points. One that is known already stays as it was first found."""
        if new is None or not len(new):
            return self
        known = [] if self.design_points is None else list(self.design_points)
        points = np.array([*known, *new])
        points = points[~np.tril(cdist(points, points) < SAME_DESIGN_POINT, -1).any(1)]
        order = np.argsort(np.linalg.norm(points, axis=1), kind="stable")
        return replace(self, design_points=points[order[:MOST_COMPONENTS]])

    def as_regions(
        self,
        budget: PilotBudget,
        directions: Sequence[Directions | None] = (),
        outliers: Cloud | None = None,
        defensive: bool = False,
    ) -> Regions:
        """Make the components ready for fitting, with any `directions` of their gradients."""
        basis = budget.basis
        shapes = tuple(
            Shapes(component, basis, directions[k] if directions else None)
            for k, component in enumerate(self.components)
        )
        return Regions(
            shapes,
            shares_of(self.components, budget.target.counted),
            outliers,
            defensive=defensive or self.rare,
            has_errors=budget.pilots.has_errors,
            has_bystanders=not budget.target.served.all(),
        )
