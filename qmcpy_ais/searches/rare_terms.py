"""Looking for a rare term beside the smooth part of any output.

However rare a region is that reaches outward, a wide enough sweep hits it about as often as its
solid angle says: once in 2^k points for k triggers. So some points of a sweep are moved far out
along their rays. The smooth part grows there too, but its values at half the distance foretell by
how much. A value beyond that is a suspect, and one that is far beyond it or whose ray is rough
is narrowed by a population until its mass is known or harmless.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.important_points import LOG_HARMLESS, log_weights
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import Components, starting_at
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import LOG_APART, DetectionLimit
from qmcpy_ais.proposals.base import squared_norms
from qmcpy_ais.searches.cross_entropy import refine
from qmcpy_ais.searches.extrapolation import weighed_or_extrapolated
from qmcpy_ais.searches.rays import roughness
from qmcpy_ais.searches.smc import Population, Size, Tempering
from qmcpy_ais.searches.widening import RUNG_FACTOR, Sweep

# The widths to which points are moved, in standard deviations.
_FAR_WIDTHS = (4.0, 8.0)
# The points of a sweep that are moved to each.
_LEAST_MOVED = 256
# In a longer run more are moved, up to this share of its evaluations so far.
_RUN_SHARE = 1 / 16
# An output's spread is the distance from its median within which this share of a sweep lies.
_BULK_SHARE = 0.75
# The mass of a rare region lies about this many standard deviations out.
_USUAL_DEPTH = 6.0
# It lies at least this many out. A component that is nearer holds the smooth part.
_LEAST_DEPTH = 2.5
# The most suspects at each width whose rays are tried.
_MOST_SUSPECTS = 4
# A suspect is followed whatever its ray shows if it passes what was foretold by this much, in logs.
_LOG_GREAT_SURPRISE = np.log(100)
# A point is as far from the proposal as any if its log-weight is this much.
_LOG_FAR = 3.0
# The most widths whose rough points are narrowed, the narrowest first. A known region's flank may
# make all the hits of one.
_MOST_POPULATIONS = 2
# A rough region is taken to be a corner of this many faces, which holds more than a half-space
# that is hit as often.
_FACES = 4
# Its mass may be greater still, by this much in logs.
_LOG_CAUTION = 1.0
# The chains of the population that narrows it.
_CHAINS = 64
# Below this width, cross-entropy steps take over from it.
_NEARLY_NOMINAL = 1.6
# The most normal laws that they fit.
_MOST_FITS = 2
# The most evaluations for those steps, besides some for each dimension.
_FIT_POINTS = 2048
# The further evaluations for each dimension.
_FIT_POINTS_PER_DIMENSION = 32


class Suspects(NamedTuple):
    """This is what has become of the suspects of a search.

    Attributes:
        are_harmless: Whether no rough region was found that may matter.
        on_peaks: Those that lie on the flank of a peak. Ascents from them may find far more.
        behind_edges: The other rough ones, which may lie behind a jump.
        outputs: The outputs in which those are rough.
    """

    are_harmless: bool
    on_peaks: Array
    behind_edges: Sample
    outputs: Mask


def search(
    budget: PilotBudget, limit: DetectionLimit, sweep: Sweep, known: Components = ()
) -> Suspects:
    """Record any rare term beyond a detection limit, whose proposal covers the `known` regions."""
    first = sweep.first
    none = Suspects(True, first.z[:0], first.take(slice(0)), limit.target.counted)
    widths = [sweep.width, *(each for each in _FAR_WIDTHS if each > RUNG_FACTOR * sweep.width)]
    wanted = max(_LEAST_MOVED, _RUN_SHARE * budget.pilots.spent)
    count = int(min(wanted, len(first), budget.part().room / len(widths)))
    if not count:
        return none
    rungs = [first]
    if len(widths) > 1:
        far = budget.probe(np.multiply.outer(widths[1:], first.z[:count] / sweep.width))
        rungs += [far.take(slice(start, start + count)) for start in range(0, len(far), count)]
    points = Sample.join(rungs)
    log_unmet_of = partial(_log_unmet, limit, known)
    log_unmet = log_unmet_of(points)
    if log_unmet.max() == -np.inf:
        return none

    log_unit = first.log_factor.max()
    median = _quantile(first.scaled(log_unit), 1 / 2)

    def deviations(sample: Sample) -> Array:
        return np.asarray(sample.scaled(log_unit) - median)

    surprises = _log_surprises([abs(deviations(each)) for each in rungs], widths)
    surprises = np.where(log_unmet > -np.inf, surprises, -np.inf)
    rung_of = np.repeat(np.arange(len(rungs)), list(map(len, rungs)))
    rows = _suspects(limit, points, surprises.max(0), rung_of)
    outputs = surprises[:, rows].argmax(0)
    rays = roughness(budget.part(), points.z[rows], outputs, deviations, 0 * points.z[0])
    is_followed = rays.is_rough | (surprises[outputs, rows] > _LOG_GREAT_SURPRISE)
    # At the greatest width a model is often wild, and every ray passes some peak.
    on_peaks = rays.is_peak & (rung_of[rows] < max(len(rungs) - 1, 1))
    is_edge = rays.is_rough & ~rays.is_peak
    is_rough_output = np.isin(np.arange(len(log_unmet)), outputs[is_edge])
    found = Suspects(True, points.z[rows[on_peaks]], points.take(rows[is_edge]), is_rough_output)
    for rung in np.unique(rung_of[rows[is_followed]])[:_MOST_POPULATIONS]:
        own = is_followed & (rung_of[rows] == rung)
        least = log_unmet[outputs[own], rows[own]].min() - LOG_APART
        bridge = Tempering(partial(_score, log_unmet_of, outputs[own], least), widths[rung])
        if _may_matter(budget, Population.of(bridge, rungs[rung], len(rungs[rung]))):
            return found._replace(are_harmless=False, on_peaks=points.z[rows[rays.is_peak]])
    return found


def _log_unmet(limit: DetectionLimit, known: Components, points: Sample) -> Array:
    """Return the `log_unmet` of some values, either where they are or further in on their rays.

    The long tails of a mixture may reach a far point, and still miss its region's mass. That
    cannot be so behind a known region.
    """
    logs = limit.log_unmet(points)
    if len(known) < 2:
        return logs
    z, means = points.z, np.array([each.normal.mean for each in known])
    shares = np.sqrt((z.shape[1] + _USUAL_DEPTH**2) / squared_norms(z))
    inner = replace(points, z=np.minimum(shares, 1)[:, None] * z)
    squares = squared_norms(means)
    is_behind = ((z @ means.T > squares - np.sqrt(squares)) & (squares > _LEAST_DEPTH**2)).any(1)
    return np.where(is_behind, logs, np.maximum(logs, limit.log_unmet(inner)))


def _suspects(limit: DetectionLimit, points: Sample, surprises: Array, rung_of: Indices) -> Indices:
    """Return the rows of each rung's greatest surprises. Those far from the proposal come first."""
    rows = np.flatnonzero(surprises > LOG_APART)
    log_weight = log_weights(limit.value_range.proposal, points.z[rows])
    rows = rows[np.argsort(-surprises[rows] - np.fmin(log_weight, _LOG_FAR), kind="stable")]
    return np.concatenate(
        [rows[rung_of[rows] == rung][:_MOST_SUSPECTS] for rung in range(rung_of[-1] + 1)]
    )


