"""Finding all the regions that hold the integral."""

from dataclasses import dataclass, field, replace

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump
from qmcpy_ais.adaptation.auto.climb import Region, climb, step
from qmcpy_ais.adaptation.auto.scout import LADDER, Strays, Sweep, seeds
from qmcpy_ais.adaptation.auto.study import Study
from qmcpy_ais.adaptation.sample import Sample
from qmcpy_ais.arrays import Mask

_ENOUGH_RATE = 0.012


@dataclass
class Survey:
    """What the pilots of one spell of learning have found.

    Attributes:
        study: Their aim and allowance.
        regions: The regions so far.
        sample: The fair sample that they were last fitted on.
        sweep: The widened points, if any have been drawn.
        fragile: Whether the integrand gave NaN or inf far out.
    """

    study: Study
    regions: list[Region] = field(default_factory=list)
    sample: Sample | None = None
    sweep: Sweep | None = None
    fragile: bool = False

    @property
    def reached(self) -> list[Region]:
        """The regions in which the integrand itself has been seen."""
        return [each for each in self.regions if np.isfinite(each.bump.log_share)]

    def start_from(self, nominal: Sample) -> None:
        """Climb from a sample of the nominal law, unless it shows nothing to go by."""
        hits = self.study.target.is_hit(nominal).sum()
        if hits < 8 + self.study.lab.d // 16 and (
            nominal.guide is None or np.ptp(nominal.guide) == 0
        ):
            return
        origin = Bump.round(np.zeros(self.study.lab.d))
        self.regions, self.sample = (
            step(self.study, nominal, np.zeros(len(nominal)), [origin]),
            nominal,
        )
        if any(region.power < 1 for region in self.regions):
            self.climb([])

    def climb(self, more: list[Bump]) -> None:
        """Climb from the known regions and from some new bumps."""
        # A fifth of the allowance stays for trials, without which nothing that is found is used.
        study = replace(self.study, until=self.study.until - self.study.room // 5)
        regions, sample = climb(study, [each.bump for each in self.regions] + more)
        if sample is not None:
            self.regions, self.sample = regions, sample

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
        target = (
            self.study.target if outputs is None else replace(self.study.target, needed=outputs)
        )
        most, best = 0, None
        for width in LADDER:
            self.sweep = None
            if sweep := self.widen(width, count):
                hits = target.is_hit(sweep.hits).sum()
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
        if len(hits) and not self.reached:
            self.climb(seeds(hits, 1.0, None))

    def follow(self, is_stray: Strays) -> None:
        """Climb from the widened hits that no region explains."""
        assert self.sweep is not None
        width, count = self.sweep.width, self.sweep.count
        # Telling regions apart, and where they lie, takes more hits in more dimensions.
        more = count * ((48 + 2 * self.study.lab.d) / max(is_stray(self.sweep.hits).sum(), 1) - 1)
        self.widen(width, int(min(max(more, 0), self.study.room / 3, 16 * count)))
        strays = self.sweep.hits.take(np.flatnonzero(is_stray(self.sweep.hits)))
        self.climb(seeds(strays, width, self.study.basis))
