"""Placing the thresholds of quantiles: at first by subset simulation, and then by the estimate.

Subset simulation (Au and Beck 2001) leads a population through ever higher levels of the loss. The
particles that each level leaves behind give a rough law of the loss, far into its tail.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.exceedances import ATOM_GAP, Exceedances
from qmcpy_ais.estimands.inversion import BinnedTail, TailGoal
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.estimators.moves import KEPT
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.searches.smc import Levels, Population, Size
from qmcpy_ais.searches.widening import ladder, widen

# The share of the run's evaluations that the first thresholds may take.
_RUN_SHARE = 1 / 4
# The most chains of the population. It starts from as many independent points.
_MOST_CHAINS = 128
# The fewest chains, however short the run is.
_FEWEST_CHAINS = 8
# The moves of each chain at a level.
_MOVES = 4
# The population's probabilities are right to about this factor.
_ROUGH_FACTOR = 1.5
# A level that keeps more than this share of the particles is hardly worth its moves.
_MOST_KEPT = 1 / 2
# The widths of the sweeps that look beyond a plateau of the loss.
_PLATEAU_WIDTHS = ladder(rungs=3)
# A quantile needs those sweeps if the plateau has this many times the probability of its tail.
_PLATEAU_FACTOR = 1000
# The probability that the first lower bound on a quantile lies above it.
_LOWER_BOUND_RISK = 1e-6
# A threshold is too low if this many times as much probability lies beyond it as should.
_TOO_LOW_FACTOR = 2.5
# The bins or the threshold may add this share of the final error.
_BLUR_SHARE = 1 / 4
# Bins are fine enough for now if this many of them fit into the interval's half-width.
_BINS_PER_HALF_WIDTH = 16
# Lines get no closer knots for a blur below this share of the loss, lest rounding decide the bins.
_FINEST_BLUR = 1e-10
# A loss beyond this size counts as infinite, so that differences of losses stay finite.
_HUGE = 1e300


@dataclass(frozen=True)
class _LossLevels(Levels):
    """This bridge leads through ever higher levels of a loss. Its score is minus that loss.

    Attributes:
        sign: The sign of the loss, which is −1 for a lower tail.
    """

    sign: float
    end = -np.inf

    def losses(self, points: Sample) -> Array:
        """Return the losses with that sign. One that is no number counts as the least."""
        return np.fmax(self.sign * np.asarray(points.raw)[0], -np.inf)

    def score(self, points: Sample) -> Array:
        return -self.losses(points)

    def ahead(self, scores: Array, t: float) -> Array:
        """Return the levels that leave some particles behind. On a plateau there are none."""
        levels, counts = np.unique(scores, return_counts=True)
        # An atom that holds most particles is passed over for those that lie beyond it. If there
        # are none, it is the next level, and the chains on it look for some.
        useful = max(np.count_nonzero(counts.cumsum() <= _MOST_KEPT * len(scores)), 1)
        return levels[:-1][:useful][::-1]


class _RoughLaw(NamedTuple):
    """This is what a population has found of the law of a loss.

    Attributes:
        losses: The losses of its particles at all levels.
        masses: The probability that each stands for.
        independent: The losses of its first particles, which are independent draws.
    """

    losses: Array
    masses: Array
    independent: Array

    def tail(self, chance: float) -> BinnedTail:
        """Return the law with a bin for each distinct loss, to be inverted at this chance."""
        losses, rows = np.unique(self.losses, return_inverse=True)
        mass = np.cumsum(np.bincount(rows, self.masses)[::-1], dtype=float)[::-1]
        losses, mass = np.append(losses, np.inf), np.append(mass, 0)
        low, high = mass / _ROUGH_FACTOR, mass * _ROUGH_FACTOR
        return BinnedTail(losses, losses, mass, low, high, chance, -np.inf)

    def lower_bounds(self, chances: Array) -> Array:
        """Return lower bounds on the quantiles, from order statistics of the independent losses."""
        beyond = stats.binom.isf(_LOWER_BOUND_RISK, len(self.independent), chances).astype(int)
        return np.append(np.sort(self.independent)[::-1], -np.inf)[beyond]


def first_thresholds(tails: Exceedances, pilots: Pilots) -> Exceedances:
    """Place the thresholds by a rough look at each side of the loss that has a level."""
    room = int(_RUN_SHARE * pilots.remaining) // len(tails.deepest)
    for deepest in tails.deepest:
        sign = tails.signs[deepest]
        budget = PilotBudget.of_run(pilots, Target.of_all(pilots.outputs)).at_most(room)
        law = _rough_law(budget, _LossLevels(sign), tails.chances[deepest], tails.shortfall)
        if tails.shortfall:
            _check_finite(law)
            tails = replace(tails, lower_bounds=law.lower_bounds(tails.chances))
        for k in np.flatnonzero(tails.signs == sign):
            tails = _placed(tails, int(k), law.tail(tails.chances[k]))
    return tails


def _check_finite(law: _RoughLaw) -> None:
    infinite = law.losses == np.inf
    if infinite.any():
        raise ParameterError(
            f"loss is inf with a probability of about {law.masses[infinite].sum():.2g}, so its "
            "shortfall is infinite. Cap the loss, or ask for a Quantile."
        )


def _rough_law(
    budget: PilotBudget, bridge: _LossLevels, chance: float, shortfall: bool
) -> _RoughLaw:
    """Lead a population into the tail that has this chance, as far as there is room."""
    pilots = budget.pilots
    levels = max(int(np.log(chance) / np.log(KEPT)), 0)
    n = int(np.clip(budget.room // (1 + levels * _MOVES), _FEWEST_CHAINS, _MOST_CHAINS))
    first = Population.of(bridge, pilots.probe(pilots.rng().standard_normal((n, pilots.d))), n)
    # Ties can make the levels any number, so only the room limits them. The chains are short, and
    # their early states still lie where the last level left them, so only their ends are kept.
    size = Size(n, _MOVES, stages=budget.room, thinning=_MOVES)
    stages = first.stages(budget, size=size)
    now, losses, masses = first, [], []
    while not _has_reached(now, chance):
        following = next(stages, None)
        if following is None:
            break
        left_behind = now.scores > following.t
        losses.append(-now.scores[left_behind])
        masses.append(np.exp(now.log_chances()[left_behind]))
        now = following
    losses.append(-now.scores)
    masses.append(np.exp(now.log_chances()))

    is_on_plateau = not _has_reached(now, chance) and (now.scores == now.scores[0]).all()
    # However rare it is, what lies beyond a plateau may make all of a shortfall.
    may_matter = shortfall or np.exp(now.log_mass) > _PLATEAU_FACTOR * chance
    if is_on_plateau and may_matter and budget.room >= len(_PLATEAU_WIDTHS) * n:
        beyond = _least_beyond(budget, bridge, -now.scores[0], n)
        losses.append(beyond)
        # Its probability is unknown. One below the tail's leaves the quantile on the plateau.
        masses.append(np.full(len(beyond), chance / 2))
    return _RoughLaw(np.concatenate(losses), np.concatenate(masses), -first.scores)


def _has_reached(population: Population, chance: float) -> bool:
    """Say whether the tail with this chance holds as many of the particles as a level keeps."""
    return bool(np.exp(population.log_mass) * KEPT <= chance)


def _least_beyond(budget: PilotBudget, bridge: _LossLevels, plateau: float, n: int) -> Array:
    """Return the least finite loss above a plateau that sweeps find, as an array of 1 or 0."""

    def is_beyond(points: Sample) -> Mask:
        losses = bridge.losses(points)
        return (plateau < losses) & (losses < np.inf)

    hits = widen(budget, _PLATEAU_WIDTHS, n, is_beyond, lambda sweep: sweep.rate > 0)[-1].hits
    return np.sort(bridge.losses(hits))[:1] if len(hits) else np.zeros(0)


def better_thresholds(
    goal: TailGoal, estimate: Estimate, verdict: Verdict, remaining: int
) -> Exceedances | None:
    """Return new thresholds, if those of an estimate would keep it from the goal or slow it.

    Args:
        goal: The goal, with the present thresholds.
        estimate: The estimate under them.
        verdict: Its solutions and their intervals.
        remaining: The observations that the run still has room for.
    """
    tails, count = goal.tails, estimate.count.max()
    with np.errstate(invalid="ignore"):
        half_widths = np.ravel(verdict.high - verdict.low) / 2
        reachable = half_widths * np.sqrt(count / (count + remaining))
        tolerances = goal.tolerance_at(np.nan_to_num(np.ravel(verdict.solution)))
        blurs = _BLUR_SHARE * np.fmax(tolerances, reachable)
    unmet = np.flatnonzero(np.ravel(verdict.excess) > 1)
    if goal.curve and goal.curve.of_lines:
        return _better_knots(goal, estimate, blurs, unmet)
    binned = goal.binned(estimate, verdict.margin)
    if not any(_is_stale(binned[k], blurs[k], tails.shortfall) for k in unmet):
        return None
    for k, tail in enumerate(binned):
        has_lower_bound = tail.crossings()[1] >= 0
        if has_lower_bound or _is_too_high(tail):
            tails = _placed(tails, k, tail)
    return None if np.array_equal(tails.fitted, goal.tails.fitted) else tails


def _is_too_high(tail: BinnedTail) -> bool:
    """Say whether the threshold lies above the whole interval of its quantile."""
    high = tail.most[max(tail.crossings()[2], 0)]
    return bool(high < np.nextafter(tail.threshold, -np.inf))


def _is_stale(tail: BinnedTail, blur: float, shortfall: bool) -> bool:
    """Say whether the threshold is misplaced, or it or the bins add more error than `blur`."""
    if _is_too_high(tail):
        return True
    value, low, high = tail.quantile()
    _, low_bin, high_bin = tail.crossings()
    present, better = tail.mass[tail.least.searchsorted([tail.threshold, _threshold(tail, 0.0)])]
    if low_bin >= 0 and present > _TOO_LOW_FACTOR * max(better, tail.chance):
        return True
    if not -_HUGE < low <= high < _HUGE:
        return False
    if shortfall:
        _, least, most = tail.fall()
        return bool(most - least > 2 * blur and value - tail.threshold > 2 * (high - low))
    extent = (tail.most[[low_bin, high_bin]] - tail.least[[low_bin, high_bin]]).max()
    return bool(extent > max(blur, (high - low) / 2 / _BINS_PER_HALF_WIDTH))


def _better_knots(
    goal: TailGoal, estimate: Estimate, blurs: Array, unmet: Indices
) -> Exceedances | None:
    """Do as `better_thresholds` does for lines, whose knots move with the thresholds."""
    assert goal.curve
    if (estimate.grain > estimate.peak).any():
        return None  # The roots have failed, so the planner must replace the lines.
    tails = goal.tails
    blurs = np.fmax(blurs, _FINEST_BLUR * (abs(tails.thresholds) + tails.slopes))
    # No new knots would bring a mass into view that the lines have not met.
    binned = goal.binned(estimate)
    doubts = -np.log(goal.alpha) * goal.curve.heaviest / estimate.count[:, None]
    if not any(_has_stale_knots(tails, int(k), binned[k], doubts[k], blurs[k]) for k in unmet):
        return None
    for k, tail in enumerate(binned):
        tails = (
            _placed(tails, k, tail)
            if np.isfinite(tail.quantile()).all()
            else _moved(tails, k, tail)
        )
    # Closer knots would gain nothing, and the next estimate might fall outside them.
    least = np.minimum(_BLUR_SHARE * blurs, goal.tails.widths)
    slopes = np.array(list(map(_slope_in_bin, binned)))
    return replace(tails, widths=np.maximum(tails.widths, least), slopes=slopes)


def _moved(tails: Exceedances, level: int, tail: BinnedTail) -> Exceedances:
    """Centre the knots of a level on its estimate. Far from them, lines may give it no bounds."""
    thresholds = tails.thresholds.copy()
    thresholds[level] += tail.quantile()[0] + np.median(tails.limits.knots[level])
    return replace(tails, thresholds=np.clip(np.nan_to_num(thresholds), -_HUGE, _HUGE))


def _slope_in_bin(tail: BinnedTail) -> float:
    """Return `Exceedances.slopes` from the quantile's bin, as lines may have no error to go by."""
    own_bin = max(tail.crossings()[0], 0)
    extent, fall = tail.most[own_bin] - tail.least[own_bin], -np.diff(tail.mass)[own_bin]
    return float(extent * tail.chance / fall) if fall > 0 and extent < np.inf else 0.0


