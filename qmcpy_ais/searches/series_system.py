"""List the design points of a series system with very many, until the list proves complete.

The hits of a widened normal are independent, and it meets each half-space at a rate that is known.
So the hits that a list does not explain give the mass that it lacks, as in Good's (1953) estimate
of the unseen species. FORM leads from each of those hits to a new design point.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import SAMPLE_LIMIT, Sample
from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.pilots.budget import LEAST_PILOT, PilotBudget
from qmcpy_ais.proposals import Normal, Proposal
from qmcpy_ais.proposals.base import log_sum_exp
from qmcpy_ais.proposals.half_spaces import HalfSpaces
from qmcpy_ais.searches import form
from qmcpy_ais.searches.tangents import ThriftyTangents, safety_margin
from qmcpy_ais.searches.widening import Sweep, ladder, widen

# The standard deviations that are tried in turn for the normal law of the sweeps.
_WIDTHS = ladder(1.0, 6)
# The points that try one width, and the fewest in any pilot of a sweep.
_WIDTH_POINTS = 128
# The first width is taken at which more than this share of the points are hits.
_LEAST_HIT_RATE = 0.04
# The hits of the first sweep. Each further sweep has twice as many, until they are ample.
_FIRST_HITS = 24
# An ample sweep has at least this many hits.
_AMPLE_HITS = 400
# An ample sweep also takes at least this share of the run's evaluations so far.
_AMPLE_RUN_SHARE = 1 / 16
# A list is complete if it lacks no more mass than this many hits of an ample sweep stand for.
_MOST_LACKING_HITS = 2
# Without room for another sweep, up to this share of the mass is left to the search and the
# interval.
_MOST_LACKING_SHARE = 0.02
# Components serve better than a list for up to this many design points, or dimensions.
_FEW = 6
# Design points whose directions have this mean cosine are the flanks of one curved region.
_ALIKE_COSINE = 0.6
# The most design points in a list.
_MOST_POINTS = 4096
# The fewest evaluations with which a list is begun.
_LEAST_ROOM = 2**14
# A design point explains a hit whose log-weight is less than this above its own.
_LOG_EXPLAINED = 1.5
# Sampling about a design point still meets a hit whose log-weight is up to this above its own.
_LOG_MET = 3.5
# The most hits that FORM follows at once. A batch saves calls of the model, but two of its hits may
# lead to one design point. So a batch grows by one hit whenever the list grows by this many points.
_MOST_BATCH = 12
# A list has very many half-spaces, and none of them need be exact. So FORM accepts a plane whose
# depth is wrong by up to half a standard deviation, and spends one call on a line search.
_ACCURACY = form.Accuracy(most_steps=5, line_parts=(8,), slacks=(0.0, 0.25, 0.5))
# The system is no series if the hits that lead to no half-space outnumber the list by this many.
_MOST_EXCESS_LOST = 3
# The number of times that the shares of the half-spaces are refitted.
_REFITS = 2
# The points of one refit.
_REFIT_POINTS = 2**12
# The shares of the points that may be drawn strictly within the half-spaces. A greater share would
# leave too few points for what lies beside them.
_INSIDE_SHARES = (0.0, 0.5)


def learn_half_spaces(budget: PilotBudget, incumbent: Proposal) -> tuple[HalfSpaces, Array] | None:
    """Complete a list of design points, going on from any list that the incumbent has.

    Returns:
        The mixture of their half-spaces, and the hits that it would never meet. The result is
        `None` if the design points are few, too many, or mostly corners.
    """
    pilots = budget.pilots
    if pilots.d <= _FEW or pilots.outputs > 1 or budget.room < _LEAST_ROOM:
        return None
    widened = _widened(budget)
    if widened is None:
        return None
    law, rate = widened
    main = getattr(incumbent, "components", [incumbent])[0]
    if isinstance(main, HalfSpaces):
        listed, count = _List(budget, main.points), np.inf
    else:
        listed, count = _List(budget, np.zeros((0, pilots.d))), _FIRST_HITS
    spent_at_start = pilots.spent
    while True:
        spent_before, known = pilots.spent, len(listed.points)
        ample = max(_AMPLE_HITS, _AMPLE_RUN_SHARE * rate * spent_before)
        count = min(count, ample)
        hits = _hits(budget, law, count, rate)
        if not (len(hits) >= count and listed.explaining(hits) and _are_many(listed.points)):
            return None

        lacking = listed.lacking(hits, known, law.scale[0])
        is_last = budget.room < 2 * (pilots.spent - spent_before) + _REFITS * _REFIT_POINTS
        allowed = _MOST_LACKING_SHARE if is_last else _MOST_LACKING_HITS / len(hits)
        if count == ample and lacking <= allowed:
            fit = _refitted(budget, listed.points)
            return (fit, listed.unexplained()) if fit else None

        # Capture and recapture give the length of the complete list.
        wanted = known / (1 - lacking + 1 / len(hits))
        cost_of_one = (pilots.spent - spent_at_start) / len(listed.points)
        if wanted > listed.most or (wanted - known) * cost_of_one > budget.room:
            return None
        count = 2 * count if count < ample else np.inf


class _List:
    """This is a growing list of design points.

    Attributes:
        points: The design points, in the order in which they were found.
        most: The greatest length that the list may have.
    """

    def __init__(self, budget: PilotBudget, points: Array) -> None:
        self.points = points
        self.most = min(_MOST_POINTS, SAMPLE_LIMIT // budget.pilots.d)
        self._tangents = ThriftyTangents(budget)
        # These are the hits that FORM has followed, and the number that led to no half-space.
        self._starts: list[Array] = []
        self._lost = 0

    def explaining(self, hits: Array) -> bool:
        """Add a design point for each hit that has none.

        Return whether there was room for that, and most of those hits have led to one.
        """
        new = self.points
        while True:
            hits = hits[_gaps(hits, new).min(1, initial=np.inf) > _LOG_EXPLAINED]
            if not len(hits):
                return True
            size = min(1 + len(self.points) // _MOST_BATCH, _MOST_BATCH)
            starts, hits = np.split(hits, [size])
            if self._tangents.room < len(starts):
                return False
            ends, _ = form.iterate(self._tangents, starts, _ACCURACY)
            # An end with several planes is a corner, and no half-space.
            planes = [end.planes for end in ends.values() if len(end.planes) == 1]
            new = np.vstack([starts[:0], *(each[:, -1:] * each[:, :-1] for each in planes)])
            self.points = np.vstack([self.points, new])
            self._starts.append(starts)
            self._lost += len(starts) - len(new)
            if self._lost > len(self.points) + _MOST_EXCESS_LOST or len(self.points) > self.most:
                return False

    def unexplained(self) -> Array:
        """Return the hits that FORM could not explain, the farthest from any half-space first."""
        hits = np.vstack([self.points[:0], *self._starts])
        gaps = np.array([_gaps(z[None], self.points).min() for z in hits])
        return hits[np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps > _LOG_MET)]]

    def lacking(self, hits: Array, known: int, width: float) -> float:
        """Estimate the share of the mass that the first `known` design points lacked.

        The hits are those of a sweep with the standard deviation `width`.
        """
        gaps = _gaps(hits, self.points)
        depths = np.linalg.norm(self.points, axis=1)[gaps.argmin(1)]
        masses = normalized(log_ndtr(-depths) - log_ndtr(-depths / width))
        met = gaps <= _LOG_MET
        return float(masses @ (met.any(1) & ~met[:, :known].any(1)))


def _are_many(points: Array) -> bool:
    """Tell whether design points are more than a few, and more than the flanks of one region."""
    axes = points / np.linalg.norm(points, axis=1, keepdims=True)
    return len(points) > _FEW and bool((axes @ axes.mean(0)).mean() < _ALIKE_COSINE)


def _gaps(z: Array, points: Array) -> Array:
    """Return how far each row of `z` lies in front of each design point's plane, times its depth.

    Under a shift to that design point, this is how far the row's log-weight is above the point's.
    """
    return np.asarray((points**2).sum(1) - z @ points.T)


def _widened(budget: PilotBudget) -> tuple[Normal, float] | None:
    """Find a normal law to sweep with, and its rate of hits."""

    def has_enough_hits(sweep: Sweep) -> bool:
        return sweep.rate > _LEAST_HIT_RATE

    last = widen(budget, _WIDTHS, _WIDTH_POINTS, _is_failed, has_enough_hits)[-1]
    return (Normal(budget.pilots.d, scale=last.width), last.rate) if has_enough_hits(last) else None


def _hits(budget: PilotBudget, law: Proposal, count: float, rate: float) -> Array:
    """Sample a law until it has given at least `count` hits, or the room has ended."""
    found = [np.zeros((0, law.d))]
    while count > 0 and budget.room >= _WIDTH_POINTS:
        n = budget.affordable(max(count / rate, _WIDTH_POINTS))
        found.append(_failed(budget.pilots.sample(law, n)).z)
        count -= len(found[-1])
    return np.vstack(found)


def _is_failed(sample: Sample) -> Mask:
    return safety_margin(sample) <= 0


def _failed(sample: Sample) -> Sample:
    return sample.take(_is_failed(sample))


def _refitted(budget: PilotBudget, points: Array) -> HalfSpaces | None:
    """Mix the half-spaces of design points, with shares that EM fits to the mixture's own hits.

    Their probabilities alone would be poor shares, since half-spaces overlap and margins bend.
    """
    depths = np.linalg.norm(points, axis=1)
    fit = HalfSpaces(points, np.maximum(normalized(log_ndtr(-depths)), 1e-12))
    for _ in range(_REFITS):
        n = budget.affordable(_REFIT_POINTS)
        if n < LEAST_PILOT:
            return None
        hits = _failed(budget.pilots.sample(fit, n))
        if not len(hits):
            return None
        # The share within the half-spaces is the one that gives the least second moment.
        log_weights = [replace(fit, inside=each).log_weight(hits.z) for each in _INSIDE_SHARES]
        inside = _INSIDE_SHARES[log_sum_exp(np.array(log_weights) + hits.log_weight, 1).argmin()]
        shares = normalized(hits.log_weight) @ normalized(fit.log_parts(hits.z))
        fit = replace(fit, shares=(fit.shares + shares) / 2)
    return replace(fit, inside=inside)
