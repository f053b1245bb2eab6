"""Looking for what a proposal leaves out: by cheap means first, and by populations behind them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from qmcpy_ais.estimation.important_points import LOG_HARMLESS
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.estimators.moves import MOVES
from qmcpy_ais.fitting import components as parts
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import Component
from qmcpy_ais.fitting.normal import LowRankNormal, fit_slab
from qmcpy_ais.pilots.budget import LEAST_PILOT, PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit, Outliers
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals import Chain
from qmcpy_ais.searches import modes, widening
from qmcpy_ais.searches import smc as population
from qmcpy_ais.searches.cross_entropy import step
from qmcpy_ais.searches.form import design_points

# An event this likely needs no design point. A component with this share is as good as all.
_COMMON, _ALL = 0.1, 0.9
# Widened outliers may hold so many times more than their extrapolation, in logs.
_LOG_CAUTION = 2.5
# Clusters take so many widened hits for each dimension, which may cost so many points.
_HITS_PER_DIMENSION, _MOST_MORE = 3, 2**14
# Outliers start so many components at once. One of them can spread in so many dimensions.
_MOST_NEW, _MOST_SPREAD = 8, 6


class Effort(IntEnum):
    """How far a search goes."""

    CHEAP = 0  # it returns as soon as it has a place to start a component
    FULL = 1  # populations find the places
    LAST = 2  # the same, but all that they find stays in the evidence


def first_components(budget: PilotBudget, sample: Sample) -> list[Component]:
    """Those that a stage's own points lead to, if any."""
    d, hits, half = budget.pilots.d, budget.target.is_hit(sample).sum(), budget.part(1 / 2)
    if modes.is_peaked(budget, sample) and (found := modes.beyond(half, sample, [])):
        return found
    # In very many dimensions few points are kept, and that must not make the integrand seem rare.
    enough = hits >= LEAST_HITS + min(d // 16, len(sample) // 2)
    if sample.safety_margin is not None and hits < _COMMON * len(sample):
        nearest = sample.z[np.argsort(sample.safety_margin, kind="stable")]
        found, _, lost = design_points(half, nearest, [])
        if found and (lost is None or not enough):
            return found
        enough = True  # levels of the limit state stand in for hits
    return step(budget, Component(LowRankNormal.round(np.zeros(d))), sample, []) if enough else []


@dataclass(frozen=True, eq=False)
class Exploration:
    """One search, on fresh points, so that no fit can have flattered itself."""

    budget: PilotBudget  # what it may spend
    limit: DetectionLimit  # what is seen without it
    known: Sequence[Component]  # the components so far
    count: int  # the points of a sweep
    rare: bool  # whether the integrand had to be searched for

    def run(self, effort: Effort) -> list[Component] | None:
        """Components to add; `None` if there may be more regions, which it could not weigh."""
        pilots, target = self.budget.pilots, self.limit.target
        effort = effort if self._vacant else Effort.LAST
        outliers = self.limit.outliers(pilots) if effort == Effort.CHEAP else None
        if outliers and len(outliers.points) >= LEAST_HITS + pilots.d:
            return self._at(outliers, effort)
        for part in self.limit.parts():
            if found := self._widen(part, effort):
                return found
        sample = self._peaked and self._vacant and self._nominal(max(modes.BASINS, self.count))
        if sample and (found := self._modes_beyond(sample)):
            return found if effort < Effort.LAST else None
        outliers = self.limit.outliers(pilots)
        # One region, and nothing seen beside it, needs no population.
        unconfirmed = effort > Effort.CHEAP if outliers else len(self.known) != 1
        if unconfirmed and (self._has_limit_state or self._peaked):
            # Beside an event, sweeps of full length are a check too.
            swept = self._has_limit_state and self.budget.room >= self.count
            several = self.known and parts.shares_of(self.known, target.counted)[0] < _ALL
            ended = self._from_nominal() or swept or not several
            outliers = self.limit.outliers(pilots)
            if not ended and (effort == Effort.LAST or not outliers):
                return None
        return self._at(outliers, effort) if outliers and effort < Effort.LAST else []

    @property
    def _vacant(self) -> int:
        return parts.MOST_COMPONENTS - len(self.known)

    @property
    def _has_limit_state(self) -> bool:
        return self.budget.pilots.important.kept.points.safety_margin is not None

    @property
    def _peaked(self) -> bool:
        if self._has_limit_state or self.rare:
            return False
        return any(each.normal.is_peak for each in self.known)

    def _nominal(self, count: int) -> Sample | None:
        n, pilots = self.budget.part(1 / 2).affordable(count), self.budget.pilots
        return pilots.sample(Chain(pilots.d), n) if n >= LEAST_PILOT else None

    def _modes_beyond(self, sample: Sample) -> list[Component]:
        """The peaks that ascents find, and any broad mode whose top the proposal leaves out.

        Each ascent may end at another place on a wall, and a list of those would have no end.
        """
        found = modes.beyond(self.budget.part(1 / 2), sample, self.known)
        if not 0 < len(found) <= self.budget.room:
            return found
        tops = self.budget.probe(np.array([each.normal.mean for each in found]))
        left_out = self.limit.log_outliers(tops) > -np.inf
        return [each for k, each in enumerate(found) if each.normal.is_peak or left_out[k]]

    def _from_nominal(self) -> bool:
        """Lead a population from the nominal law to the whole integrand. Did it get there?"""
        budget = self.budget
        tempering = population.Tempering(budget.target.log_height)
        bridge = population.Levels() if self._has_limit_state else tempering
        if not (sample := self._nominal(population.chains(budget) * MOVES)):
            return False
        start = population.Population.of(bridge, sample, len(sample))
        end = start.evolved(budget)
        if end is not start:
            budget.pilots.record(end.weighed())
        return not end.t

    def _widen(self, limit: DetectionLimit, effort: Effort) -> list[Component]:
        """Sweep, and follow the outliers that their weights cannot judge."""
        budget = self.budget.part(1 / 2 if effort else 1)  # the rest is for a last population
        d, width = budget.pilots.d, widening.width_for(budget, limit)
        if effort == Effort.CHEAP and not (self.rare or widening.is_conclusive(d, width)):
            widening.widen_coordinates(budget, limit)
        for factor in (1, widening.WIDER) if self.rare and d > 2 and not limit.is_blank else (1,):
            lenient = limit.widened(factor * width) if self.rare else limit
            swept = widening.search(budget, lenient, factor * width, self.count)
            if widening.is_conclusive(d, swept.width) or self._is_harmless(swept):
                continue
            if not (self.rare or self._has_limit_state or self._peaked or limit.is_blank):
                # The tail of a known region needs no component, but the interval must hold it.
                tail = widening.extrapolated(swept)
                if limit.tames(tail, _LOG_CAUTION, budget.pilots.spent):
                    budget.pilots.record(tail)
                    continue
            if self._has_limit_state:
                z = swept.points.z
                z = z[np.argsort(-limit.value_range.proposal.log_weight(z))]
                found, _, lost = design_points(budget, z, self.known)
                if effort < Effort.LAST and (found or (lost and effort == Effort.CHEAP)):
                    return found or lost or []
            if effort == Effort.CHEAP and (found := self._at_clusters(swept, lenient)):
                return found
            # A few hits of a thin region cannot move. They wait in the evidence for more.
            if self._has_limit_state or not limit.is_blank or len(swept.points) >= LEAST_HITS:
                end = swept.evolved(budget, self._is_harmless)
                budget.pilots.record(widening.extrapolated(end) if end.t else end.weighed())
        return []

    def _is_harmless(self, swept: population.Population) -> bool:
        """A corner or a band holds more than it seems to, and the more so the rarer the event."""
        bare = self.known and not self._has_limit_state
        depth = np.linalg.norm(self.known[0].normal.mean) if bare else np.inf
        log_caution = _LOG_CAUTION + (depth**2 / 2 if self.rare else 0)
        return not len(swept.points) or widening.log_guess(swept) < LOG_HARMLESS - log_caution

    def _at_clusters(self, swept: population.Population, limit: DetectionLimit) -> list[Component]:
        """A component for each cluster of widened outliers, if enough of them can be had."""
        budget, z, rate = self.budget, swept.points.z, np.exp(swept.log_mass)
        wanted = 2 * LEAST_HITS + _HITS_PER_DIMENSION * z.shape[1]
        more = int(np.clip((wanted - len(z)) / rate, 0, min(budget.room / 2, _MOST_MORE)))
        if len(z) + more * rate < wanted / 4:
            return []
        z = np.vstack([z, widening.sweep(budget, limit, swept.width, more).points.z])
        if len(z) < LEAST_HITS:
            return []
        return parts.starting_at(Cloud.even(z), self._vacant, budget.basis, swept.width)

    def _at(self, outliers: Outliers, effort: Effort) -> list[Component]:
        """Components by gradients if they lead anywhere new, and for the rest by clustering."""
        budget, d, z = self.budget.part(1 / 2), self.budget.pilots.d, outliers.points.z
        found, beyond, _ = design_points(budget, z[: len(z) * self._has_limit_state], self.known)
        if found and normalized(outliers.log_masses) @ beyond > 1 / 2:
            return found
        outliers = outliers.take(~beyond) if found else outliers
        if slab := fit_slab(outliers.points.z):
            return [*found, Component(slab)]
        cloud = outliers.cloud()
        if d <= _MOST_SPREAD and cloud.size < LEAST_HITS + d:
            bridge = population.Tempering(outliers.limit.log_outliers)
            start = population.Population.of(bridge, outliers.points, len(z))
            cloud = Cloud.even(start.evolved(budget).points.z)
        elif not self.known and len(z) < LEAST_HITS:
            return found
        most = min(self._vacant - len(found), _MOST_NEW)
        new = parts.starting_at(cloud, most, budget.basis)
        means = np.array([each.normal.mean for each in new[: budget.room * bool(effort)]])
        if len(means) and not budget.target.is_hit(budget.probe(means)).all():
            # Many regions show no valley, and their mean is in none. Single hits are in one each.
            new += [Component(LowRankNormal.round(hit)) for hit in cloud.z[: most - len(new)]]
        return found + new
