"""The components of a mixture, one for each region, and how they share the space."""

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

# Each point is weighed against every component, so their number bounds the time of a point.
MOST_COMPONENTS = 128
# A component with less of every output than this is dropped.
_NEGLIGIBLE = 1e-10
# A small region's mass is poorly known, so its share is the mass to this power, and at least this
# part of an even share.
FLATTENING, LEAST_SHARE = 0.7, 1 / 64
# Only so many neighbours can claim a component's points.
_NEIGHBOURS = 16
# Two normals are one if their means are within so many joint widths, and if together they are not
# much wider than the nominal law.
_CLOSE, _WIDEST_PAIR = 0.8, 1.3


@dataclass(frozen=True, eq=False)
class Component:
    """A normal law for one region, and what its last cross-entropy step showed."""

    normal: LowRankNormal  # the fit
    log_masses: Array | None = None  # the region's part of each output; `None` until it is sampled
    # Whether its mean lies toward a design point, which no noisy fit should move.
    anchored: bool = False
    cloud: Cloud | None = None  # the points behind the fit
    near: int = 0  # how many of its steps needed little tempering
    level: float = np.inf  # the lowest level of a limit state that it has stepped toward
    boost: float = 1.0  # how many times the usual number of points its next step should take
    settled: bool = False  # whether another step would change little


Components = tuple[Component, ...]


def _masses(components: Sequence[Component], counted: Mask, guess: float) -> Array:
    """Each one's largest share of any output, or a guess if it is not known."""
    unknown = np.full(counted.size, -np.inf)
    logs = np.array([unknown if c.log_masses is None else c.log_masses for c in components]).T
    logs = logs[counted & np.isfinite(logs).any(1)]
    masses = normalized(logs).max(0) if len(logs) else np.ones(len(components))
    return np.where([each.log_masses is None for each in components], guess, masses)


def ranked(components: Sequence[Component], counted: Mask) -> Components:
    """The largest first, without those that hold nothing."""
    if not components:
        return ()
    masses = _masses(components, counted, 2 * _NEGLIGIBLE)
    order = np.argsort(-masses, kind="stable")[:MOST_COMPONENTS]
    return tuple(components[k] for k in order if masses[k] > _NEGLIGIBLE)


def shares_of(components: Sequence[Component], counted: Mask) -> Array:
    """Their shares of a mixture's points."""
    shares = _masses(components, counted, LEAST_SHARE) ** FLATTENING
    shares = np.maximum(shares, LEAST_SHARE * shares.mean())
    return shares / shares.sum()


def is_more(new: Components, old: Components) -> bool:
    """Whether there are more of them, or they have replaced some that held far less."""
    return len(new) > len(old) or any(all(are_two(a, b) for b in old) for a in new[:1])


def responsibility(z: Array, own: Component, others: Sequence[Component], counted: Mask) -> Array:
    """The chance that each point belongs to a component rather than to others, as in EM."""
    if not others:
        return np.ones(len(z))
    rivals = [own, *others]
    log_shares = np.log(shares_of(rivals, counted))
    distances = squared_norms(np.array([each.normal.mean for each in rivals]) - own.normal.mean)
    nearest = np.argsort(distances, kind="stable")[: _NEIGHBOURS + 1]
    normals = [rivals[k].normal.sampler for k in nearest]
    if len(forms := [each.quadratic for each in normals if each.quadratic]) == len(normals):
        log_densities = -Quadratics.of(forms).log_weights(z)
    else:
        log_densities = np.array([each.log_density(z) for each in normals])
    log_parts = log_shares[nearest, None] + log_densities
    return np.exp(log_parts[0] - log_sum_exp(log_parts))


def refitted(
    old: Component, cloud: Cloud, most: int, basis: Array | None
) -> list[tuple[LowRankNormal, Indices]]:
    """Up to `most` normals for a cloud that was drawn from `old`, each with its rows."""
    normal = old.normal
    detailed = len(normal.axes) == normal.mean.size or len(normal.thin)
    if detailed and normal.mean.size > 4:
        # A full covariance or a thin slab is worth more than these points: they only correct it.
        noise = Cloud(normal.proposal.pull(cloud.z)[0], cloud.weights)
        return [(normal.carrying(fit), rows) for fit, rows in find_clusters(noise, most)]
    fits = find_clusters(cloud, most, normal.axes if old.anchored else basis)
    if old.anchored and len(fits) == 1:
        # A few points cannot show the faces of a corner, which are known.
        along = fit_along(cloud, normal.axes)
        if np.log(along.all_scales / fits[0][0].all_scales).sum() < 0 and along.rest <= 1:
            return [(along, fits[0][1])]
    return fits


def starting_at(cloud: Cloud, most: int, basis: Array | None, width: float = 1) -> list[Component]:
    """Where cross-entropy steps should start, to cover points of a normal of this width."""
    if slab := fit_slab(cloud.z):
        return [Component(slab)][:most]
    if cloud.size < LEAST_SIZE:
        return [Component(LowRankNormal.round(cloud.z[cloud.weights.argmax()]))][:most]
    found = []
    for fit, _ in find_clusters(Cloud(cloud.z / width, cloud.weights), most, basis):
        # Such points say where a region lies, and little of its shape unless that is narrow. But
        # hits on all sides of the origin belong to a shell, which is as wide as they are.
        scales, rest = width * fit.scales, width * fit.rest
        rest = 1.0 if fit.mean @ fit.mean > 1 and rest > NARROW / 2 else rest
        scales = np.where(scales < NARROW / 2, scales, rest)
        found.append(Component(LowRankNormal(width * fit.mean, fit.axes, scales, rest)))
    return found[:most]


def merged(components: Sequence[Component]) -> list[Component]:
    """Of any that cover the same place, the best fitted, with the mass of them all."""
    kept: list[Component] = []
    for each in components:
        k = next((k for k, old in enumerate(kept) if not are_two(old, each)), len(kept))
        pair = [*kept[k : k + 1], each]
        known = [one.log_masses for one in pair if one.log_masses is not None]
        best = max(pair, key=lambda one: (one.settled, one.cloud.size if one.cloud else 0))
        kept[k : k + 1] = [replace(best, log_masses=np.logaddexp.reduce(known) if known else None)]
    return kept


def are_two(first: Component, second: Component) -> bool:
    """Whether they cover different places."""
    a, b = first.normal, second.normal
    distance = np.linalg.norm(a.mean - b.mean)
    if distance > 2 * _WIDEST_PAIR or bool(len(a.thin)) != bool(len(b.thin)):
        return True
    along = [(each, (each.axes @ unit(a.mean - b.mean)) ** 2) for each in (a, b)]
    width = sum(np.sqrt(w @ n.scales**2 + max(1 - w.sum(), 0) * n.rest**2) for n, w in along)
    return bool(distance > _CLOSE * width or np.hypot(width, distance) > 2 * _WIDEST_PAIR)
