"""Moving bumps to where the integral is, by tempered cross-entropy steps.

Each bump climbs on points of its own, so a region that looks poor on the way is not lost to one
that looks rich. A bump that covers two regions splits, and two that reach one region merge.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump, Cloud
from qmcpy_ais.adaptation.auto.levels import next_level
from qmcpy_ais.adaptation.auto.region import Region, ceded, merged, outshone, refitted
from qmcpy_ais.adaptation.auto.splitting import MOST_REGIONS, find_regions
from qmcpy_ais.adaptation.auto.study import Study
from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import effective_size, normalized, tempered
from qmcpy_ais.kernels.powers import power_above

_MOST_ROUNDS = 100
# A step keeps this share of its points as its effective sample size.
_KEPT = 0.2
_LEAST_HITS = 8
# A bump has arrived after this many steps that needed little tempering, if none went without.
_PATIENCE = 3
# One that has stalled more often than this in a row gives up: it may sit in a harmless hollow.
_MOST_STALLS = 2


def climb(study: Study, regions: list[Region]) -> list[Region]:
    """Sample and refit until all regions have settled, or the allowance is spent."""
    for _ in range(_MOST_ROUNDS):
        moving = [region for region in regions if not region.settled]
        regions = [region for region in regions if region.settled]
        for k, region in enumerate(moving):
            wanted = max(256, 8 * study.pilots.d) * min(region.boost, 64)
            n = study.affordable(min(power_above(wanted), study.room / (len(moving) - k)))
            if n < 64:
                return regions + moving[k:]
            sample = study.pilots.sample(region.bump.widened().proposal, n)
            parts = step(study, region, sample, regions + moving[k + 1 :])
            regions += [part for part in parts if part.stalls <= _MOST_STALLS]
        regions = merged(regions, study.basis)
        if all(region.settled for region in regions):
            break
    return regions


def polish(study: Study, regions: list[Region], n: int) -> list[Region]:
    """Refit each region on a sample of `n`, unless its own was about as large or it is lost."""
    done: list[Region] = []
    for k, region in enumerate(regions):
        parts = [region]
        if region.sample is not None and n >= 2 * len(region.sample):
            sample = study.pilots.sample(region.bump.widened().proposal, n)
            parts = step(study, region, sample, done + regions[k + 1 :])
        done += parts if parts and all(part.cloud for part in parts) else [region]
    return merged(done, study.basis)


def step(study: Study, region: Region, sample: Sample, others: Sequence[Region]) -> list[Region]:
    """Refit a region on a sample of its bump: it may split, or give up."""
    target = study.target.only(region.output)
    log_size, most = target.log_size(sample), MOST_REGIONS - len(others)
    hit = np.isfinite(log_size)
    own = ~(outshone if hit.all() else ceded)(sample.z, region, others)
    rows, size = np.flatnonzero(hit & own), _KEPT * len(sample)
    if rows.size < _LEAST_HITS <= hit.sum() / 4:
        return []  # all that it sees belongs to others
    far = sample.guide is not None and hit.sum() < size
    if far and (parts := _level_step(study, region, sample, own, most)):
        return parts
    log_mass = (log_size + sample.log_weight)[rows]
    if rows.size < _LEAST_HITS:
        return _starved(region, sample.z[rows], log_mass)
    weights, power = tempered(log_mass, min(size, rows.size / 2))
    # With few hits the bump is still far from its region, whatever their weights are.
    progress = power * min(rows.size / size, 1)
    # A fit that still leaves few hits needs more points.
    enough = 120 / rows.size * len(sample) / max(256, 8 * study.pilots.d) if region.cloud else 1
    efficiency = float(effective_size(normalized(log_mass))) / len(sample)
    cloud, rows = _cloud(sample, rows, weights)
    found = []
    for bump, part in refitted(region.bump, cloud, most, study.basis, not hit.all()):
        members = rows[part]
        growing = np.log(bump.all_scales / region.bump.widened().all_scales).mean() > 0.15
        near = region.near + (progress > 0.4 and not growing)
        boost = max(2.0 ** (near - 1), enough, region.boost)
        fitted = Region(bump, region.output, near, boost=boost, efficiency=efficiency)
        found.append(
            replace(
                fitted,
                cloud=(points := cloud.part(part)),
                sample=sample,
                log_masses=study.target.log_masses(sample.take(members)) - np.log(len(sample)),
                log_size=log_size[members] if power == 1 else None,
                settled=near >= _PATIENCE
                or (progress == 1 and points.size > 30 + bump.mean.size / 2),
            )
        )
    return found


def _level_step(
    study: Study, region: Region, sample: Sample, own: np.ndarray, most: int
) -> list[Region]:
    """A step toward the next level of the limit state; nothing if that shows no way."""
    assert sample.guide is not None
    # A bump that is on its way leaves the far side of the origin to others.
    mean = region.bump.mean
    ahead = sample.z @ mean > 0 if mean @ mean > 1 else True
    rows = np.flatnonzero(np.isfinite(sample.guide) & own & ahead)
    if rows.size < _LEAST_HITS or np.ptp(guide := sample.guide[rows]) == 0:
        return []
    # More points after a stall buy both a surer fit and a bolder step.
    size = _KEPT * len(sample) / np.sqrt(min(region.boost, 64))
    weights = tempered(next_level(guide, sample.log_weight[rows], size), size / 2)[0]
    parts = find_regions(_cloud(sample, rows, weights)[0], most, study.basis)
    level = float(np.median(guide))
    stalled = level > region.level - 0.1 * (level - np.quantile(guide, 0.15))
    stalls, boost = (region.stalls + 1, 4 * region.boost) if stalled else (0, region.boost)
    level = min(level, region.level)
    if len(parts) > 1:
        stalls, boost, level = 0, 1, np.inf
    return [Region(bump, region.output, region.near, stalls, boost, level) for bump, _ in parts]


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
        again = Region(replace(bump, mean=centre), region.output, stalls=region.stalls + 1)
        return [replace(again, boost=8 * region.boost)]
    scale = float(np.exp(np.log(bump.all_scales).mean())) * 0.5 ** min(6 / d, 2)
    if scale < 1e-7 or (not len(hits) and d * np.log(scale) < -24):
        return []
    centre = hits[log_mass.argmax()] if len(hits) else bump.mean
    return [Region(Bump.round(centre, scale), region.output)]
