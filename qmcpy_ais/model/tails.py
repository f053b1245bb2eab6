"""A tail of a law, inverted from the law's own density or tail probability.

A point's depth is the z at which the standard normal law has the same tail probability. Every
tail is treated as an upper one, of sign·X, and the mass behind a point is the probability further
out. A wall is a finite end of the support.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri_exp

from qmcpy_ais.arrays import Array

LogFunction = Callable[[Array], Array]

# Nodes are this far apart in depth, which makes a tail probability good to about 1e-7.
_NODE_SPACING = 1 / 32
# A table ends where the log of its quantile reaches this value, just before floats overflow.
_LOG_LARGEST = 705.0
# It also ends at this depth, where a tail probability has underflowed.
_DEEPEST = 39.0
# And it ends this number of floats before a wall.
_ULPS_BEFORE_WALL = 64
# A tail probability that is computed as 1 − cdf is 0 or at least 2⁻⁵³. So one whose log goes below
# this value has been computed directly, and keeps its digits.
_LOG_GENUINE = -60.0
# A table must give the tail probability at its start to within this share.
_START_AGREEMENT = 1e-6
# A log-density has decayed to noise in a cell where two estimates of its slope differ by this much.
_MOST_ROUGHNESS = 0.02
# Where a density fails early, the mass behind that point is a guess. The table is used only as far
# as the guess is at most this share of the tail probability.
_LOG_GUESSED_SHARE = np.log(1e-3)
# Atoms are summed one by one, up to each of these counts in turn. The rest count as a density.
_ATOM_COUNTS = (2**8, 2**12, 2**16)
# The places and the weights of the quadrature rule for each cell.
_GAUSS_RULE = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True)
class _Axis:
    """The points from `start` outward, as a function of a coordinate t that starts at 0.

    The coordinate is logarithmic in the distance from the start, in units of `scale`, or in the
    distance to a finite `wall`. So the log of a power tail, or of a power at a wall, is linear in
    t.
    """

    start: float
    scale: float
    wall: float

    def point(self, t: Array) -> Array:
        """Return the point x at each t."""
        if np.isfinite(self.wall):
            return self.wall - (self.wall - self.start) * np.exp(-t)
        return self.start + self.scale * np.expm1(t)

    def log_slope(self, t: Array) -> Array:
        """Return log dx/dt at each t."""
        if np.isfinite(self.wall):
            return np.log(self.wall - self.start) - t
        return np.log(self.scale) + t

    def nodes(self, log_size: LogFunction, depth: float) -> Array:
        """Return values of t that are about evenly spaced in depth, starting from `depth`.

        `log_size(t)` must fall about as the log of the tail probability does. The nodes end where
        it stops giving numbers.
        """
        end = _LOG_LARGEST - max(np.log(self.scale), 0)
        if np.isfinite(self.wall):
            gap = max(_ULPS_BEFORE_WALL * np.spacing(abs(self.wall)), np.exp(-_LOG_LARGEST))
            end = min(np.log((self.wall - self.start) / gap), _LOG_LARGEST)
        t = np.append(0, np.geomspace(1e-6, 1, 383) * end)
        for _ in range(2):  # the second pass fills in up to the first point that is too deep
            sizes = log_size(t)
            depths = np.sqrt(depth**2 + 2 * np.maximum.accumulate(sizes[0] - sizes))
            known = int((depths < _DEEPEST).cumprod().sum())
            steps = depths[:known] / _NODE_SPACING + np.arange(known) / 2
            even = np.interp(np.arange(steps[0], steps[-1]), steps, t[:known])
            if known == t.size:
                break
            t = np.append(even, np.linspace(t[known - 1], t[known], 64))
        return even


@dataclass(frozen=True, eq=False)
class TailTable:
    """The quantiles of one tail, as a function of depth.

    Attributes:
        atoms: The first values of a discrete law; empty for a continuous one.
        depths: For each atom, the depth of the tail behind it.
        axis: The axis of the values beyond the atoms, if there are any such values.
        spline: The map from depth to the coordinate t on that axis.
        reach: The greatest depth that the table covers.
    """

    atoms: Array
    depths: Array
    axis: _Axis | None
    spline: Any
    reach: float

    def __call__(self, depth: Array) -> Array:
        rows = self.depths.searchsorted(depth)
        x = np.append(self.atoms, self.atoms[-1:] if self.atoms.size else 0)[rows]
        if self.axis and (far := rows == self.atoms.size).any():
            points = self.axis.point(self.spline(np.minimum(depth[far], self.reach)))
            x[far] = x[far] + np.round(points - x[far]) if self.atoms.size else points
        return x

    @property
    def ends_at_wall(self) -> bool:
        """Whether the table's last quantile is the end of the support, but for rounding."""
        if self.axis is None or not np.isfinite(wall := self.axis.wall):
            return False
        return bool(wall - self(np.array([self.reach]))[0] < 1e-12 * abs(wall) + 1e-290)


