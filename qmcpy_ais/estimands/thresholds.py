"""Where the thresholds of quantiles lie: at first by subset simulation, then by the estimate."""

from dataclasses import replace

import numpy as np
from scipy import stats

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.exceedances import ATOM_GAP, Exceedances
from qmcpy_ais.estimands.inversion import BinnedTail, TailGoal
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.verdict import Verdict
from qmcpy_ais.estimation.weights import systematic
from qmcpy_ais.estimators.moves import KEPT, LEVEL_MOVES, moved
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.proposals import Normal

# Subset simulation has so many particles, and so many moves at each level, within this share of
# the run. Its probabilities are then right to about that factor.
_PARTICLES, _MOVES, _SHARE, _ROUGHLY = 128, 4, 1 / 4, 1.5
_FEWEST, _ACCEPTANCE = 8, 0.4
# Normals of these widths look beyond an atom that has so many times a level's chance.
_WIDTHS, _FAR = (2.0, 3.0, 5.0), 1000
# A threshold is too low if this many times too many points count.
_TOO_LOW = 2.5
# The bins or the threshold may add this share of the final error. New ones must be so much finer.
_BLUR, _FINER = 1 / 4, 16
_HUGE = 1e300
# The chance that the first floor under a quantile lies above it.
_FLOOR_MISS = 1e-6


def first_thresholds(tails: Exceedances, pilots: Pilots) -> Exceedances:
    """From a rough look at each side that has a level."""
    room = int(_SHARE * pilots.remaining) // len(tails.deepest)
    for deepest in tails.deepest:
        sign = tails.signs[deepest]
        y, masses, first = _particles(pilots, sign, tails.chances[deepest], room, tails.shortfall)
        if tails.shortfall:
            tails = replace(tails, lower_bounds=_lower_bounds(first, tails.chances))
        if tails.shortfall and y.max() == np.inf:
            raise ParameterError(
                f"loss is inf with a probability of about {masses[y == np.inf].sum():.2g}, so its "
                "shortfall is infinite. Cap the loss, or ask for a Quantile."
            )
        y, rows = np.unique(y, return_inverse=True)
        mass = np.cumsum(np.bincount(rows, masses)[::-1], dtype=float)[::-1]
        y, mass = np.append(y, np.inf), np.append(mass, 0)
        for k in np.flatnonzero(tails.signs == sign):
            tail = BinnedTail(
                y, y, mass, mass / _ROUGHLY, mass * _ROUGHLY, tails.chances[k], -np.inf
            )
            tails = _placed(tails, int(k), tail)
    return tails


def _lower_bounds(losses: Array, chances: Array) -> Array:
    """Lower bounds on the quantiles, from the order statistics of independent losses."""
    beyond = stats.binom.isf(_FLOOR_MISS, len(losses), chances).astype(int)
    return np.append(np.sort(losses)[::-1], -np.inf)[beyond]


