"""The shapes that a proposal for one component can take."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud, unit
from qmcpy_ais.fitting.components import Component
from qmcpy_ais.fitting.marginals import MOST_SPLINES, fit_spline
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.fitting.paraboloid import Paraboloid
from qmcpy_ais.kernels.svd import svd
from qmcpy_ais.proposals import Chain, Normal, Proposal, Shear, Turn

# A principal axis is left out if the axes before it hold more than this share of its square.
_USED_UP = 0.8


@dataclass(frozen=True, eq=False)
class Directions:
    """These are the directions in which the gradients of an integrand point.

    Attributes:
        axes: Their principal directions as rows, without those in which nothing varies.
        shares: Each axis's share of their squared length.
        by_coordinate: The same shares for the coordinates of standard normal space.
        paraboloid: What the level sets look like, if the integrand has one set of them.
    """

    axes: Array
    shares: Array
    by_coordinate: Array
    paraboloid: Paraboloid | None = None


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each method gives one shape of proposal for a component.

    Attributes:
        component: The region.
        basis: The measure's principal axes, if it has any.
        directions: Those of the gradients in the region, if they were measured.
    """

    component: Component
    basis: Array | None
    directions: Directions | None = None

    @cached_property
    def normal(self) -> LowRankNormal:
        """The component's normal, on the coordinate axes if that loses little."""
        return self.component.normal.aligned()

    @property
    def cloud(self) -> Cloud:
        """The points behind the component. Only one that has some is given a shape."""
        return cast(Cloud, self.component.cloud)

    @cached_property
    def mean(self) -> Array:
        """The component's mean, along the gradients if those are known: they have no noise."""
        if self.directions is None:
            return self.component.normal.mean
        return self.normal.held(self.cloud.centre(self.directions.axes), self.normal.mean)

    def _turn(self, leading: Array) -> Turn:
        """Turn to some leading axes, then to the gradients, and then to the principal axes."""
        rows = [leading]
        if self.directions is not None:
            varied = self.directions.axes * np.sqrt(self.directions.shares)[:, None]
            own = np.linalg.qr(leading.T)[0]
            _, sizes, axes = svd(varied - varied @ own @ own.T, full_matrices=False)
            rows.append(axes[sizes > 1e-5])
        if self.basis is not None:
            # An axis that is all but used up would waste a good coordinate on its remainder.
            rows.append(self.basis[((self.basis @ np.vstack(rows).T) ** 2).sum(1) < _USED_UP])
        return Turn(np.vstack(rows)[: leading.shape[1]])

    @cached_property
    def along_mean(self) -> Turn:
        """The turn whose first axis runs along the shift, if there is one."""
        if not self.mean.any() and self.directions:
            return self._turn(self.directions.axes[:1])
        if not self.mean.any() and self.basis is not None:
            return Turn(self.basis)
        return self._turn(unit(self.mean)[None])

    @cached_property
    def along_axes(self) -> Turn:
        """The turn whose leading axes are those that have a scale of their own."""
        plain = len(self.normal.axes) == 1 and not len(self.normal.thin)
        return self.along_mean if plain else self._turn(self.normal.axes)

    def _loc(self, turn: Turn) -> Array:
        loc = turn.pull(self.mean[None])[0][0]
        return np.where(abs(loc) > 1e-9 * abs(loc).max(), loc, 0.0)

    def shifted(self, share: float = 1.0) -> Proposal:
        """Move the nominal law to the mean, or a share of the way there."""
        if len(self.normal.thin):
            return self.scaled()
        if not (self.mean.any() or self.directions or self.basis is not None):
            return Chain(self.mean.size)
        turn = self.along_mean
        return Chain.of(Normal(turn.d, loc=share * self._loc(turn)), turn)

    def nominal(self) -> Proposal:
        """Return the nominal law, on axes that suit this component if a shift can stand for it."""
        return Chain(self.mean.size) if len(self.normal.thin) else self.shifted(0)

    def sheared(self, curved: bool = False) -> Proposal:
        """Bend the first axis along the level sets. The other scales make up for that bending."""
        paraboloid = self.directions and self.directions.paraboloid
        if not paraboloid or len(self.normal.thin):
            return self.curved() if curved else self.shifted()
        turn = self._turn(paraboloid.axes)
        loc, d = self._loc(turn), turn.d
        curvatures, scales = paraboloid.bending(loc[0])
        shear = Shear(d, curvatures)
        y = turn.pull(self.cloud.z)[0]
        first = y[:, 0] - shear.rise(y)
        if curved:
            loc[0], spline = 0, fit_spline(Cloud(first[:, None], self.cloud.weights), d)
            return Chain.of(spline, Normal(d, loc=loc, scale=scales), shear, turn)
        loc[0] = self.cloud.weights @ first
        return Chain.of(Normal(d, loc=loc, scale=scales), shear, turn)

    def scaled(self) -> Proposal:
        """Return a normal with the component's own scales, a little widened."""
        turn, scales = self.along_axes, self.normal.sampler.all_scales
        return Chain.of(Normal(scales.size, loc=self._loc(turn), scale=scales), turn)

    def curved(self) -> Proposal:
        """Fit a smooth density of any shape along each axis that has a scale of its own."""
        turn, normal, cloud = self.along_axes, self.normal, self.cloud
        d = normal.mean.size
        k = min(d if abs(np.log(normal.rest)) > 0.3 else len(normal.axes), MOST_SPLINES)
        axes = turn.push(np.eye(k, d))[0]
        spline = fit_spline(Cloud(cloud.z @ axes.T, cloud.weights), d)
        loc, scales = self._loc(turn), normal.sampler.all_scales.copy()
        loc[:k], scales[:k] = 0, 1
        return Chain.of(spline, Normal(d, loc=loc, scale=scales), turn)
