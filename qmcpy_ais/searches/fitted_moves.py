"""Moves of a tempered population in the noise of a mixture that is fitted at each stage.

Where that fits, a fresh draw is accepted. Where it does not, a short step is still one along the
ridge or down the funnel (Parno and Marzouk 2018).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimators.moves import moved
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.em import MixtureFit, fit_mixture
from qmcpy_ais.proposals.base import log_normal_density, log_sum_exp
from qmcpy_ais.proposals.transport import Coordinates

# A state of a chain is worth this share of an independent point.
WORTH = 1 / 2


@dataclass(frozen=True, eq=False)
class FittedMoves:
    """A population's `Mover`."""

    coordinates: Coordinates
    fit: MixtureFit
    moves: ClassVar[tuple[str, ...]] = ("draw", "step", "difference", "coordinates")

    def refitted(self, cloud: Cloud, rng: Generator) -> "FittedMoves":
        cloud = Cloud(self.coordinates.of(cloud.z)[0], cloud.weights).thinned(len(cloud.z) // 2)
        fit = fit_mixture(cloud, WORTH * cloud.size, rng)
        return FittedMoves(self.coordinates, fit or self.fit)

    def moved(self, z: Array, move: str, step: float, rng: Generator) -> tuple[Array, Array]:
        if move == "difference":  # a population with few ancestors is fitted far too closely
            return moved(z, move, step, rng)
        if move == "draw":
            proposal = self.fit.proposal(self.coordinates)
            y = proposal.draw(rng.standard_normal(z.shape))
            return y, np.subtract(*np.split(proposal.log_weight(np.vstack([y, z])), 2))
        # With a component drawn by its share in the point, the move is reversible for the mixture.
        w, parts, before = self._weighed(z)
        chosen = (parts + rng.gumbel(size=parts.shape)).argmax(0)
        y = np.empty_like(w)
        for k in np.unique(chosen):
            noise = self.fit.maps[k].pull(w[chosen == k])[0]
            y[chosen == k] = self.fit.maps[k].push(moved(noise, move, step, rng)[0])
        y = self.coordinates.back(y)[0]
        return y, self._weighed(y)[2] - before

    def _weighed(self, z: Array) -> tuple[Array, Array, Array]:
        w, log_slope = self.coordinates.of(z)
        parts = self.fit.log_parts(w, tailed=False)
        return w, parts, log_normal_density(z) - log_slope - log_sum_exp(parts)
