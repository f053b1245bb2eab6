"""Tangent planes of a limit state, for far fewer than d evaluations each where its form allows.

The gradients of a linear system's response span few directions, and that of one cell among many
has few entries.
"""

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.proposals.base import squared_norms

_STEP = 1e-6
# So many random directions check that the known ones leave less than this share of the square.
_CHECKS, _LEFT = 6, 0.01
# Bisection starts from so many groups, and drops one with less than this share of the slope.
_GROUPS, _INERT = 64, 1e-8


class Tangents:
    """It keeps the directions that its gradients have spanned."""

    def __init__(self, budget: PilotBudget) -> None:
        self._budget, self._rng = budget, budget.pilots.rng()
        self._basis, self._dearest = np.zeros((0, budget.pilots.d)), 0

    @property
    def room(self) -> int:
        """How many more the budget allows at the worst, with as many evaluations to spare."""
        return self._budget.room // (3 * (self._budget.pilots.d + _CHECKS))

    def nearest(self, z: Array) -> Array:
        """The point of the tangent plane at each row that is nearest the origin.

        It is NaN if there is no plane, or if the origin fails by that.
        """
        with np.errstate(all="ignore"):
            values, slopes = self._in_span(z)
            for k in np.flatnonzero(np.isnan(values)):
                values[k], slopes[k] = self._bisected(z[k])
            margins = values - (slopes * z).sum(1)
            lengths = np.where(margins > 0, margins, np.nan) / squared_norms(slopes)
            return np.asarray(-slopes * lengths[:, None])

    @property
    def _is_narrow(self) -> bool:
        return 2 * (len(self._basis) + _CHECKS) < self._dearest

    def _values(self, z: Array) -> Array:
        return np.asarray(self._budget.probe(z).safety_margin)

    def _in_span(self, z: Array) -> tuple[Array, Array]:
        """The values and the gradients. A value is NaN if its gradient lies outside the span."""
        if not self._is_narrow:
            return np.full(len(z), np.nan), np.zeros_like(z)
        basis, others = self._basis, self._rng.standard_normal((_CHECKS, z.shape[1]))
        steps = np.vstack([np.zeros(z.shape[1]), others - others @ basis.T @ basis, basis])
        values = self._values(z[:, None] + _STEP * steps).reshape(len(z), -1)
        left, along = np.hsplit((values[:, 1:] - values[:, :1]) / _STEP, [_CHECKS])
        spanned = squared_norms(left) / _CHECKS < _LEFT * squared_norms(along)
        return np.where(spanned, values[:, 0], np.nan), along @ basis

    def _bisected(self, z: Array) -> tuple[float, Array]:
        """Step the first j coordinates, for as few j as show the slope of each."""
        d, values = z.size, np.full(z.size + 1, np.nan)
        steps = _STEP * (1 + self._rng.random(d))  # unequal, so that no two slopes cancel
        cuts = new = np.unique(np.linspace(0, d, _GROUPS + 1).astype(np.intp))
        while new.size:
            values[new] = self._stepped(z, steps, new)
            changes, lengths = np.diff(values[cuts]), np.diff(cuts)
            telling = (abs(changes) > _INERT * np.linalg.norm(changes)) & (lengths > 1)
            cuts = np.union1d(cuts, new := (cuts[:-1] + lengths // 2)[telling])
        slope = np.zeros(d)
        slope[cuts[:-1]] = changes * (lengths == 1) / steps[cuts[:-1]]
        self._dearest = max(self._dearest, cuts.size)
        rest = slope - slope @ self._basis.T @ self._basis
        if self._is_narrow and rest @ rest > _LEFT**2 * slope @ slope:
            self._basis = np.vstack([self._basis, rest / np.linalg.norm(rest)])
        return values[0], slope

    def _stepped(self, z: Array, steps: Array, cuts: Indices) -> Array:
        rows = self._budget.affordable()
        parts = np.split(cuts[:, None], range(rows, cuts.size, rows))
        return np.hstack([self._values(z + steps * (np.arange(z.size) < each)) for each in parts])
