"""A mixture of triangular transport maps (Parno and Marzouk 2018), for a posterior of any shape.

Ascents find the modes, tempering finds the shape, and draws from the fit itself find the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import MOST_COMPONENTS, Component, Components
from qmcpy_ais.fitting.em import MixtureFit
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import COVERING_SHARE, LEAST_PILOT, PilotBudget
from qmcpy_ais.pilots.findings import Choice, Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.pilots.trials import TRIAL_COPIES, Trials
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.proposals.transport import Transport
from qmcpy_ais.proposals.triangular import Triangular
from qmcpy_ais.searches.amis import FAIR, Refitting
from qmcpy_ais.searches.ascents import Surface
from qmcpy_ais.searches.cross_entropy import refine
from qmcpy_ais.searches.fitted_moves import FittedMoves
from qmcpy_ais.searches.modes import BASINS, ModeSearch, starts_in
from qmcpy_ais.searches.smc import Population, Tempering

# The fit at the last power of the likelihood below this one is kept, to cover the tails.
_WIDE_POWER = 0.3
# The most modes. Each point is weighed against all of them, so this bounds the time of a point.
_MOST_MODES = 1024
# In more dimensions than this, bettering a fair normal takes longer than the points it would save.
_MOST_BETTERED_DIMENSIONS = 32
# The most normals that are laid along ridges.
_MOST_RIDGE_NORMALS = 4
# The refits after a last search has added something.
_FURTHER_FITS = 2


class _Learned(NamedTuple):
    """This is how the learning of a posterior has ended.

    Attributes:
        proposal: The fit.
        mode: The only mode, if the posterior is nearly normal in standard normal space.
        checked: Whether there was room to look for what the proposal leaves out.
    """

    proposal: Transport
    mode: LowRankNormal | None
    checked: bool


def transport(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Cover the posterior with a transport, and end the round unless it is nearly normal."""
    pilots = budget.pilots
    if not (learned := _learn(budget.part(COVERING_SHARE), incumbent.proposal, findings.leads)):
        return None
    n = power_below(min(incumbent.trial_length(pilots), budget.room / TRIAL_COPIES / 2))
    if n < TRIAL_COPIES:
        return None
    trials = Trials(n, TRIAL_COPIES, incumbent.review.is_spending)
    trials = trials.entering(budget, learned.proposal)
    findings = replace(findings, rare=True, checked=learned.checked, leads=(), trials=trials)
    # A normal posterior may do better still on axes, splines or a lattice rule of its own.
    if learned.mode and (normal := refine(budget.part(1 / 2), [Component(learned.mode, near=2)])):
        return Offer(findings=replace(findings, components=normal))
    findings = replace(findings, components=_components_of(learned.proposal, pilots.rng()))
    return Offer(choice=Choice.of(trials, pilots), is_final=True, findings=findings)


def _learn(budget: PilotBudget, in_use: Proposal, leads: Components) -> _Learned | None:
    """Fit a transport, also to the `leads` of a search. `None` if there is no room or no weight."""
    pilots = budget.pilots
    refitting = Refitting(Surface(budget, pilots.space.unconstrained))
    n = budget.part(1 / 4).affordable(BASINS)
    if n < LEAST_PILOT:
        return None
    nominal = pilots.sample(Chain(pilots.d), n)
    known = pilots.important.kept.points
    starts = Sample.join([known, nominal, budget.probe(np.zeros((1, pilots.d)))])
    search = ModeSearch(refitting.surface, [], refitting.lacks)
    modes = search.normals
    if isinstance(in_use, Transport):
        refitting.join(MixtureFit.of(in_use.maps, in_use.shares))
    else:
        _add_modes(search, refitting, starts, most=1)
    fair = refitting.recentre() > FAIR
    if 0 < len(leads) <= budget.room:
        _add_modes(search, refitting, budget.probe(np.array([each.normal.mean for each in leads])))
    if fair and modes:
        _add_modes(search, refitting, starts)
    # A fair fit, and no other mode beside it, needs no population.
    simple = fair and len(modes) <= 1
    arrived = simple or _temper(refitting, nominal)
    if refitting.fit is None:
        return None
    if not (simple and modes and pilots.d > _MOST_BETTERED_DIMENSIONS):
        refitting.improve()
    if simple and modes:
        mode = None if refitting.surface.coordinates.spline else modes[0]
        return _Learned(refitting.proposal(), mode, not search.cut)
    count = len(modes)
    # Ascents from afar come along the ends of a ridge, which few particles reach.
    _add_modes(search, refitting, starts, ridges=_MOST_RIDGE_NORMALS)
    if len(modes) > count:
        refitting.improve(fits=_FURTHER_FITS)
    return _Learned(refitting.proposal(), None, arrived and not search.cut)


def _add_modes(
    search: ModeSearch,
    refitting: Refitting,
    sample: Sample,
    most: int = _MOST_MODES,
    ridges: int = 0,
) -> None:
    """Ascend from a sample, and add to the fit the modes that it lacks."""
    search.surface = replace(refitting.surface, budget=refitting.surface.budget.part(2 / 3))
    search.cut = False
    new: list[LowRankNormal] = []
    while not search.cut and len(search.normals) < most:
        starts = starts_in(search.surface, sample, search.normals)
        if not (found := search.run(starts, most, 0 if new else ridges)):
            break
        new += found
    if new:
        maps = tuple(Triangular(each.mean, each.sampler.factor) for each in new)
        refitting.join(MixtureFit.of(maps))


def _temper(refitting: Refitting, nominal: Sample) -> bool:
    """Lead a population from the nominal law to the posterior, and say whether it arrived."""
    budget = refitting.surface.budget.part(2 / 3)
    d = budget.pilots.d
    standard = MixtureFit.of((Triangular(np.zeros(d), np.eye(d)),))
    start = end = Population.of(Tempering(budget.target.log_height), nominal, len(nominal))
    for end in start.stages(budget, FittedMoves(refitting.surface.coordinates, standard)):
        if end.mover and end.t > 1 - _WIDE_POWER:
            refitting.wide = end.mover.fit
    if end.mover:
        budget.pilots.record(end.weighed())
        if refitting.efficiency <= FAIR:
            refitting.join(end.mover.fit)
    return not end.t


def _components_of(proposal: Transport, rng: np.random.Generator) -> Components:
    """Return a normal in standard normal space for each of the largest maps, for later searches."""
    noise = rng.standard_normal((16 + 2 * proposal.d, proposal.d))
    # With exactly standard moments, a few points suffice.
    noise = np.linalg.qr(noise - noise.mean(0))[0] * np.sqrt(len(noise))
    found = []
    for k in np.argsort(-proposal.shares, kind="stable")[:MOST_COMPONENTS]:
        cloud = Cloud.even(proposal.coordinates.back(proposal.maps[k].push(noise))[0])
        _, scales, axes = np.linalg.svd(cloud.spread, full_matrices=False)
        found.append(Component(LowRankNormal(cloud.mean, axes, scales.clip(1e-15))))
    return tuple(found)