def from_density(
    log_density: LogFunction, start: float, wall: float, log_tail: float
) -> TailTable | None:
    """Build a table by integrating the density from the far end of the tail inward.

    Return `None` unless the integral gives `log_tail`, the log of the mass behind `start`.
    """
    axis = _Axis(start, np.exp(log_tail - log_density(np.array([start]))[0]), wall)
    t, log_tails = _integrated(log_density, axis, log_tail)
    if not abs(log_tails[0] - log_tail) < _START_AGREEMENT:
        return None
    table = _table(axis, t, log_tails)
    if table.ends_at_wall or table.reach > _DEEPEST - 2:
        return table
    return replace(
        table, reach=float(-ndtri_exp(min(log_tails[-1] - _LOG_GUESSED_SHARE, log_tail)))
    )


def from_tail(
    log_tails: LogFunction, start: float, wall: float, log_tail: float, scale: float
) -> TailTable | None:
    """Build a table from `log_tails`, the log of the law's tail function.

    Return `None` if that function is a difference that rounds to 0 far out, or if it does not give
    `log_tail` at `start`.
    """
    axis = _Axis(start, scale, wall)
    t = axis.nodes(lambda t: log_tails(axis.point(t)), -ndtri_exp(log_tail))
    logs = log_tails(axis.point(t))
    sound = logs[-1] < _LOG_GENUINE and abs(logs[0] - log_tail) < _START_AGREEMENT
    return _table(axis, t, logs) if sound else None


def from_masses(
    log_mass: LogFunction, start: float, wall: float, log_tail: float
) -> TailTable | None:
    """Build a table for a discrete law, whose atoms are `start` plus the integers.

    Return `None` unless the masses behind `start` sum to `exp(log_tail)`.
    """
    for count in _ATOM_COUNTS:
        atoms = start + np.arange(min(count, wall - start + 1))
        logs = log_mass(atoms)
        ended = atoms[-1] >= wall or logs[-2:].max() < -(_DEEPEST**2) / 2
        if ended:
            break
    # The table and the log-mass of what lies behind the last of these atoms.
    rest = TailTable(atoms, atoms, None, None, np.inf)
    log_rest = -np.inf
    if not ended:

        def log_density(x: Array) -> Array:
            part = (x - start) % 1
            below = start + np.floor(x - start)
            return (1 - part) * log_mass(below) + part * log_mass(below + 1)

        # A very wide law falls over a far longer distance than these atoms span.
        scale = max(float(atoms.size), float(np.exp(log_tail - logs[0])))
        axis = _Axis(atoms[-1] + 0.5, scale, wall)
        t, log_tails = _integrated(log_density, axis, min(logs[-1], log_tail))
        rest = _table(axis, t, log_tails)
        log_rest = log_tails[0]
    behind = np.logaddexp.accumulate(np.append(logs[1:], log_rest)[::-1])[::-1]
    # SciPy's own tail probability may be 1 − cdf, so an absolute error is allowed too.
    if not np.isclose(np.exp(behind[0]), np.exp(log_tail), _START_AGREEMENT, 1e-14):
        return None
    return TailTable(atoms, -ndtri_exp(behind), rest.axis, rest.spline, rest.reach)


def _integrated(log_density: LogFunction, axis: _Axis, log_tail: float) -> tuple[Array, Array]:
    """Integrate a density along an axis. Return nodes t, and the log of the mass behind each."""

    def log_size(t: Array) -> Array:
        return log_density(axis.point(t)) + axis.log_slope(t)

    t = axis.nodes(log_size, -ndtri_exp(log_tail))
    places, weights = _GAUSS_RULE
    halves = np.diff(t) / 2
    logs = log_size((t[:-1] + halves * (1 + places[:, None])).ravel()).reshape(places.size, -1)
    # Far out, a formula may cancel to noise. A smooth one has the same slope between a cell's outer
    # pair of places as between its inner pair.
    slopes = (logs[:1:-1] - logs[:2]) / places[:1:-1, None]
    known = int((abs(slopes[0] - slopes[1]) < _MOST_ROUGHNESS).cumprod().sum())
    t, logs, halves = t[: known + 1], logs[:, :known], halves[:known]
    cells = np.logaddexp.reduce(logs + np.log(weights)[:, None]) + np.log(halves)
    # Behind the last node the density is taken to go on falling as it did. If it does not fall, the
    # mass is not finite, and the caller's check of the total fails.
    before = max(t.size - 8, 0)
    ends = log_size(t[[before, -1]])
    log_rest = ends[1] - np.log((ends[0] - ends[1]) / (t[-1] - t[before]))
    return t, np.logaddexp.accumulate(np.append(cells, log_rest)[::-1])[::-1]


def _table(axis: _Axis, t: Array, log_tails: Array) -> TailTable:
    """Build the table that interpolates t by depth, over the nodes at which the depth rises."""
    depths = -ndtri_exp(log_tails)
    rising = np.isfinite(depths) & (depths > np.fmax.accumulate(np.append(-np.inf, depths[:-1])))
    spline = CubicSpline(depths[rising], t[rising])
    no_atoms = np.zeros(0)
    return TailTable(no_atoms, no_atoms, axis, spline, float(depths[rising][-1]))
