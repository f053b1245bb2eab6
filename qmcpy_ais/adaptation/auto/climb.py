"""Moving bumps to where the integral is, by tempered cross-entropy steps.

Each bump climbs on points of its own, so a region that looks poor on the way is not lost to one
that looks rich. A bump that covers two regions splits, and two that reach one region merge.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump, Cloud
from qmcpy_ais.adaptation.auto.levels import next_level
from qmcpy_ais.adaptation.auto.regions import MOST_REGIONS, find_regions, same_region
from qmcpy_ais.adaptation.auto.study import Study, power_above
from qmcpy_ais.adaptation.sample import Sample
from qmcpy_ais.adaptation.weights import effective_size, normalized, tempered
from qmcpy_ais.arrays import Array

_MOST_ROUNDS = 100
# A step keeps this share of its points as its effective sample size.
_KEPT = 0.2
_LEAST_HITS = 8
# A bump has arrived after this many steps that needed little tempering, if none went without.
_PATIENCE = 3
# One that has stalled this often gives up: it may sit in a hollow that is no failure.
_MOST_STALLS = 3


@dataclass(frozen=True, eq=False)
class Region:
    """A bump, and what its last step showed.

    Attributes:
        bump: The fit.
        cloud: The points behind it, with the weights of the fit; `None` before a first fit.
        sample: The fair sample that they come from.
        log_masses: The region's part of each output, as far as that sample has seen it.
        log_size: The target at the cloud's points, if their weights are the true ones.
        near: How many of its steps needed little tempering.
        settled: Whether another step would change little.
        stalls: How many of its steps led nowhere, perhaps for want of points.
        efficiency: The effective size of its sample under the true weights, as a share.
    """

    bump: Bump
    cloud: Cloud | None = None
    sample: Sample | None = None
    log_masses: Array | None = None
    log_size: Array | None = None
    near: int = 0
    settled: bool = False
    stalls: int = 0
    efficiency: float = 0.0


def climb(study: Study, regions: list[Region]) -> list[Region]:
    """Sample and refit until all regions have settled, or the allowance is spent."""
    for done in range(_MOST_ROUNDS):
        moving = [region for region in regions if not region.settled]
        regions = [region for region in regions if region.settled]
        for k, region in enumerate(moving):
            waiting = len(moving) - k
            wanted = max(256, 8 * study.lab.d) * 2 ** min(
                region.near + region.stalls + done // 25, 5
            )
            n = study.affordable(min(power_above(wanted), study.room / waiting))
            if n < 64:
                return regions + moving[k:]
            sample = study.lab.sample(region.bump.widened().proposal, n)
            parts = step(study, region, sample, MOST_REGIONS - len(regions) - waiting + 1)
            regions += [part for part in parts if part.stalls <= _MOST_STALLS]
        regions = merged(regions, study)
        if all(region.settled for region in regions):
            break
    return regions


def polish(study: Study, region: Region, n: int, most: int) -> list[Region]:
    """Refit a region on a larger sample, unless that shows that its bump had lost its way."""
    if region.sample is None or n < 2 * len(region.sample):
        return [region]
    parts = step(study, region, study.lab.sample(region.bump.widened().proposal, n), most)
    return parts if parts and all(part.cloud for part in parts) else [region]


def step(study: Study, region: Region, sample: Sample, most: int) -> list[Region]:
    """Refit a region on a sample of its bump, as up to `most` regions."""
    log_size, size = study.target.log_size(sample), _KEPT * len(sample)
    rows = np.flatnonzero(np.isfinite(log_size))
    if sample.guide is not None and rows.size < size:
        # A bump that is on its way leaves the far side of the origin to others.
        mean = region.bump.mean
        ahead = sample.z @ mean > 0 if mean @ mean > 1 else True
        guided = np.flatnonzero(np.isfinite(sample.guide) & ahead)
        if guided.size >= _LEAST_HITS and np.ptp(sample.guide[guided]) > 0:
            level = next_level(sample.guide[guided], sample.log_weight[guided], size)
            cloud = _cloud(sample, guided, tempered(level, size / 2)[0])[0]
            parts = find_regions(cloud, most, study.basis)
            stalls = region.stalls + (len(parts) == 1 and _is_stalled(region.bump, parts[0][0]))
            return [Region(bump, near=region.near, stalls=stalls) for bump, _ in parts]
    log_mass = (log_size + sample.log_weight)[rows]
    if rows.size < _LEAST_HITS:
        return _starved(region, sample.z[rows], log_mass)
    weights, power = tempered(log_mass, min(size, rows.size / 2))
    # With few hits the bump is still far from its region, whatever their weights are.
    progress = power * min(rows.size / size, 1)
    near = region.near + (progress > 0.4)
    cloud, rows = _cloud(sample, rows, weights)
    found, efficiency = [], float(effective_size(normalized(log_mass))) / len(sample)
    for bump, part in _refitted(study, region.bump, cloud, most):
        own, members = cloud.part(part), rows[part]
        settled = near >= _PATIENCE or (progress == 1 and own.size > 30 + study.lab.d / 2)
        log_masses = study.target.log_masses(sample.take(members)) - np.log(len(sample))
        exact = log_size[members] if power == 1 else None
        found.append(Region(bump, own, sample, log_masses, exact, near, settled, 0, efficiency))
    return found


def _refitted(study: Study, old: Bump, cloud: Cloud, most: int) -> list[tuple[Bump, np.ndarray]]:
    if not 4 < old.mean.size == len(old.axes):
        return find_regions(cloud, most, study.basis)
    # A full covariance is worth more than these points: they only correct it.
    noise = Cloud(old.proposal.pull(cloud.z)[0], cloud.weights)
    return [(old.carrying(inner), rows) for inner, rows in find_regions(noise, most)]


def _is_stalled(old: Bump, new: Bump) -> bool:
    moved = np.linalg.norm(new.mean - old.mean) / old.all_scales.min()
    rescaled = abs(np.log(new.all_scales).sum() - np.log(old.all_scales).sum())
    return bool(moved < 0.3 and rescaled < 0.3 + 0.01 * old.mean.size)


def _cloud(sample: Sample, rows: np.ndarray, weights: Array) -> tuple[Cloud, np.ndarray]:
    """Without the points that weigh next to nothing, and which rows are left."""
    kept = weights > 1e-4 / weights.size
    return Cloud(sample.z[rows[kept]], weights[kept] / weights[kept].sum()), rows[kept]


def _starved(region: Region, hits: Array, log_mass: Array) -> list[Region]:
    """Too few hits to fit on: close in on them, or on the place where one was seen."""
    bump, d = region.bump, region.bump.mean.size
    if d > 6:
        # Shrinking in every direction would ruin the weights, so take more points instead.
        centre = bump.mean + (hits.sum(0) - len(hits) * bump.mean) / max(d, len(hits))
        return [Region(replace(bump, mean=centre), stalls=region.stalls + 1)]
    scale = float(np.exp(np.log(bump.all_scales).mean())) * 0.5 ** min(6 / d, 2)
    if scale < 1e-7 or (not len(hits) and d * np.log(scale) < -24):
        return []
    return [Region(Bump.round(hits[log_mass.argmax()] if len(hits) else bump.mean, scale))]


def merged(regions: list[Region], study: Study) -> list[Region]:
    kept: list[Region] = []
    for region in regions:
        twin = next((k for k, old in enumerate(kept) if same_region(old.bump, region.bump)), None)
        if twin is None:
            kept.append(region)
        else:
            kept[twin] = _joined(kept[twin], region, study)
    return kept


def _joined(a: Region, b: Region, study: Study) -> Region:
    """Two views of one region. One that has settled needs nothing from one that has not."""
    if a.cloud is None or b.cloud is None or not (a.settled and b.settled):
        return max(a, b, key=lambda each: (each.settled, each.cloud.size if each.cloud else 0))
    assert a.log_masses is not None and b.log_masses is not None
    weights = np.concatenate([a.cloud.size * a.cloud.weights, b.cloud.size * b.cloud.weights])
    cloud = Cloud(np.vstack([a.cloud.z, b.cloud.z]), weights / weights.sum())
    log_masses = np.maximum(a.log_masses, b.log_masses)
    bump = _refitted(study, a.bump, cloud, 1)[0][0]
    return replace(a, bump=bump, cloud=cloud, log_masses=log_masses, log_size=None)
