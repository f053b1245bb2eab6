"""Listing the design points of a series system with very many, until the list proves complete.

The hits of a widened normal are independent, and it meets each half-space at a rate that is known.
So those that a list does not explain give the mass that it lacks, as in Good's (1953) estimate of
the unseen species.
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
from qmcpy_ais.searches.tangents import Tangents
from qmcpy_ais.searches.widening import ladder, widen

# The width is the first of these at which so many points have this rate of hits.
_WIDTHS, _POINTS, _RATE = ladder(1.0, 6), 128, 0.04
# Sweeps double from so many hits to so many, or to this share of the run's points.
_FIRST_HITS, _AMPLE_HITS, _SWEEP_SHARE = 24, 400, 1 / 16
# A list is complete if it lacks no more than so many hits of such a sweep stand for. Without
# room for another sweep, up to this share is left to the search and the interval.
_LACKING, _MOST_LACKING = 2, 0.02
# Components serve better for up to so many design points or dimensions, and for directions with
# a greater mean cosine.
_FEW, _ALIKE = 6, 0.6
# A list has at most so many, and needs room for that many evaluations.
_MOST, _LEAST_ROOM = 4096, 2**14
# A design point explains a hit whose log-weight is less than this above its own. Sampling still
# meets one within that.
_LOG_NEAR, _LOG_MET = 1.5, 3.5
# A call of the model takes time of its own, so a list of this many squared follows this many hits.
_BATCH = 12
# FORM takes so many steps at most, until the event holds at one of these depths behind its plane.
_MOST_STEPS, _BEHIND = 5, np.array([0.2, 0.45, 0.7])
# It never ends at a corner. If it fails this many times more than it ends, the system is no series.
_LOST = 3
# The shares are refitted so many times, each on so many points.
_REFITS, _REFIT_POINTS = 2, 2**12
# More points than that within the half-spaces would leave too few for what lies beside them.
_INSIDE = (0.0, 0.5)


def learn_half_spaces(budget: PilotBudget, incumbent: Proposal) -> tuple[HalfSpaces, Array] | None:
    """Going on from any list in use. Also gives the hits that it would never meet.

    `None` if the design points are few, too many, or mostly corners.
    """
    first = getattr(incumbent, "components", [incumbent])[0]
    first = first if isinstance(first, HalfSpaces) else None
    suited = budget.pilots.d > _FEW and budget.pilots.outputs == 1 and budget.room >= _LEAST_ROOM
    if not (suited and (found := _widened(budget))):
        return None
    (law, rate), listed, start = found, _List(budget, first), budget.pilots.spent
    count = np.inf if first else _FIRST_HITS
    while True:
        before = budget.pilots.spent
        count = min(count, ample := max(_AMPLE_HITS, _SWEEP_SHARE * rate * before))
        known, hits = len(listed.points), _hits(budget, law, count, rate)
        if not (len(hits) >= count and listed.explaining(hits) and _are_many(listed.points)):
            return None
        lacking = listed.lacking(hits, known, law.scale[0])
        last = budget.room < 2 * (budget.pilots.spent - before) + _REFITS * _REFIT_POINTS
        if count == ample and lacking <= (_MOST_LACKING if last else _LACKING / len(hits)):
            return (fit, listed.unexplained()) if (fit := _refitted(budget, listed)) else None
        # By capture and recapture, so many would complete it.
        wanted = known / (1 - lacking + 1 / len(hits))
        each = (budget.pilots.spent - start) / len(listed.points)
        if wanted > listed.most or (wanted - known) * each > budget.room:
            return None
        count = 2 * count if count < ample else np.inf


class _List:
    """Design points, and FORM to find more."""

    def __init__(self, budget: PilotBudget, first: HalfSpaces | None) -> None:
        self._budget, self._tangents, self._lost = budget, Tangents(budget), 0
        self._starts: list[Array] = []
        self.points = first.points if first else np.zeros((0, budget.pilots.d))
        self.most = min(_MOST, SAMPLE_LIMIT // budget.pilots.d)

    def explaining(self, hits: Array) -> bool:
        """Add a design point for each hit that has none. Did most lead to one, within the room?"""
        new = self.points
        while len(hits := hits[_gaps(hits, new).min(1, initial=np.inf) > _LOG_NEAR]):
            starts, hits = np.split(hits, [min(1 + len(self.points) // _BATCH, _BATCH)])
            if self._tangents.room < len(starts):
                return False
            new = self._followed(starts)
            self._starts.append(starts)
            self.points, self._lost = (
                np.vstack([self.points, new]),
                self._lost + len(starts) - len(new),
            )
            if self._lost > len(self.points) + _LOST or len(self.points) > self.most:
                return False
        return True

    def unexplained(self) -> Array:
        """The hits that FORM could not explain, the farthest from any half-space first."""
        hits = np.vstack([self.points[:0], *self._starts])
        gaps = np.array([_gaps(z[None], self.points).min() for z in hits])
        return hits[np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps > _LOG_MET)]]

    def lacking(self, hits: Array, known: int, width: float) -> float:
        """The share of the mass that the first so many lacked, by the hits of a sweep."""
        gaps = _gaps(hits, self.points)
        depths = np.linalg.norm(self.points, axis=1)[gaps.argmin(1)]
        masses, met = normalized(log_ndtr(-depths) - log_ndtr(-depths / width)), gaps <= _LOG_MET
        return float(masses @ (met.any(1) & ~met[:, :known].any(1)))

    def _followed(self, z: Array) -> Array:
        """The design points that some hits lead to."""
        found = [z[:0]]
        for _ in range(_MOST_STEPS):
            aims = self._tangents.nearest(z)
            if not (sound := np.isfinite(aims).all(1)).any():
                break
            z, aims = z[sound], aims[sound]
            factors = 1 + _BEHIND / np.linalg.norm(aims, axis=1, keepdims=True)
            safety_margin = np.asarray(
                self._budget.probe(factors[..., None] * aims[:, None]).safety_margin
            )
            failed = safety_margin.reshape(factors.shape) <= 0
            moved = np.take_along_axis(factors, failed.argmax(1)[:, None], 1) / factors[:, :1]
            found.append((moved * aims)[ended := failed.any(1)])
            # Whole steps would circle about the design point of a strong nonlinearity.
            if not len(z := (z + aims)[~ended][: self._tangents.room] / 2):
                break
        return np.vstack(found)


def _are_many(points: Array) -> bool:
    """Whether they are more than a few, and more than the flanks of one curved region."""
    axes = points / np.linalg.norm(points, axis=1, keepdims=True)
    return len(points) > _FEW and bool((axes @ axes.mean(0)).mean() < _ALIKE)


def _gaps(z: Array, points: Array) -> Array:
    """How far each point lies in front of each plane, times the depth of that."""
    return np.asarray((points**2).sum(1) - z @ points.T)


def _widened(budget: PilotBudget) -> tuple[Normal, float] | None:
    """A law to sweep with, and its rate of hits."""
    last = widen(budget, _WIDTHS, _POINTS, _is_failed, lambda sweep: sweep.rate > _RATE)[-1]
    return (Normal(budget.pilots.d, scale=last.width), last.rate) if last.rate > _RATE else None


def _hits(budget: PilotBudget, law: Proposal, count: float, rate: float) -> Array:
    """At least so many, if there is room."""
    found = [np.zeros((0, law.d))]
    while count > 0 and budget.room >= _POINTS:
        n = budget.affordable(max(count / rate, _POINTS))
        found.append(_failed(budget.pilots.sample(law, n)).z)
        count -= len(found[-1])
    return np.vstack(found)


def _is_failed(sample: Sample) -> Mask:
    return np.asarray(sample.safety_margin) <= 0


def _failed(sample: Sample) -> Sample:
    return sample.take(_is_failed(sample))


def _refitted(budget: PilotBudget, listed: _List) -> HalfSpaces | None:
    """With shares by EM on its own hits, since half-spaces overlap and margins bend."""
    depths = np.linalg.norm(listed.points, axis=1)
    fit = HalfSpaces(listed.points, np.maximum(normalized(log_ndtr(-depths)), 1e-12))
    for _ in range(_REFITS):
        if (n := budget.affordable(_REFIT_POINTS)) < LEAST_PILOT:
            return None
        if not len(hits := _failed(budget.pilots.sample(fit, n))):
            return None
        kinds = [replace(fit, inside=each).log_weight(hits.z) for each in _INSIDE]
        inside = _INSIDE[log_sum_exp(np.array(kinds) + hits.log_weight, 1).argmin()]
        shares = normalized(hits.log_weight) @ normalized(fit.log_parts(hits.z))
        fit = replace(fit, shares=(fit.shares + shares) / 2)
    return replace(fit, inside=inside)
