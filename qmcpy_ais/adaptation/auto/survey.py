"""Finding all the regions that hold the integral."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump, Cloud
from qmcpy_ais.adaptation.auto.climb import climb, polish, step
from qmcpy_ais.adaptation.auto.design_points import design_points, faces_at
from qmcpy_ais.adaptation.auto.region import Region
from qmcpy_ais.adaptation.auto.scout import LADDER, Strays, Sweep, lone_seeds, seeds
from qmcpy_ais.adaptation.auto.splitting import MOST_REGIONS
from qmcpy_ais.adaptation.auto.study import Study
from qmcpy_ais.adaptation.auto.summits import find_summits, is_peaked
from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import effective_size, normalized

_ENOUGH_RATE = 0.012
_MOST_SEARCHES = 12
_NEGLIGIBLE = 1e-10


@dataclass
class Survey:
    """What the pilots of one spell of learning have found.

    Attributes:
        study: Their aim and allowance.
        regions: The regions so far, and the bumps that are still on their way.
        sweep: The widened points, if any have been drawn.
        fragile: Whether the integrand gave NaN or inf far out.
        peaks: The points of the running stage that contributed the most, and its count.
        missing: The share of the integral that seems to have no bump yet.
    """

    study: Study
    regions: list[Region] = field(default_factory=list)
    sweep: Sweep | None = None
    fragile: bool = False
    peaks: tuple[Sample, int] | None = None
    missing: float = 0.0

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
        """Fair samples, or telling parts of them, with their counts."""
        samples = {id(each.sample): each.sample for each in self.reached()[0] if each.sample}
        swept = [(self.sweep.hits, self.sweep.count)] if self.sweep else []
        peaks = [self.peaks] if self.peaks else []
        return [(sample, len(sample)) for sample in samples.values()] + swept + peaks

    def start_from(self, sample: Sample) -> None:
        """Climb from a stage's own points, unless they show nothing to go by."""
        study, d = self.study, self.study.pilots.d
        if is_peaked(study, sample):
            bumps, ended = find_summits(study.keeping(1 / 2), sample)
            self.climb(Region(bump, near=1) for bump in bumps)
            # A search that has found several modes, or has no budget left, may have missed as much.
            self.missing = float(not ended and (len(bumps) > 1 or study.pilots.remaining < 2**14))
        guided = sample.guide is not None and len(sample) > 0 and np.ptp(sample.guide) > 0
        if not self.reached()[0] and (guided or study.target.is_hit(sample).sum() >= 8 + d // 16):
            self.regions = step(study, Region(Bump.round(np.zeros(d))), sample, [])
            self.climb([])

    def climb(self, more: Iterable[Region]) -> None:
        """Climb from the regions that have yet to settle, and from some new ones."""
        # A fifth of the allowance stays for trials, without which nothing that is found is used.
        self.regions = climb(self.study.keeping(1 / 5), [*self.regions, *more][:MOST_REGIONS])

    def polish(self, count: float) -> None:
        """Spend up to `count` evaluations on better fits of the regions that were reached."""
        regions = self.reached()[0]
        self.regions = polish(self.study, regions, self.study.affordable(count / len(regions)))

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
        most, best = 0, None
        for width in LADDER:
            self.sweep = None
            if sweep := self.widen(width, count):
                hits = int(self.study.target.only(outputs).is_hit(sweep.hits).sum())
                most, best = (hits, sweep) if hits > most else (most, best)
                if hits >= _ENOUGH_RATE * sweep.count:
                    break
        self.sweep = best
        return best is not None

    def explore(self, peaks: Sample, count: int) -> None:
        """Search by widening for each output that no region shows, or close in on its few hits."""
        target, pilots = self.study.target, self.study.pilots
        if pilots.outputs == 1 or pilots.ratio:
            if not self.reached()[0] and self.search(count):
                self.follow(target.is_hit)
        else:
            waiting = target.needed & ~self._shown()
            for _ in range(_MOST_SEARCHES):
                if not (waiting.any() and self.search(count // 2, waiting) and self.sweep):
                    break
                hits = np.isfinite(self.sweep.hits.log_sizes(target.baseline)).sum(1)
                output = int((hits * waiting).argmax())
                self.follow(target.only(output).is_hit, output)
                waiting = waiting & ~self._shown() & ~target.only(output).needed
        if not self.reached()[0]:
            self.climb(map(Region, lone_seeds(peaks.take(target.is_hit(peaks)), 3)))

    def _shown(self) -> Mask:
        """The outputs of which some region's sample has a fair number of effective points."""
        shown = np.zeros(self.study.pilots.outputs, dtype=bool)
        for sample in (region.sample for region in self.reached()[0] if region.sample):
            log_masses = sample.log_sizes(self.study.target.baseline) + sample.log_weight
            seen = np.isfinite(log_masses).any(1)
            shown[seen] |= effective_size(normalized(log_masses[seen])) >= 0.03 * len(sample)
        return shown

    def follow(self, is_stray: Strays, output: int | None = None) -> None:
        """Climb from the widened hits that no region explains."""
        assert self.sweep is not None
        width, count = self.sweep.width, self.sweep.count
        # Telling regions apart, and where they lie, takes more hits in more dimensions.
        enough = 16 + 3 * self.study.pilots.d
        more = count * (enough / max(is_stray(self.sweep.hits).sum(), 1) - 1)
        self.widen(width, int(min(max(more, 0), self.study.room / 3, 16 * count)))
        strays = self.sweep.hits.take(is_stray(self.sweep.hits))
        guided = strays.guide is not None and any(region.is_face for region in self.regions)
        if guided and (faces := faces_at(design_points(self.study, strays.z[:8]))):
            self.climb(faces)
            return
        bumps = seeds(strays, width, self.study.basis)
        if any(bump.rest > 1 for bump in bumps) and any(r.is_face for r in self.regions):
            # Beside a face, hits on all sides are more faces rather than a shell.
            bumps = [bump for bump in bumps if bump.rest <= 1] + lone_seeds(strays, 4)
        self.climb(Region(bump, output) for bump in bumps)
