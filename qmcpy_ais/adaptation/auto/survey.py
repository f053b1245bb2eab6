"""Finding all the regions that hold the integral."""

from dataclasses import dataclass, field, replace

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump, Cloud
from qmcpy_ais.adaptation.auto.climb import Region, climb, merged, polish, step
from qmcpy_ais.adaptation.auto.regions import MOST_REGIONS
from qmcpy_ais.adaptation.auto.scout import LADDER, Strays, Sweep, seeds
from qmcpy_ais.adaptation.auto.study import Study
from qmcpy_ais.adaptation.auto.summits import find_summits, is_peaked
from qmcpy_ais.adaptation.sample import Sample
from qmcpy_ais.adaptation.weights import normalized
from qmcpy_ais.arrays import Array, Mask

_ENOUGH_RATE = 0.012
_NEGLIGIBLE = 1e-10


@dataclass
class Survey:
    """What the pilots of one spell of learning have found.

    Attributes:
        study: Their aim and allowance.
        regions: The regions so far, and the bumps that are still on their way.
        sweep: The widened points, if any have been drawn.
        fragile: Whether the integrand gave NaN or inf far out.
    """

    study: Study
    regions: list[Region] = field(default_factory=list)
    sweep: Sweep | None = None
    fragile: bool = False

    def reached(self) -> tuple[list[Region], Array]:
        """The regions that hold some of the integral, the largest first, and their shares.

        A region's share is its largest in any output.
        """
        seen = [region for region in self.regions if region.log_masses is not None]
        if not seen:
            return [], np.zeros(0)
        log_masses = np.array([region.log_masses for region in seen]).T
        shares = normalized(log_masses[np.isfinite(log_masses).any(1)]).max(0)
        order = [k for k in np.argsort(-shares, kind="stable") if shares[k] > _NEGLIGIBLE]
        return [seen[k] for k in order], shares[order]

    def whole_cloud(self) -> Cloud:
        """The points of all regions, each region weighing its share."""
        regions, shares = self.reached()
        clouds = [region.cloud for region in regions if region.cloud]
        weights = [share * cloud.weights for share, cloud in zip(shares, clouds, strict=True)]
        return Cloud(np.vstack([cloud.z for cloud in clouds]), np.hstack(weights) / shares.sum())

    def evidence(self) -> list[tuple[Sample, int]]:
        """Fair samples, or the hits among them, with their counts."""
        samples = {id(each.sample): each.sample for each in self.reached()[0] if each.sample}
        swept = [(self.sweep.hits, self.sweep.count)] if self.sweep else []
        return [(sample, len(sample)) for sample in samples.values()] + swept

    def start_from(self, sample: Sample) -> None:
        """Climb from a stage's own points, unless they show nothing to go by."""
        d = self.study.lab.d
        if is_peaked(self.study, sample):
            self.climb(
                find_summits(
                    replace(self.study, until=self.study.until - self.study.room // 2), sample
                )
            )
            if self.reached()[0]:
                return
        guided = sample.guide is not None and len(sample) > 0 and np.ptp(sample.guide) > 0
        if guided or self.study.target.is_hit(sample).sum() >= 8 + d // 16:
            self.regions = step(self.study, Region(Bump.round(np.zeros(d))), sample, MOST_REGIONS)
            self.climb([])

    def climb(self, more: list[Bump]) -> None:
        """Climb from the bumps that have yet to settle, and from some new ones."""
        # A fifth of the allowance stays for trials, without which nothing that is found is used.
        study = replace(self.study, until=self.study.until - self.study.room // 5)
        self.regions = climb(study, [*self.regions, *map(Region, more)][:MOST_REGIONS])

    def polish(self, count: float) -> None:
        """Spend up to `count` evaluations on better fits of the regions that were reached."""
        regions = self.reached()[0]
        n, most = self.study.affordable(count / len(regions)), MOST_REGIONS // len(regions)
        parts = [part for region in regions for part in polish(self.study, region, n, most)]
        self.regions = merged(parts, self.study)

    def widen(self, width: float, count: int) -> Sweep | None:
        """Draw widened points, if there is room."""
        if self.study.affordable(count) < 64:
            return None
        sweep = Sweep.run(self.study, width, count)
        self.fragile |= sweep.hits.invalid > 0
        self.sweep = self.sweep + sweep if self.sweep and self.sweep.width == width else sweep
        return self.sweep

    def search(self, count: int, outputs: Mask | None = None) -> bool:
        """Try width after width until some outputs show themselves, and keep the best sweep."""
        target = self.study.target
        target = target if outputs is None else replace(target, needed=outputs)
        most, best = 0, None
        for width in LADDER:
            self.sweep = None
            if sweep := self.widen(width, count):
                hits = int(target.is_hit(sweep.hits).sum())
                most, best = (hits, sweep) if hits > most else (most, best)
                if hits >= _ENOUGH_RATE * sweep.count:
                    break
        self.sweep = best
        return best is not None

    def explore(self, peaks: Sample, count: int) -> None:
        """With no region known: search by widening, or else close in on the stage's few hits."""
        if self.search(count):
            self.follow(self.study.target.is_hit)
        hits = peaks.take(np.flatnonzero(self.study.target.is_hit(peaks)))
        if len(hits) and not self.reached()[0]:
            self.climb(seeds(hits, 1.0, None))

    def follow(self, is_stray: Strays) -> None:
        """Climb from the widened hits that no region explains."""
        assert self.sweep is not None
        width, count = self.sweep.width, self.sweep.count
        # Telling regions apart, and where they lie, takes more hits in more dimensions.
        more = count * ((16 + 3 * self.study.lab.d) / max(is_stray(self.sweep.hits).sum(), 1) - 1)
        self.widen(width, int(min(max(more, 0), self.study.room / 3, 16 * count)))
        strays = self.sweep.hits.take(np.flatnonzero(is_stray(self.sweep.hits)))
        self.climb(seeds(strays, width, self.study.basis))
