"""Checking how far into a tail a law's own quantile function can be trusted.

A point's depth is the z at which the standard normal law has the same tail probability. A wall is
a finite end of the support.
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

# Past the first depth Φ(z) is within rounding of 1, and past the second Φ(−z) underflows.
CUBE_REACH, TAIL_REACH = 8.1, 37.5
# Up to this depth, rounding 1 − q changes q by less than 1e-11.
BULK = 4.0
_DEPTHS = np.array([2, 3, BULK, 5, 6, 7, CUBE_REACH, 10, 13, 17, 22, 29, TAIL_REACH])
_LOG_TAILS, _IN_BULK, _IN_CUBE = log_ndtr(-_DEPTHS), 3, 7
# A quantile is right if its tail probability is, to within this share or a few floats.
_SLACK, _FLOATS = 1e-8, 8
# A `ppf` agrees with a law's other functions to this share of a probability, or this in depth.
_CONSISTENT, _NUDGE = 1e-6, 1e-3
# Quantiles that overflow are held at this value.
_LARGEST = 1e300
_SEARCHES = (stats.rv_continuous._ppf, stats.rv_discrete._ppf)


class Tail(NamedTuple):
    """How to find the quantiles of one side.

    Attributes:
        own: The depth up to which the law's own method is used.
        table: For greater depths. Without one they are clipped to `own`.
        reach: The depth at which the quantile stops moving.
        exact: Whether it stops because it has reached the end of the support.
        by_isf: Whether the own method is `isf`.
        wall: The last float before the end of the support, if the law has no atom there.
    """

    own: float
    table: TailTable | None
    reach: float
    exact: bool
    by_isf: bool = False
    wall: float = np.inf


def _at_depths(function: Callable[[Array], Any], points: Array) -> Array:
    """NaN from the first point on at which it raises."""
    with suppress(Exception):
        return np.asarray(function(points), dtype=float).reshape(points.shape)
    found = np.full(points.shape, np.nan)
    with suppress(Exception):
        for k in range(points.size):
            found[k] = np.ravel(function(points[[k]]))[0]
    return found


def _rounding(x: Any) -> Any:
    return np.maximum(_FLOATS * np.spacing(abs(x)), 1e-300)


def _count_leading(passed: Mask) -> int:
    return int(passed.cumprod().sum())


@dataclass(frozen=True)
class TailCheck:
    """A side of a law, as the upper tail of sign·X."""

    law: Any
    sign: int

    def tail(self, confirm: bool = False) -> Tail:
        """With `confirm`, nothing counts that `ppf` contradicts, as a subclass's may."""
        law, q = self.law, np.exp(_LOG_TAILS)
        if confirm and not self._is_consistent():
            return self._unchecked()
        discrete = self._log("pmf") is not None
        by_isf = self.sign > 0 and hasattr(law, "isf")
        # Where SciPy has no formula it searches, which far out can take minutes, or all memory.
        searched = getattr(type(getattr(law, "dist", None)), "_ppf", None) in _SEARCHES
        q = q[: _IN_BULK if discrete or searched else None if by_isf or self.sign < 0 else _IN_CUBE]
        points = q if by_isf or self.sign < 0 else 1 - q
        x = self.sign * _at_depths(law.isf if by_isf else law.ppf, points)
        if discrete:
            return self._discrete(x, 0 if searched and not confirm else -1) or self._unchecked()
        if (x[:_IN_BULK] == np.inf).any() and (tail := self._before_overflow()):
            return tail
        wall = self._wall
        inside = x < (wall - _rounding(wall) if wall < np.inf else np.inf)
        passed = _count_leading(self._are_accurate(x))
        last = float(np.nextafter(wall, -np.inf)) if wall < np.inf else wall
        if passed == _DEPTHS.size:
            reach = TAIL_REACH if inside.all() else self._depth_of_wall(x, _count_leading(inside))
            return Tail(TAIL_REACH, None, reach, not inside.all(), by_isf, last)
        passed = min(passed, _count_leading(inside))
        # The law's own figures are better nearer the bulk, and a density may have kinks there.
        for k in (passed - 1, passed // 2 - 1, 0) if passed else (0,):
            table = self._table(x, max(k, 0))
            if table and (table.ends_at_wall or table.reach > _DEPTHS[max(passed - 1, 0)]):
                own, exact = max(_DEPTHS[max(k, 0)], BULK), table.ends_at_wall
                return Tail(own, table, table.reach, exact, by_isf, last)
        if passed > _IN_CUBE:
            # With no tail function, a quantile that stops rising has come to its wall.
            own, exact = _DEPTHS[passed - 1], self._log_tail is None and x[-1] == x[passed - 1]
            return Tail(own, None, own, bool(exact), by_isf, last)
        return self._unchecked()

    @cached_property
    def _by_ppf(self) -> Array:
        return self.sign * _at_depths(self.law.ppf, ndtr(self.sign * _DEPTHS[:_IN_CUBE]))

    def _before_overflow(self) -> Tail | None:
        """For a law so vague that much of it lies beyond the range of floats."""
        if (log_tail := self._log_tail) is None:
            return None
        depth = -ndtri_exp(_at_depths(log_tail, np.array([_LARGEST]))[0])
        return Tail(depth, None, depth, False) if depth < CUBE_REACH else None

    def _unchecked(self) -> Tail:
        """With nothing to check it by, `ppf` goes as far as QMCPy's points do, or as it rises."""
        x = self._by_ppf
        sound = np.isfinite(x) & (x >= np.maximum.accumulate(x))
        # A law that fails in its bulk is not clipped, but refused at the first point that shows it.
        depth = _DEPTHS[max(_count_leading(sound), _IN_BULK) - 1]
        # One that has stopped rising has an atom at its end, or a cap.
        return Tail(depth, None, depth, bool(sound.all() and x[-1] == x[-3]))

    def _log(self, name: str) -> tails.LogFunction | None:
        """The log of one of the law's functions, at points of sign·X."""
        plain, logged = (getattr(self.law, each, None) for each in (name, f"log{name}"))
        # A tail probability within reach is a float, and SciPy's log of one may cost a search.
        if logged and not (plain and name in ("sf", "cdf")):
            return lambda x: np.asarray(logged(self.sign * x), dtype=float)
        if plain:
            return lambda x: np.log(plain(self.sign * x))
        return None

    @property
    def _log_tail(self) -> tails.LogFunction | None:
        return self._log("sf" if self.sign > 0 else "cdf")

    @cached_property
    def _wall(self) -> float:
        with suppress(Exception):
            return float(np.fmin(self.sign * self.law.support()[self.sign > 0], np.inf))
        return np.inf

    def _are_accurate(self, x: Array) -> Mask:
        """Which quantiles at the depths are. With no tail function: those that go on rising."""
        if (log_tail := self._log_tail) is None:
            return np.isfinite(x) & (x > np.append(-np.inf, x[:-1]))
        near = np.minimum(x, self._wall)[:, None] + _rounding(x)[:, None] * [1, -1]
        least, most = _at_depths(log_tail, near.ravel()).reshape(-1, 2).T - _LOG_TAILS[: x.size]
        return (least < _SLACK) & (most > -_SLACK)

    def _depth_of_wall(self, x: Array, inside: int) -> float:
        """Where the quantile comes within a few floats of its wall."""
        log_tail, gap = self._log_tail, _rounding(self._wall)
        logs = _at_depths(log_tail, np.array([self._wall - gap]))[0] if log_tail else np.nan
        depth = np.sqrt(np.interp(-logs, -_LOG_TAILS, _DEPTHS**2))
        return float(depth if np.isfinite(logs) else _DEPTHS[max(inside - 1, 0)])

    def _is_consistent(self) -> bool:
        """Whether the quantiles of `ppf` are those of the law's other functions."""
        x, q = self._by_ppf, np.exp(_LOG_TAILS[:_IN_CUBE])
        slack, near = _CONSISTENT * q + _FLOATS * 2.0**-53, _rounding(x)
        agreed, by_isf = np.ones(q.size, dtype=bool), self.sign > 0 and hasattr(self.law, "isf")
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
            # A density is all that could take it further. Its table must have these quantiles.
            if not (table := self._table(x, 0)):
                return False
            gaps = table(_DEPTHS[:_IN_CUBE] + np.c_[[-_NUDGE, _NUDGE]]) - x
            agreed[1:-1] = gaps.prod(0)[1:-1] <= 0
        return bool(agreed.all())

    def _table(self, x: Array, k: int) -> TailTable | None:
        """From the quantile at depth k on."""
        place = x[k], self._wall, _LOG_TAILS[k]
        with suppress(Exception):
            if (log_density := self._log("pdf")) and (
                table := tails.from_density(log_density, *place)
            ):
                return table
        with suppress(Exception):
            if log_tail := self._log_tail:
                return tails.from_tail(log_tail, *place, abs(x[max(k, 1)] - x[max(k, 1) - 1]))
        return None

    def _discrete(self, x: Array, k: int) -> Tail | None:
        """From the quantile at depth k on."""
        start, own = x[k], _DEPTHS[: x.size][k]
        log_mass, log_tail = self._log("pmf"), self._log_tail
        if start == self._wall:
            return Tail(own, None, np.inf, True)
        with suppress(Exception):
            assert log_mass and log_tail
            # The distribution function includes its argument, and the survival function does not.
            behind = log_tail(np.array([start + (self.sign < 0)]))[0]
            if table := tails.from_masses(log_mass, start, self._wall, behind):
                return Tail(own, table, table.reach, False)
        return None
