"""A part of the integral with the bump that covers it, and how regions share the space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump, Cloud, unit
from qmcpy_ais.adaptation.auto.splitting import find_regions
from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample


@dataclass(frozen=True, eq=False)
class Region:
    """A bump, and what its last step showed.

    Attributes:
        bump: The fit.
        output: The one output that it is for; `None` for all that are needed.
        near: How many of its steps needed little tempering.
        stalls: How many led nowhere, perhaps for want of points.
        boost: How many times the usual number of points its next step should take.
        level: The lowest median of the limit state that it has seen.
        settled: Whether another step would change little.
        cloud: The points behind the fit, with its weights; `None` until the integrand is seen.
        sample: The fair sample that they come from.
        log_masses: The region's part of each output, as far as that sample has seen it.
        log_size: The target at the cloud's points, if their weights are the true ones.
        efficiency: The effective size of the sample under the true weights, as a share.
        anchored: Whether the bump is known to lie in the event, before any step.
    """

    bump: Bump
    output: int | None = None
    near: int = 0
    stalls: int = 0
    boost: float = 1.0
    level: float = np.inf
    settled: bool = False
    cloud: Cloud | None = None
    sample: Sample | None = None
    log_masses: Array | None = None
    log_size: Array | None = None
    efficiency: float = 0.0
    anchored: bool = False

    @property
    def is_face(self) -> bool:
        """Whether it looks like a half-space away from the origin: thin that way, else nominal."""
        bump, across = self.bump, np.append(self.bump.all_scales[1:], 1)
        flat = bump.scales[0] < 0.7 and across.max() < 1.35 and abs(across.mean() - 1) < 0.15
        return bool(bump.mean @ bump.mean > 2 and (self.anchored or (flat and self.near > 0)))


def depths(z: Array, regions: Sequence[Region]) -> Array:
    """How far each point lies toward each region, 1 at its mean; shape `(n, regions)`."""
    means = np.reshape([region.bump.mean for region in regions], (-1, z.shape[1]))
    return z @ means.T / np.maximum((means**2).sum(1), 1e-300)


def ceded(z: Array, region: Region, others: Sequence[Region]) -> Mask:
    """The points that belong to a face in another direction.

    Near the origin a bump sees its neighbours too, and their large weights would pull it to the
    middle of them all.
    """
    ahead = unit(region.bump.mean)
    faces = [
        other
        for other in others
        if other.is_face and other.output == region.output and unit(other.bump.mean) @ ahead < 0.8
    ]
    own = depths(z, [region])[:, 0] if region.is_face else 0
    return depths(z, faces).max(1, initial=-np.inf) > np.maximum(own, 0.8)


def outshone(z: Array, region: Region, others: Sequence[Region]) -> Mask:
    """The points that belong to a neighbouring peak, for the same reason."""
    rivals = [
        other.bump
        for other in others
        if region.near and other.near and other.output == region.output
        if not _are_one(other.bump, region.bump)
    ]
    if not rivals:
        return np.zeros(len(z), dtype=bool)
    log_weights = [bump.proposal.log_weight(z) for bump in (region.bump, *rivals)]
    return np.argmin(log_weights, axis=0) > 0


def refitted(
    old: Bump, cloud: Cloud, most: int, basis: Array | None, tile: bool = False
) -> list[tuple[Bump, np.ndarray]]:
    """Up to `most` bumps for a cloud that was drawn from `old`, each with its rows."""
    if not 4 < old.mean.size == len(old.axes):
        return find_regions(cloud, most, basis, tile)
    # A full covariance is worth more than these points: they only correct it.
    noise = Cloud(old.proposal.pull(cloud.z)[0], cloud.weights)
    return [(old.carrying(inner), rows) for inner, rows in find_regions(noise, most, tile=False)]


def merged(regions: list[Region], basis: Array | None) -> list[Region]:
    """With one region for any that cover the same place."""
    kept: list[Region] = []
    for region in regions:
        twin = next((k for k, old in enumerate(kept) if _are_one(old.bump, region.bump)), None)
        if twin is None:
            kept.append(region)
        else:
            kept[twin] = _joined(kept[twin], region, basis)
    return kept


def _are_one(a: Bump, b: Bump) -> bool:
    distance = np.linalg.norm(a.mean - b.mean)
    if distance > 2.6:
        return False
    widths = np.array([bump.width(unit(a.mean - b.mean)) for bump in (a, b)])
    return bool(distance < 1.7 * widths.sum() and np.hypot(widths.mean(), distance / 2) < 1.3)


def _joined(a: Region, b: Region, basis: Array | None) -> Region:
    """Two views of one region. One that has settled needs nothing from one that has not."""
    if a.cloud is None or b.cloud is None or not (a.settled and b.settled):
        return max(a, b, key=lambda each: (each.settled, each.cloud.size if each.cloud else 0))
    assert a.log_masses is not None and b.log_masses is not None
    weights = np.concatenate([a.cloud.size * a.cloud.weights, b.cloud.size * b.cloud.weights])
    cloud = Cloud(np.vstack([a.cloud.z, b.cloud.z]), weights / weights.sum())
    log_masses = np.maximum(a.log_masses, b.log_masses)
    bump = refitted(a.bump, cloud, 1, basis)[0][0]
    return replace(a, bump=bump, cloud=cloud, log_masses=log_masses, log_size=None)
