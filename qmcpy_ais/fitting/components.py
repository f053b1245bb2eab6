"""A mixture has one component for each region. This module fits, ranks and merges components.

Throughout, the mask `counted` marks the outputs of the integrand that the proposal aims at.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.fitting.cloud import Cloud, unit
from qmcpy_ais.fitting.clusters import LEAST_SIZE, find_clusters
from qmcpy_ais.fitting.normal import NARROW, LowRankNormal, fit_along, fit_slab
from qmcpy_ais.proposals.base import log_sum_exp, squared_norms
from qmcpy_ais.proposals.quadratic import Quadratics

# The most components of a mixture. Each point is weighed against every component, so their number
# bounds the time that a point takes.
MOST_COMPONENTS = 128
# A component that holds no more than this share of every output is dropped.
_NEGLIGIBLE_MASS = 1e-10
# A component's share of the points follows its mass to this power, because the mass of a small
# region is poorly known.
FLATTENING = 0.7
# For the same reason, a component gets at least this fraction of an even share of the points.
LEAST_SHARE = 1 / 64
# The number of nearest neighbours that can claim a component's points.
_NEIGHBOURS = 16
# Two normals are distinct if their means are farther apart than this multiple of the sum of their
# standard deviations along the line between them.
_MERGING_DISTANCE = 0.8
# They are also distinct if together they have more than about this standard deviation along that
# line, where the nominal law has 1.
_WIDEST_PAIR = 1.3


@dataclass(frozen=True, eq=False)
class Component:
    """A component is a normal law for one region, with what its last cross-entropy step showed.

    Attributes:
        normal: The fitted law.
        log_masses: The log of the region's part of each output. It is `None` until the region has
            been sampled.
        anchored: Whether the mean lies toward a design point, which no noisy fit should move.
        cloud: The points behind the fit.
        near: How many of the component's steps needed little tempering.
        level: The lowest level of a limit state that the component has stepped toward.
        boost: How many times the usual number of points the next step should take.
        settled: Whether another step would change little.
    """

    normal: LowRankNormal
    log_masses: Array | None = None
    anchored: bool = False
    cloud: Cloud | None = None
    near: int = 0
    level: float = np.inf
    boost: float = 1.0
    settled: bool = False


Components = tuple[Component, ...]


def _masses(components: Sequence[Component], counted: Mask, guess: float) -> Array:
    """Return each component's largest share of any output, or `guess` where that is unknown."""
    unknown = np.full(counted.size, -np.inf)
    logs = np.array([unknown if c.log_masses is None else c.log_masses for c in components]).T
    logs = logs[counted & np.isfinite(logs).any(1)]
    masses = normalized(logs).max(0) if len(logs) else np.ones(len(components))
    return np.where([each.log_masses is None for each in components], guess, masses)


def ranked(components: Sequence[Component], counted: Mask) -> Components:
    """Sort components by falling mass, and keep at most `MOST_COMPONENTS`.

    Components of negligible mass are dropped. Those of unknown mass are kept, near the end.
    """
    if not components:
        return ()
    masses = _masses(components, counted, guess=2 * _NEGLIGIBLE_MASS)
    order = np.argsort(-masses, kind="stable")[:MOST_COMPONENTS]
    return tuple(components[k] for k in order if masses[k] > _NEGLIGIBLE_MASS)


def shares_of(components: Sequence[Component], counted: Mask) -> Array:
    """Return each component's share of a mixture's points. The shares sum to 1."""
    shares = _masses(components, counted, guess=LEAST_SHARE) ** FLATTENING
    shares = np.maximum(shares, LEAST_SHARE * shares.mean())
    return shares / shares.sum()


def is_more(new: Components, old: Components) -> bool:
    """Tell whether the ranked components `new` cover more than the components `old`.

    They do if they are more in number. They also do if the largest of them is distinct from all
    the old ones, as it is after replacing components that held far less.
    """
    if len(new) > len(old):
        return True
    return bool(new) and all(are_two(new[0], each) for each in old)


