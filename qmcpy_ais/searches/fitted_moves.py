"""Move a tempered population in the noise of a mixture that is fitted anew at each stage.

This is transport map Markov chain Monte Carlo (Parno and Marzouk 2018). Where the mixture fits, a
fresh draw from it is accepted. Where it does not, a short step in its noise still runs along the
ridge or down the funnel.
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

# A state of a Markov chain is worth this share of an independent point.
_WORTH_OF_A_STATE = 1 / 2


@dataclass(frozen=True, eq=False)
class FittedMoves:
    """This proposes the moves of a population's Markov chains, through a fitted mixture.

    Attributes:
        coordinates: The coordinates in which the mixture is fitted.
        fit: The mixture.
        moves: The names of the moves that `moved` can make.
    """

    coordinates: Coordinates
    fit: MixtureFit
    moves: ClassVar[tuple[str, ...]] = ("draw", "step", "difference", "coordinates")

    def refitted(self, cloud: Cloud, rng: Generator) -> "FittedMoves":
        """Return moves fitted to half of a cloud's points. The old fit stays if they bear none."""
        cloud = Cloud(self.coordinates.of(cloud.z)[0], cloud.weights).thinned(len(cloud.z) // 2)
        fit = fit_mixture(cloud, _WORTH_OF_A_STATE * cloud.size, rng)
        return FittedMoves(self.coordinates, fit or self.fit)

    def moved(self, z: Array, move: str, step: float, rng: Generator) -> tuple[Array, Array]:
        """Propose a new point for each row of `z`, by the named move with the step size `step`.

        Returns:
            The new points, and the log of each Metropolis–Hastings ratio for the standard normal
            law. The caller adds the part that comes from its target.
        """
        if move == "difference":
            # This move ignores the fit, which is far too close to a population with few ancestors.
            return moved(z, move, step, rng)
        if move == "draw":
            proposal = self.fit.proposal(self.coordinates)
            y = proposal.draw(rng.standard_normal(z.shape))
            after, before = np.split(proposal.log_weight(np.vstack([y, z])), 2)
            return y, after - before
        # Each point draws a component by its share in the point, through Gumbel's trick. That makes
        # the move reversible for the mixture.
        w, log_parts, before = self._weighed(z)
        chosen = (log_parts + rng.gumbel(size=log_parts.shape)).argmax(0)
        y = np.empty_like(w)
        for k in np.unique(chosen):
            noise = self.fit.maps[k].pull(w[chosen == k])[0]
            y[chosen == k] = self.fit.maps[k].push(moved(noise, move, step, rng)[0])
        y = self.coordinates.back(y)[0]
        _, _, after = self._weighed(y)
        return y, after - before

    def _weighed(self, z: Array) -> tuple[Array, Array, Array]:
        """Weigh some points under the mixture, without its t tails.

        Returns:
            The points in the fit's coordinates, `MixtureFit.log_parts` there, and the log of the
            standard normal density over the mixture's.
        """
        w, log_slope = self.coordinates.of(z)
        log_parts = self.fit.log_parts(w, tailed=False)
        return w, log_parts, log_normal_density(z) - log_slope - log_sum_exp(log_parts)
