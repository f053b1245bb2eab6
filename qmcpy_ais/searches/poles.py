"""Climbing from the largest values of a stage, to learn what lies above them.

A heavy tail may be the flank of a peak or of a pole, which holds far more than its points foretell.
Subset simulation (Au and Beck 2001) climbs it by levels of the value, and so gives the mass between
each level and the next. Toward a pole those masses form a geometric series, whose ratio is the
pole's exponent in another form. If they do not fall, the integral is infinite.
"""

from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.important_points import LOG_HARMLESS, log_weights
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import normalized, systematic
from qmcpy_ais.estimators.moves import MOVES
from qmcpy_ais.fitting.normal import LowRankNormal
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.derivatives import Derivatives
from qmcpy_ais.pilots.detection import LOG_APART
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.searches.narrow_axes import SLOPES, narrow_axes
from qmcpy_ais.searches.rays import roughness
from qmcpy_ais.searches.smc import Levels, Population, Size

# A tail is suspect if its Pareto shape is above this. The shape of a pole is often underrated.
_SUSPECT_SHAPE = 0.3
# Above this shape it is climbed whatever its rays show.
_SURE_SHAPE = 0.8
# The most outputs whose rays are tried, the heaviest tail first.
_MOST_OUTPUTS = 4
# The number of an output's largest values whose rays are tried.
_RAYS = 2
# The number of them from which a climb starts.
_STARTS = 8
# The chains of a climb.
_CHAINS = 48
# The most stages in which they spread before they climb.
_MOST_SPREADINGS = 4
# They have spread when less than this share has yet to move, or their step has kept this share.
_SETTLED_SHARE = 0.25
# Its most stages. Each keeps a quarter of the probability, and floats resolve about 1e-16.
_MOST_STAGES = 16
# The ratio of the masses is judged from at least this many stages.
_FEWEST_STAGES = 8
# The chains have closed in on a pole if their step has shrunk to this share. Otherwise they are on
# their way outward, where the masses may fall slowly and still have a finite sum.
_CLOSED_SHARE = 1 / 20
# The ratio is taken between stages that lie this far apart.
_LAG = 3
# The stages whose particles give the shape of a peak.
_FLANK_STAGES = 4
# A climb ends when the mass above its level has fallen to this share of what is harmless.
_LOG_SPENT_SHARE = np.log(1 / 8)
# It has reached a top when a stage raises its level by less than this, in logs.
_LOG_LEAST_RISE = 0.05
# A pole is not integrable unless the log of its mass falls by this much in a stage. That is twice
# the noise of a climb, and the fall at a pole whose Pareto shape is 0.9.
_LOG_LEAST_FALL = 0.15


class Climb(NamedTuple):
    """This is what a climb has found. Its masses have joined the important points.

    Attributes:
        output: The output that was climbed.
        is_endless: Whether that has a pole which is not integrable.
        peak: A normal law about the top, which is narrow where the flanks are steep.
    """

    output: int
    is_endless: bool
    peak: LowRankNormal | None


@dataclass(frozen=True)
class _Heights(Levels):
    """These are the levels of the log of an output's `Incumbent.deviations`, negated.

    Only the side with the largest values counts. A stage that starts at t = inf keeps all its
    particles, so that they can spread.
    """

    incumbent: Incumbent
    output: int
    end = -np.inf
    # Differences of particles run along a thin slab, and are as short across it as it is thin.
    moves: tuple[str, ...] = ("step", "difference")

    def score(self, points: Sample) -> Array:
        met = self.incumbent.review.value_range
        side = np.sign(met.low + met.high)[self.output]
        return -np.log(np.maximum(side * self.incumbent.deviations(points)[self.output], 0))

    def ahead(self, scores: Array, t: float) -> Array:
        return scores.max(keepdims=True) if t == np.inf else super().ahead(scores, t)


def search(budget: PilotBudget, incumbent: Incumbent, climbed: tuple[int, ...]) -> Climb | None:
    """Climb the heaviest tail that is no smooth one, among the outputs not yet `climbed`."""
    review = incumbent.review
    shapes = review.pareto_k.copy()
    shapes[list(climbed)] = np.nan
    outputs = (-shapes).argsort(kind="stable")[:_MOST_OUTPUTS]
    outputs = outputs[shapes[outputs] > _SUSPECT_SHAPE]
    important = budget.pilots.important
    if not outputs.size or budget.room < 2 * _CHAINS * MOVES:
        return None
    if len(points := review.sample) == incumbent.evaluations:
        points = replace(points, log_weight=points.log_weight - np.log(len(points)))
    else:
        # The climb must cover all that lies above the stage's own values, so it starts among those.
        log_weight = important.log_weights(incumbent.proposal)
        is_met = review.value_range.excess(important.kept.points, log_weight)[0] == -np.inf
        points = important.weighed(np.flatnonzero(is_met[outputs].all(0)))
    if len(points) < _STARTS:
        return None
    bridges = [_Heights(incumbent, int(output)) for output in outputs]
    tops = np.argsort([each.score(points) for each in bridges], kind="stable")[:, :_STARTS]
    first = 0
    if shapes[outputs[0]] < _SURE_SHAPE:
        z, rays = points.z[tops[:, :_RAYS].ravel()], outputs.repeat(_RAYS)
        centre = incumbent.proposal.draw(np.zeros_like(z[:1]))
        is_rough = roughness(budget, z, rays, incumbent.deviations, centre).is_rough
        if not is_rough.any():
            return None
        first = int(is_rough.argmax()) // _RAYS
    bridge = bridges[first]
    return _climb(budget, _spread(budget, bridge, points.take(tops[first])), bridge)