def _particles(
    pilots: Pilots, sign: float, chance: float, room: int, shortfall: bool
) -> tuple[Array, Array, Array]:
    """Losses down to a tail of that chance, with the probability of each (Au and Beck 2001).

    Also gives the first losses, which are independent.
    """
    levels = max(int(np.log(chance) / np.log(KEPT)), 0)
    n = int(np.clip(room // (1 + levels * _MOVES), _FEWEST, _PARTICLES))
    until, rng, step, mass = pilots.spent + room, pilots.rng(), 0.6, 1 / n
    first = y = _losses(pilots.probe(z := rng.standard_normal((n, pilots.d))), sign)
    left: list[tuple[Array, float]] = []
    while mass * n * KEPT > chance and pilots.spent + _MOVES * n <= until:
        level = np.sort(y)[int(n * (1 - KEPT))]
        # At an atom the particles beyond it go on; if there are none, those on it look for some.
        level = y[y > level].min() if (y == level).sum() > n * KEPT and y.max() > level else level
        if (within := y >= level).all():
            # However rare, what lies beyond an atom may make all of a shortfall.
            if mass * n > _FAR * chance or (shortfall and pilots.spent + len(_WIDTHS) * n <= until):
                left.append((_beyond(pilots, sign, level, n), chance / 2))
            break
        left.append((y[~within], mass))
        mass *= within.mean()
        rows = systematic(within / within.sum(), n, rng.random())
        z, y = z[rows], y[rows]
        for move in np.resize(LEVEL_MOVES, _MOVES):
            new = _losses(pilots.probe(tried := moved(z, move, step, rng)[0]), sign)
            z, y = np.where((new >= level)[:, None], tried, z), np.where(new >= level, new, y)
            step = min(step * np.exp((new >= level).mean() - _ACCEPTANCE), 1)
    losses, masses = zip(*left, (y, mass), strict=True)
    return np.concatenate(losses), np.repeat(masses, list(map(len, losses))), first


def _losses(points: Sample, sign: float) -> Array:
    return np.fmax(sign * np.asarray(points.raw)[0], -np.inf)


def _beyond(pilots: Pilots, sign: float, level: float, n: int) -> Array:
    """One loss beyond a level, if it is a plateau and not the greatest."""
    for width in _WIDTHS:
        y = _losses(pilots.sample(Normal(pilots.d, scale=width), n), sign)
        if (y := y[(level < y) & (y < np.inf)]).size:
            return np.sort(y)[:1]
    return np.zeros(0)


def better_thresholds(
    goal: TailGoal, estimate: Estimate, verdict: Verdict, remaining: int
) -> Exceedances | None:
    """New ones, if an estimate shows that its own would keep it from the goal or slow it."""
    tails, count = goal.tails, estimate.count.max()
    with np.errstate(invalid="ignore"):
        reached = np.ravel(verdict.high - verdict.low) / 2 * np.sqrt(count / (count + remaining))
        blurs = _BLUR * np.fmax(
            goal.tolerance_at(np.nan_to_num(np.ravel(verdict.solution))), reached
        )
    each = [goal.tail(k, estimate, verdict.margin) for k in range(len(blurs))]
    unmet = np.flatnonzero(np.ravel(verdict.excess) > 1)
    if not any(_is_stale(each[k], blurs[k], tails.shortfall) for k in unmet):
        return None
    for k, tail in enumerate(each):
        if tail.crossings()[1] >= 0 or _is_too_high(tail):
            tails = _placed(tails, k, tail)
    return None if np.array_equal(tails.fitted, goal.tails.fitted) else tails


def _is_too_high(tail: BinnedTail) -> bool:
    high = tail.most[max(tail.crossings()[2], 0)]
    return bool(high < np.nextafter(tail.threshold, -np.inf))


def _is_stale(tail: BinnedTail, blur: float, shortfall: bool) -> bool:
    (value, low, high), (_, first, last) = tail.quantile(), tail.crossings()
    if _is_too_high(tail):
        return True
    now, then = tail.mass[tail.least.searchsorted([tail.threshold, _threshold(tail, 0.0)])]
    if first >= 0 and now > _TOO_LOW * max(then, tail.chance):
        return True
    if not -_HUGE < low <= high < _HUGE:
        return False
    if shortfall:
        _, least, most = tail.fall()
        return bool(most - least > 2 * blur and value - tail.threshold > 2 * (high - low))
    extent = (tail.most[[first, last]] - tail.least[[first, last]]).max()
    return bool(extent > max(blur, (high - low) / 2 / _FINER))


def _threshold(tail: BinnedTail, width: float) -> float:
    """At the lower bound. An atom there is left out if that brings the chance nearer its aim."""
    j = max(tail.crossings()[1], 0)
    x, (within, beyond) = (
        float(np.clip(tail.least[j], -_HUGE, _HUGE)),
        np.append(tail.mass, 0)[[j, j + 1]],
    )
    if x == tail.most[j] and within * beyond > tail.chance**2:
        return float(np.nextafter(x, np.inf))
    # An atom with nothing beyond it must still have an excess.
    return x - ATOM_GAP * (abs(x) + width)


def _placed(tails: Exceedances, level: int, tail: BinnedTail) -> Exceedances:
    thresholds, widths, slopes = np.array([tails.thresholds, tails.widths, tails.slopes])
    (value, low, high), j = tail.quantile().tolist(), max(tail.crossings()[0], 0)
    if 0 < (span := high - low) < _HUGE:
        widths[level], slopes[level] = span / 4, span * tail.mass[j] / (tail.high - tail.low)[j]
    elif 0 < (span := abs(value - max(low, tail.least[0]))) < _HUGE:
        widths[level] = span / 2
    thresholds[level] = _threshold(tail, widths[level])
    return replace(tails, thresholds=thresholds, widths=widths, slopes=np.nan_to_num(slopes))
