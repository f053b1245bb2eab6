"""Learning a posterior: its modes by ascent, its shape by tempering, the rest by its weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import MOST_COMPONENTS, Component, Components
from qmcpy_ais.fitting.em import MixtureFit
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.pilots.budget import LEAST_PILOT, PilotBudget
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.proposals.transport import Transport
from qmcpy_ais.proposals.triangular import Triangular
from qmcpy_ais.searches.amis import FAIR, Refitting
from qmcpy_ais.searches.ascents import Surface
from qmcpy_ais.searches.fitted_moves import FittedMoves
from qmcpy_ais.searches.modes import BASINS, ModeSearch, starts_in
from qmcpy_ais.searches.smc import Population, Tempering

# The fit at the last power of the likelihood below this one stays, for the tails.
_WIDE = 0.3
# Each point is weighed against every component, so their number bounds the time of a point.
_MOST_MODES = 1024
# In more dimensions, bettering a fair normal takes longer than the points that it would save.
_MOST_BETTERED = 32
# Ridges get so many normals. What the last search adds gets so many fits.
_ON_RIDGES, _FURTHER = 4, 2


class LearnedPosterior(NamedTuple):
    """How that has ended."""

    proposal: Transport
    mode: LowRankNormal | None  # the only one, if it is nearly normal in standard normal space
    checked: bool  # whether it had room to look for what the proposal leaves out


def learn_posterior(
    budget: PilotBudget, incumbent: Proposal, found: Sequence[Component]
) -> LearnedPosterior | None:
    """With the places that a search has `found`. `None` if there is no room, or no weight."""
    pilots, refitting = budget.pilots, Refitting(Surface(budget, budget.pilots.space.unconstrained))
    if (n := budget.part(1 / 4).affordable(BASINS)) < LEAST_PILOT:
        return None
    nominal = pilots.sample(Chain(pilots.d), n)
    starts = Sample.join(
        [pilots.important.kept.points, nominal, budget.probe(np.zeros((1, pilots.d)))]
    )
    search = ModeSearch(refitting.surface, [], refitting.lacks)
    modes = search.normals
    if isinstance(incumbent, Transport):
        refitting.join(MixtureFit.of(incumbent.maps, incumbent.shares))
    else:
        _search(search, refitting, starts, most=1)
    fair = refitting.recentre() > FAIR
    if 0 < len(found) <= budget.room:
        _search(search, refitting, budget.probe(np.array([each.normal.mean for each in found])))
    if fair and modes:
        _search(search, refitting, starts)
    # A fair fit, and no other mode beside it, needs no population.
    plain = fair and len(modes) <= 1
    arrived = plain or _temper(refitting, nominal)
    if refitting.fit is None:
        return None
    if not (plain and modes and pilots.d > _MOST_BETTERED):
        refitting.improve()
    if plain and modes:
        mode = None if refitting.surface.coordinates.spline else modes[0]
        return LearnedPosterior(refitting.proposal(), mode, not search.cut)
    count = len(modes)
    # Ascents from afar come along the ends of a ridge, which few particles reach.
    _search(search, refitting, starts, ridges=_ON_RIDGES)
    if len(modes) > count:
        refitting.improve(fits=_FURTHER)
    return LearnedPosterior(refitting.proposal(), None, arrived and not search.cut)


def _search(
    search: ModeSearch,
    refitting: Refitting,
    sample: Sample,
    most: int = _MOST_MODES,
    ridges: int = 0,
) -> None:
    """For the modes that a sample leads to and that the fit lacks. Those join it."""
    search.surface = replace(refitting.surface, budget=refitting.surface.budget.part(2 / 3))
    search.cut, new = False, list[LowRankNormal]()
    while not search.cut and len(search.normals) < most:
        starts = starts_in(search.surface, sample, search.normals)
        if not (found := search.run(starts, most, 0 if new else ridges)):
            break
        new += found
    if new:
        maps = tuple(Triangular(each.mean, each.sampler.factor) for each in new)
        refitting.join(MixtureFit.of(maps))


def _temper(refitting: Refitting, nominal: Sample) -> bool:
    """Lead a population from the nominal law to the posterior. Did it get there?"""
    budget, d = refitting.surface.budget.part(2 / 3), nominal.z.shape[1]
    end = Population.of(Tempering(budget.target.log_height), nominal, len(nominal))
    first = MixtureFit.of((Triangular(np.zeros(d), np.eye(d)),))
    for end in end.stages(budget, FittedMoves(refitting.surface.coordinates, first)):  # noqa: B020
        if end.mover and end.t > 1 - _WIDE:
            refitting.wide = end.mover.fit
    if end.mover:
        budget.pilots.record(end.weighed())
        if refitting.efficiency <= FAIR:
            refitting.join(end.mover.fit)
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
