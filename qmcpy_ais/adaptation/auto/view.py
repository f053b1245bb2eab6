"""The shapes that a proposal for one region can take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump, Cloud, unit
from qmcpy_ais.adaptation.auto.directions import Directions
from qmcpy_ais.adaptation.auto.region import Region
from qmcpy_ais.adaptation.auto.shapes import MOST_SPLINES, fit_spline, newton_shift
from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals import Chain, Normal, Proposal, Shear, Turn


@dataclass(frozen=True, eq=False)
class View:
    """A region, and what is known of the directions that matter there.

    Attributes:
        region: The points and their bump.
        basis: The measure's principal axes.
        directions: From gradients.
    """

    region: Region
    basis: Array | None
    directions: Directions | None = None

    @cached_property
    def bump(self) -> Bump:
        return self.region.bump.aligned()

    @property
    def cloud(self) -> Cloud:
        assert self.region.cloud is not None
        return self.region.cloud

    @cached_property
    def mean(self) -> Array:
        """Gradients are all but free of noise, so a mean along them is the cleanest."""
        if self.directions is None:
            return self.region.bump.mean
        return self.cloud.centre(self.directions.axes)

    def _turn(self, leading: Array) -> Turn:
        rows = [leading]
        if self.directions is not None:
            varied = self.directions.axes * np.sqrt(self.directions.shares)[:, None]
            own = np.linalg.qr(leading.T)[0]
            _, sizes, axes = np.linalg.svd(varied - varied @ own @ own.T, full_matrices=False)
            rows.append(axes[sizes > 1e-5])
        if self.basis is not None:
            # An axis that is all but used up would waste a good coordinate on its remainder.
            rows.append(self.basis[((self.basis @ np.vstack(rows).T) ** 2).sum(1) < 0.8])
        return Turn(np.vstack(rows)[: leading.shape[1]])

    @cached_property
    def along_mean(self) -> Turn:
        """The first axis runs along the shift, if there is one."""
        if not self.mean.any() and self.directions:
            return self.along_gradients
        if not self.mean.any() and self.basis is not None:
            return Turn(self.basis)
        return self._turn(unit(self.mean)[None])

    @cached_property
    def along_bump(self) -> Turn:
        """The leading axes are those that have a scale of their own."""
        return self.along_mean if len(self.bump.axes) == 1 else self._turn(self.bump.axes)

    @cached_property
    def along_gradients(self) -> Turn:
        """The first axis runs where the integrand is steepest."""
        assert self.directions is not None
        return self._turn(self.directions.axes[:1])

    def _loc(self, turn: Turn) -> Array:
        loc = turn.pull(self.mean[None])[0][0]
        return np.where(abs(loc) > 1e-9 * abs(loc).max(), loc, 0.0)

    @cached_property
    def _least_variance(self) -> float:
        """The length of the shift that minimizes the variance."""
        region, length = self.region, float(np.linalg.norm(self.mean))
        if region.log_size is None or length == 0:
            return length
        y = self.cloud.z @ unit(self.mean)
        log_terms = np.log(self.cloud.weights) + region.log_size
        return float(newton_shift(y[:, None], log_terms, np.array([length]), len(y) / 10)[0])

    def shifted(self, scale: float = 1.0, turn: Turn | None = None) -> Proposal:
        """The shift of least variance, with a scale along the first axis."""
        if not (self.mean.any() or self.directions or self.basis is not None or scale != 1):
            return Chain(self.mean.size)
        turn = turn or self.along_mean
        loc = self._loc(turn) * (self._least_variance / (np.linalg.norm(self.mean) or 1))
        scales = np.append(scale, np.ones(loc.size - 1))
        return Chain.of(Normal(loc.size, loc=loc, scale=scales), turn)

    def sheared(self, curved: bool = False) -> Proposal:
        """The first axis follows the level sets, and the other scales make up for its bending."""
        paraboloid = self.directions and self.directions.paraboloid
        if not paraboloid:
            return self.curved() if curved else self.shifted()
        turn = self._turn(paraboloid.axes)
        loc, d = self._loc(turn), turn.d
        curvatures = np.full(d - 1, paraboloid.rest)
        curvatures[: paraboloid.curvatures.size] = paraboloid.curvatures
        # Where a level set is nearer than its apex, the weights would have no bound.
        curvatures = np.maximum(curvatures, -0.7 / max(loc[0], 1))
        if abs(paraboloid.rest) * np.sqrt(d) < 1e-3:
            curvatures = curvatures[: paraboloid.curvatures.size]
        shear, scales = Shear(d, curvatures), np.ones(d)
        scales[1 : curvatures.size + 1] = (1 + max(loc[0], 0) * curvatures) ** -0.5
        y = turn.pull(self.cloud.z)[0]
        first = y[:, 0] - shear.rise(y)
        if curved:
            loc[0], spline = 0, fit_spline(Cloud(first[:, None], self.cloud.weights), d)
            return Chain.of(spline, Normal(d, loc=loc, scale=scales), shear, turn)
        loc[0] = self.cloud.weights @ first + self._least_variance - np.linalg.norm(self.mean)
        return Chain.of(Normal(d, loc=loc, scale=scales), shear, turn)

    def scaled(self, room: float = 0.4) -> Proposal:
        """The bump's own scales, with `room` for its tails: see `Bump.widened`."""
        turn, scales = self.along_bump, self.bump.widened(room).all_scales
        return Chain.of(Normal(scales.size, loc=self._loc(turn), scale=scales), turn)

    def curved(self) -> Proposal:
        """A smooth density of any shape along each axis that has a scale of its own."""
        turn, bump, cloud = self.along_bump, self.bump, self.cloud
        d = bump.mean.size
        k = min(d if abs(np.log(bump.rest)) > 0.3 else len(bump.axes), MOST_SPLINES)
        axes = turn.push(np.eye(k, d))[0]
        spline = fit_spline(Cloud(cloud.z @ axes.T, cloud.weights), d)
        loc, scales = self._loc(turn), bump.widened().all_scales.copy()
        loc[:k], scales[:k] = 0, 1
        return Chain.of(spline, Normal(d, loc=loc, scale=scales), turn)
