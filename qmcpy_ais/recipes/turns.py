"""Turns alone, which put the best coordinates of a point set where the integrand varies.

They leave the weights at 1, so they serve many outputs at once and can lose no region. A turn that
takes the lead gives the axes on which later recipes fit.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.forecast import TYPICAL_RATE
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.budget import MOST_DIRECTIONS, PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.proposals import Turn
from qmcpy_ais.searches.active_subspace import pooled_directions

# A path reads at most this many normals for each date.
_MOST_FACTORS = 4
# A path has at least this many dates.
_FEWEST_DATES = 4
# A point set does well on this many coordinates, so that no turn would gain much.
_FEW_COORDINATES = 6
# New axes get a trial if the mean gradients are this many times more concentrated on them.
_LEAST_CONCENTRATION = 1.5
# Gradients are pooled over at most this many points.
_MOST_POINTS = 32
# They may take this share of the funds.
_GRADIENT_SHARE = 1 / 2
# Differences over this many standard deviations see the jumps that small ones miss.
_WIDE_STEP = 0.7
# The step for the slopes of the measure's own map, in standard deviations.
_MAP_STEP = 1e-4
# Slopes of that map below this share of the largest are taken for 0.
_LEAST_SLOPE = 1e-6
# With more inputs than this, a jump in one of them is a small part of the error.
_MOST_ORDERED_INPUTS = 16


def bridge(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Read the inputs as the steps of a path, and try a Brownian bridge over those.

    The bridge is that of Moskowitz and Caflisch (1996). The stage's own points choose its number of
    factors, or the measure's principal axes in its place, so this costs no gradient.
    """
    d, principal = budget.pilots.d, budget.pilots.space.principal_axes(MOST_DIRECTIONS)
    if principal is not None and incumbent.review.needed.sum() == 1:
        return None  # a shift for that output will be turned to those axes in any case
    if (slopes := _spread_slopes(incumbent, findings, budget)) is None:
        return None
    factors = (k for k in range(1, _MOST_FACTORS + 1) if not d % k and d >= _FEWEST_DATES * k)
    rivals = [bridge_axes(d, k) for k in factors] + ([] if principal is None else [principal])
    if not rivals:
        return None
    scores = [((slopes @ axes.T) ** 4).sum() for axes in rivals]
    if not max(scores) > _LEAST_CONCENTRATION * (slopes**4).sum():
        return None
    return _tried(rivals[int(np.argmax(scores))], findings, budget)


def along_inputs(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Let the k-th input of a correlated measure depend on the first k coordinates alone.

    A barrier on the first date then lies across one axis, where a net integrates it well (He 2018).
    """
    d = budget.pilots.d
    if budget.pilots.independent or incumbent.is_doubted or findings.axes is not None:
        return None
    is_rough = incumbent.review.rate < TYPICAL_RATE
    if not (1 < d <= _MOST_ORDERED_INPUTS and is_rough and findings.is_simple(incumbent)):
        return None
    x = budget.pilots.space.points(_MAP_STEP * np.eye(d + 1, d, -1))[0]
    slopes = np.subtract(x[1:], x[0], dtype=float).T
    if slopes.shape != (d, d) or not np.isfinite(slopes).all():
        return None
    is_in_order = abs(np.triu(slopes, 1)).max() <= _LEAST_SLOPE * abs(slopes).max()
    return None if is_in_order else _tried(slopes, findings, budget)


def pooled_gradients(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget, wide: bool
) -> Offer | None:
    """Try the principal axes of all outputs' gradients, each in units of its own tolerance.

    Small differences serve several outputs, which no one shift suits. `wide` ones serve jumps.
    """
    review, pilots = incumbent.review, budget.pilots
    suits = review.jump[review.needed].any() if wide else review.needed.sum() > 1
    if not suits or _spread_slopes(incumbent, findings, budget) is None:
        return None
    funds = _GRADIENT_SHARE * min(budget.funds, budget.room)
    count = int(min(funds / (pilots.d + 1), _MOST_POINTS))
    axes = pooled_directions(
        budget,
        lambda sample: _in_tolerances(incumbent, sample),
        review.sample.z[:count],
        _WIDE_STEP if wide else None,
    )
    return None if axes is None else _tried(axes, findings, budget)


@cache
def bridge_axes(d: int, factors: int) -> Array:
    """Return the leading axes of a bridge over steps that come date by date, as orthonormal rows.

    The first axes move the ends of the paths, and each further one the middle of a stretch.

    Examples:
        >>> (2 * bridge_axes(4, 1)[:2]).round(2).tolist()
        [[1.0, 1.0, 1.0, 1.0], [1.0, 1.0, -1.0, -1.0]]
    """
    dates = d // factors
    waves = np.zeros((min(dates, MOST_DIRECTIONS // factors), dates))
    waves[0] = 1
    stretches = [(0, dates)]
    for wave in waves[1:]:
        start, end = stretches.pop(0)
        middle = (start + end) // 2
        wave[start:middle], wave[middle:end] = end - middle, start - middle
        stretches += [(a, b) for a, b in ((start, middle), (middle, end)) if b - a > 1]
    axes = np.kron(waves / np.linalg.norm(waves, axis=1, keepdims=True), np.eye(factors))
    axes.flags.writeable = False
    return np.asarray(axes, dtype=float)


def _spread_slopes(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Array | None:
    """Return the outputs' mean gradients, unless they lie on few coordinates already.

    By Stein's identity, a mean gradient is the covariance with z. Its unit is the output's spread.
    """
    pilots = budget.pilots
    # IID points gain nothing from the order of their axes.
    if pilots.independent or pilots.d <= _FEW_COORDINATES or not findings.is_open(incumbent):
        return None
    sample = incumbent.review.sample
    values = _in_tolerances(incumbent, sample)
    values = values - values.mean(1, keepdims=True)
    slopes = np.nan_to_num(values / np.linalg.norm(values, axis=1, keepdims=True)) @ sample.z
    squares = slopes**2
    is_spread = (squares.sum(1) ** 2).sum() > _FEW_COORDINATES * (squares**2).sum()
    return slopes if is_spread else None


def _in_tolerances(incumbent: Incumbent, sample: Sample) -> Array:
    """Return the weighted values of the outputs that need work, in units of their tolerances."""
    needed = incumbent.review.needed
    log_sizes = sample.log_factor + sample.log_weight - incumbent.log_tolerance[needed, None]
    # A common factor keeps their fourth powers finite, whatever the tolerance.
    log_sizes -= np.log(min(incumbent.review.excess, 1e30)) * (not incumbent.review.is_spending)
    with np.errstate(all="ignore"):
        return np.nan_to_num(sample.values[needed] * np.exp(log_sizes), posinf=0.0, neginf=0.0)


def _tried(directions: Array, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Give a turn its trial, and keep its axes if it takes the lead."""
    if findings.ranking.trial_cost > budget.room:
        return None
    turn = Turn(directions)
    ranking = findings.ranking.trying(budget, turn)
    axes = turn.push(np.eye(*directions.shape))[0] if ranking.best.proposal is turn else None
    findings = findings if axes is None else replace(findings, axes=axes)
    return Offer(findings=replace(findings, ranking=ranking))