def _score(
    log_unmet_of: Callable[[Sample], Array], outputs: Indices, least: float, points: Sample
) -> Array:
    """Return the `log_unmet` of some outputs where it is above a least value, and else -inf."""
    logs = log_unmet_of(points)[outputs].max(0)
    return np.where(logs > least, logs, -np.inf)


def _may_matter(budget: PilotBudget, now: Population) -> bool:
    """Narrow a population until it is harmless or nearly nominal. Record it, and say which.

    Its chains lag behind as it narrows, so its mass may be too small by orders of magnitude. Draws
    from a normal law that is fitted to its region have no such bias, and they are recorded too.
    """
    stages = now.stages(budget, size=Size(_CHAINS))
    while not (is_harmless := _is_harmless(now)) and now.width > _NEARLY_NOMINAL:
        if not (narrower := next(stages, None)):
            break
        now = narrower
    budget.pilots.record(weighed_or_extrapolated(now))
    if not is_harmless:
        leads = starting_at(Cloud.even(now.points.z), _MOST_FITS, budget.basis, now.width)
        refine(
            budget.part().at_most(_FIT_POINTS + _FIT_POINTS_PER_DIMENSION * budget.pilots.d), leads
        )
    return not is_harmless


def _log_surprises(distances: list[Array], widths: list[float]) -> Array:
    """Return how far each rung's distances from the median pass exponential growth, in logs."""
    spread = _quantile(distances[0], _BULK_SHARE)
    # If most values are alike, the others give the spread.
    spread = np.where(spread > 0, spread, distances[0].mean(1, keepdims=True))
    logs = [np.log1p(each / np.maximum(spread, 1e-300)) for each in distances]
    surprises = [logs[0]]
    for k in range(1, len(logs)):
        foretold = widths[k] / widths[k - 1] * logs[k - 1][:, : logs[k].shape[1]]
        surprises.append(logs[k] - foretold)
    return np.fmax(np.hstack(surprises), -np.inf)


def _quantile(values: Array, share: float) -> Array:
    """Return an order statistic of each row, as a column."""
    rank = int(share * values.shape[1])
    return np.partition(values, rank)[:, [rank]]


def _is_harmless(population: Population) -> bool:
    """Whether the particles would hold too little to matter, even if they filled a corner."""
    log_chances = population.log_chances()
    log_rate = np.logaddexp.reduce(log_chances)
    log_size = np.logaddexp.reduce(log_chances + population.scores) - log_rate
    depth = -ndtri(min(np.exp(log_rate / _FACES), 0.5))
    log_chance = _FACES * log_ndtr(-depth * population.width) if depth > 0 else log_rate
    return bool(log_size + log_chance + _LOG_CAUTION < LOG_HARMLESS)
