"""Looking for what a proposal leaves out: by cheap means first, and by populations behind them.

This search has only the integrand's values to go by. `failure_regions` refines it for a problem
whose points come with a safety margin.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.important_points import LOG_HARMLESS
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimators.moves import MOVES
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import MOST_COMPONENTS, Component, shares_of, starting_at
from qmcpy_ais.fitting.normal import LowRankNormal, fit_slab
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.model.changes import Volume
from qmcpy_ais.pilots.budget import LEAST_PILOT, PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit, Effort, Outliers
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals import Chain
from qmcpy_ais.searches import (
    cross_entropy,
    extrapolation,
    modes,
    outlier_sweeps,
    outward,
    rare_terms,
    smc,
    widening,
)
from qmcpy_ais.searches.leads import are_left_out, at_edges, at_tops

# The fewest points in a sweep during a round of learning.
ROUND_SWEEP = 1024
# Such a sweep takes this share of the evaluations so far, or of the room if that is less.
_FIT_SWEEP_SHARE = 1 / 16
# A sweep beside a stage takes this share of the stage's points.
_STAGE_SWEEP_SHARE = 1 / 32
# The fewest points in such a sweep.
_LEAST_SWEEP = 512
# Its points at each width, when every output has been constant.
_CONSTANT_SWEEP = 128
# A component with this share of the points is as good as the only one.
_DOMINANT_SHARE = 0.9
# Widened outliers may hold more than their extrapolation says, by this much in logs.
_LOG_CAUTION = 2.5
# Clustering needs this many widened hits for each dimension.
_HITS_PER_DIMENSION = 3
# The most points that may be drawn to get those hits.
_MOST_FURTHER_POINTS = 2**14
# The most if they may be a mere tail. It then takes less to weigh them first.
_MOST_POINTS_FOR_TAIL = 2**10
# The most components that outliers start at once.
_MOST_NEW_COMPONENTS = 8
# In up to this many dimensions, a few outliers can spread over their region by tempering.
_SPREADING_DIMENSIONS = 6


def is_sweep_worth_repeating(review: Review, pilots: Pilots) -> bool:
    """Whether a stage has outgrown the shortest sweep, or calls cost nothing of their own."""
    return not pilots.cost.call or _STAGE_SWEEP_SHARE * review.count > _least_sweep(pilots)


def _least_sweep(pilots: Pilots) -> int:
    """Return the fewest points in a sweep. Where calls cost more than points, one stands for two.

    A short run has no other search, so this sets how often it finds a jump with several triggers.
    """
    return _LEAST_SWEEP * (2 if pilots.cost.call else 1)


@dataclass(eq=False)
class Exploration:
    """An exploration is one search. Its points are fresh, so no fit can have flattered itself.

    Attributes:
        budget: What it may spend.
        findings: The components so far, and whether the integrand had to be searched for.
        doubt_means_rare: Whether an estimate in doubt shows that the integrand is rare.
    """

    budget: PilotBudget
    findings: Findings
    doubt_means_rare: ClassVar[bool] = False
    _design_points: list[Array] = field(default_factory=list, init=False)
    _is_steady: bool = field(init=False)

    def __post_init__(self) -> None:
        self._is_steady = self.findings.is_steady

    def from_sample(self, sample: Sample) -> Findings:
        """Return the findings with the leads that a stage's own points give, if there are any."""
        peaked = modes.is_peaked(self.budget, sample)
        leads = modes.beyond(self.budget.part(), sample, []) if peaked else []
        return self._with(leads or self._first_leads(sample))

    def beside_fit(self, limit: DetectionLimit, effort: Effort) -> Findings:
        """Search beyond what a fit of the present round can be trusted to see."""
        size = min(self.budget.pilots.spent, self.budget.room)
        return self.beyond(limit, max(ROUND_SWEEP, power_below(_FIT_SWEEP_SHARE * size)), effort)

    def beside_stage(self, incumbent: Incumbent) -> Findings | None:
        """Search beyond what a stage has seen. Return `None` if there is no room to begin."""
        budget, blank = self.budget, incumbent.blank
        if blank.any() and budget.room < len(outlier_sweeps.BLANK_WIDTHS) * _CONSTANT_SWEEP:
            return None
        least = _CONSTANT_SWEEP if blank.all() else _least_sweep(budget.pilots)
        count = max(power_below(_STAGE_SWEEP_SHARE * incumbent.review.count), least)
        # Where no new fit would pay, outliers are weighed first, since most are of no account.
        may_pay = incumbent.estimator.may_be_beaten(incumbent.review)
        effort = Effort.CHEAP if may_pay else Effort.FULL
        found = self.beyond(incumbent.detection_limit(budget.target), count, effort)
        return replace(found, is_steady=False)

    def beyond(self, limit: DetectionLimit, count: int, effort: Effort) -> Findings:
        """Search beyond a detection limit, with sweeps of `count` points.

        Returns:
            The findings with any leads. They are not `checked` if there may be more regions, which
            the search could not weigh.
        """
        leads = self._leads(limit, count, effort if self._vacancies else Effort.LAST)
        # What a lead has hidden may show once a component covers that.
        is_steady = self._is_steady and not leads
        return replace(self._with(leads or []), checked=leads is not None, is_steady=is_steady)

    def _with(self, leads: list[Component]) -> Findings:
        return replace(self.findings, leads=tuple(leads)).with_design_points(self._design_points)

    def _first_leads(self, sample: Sample) -> list[Component]:
        return self._first_step(sample) if self._has_enough_hits(sample) else []

    def _has_enough_hits(self, sample: Sample) -> bool:
        # In very many dimensions few points are kept, and that must not make the integrand rare.
        wanted = LEAST_HITS + min(self.budget.pilots.d // 16, len(sample) // 2)
        return bool(self.budget.target.is_hit(sample).sum() >= wanted)

    def _first_step(self, sample: Sample) -> list[Component]:
        nominal = Component(LowRankNormal.round(np.zeros(self.budget.pilots.d)))
        return cross_entropy.step(self.budget, nominal, sample, [])

    def _leads(self, limit: DetectionLimit, count: int, effort: Effort) -> list[Component] | None:
        """Return the components to add, or `None` if the search had no room to end."""
        pilots = self.budget.pilots
        outliers = limit.outliers(pilots) if effort == Effort.CHEAP else None
        if outliers and len(outliers.points) >= LEAST_HITS + pilots.d:
            return self._at(outliers, effort)
        for part in limit.parts():
            if found := self._widen(part, count, effort):
                return found
        if self._is_peaked and self._vacancies and (found := self._modes_beyond(limit, count)):
            return found if effort < Effort.LAST else None
        outliers = limit.outliers(pilots)
        # One region, and nothing seen beside it, needs no population.
        unconfirmed = effort > Effort.CHEAP if outliers else len(self.findings.components) != 1
        if unconfirmed and self._leads_populations:
            checked_otherwise = self._sweeps_suffice(count) or not self._has_several_regions(limit)
            ended = self._from_nominal() or checked_otherwise
            outliers = limit.outliers(pilots)
            if not ended and (effort == Effort.LAST or not outliers):
                return None
        return self._at(outliers, effort) if outliers and effort < Effort.LAST else []

    @property
    def _vacancies(self) -> int:
        return MOST_COMPONENTS - len(self.findings.components)

    @property
    def _is_peaked(self) -> bool:
        """Whether further regions would be peaks, which ascents can find."""
        peaks = (each.normal.is_peak for each in self.findings.components)
        return not self.findings.rare and any(peaks)

    @property
    def _leads_populations(self) -> bool:
        """Whether the integrand shows a population the way from the nominal law to all its mass."""
        return self._is_peaked

    def _sweeps_suffice(self, count: int) -> bool:
        """Whether the sweeps are a check in themselves, should a population not arrive."""
        return False

    def _bridge(self) -> smc.Levels | smc.Tempering:
        """Return the densities that lead a population from the nominal law to the integrand."""
        return smc.Tempering(self.budget.target.log_height)

    def _has_several_regions(self, limit: DetectionLimit) -> bool:
        known = self.findings.components
        return bool(known) and shares_of(known, limit.target.counted)[0] < _DOMINANT_SHARE

    def _nominal(self, count: int) -> Sample | None:
        n = self.budget.part().affordable(count)
        pilots = self.budget.pilots
        return pilots.sample(Chain(pilots.d), n) if n >= LEAST_PILOT else None

    def _modes_beyond(self, limit: DetectionLimit, count: int) -> list[Component]:
        """Return the peaks that ascents find, and any broad mode whose top is an outlier.

        Each ascent may end at another place on a wall, and a list of those would have no end.
        """
        if not (sample := self._nominal(max(modes.BASINS, count))):
            return []
        found = modes.beyond(self.budget.part(), sample, self.findings.components)
        is_left_out = are_left_out(self.budget, found, limit)
        return [each for k, each in enumerate(found) if each.normal.is_peak or is_left_out[k]]

    def _from_nominal(self) -> bool:
        """Lead a population from the nominal law to the integrand, and say whether it arrived."""
        if not (sample := self._nominal(smc.chains(self.budget) * MOVES)):
            return False
        start = smc.Population.of(self._bridge(), sample, len(sample))
        end = start.evolved(self.budget)
        if end is not start:
            self.budget.pilots.record(end.weighed())
        return not end.t

    def _widen(self, limit: DetectionLimit, count: int, effort: Effort) -> list[Component]:
        """Sweep with widened normals, and follow the outliers that their weights cannot judge."""
        # Unless the search is cheap, half of its room is kept for a last population.
        budget = self.budget if effort == Effort.CHEAP else self.budget.part()
        d, rare = budget.pilots.d, self.findings.rare
        width = outlier_sweeps.width_for(budget, limit)
        may_have_corners = rare and d > 2 and not limit.is_blank
        sweeps = []
        # A corner is hit less often than a half-space of its mass, and needs a wider sweep.
        for rung in widening.ladder(width, 2 if may_have_corners else 1):
            lenient = limit.widened(rung) if rare else limit
            swept, sweep = outlier_sweeps.search(budget, lenient, rung, count)
            is_weighed = extrapolation.is_conclusive(d, swept.width) or self._is_harmless(swept)
            if not is_weighed and (found := self._follow(budget, swept, limit, lenient, effort)):
                return found
            sweeps.append(sweep)
        found = self._behind_misses(budget, limit, sweeps[0])
        return found if effort < Effort.LAST else []

    def _behind_misses(
        self, budget: PilotBudget, limit: DetectionLimit, sweep: widening.Sweep
    ) -> list[Component]:
        """Record what a sweep would seldom hit, but the values lead to. Return any leads."""
        is_volume, known = isinstance(budget.pilots.space, Volume), self.findings.components
        if self._is_steady or (limit.is_blank and not is_volume):
            return []
        if is_volume:
            self._is_steady = True
            starts = outward.step_outward(budget.part(), limit)
            # An ascent soon shortens a step that is too long, but one far too short gains nothing.
            scale = float(np.median(abs(starts))) if len(starts) else None
            return at_tops(self.budget, starts, limit, known, scale)
        suspects = rare_terms.search(budget, limit, sweep, known)
        self._is_steady = suspects.are_harmless
        found = at_tops(self.budget, suspects.on_peaks, limit, known)
        aimed = replace(limit, target=replace(limit.target, counted=suspects.outputs))
        return found + at_edges(budget.part(), suspects.behind_edges, aimed, known)

    def _follow(
        self,
        budget: PilotBudget,
        swept: smc.Population,
        limit: DetectionLimit,
        lenient: DetectionLimit,
        effort: Effort,
    ) -> list[Component]:
        """Find leads from the outliers of a sweep, or else weigh those for the important points."""
        may_be_tail = not (self.findings.rare or self._is_peaked or limit.is_blank)
        if may_be_tail:
            # The tail of a known region needs no component, but the interval must hold it.
            tail = extrapolation.extrapolated(swept)
            if limit.tames(tail, _LOG_CAUTION, budget.pilots.spent):
                budget.pilots.record(tail)
                return []
        known = self.findings.components
        if effort < Effort.LAST and (found := at_edges(budget, swept.points, limit, known)):
            return found
        most = _MOST_POINTS_FOR_TAIL if may_be_tail else _MOST_FURTHER_POINTS
        if effort == Effort.CHEAP and (found := self._at_clusters(swept, lenient, most)):
            return found
        # A few hits of a thin region cannot move. They wait among the important points for more.
        if not limit.is_blank or len(swept.points) >= LEAST_HITS:
            self._narrow(budget, swept)
        return []

    def _narrow(self, budget: PilotBudget, swept: smc.Population) -> None:
        """Narrow widened outliers until they prove harmless or their mass is known; record them."""
        end = swept.evolved(budget, self._is_harmless)
        budget.pilots.record(extrapolation.weighed_or_extrapolated(end))

    def _is_harmless(self, swept: smc.Population) -> bool:
        """Whether the outliers of a sweep hold too little to matter.

        A corner or a band holds more than it seems to, and the more so the rarer the integrand.
        """
        log_caution = _LOG_CAUTION + (self._depth**2 / 2 if self.findings.rare else 0)
        return not len(swept.points) or extrapolation.log_guess(swept) < LOG_HARMLESS - log_caution

    @property
    def _depth(self) -> float:
        """How many standard deviations out a region may lie, for `_is_harmless`."""
        known = self.findings.components
        return float(np.linalg.norm(known[0].normal.mean)) if known else np.inf

    def _at_clusters(
        self, swept: smc.Population, limit: DetectionLimit, most: int = _MOST_FURTHER_POINTS
    ) -> list[Component]:
        """Return a component for each cluster of widened outliers, if `most` points give enough."""
        budget, z = self.budget, swept.points.z
        rate = np.exp(swept.log_mass)
        wanted = 2 * LEAST_HITS + _HITS_PER_DIMENSION * z.shape[1]
        more = int(np.clip((wanted - len(z)) / rate, 0, min(budget.room / 2, most)))
        if len(z) + more * rate < wanted / 4:
            return []
        z = np.vstack([z, outlier_sweeps.further(budget, limit, swept.width, more).points.z])
        if len(z) < LEAST_HITS:
            return []
        return starting_at(Cloud.even(z), self._vacancies, budget.basis, swept.width)

    def _at(self, outliers: Outliers, effort: Effort) -> list[Component]:
        """Return components that would cover some outliers."""
        budget = self.budget.part()
        found = at_edges(budget, outliers.points, outliers.limit, self.findings.components)
        return found or self._clustered(budget, outliers, effort, [], len(outliers.points))

    def _clustered(
        self,
        budget: PilotBudget,
        outliers: Outliers,
        effort: Effort,
        found: list[Component],
        count: int,
    ) -> list[Component]:
        """Add components for the outliers that those `found` have left of `count` in all."""
        d = budget.pilots.d
        if slab := fit_slab(outliers.points.z):
            return [*found, Component(slab)]
        cloud = outliers.cloud()
        if d <= _SPREADING_DIMENSIONS and cloud.size < LEAST_HITS + d:
            bridge = smc.Tempering(outliers.limit.log_outliers)
            start = smc.Population.of(bridge, outliers.points, count)
            cloud = Cloud.even(start.evolved(budget).points.z)
        elif not self.findings.components and count < LEAST_HITS:
            return found
        most = min(self._vacancies - len(found), _MOST_NEW_COMPONENTS)
        new = starting_at(cloud, most, budget.basis)
        tested = [] if effort == Effort.CHEAP else new[: budget.room]
        means = np.array([each.normal.mean for each in tested])
        if tested and not budget.target.is_hit(budget.probe(means)).all():
            # Many regions show no valley, and their mean is in none. Single hits are in one each.
            new += [Component(LowRankNormal.round(hit)) for hit in cloud.z[: most - len(new)]]
        return found + new
