"""Checking how far into a tail a law's own quantile function can be trusted.

A point's depth is the z at which the standard normal law has the same tail probability. A wall is
a finite end of the support. A law's tail function is `sf` on the upper side and `cdf` on the lower.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri_exp

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.model import tails
from qmcpy_ais.model.tails import TailTable

# Past this depth, Φ(z) is within rounding of 1.
CUBE_REACH = 8.1
# Past this depth, Φ(−z) underflows.
TAIL_REACH = 37.5
# Up to this depth, rounding 1 − q changes q by less than 1e-11.
BULK = 4.0
# The depths at which a law's quantiles are checked.
_DEPTHS = np.array([2, 3, BULK, 5, 6, 7, CUBE_REACH, 10, 13, 17, 22, 29, TAIL_REACH])
# The log of the tail probability at each of these depths.
_LOG_TAILS = log_ndtr(-_DEPTHS)
# The number of these depths that go no further than `BULK`.
_BULK_DEPTHS = 3
# The number of these depths that go no further than `CUBE_REACH`.
_CUBE_DEPTHS = 7
# A quantile is accurate if its tail probability is right to within this share.
_ACCURATE_SHARE = 1e-8
# Every check also allows an error of this number of units in the last place.
_ALLOWED_ULPS = 8
# A `ppf` must agree with the law's `isf` and tail function to within this share of a probability.
_CONSISTENT_SHARE = 1e-6
# If the law has only a density besides, the two must agree to within this difference in depth.
_CONSISTENT_DEPTH = 1e-3
# Quantiles that overflow are held at this value.
_LARGEST_QUANTILE = 1e300
# SciPy's generic quantile functions, which search because the law has no formula.
_SEARCHING_PPFS = (stats.rv_continuous._ppf, stats.rv_discrete._ppf)


class CheckedTail(NamedTuple):
    """How to find the quantiles on one side of a law.

    Attributes:
        own: The depth up to which the law's own quantile function is used.
        table: The quantiles at greater depths. Without a table, depths are clipped to `own`.
        reach: The depth at which the quantile stops moving.
        exact: Whether the quantile stops because it has reached the end of the support.
        by_isf: Whether the law's own quantile function is `isf` rather than `ppf`.
        wall: The last float before the end of the support, if the law has no atom there.
    """

    own: float
    table: TailTable | None
    reach: float
    exact: bool
    by_isf: bool = False
    wall: float = np.inf


def _at_depths(function: Callable[[Array], Any], points: Array) -> Array:
    """Evaluate a function at some points, giving NaN from the first point at which it raises."""
    with suppress(Exception):
        return np.asarray(function(points), dtype=float).reshape(points.shape)
    found = np.full(points.shape, np.nan)
    with suppress(Exception):
        for k in range(points.size):
            found[k] = np.ravel(function(points[[k]]))[0]
    return found


def _rounding(x: Any) -> Any:
    """Return how far rounding alone may have moved x."""
    return np.maximum(_ALLOWED_ULPS * np.spacing(abs(x)), 1e-300)


def _count_leading(passed: Mask) -> int:
    """Count the true entries that come before the first false one."""
    return int(passed.cumprod().sum())


@dataclass(frozen=True)
class TailCheck:
    """The check of one side of a law, which is treated as the upper tail of sign·X."""

    law: Any
    sign: int

    def tail(self, confirm: bool = False) -> CheckedTail:
        """Check the law's quantiles at each depth, and decide how to compute them.

        With `confirm`, the law's other functions are used only if they agree with its `ppf`. They
        may not if a subclass has replaced some of them.
        """
        law = self.law
        if confirm and not self._is_consistent():
            return self._unchecked()
        discrete = self._log("pmf") is not None
        by_isf = self.sign > 0 and hasattr(law, "isf")
        # Where SciPy has no formula it searches, which far out can take minutes, or all memory.
        searched = getattr(type(getattr(law, "dist", None)), "_ppf", None) in _SEARCHING_PPFS
        # Only `ppf(1 − q)` rounds a small tail probability q away.
        keeps_digits = by_isf or self.sign < 0
        q = np.exp(_LOG_TAILS)
        if discrete or searched:
            q = q[:_BULK_DEPTHS]
        elif not keeps_digits:
            q = q[:_CUBE_DEPTHS]
        points = q if keeps_digits else 1 - q
        x = self.sign * _at_depths(law.isf if by_isf else law.ppf, points)
        if discrete:
            start = 0 if searched and not confirm else -1
            return self._discrete(x, start) or self._unchecked()
        if (x[:_BULK_DEPTHS] == np.inf).any() and (tail := self._before_overflow()):
            return tail
        wall = self._wall
        inside = x < (wall - _rounding(wall) if wall < np.inf else np.inf)
        passed = _count_leading(self._are_accurate(x))
        last = float(np.nextafter(wall, -np.inf)) if wall < np.inf else wall
        if passed == _DEPTHS.size:
            reach = TAIL_REACH if inside.all() else self._depth_of_wall(x, _count_leading(inside))
            return CheckedTail(TAIL_REACH, None, reach, not inside.all(), by_isf, last)
        passed = min(passed, _count_leading(inside))
        # Build a table for the depths that failed. Start it as deep as possible, since the law's
        # own quantiles are better nearer the bulk, and a density may have kinks there.
        for k in (passed - 1, passed // 2 - 1, 0) if passed else (0,):
            table = self._table(x, max(k, 0))
            if table and (table.ends_at_wall or table.reach > _DEPTHS[max(passed - 1, 0)]):
                own = max(_DEPTHS[max(k, 0)], BULK)
                return CheckedTail(own, table, table.reach, table.ends_at_wall, by_isf, last)
        if passed > _CUBE_DEPTHS:
            own = _DEPTHS[passed - 1]
            # With no tail function, a quantile that stops rising has come to its wall.
            exact = self._log_tail is None and x[-1] == x[passed - 1]
            return CheckedTail(own, None, own, bool(exact), by_isf, last)
        return self._unchecked()

    @cached_property
    def _by_ppf(self) -> Array:
        """The quantiles of sign·X that `ppf` gives at the depths within the cube's reach."""
        return self.sign * _at_depths(self.law.ppf, ndtr(self.sign * _DEPTHS[:_CUBE_DEPTHS]))

    def _before_overflow(self) -> CheckedTail | None:
        """End the tail at the depth where the quantiles overflow, if that is within the cube.

        This serves a law so vague that much of it lies beyond the range of floats.
        """
        log_tail = self._log_tail
        if log_tail is None:
            return None
        depth = -ndtri_exp(_at_depths(log_tail, np.array([_LARGEST_QUANTILE]))[0])
        return CheckedTail(depth, None, depth, False) if depth < CUBE_REACH else None

    def _unchecked(self) -> CheckedTail:
        """Trust `ppf` when there is nothing to check it by.

        It is used as far out as QMCPy's own points go, or as far as its quantiles keep rising.
        """
        x = self._by_ppf
        sound = np.isfinite(x) & (x >= np.maximum.accumulate(x))
        # A law that fails in its bulk is not clipped, but refused at the first point that shows it.
        depth = _DEPTHS[max(_count_leading(sound), _BULK_DEPTHS) - 1]
        # A law that has stopped rising has an atom at its end, or a cap.
        return CheckedTail(depth, None, depth, bool(sound.all() and x[-1] == x[-3]))

    def _log(self, name: str) -> tails.LogFunction | None:
        """Return the log of the law's function `name` as a function of sign·X, if it has one."""
        plain, logged = (getattr(self.law, each, None) for each in (name, f"log{name}"))
        # A tail probability within reach is a float, and SciPy's log of one may cost a search.
        if logged and not (plain and name in ("sf", "cdf")):
            return lambda x: np.asarray(logged(self.sign * x), dtype=float)
        if plain:
            return lambda x: np.log(plain(self.sign * x))
        return None

    @property
    def _log_tail(self) -> tails.LogFunction | None:
        """The log of the tail function on this side, if the law has one."""
        return self._log("sf" if self.sign > 0 else "cdf")

    @cached_property
    def _wall(self) -> float:
        """The upper end of the support of sign·X; inf if there is none, or if it is not known."""
        with suppress(Exception):
            return float(np.fmin(self.sign * self.law.support()[self.sign > 0], np.inf))
        return np.inf

    def _are_accurate(self, x: Array) -> Mask:
        """Tell which of the quantiles `x`, one for each depth, have the right tail probability.

        If the law has no tail function, every quantile that is above the one before it passes.
        """
        log_tail = self._log_tail
        if log_tail is None:
            return np.isfinite(x) & (x > np.append(-np.inf, x[:-1]))
        near = np.minimum(x, self._wall)[:, None] + _rounding(x)[:, None] * [1, -1]
        least, most = _at_depths(log_tail, near.ravel()).reshape(-1, 2).T - _LOG_TAILS[: x.size]
        return (least < _ACCURATE_SHARE) & (most > -_ACCURATE_SHARE)

    def _depth_of_wall(self, x: Array, inside: int) -> float:
        """Return the depth at which the quantile comes within a few floats of its wall."""
        log_tail = self._log_tail
        gap = _rounding(self._wall)
        logs = _at_depths(log_tail, np.array([self._wall - gap]))[0] if log_tail else np.nan
        depth = np.sqrt(np.interp(-logs, -_LOG_TAILS, _DEPTHS**2))
        return float(depth if np.isfinite(logs) else _DEPTHS[max(inside - 1, 0)])

    def _is_consistent(self) -> bool:
        """Tell whether the quantiles of `ppf` agree with the law's other functions."""
        x = self._by_ppf
        q = np.exp(_LOG_TAILS[:_CUBE_DEPTHS])
        slack = _CONSISTENT_SHARE * q + _ALLOWED_ULPS * 2.0**-53
        near = _rounding(x)
        agreed = np.ones(q.size, dtype=bool)
        by_isf = self.sign > 0 and hasattr(self.law, "isf")
        if by_isf:
            ends = _at_depths(self.law.isf, np.append(q + slack, np.maximum(q - slack, 0)))
            agreed &= ~((x + near < ends[: q.size]) | (x - near > ends[q.size :]))
        if log_tail := self._log_tail:
            behind, before = x + near, x - near
            if self._log("pmf"):  # only the distribution function includes its argument
                behind, before = x + (self.sign < 0), x - (self.sign > 0)
            ends = np.exp(_at_depths(log_tail, np.append(behind, before)))
            agreed &= ~((ends[: q.size] > q + slack) | (ends[q.size :] < q - slack))
        elif self.sign > 0 and not by_isf:
            # Only a density could take this tail further, so its table must have these quantiles.
            table = self._table(x, 0)
            if not table:
                return False
            gaps = (
                table(_DEPTHS[:_CUBE_DEPTHS] + np.c_[[-_CONSISTENT_DEPTH, _CONSISTENT_DEPTH]]) - x
            )
            agreed[1:-1] = gaps.prod(0)[1:-1] <= 0
        return bool(agreed.all())

    def _table(self, x: Array, k: int) -> TailTable | None:
        """Build a table of the tail beyond the quantile `x[k]`, or return `None`.

        The law's density is tried first, and then its tail function.
        """
        place = x[k], self._wall, _LOG_TAILS[k]
        with suppress(Exception):
            log_density = self._log("pdf")
            table = tails.from_density(log_density, *place) if log_density else None
            if table:
                return table
        with suppress(Exception):
            if log_tail := self._log_tail:
                return tails.from_tail(log_tail, *place, abs(x[max(k, 1)] - x[max(k, 1) - 1]))
        return None

    def _discrete(self, x: Array, k: int) -> CheckedTail | None:
        """Build the tail of a discrete law beyond the quantile `x[k]`, or return `None`."""
        start = x[k]
        own = _DEPTHS[: x.size][k]
        log_mass = self._log("pmf")
        log_tail = self._log_tail
        if start == self._wall:
            return CheckedTail(own, None, np.inf, True)
        with suppress(Exception):
            assert log_mass and log_tail
            # The distribution function includes its argument, and the survival function does not.
            behind = log_tail(np.array([start + (self.sign < 0)]))[0]
            if table := tails.from_masses(log_mass, start, self._wall, behind):
                return CheckedTail(own, table, table.reach, False)
        return None
