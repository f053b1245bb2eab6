"""Drawing from a fit and refitting, by adaptive multiple importance sampling (Cornuet et al. 2012).

A good effective size can hide a funnel's neck. So the weights are read level by level of the
fit's own depth, and the deep levels count for more than their mass, as in umbrella sampling.
"""

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.subsample import by_priority
from qmcpy_ais.estimation.weights import effective_size, normalized
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.em import MixtureFit, recentred, refit_mixture
from qmcpy_ais.kernels.powers import power_above
from qmcpy_ais.pilots.budget import LEAST_PILOT
from qmcpy_ais.proposals.base import log_sum_exp
from qmcpy_ais.proposals.transport import Transport
from qmcpy_ais.searches.ascents import Surface

# The effective share of its points at which a proposal is hopeless, fair and good.
_HOPELESS, FAIR, _GOOD = 0.01, 1 / 4, 0.6
# A draw has so many points, so many for each dimension and component, or this share of the run's.
# A fit reads as many, or so many.
_POINTS, _PER_DIMENSION, _OF_DONE, _READ = 512, 16, 1 / 16, 3000
# So many draws are pooled, and so many fits made. They gain if the effective share grows by this
# factor, or the mass by so many standard errors.
_POOLED, _MOST_FITS, _GAIN, _GROWTH = 3, 12, 1.15, 1.5
# The variance lies where the fit is too thin. So a point counts more by this power of its weight
# under the fit, of which this is the largest log.
_EMPHASIS, _LOG_MOST = 1 / 2, 5.0
# There are so many levels of depth, a standard deviation apart. One that has so many points gets
# this share of a fit, times its mass to this power. One with this mass matters.
_LEVELS, _LEAST_LEVEL, _UMBRELLA, _TAPER, _SLIGHT = 8, 16, 0.08, 0.1, 0.005
# Its weights are even if they have this part of the usual effective share.
_EVEN = 1 / 2
# A top is new if its weight is so many times the usual, and matters at this share of the mass.
_LOG_NEW, _LOG_NEGLIGIBLE = np.log(4), np.log(1e-6)


