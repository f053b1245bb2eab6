"""Which points a proposal leaves out, and whether they matter."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.forecast import HALF_WIDTH
from qmcpy_ais.estimation.important_points import ValueRange, log_harm, log_weights
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import tempered
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.pilots.protocol import USUAL_RATE, Pilots
from qmcpy_ais.pilots.target import Target

# A point is an outlier if the log of its weighted value would pass the usual ones by this much.
LOG_APART = np.log(4)
# Outliers are left to sampling if that takes less than this multiple of the evaluations so far.
_TAMING_FACTOR = 3
# The most outliers that a fit reads.
_MOST_OUTLIERS = 1024
# This log is finite, and beyond that of any float. It makes every hit of a blank output matter.
_LOG_HUGE = 1e4


class Effort(IntEnum):
    """The effort says how far a search goes."""

    # It returns as soon as it has a place to start a component.
    CHEAP = 0
    # Populations find the places.
    FULL = 1
    # Populations run as well, but what they find only joins the important points.
    LAST = 2


@dataclass(frozen=True, eq=False)
class DetectionLimit:
    """A detection limit says what sampling from a proposal can be trusted to see.

    Attributes:
        target: The outputs that count.
        value_range: The proposal, and the weighted values that it has met.
        log_usual: The log of each output's large but usual weighted values. It is -inf for a blank
            output: one that has had no hit.
        log_tolerance: The log of the error that each output is allowed.
    """

    target: Target
    value_range: ValueRange
    log_usual: Array
    log_tolerance: Array

    @cached_property
    def is_blank(self) -> bool:
        """Whether no output that counts has shown a value."""
        return not np.isfinite(self.log_usual[self.target.counted]).any()

    @property
    def _is_known(self) -> Mask:
        """Which outputs have shown a value, and have a tolerance to measure it in."""
        return np.isfinite(self.log_usual) & np.isfinite(self.log_tolerance)

    def parts(self) -> Iterator["DetectionLimit"]:
        """Yield one limit for the blank outputs, and one for the others."""
        blank = ~np.isfinite(self.log_usual)
        if not blank.any():
            yield self
            return
        for counted in (self.target.counted & blank, self.target.counted & ~blank):
            if counted.any():
                yield replace(self, target=replace(self.target, counted=counted))

    def widened(self, width: float) -> "DetectionLimit":
        """Relax the limit for a widened normal, whose points magnify the noise of a fit."""
        return replace(self, log_usual=self.log_usual + (width - 1) * LOG_APART)

    def log_outliers(self, points: Sample) -> Array:
        """Return the log of the integrand in tolerances at the outliers, and -inf elsewhere."""
        return self._judged(points)[0]

    def log_sizes(self, points: Sample) -> Array:
        """Return the log of each output's size in tolerances. Any hit of a blank output is huge."""
        log_tolerance = np.where(self._is_known, self.log_tolerance, -_LOG_HUGE)
        return self.target.log_sizes(points) - log_tolerance[:, None]

    def log_unmet(self, points: Sample) -> Array:
        """Return the log of what the points add to each output beyond the values that were met.

        It is in tolerances, and is -inf within the range. A blank output has a search of its own,
        so its row is -inf too.
        """
        log_weight = log_weights(self.value_range.proposal, points.z)
        log_excess = self.value_range.excess(points, log_weight)[0]
        with np.errstate(invalid="ignore"):
            logs = log_excess - log_weight - self.log_tolerance[:, None]
        return np.where(self._is_known[:, None] & (log_excess > -np.inf), logs, -np.inf)

    def leaves_out(self, points: Sample) -> Mask:
        """Mark the points that are outliers, or whose values lie beyond those that were met."""
        logs = np.maximum(self.log_outliers(points), self.log_unmet(points).max(0))
        return np.asarray(logs > -np.inf)

    def outliers(self, pilots: Pilots) -> "Outliers | None":
        """Return the outliers among the important points, unless sampling would soon tame them."""
        for part in self.parts():
            log_sizes, log_weight = part._judged(pilots.important.kept.points)
            rows = np.flatnonzero(log_sizes > -np.inf)
            if not rows.size:
                continue
            points = pilots.important.weighed(rows)
            log_masses = log_sizes[rows] + points.log_weight
            if not part._are_tame(log_masses, (log_sizes + log_weight)[rows], pilots.spent):
                order = np.argsort(-log_masses, kind="stable")[:_MOST_OUTLIERS]
                return Outliers(part, points, log_masses).take(order)
        return None

    def tames(self, points: Sample, log_caution: float, spent: int) -> bool:
        """Whether sampling would tame some weighted points, even with more mass than they show."""
        log_sizes, log_weight = self._judged(points)
        log_masses = log_sizes + points.log_weight + log_caution
        return self._are_tame(log_masses, log_sizes + log_weight, spent)

    def _are_tame(self, log_masses: Array, log_values: Array, spent: int) -> bool:
        log_variance = log_harm(log_masses[None], log_values[None])[0]
        log_affordable = np.log(_TAMING_FACTOR * spent / HALF_WIDTH**2)
        # Outliers are no trouble either if the usual values give more variance than they do.
        log_usual = self.log_usual - np.maximum(self.log_tolerance, -_LOG_HUGE)
        log_usual_variance = 2 * log_usual[self.target.counted].max() + np.log(USUAL_RATE)
        return not log_variance > min(max(log_affordable, log_usual_variance), _LOG_HUGE / 2)

    def _judged(self, points: Sample) -> tuple[Array, Array]:
        """Return `log_outliers`, and the points' log-weights under the proposal."""
        counted = self.target.counted
        sizes = self.target.log_sizes(points)[counted]
        if self.is_blank or not len(points):
            log_tolerance = np.where(self.target.noise_level > 0, self.log_tolerance, -_LOG_HUGE)
            return (sizes - log_tolerance[counted, None]).max(0), np.full(len(points), _LOG_HUGE)
        with np.errstate(all="ignore"):
            log_weight = self.value_range.proposal.log_weight(points.z)
            far = sizes + log_weight > self.log_usual[counted, None] + LOG_APART
            sizes = sizes - np.maximum(self.log_tolerance[counted, None], -_LOG_HUGE)
            if (quotients := self.value_range.quotients).size:
                moved = np.log(abs(points.values[:-1] - quotients[:, None])) + points.log_factor
                sizes = np.fmax(sizes, (moved - self.log_tolerance[:-1, None]).max(0))
        return np.where(far, sizes, -np.inf).max(0), log_weight


class Outliers(NamedTuple):
    """These are points that a proposal leaves out, the heaviest first.

    Attributes:
        limit: The part of the detection limit that they pass.
        points: The points.
        log_masses: The log of the mass that each stands for, in tolerances.
    """

    limit: DetectionLimit
    points: Sample
    log_masses: Array

    def take(self, rows: np.ndarray) -> "Outliers":
        """Return some of them."""
        return Outliers(self.limit, self.points.take(rows), self.log_masses[rows])

    def cloud(self) -> Cloud:
        """Return them as a cloud. Their weights are rough, and so are tempered."""
        return Cloud(self.points.z, tempered(self.log_masses, len(self.points) / 2)[0])
