"""The tangent planes of a limit state, which FORM follows.

`Tangents` pays d + 1 evaluations for each plane. `ThriftyTangents` pays far fewer where the form of
the limit state allows. The gradients of a linear system's response span few directions, so slopes
along those suffice (Constantine 2015). The gradient of one cell among many has few entries, which
bisection finds, as in group testing (Dorfman 1943).
"""

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.derivatives import Derivatives, Tangent
from qmcpy_ais.proposals.base import squared_norms

# The number of random directions that check whether a gradient lies in the known span.
_CHECKS = 6
# It does if the square of its part outside the span is below this share of the square within.
_MOST_SQUARE_OUTSIDE = 0.01
# A gradient extends the span if at least this share of its length lies outside.
_LEAST_NEW_SHARE = 0.01
# The number of groups of coordinates with which a bisection starts.
_FIRST_GROUPS = 64
# A group is split no further if it has less than this share of the change in the margin.
_INERT_SHARE = 1e-8
# Nor is it split if its change is within this many standard deviations of the margin's noise.
_INERT_NOISE_LEVELS = 8
# A thrifty plane needs room for this many full gradients. It may cost one and a half of them, and
# as much again is kept for what follows.
_RESERVED_GRADIENTS = 3


def safety_margin(sample: Sample) -> Array:
    """Return the safety margin at each point of a sample that has one."""
    return np.asarray(sample.safety_margin)


class Tangents:
    """This source of tangent planes takes a forward difference along every coordinate.

    Attributes:
        margin: The safety margin and its derivatives.
    """

    def __init__(self, budget: PilotBudget) -> None:
        self.margin = Derivatives(budget, safety_margin)
        self._is_suited = False

    def suit(self, point: Array) -> None:
        """Suit the differences to the margin's noise near a point. Only the first call measures."""
        if not self._is_suited:
            self.margin, self._is_suited = self.margin.suited(point), True

    @property
    def room(self) -> int:
        """The number of planes that the budget allows, with an evaluation to spare for each."""
        budget = self.margin.budget
        return budget.room // (budget.pilots.d + 2)

    def planes(self, z: Array) -> tuple[Array, Array]:
        """Return the safety margin at each row of `z`, and the tangent plane there.

        A plane is a row (a, b) with a unit vector a. The margin's linear approximation fails where
        a·z ≥ b. The row is not finite if the margin has no slope.
        """
        values, slopes = self._gradients(z)
        with np.errstate(all="ignore"):
            planes = np.column_stack([-slopes, values - (slopes * z).sum(1)])
            return values, planes / np.linalg.norm(slopes, axis=1, keepdims=True)

    def _gradients(self, z: Array) -> Tangent:
        return self.margin.forward(z)


class ThriftyTangents(Tangents):
    """This source is cheap for gradients that are sparse, or that lie in the span of earlier ones.

    Until that span is whole, a plane may leave out about a tenth of its gradient.
    """

    def __init__(self, budget: PilotBudget) -> None:
        super().__init__(budget)
        self._rng = budget.pilots.rng()
        # These orthonormal rows span the gradients so far.
        self._basis = np.zeros((0, budget.pilots.d))
        # The most evaluations that a bisection has taken.
        self._dearest = 0

    @property
    def room(self) -> int:
        """The number of planes that the budget allows at the worst, with as much to spare."""
        budget = self.margin.budget
        return budget.room // (_RESERVED_GRADIENTS * (budget.pilots.d + _CHECKS))

    @property
    def _is_narrow(self) -> bool:
        """Whether the slopes along the span cost less than half of a bisection."""
        return 2 * (len(self._basis) + _CHECKS) < self._dearest

    def _gradients(self, z: Array) -> Tangent:
        with np.errstate(all="ignore"):
            values, slopes = self._in_span(z)
            for row in np.flatnonzero(np.isnan(values)):
                values[row], slopes[row] = self._bisected(z[row])
                self._extend_span(slopes[row])
        return Tangent(values, slopes)

    def _in_span(self, z: Array) -> Tangent:
        """Measure gradients within the span. A value is NaN if its gradient may lie outside."""
        if not self._is_narrow:
            return Tangent(np.full(len(z), np.nan), np.zeros_like(z))
        basis = self._basis
        checks = self._rng.standard_normal((_CHECKS, z.shape[1]))
        values, slopes = self.margin.forward(
            z, np.vstack([checks - checks @ basis.T @ basis, basis])
        )
        outside, within = np.hsplit(slopes, [_CHECKS])
        spanned = squared_norms(outside) / _CHECKS < _MOST_SQUARE_OUTSIDE * squared_norms(within)
        return Tangent(np.where(spanned, values, np.nan), within @ basis)

    def _bisected(self, point: Array) -> tuple[float, Array]:
        """Return the margin and its gradient at a point, by bisecting groups of coordinates.

        A cut at j is a step along the first j coordinates at once. So the change in the margin
        between two cuts is due to the coordinates between them.
        """
        d = point.size
        # The steps along the coordinates are unequal, so that two slopes cancel only by chance.
        lengths = 1 + self._rng.random(d)
        noise = _INERT_NOISE_LEVELS * float(self.margin.noise_level)
        values = np.full(d + 1, np.nan)
        cuts = new = np.unique(np.linspace(0, d, _FIRST_GROUPS + 1).astype(np.intp))
        while new.size:
            values[new] = self._at_cuts(point, lengths, new)
            changes, sizes = np.diff(values[cuts]), np.diff(cuts)
            least = max(_INERT_SHARE * np.linalg.norm(changes), noise)
            telling = (abs(changes) > least) & (sizes > 1)
            new = (cuts[:-1] + sizes // 2)[telling]
            cuts = np.union1d(cuts, new)
        self._dearest = max(self._dearest, cuts.size)
        gradient = np.zeros(d)
        steps = self.margin.step * lengths[cuts[:-1]]
        gradient[cuts[:-1]] = np.where(sizes == 1, changes / steps, 0)
        return values[0], gradient

    def _at_cuts(self, point: Array, lengths: Array, cuts: Indices) -> Array:
        """Return the margin after a step along all the coordinates before each cut."""
        coordinates = np.arange(point.size)
        return self.margin.after_steps(
            point, cuts.size, lambda numbers: lengths * (coordinates < cuts[numbers, None])
        )

    def _extend_span(self, gradient: Array) -> None:
        """Add the new part of a gradient to the span, for as long as the span saves evaluations."""
        new = gradient - gradient @ self._basis.T @ self._basis
        if self._is_narrow and new @ new > _LEAST_NEW_SHARE**2 * gradient @ gradient:
            self._basis = np.vstack([self._basis, new / np.linalg.norm(new)])