def _has_stale_knots(
    tails: Exceedances, level: int, tail: BinnedTail, doubts: Array, blur: float
) -> bool:
    """Say whether a quantile may lie beyond its knots, or closer ones would take off a `blur`."""
    _, low, high = tail.quantile()
    knots = -tails.limits.knots[level]
    if not knots[0] <= low <= high <= knots[-1]:
        return True
    own_bin = tail.crossings()[0]
    # The doubt in the roots blurs the quantile over as many bins as hold that much probability.
    bins = max(np.count_nonzero(abs(tail.mass - tail.chance) <= doubts[own_bin]) / 2, 1)
    extent = bins * (tail.most[own_bin] - tail.least[own_bin])
    return bool(extent > blur and high - low < 2 * tails.widths[level])


def _threshold(tail: BinnedTail, width: float) -> float:
    """Return a threshold at the quantile's lower bound, for bins of this width.

    An atom there is left out if that brings the probability beyond it nearer to the tail's chance.
    """
    low_bin = max(tail.crossings()[1], 0)
    bound = float(np.clip(tail.least[low_bin], -_HUGE, _HUGE))
    with_bin, without_bin = np.append(tail.mass, 0)[[low_bin, low_bin + 1]]
    is_atom = bound == tail.most[low_bin]
    if is_atom and with_bin * without_bin > tail.chance**2:
        return float(np.nextafter(bound, np.inf))
    # An atom with nothing beyond it must still have an excess.
    return bound - ATOM_GAP * (abs(bound) + width)


def _placed(tails: Exceedances, level: int, tail: BinnedTail) -> Exceedances:
    """Return the readout with the threshold, the width and the slope of one level set by a tail."""
    thresholds, widths, slopes = np.array([tails.thresholds, tails.widths, tails.slopes])
    value, low, high = tail.quantile().tolist()
    span = high - low
    # If the interval is a point or has no end, only the part below the quantile gives a scale.
    span_below = abs(value - max(low, float(tail.least[0])))
    if 0 < span < _HUGE:
        own_bin = max(tail.crossings()[0], 0)
        widths[level] = span / 4
        slopes[level] = span * tail.mass[own_bin] / (tail.high - tail.low)[own_bin]
    elif 0 < span_below < _HUGE:
        widths[level] = span_below / 2
    thresholds[level] = _threshold(tail, widths[level])
    return replace(tails, thresholds=thresholds, widths=widths, slopes=np.nan_to_num(slopes))