def responsibility(z: Array, own: Component, others: Sequence[Component], counted: Mask) -> Array:
    """Return the chance that each row of `z` belongs to `own` and not to `others`, as in EM."""
    if not others:
        return np.ones(len(z))
    rivals = [own, *others]
    log_shares = np.log(shares_of(rivals, counted))
    distances = squared_norms(np.array([each.normal.mean for each in rivals]) - own.normal.mean)
    nearest = np.argsort(distances, kind="stable")[: _NEIGHBOURS + 1]  # `own` comes first
    normals = [rivals[k].normal.sampler for k in nearest]
    quadratics = [each.quadratic for each in normals if each.quadratic]
    if len(quadratics) == len(normals):
        # These lack the nominal log-density, which is common to all and so cancels below.
        log_densities = -Quadratics.of(quadratics).log_weights(z)
    else:
        log_densities = np.array([each.log_density(z) for each in normals])
    log_parts = log_shares[nearest, None] + log_densities
    return np.exp(log_parts[0] - log_sum_exp(log_parts))


def refitted(
    old: Component, cloud: Cloud, most: int, basis: Array | None
) -> list[tuple[LowRankNormal, Indices]]:
    """Fit up to `most` normals to a cloud that was drawn from `old`. Each comes with its rows."""
    normal = old.normal
    is_detailed = len(normal.axes) == normal.mean.size or len(normal.thin)
    if is_detailed and normal.mean.size > 4:
        # A full covariance or a thin slab is worth more than these points: they only correct it.
        noise = Cloud(normal.proposal.pull(cloud.z)[0], cloud.weights)
        return [(normal.carrying(fit), rows) for fit, rows in find_clusters(noise, most)]
    fits = find_clusters(cloud, most, normal.axes if old.anchored else basis)
    if old.anchored and len(fits) == 1:
        # A few points cannot show the faces of a corner, which are known.
        free_fit, rows = fits[0]
        along_faces = fit_along(cloud, normal.axes)
        log_volume_ratio = np.log(along_faces.all_scales / free_fit.all_scales).sum()
        if log_volume_ratio < 0 and along_faces.rest <= 1:
            return [(along_faces, rows)]
    return fits


def starting_at(cloud: Cloud, most: int, basis: Array | None, width: float = 1) -> list[Component]:
    """Return up to `most` components from which cross-entropy steps should start.

    They cover a cloud of points that came from a normal law with the standard deviation `width`.
    """
    if slab := fit_slab(cloud.z):
        return [Component(slab)][:most]
    if cloud.size < LEAST_SIZE:
        heaviest = cloud.z[cloud.weights.argmax()]
        return [Component(LowRankNormal.round(heaviest))][:most]
    found = []
    for fit, _ in find_clusters(Cloud(cloud.z / width, cloud.weights), most, basis):
        # Such points say where a region lies, and little of its shape unless that is narrow. But
        # hits on all sides of the origin belong to a shell, which is as wide as they are.
        scales = width * fit.scales
        rest = width * fit.rest
        is_on_one_side = fit.mean @ fit.mean > 1
        if is_on_one_side and rest > NARROW / 2:
            rest = 1.0
        scales = np.where(scales < NARROW / 2, scales, rest)
        found.append(Component(LowRankNormal(width * fit.mean, fit.axes, scales, rest)))
    return found[:most]


def merged(components: Sequence[Component]) -> list[Component]:
    """Merge components that cover the same place into the best fitted, with the mass of all."""
    kept: list[Component] = []
    for each in components:
        # The index of the first kept component in the same place; past the end if there is none.
        k = next((k for k, old in enumerate(kept) if not are_two(old, each)), len(kept))
        group = [*kept[k : k + 1], each]
        best = max(group, key=lambda one: (one.settled, one.cloud.size if one.cloud else 0))
        known = [one.log_masses for one in group if one.log_masses is not None]
        log_masses = np.logaddexp.reduce(known) if known else None
        kept[k : k + 1] = [replace(best, log_masses=log_masses)]
    return kept


def are_two(first: Component, second: Component) -> bool:
    """Tell whether two components cover different places."""
    a, b = first.normal, second.normal
    distance = np.linalg.norm(a.mean - b.mean)
    only_one_is_a_slab = bool(len(a.thin)) != bool(len(b.thin))
    if distance > 2 * _WIDEST_PAIR or only_one_is_a_slab:
        return True
    direction = unit(a.mean - b.mean)
    width = _scale_along(a, direction) + _scale_along(b, direction)
    if distance > _MERGING_DISTANCE * width:
        return True
    return bool(np.hypot(width, distance) > 2 * _WIDEST_PAIR)


def _scale_along(normal: LowRankNormal, direction: Array) -> float:
    """Return the standard deviation of a normal along a unit vector."""
    squared_cosines = (normal.axes @ direction) ** 2
    outside_axes = max(1 - squared_cosines.sum(), 0)
    return float(np.sqrt(squared_cosines @ normal.scales**2 + outside_axes * normal.rest**2))