def _spread(budget: PilotBudget, bridge: _Heights, tops: Sample) -> Population:
    """Spread chains above the least of some points, whose weights are their probabilities."""
    # Above a wide gap lies another part of the integrand. Its chains would drift off into the rest.
    gaps = np.nan_to_num(np.diff(bridge.score(tops)), posinf=np.inf) > LOG_APART
    tops = tops.take(slice(1 + gaps.argmax() if gaps.any() else None))
    starts = tops.take(systematic(normalized(tops.log_weight), _CHAINS, 0.5))
    scores, log_chance = bridge.score(starts), float(np.logaddexp.reduce(tops.log_weight))
    now = Population(bridge, np.inf, starts, scores, log_chance, _STARTS)
    for _ in range(_MOST_SPREADINGS):
        before = now
        now = next(replace(now, t=np.inf).stages(budget, size=Size(_CHAINS, thinning=MOVES)), now)
        if before.steps and now.steps[0] > _SETTLED_SHARE * before.steps[0]:
            break
        if np.isin(now.scores, scores).mean() < _SETTLED_SHARE:
            break
    return now


def _climb(budget: PilotBudget, start: Population, bridge: _Heights) -> Climb | None:
    """Climb until the mass is spent or the top is reached, and record what lies on the way."""
    met = bridge.incumbent.review.value_range
    log_spent = bridge.incumbent.log_tolerance[bridge.output] + LOG_HARMLESS + _LOG_SPENT_SHARE
    stages: list[Population] = []
    # The log of each stage's probability times its median size, which is steadier than its mean.
    log_masses: list[float] = []
    for now in chain([start], start.stages(budget, size=Size(_CHAINS, stages=_MOST_STAGES))):
        log_sizes = met.log_scale - now.scores - log_weights(met.proposal, now.points.z)
        log_masses.append(now.log_mass + float(np.median(log_sizes)))
        stages.append(now)
        is_spent = log_masses[-1] < min(log_spent, max(log_masses) - 1)
        is_at_top = bool(np.ptp(now.scores) < _LOG_LEAST_RISE)
        if is_spent or is_at_top:
            break
    layers = [low.weighed().take(low.scores > high.t) for low, high in pairwise(stages)]
    budget.pilots.record(Sample.join([*layers, stages[-1].weighed()]))
    if len(stages) < _FEWEST_STAGES and not (is_spent or is_at_top):
        return None
    is_endless = False
    is_long = len(stages) >= _FEWEST_STAGES and not is_spent
    if is_long and stages[-1].steps[0] < _CLOSED_SHARE * stages[1].steps[0]:
        # The first stages may lie on a steep flank, and floats cut off the last.
        log_fall = -np.median(np.subtract(log_masses[_LAG:], log_masses[:-_LAG])) / _LAG
        is_endless = abs(log_fall) < _LOG_LEAST_FALL or (log_fall < 0 and not is_at_top)
    return Climb(bridge.output, bool(is_endless), _peak(budget, stages, bridge))


def _peak(budget: PilotBudget, stages: list[Population], bridge: _Heights) -> LowRankNormal | None:
    """Fit a normal about the top of a climb, as wide as the particles of its first stages lie."""
    flank = np.vstack([each.points.z for each in stages[:_FLANK_STAGES]])
    slopes_at = flank[np.linspace(0, len(flank) - 1, SLOPES, dtype=int)]
    has_flank = stages[0].t - stages[-1].t > LOG_APART
    if not has_flank or budget.room < SLOPES * (budget.pilots.d + 1):
        return None
    axes = narrow_axes(Derivatives(budget, bridge.score), slopes_at)
    if not len(axes):
        return None
    top = np.median(stages[-1].points.z @ axes.T, axis=0)
    scales = np.median(abs(flank @ axes.T - top), axis=0)
    return LowRankNormal(top @ axes, axes, np.minimum(scales, 1)) if scales.all() else None
