"""Whether an integrand breaks where its controls do. A break is a jump or a kink.

Breaks set the rate at which QMC converges. A control that shares those of the integrand removes
them under exactly one coefficient, which a regression on short point sets only comes near. A
control with breaks of its own adds them to the residual, whatever its coefficient is.

A chord is halved again and again, towards the largest second difference of a function. This shrinks
fourfold with each halving on a smooth part, twofold at a kink, and not at all at a jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask

# The chords that are followed for each output of the integrand and of each control.
_CHORDS = 16
# The times that a chord is halved.
_HALVINGS = 10
# The evaluations that one output of the integrand or of a control takes.
EVALUATIONS = _CHORDS * (3 + 2 * _HALVINGS)
# A break is told from a curve by this many of the last halvings.
_TELLING_HALVINGS = 4
# Over those, a second difference shrinks by less than this factor at a break: 2⁴ < 64 < 4⁴.
_BREAK_SHRINKAGE = 64
# A second difference below this share of the value is rounding.
_ROUNDING = 1e-12
# Two chords agree if their coefficients differ by less than this share.
_AGREEMENT = 0.01
# It takes this many chords that agree to settle a coefficient, or to show a break.
_LEAST_AGREEING = 3


class Breaks(NamedTuple):
    """This is what the breaks of the controls show. Each array has shape `(controls, outputs)`.

    Attributes:
        shared: The coefficient that cancels a control's breaks, or 0 if there is none.
        lasting: Whether a control cancels no break, although it or the integrand has some.
    """

    shared: Array
    lasting: Mask


def breaks_of(respond: Callable[[Array], Array], z: Array, values: Array) -> Breaks:
    """Find the breaks of each control between some points, and compare the integrand's there.

    Args:
        respond: Gives the values at points, shape `(1 + controls, outputs, n)`.
        z: Points that are known, shape `(n, d)`.
        values: Their values.
    """
    shape = values.shape[:2]
    ends = np.concatenate([_chord_ends(row != 0) for row in values.reshape(-1, len(z))])
    row, output = np.repeat(np.indices(shape).reshape(2, -1), _CHORDS, axis=1)
    shared, is_broken = np.zeros(shape), np.zeros(shape, dtype=bool)
    with np.errstate(all="ignore"):
        zoomed = _zoomed(respond, z[ends[:, 0]], z[ends[:, 1]], row, output)
        # The integrand comes last, to show the breaks that its controls have left.
        for k, j in reversed(list(np.ndindex(shape))):
            parts = zoomed[:, :, (row == k) & (output == j)]
            left = parts[0] - sum(b * h for b, h in zip(shared[:, j], parts, strict=True) if b)
            own = _is_break(parts[k])
            both = own & _is_break(left) & (abs(left[-1]) > _AGREEMENT * abs(parts[0][-1]))
            if k and 2 * both.sum() >= own.sum():
                shared[k, j] = _agreed(left[-1, both] / parts[k][-1, both])
            is_broken[k, j] = (own if k else both).sum() >= _LEAST_AGREEING
    return Breaks(shared[1:], (shared[1:] == 0) & (is_broken[1:] | is_broken[0]))


def shortest(value: float, slack: float) -> float:
    """Return the decimal of fewest digits that is within `slack` of a value."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 17))
    return next((each for each in rounded if abs(each - value) <= slack), value)


def _chord_ends(is_hit: Mask) -> Indices:
    """Pair points. Half of the chords join two hits, and half leave the region of the hits."""
    hits, misses = (np.flatnonzero(m if m.any() else ~m) for m in (is_hit, ~is_hit))
    turn = np.arange(_CHORDS)
    first = hits[turn * len(hits) // _CHORDS]
    other_hits = hits[(turn * len(hits) // _CHORDS + len(hits) // 2 + 1) % len(hits)]
    others = misses[-1 - turn * len(misses) // _CHORDS]
    return np.stack([first, np.where(turn % 2, others, other_hits)], axis=1)


def _zoomed(
    respond: Callable[[Array], Array], start: Array, end: Array, row: Indices, output: Indices
) -> Array:
    """Halve each chord towards the largest second difference of one `row` of one `output`.

    Returns:
        For each row of the chord's output: the value at the last centre, the second difference
        some halvings before the last, and that after the last. The shape is `(rows, 3, chords)`.
    """
    chords = np.arange(len(start))

    def at(shares: Array) -> Array:
        z = start + shares[..., None] * (end - start)
        values = respond(z.reshape(-1, start.shape[1]))
        values = values.reshape(*values.shape[:2], *shares.shape)
        return values.transpose(0, 2, 1, 3)[:, :, output, chords]

    centre, reach = np.full(len(chords), 0.5), 0.5
    three = at(centre + np.array([[-reach], [0], [reach]]))
    differences = []
    for _ in range(_HALVINGS):
        reach /= 2
        five = np.insert(three, [1, 2], at(centre + np.array([[-reach], [reach]])), axis=1)
        bends = np.diff(five, 2, axis=1)
        best = abs(bends[row, :, chords]).argmax(1)
        centre = centre + (best - 1) * reach
        three = five[:, best + np.arange(3)[:, None], chords]
        differences.append(bends[:, best, chords])
    return np.stack([three[:, 1], differences[-1 - _TELLING_HALVINGS], differences[-1]], axis=1)


def _is_break(zoomed: Array) -> Mask:
    value, earlier, last = abs(zoomed)
    return last > np.maximum(earlier / _BREAK_SHRINKAGE, _ROUNDING * value)


def _agreed(ratios: Array) -> float:
    """Return the coefficient on which the most chords agree, or 0 if too few do."""
    near = abs(ratios - ratios[:, None]) < _AGREEMENT * abs(ratios)
    if near.sum(1).max(initial=0) < _LEAST_AGREEING:
        return 0.0
    agreeing = ratios[near[near.sum(1).argmax()]]
    middle = float(np.median(agreeing))
    return shortest(middle, 3 * float(np.median(abs(agreeing - middle))))
