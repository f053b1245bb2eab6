"""The proposals that are worth a trial, in the order in which they are likely to win.

Each comes with a handicap, a factor on its measured error for what a short trial cannot show.
Splines do better on short point sets than on long ones, and well aligned shapes the reverse.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump, unit
from qmcpy_ais.adaptation.auto.shapes import long_tails, per_axis
from qmcpy_ais.adaptation.auto.survey import Survey
from qmcpy_ais.adaptation.auto.view import View
from qmcpy_ais.proposals import Chain, Mixture, Normal, Proposal

# The handicap of the untouched integrand: it takes less time a point, and no fit can be wrong.
PLAIN = 0.7
# A normal proposal narrower than this needs a wider one beside it: at 0.71 its weights have
# infinite variance.
_NARROW = 0.85
_DEFENCE = 1 / 16


@dataclass(frozen=True, eq=False)
class Lineup:
    """Candidates for the regions of a survey.

    Attributes:
        survey: Where the regions come from.
        views: One for each region that was reached.
        family: `"auto"`, or one kind of candidate to keep to.
        wary: Whether even a single region with bounded weights gets a defensive component.
    """

    survey: Survey
    views: Sequence[View]
    family: str
    wary: bool

    def first(self) -> Proposal:
        """The simplest candidate that should work."""
        nominal = Chain(self.survey.study.pilots.d)
        bumps = [view.region.bump for view in self.views]
        if self.family == "periodic":
            return nominal
        if self.family == "axis":
            return per_axis(self.survey.whole_cloud()) or nominal
        shaped = any(np.log(b.all_scales[1:]).sum() ** 2 > 0.5 or b.scales[0] < 0.1 for b in bumps)
        return self._blend(View.scaled if shaped else View.shifted)

    def others(self) -> Iterator[tuple[Proposal, float]]:
        """The rest, with their handicaps. Each is made only when its turn comes."""
        if self.family in ("axis", "periodic"):
            return
        pilots, views, blend = self.survey.study.pilots, self.views, self._blend
        bent = any(view.directions and view.directions.paraboloid for view in views)
        if bent:
            yield blend(View.sheared), 0.6
        if any(view.directions for view in views):
            yield blend(View.shifted), 0.8
        if bent:
            yield blend(lambda view: view.sheared(curved=True)), 0.9
        yield blend(View.curved), 1.2
        if pilots.d <= 16:
            yield from self._unturned()
        yield blend(View.scaled), 1.0
        if any(view.bump.is_peak for view in views):
            yield blend(lambda view: view.scaled(1.0)), 0.8
        if not pilots.independent:
            yield blend(lambda view: view.shifted(1.3)), 0.9
        if self.family == "auto" and len(views) == 1 and not pilots.independent:
            yield from self._otherwise_turned(views[0])
        if pilots.d > 16:
            yield from self._unturned()
        if self.family == "auto" and not self.wary:
            yield Chain(pilots.d), PLAIN

    def _unturned(self) -> Iterator[tuple[Proposal, float]]:
        if self.family == "auto" and (axes := per_axis(self.survey.whole_cloud())):
            yield axes, 1.2

    def _otherwise_turned(self, view: View) -> Iterator[tuple[Proposal, float]]:
        if view.directions and abs(view.directions.axes[0] @ unit(view.mean)) < 0.995:
            yield self._blend(lambda view: view.shifted(turn=view.along_gradients)), 1.0
        if not self.wary:
            yield view.along_gradients if view.directions else view.along_mean, 1.0

    def _blend(self, shape: Callable[[View], Proposal]) -> Proposal:
        """One proposal from a shape for each region, with the defence that it needs."""
        parts = [shape(view) for view in self.views]
        narrow = any(_is_narrow(part) for part in parts)
        if len(parts) == 1 and not (narrow or self.wary or self.family == "mixture"):
            return parts[0]
        twins: list[tuple[Callable[[Bump], Proposal], float]] = []
        if narrow and any(view.bump.is_peak for view in self.views):
            twins.append((_heavier_tails, 2 * _DEFENCE))
        if narrow:
            twins.append((_at_least_nominal, _DEFENCE))
        parts += [twin(view.bump) for twin, _ in twins for view in self.views]
        layers = [share for _, share in twins]
        # A small region's share of the integral is poorly known, so it gets more than that.
        shares = self.survey.reached()[1] ** 0.7
        shares = np.maximum(shares, shares.sum() / (64 * shares.size))
        shares = np.outer([1 - _DEFENCE - sum(layers), *layers], shares / shares.sum())
        return Mixture((*parts, self._wide()), np.append(shares, _DEFENCE))

    def _wide(self) -> Proposal:
        """Widening helps in a few dimensions. In many, only its weights grow."""
        d, depth = self.survey.study.pilots.d, max(np.linalg.norm(view.mean) for view in self.views)
        width = 1 + min(float(depth) / 2, 4) * min(1, 4 / d)
        return Normal(d, scale=1.0 if self.survey.fragile else width)


def undefended(proposal: Proposal) -> Proposal:
    """Without the wide component, which reaches a missed region, but far too seldom."""
    if not isinstance(proposal, Mixture):
        return proposal
    return Mixture(proposal.components[:-1], proposal.shares[:-1])


def _is_narrow(proposal: Proposal) -> bool:
    return any(isinstance(step, Normal) and step.scale.min() < _NARROW for step in proposal.steps)


def _heavier_tails(bump: Bump) -> Proposal:
    """For a skewed peak. Its tails run along one axis at a time, where no wider normal goes."""
    centre = bump.turn.pull(bump.mean[None])[0][0]
    return Chain.of(long_tails(centre, bump.widened().all_scales), bump.turn)


def _at_least_nominal(bump: Bump) -> Proposal:
    """Wide enough to bound the weights in a bump's tails."""
    return replace(bump, scales=np.maximum(bump.scales, 1), rest=max(bump.rest, 1)).proposal
