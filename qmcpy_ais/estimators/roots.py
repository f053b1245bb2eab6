"""Find where a state falls through each of some limits, on many parallel lines at once.

Each step interpolates the inverse function in Newton's form, whose last term stands for the error.
The lowest and the highest limit are searched for one by one. All others lie between those two, so
they share the evaluations that a line has had.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.model.calls import FEWEST

# A line has at most this many searches: for its lowest limit, its highest, and all between.
MOST_SEARCHES = 3
# The most steps of the search for one root. Each takes an evaluation on a line.
_MOST_STEPS = 9
# The usual steps of that search.
_USUAL_STEPS = 2
# The longest step, in standard deviations.
_LONGEST_STEP = 2.0
# A step of more standard deviations than this may pass a kink, so the search must look at its end.
_LONGEST_LAST_STEP = 0.1
# A first slope that differs from the usual one by more than this factor is not used.
_UNUSUAL_SLOPE = 3.0
# The root of an outermost limit is interpolated through this many evaluations.
_OUTER_NODES = 3
# The root of any other limit is interpolated through this many.
_INNER_NODES = 7
# A term of this order or more may be small only because its evaluation is far away, even at a kink.
# The term before it then counts in the error too.
_HIGH_ORDER = 4


class Roots(NamedTuple):
    """These are the roots of some limits. Both arrays have the shape `(limits, lines)`.

    Attributes:
        places: Where each line meets each limit, in standard deviations along it.
        errors: How far that may be off.
    """

    places: Array
    errors: Array

    @classmethod
    def join(cls, *parts: "Roots") -> "Roots":
        """Stack the roots of several sets of limits."""
        return cls(*map(np.vstack, zip(*parts, strict=True)))

    def take(self, rows: Indices) -> "Roots":
        """Return the roots of some of the limits."""
        return Roots(self.places[rows], self.errors[rows])


class RootSearch:
    """This holds all that has been evaluated on some lines, along which the state should fall.

    Args:
        probe: It returns the states on some of the lines, at one place on each.
        room: It returns the evaluations that are left for these lines.
        starts: The place of the point that checks each line.
        states: The states at those points.
        guesses: Where the root of the lowest limit is expected on each line.
        accuracy: The error that is allowed in a root, in standard deviations.
    """

    def __init__(
        self,
        probe: Callable[[Indices, Array], Array],
        room: Callable[[], int],
        starts: Array,
        states: Array,
        guesses: Array,
        accuracy: float,
    ) -> None:
        self._probe = probe
        self._room = room
        self._guesses = guesses
        self._accuracy = accuracy
        # These have a row for each step, with NaN for the lines that it has left out.
        self._places = starts[None]
        self._states = states[None]
        # A line is searched no further once its state has been no finite number.
        self._is_sound = np.isfinite(states)

    def roots(self, limits: Array) -> Roots:
        """Find the roots of distinct limits, which come in rising order."""
        every_line = np.arange(len(self._guesses))
        unknown = np.ones((1, len(every_line)))
        searches = min(len(limits), MOST_SEARCHES)
        first = Roots(self._guesses[None], unknown)
        lowest = self._refined(limits[:1], first, self._outer, self._accuracy, searches - 1)
        if searches == 1:
            return lowest
        first = Roots(self._outer(limits[-1:], lowest.places, every_line).places, unknown)
        highest = self._refined(limits[-1:], first, self._outer, self._accuracy, searches - 2)
        outer = Roots.join(lowest, highest)
        if searches == 2:
            return outer
        # What has kept the outermost roots of a line from being exact would keep these too.
        accuracy = self._doubts(outer).max(0, initial=self._accuracy)
        first = self._inner(limits[1:-1], lowest.places, every_line)
        inner = self._refined(limits[1:-1], first, self._inner, accuracy, 0)
        return Roots.join(lowest, inner, highest)

    def _doubts(self, roots: Roots) -> Array:
        """Return the errors that count. A root far beyond its guess is of little account."""
        nearest = np.maximum(abs(roots.places) - roots.errors, 0)
        return np.asarray(roots.errors * np.exp(np.minimum(self._guesses**2 - nearest**2, 0) / 2))

    def _refined(
        self,
        limits: Array,
        roots: Roots,
        estimate: Callable[[Array, Array, Indices], Roots],
        accuracy: Array | float,
        later_searches: int,
    ) -> Roots:
        """Evaluate each line at its worst root until all are accurate, as far as there is room."""
        places, errors = roots.places.copy(), roots.errors.copy()
        reserved = _USUAL_STEPS * later_searches * len(self._guesses)
        for _ in range(_MOST_STEPS + _USUAL_STEPS * (len(limits) - 1)):
            doubts = self._doubts(Roots(places, errors))
            is_open = (doubts > accuracy) & self._is_sound
            wanted = np.asarray(is_open.any(0))
            # If the evaluations run out, those that are left go to the worst roots.
            count = min(max(wanted.sum(), FEWEST), self._room() - reserved, len(wanted))
            if not wanted.any() or count < FEWEST:
                break
            rows = np.sort(np.argsort(-doubts.max(0) * wanted, kind="stable")[:count])
            self._evaluate(rows, places[doubts[:, rows].argmax(0), rows], wanted[rows])
            new = estimate(limits, places[:, rows], rows)
            places[:, rows] = np.where(is_open[:, rows], new.places, places[:, rows])
            errors[:, rows] = np.where(is_open[:, rows], new.errors, errors[:, rows])
        return Roots(places, errors)

    def _evaluate(self, rows: Indices, places: Array, wanted: Mask) -> None:
        """Evaluate some lines. Those that are not `wanted` only fill the call, and are let go."""
        step = np.full((2, len(self._guesses)), np.nan)
        step[:, rows[wanted]] = places[wanted], self._probe(rows, places)[wanted]
        self._places = np.vstack([self._places, step[0]])
        self._states = np.vstack([self._states, step[1]])
        self._is_sound[rows[wanted]] = np.isfinite(step[1, rows[wanted]])

    def _outer(self, limits: Array, places: Array, rows: Indices) -> Roots:
        """Estimate the root of one limit, from the evaluations that are nearest to some places."""
        t, g = self._places[:, rows], self._states[:, rows] - limits[0]
        order = np.argsort(abs(t - places), axis=0)[:_OUTER_NODES]
        t, g = np.take_along_axis(t, order, 0), np.take_along_axis(g, order, 0)
        if len(t) == 2:
            t = _at_usual_slope(t, g)
        step, errors = _newton_step(t, g)
        errors = np.where(abs(step) > _LONGEST_LAST_STEP, np.minimum(abs(step), 1), errors)
        return Roots((t[0] + step)[None], errors[None])

    def _inner(self, limits: Array, places: Array, rows: Indices) -> Roots:
        """Estimate the roots of several limits, from the evaluations of the nearest states.

        Such a root may never be evaluated, so it must not depend on the point that checks it.
        """
        if len(self._places) < 2:
            return Roots(places.repeat(len(limits), 0), np.ones((len(limits), len(rows))))
        g = self._states[1:, None, rows] - limits[:, None]
        order = np.argsort(abs(g), axis=0)[:_INNER_NODES]
        t, g = (
            np.take_along_axis(self._places[1:, None, rows], order, 0),
            np.take_along_axis(g, order, 0),
        )
        step, errors = _newton_step(t, g)
        is_between = (g <= 0).any(0) & (g >= 0).any(0)
        errors = np.where(is_between, errors, np.clip(abs(step), errors, 1))
        return Roots(np.where(np.isnan(t[0]), places, t[0] + step), errors)


def _at_usual_slope(t: Array, g: Array) -> Array:
    """Move the second of two places on each line whose slope is unusual, so that it is usual.

    The point that checks a line may lie near another root, and must not lead there.
    """
    with np.errstate(all="ignore"):
        slopes = (t[1] - t[0]) / (g[1] - g[0])
        if not (falling := slopes[slopes < 0]).size:
            return t
        usual = np.median(falling)
        is_usual = (slopes / usual > 1 / _UNUSUAL_SLOPE) & (slopes / usual < _UNUSUAL_SLOPE)
        return np.array([t[0], np.where(is_usual, t[1], t[0] + usual * (g[1] - g[0]))])


def _newton_step(t: Array, g: Array) -> tuple[Array, Array]:
    """Return the step from the first of the places `t` to where `g` is 0, and its error.

    The first axis runs over the evaluations of a line, of which the later ones may be NaN.
    """
    blind = np.where(np.isfinite(g[0]), np.sign(g[0]), 0)
    if len(t) < 2:
        return blind, 1.0 * (g[0] != 0)
    with np.errstate(all="ignore"):
        differences = np.diff(t, axis=0) / np.diff(g, axis=0)
        product = -g[0]
        linear = last = product * differences[0]
        is_falling = (differences[0] < 0) & np.isfinite(linear)
        curved = before = np.zeros_like(linear)
        for order in range(2, len(t)):
            differences = np.diff(differences, axis=0) / (g[order:] - g[:-order])
            product = -g[order - 1] * product
            term = np.where(np.isnan(g[order]), 0, product * differences[0])
            before = np.where(np.isnan(g[order]), before, last * (order >= _HIGH_ORDER))
            curved, last = curved + term, np.where(np.isnan(g[order]), last, term)
        last = np.maximum(abs(last), abs(before))
        is_slight = np.maximum(abs(curved), abs(last)) < abs(linear)
        step = np.clip(linear + np.where(is_slight, curved, 0), -_LONGEST_STEP, _LONGEST_STEP)
    errors = np.minimum(abs(np.where(is_slight, last, linear)), 1)
    return np.where(is_falling, step, blind), np.where(is_falling, errors, g[0] != 0)
