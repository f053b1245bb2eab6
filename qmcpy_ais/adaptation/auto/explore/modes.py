"""The modes of a sharply peaked smooth target, such as a posterior, by ascent from many starts.

Cross-entropy steps shrink onto one peak of several, and need very many points to learn a long,
thin shape. Ascents find each peak, and Laplace's approximation gives its shape.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from qmcpy_ais.adaptation.auto.budget import PilotBudget
from qmcpy_ais.adaptation.auto.explore.ascent import OutOfRoom, Place, Surface, ascend, laplace
from qmcpy_ais.adaptation.auto.explore.informed import informed
from qmcpy_ais.adaptation.auto.fit.cloud import unit
from qmcpy_ais.adaptation.auto.fit.components import MOST_COMPONENTS, Component, are_two
from qmcpy_ais.adaptation.auto.fit.normal import LowRankNormal
from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import tempered

# So many nominal points miss another mode's basin of probability 1/1,800 once in a hundred runs.
BASINS = 2**13
# In more dimensions, finding those that the data inform costs less than it saves.
_FULL_RANK = 48
# So many ascents go at once. One ends this near a known mode, squared.
_BATCH, _CORE = 8, 6.0
# A mode this far below the highest, in logs, holds nothing, unless it is wider in many directions.
_DEPTH = 30.0
# A path is on a ridge that matters above this depth, if it is this much above all known normals.
_RIDGE_DEPTH, _MISFIT = 7.0, 6.0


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
    """A component for each of the `new_modes`."""
    found = new_modes(Surface(budget), starts, [each.normal for each in known])
    new = [Component(normal, near=1) for normal in islice(found, MOST_COMPONENTS - len(known))]
    # On a bent ridge, a known mode's mean is far from its top.
    return [each for each in new if all(are_two(each, old) for old in known)]


def new_modes(
    surface: Surface,
    starts: Array,
    known: Sequence[LowRankNormal],
    wanted: Callable[[Array, float, float], bool] | None = None,
    ridges: float = np.inf,
) -> Iterator[LowRankNormal]:
    """Laplace's approximations, from batch after batch of starts until one finds no new mode.

    An ascent that meets a bent ridge follows it, so its path gets up to `ridges` normals too. A
    caller may say which places are `wanted`, by their points, heights and rough log-masses.
    """
    normals, d = list(known), starts.shape[1]

    def within(points: Array, square: float = _CORE) -> Mask:
        distances = (each.squared_distance(surface.lifted(points)) for each in normals)
        return np.min([points[:, 0] + np.inf, *distances], 0) < square

    with suppress(OutOfRoom):
        highest = surface.heights(known[0].mean[None])[0] if known else -np.inf
        directions = None
        if d > _FULL_RANK and len(starts):
            first = known[0].mean if known else starts[0]
            basis = known[0].axes if known else unit(first)[None]
            if len(basis) < d:
                surface, first, directions = informed(surface, first, basis)
                starts = np.vstack(
                    [first, starts[: 8 * MOST_COMPONENTS] @ np.asarray(surface.basis).T]
                )
        while len(starts):
            # The more modes are known, the more starts it takes to meet a new one.
            now, starts = np.split(starts, [_BATCH + len(normals) if normals else 1])
            if directions is None:  # the shape of one peak is a good guess for the others
                directions = normals[0].factor if normals else np.eye(d)
            path, count = ascend(surface, now, directions, within), len(normals)
            highest = max([highest, *(place.height for place in path)])
            for place in sorted(path, key=lambda each: (not each.is_top, -each.height)):
                drop, point = highest - place.height, place.point[None]
                if place.is_top:
                    new = drop < _DEPTH + 2 * d and not within(point)[0]
                else:
                    new = ridges > 0 and drop < _RIDGE_DEPTH
                    new = new and not within(point, 2 * (drop + _MISFIT))[0]
                if new and wanted:
                    log_volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * place.directions)[1]
                    new = wanted(surface.lifted(point), place.height, place.height + log_volume)
                if new:
                    (place, walled), ridges = laplace(surface, place), ridges - (not place.is_top)
                    directions = directions if normals else place.directions
                    if not (place.is_top and within(place.point[None])[0]):
                        normals.append(_normal(surface, place, walled and not wanted))
                        yield normals[-1]
            if len(normals) == count:
                break


def _normal(surface: Surface, place: Place, walled: bool) -> LowRankNormal:
    _, scales, axes = np.linalg.svd(place.directions)
    if walled:  # cross-entropy steps must find the shape
        return LowRankNormal.round(surface.lifted(place.point), float(min(scales.max(), 1)))
    scales = np.maximum(scales, 1e-15 * scales.max())
    return LowRankNormal(surface.lifted(place.point), surface.lifted(axes), scales)
