"""Looking where the proposal does not go, by widening the nominal law."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, ndtri, ndtri_exp

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.budget import LEAST_PILOT, PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals import Normal
from qmcpy_ais.proposals.base import log_normal_density, squared_norms
from qmcpy_ais.searches.smc import Population, Tempering

# Widths for a search with no clue. Those up to 1 are for events that lie inward.
WIDTHS = (2.0, 3.0, 1.0, 0.7, 4.5, 7.0, 11.0, 16.0)
# A half-space so many widths out is hit at about this rate, which is enough to follow.
_DEPTH, _RATE = 2.2, 0.012
# A corner is hit less often than a half-space of its mass, and needs a sweep this much wider.
WIDER = 1.6
# Weights to this power pick a usual value; but of a tail that hardly falls, the farthest seen.
_OUTWARD = 0.9
# A sweep should meet the known regions so often, and may be so many times longer for that.
_KNOWN_HITS, _LONGER = 32, 8
# Widened points speak for themselves while the log of their weights' second moment is below this.
_LOG_MOST_VARIANCE = 5.0
# A sweep may have had so many hits too few, which matters greatly to an extrapolation.
_UNLUCKY = 3
# Missing values are followed to this share of what would matter, and again when the run has grown
# so much.
_LOG_MISSING_CAUTION, _MISSING_GROWTH = np.log(1e-3), 6
# Single coordinates go to these depths on either side, in so many groups at first.
_DEPTHS, _GROUPS = np.arange(2.5, 6.5, 0.25), 64


def sweep(
    budget: PilotBudget, limit: DetectionLimit, width: float, count: int, hits: int = 0
) -> Population:
    """The outliers among `count` points of the nominal law times `width`, if there is room.

    One that has met the known regions less than `hits` times says little of others, and goes on.
    """
    law, done, most = Normal(budget.pilots.d, scale=width), 0, min(_LONGER * count, budget.room / 4)
    telling = limit.is_blank or is_conclusive(law.d, width)
    parts: list[Sample] = []
    missing: list[Sample] = []
    while sum(map(len, parts)) < budget.affordable():
        more = max(min(most - done, done), 0) * (hits > 0)
        if (n := budget.affordable(count - done if done < count else more)) < LEAST_PILOT:
            break
        sample = budget.pilots.sample(law, n, beside=limit.value_range if telling else None)
        parts.append(sample.take(limit.log_outliers(sample) > -np.inf))
        missing += [sample.take(sample.kinds > 0)] * (sample.missing is not None)
        done, hits = done + n, hits - int(limit.target.is_hit(sample).sum())
    if missing and not is_conclusive(law.d, width):
        _follow_missing(
            budget, limit, Population.of(Tempering(_log_missing, width), Sample.join(missing), done)
        )
    points = Sample.join(parts or [budget.pilots.important.kept.points.take(slice(0))])
    return Population.of(Tempering(limit.log_outliers, width), points, done)


def _log_missing(points: Sample) -> Array:
    return np.where(points.kinds > 0, 0.0, -np.inf)


def _follow_missing(budget: PilotBudget, limit: DetectionLimit, missing: Population) -> None:
    """Narrow the points that gave no number, until their probability is known or harmless."""
    harmless = (
        -np.inf if limit.is_blank else _log_least_chance(budget, limit) + _LOG_MISSING_CAUTION
    )
    if (
        budget.pilots.spent > _MISSING_GROWTH * budget.pilots.followed
        and log_guess(missing) > harmless
    ):
        end = missing.evolved(budget.part(1 / 2), lambda now: log_guess(now) < harmless)
        budget.pilots.record(extrapolated(end) if end.t else end.weighed())


def search(budget: PilotBudget, limit: DetectionLimit, width: float, count: int) -> Population:
    """A sweep at this width. For a blank output, the first of any with hits enough, or the best."""
    if not limit.is_blank:
        return sweep(budget, limit, width, count, _KNOWN_HITS)
    found = []
    # Rounding noise grows with the values, and far out it would pass its floor.
    for each in WIDTHS[:4] if limit.target.noise_level.any() else WIDTHS:
        found.append(sweep(budget, limit, each, count))
        if found[-1].log_mass >= np.log(_RATE):
            return found[-1]
    return max(found, key=lambda each: (len(each.points) >= LEAST_HITS, log_guess(each)))


def _log_least_chance(budget: PilotBudget, limit: DetectionLimit) -> float:
    """log of the least probability that would matter, with values like those seen."""
    points, counted = budget.pilots.important.kept.points, limit.target.counted
    if not len(points):
        return -1.0
    sizes = limit.target.log_sizes(points)[counted]
    rows = (sizes + _OUTWARD * points.log_weight).argmax(1)
    usual = np.take_along_axis(sizes, rows[:, None], 1)[:, 0]
    return np.fmin.reduce(limit.log_tolerance[counted] - np.maximum(usual, -1e9), initial=-1)


def width_for(budget: PilotBudget, limit: DetectionLimit) -> float:
    """The width that shows the least half-space that would matter."""
    return width_at(-ndtri_exp(_log_least_chance(budget, limit)))


def width_at(depth: float) -> float:
    """The width that shows a half-space so far out."""
    return float(np.clip(depth / _DEPTH, WIDTHS[0], WIDTHS[-1]))


def is_conclusive(d: int, width: float) -> bool:
    """Whether the weights of a sweep are even enough to say what its outliers hold."""
    return 2 * width**2 > 1 and d * np.log(width**4 / (2 * width**2 - 1)) < _LOG_MOST_VARIANCE


def extrapolated(population: Population) -> Sample:
    """The particles, weighed as if those above each size filled a half-space.

    Its depth follows from how often it is hit, in any dimension (Bucher 2009). If they are clearly
    longer than its hits would be, their rate falls that much faster with the width.
    """
    order, width = np.argsort(-population.scores, kind="stable"), population.width
    z, ancestors = population.points.z[order], max(population.ancestors, 1)
    chances = np.exp(np.minimum(population.log_chances()[order], 0)).cumsum()
    mass = np.exp(min(population.log_mass, 0))
    depths = ndtri(np.minimum(chances + _UNLUCKY * mass / ancestors, 0.5))
    counts, d = np.arange(1, len(z) + 1), z.shape[1]
    longer = (squared_norms(z) / width**2 - d).cumsum() / counts - depths**2 - 1
    noise = 2 * np.sqrt(2 * d / np.minimum(counts, ancestors))
    faster = np.maximum(longer - noise, 0) * max(width**2 - 1, 0) / 2
    log_sums = np.maximum.accumulate(np.maximum(log_ndtr(width * depths) - faster, -1e9))
    with np.errstate(divide="ignore"):
        log_weight = log_sums + np.log(-np.expm1(-np.diff(log_sums, prepend=-np.inf)))
    return replace(population.points, log_weight=log_weight[np.argsort(order)])


def log_guess(population: Population) -> float:
    """log of what the particles hold by `extrapolated`, in tolerances."""
    return float(np.logaddexp.reduce(population.scores + extrapolated(population).log_weight))


def widen_coordinates(budget: PilotBudget, limit: DetectionLimit) -> None:
    """Move a few coordinates far out at a time, and halve each group that gives a new value.

    A single coordinate that does is sampled along its whole tail, into the evidence.
    """
    d, rng, cell = budget.pilots.d, budget.pilots.rng(), _DEPTHS[1] - _DEPTHS[0]
    # A group is its coordinates counted from 1, with the sign of the way that they move.
    groups = _split(range(1, d + 1), _GROUPS) + _split(range(-1, -d - 1, -1), _GROUPS)
    singles = []
    while groups and budget.affordable() >= 2 * len(groups):
        new = _moved(budget, limit, groups, np.full((len(groups), 2), _DEPTHS[-1]), rng)[1]
        telling = [groups[k] for k in np.flatnonzero(new.reshape(-1, 2).any(1))]
        singles += [group for group in telling if len(group) == 1]
        groups = [half for group in telling if len(group) > 1 for half in _split(group, 2)]
    if singles := singles[: budget.affordable() // _DEPTHS.size]:
        depths = _DEPTHS + cell * rng.random((len(singles), 1))
        points, new = _moved(budget, limit, singles, depths, rng)
        log_weight = log_normal_density(depths.reshape(-1, 1)) + np.log(cell)
        budget.pilots.record(replace(points, log_weight=log_weight).take(new))


def _split(group: range, most: int) -> list[range]:
    size, more = divmod(len(group), count := min(most, len(group)))
    return [group[k * size + min(k, more) :][: size + (k < more)] for k in range(count)]


def _moved(
    budget: PilotBudget, limit: DetectionLimit, groups: list[range], depths: Array, rng: Generator
) -> tuple[Sample, Mask]:
    """Nominal points with each group at each of its row of depths, and which give a new value."""
    z = rng.standard_normal((*depths.shape, budget.pilots.d))
    rows, signed = np.transpose([(k, each) for k, group in enumerate(groups) for each in group])
    z[rows, :, abs(signed) - 1] = np.sign(signed)[:, None] * depths[rows]
    points = budget.probe(z)
    excess = limit.value_range.excess(points, limit.value_range.proposal.log_weight(points.z))[0]
    return points, excess[limit.target.counted].max(0) > -np.inf
