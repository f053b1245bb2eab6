"""Cauchy's law, for an integrand that falls like a power under Lebesgue's measure."""

from dataclasses import replace
from typing import cast

import numpy as np

from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.model.changes import Volume
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.ranking import TRIAL_COPIES
from qmcpy_ais.proposals import Chain, Mixture, Normal, Proposal
from qmcpy_ais.proposals.density import Coordinatewise
from qmcpy_ais.proposals.tail_densities import StretchedCauchy, StudentT

# The scale of the core is the distance within which this share lies. A far tail may hold the most.
_CORE_SHARE = 0.25
# Points show a tail if they lie about this many times as far out as the core reaches.
_REMOTE_FACTOR = 20
# A point with less than this share of the mass shows nothing.
_FAINT_SHARE = 1e-7
# Each normal law is this many times wider than the one before.
_RUNG_FACTOR = 4.0
# This is added to the share of each normal law, before the shares are normalized.
_LEAST_SHARE = 0.01
# An axis with no tail gets a normal law of this many median distances: a quarter more than needed.
_LIGHT_WIDTH = 1.85


def with_wider_normals(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget
) -> Offer | None:
    """Offer Cauchy's law in a defensive mixture, refitted once on points of its own."""
    if not (first := _fitted(budget)):
        return None
    # Only its own points show how far the tail goes.
    budget.pilots.trial(first, findings.ranking.n, TRIAL_COPIES // 2, budget.target.baseline)
    return Offer(_fitted(budget) or first)


def alone(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer Cauchy's law without a defence."""
    mixture = _fitted(budget) if findings.regions.shapes else None
    return Offer(mixture.components[0]) if mixture else None


def in_own_coordinates(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget
) -> Offer | None:
    """Offer Cauchy's law in the coordinates of the measure, where a power tail is smooth."""
    space, offer = budget.pilots.space, alone(incumbent, findings, budget)
    if not (offer and isinstance(space, Volume)):
        return None
    tails, normal = cast(tuple[Coordinatewise, Normal], cast(Proposal, offer.proposal).steps)
    dims, loc, scale = list(tails.dims), normal.loc.copy(), normal.scale.copy()
    edges, powers = space.stretches(normal.d)
    cauchy = StretchedCauchy(scale[dims], loc[dims], edges[dims], powers[dims])
    loc[dims], scale[dims] = 0, 1
    return Offer(Chain.of(Normal(normal.d, loc=loc, scale=scale), replace(tails, density=cauchy)))


def _fitted(budget: PilotBudget) -> Mixture | None:
    """Put Cauchy's law on the axes along which the important points show a power tail.

    Ever wider normal laws follow it, for a tail that is heavier still or lies off the axes.
    """
    if not isinstance(budget.pilots.space, Volume):
        return None
    important, target = budget.pilots.important, budget.target
    points = important.weighed(np.flatnonzero(target.is_hit(important.kept.points)))
    if not len(points):
        return None
    seen = Cloud(points.z, normalized(target.log_height(points) + points.log_weight))
    centre = seen.quantile(0.5)
    distances = Cloud(abs(seen.z - centre), seen.weights)
    core = np.maximum(distances.quantile(_CORE_SHARE), 1e-9)
    median = np.maximum(distances.quantile(0.5), 1e-9)
    telling = seen.weights > _FAINT_SHARE
    # Separate modes leave a gap on the way out, and a tail has points at each step of it.
    steps = np.log(np.maximum(distances.z[telling] / core / _REMOTE_FACTOR, 1e-9)) // 1
    heavy = np.all([(steps == k).any(0) for k in range(-2, 1)], axis=0)
    if not heavy.any():
        return None

    d, dims = budget.pilots.d, tuple(np.flatnonzero(heavy).tolist())
    scale = np.where(heavy, np.minimum(_RUNG_FACTOR * core, median), _LIGHT_WIDTH * median)
    cauchy = Coordinatewise(d, dims, StudentT(np.ones(len(dims)), df=1))
    rungs = np.log(np.maximum((distances.z / scale)[:, heavy].max(1), 1)) // np.log(_RUNG_FACTOR)
    masses = np.bincount(rungs.astype(int)[telling], seen.weights[telling])
    shares = np.sqrt(np.append(masses, 0)) + _LEAST_SHARE
    wider = [
        Normal(d, loc=centre, scale=scale * _RUNG_FACTOR ** (heavy * (k + 0.5)))
        for k in range(shares.size)
    ]
    first = Chain.of(cauchy, Normal(d, loc=centre, scale=scale))
    return Mixture((first, *wider), np.append(shares.sum(), shares))
