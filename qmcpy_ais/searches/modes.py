"""The modes of a sharply peaked smooth target, such as a posterior, by ascent from many starts.

Cross-entropy steps shrink onto one peak of several, and need very many points to learn a long,
thin shape. Ascents find each peak, and Laplace's approximation gives its shape.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import tempered
from qmcpy_ais.fitting.cloud import unit
from qmcpy_ais.fitting.components import MOST_COMPONENTS, Component, are_two
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.searches.ascents import OutOfRoom, Place, Surface, ascend, laplace
from qmcpy_ais.searches.likelihood_informed import informed

# So many nominal points miss another mode's basin of probability 1/1,800 once in a hundred runs.
BASINS = 2**13
# In more dimensions, finding those that the data inform costs less than it saves.
_FULL_RANK = 48
# So many ascents go at once. One ends this near a known mode, squared.
_BATCH, _CORE = 8, 6.0
# An ascent usually takes so many evaluations for each dimension, and for so many more.
_COST = 12
# A mode this far below the highest, in logs, holds nothing, unless it is wider in many directions.
_DEPTH = 30.0
# A path is on a ridge that matters above this depth, if it is this much above all known normals.
_RIDGE_DEPTH, _MISFIT = 7.0, 6.0
# The least scale of a normal, as a share of the size of its points. Those of a narrower one would
# round to a few values, which have no density and which no fit can read.
_NARROWEST = 1e-14


def is_peaked(budget: PilotBudget, sample: Sample) -> bool:
    """Whether the target varies so much that the sample cannot show its modes."""
    log_mass = budget.target.log_height(sample) + sample.log_weight
    log_mass = log_mass[np.isfinite(log_mass)]
    return log_mass.size >= 16 and tempered(log_mass, log_mass.size / 5)[1] < 0.5


def starts_in(surface: Surface, sample: Sample, known: Sequence[LowRankNormal]) -> Array:
    """A sample's highest points and, in turns, those that most exceed the fit."""
    w, heights = surface.of(sample.take(surface.budget.target.is_hit(sample)))
    # Before any fit the highest points may all lie in one basin, so the others are arbitrary.
    fitted = np.max([each.log_density(w) for each in known] or [heights], axis=0)
    return w[np.argsort([-heights, fitted - heights], kind="stable").T.ravel()]


def beyond(budget: PilotBudget, sample: Sample, known: Sequence[Component]) -> list[Component]:
    """`find_modes` from the points of a sample."""
    starts = starts_in(Surface(budget), sample, [each.normal for each in known])
    return find_modes(budget, starts, known)


def find_modes(budget: PilotBudget, starts: Array, known: Sequence[Component]) -> list[Component]:
    """A component for each mode that a search adds, and along a ridge that it has followed."""
    search = ModeSearch(Surface(budget), [each.normal for each in known])
    new = [Component(each, near=1) for each in search.run(starts, MOST_COMPONENTS, np.inf)]
    # On a bent ridge, a known mode's mean is far from its top.
    return [each for each in new if all(are_two(each, old) for old in known)]


@dataclass(eq=False)
class ModeSearch:
    """Ascents to what some normals leave out."""

    surface: Surface
    normals: list[LowRankNormal]  # Laplace's approximations so far
    # Whether a place is wanted, by its point, its height and a rough log of its mass.
    wanted: Callable[[Array, float, float], bool] | None = None
    cut: bool = False  # whether the budget has ended it

    def run(self, starts: Array, most: int, ridges: float) -> list[LowRankNormal]:
        """Add normals up to `most` in all, from batch after batch until one finds none.

        An ascent that meets a bent ridge follows it, so its path gets up to `ridges` normals too.
        """
        count = len(self.normals)
        try:
            self.normals.extend(islice(self._found(starts, ridges), max(most - count, 0)))
        except OutOfRoom:
            self.cut = True
        return self.normals[count:]

    def _found(self, starts: Array, ridges: float) -> Iterator[LowRankNormal]:
        normals, highest = self.normals, -np.inf
        if not len(starts):
            return
        if normals:
            highest = self.surface.heights(normals[0].mean[None])[0]
        surface, starts, directions = self._reduced(starts)
        while len(starts):
            # The more modes are known, the more starts it takes to meet a new one.
            affordable = surface.budget.room // (_COST * (starts.shape[1] + _COST))
            size = min(_BATCH + len(normals), max(affordable, 2)) if normals else 1
            (now, starts), count = np.split(starts, [size]), len(normals)
            path = ascend(surface, now, directions, lambda z: self._within(surface.lifted(z)))
            highest = max([highest, *(place.height for place in path)])
            for place in sorted(path, key=lambda each: (not each.is_top, -each.height)):
                if (place.is_top or ridges > 0) and self._is_new(surface, place, highest):
                    (place, walled), ridges = laplace(surface, place), ridges - (not place.is_top)
                    # The shape of one peak is a good guess for the others.
                    directions = directions if normals else place.directions
                    if not (place.is_top and self._within(surface.lifted(place.point[None]))[0]):
                        yield _normal(surface, place, walled and not self.wanted)
            if len(normals) == count:
                break

    def _reduced(self, starts: Array) -> tuple[Surface, Array, Array]:
        """The surface and the starts, on the informed directions if that pays; and a shape."""
        d, known = starts.shape[1], self.normals[0] if self.normals else None
        if d <= _FULL_RANK or (known and len(known.axes) == d):
            return self.surface, starts, known.factor if known else np.eye(d)
        first, basis = (known.mean, known.axes) if known else (starts[0], unit(starts[0])[None])
        surface, first, directions = informed(self.surface, first, basis)
        starts = starts[: _BATCH * MOST_COMPONENTS] @ np.asarray(surface.basis).T
        return surface, np.vstack([first, starts]), directions

    def _within(self, points: Array, square: float = _CORE) -> Mask:
        distances = (each.squared_distance(points) for each in self.normals)
        return np.min([points[:, 0] + np.inf, *distances], 0) < square

    def _is_new(self, surface: Surface, place: Place, highest: float) -> bool:
        drop, point = highest - place.height, surface.lifted(place.point[None])
        deepest = _DEPTH + 2 * point.size if place.is_top else _RIDGE_DEPTH
        if drop >= deepest or self._within(point, _CORE if place.is_top else 2 * (drop + _MISFIT)):
            return False
        log_volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * place.directions)[1]
        return not self.wanted or self.wanted(point, place.height, place.height + log_volume)


def _normal(surface: Surface, place: Place, walled: bool) -> LowRankNormal:
    _, scales, axes = np.linalg.svd(place.directions)
    if walled:  # cross-entropy steps must find the shape
        return LowRankNormal.round(surface.lifted(place.point), float(min(scales.max(), 1)))
    sizes = abs(axes) @ np.maximum(abs(place.point), 1)
    scales = np.maximum(scales, np.maximum(_NARROWEST * sizes, 1e-15 * scales.max()))
    return LowRankNormal(surface.lifted(place.point), surface.lifted(axes), scales)
