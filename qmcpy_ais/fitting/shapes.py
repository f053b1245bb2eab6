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
from qmcpy_ais.proposals import Chain, Normal, Proposal, Shear, Turn
from qmcpy_ais.searches.active_subspace import Directions

# The most of an axis that may be used up.
_USED = 0.8


@dataclass(frozen=True, eq=False)
class Shapes:
    """A component, the measure's principal axes, and the directions of the gradients there."""

    component: Component
    basis: Array | None
    directions: Directions | None = None

    @cached_property
    def normal(self) -> LowRankNormal:
        return self.component.normal.aligned()

    @property
    def cloud(self) -> Cloud:
        return cast(Cloud, self.component.cloud)

    @cached_property
    def mean(self) -> Array:
        """Gradients are all but free of noise, so a mean along them is the cleanest."""
        if self.directions is None:
            return self.component.normal.mean
        return self.normal.held(self.cloud.centre(self.directions.axes), self.normal.mean)

    def _turn(self, leading: Array) -> Turn:
        rows = [leading]
        if self.directions is not None:
            varied = self.directions.axes * np.sqrt(self.directions.shares)[:, None]
            own = np.linalg.qr(leading.T)[0]
            _, sizes, axes = np.linalg.svd(varied - varied @ own @ own.T, full_matrices=False)
            rows.append(axes[sizes > 1e-5])
        if self.basis is not None:
            # An axis that is all but used up would waste a good coordinate on its remainder.
            rows.append(self.basis[((self.basis @ np.vstack(rows).T) ** 2).sum(1) < _USED])
        return Turn(np.vstack(rows)[: leading.shape[1]])

    @cached_property
    def along_mean(self) -> Turn:
        """The first axis runs along the shift, if there is one."""
        if not self.mean.any() and self.directions:
            return self._turn(self.directions.axes[:1])
        if not self.mean.any() and self.basis is not None:
            return Turn(self.basis)
        return self._turn(unit(self.mean)[None])

    @cached_property
    def along_axes(self) -> Turn:
        """The leading axes are those that have a scale of their own."""
        plain = len(self.normal.axes) == 1 and not len(self.normal.thin)
        return self.along_mean if plain else self._turn(self.normal.axes)

    def _loc(self, turn: Turn) -> Array:
        loc = turn.pull(self.mean[None])[0][0]
        return np.where(abs(loc) > 1e-9 * abs(loc).max(), loc, 0.0)

    def shifted(self, share: float = 1.0) -> Proposal:
        """The nominal law, moved to the mean or a share of the way."""
        if len(self.normal.thin):
            return self.scaled()
        if not (self.mean.any() or self.directions or self.basis is not None):
            return Chain(self.mean.size)
        turn = self.along_mean
        return Chain.of(Normal(turn.d, loc=share * self._loc(turn)), turn)

    def nominal(self) -> Proposal:
        """The nominal law, on axes that suit this component if a shift can stand for it."""
        return Chain(self.mean.size) if len(self.normal.thin) else self.shifted(0)

    def sheared(self, curved: bool = False) -> Proposal:
        """The first axis follows the level sets, and the other scales make up for its bending."""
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
        """The normal's own scales, a little wider."""
        turn, scales = self.along_axes, self.normal.sampler.all_scales
        return Chain.of(Normal(scales.size, loc=self._loc(turn), scale=scales), turn)

    def curved(self) -> Proposal:
        """A smooth density of any shape along each axis that has a scale of its own."""
        turn, normal, cloud = self.along_axes, self.normal, self.cloud
        d = normal.mean.size
        k = min(d if abs(np.log(normal.rest)) > 0.3 else len(normal.axes), MOST_SPLINES)
        axes = turn.push(np.eye(k, d))[0]
        spline = fit_spline(Cloud(cloud.z @ axes.T, cloud.weights), d)
        loc, scales = self._loc(turn), normal.sampler.all_scales.copy()
        loc[:k], scales[:k] = 0, 1
        return Chain.of(spline, Normal(d, loc=loc, scale=scales), turn)
