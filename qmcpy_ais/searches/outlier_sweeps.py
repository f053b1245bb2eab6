"""Sweeping for the outliers of a detection limit: the points that a proposal leaves out.

The draws are those of scaled-sigma sampling (Sun, Li, Liu, Luo and Gu 2015), from `widening`. The
outliers come back as a population, which can be narrowed to the nominal law to learn their mass.
"""

import numpy as np
from scipy.special import ndtri_exp

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.budget import LEAST_PILOT, PilotBudget
from qmcpy_ais.pilots.detection import DetectionLimit
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.searches.extrapolation import is_conclusive, log_guess, weighed_or_extrapolated
from qmcpy_ais.searches.smc import Population, Tempering
from qmcpy_ais.searches.widening import RUNG_FACTOR, VISIBLE_RATE, Sweep, ladder, widen, width_at

# The widths for an output that has had no hit. After two rungs upward they take two downward,
# for an event that lies near the origin, and only then go far out.
_NEAR_WIDTHS = (*ladder()[:2], 1.0, 1 / RUNG_FACTOR)
BLANK_WIDTHS = (*_NEAR_WIDTHS, *ladder()[2:])
# A sweep says little of other regions until it has hit the known ones this many times.
_KNOWN_HITS = 32
# To get those hits, it may grow to this many times its points.
_MOST_GROWTH = 8
# It may also grow to no more than this share of the room.
_GROWTH_SHARE = 1 / 4
# Weights to this power pick a usual value; but of a tail that hardly falls, the farthest seen.
_USUAL_POWER = 0.9
# The log of the least probability that matters is taken to be at most this.
_LOG_MOST_CHANCE = -1.0
# This stands for the log of 0, so that differences of logs are numbers.
_LOG_ZERO = -1e9
# Missing values are harmless below this share of the least probability that matters, in logs.
_LOG_HARMLESS_SHARE = np.log(1e-3)
# They are followed again once the run has this many times the evaluations that it had then.
_MISSING_GROWTH = 6


def search(
    budget: PilotBudget, limit: DetectionLimit, width: float, count: int
) -> tuple[Population, Sweep]:
    """Return the outliers of a sweep of at least `count` points if there is room, and that sweep.

    A blank output gives no clue to the width. So it gets the first of `BLANK_WIDTHS` that has hits
    enough to follow, or else the one whose hits seem to hold the most.
    """
    if limit.is_blank:
        # Rounding noise grows with the values, and far out it would pass the noise level.
        widths = _NEAR_WIDTHS if limit.target.noise_level.any() else BLANK_WIDTHS
        sweeps = _sweeps(budget, limit, widths, count)
        found = [(_outliers_of(budget, limit, each), each) for each in sweeps]
        if _is_visible(sweeps[-1]):
            return found[-1]
        return max(found, key=lambda each: (len(each[0].points) >= LEAST_HITS, log_guess(each[0])))

    most = min(_MOST_GROWTH * count, _GROWTH_SHARE * budget.room)
    (sweep,) = _sweeps(budget, limit, (width,), count)
    while limit.target.is_hit(sweep.hits).sum() < _KNOWN_HITS:
        more = budget.affordable(max(min(most - sweep.drawn, sweep.drawn), 0))
        if more < LEAST_PILOT:
            break
        sweep = sweep.extended(budget, more)
    return _outliers_of(budget, limit, sweep), sweep


def further(budget: PilotBudget, limit: DetectionLimit, width: float, count: int) -> Population:
    """Return the outliers among `count` further points at a width that `search` has tried."""
    (sweep,) = _sweeps(budget, limit, (width,), count)
    return _outliers_of(budget, limit, sweep)


def width_for(budget: PilotBudget, limit: DetectionLimit) -> float:
    """Return the width that shows the least half-space that would matter."""
    return width_at(-ndtri_exp(_log_least_chance(budget, limit)))


def _sweeps(
    budget: PilotBudget, limit: DetectionLimit, widths: tuple[float, ...], count: int
) -> list[Sweep]:
    """Widen until a sweep has hits enough to follow.

    Besides the outliers, its hits include enough points of the known regions to count them by.
    """

    def is_hit(sample: Sample) -> Mask:
        is_known = limit.target.is_hit(sample)
        is_counted = is_known & (is_known.cumsum() <= _KNOWN_HITS)
        return is_counted | (limit.log_outliers(sample) > -np.inf)

    # More of a sweep's points become important ones if their weights can be trusted, or if nothing
    # else is known.
    is_telling = limit.is_blank or is_conclusive(budget.pilots.d, max(widths))
    beside = limit.value_range if is_telling else None
    return widen(budget, widths, count if count >= LEAST_PILOT else 0, is_hit, _is_visible, beside)


def _is_visible(sweep: Sweep) -> bool:
    return sweep.rate >= VISIBLE_RATE


def _outliers_of(budget: PilotBudget, limit: DetectionLimit, sweep: Sweep) -> Population:
    """Return the outliers of a sweep, after following any of its points that gave no number."""
    if len(sweep.missing) and not is_conclusive(budget.pilots.d, sweep.width):
        _follow_missing(budget, limit, sweep)
    return Population.of(Tempering(limit.log_outliers, sweep.width), sweep.hits, sweep.drawn)


def _follow_missing(budget: PilotBudget, limit: DetectionLimit, sweep: Sweep) -> None:
    """Narrow the points that gave no number, until their probability is known or harmless."""
    if budget.pilots.spent <= _MISSING_GROWTH * budget.pilots.followed:
        return
    log_harmless = -np.inf
    if not limit.is_blank:
        log_harmless = _log_least_chance(budget, limit) + _LOG_HARMLESS_SHARE
    start = Population.of(Tempering(_log_missing, sweep.width), sweep.missing, sweep.drawn)
    if log_guess(start) > log_harmless:
        end = start.evolved(budget.part(), lambda now: log_guess(now) < log_harmless)
        budget.pilots.record(weighed_or_extrapolated(end))


def _log_missing(points: Sample) -> Array:
    """Return the log of the indicator that a point gave no number."""
    return np.where(points.kinds > 0, 0.0, -np.inf)


def _log_least_chance(budget: PilotBudget, limit: DetectionLimit) -> float:
    """Return the log of the least probability that would matter, with values like those seen."""
    points, counted = budget.pilots.important.kept.points, limit.target.counted
    if not len(points):
        return _LOG_MOST_CHANCE
    log_sizes = limit.target.log_sizes(points)[counted]
    rows = (log_sizes + _USUAL_POWER * points.log_weight).argmax(1)
    log_usual = np.take_along_axis(log_sizes, rows[:, None], 1)[:, 0]
    log_chances = limit.log_tolerance[counted] - np.maximum(log_usual, _LOG_ZERO)
    return np.fmin.reduce(log_chances, initial=_LOG_MOST_CHANCE)