class Refitting:
    """A fit in the making, and the points that the next one reads.

    Attributes:
        surface: The target, and what may be spent.
        fit: The latest.
        wide: One to a tempered posterior, for the tails.
        efficiency: The effective share of the last draw.
    """

    def __init__(self, surface: Surface) -> None:
        self.surface, self._rng = surface, surface.budget.pilots.rng()
        self.fit: MixtureFit | None = None
        self.wide: MixtureFit | None = None
        self.efficiency, self._log_mass = 0.0, -np.inf
        self._draws: list[tuple[Transport, Sample]] = []
        self._drawn: MixtureFit | None = None

    def proposal(self) -> Transport:
        assert self.fit
        return self.fit.proposal(self.surface.coordinates, self.wide)

    def join(self, new: MixtureFit) -> None:
        """Add components. All get even masses, until a draw shows better."""
        if old := self.fit:
            new = MixtureFit.of(old.maps + new.maps)._replace(costs=np.append(old.costs, new.costs))
        self.fit = new

    def lacks(self, w: Array, height: float, log_mass: float) -> bool:
        """Whether the fit has far too little density at a top, whose mode has about this mass."""
        fitted = log_sum_exp(self.fit.log_parts(w))[0] if self.fit else -np.inf
        matters = log_mass > self._log_mass + _LOG_NEGLIGIBLE
        usual = self._log_mass - np.log(self.efficiency or 1)
        return bool(matters and height - fitted > usual + _LOG_NEW)

    def draw(self) -> float:
        """Sample the fit, if that is new and there is room. Gives the `efficiency`."""
        budget, pilots = self.surface.budget, self.surface.budget.pilots
        if not self.fit or self.fit is self._drawn:
            return self.efficiency
        wanted = max(_POINTS, self._size, _OF_DONE * pilots.spent)
        if (n := budget.part(1 / 2).affordable(power_above(wanted))) >= LEAST_PILOT:
            sample, self._drawn = pilots.sample(proposal := self.proposal(), n), self.fit
            self._draws = [*self._draws, (proposal, sample)][-_POOLED:]
            logs = budget.target.log_height(sample) + sample.log_weight
            self._log_mass = float(log_sum_exp(logs) - np.log(n))
            self.efficiency = _efficiency(logs) if self._log_mass > -np.inf else 0.0
        return self.efficiency

    def recentre(self) -> float:
        """Move a single normal to the mean while that helps. Gives the `efficiency`."""
        before = _HOPELESS
        while self.fit and _GAIN * before < self.draw() <= _GOOD and self.fit is self._drawn:
            (points, counts, _), before = self._weighed(), self.efficiency
            cloud = Cloud(self.surface.of(points)[0], counts / counts.sum())
            self.fit = recentred(self.fit, cloud) or self.fit
        return self.efficiency

    def improve(self, fits: int = _MOST_FITS) -> None:
        """Draw and refit in turn, until the fit is good or has ceased to gain."""
        best, most, failed = 0.0, -np.inf, 0
        for count in range(fits):
            efficiency = self.draw()
            if self.fit is not self._drawn or not efficiency:
                return
            points, counts, resolved = self._weighed()
            # While the mass grows, the fit is on its way down a neck or along a ridge.
            error = np.sqrt((1 / efficiency - 1) / len(self._draws[-1][1]))
            growing = self._log_mass > most + _GROWTH * error and count > 0
            if efficiency > _GOOD and resolved and not growing:
                return
            failed = 0 if growing or efficiency > _GAIN * best else failed + 1
            # One large weight can overstate a mass, and would hide all growth after it.
            best, most = max(best, efficiency), max(most, self._log_mass - _GROWTH * error)
            self._refit(points, counts, stalled=failed > 0)
            if failed > 1 + (efficiency < FAIR) + (not resolved):
                return

    @property
    def _size(self) -> int:
        assert self.fit
        return _PER_DIMENSION * min(self.surface.budget.pilots.d, 64) * len(self.fit.maps)

    def _weighed(self) -> tuple[Sample, Array, bool]:
        """The last draws' hits and the outliers in the evidence, and how many points each is worth.

        Also whether those weights are even enough at every depth that matters.
        """
        assert self.fit
        target = self.surface.budget.target
        points = Sample.join([sample.take(target.is_hit(sample)) for _, sample in self._draws])
        counts = [np.log(len(own)) - each.log_weight(points.z) for each, own in self._draws]
        logs = target.log_height(points) - log_sum_exp(np.array(counts))
        log_mass, important = log_sum_exp(logs), self.surface.budget.pilots.important
        seen = important.weighed(np.arange(len(important.kept)))
        seen = seen.take(self._log_weights(seen) > log_mass + _LOG_NEW)
        logs = np.append(logs, target.log_height(seen) + seen.log_weight)
        w = self.surface.of(points := Sample.join([points, seen]))[0]
        excess = self._log_weights(points, tailed=False) - log_mass
        weights = _clipped(logs + _EMPHASIS * np.logaddexp(0, excess).clip(max=_LOG_MOST))
        depth = self.fit.main.depth(w)
        depth = depth - depth @ weights
        levels = np.minimum(depth / np.sqrt(depth**2 @ weights + 1e-6), _LEVELS).astype(int)
        resolved, mass, usual = True, 1.0, _efficiency(logs)
        # Uneven weights understate a mass. So they must be even down to a level that is slight.
        for level in range(1, _LEVELS):
            if mass < _SLIGHT or (rows := np.flatnonzero(levels == level)).size < _LEAST_LEVEL:
                resolved &= level == 1 or mass < 3 * _SLIGHT
                break
            above, mass = mass, float(np.exp(log_sum_exp(logs[rows]) - log_mass))
            share = max(weights[rows].sum(), _UMBRELLA * mass**_TAPER)
            weights[rows] = share * _clipped(logs[rows])
            resolved &= _efficiency(logs[rows]) > _EVEN * usual or max(mass, above / 3) < _SLIGHT
        weights /= weights.sum()
        return points, weights * effective_size(weights), resolved

    def _log_weights(self, points: Sample, tailed: bool = True) -> Array:
        assert self.fit
        w, heights = self.surface.of(points)
        return heights - log_sum_exp(self.fit.log_parts(w, tailed))

    def _refit(self, points: Sample, counts: Array, stalled: bool) -> None:
        assert self.fit
        points, counts = points.take(counts > 0), counts[counts > 0]
        most = int(min(2 * counts.sum() + 1, max(_READ, self._size)))
        rows, log_copies = by_priority(counts, most, self._rng.random())
        w, heights = self.surface.of(points.take(rows))
        weights = counts[rows] * np.exp(log_copies)
        cloud = Cloud(w, weights / weights.sum())
        self.fit = refit_mixture(
            cloud, min(counts.sum(), cloud.size), heights, self._rng, self.fit, stalled
        )


def _efficiency(log_weights: Array) -> float:
    return float(effective_size(normalized(log_weights))) / len(log_weights)


def _clipped(log_weights: Array) -> Array:
    """Normalized, with the few largest made equal (Koblents and Míguez 2015)."""
    most = np.sort(log_weights)[-int(np.sqrt(len(log_weights)) / 2) - 1]
    return normalized(np.minimum(log_weights, most))
