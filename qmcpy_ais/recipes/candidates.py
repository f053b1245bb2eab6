"""The proposals that are worth a trial. To add one, write a function and list it below."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.marginals import per_axis
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.proposals import Mixture, Normal, Proposal
from qmcpy_ais.proposals.affine import AffineMap

# The handicap of the untouched integrand: it takes less time a point, and no fit can be wrong.
PLAIN = 0.7
# A normal proposal narrower than this needs a wider twin: at 0.71 its weights have infinite
# variance. Twins take time, so only the largest components get them.
_NARROW, _MOST_TWINS = 0.85, 16
# The share of the points for the twins, and for the defensive component.
_DEFENCE = 1 / 16
# The share of the points for the outputs that are done, which a new stage estimates afresh.
_BYSTANDERS = 1 / 4
# Widening that one helps in so many dimensions, and exponential tails in so many.
_FEW, _MOST_LAPLACE = 4, 16
# Half of a longer shift than this would leave most points where they add nothing.
_SHORT = 1.5


@dataclass(frozen=True, eq=False)
class Findings:
    """What a candidate is fitted on."""

    shapes: Sequence[Shapes]  # for each component, the largest first
    shares: Array  # theirs of a mixture's points
    outliers: Cloud | None  # the points of the evidence that they leave out, if those matter
    defensive: bool  # whether even a single component with bounded weights gets a defensive one
    has_errors: bool  # whether the integrand has given NaN or raised, which costs time
    power_tail: Mixture | None = None  # the fit of one, if there is one
    has_bystanders: bool = False  # whether there are outputs that the components do not aim at

    def mixture(self, shape: Callable[[Shapes], Proposal]) -> Proposal:
        """A shape for each component, as a defensive mixture (Hesterberg 1995) if need be."""
        parts = [shape(s) if s.component.cloud else s.normal.sampler.proposal for s in self.shapes]
        steps = [step for part in parts for step in part.steps if isinstance(step, Normal)]
        twins = _MOST_TWINS * any(step.scale.min() < _NARROW for step in steps)
        shares = self.shares
        if self.has_bystanders:
            parts.append(self.shapes[0].nominal())
            shares = np.append((1 - _BYSTANDERS) * shares, _BYSTANDERS)
        if len(parts) == 1 and not (twins or self.defensive):
            return parts[0]
        parts += [self._twin(each.normal) for each in self.shapes[:twins]]
        d, depth = parts[0].d, max(float(np.linalg.norm(each.mean)) for each in self.shapes)
        wide = Normal(d, scale=1 + min(depth / 2, _FEW) * min(1, _FEW / d) * (not self.has_errors))
        defence = _DEFENCE * np.append(self.shares[:twins] / self.shares[:_MOST_TWINS].sum(), 1)
        return Mixture((*parts, wide), np.append((1 - defence.sum()) * shares, defence))

    def cloud(self) -> Cloud | None:
        """The points of all the components, and the outliers."""
        clouds = [*(each.component.cloud for each in self.shapes), self.outliers]
        shares = np.append(self.shares, 1)[[cloud is not None for cloud in clouds]]
        return Cloud.join(list(filter(None, clouds)), shares) if shares.size else None

    def _twin(self, normal: LowRankNormal) -> Proposal:
        """As wide as the nominal law; but a peak is far narrower, and needs longer tails."""
        if self.defensive or not normal.is_peak:
            return normal.widened(1e9).proposal
        if normal.mean.size > _MOST_LAPLACE:
            return normal.widened(2.5).proposal
        return AffineMap(normal.mean, normal.factor, "laplace")


def simplest(found: Findings) -> Proposal:
    """The first candidate, which should work wherever the components cover the integral."""
    shaped = any(each.normal.is_shaped for each in found.shapes)
    return found.mixture(Shapes.scaled if shaped else Shapes.shifted)


def turned(found: Findings) -> Proposal | None:
    """The shift, with the next axes along the gradients."""
    return found.mixture(Shapes.shifted) if any(s.directions for s in found.shapes) else None


def halved(found: Findings, turned: bool) -> Proposal | None:
    """Half of a short shift. It leaves more variance, but in terms of few coordinates each.

    Those are the integrand's own unless it is `turned`, as they should be for a sum over them.
    Half of any shift is also a compromise with the outputs that need none.
    """
    shapes = found.shapes[0]
    short = 0 < np.linalg.norm(shapes.mean) < _SHORT and not shapes.normal.is_shaped
    suits = found.has_bystanders or (short and not found.defensive)
    if not suits or len(found.shapes) > 1 or (turned and not shapes.directions):
        return None
    return shapes.shifted(1 / 2) if turned else Normal(shapes.mean.size, loc=shapes.mean / 2)


def sheared(found: Findings, curved: bool = False) -> Proposal | None:
    """For a kink or a jump on a curved boundary."""
    bent = any(each.directions and each.directions.paraboloid for each in found.shapes)
    return found.mixture(lambda shapes: shapes.sheared(curved)) if bent else None


def product(found: Findings) -> Proposal | None:
    """For walls, corners and poles along the integrand's own coordinates, in any number."""
    return per_axis(cloud) if (cloud := found.cloud()) else None


# In the order in which they are likely to win, as a short run tries only the first few. Each has a
# handicap: splines do better in a short trial than in a long run, and aligned shapes the reverse.
CANDIDATES: tuple[tuple[Callable[[Findings], Proposal | None], float], ...] = (
    (lambda found: found.power_tail and found.power_tail.components[0], 0.6),
    (sheared, 0.6),
    (lambda found: halved(found, turned=False), 0.8),
    (lambda found: halved(found, turned=True), 0.7),
    (turned, 0.8),
    (lambda found: sheared(found, curved=True), 0.9),
    (lambda found: found.mixture(Shapes.curved), 1.2),
    (product, 1.2),
    (lambda found: found.mixture(Shapes.scaled), 1.0),
)
