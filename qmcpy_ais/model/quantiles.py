"""A law's quantile at Φ(z), far into both tails.

The bulk comes from `ppf`, as in QMCPy, or from a table of that. Many of SciPy's laws lose a tail,
mostly because their `isf(q)` is `ppf(1 − q)`. So each tail is checked once, and inverted anew where
it fails.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.tabulated import TABLE_EDGE, Lookup, Steps, Tabulated
from qmcpy_ais.model.silence import silenced
from qmcpy_ais.model.tail_checks import BULK, CheckedTail, TailCheck

# The checked tails and the tables of SciPy's own laws are cached. A cache is emptied when it holds
# this number of laws.
_MOST_CACHED_LAWS = 256
_checked: dict[Any, tuple[CheckedTail, CheckedTail]] = {}
_tabulated: dict[Any, Lookup] = {}
# A call for fewer values than this is not worth building a table for.
_FEWEST_FOR_TABLE = 32
# The most atoms in the table of a discrete law.
_MOST_ATOMS = 2**14


@dataclass(frozen=True, eq=False)
class LawQuantile:
    """The map from z to F⁻¹(Φ(z)), for any law with a `ppf`.

    Attributes:
        law: The law F.
        lower: How to find the quantiles of its lower tail.
        upper: How to find the quantiles of its upper tail.
        line: The mean and the scale of a normal law, whose map is linear; otherwise `None`.
        key: For one of SciPy's own laws, the cache key that equal laws share.
    """

    law: Any
    lower: CheckedTail
    upper: CheckedTail
    line: Array | None = None
    key: Any = None

    @classmethod
    def of(cls, law: Any) -> "LawQuantile":
        """Check a law's tails, or look them up in the cache, and build its map."""
        key = _identity(law)
        if key and law.dist.name == "norm":
            loc, scale = _normal(*law.args, **law.kwds)
            whole = CheckedTail(np.inf, None, np.inf, True)
            return cls(law, whole, whole, np.array([loc, scale if scale >= 0 else np.nan], float))
        pair = _checked.get(key)
        if not pair:
            with silenced(), np.errstate(all="ignore"):
                lower, upper = (TailCheck(law, sign).tail(confirm=not key) for sign in (-1, 1))
            pair = lower, upper
            if key:
                _keep(_checked, key, pair)
        return cls(law, *pair, key=key)

    def __call__(self, z: Array) -> Array:
        if self.line is not None:
            return self.line[0] + self.line[1] * z
        is_tabulated = self.key and z.size >= _FEWEST_FOR_TABLE
        x = self._tabulated.or_else(self._exact, z) if is_tabulated else self._exact(z)
        # Many integrands are infinite at a finite end of the support, so stay just inside it.
        return np.clip(x, -self.lower.wall, self.upper.wall)

    @cached_property
    def _tabulated(self) -> Lookup:
        table = _tabulated.get(self.key)
        if not table:
            if hasattr(self.law, "pdf"):
                table = Tabulated.of(self._exact, -self.lower.own, self.upper.own)
            else:
                table = self._steps()
            _keep(_tabulated, self.key, table)
        return table

    def _steps(self) -> Steps:
        """Tabulate a discrete law, whose atoms are a whole number apart, as far as it is sound."""
        ends = np.clip([-self.lower.own, self.upper.own], -TABLE_EDGE, TABLE_EDGE)
        first, last = self._exact(ends)
        # A fractional `loc` may round an atom to just below itself, where `cdf` leaves it out.
        if first % 1 or not last - first < _MOST_ATOMS:
            return Steps(ends[:0], np.array([np.nan]))
        atoms = np.arange(first, last + 1)
        below, above = self.law.cdf(atoms[:-1]), self.law.sf(atoms[:-1])
        scores = np.clip(np.where(below < above, ndtri(below), -ndtri(above)), *ends)
        return Steps(np.r_[ends[0], scores, ends[1]], np.r_[np.nan, atoms, np.nan])

    def _exact(self, z: Array) -> Array:
        """Compute quantiles by the law's own methods, and by a tail's table where those fail."""
        lower, upper = self.lower, self.upper
        if z.min(initial=0) >= -lower.own and z.max(initial=0) <= min(upper.own, BULK):
            x = _ppf(self.law, z)
        else:
            x = np.empty(z.shape)
            held = np.clip(z, -lower.own, upper.own)
            rest = np.ones(z.shape, dtype=bool)  # the entries that have no quantile yet
            for sign, tail in ((-1, lower), (1, upper)):
                if tail.table and (rows := sign * z > tail.own).any():
                    x[rows] = sign * tail.table(sign * z[rows])
                    rest[rows] = False
            if upper.by_isf and (rows := rest & (held > BULK)).any():
                x[rows] = self.law.isf(ndtr(-held[rows]))
                rest[rows] = False
            x[rest] = _ppf(self.law, held[rest]) if rest.any() else 0.0
        return x


def _keep(cache: dict[Any, Any], key: Any, value: Any) -> None:
    if len(cache) >= _MOST_CACHED_LAWS:
        cache.clear()
    cache[key] = value


def _ppf(law: Any, z: Array) -> Array:
    return np.asarray(law.ppf(ndtr(z).ravel()), dtype=float).reshape(z.shape)


def _normal(loc: float = 0.0, scale: float = 1.0) -> tuple[float, float]:
    """Read the arguments of a frozen `stats.norm`, whether given by position or by name."""
    return np.asarray(loc).item(), np.asarray(scale).item()


def _identity(law: Any) -> Any:
    """Return a cache key for one of SciPy's laws: its name, settings and parameters.

    Any other law gets `None`, and so does one of SciPy's in which anything is overridden.
    """
    dist = getattr(law, "dist", None)
    original = getattr(stats, str(getattr(dist, "name", "")), None)
    stock = type(law).__module__.startswith("scipy.") and type(dist) is type(original)
    if original is None or not stock or vars(dist).keys() - vars(original).keys():
        return None
    if any(hasattr(type(law), name) and callable(each) for name, each in vars(law).items()):
        return None
    values = (np.asarray(each, dtype=float).tobytes() for each in (*law.args, *law.kwds.values()))
    settings = (item for item in vars(dist).items() if isinstance(item[1], str | int | float))
    return *settings, *law.kwds, *values
