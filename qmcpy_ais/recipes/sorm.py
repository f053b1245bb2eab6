"""Make the cheapest fit to an event: its design points, and the curvatures of a single one.

FORM starts at the origin, and again at the hits of two sweeps that its first end does not explain.
Second differences give the curvatures, as in the second-order reliability method, or SORM
(Breitung 1984).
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
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.cost import has_room_for_round
from qmcpy_ais.pilots.detection import LOG_APART
from qmcpy_ais.pilots.findings import Choice, Findings
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.proposals import Mixture, Proposal
from qmcpy_ais.searches.curvatures import bent_normal
from qmcpy_ais.searches.form import design_points
from qmcpy_ais.searches.widening import ladder, widen, width_at

# The share of a run's evaluations that this recipe may take.
_RUN_SHARE = 2 / 3
# The lines in the first block.
_FIRST_LINES = 128
# The points in each of the two sweeps, if there is room.
SWEEP = 512
# The greatest share of the room that one sweep may take.
_SWEEP_SHARE = 1 / 8
# The sweeps look for regions up to this many standard deviations deeper than the first.
_DEEPER = 1.0
# A step of FORM costs about this many evaluations, besides one for each dimension.
_STEP_OVERHEAD = 16
# Following the hits of the sweeps may cost as much as this many steps of FORM.
_MOST_FURTHER_STEPS = 64
# In many dimensions it is held to this many evaluations.
_MOST_FURTHER_EVALUATIONS = 6000
# In any dimension it may still cost as much as this many steps.
_LEAST_FURTHER_STEPS = 12
# A further region needs a mixture if it has more than this share of the first one's mass, in logs.
_LOG_SLIGHT_SHARE = np.log(1e-4)
_CAVEAT = (
    "There was room for {} to look for further regions of failure. One that is thin, or needs "
    "several inputs to be extreme at once, is not ruled out, and not in the interval."
)


def sorm(budget: PilotBudget, given: Proposal | None, lines: bool) -> Offer | None:
    """Start at the design points. Return `None` if the gradient at the origin leads to none.

    Args:
        budget: That of the whole run.
        given: The proposal that the user gave, if any.
        lines: Whether only the probability of failure counts. One smooth region is then sampled
            along lines, and far slighter ones need no points. A loss may be of any size in those.
    """
    pilots = budget.pilots
    if given or pilots.outputs > 1:
        return None
    budget = budget.part(_RUN_SHARE).leaving(LINE_COST * (pilots.replications or REPLICATIONS))
    first = design_points(budget, np.zeros((1, pilots.d)), [])
    if not first.components:
        return None
    apex, main = first.points[0], first.components[0]
    curved, centre = bent_normal(budget, apex) or (None, apex)

    count = budget.affordable(min(SWEEP, _SWEEP_SHARE * budget.room))
    starts, sound = _unexplained(budget, curved or main.normal.proposal, apex, count)
    further = design_points(budget.part(1, _further_evaluations(pilots.d)), starts, [main])
    points, components = np.array([centre, *further.points]), [main, *further.components]
    if curved:
        # From deep within a curved region FORM may stop on its flank, which is sampled already.
        log_weight = curved.log_weight(points)
        rows = [0, *np.flatnonzero(log_weight > log_weight[0] + LOG_APART)]
        points, components = points[rows], [components[k] for k in rows]
    log_masses = log_ndtr(-np.linalg.norm(points, axis=1))
    known = tuple(replace(each, log_masses=log_masses[[k]]) for k, each in enumerate(components))

    slight = lines and (log_masses[1:] < log_masses[0] + _LOG_SLIGHT_SHARE).all()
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


def _further_evaluations(d: int) -> int:
    """Return the most evaluations that FORM may spend on the hits of the sweeps."""
    step = d + _STEP_OVERHEAD
    usual = min(_MOST_FURTHER_STEPS * step, _MOST_FURTHER_EVALUATIONS)
    return max(usual, _LEAST_FURTHER_STEPS * step)


def _mixture(known: Components, budget: PilotBudget) -> Proposal:
    parts = tuple(each.normal.proposal for each in known)
    return Mixture(parts, shares_of(known, budget.target.counted)) if len(parts) > 1 else parts[0]


def _caveat(swept: int) -> str:
    return _CAVEAT.format(f"only {swept:,} points" if swept else "no points")


def _unexplained(
    budget: PilotBudget, proposal: Proposal, apex: Array, count: int
) -> tuple[Array, bool]:
    """Make two sweeps of `count` points each, for hits that a proposal would seldom meet.

    Returns:
        Those hits, the rarest first, and whether the sweeps were made and gave a value everywhere.
    """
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
    """Add the masses of regions that no line will meet to the run's important points."""
    if slight:
        z, zeros = np.array([each.normal.mean for each in slight]), np.zeros(len(slight))
        log_masses = np.hstack([np.asarray(each.log_masses) for each in slight])
        budget.pilots.record(Sample(z, log_masses, np.ones((1, len(slight))), zeros, zeros))
