"""The cheapest fit to an event: its design points, and the curvatures of a single one.

FORM starts at the origin, and again at the hits of two sweeps that its first end does not explain.
Second differences give the curvatures, as in SORM (Breitung 1984).
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimators.line_sampling import LINE_COST, LineSampling
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.estimators.schedule import REPLICATIONS
from qmcpy_ais.fitting.components import Components, shares_of
from qmcpy_ais.fitting.paraboloid import Paraboloid
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.cost import has_room_for_round
from qmcpy_ais.pilots.detection import LOG_APART
from qmcpy_ais.pilots.findings import Choice, Findings
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.proposals import Chain, Mixture, Normal, Proposal, Shear, Turn
from qmcpy_ais.searches.form import design_points
from qmcpy_ais.searches.widening import ladder, widen, width_at

# The share of a run that this recipe may take.
_RUN_SHARE = 2 / 3
# The lines in the first block.
_FIRST_LINES = 128
# Second differences may take this share of the room, and so many points.
_CURVATURE_SHARE, _MOST_DIFFERENCES = 1 / 4, 512
# Differences take this step along the axis. Across it they span a good part of the lines' spread.
_STEP, _ACROSS = 0.05, 0.5
# They can move a design point so far.
_FARTHEST = 0.7
# With more curvature than this, times the depth, the lines would spread too little to be sure of
# a finite variance.
_MOST_BEND = 0.8
# Each of two sweeps has so many points, or this share of the room.
SWEEP, _SWEEP_SHARE = 512, 1 / 8
# They look for regions up to so much deeper than the first.
_DEEPER = 1.0
# Following those may cost about so many gradients; past so many points, only that many.
_GRADIENTS, _MANY_POINTS, _FEW_GRADIENTS = 64, 6000, 12
# A further region with more than this share of the first needs a mixture.
_LOG_SLIGHT = np.log(1e-4)
_CAVEAT = (
    "There was room for {} to look for further regions of failure. One that is thin, or needs "
    "several inputs to be extreme at once, is not ruled out, and not in the interval."
)


def sorm(budget: PilotBudget, lines: bool) -> Offer | None:
    """Start at the design points. Return `None` if the gradient at the origin leads to none.

    Args:
        budget: That of the whole run.
        lines: Whether only the probability of failure counts. One smooth region is then sampled
            along lines, and far slighter ones need no points. A loss may be of any size in those.
    """
    pilots = budget.pilots
    if pilots.outputs > 1:
        return None
    budget = budget.part(_RUN_SHARE).leaving(LINE_COST * (pilots.replications or REPLICATIONS))
    first = design_points(budget, np.zeros((1, pilots.d)), [])
    if not first.components:
        return None
    apex, main = first.points[0], first.components[0]
    curved, centre = _curved(budget, apex) or (None, apex)
    count = budget.affordable(min(SWEEP, _SWEEP_SHARE * budget.room))
    starts, sound = _unexplained(budget, curved or main.normal.proposal, apex, count)
    cost = apex.size + 16  # a gradient, and its share of line searches
    most = min(_GRADIENTS * cost, max(_MANY_POINTS, _FEW_GRADIENTS * cost))
    further = design_points(budget.part(1, most), starts, [main])
    points, components = np.array([centre, *further.points]), [main, *further.components]
    if curved:
        # From deep within a curved region FORM may stop on its flank, which is sampled already.
        log_weight = curved.log_weight(points)
        rows = [0, *np.flatnonzero(log_weight > log_weight[0] + LOG_APART)]
        points, components = points[rows], [components[k] for k in rows]
    log_masses = log_ndtr(-np.linalg.norm(points, axis=1))
    known = tuple(replace(each, log_masses=log_masses[[k]]) for k, each in enumerate(components))

    slight = lines and (log_masses[1:] < log_masses[0] + _LOG_SLIGHT).all()
    smooth = curved if slight or len(known) == 1 else None
    if smooth:
        _record(budget, known[1:])
        known = known[:1]
    # Several regions call for a full search, unless that would take most of the run.
    needs_no_search = bool(smooth) or not has_room_for_round(pilots, len(known))
    checked = sound and further.guesses is None and needs_no_search
    caveat = "" if smooth and count >= SWEEP else _caveat(2 * count)
    findings = Findings(known, rare=True, checked=checked, caveat=caveat)
    estimator = LineSampling if smooth and lines else Points
    choice = Choice(estimator(smooth or _mixture(known, budget)), _FIRST_LINES if lines else None)
    return Offer(choice=choice, findings=findings.with_design_points(points))


def _mixture(known: Components, budget: PilotBudget) -> Proposal:
    parts = tuple(each.normal.proposal for each in known)
    return Mixture(parts, shares_of(known, budget.target.counted)) if len(parts) > 1 else parts[0]


def _caveat(swept: int) -> str:
    return _CAVEAT.format(f"only {swept:,} points" if swept else "no points")


def _unexplained(
    budget: PilotBudget, proposal: Proposal, apex: Array, count: int
) -> tuple[Array, bool]:
    """The hits that a proposal would seldom meet, the rarest first; and whether all had a value."""
    if not count:
        return np.zeros((0, apex.size)), False
    depth, log_usual = np.linalg.norm(apex), proposal.log_weight(apex[None])[0]
    # The commonest second region is the other side of a limit on a magnitude.
    opposite = budget.probe(np.outer([1, 1 + _DEEPER / depth], -apex))
    sweeps = widen(budget, ladder(width_at(depth + _DEEPER), 2), count, budget.target.is_hit)
    parts = [opposite, *(each.hits for each in sweeps)]
    points = Sample.join(parts)
    widths = np.repeat([1, *(each.width for each in sweeps)], list(map(len, parts)))
    sound = opposite.missing is None and not any(len(each.missing) for each in sweeps)
    log_weight = proposal.log_weight(points.z)
    rows = np.flatnonzero((points.values[0] > 0) & (log_weight > log_usual + widths * LOG_APART))
    return points.z[rows[np.argsort(-log_weight[rows], kind="stable")]], sound


def _record(budget: PilotBudget, slight: Components) -> None:
    """Put the masses of regions that no line will meet into the evidence."""
    if slight:
        z, none = np.array([each.normal.mean for each in slight]), np.zeros(len(slight))
        log_masses = np.hstack([np.asarray(each.log_masses) for each in slight])
        budget.pilots.record(Sample(z, log_masses, 1 + none[None], none, none))


def _curved(budget: PilotBudget, apex: Array) -> tuple[Proposal, Array] | None:
    """Fit a normal about the boundary near a design point, if that is smooth; and better it."""
    d, depth = apex.size, float(np.linalg.norm(apex))
    most = min(_CURVATURE_SHARE * budget.room, _MOST_DIFFERENCES)
    # Without the mixed differences, the others still give the mean curvature.
    k = (d - 1) * (2 * (d - 1) <= most)
    i, j = np.triu_indices(k * (k * (k + 3) / 2 <= most), 1)
    across, along = Turn(apex[None]).push(np.eye(k, d, 1))[0], np.outer([-1, 1], apex / depth)
    steps = np.vstack(
        [_STEP * along, _ACROSS * np.vstack([across, -across, across[i] + across[j]])]
    )
    if len(steps) > budget.room or not _is_plain(points := budget.probe(apex + steps)):
        return None
    (near, far), up, down, both = np.split(np.asarray(points.safety_margin), [2, 2 + k, 2 + 2 * k])
    middle, slope = (near + far) / 2, (near - far) / (2 * _STEP)
    if not abs(middle) < _FARTHEST * slope:
        return None
    hessian = np.diag(up + down - 2 * middle)
    hessian[j, i] = both - up[i] - up[j] + middle
    curvatures, axes = np.linalg.eigh(hessian / slope / _ACROSS**2)
    order = np.argsort(-abs(curvatures), kind="stable")
    tilts, axes = axes.T[order] @ (up - down) / (2 * _ACROSS * slope), axes.T[order] @ across
    depth += middle / slope
    curvatures = np.minimum(curvatures[order], _MOST_BEND / max(depth, 1))
    curvatures, scales = Paraboloid(np.vstack([along[1], axes]), curvatures, 0.0).bending(depth)
    # FORM ends only near the design point. A Newton step on this paraboloid goes the rest.
    aside = -depth * tilts * scales[1 : k + 1] ** 2
    if np.linalg.norm(aside) > _FARTHEST:
        aside[:] = 0
    apex = (depth + (tilts + curvatures * aside / 2) @ aside) * along[1] + aside @ axes
    loc = np.zeros(d)
    # A shear has a mean of 0, and the paraboloid should start at the apex.
    loc[0] = np.linalg.norm(apex) + curvatures.sum() / 2
    turn = Turn(np.vstack([apex, axes]))
    return Chain.of(Normal(d, loc=loc, scale=scales), Shear(d, curvatures), turn), apex


def _is_plain(points: Sample) -> bool:
    """Whether they all have a margin, and the measure gives them no weights of its own."""
    return bool(np.isfinite(np.asarray(points.safety_margin)).all() and not points.log_factor.any())
