"""Moving bumps to where the integral is, by tempered cross-entropy steps.

Each bump climbs on its own points and keeps its own share of them, so a region that looks poor
on the way is not lost to one that looks rich.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump, Cloud, fit_bump
from qmcpy_ais.adaptation.auto.levels import next_level
from qmcpy_ais.adaptation.auto.regions import MOST_REGIONS, find_regions, same_region
from qmcpy_ais.adaptation.auto.study import Study, power_above
from qmcpy_ais.adaptation.sample import Sample
from qmcpy_ais.adaptation.weights import tempered
from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals import Mixture
from qmcpy_ais.proposals.base import log_sum_exp

_MOST_ROUNDS = 80
# A step keeps this share of a bump's points as its effective sample size.
_KEPT = 0.2
_LEAST_HITS = 8


@dataclass(frozen=True, eq=False)
class Region:
    """A bump with the points that it was fitted on.

    Attributes:
        bump: The fit.
        cloud: The points, with the weights of the fit.
        power: The power of the true weights in those; 0 if they aim at a level on the way.
        log_size: The target at those points, if their weights are the true ones.
    """

    bump: Bump
    cloud: Cloud
    power: float
    log_size: Array | None = None


def climb(study: Study, bumps: list[Bump]) -> tuple[list[Region], Sample | None]:
    """Sample and refit until the true weights are healthy, or the allowance is spent.

    Returns:
        The regions, and the last sample; none if there was no room for one.
    """
    regions: list[Region] = []
    sample, each, close = None, max(256, 8 * study.lab.d), 0
    for done in range(_MOST_ROUNDS):
        n = study.affordable(power_above(each * len(bumps)))
        if not bumps or n < 32 * len(bumps):
            break
        proposals = [bump.widened().proposal for bump in bumps]
        mixture = Mixture(tuple(proposals), np.ones(len(bumps)))
        sample = study.lab.sample(mixture if len(bumps) > 1 else proposals[0], n)
        owners = mixture.log_parts(sample.z).argmax(0) if len(bumps) > 1 else np.zeros(len(sample))
        regions = step(study, sample, owners, bumps)
        grown, bumps = len(regions) != len(bumps), [region.bump for region in regions]
        power = min((region.power for region in regions), default=1)
        close += power > 0.4
        if (power == 1 and not grown) or close > 2:
            break
        each *= 1.5 if close or done % 8 == 7 else 1
    return regions, sample


def step(study: Study, sample: Sample, owners: Array, bumps: list[Bump]) -> list[Region]:
    """Refit each bump on the points that it owns. Bumps may split, merge or give up."""
    log_mass = study.target.log_mass(sample)
    total, regions = float(log_sum_exp(log_mass)), []
    for k, bump in enumerate(bumps):
        rows = np.flatnonzero(owners == k)
        hits = rows[np.isfinite(log_mass[rows])]
        size = _KEPT * rows.size
        if sample.guide is not None and hits.size < size:
            rows = rows[np.isfinite(sample.guide[rows])]
            if rows.size >= _LEAST_HITS and np.ptp(sample.guide[rows]) > 0:
                level = next_level(sample.guide[rows], sample.log_weight[rows], size)
                cloud = _cloud(sample.z[rows], tempered(level, size / 2)[0])
                regions += _fitted(study, cloud, 0.0, -np.inf, len(bumps) + len(regions) - k)
                continue
        if hits.size < _LEAST_HITS:
            regions += _starved(bump, sample.z[hits], log_mass[hits])
            continue
        weights, power = tempered(log_mass[hits], min(size, hits.size / 2))
        # With few hits the bump is still far from its region, whatever their weights are.
        power *= min(hits.size / size, 1)
        share = float(log_sum_exp(log_mass[hits])) - total
        hits, weights = hits[weights > 1e-4 / hits.size], weights[weights > 1e-4 / hits.size]
        cloud = Cloud(sample.z[hits], weights / weights.sum())
        found = _fitted(study, cloud, power, share, len(bumps) + len(regions) - k)
        if power == 1 and len(found) == 1:
            found = [replace(found[0], log_size=log_mass[hits] - sample.log_weight[hits])]
        regions += found
    return _pruned(_merged(regions, study))


def _cloud(z: Array, weights: Array) -> Cloud:
    return Cloud(z, weights).part(np.flatnonzero(weights > 1e-4 / weights.size))


def _fitted(
    study: Study, cloud: Cloud, power: float, log_share: float, others: int
) -> list[Region]:
    parts = find_regions(cloud, MOST_REGIONS - others + 1, study.basis)
    sizes = np.log([len(part.z) / len(cloud.z) for _, part in parts])
    return [
        Region(replace(bump, log_share=log_share + size), part, power)
        for (bump, part), size in zip(parts, sizes, strict=True)
    ]


def _starved(bump: Bump, hits: Array, log_mass: Array) -> list[Region]:
    """Too few hits to fit on: close in on the best, or on the place where one was seen."""
    if not len(hits) and bump.all_scales.max() < 1e-7:
        return []
    # Volume falls by the factor to the power d, so high dimensions need gentle ones.
    scale = float(np.exp(np.log(bump.all_scales).mean()))
    shrink = 0.5 ** (min(4 / bump.mean.size, 1.5) * (1 if len(hits) else 1.5))
    centre = hits[log_mass.argmax()] if len(hits) and bump.mean.size <= 8 else bump.mean
    if len(hits) and bump.mean.size > 8:
        centre = centre + (hits.mean(0) - centre) * min(4 * len(hits) / bump.mean.size, 1)
    closer = replace(Bump.round(centre, scale * shrink), log_share=-np.inf)
    return [Region(closer, Cloud(centre[None], np.ones(1)), 0.0)]


def _merged(regions: list[Region], study: Study) -> list[Region]:
    kept: list[Region] = []
    for region in regions:
        twin = next((k for k, old in enumerate(kept) if same_region(old.bump, region.bump)), None)
        if twin is None:
            kept.append(region)
        else:
            kept[twin] = _joined(kept[twin], region, study)
    return kept


def _joined(a: Region, b: Region, study: Study) -> Region:
    if min(a.cloud.size, b.cloud.size) < 2:
        return max(a, b, key=lambda region: region.cloud.size)
    log_share = float(np.logaddexp(a.bump.log_share, b.bump.log_share))
    known = np.isfinite([a.bump.log_share, b.bump.log_share]).all()
    part = np.exp(a.bump.log_share - log_share) if known else 0.5
    weights = np.concatenate([part * a.cloud.weights, (1 - part) * b.cloud.weights])
    cloud = Cloud(np.vstack([a.cloud.z, b.cloud.z]), weights)
    bump = replace(fit_bump(cloud, study.basis), log_share=log_share)
    return Region(bump, cloud, part * a.power + (1 - part) * b.power)


def _pruned(regions: list[Region]) -> list[Region]:
    """Without the regions that have been reached and hold next to nothing."""
    return [each for each in regions if each.power < 0.4 or each.bump.log_share > np.log(1e-9)]
