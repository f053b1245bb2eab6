"""Ladders of normal laws, each twice as wide as the last, for regions with power tails.

A mixture over scales has a power tail in every direction, as Student's law is such a mixture
(Andrews and Mallows 1974). It suits a density under Lebesgue's measure, the flanks of a narrow peak
and a pole. Each region gets a ladder of its own, whatever its units are.
"""

from dataclasses import replace

import numpy as np

from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.model.changes import Volume
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.ranking import TRIAL_COPIES
from qmcpy_ais.proposals import Mixture

# The most regions that get a ladder. The sampler's own law gets one too.
_MOST_REGIONS = 8
# The widths of a ladder's rungs under Lebesgue's measure, as multiples of its region's normal.
_OUTWARD_WIDTHS = 2.0 ** np.arange(-1, 14)
# The widths of the narrow directions in any other ladder. It ends at the nominal scale.
_NARROW_WIDTHS = 2.0 ** np.arange(-9, 12)
# A direction is narrow below this many standard deviations.
_NARROW_SCALE = 0.45
# The steps of EM that fit the shares.
_STEPS = 8
# A rung's share follows its mass to this power, since a small mass is poorly known.
_FLATTENING = 0.6
# A rung with less than this share of the mass is left out.
_FAINT_MASS = 1e-6


def about_peaks(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer ladders about the tops that climbs have found, beside the known regions."""
    return ladders(incumbent, findings, budget) if _narrow_peaks(findings) else None


def ladders(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer a ladder for each region, with shares that are refitted on points of its own."""
    pilots, ranking, peaks = budget.pilots, findings.ranking, _narrow_peaks(findings)
    normals = [*(each.normal for each in findings.components), *peaks]
    nominal = LowRankNormal.round(np.zeros(pilots.d))
    if not 0 < len(normals) <= _MOST_REGIONS or 2 * ranking.trial_cost > budget.room:
        return None
    if isinstance(pilots.space, Volume):
        if not (len(normals) > 1 or incumbent.review.lacking or pilots.outputs > 1):
            return None
        rungs = [rung for each in (*normals, nominal) for rung in _outward(each)]
    else:
        if not peaks:
            return None
        rungs = [rung for each in (*normals, nominal) for rung in _inward(each)]
    even = Mixture(tuple(each.proposal for each in rungs), np.ones(len(rungs)))
    pilots.trial(even, ranking.n, TRIAL_COPIES, budget.target.baseline)
    return Offer(_fitted(budget, even))


def _narrow_peaks(findings: Findings) -> list[LowRankNormal]:
    return [each for each in findings.peaks if _is_narrow(each)]


def _is_narrow(normal: LowRankNormal) -> bool:
    return bool(normal.all_scales.min() < _NARROW_SCALE)


def _outward(normal: LowRankNormal) -> list[LowRankNormal]:
    return [
        replace(normal, scales=k * normal.scales, rest=k * normal.rest) for k in _OUTWARD_WIDTHS
    ]


def _inward(normal: LowRankNormal) -> list[LowRankNormal]:
    """Return the rungs of a normal's narrow directions, or the normal itself if it has none."""
    scales = np.append(normal.scales, normal.rest)
    if not _is_narrow(normal):
        return [normal.sampler]
    widths = _NARROW_WIDTHS[_NARROW_WIDTHS * scales.min() < 2]
    rungs = np.where(
        scales < _NARROW_SCALE, np.minimum(np.outer(widths, scales), 1), np.maximum(scales, 1)
    )
    return [replace(normal, scales=each[:-1], rest=float(each[-1])) for each in rungs]


def _fitted(budget: PilotBudget, mixture: Mixture) -> Mixture:
    """Fit the shares to the important points. Every output counts alike, whatever its units."""
    important = budget.pilots.important
    points = important.weighed(np.arange(len(important.kept)))
    log_masses = budget.target.log_sizes(points) + points.log_weight
    log_masses = log_masses[np.isfinite(log_masses).any(1)]
    if not len(log_masses):
        return mixture
    weights, log_parts = normalized(log_masses).mean(0), mixture.log_parts(points.z).T
    masses = mixture.shares
    for _ in range(_STEPS):
        masses = weights @ normalized(log_parts + np.log(np.maximum(masses, 1e-300)))
    kept = np.flatnonzero(masses > _FAINT_MASS)
    return Mixture(tuple(mixture.components[k] for k in kept), masses[kept] ** _FLATTENING)
