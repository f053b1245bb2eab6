"""Which points a proposal leaves out, and whether they matter."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.important_points import ValueRange, log_harm
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import tempered
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.pilots.protocol import HALF_WIDTH, USUAL_RATE, Pilots
from qmcpy_ais.pilots.target import Target

# A point is an outlier if its weighted value would be so many times the usual ones.
LOG_APART = np.log(4)
# Outliers are left to sampling if that takes less than so many times the evaluations so far.
_TAMED = 3
# Fits read so many at most.
_MOST_OUTLIERS = 1024
# Finite, and beyond any log of a float. It makes every hit of a blank output matter.
_FAR = 1e4


@dataclass(frozen=True, eq=False)
class DetectionLimit:
    """What sampling from a proposal can be trusted to see. Arrays have an entry for each output."""

    target: Target  # the outputs that count
    value_range: ValueRange  # the proposal, and the values that it has met
    log_usual: Array  # log of its large but usual weighted values; -inf if it has had no hit
    log_tolerance: Array  # log of the error allowed

    @cached_property
    def is_blank(self) -> bool:
        """Whether no output that counts has shown a value."""
        return not np.isfinite(self.log_usual[self.target.counted]).any()

    def parts(self) -> Iterator["DetectionLimit"]:
        """One for the outputs that have shown no value, and one for the others."""
        blank = ~np.isfinite(self.log_usual)
        if not blank.any():
            yield self
            return
        for counted in (self.target.counted & blank, self.target.counted & ~blank):
            if counted.any():
                yield replace(self, target=replace(self.target, counted=counted))

    def widened(self, width: float) -> "DetectionLimit":
        """For points of a widened normal, which magnify the noise of a fit in its log-weights."""
        return replace(self, log_usual=self.log_usual + (width - 1) * LOG_APART)

    def log_outliers(self, points: Sample) -> Array:
        """log of the integrand in tolerances at the outliers, and -inf elsewhere."""
        return self._judged(points)[0]

    def outliers(self, pilots: Pilots) -> "Outliers | None":
        """Those in the evidence, unless sampling tames them sooner than learning would."""
        for part in self.parts():
            log_sizes, log_weight = part._judged(pilots.important.kept.points)
            if not (rows := np.flatnonzero(log_sizes > -np.inf)).size:
                continue
            points = pilots.important.weighed(rows)
            log_masses = log_sizes[rows] + points.log_weight
            if not part._are_tame(log_masses, (log_sizes + log_weight)[rows], pilots.spent):
                order = np.argsort(-log_masses, kind="stable")[:_MOST_OUTLIERS]
                return Outliers(part, points, log_masses).take(order)
        return None

    def tames(self, points: Sample, log_caution: float, spent: int) -> bool:
        """Whether sampling would, even if these weighted points held so many times more."""
        log_sizes, log_weight = self._judged(points)
        log_masses = log_sizes + points.log_weight + log_caution
        return self._are_tame(log_masses, log_sizes + log_weight, spent)

    def _are_tame(self, log_masses: Array, log_values: Array, spent: int) -> bool:
        log_variance = log_harm(log_masses[None], log_values[None])[0]
        # They are no trouble either if the usual values give more variance.
        log_usual = (self.log_usual - np.maximum(self.log_tolerance, -_FAR))[self.target.counted]
        log_work = np.log(_TAMED * spent / HALF_WIDTH**2)
        log_most = max(log_work, 2 * log_usual.max() + np.log(USUAL_RATE))
        return not log_variance > min(log_most, _FAR / 2)

    def _judged(self, points: Sample) -> tuple[Array, Array]:
        """`log_outliers`, and the log-weights under the proposal."""
        target, ratios, counted = self.target, self.value_range.ratios, self.target.counted
        sizes = target.log_sizes(points)[counted]
        if self.is_blank or not len(points):
            log_tolerance = np.where(target.floor > 0, self.log_tolerance, -_FAR)[counted, None]
            return (sizes - log_tolerance).max(0), np.full(len(points), _FAR)
        with np.errstate(all="ignore"):
            log_weight = self.value_range.proposal.log_weight(points.z)
            far = sizes + log_weight > self.log_usual[counted, None] + LOG_APART
            sizes = sizes - np.maximum(self.log_tolerance[counted, None], -_FAR)
            if ratios is not None:
                moved = np.log(abs(points.values[:-1] - ratios[:, None])) + points.log_factor
                sizes = np.fmax(
                    sizes, (moved - self.log_tolerance[:-1, None]).max(0, initial=-np.inf)
                )
        return np.where(far, sizes, -np.inf).max(0), log_weight


class Outliers(NamedTuple):
    """Points that a proposal leaves out, the heaviest first, and their masses in tolerances."""

    limit: DetectionLimit
    points: Sample
    log_masses: Array

    def take(self, rows: np.ndarray) -> "Outliers":
        """Some of them."""
        return Outliers(self.limit, self.points.take(rows), self.log_masses[rows])

    def cloud(self) -> Cloud:
        """With their weights tempered, as those are rough."""
        return Cloud(self.points.z, tempered(self.log_masses, len(self.points) / 2)[0])
