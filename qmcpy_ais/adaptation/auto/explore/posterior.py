"""Learning a posterior: its modes by ascent, its shape by tempering, the rest by its weights."""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from qmcpy_ais.adaptation.auto.budget import LEAST_PILOT, PilotBudget
from qmcpy_ais.adaptation.auto.explore.ascent import Surface
from qmcpy_ais.adaptation.auto.explore.fitted_moves import FittedMoves
from qmcpy_ais.adaptation.auto.explore.modes import BASINS, new_modes, starts_in
from qmcpy_ais.adaptation.auto.explore.pool import FAIR, Pool
from qmcpy_ais.adaptation.auto.explore.population import Population, Tempering
from qmcpy_ais.adaptation.auto.fit.cloud import Cloud
from qmcpy_ais.adaptation.auto.fit.components import MOST_COMPONENTS, Component, Components
from qmcpy_ais.adaptation.auto.fit.em import MixtureFit
from qmcpy_ais.adaptation.auto.fit.normal import LowRankNormal
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.proposals.transport import Transport
from qmcpy_ais.proposals.triangular import Triangular

# The fit at the last power of the likelihood below this one stays, for the tails.
_WIDE = 0.3
# Each point is weighed against every component, so their number bounds the time of a point.
_MOST_MODES = 1024
# Ridges get so many normals. What the last search adds gets so many fits.
_ON_RIDGES, _FURTHER = 4, 2


class LearnedPosterior(NamedTuple):
    """How that has ended."""

    proposal: Transport
    mode: LowRankNormal | None  # the only one, if it is nearly normal in standard normal space
    checked: bool  # whether it had room to look for what the proposal leaves out


def learn_posterior(budget: PilotBudget, incumbent: Proposal) -> LearnedPosterior | None:
    """`None` if there is no room, or no point with a weight."""
    pilots, pool = budget.pilots, Pool(Surface(budget, budget.pilots.space.unconstrained))
    if (n := budget.part(1 / 4).affordable(BASINS)) < LEAST_PILOT:
        return None
    nominal = pilots.sample(Chain(pilots.d), n)
    starts = Sample.join([nominal, pilots.probe(np.zeros((1, pilots.d)))])
    modes = _searched(pool, starts, [], 0 if isinstance(incumbent, Transport) else 1)
    if isinstance(incumbent, Transport):
        pool.join(MixtureFit.of(incumbent.maps, incumbent.shares))
    if pool.draw() > FAIR and modes:
        modes = _searched(pool, starts, modes)
    # A fair fit, and no other mode beside it, is a picture that needs no population.
    plain = (fair := pool.efficiency > FAIR) and len(modes) <= 1
    checked = plain or _temper(pool, nominal)
    if pool.fit is None:
        return None
    pool.improve(doubted=not (fair and modes))
    if not (plain and modes):
        count = len(modes)
        if pool.particles:
            modes = _searched(pool, pool.particles.points, modes)
        # Ascents from afar come along the ends of a ridge, which few particles reach.
        modes = _searched(pool, starts, modes, ridges=_ON_RIDGES)
        if len(modes) > count:
            pool.improve(fits=_FURTHER)
    alone = plain and len(modes) == 1 and not isinstance(incumbent, Transport)
    mode = modes[0] if alone and not pool.surface.coordinates.spline else None
    return LearnedPosterior(pool.proposal(), mode, checked)


def _searched(
    pool: Pool, sample: Sample, known: list[LowRankNormal], most: int = _MOST_MODES, ridges: int = 0
) -> list[LowRankNormal]:
    """With the modes that a sample leads to and that the fit lacks. Those join it."""
    surface, modes = replace(pool.surface, budget=pool.surface.budget.part(1 / 2)), list(known)
    while len(modes) < most:
        found = new_modes(surface, starts_in(surface, sample, modes), modes, pool.lacks, ridges)
        if not (new := list(islice(found, most - len(modes)))):
            break
        modes, ridges = modes + new, 0
    if maps := tuple(Triangular(each.mean, each.sampler.factor) for each in modes[len(known) :]):
        pool.join(MixtureFit.of(maps))
    return modes


def _temper(pool: Pool, nominal: Sample) -> bool:
    """Lead a population from the nominal law to the posterior. Did it get there?"""
    budget, d = pool.surface.budget.part(2 / 3), nominal.z.shape[1]
    end = Population.of(Tempering(budget.target.log_height), nominal, len(nominal))
    first = MixtureFit.of((Triangular(np.zeros(d), np.eye(d)),))
    for end in end.stages(budget, FittedMoves(pool.surface.coordinates, first)):  # noqa: B020
        if end.mover and end.t > 1 - _WIDE:
            pool.wide = end.mover.fit
    if end.mover:
        budget.pilots.record(end.weighed())
        if pool.efficiency <= FAIR:
            pool.join(end.mover.fit)
        pool.particles = None if end.t else end
    return not end.t


def components_of(proposal: Transport, rng: np.random.Generator) -> Components:
    """A normal in standard normal space for each of its largest maps, for later searches."""
    found, noise = [], rng.standard_normal((16 + 2 * proposal.d, proposal.d))
    noise = np.linalg.qr(noise - noise.mean(0))[0] * np.sqrt(len(noise))
    for k in np.argsort(-proposal.shares, kind="stable")[:MOST_COMPONENTS]:
        cloud = Cloud.even(proposal.coordinates.back(proposal.maps[k].push(noise))[0])
        _, scales, axes = np.linalg.svd(cloud.spread, full_matrices=False)
        found.append(Component(LowRankNormal(cloud.mean, axes, scales.clip(1e-15))))
    return tuple(found)
