"""From a shape for each region of the integral to one proposal for all of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.fitting.shapes import Shapes
from qmcpy_ais.proposals import Mixture, Normal, Proposal
from qmcpy_ais.proposals.affine import AffineMap

# A normal proposal with a scale below this needs a wider twin. At 0.71 its weights would have an
# infinite variance.
_NARROW_SCALE = 0.85
# Twins take time, so only this many of the largest components get one.
_MOST_TWINS = 16
# The share of the points for all the twins, and again for the defensive component.
_DEFENCE_SHARE = 1 / 16
# The share of the points for the outputs that are done, which a new stage estimates afresh.
_BYSTANDER_SHARE = 1 / 4
# The most that the scale of the defensive component exceeds 1.
_MOST_WIDENING = 4
# Widening that component helps fully in up to this many dimensions, and ever less in more.
_WIDENED_DIMENSIONS = 4
# The twin of a peak has exponential tails in up to this many dimensions.
_LAPLACE_DIMENSIONS = 16
# In more dimensions that twin is a normal with this much room: see `LowRankNormal.widened`.
_PEAK_TWIN_ROOM = 2.5


@dataclass(frozen=True, eq=False)
class Regions:
    """These are the known regions of the integral, as the fit of a candidate needs them.

    Attributes:
        shapes: The shapes that each component can take, the largest component first.
        shares: Each component's share of a mixture's points.
        outliers: The important points that the components leave out, if those matter.
        defensive: Whether even a single component with bounded weights gets a defensive one.
        has_errors: Whether the integrand has given NaN or raised. Far points then cost time.
        has_bystanders: Whether there are outputs that the components do not aim at.
    """

    shapes: tuple[Shapes, ...]
    shares: Array
    outliers: Cloud | None
    defensive: bool
    has_errors: bool
    has_bystanders: bool

    def mixture(self, shape: Callable[[Shapes], Proposal]) -> Proposal:
        """Give each component a shape, in a defensive mixture (Hesterberg 1995) if need be."""
        parts = [
            shape(each) if each.component.cloud else each.normal.sampler.proposal
            for each in self.shapes
        ]
        normals = [step for part in parts for step in part.steps if isinstance(step, Normal)]
        twins = _MOST_TWINS if any(each.scale.min() < _NARROW_SCALE for each in normals) else 0
        shares = self.shares
        if self.has_bystanders:
            parts.append(self.shapes[0].nominal())
            shares = np.append((1 - _BYSTANDER_SHARE) * shares, _BYSTANDER_SHARE)
        if len(parts) == 1 and not (twins or self.defensive):
            return parts[0]
        parts += [self._twin(each.normal) for each in self.shapes[:twins]]
        twin_shares = self.shares[:twins] / self.shares[:_MOST_TWINS].sum()
        defence = _DEFENCE_SHARE * np.append(twin_shares, 1)
        return Mixture((*parts, self._wide()), np.append((1 - defence.sum()) * shares, defence))

    def simplest(self) -> Proposal:
        """Return the plainest mixture that should work wherever the components cover the mass."""
        shaped = any(each.normal.is_shaped for each in self.shapes)
        return self.mixture(Shapes.scaled if shaped else Shapes.shifted)

    def cloud(self) -> Cloud | None:
        """Return the points of all the components, and the outliers."""
        clouds = [*(each.component.cloud for each in self.shapes), self.outliers]
        shares = np.append(self.shares, 1)[[cloud is not None for cloud in clouds]]
        return Cloud.join(list(filter(None, clouds)), shares) if shares.size else None

    def _wide(self) -> Proposal:
        """Return the defensive component, which is the wider the farther out the regions lie."""
        d = self.shapes[0].mean.size
        if self.has_errors:
            return Normal(d, scale=1.0)
        depth = max(float(np.linalg.norm(each.mean)) for each in self.shapes)
        widening = min(depth / 2, _MOST_WIDENING) * min(1, _WIDENED_DIMENSIONS / d)
        return Normal(d, scale=1 + widening)

    def _twin(self, normal: LowRankNormal) -> Proposal:
        """Widen a normal to the nominal law. A peak is far narrower, and gets long tails."""
        if self.defensive or not normal.is_peak:
            return normal.widened(1e9).proposal
        if normal.mean.size > _LAPLACE_DIMENSIONS:
            return normal.widened(_PEAK_TWIN_ROOM).proposal
        return AffineMap(normal.mean, normal.factor, "laplace")
