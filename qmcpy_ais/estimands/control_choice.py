"""Choosing the residual that the next stage integrates, and that the next proposal is learned for.

A short run takes the coefficients of a regression. In a long one the rate of convergence matters
more than the variance of a pilot, so it also looks at the jumps and kinks of the controls.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimands import breaks
from qmcpy_ais.estimands.base import Terms
from qmcpy_ais.estimands.coefficients import EXACT_SHARE, PILOT_SHARE, Pilot
from qmcpy_ais.estimands.control_means import check_means, check_stratified
from qmcpy_ais.estimands.residuals import ResidualNoise, Residuals
from qmcpy_ais.estimation.forecast import HALF_WIDTH
from qmcpy_ais.model.problem import Response
from qmcpy_ais.pilots.protocol import ReadoutPilots
from qmcpy_ais.proposals import Normal, Proposal

# A run is long if it would need this many points. Its error falls like 1/n, or 1/√n if IID.
_LONG_RUN = 2**12
# The search for breaks may take this share of the points that the run would need.
_BREAKS_SHARE = 1 / 2
# A control that a pilot has hardly met is looked for under a normal law of this scale.
_WIDE_SCALE = 3.0
# That takes this many points.
_WIDE_POINTS = 256
# Rounding is taken to reach this multiple of the most that a pilot has shown.
_NOISE_FACTOR = 256
# It is read as 0 only if its mean size is below this share of the tolerance.
_NOISE_SHARE = 1 / 16
# It is told from a faint remainder by moving this many points.
_NUDGED_POINTS = 32
# They move by about this length along each axis of standard normal space.
_NUDGE = 1e-4
# That changes rounding by more than this share of its size.
_ROUGH_SHARE = 0.1


def refit(
    terms: Terms,
    pilots: ReadoutPilots,
    old: Residuals,
    proposal: Proposal,
    points: float,
    *,
    is_first: bool,
) -> Residuals | None:
    """Fit a readout on a pilot from a proposal, and adopt it. Return `None` if there is no room.

    The pilot has at most `points` points. It also checks the given means of the controls.
    """
    if not (pilot := Pilot.drawn(pilots, old, proposal, points)):
        return None
    new = _for_short_run(pilot, old)
    check_means(terms, pilot.readout, pilot.tally, new.coefficients)
    drawn = [pilot]
    work = _work(terms, pilot, new.coefficients)
    if work >= _LONG_RUN and (is_first or new.is_loose):
        found, drawn = _breaks(pilots, old, pilot, work)
        new = _for_long_run(terms, pilot, new, found, is_first)
    new = replace(new, noise=_noise(terms, pilot, new, pilots, old))
    # Where nothing is left, a wide search must show that. A short run ends sooner without it.
    is_blank = not new(Response(pilot.values)).values.any()
    if is_blank and _work(terms, pilot, 0 * old.means) < _LONG_RUN:
        new = Residuals.unused(old.means)
    pilots.adopt(new)
    if terms.independent and work >= _LONG_RUN and (new.settled != old.settled).any():
        check_stratified(terms, pilots, new)
    for each in drawn:
        pilots.note_whole(each.sample, each.proposal)
    return new


def _for_short_run(pilot: Pilot, old: Residuals) -> Residuals:
    """Fit the coefficients that are not settled. Those that hold exactly are settled from now."""
    free = old.settled == 0
    fitted = pilot.fit(old.settled, free)
    return Residuals(old.means, fitted, np.where(~free | (fitted == pilot.exact), fitted, 0.0))


def _for_long_run(
    terms: Terms, pilot: Pilot, usual: Residuals, found: breaks.Breaks, is_first: bool
) -> Residuals:
    """Settle the coefficients that cancel breaks or hold exactly, and fit the others."""
    settled = np.where(found.shared.any(0), found.shared, pilot.exact)
    settled = np.where(settled != 0, settled, usual.settled)
    # A proposal can lay one break along an axis, and controls that cancel none only blur it. So a
    # run learns for the integrand first, and then sees what such controls add.
    may_wait = is_first and not (terms.independent or terms.pools)
    coefficients = pilot.fit(settled, free=(settled == 0) & ~(found.lasting & may_wait))
    # The error of IID points falls at one rate, so there the regression is the rival to beat.
    rival = usual.coefficients * (terms.independent & ~pilot.is_rare)
    harmful = pilot.is_harmful(coefficients, rival)
    coefficients = np.where(harmful, usual.coefficients, coefficients)
    return Residuals(usual.means, coefficients, np.where(harmful, usual.settled, settled))


def _breaks(
    pilots: ReadoutPilots, old: Residuals, pilot: Pilot, work: float
) -> tuple[breaks.Breaks, list[Pilot]]:
    """Look for breaks, if that is a small part of the `work` ahead. If not, take them to last.

    Returns:
        The breaks, and the pilots between whose points they were looked for.
    """
    drawn = [pilot]
    room = min(_BREAKS_SHARE * work, PILOT_SHARE * pilots.remaining)
    if (old.means.size + pilots.outputs) * breaks.EVALUATIONS > room:
        return breaks.Breaks(np.zeros_like(old.means), np.ones(old.means.shape, dtype=bool)), drawn
    wide = Normal(pilots.d, scale=_WIDE_SCALE)
    if pilot.is_rare.any() and (far := Pilot.drawn(pilots, old, wide, _WIDE_POINTS)):
        drawn.append(far)
    z = np.concatenate([each.sample.z for each in drawn])
    values = np.concatenate([each.values for each in drawn], axis=2)
    return breaks.breaks_of(_prober(pilots, old), z, values), drawn


def _noise(
    terms: Terms, pilot: Pilot, new: Residuals, pilots: ReadoutPilots, old: Residuals
) -> ResidualNoise | None:
    """Measure the rounding of each output whose controls cancel it at most of a pilot's points."""
    left, sizes = new.difference(pilot.values)
    usual = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in sizes])
    shares = abs(left) / (sizes + usual[:, None])
    is_faint = (shares < EXACT_SHARE) & (abs(left) < sizes / 2)
    is_faint &= (2 * is_faint.sum(1) > (sizes > 0).sum(1))[:, None]
    faint = np.where(is_faint, left, 0.0)
    rows = np.flatnonzero(faint.any(0))[: min(_NUDGED_POINTS, int(PILOT_SHARE * pilots.remaining))]
    mean = pilot.estimate(new.coefficients)[0]
    if not rows.size or _excess(terms, mean, pilot.means(abs(faint)).mean(1) / _NOISE_SHARE) > 1:
        return None
    nudged = pilot.sample.z[rows] + _NUDGE * pilots.rng().standard_normal((len(rows), pilots.d))
    change = new.difference(_prober(pilots, old)(nudged))[0] - left[:, rows]
    is_rough = abs(change).sum(1, where=is_faint[:, rows]) > _ROUGH_SHARE * abs(faint[:, rows]).sum(
        1
    )
    share = _NOISE_FACTOR * (shares * is_faint).max(1) * is_rough
    return ResidualNoise(share, share * usual) if share.any() else None


def _prober(pilots: ReadoutPilots, old: Residuals) -> Callable[[Array], Array]:
    """Return a function that gives the values of the integrand and of every control at points."""
    pilots.adopt(replace(old, is_probing=True))

    def respond(z: Array) -> Array:
        raw = pilots.probe(z).raw
        assert raw is not None
        return raw.reshape(-1, pilots.outputs, len(z))

    return respond


def _work(terms: Terms, pilot: Pilot, coefficients: Array) -> float:
    """Return the points that a run would need under some coefficients, within its limit."""
    mean, error = pilot.estimate(coefficients)
    excess = min(_excess(terms, mean, HALF_WIDTH * error), terms.n_limit)
    work = len(pilot.sample) * excess ** (2 if terms.independent else 1)
    # A few hits can be fitted perfectly, so their error foretells nothing.
    least = _LONG_RUN if pilot.is_rare.any() else 0
    return float(min(max(work, least), terms.n_limit))


def _excess(terms: Terms, mean: Array, margin: Array) -> float:
    """Return the worst error in tolerances, if each output has this mean and this margin."""
    return float(terms.goal.tolerance.excess(*terms.goal.combination.bounds(mean, margin)).max())
