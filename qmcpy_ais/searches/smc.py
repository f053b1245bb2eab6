"""A population of particles, led from an easy density to a hard one by reweighting and moving.

This is waste-free sequential Monte Carlo (Dau and Chopin 2022): every state of every chain is
kept. Its estimate of the mass that it finds shares no assumption with a fitted proposal.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np
from numpy.random import Generator

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import effective_size, normalized, systematic
from qmcpy_ais.estimators.moves import KEPT, LEVEL_MOVES, MOVES, moved
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.proposals.base import log_sum_exp, squared_norms
from qmcpy_ais.searches.fitted_moves import FittedMoves

# How far apart two states are independent, and the most stages.
_THINNING, _MOST_STAGES = 4, 100
# Steps adapt to this rate of acceptance.
_ACCEPTANCE = 0.35
# Chains for each dimension, within these bounds. A long run has a stage of this share of its
# evaluations so far, and a short one leaves room for so many stages.
_CHAINS, _FEW, _MANY, _STAGE_SHARE, _STAGES = 16, 32, 128, 1 / 64, 16
# Tempering goes at most this far in a stage, so that a few particles have time to spread.
_LONGEST, _STRIDES = 3 / 16, 2.0 ** np.linspace(-48, 0, 385)

_Test = Callable[["Population"], bool]


class Levels:
    """Subset simulation (Au and Beck 2001): the limit state is at most t, which falls to 0.

    It works in any dimension, but leads to the margin with the smallest units.
    """

    start, widest, moves = np.inf, 1.0, LEVEL_MOVES

    def score(self, points: Sample) -> Array:
        return np.asarray(points.safety_margin)

    def log_target(self, scores: Array, t: float) -> Array:
        return np.where(scores <= t, 0.0, -np.inf)

    def ahead(self, scores: Array, t: float) -> Array:
        return np.unique(np.maximum(scores[scores < t], 0))[::-1]


@dataclass(frozen=True)
class Tempering:
    """exp(score) to the power 1 − t, under a normal of width `widest` to the power t, from t = 1.

    At width 1 this is annealed importance sampling (Neal 2001). For an event it narrows a widened
    normal, and never reads the limit state, so that no unit can mislead it.
    """

    score: Callable[[Sample], Array]
    widest: float = 1.0
    start = 1.0

    @property
    def moves(self) -> tuple[str, ...]:
        # Particles that narrow have few ancestors, so moves by their differences would be biased.
        return "step", "coordinates", "difference" if self.widest == 1 else "radius"

    def log_target(self, scores: Array, t: float) -> Array:
        return np.where(scores > -np.inf, (1 - t) * np.maximum(scores, -1e300), -np.inf)

    def ahead(self, scores: Array, t: float) -> Array:
        return t - min(t, _LONGEST) * _STRIDES


def chains(budget: PilotBudget, fitted: bool = False) -> int:
    """How many a population has. One whose moves are `fitted` needs enough for the fit."""
    d, spent = budget.pilots.d, budget.pilots.spent
    wanted = max(np.clip(_CHAINS * d, _FEW, _MANY), d / 2, _STAGE_SHARE * spent / MOVES)
    wanted = max(wanted, _MANY, _CHAINS * d / 2) if fitted else wanted
    return int(max(min(wanted, budget.room / _STAGES / MOVES, budget.affordable() / MOVES), _FEW))


@dataclass(frozen=True, eq=False)
class Population:
    """Particles of a bridge's density at `t`, their scores, and the log of its mass."""

    bridge: Levels | Tempering
    t: float
    points: Sample
    scores: Array
    log_mass: float
    ancestors: int  # the independent points that it began with
    steps: tuple[float, ...] = ()  # those of the bridge's moves, after its last stage
    mover: FittedMoves | None = None  # what took their place, if anything

    @classmethod
    def of(cls, bridge: Levels | Tempering, points: Sample, count: int) -> "Population":
        """At the start of a bridge, from some of `count` draws of its widest normal."""
        scores = bridge.score(points)
        rows = np.flatnonzero(bridge.log_target(scores, bridge.start) > -np.inf)
        log_mass = np.log(rows.size / count) if rows.size else -np.inf
        return cls(bridge, bridge.start, points.take(rows), scores[rows], log_mass, rows.size)

    @property
    def width(self) -> float:
        return float(self.bridge.widest**self.t)

    def log_chances(self) -> Array:
        """log of the probability that each particle stands for under the widened normal."""
        log_target = self.bridge.log_target(self.scores, self.t)
        return self.log_mass - np.log(len(self.points) or 1) - log_target

    def weighed(self) -> Sample:
        """With the weights that make their sum an estimate of their part of the integral."""
        return replace(self.points, log_weight=self.log_chances() + self._log_narrowing(1))

    def evolved(self, budget: PilotBudget, until: _Test | None = None) -> "Population":
        """After stage upon stage, until t = 0, a test holds, or it can go no further."""
        now = self
        for now in self.stages(budget):
            if until and until(now):
                break
        return now

    def stages(
        self, budget: PilotBudget, mover: FittedMoves | None = None
    ) -> Iterator["Population"]:
        """After each further stage."""
        now, n, rng = self, chains(budget, fitted=bool(mover)), budget.pilots.rng()
        names = (mover or self.bridge).moves
        steps, moves = dict.fromkeys(names, 0.5), cycle(names)
        for _ in range(_MOST_STAGES):
            ahead = self.bridge.ahead(now.scores, now.t)
            if not (now.t and ahead.size and len(now.points)) or budget.room < n * MOVES:
                break
            t, log_weights = now._next(ahead, n)
            rows = systematic(normalized(log_weights), n, rng.random())
            log_mass = now.log_mass + log_sum_exp(log_weights) - np.log(len(log_weights))
            mover = mover and mover.refitted(Cloud(now.points.z, normalized(log_weights)), rng)
            now = replace(now, t=t, log_mass=log_mass, mover=mover)
            states = [replace(now, points=now.points.take(rows), scores=now.scores[rows])]
            for move in islice(moves, MOVES):
                states.append(states[-1]._moved(budget, move, steps[move], rng))
                rate = (states[-1].points.z != states[-2].points.z).any(1).mean()
                steps[move] = min(steps[move] * (6 * rate + _ACCEPTANCE) / (7 * _ACCEPTANCE), 1)
            stride = 1 if t or mover else _THINNING
            states = states[stride::stride]
            points, scores = Sample.join([s.points for s in states]), [s.scores for s in states]
            now = replace(states[0], points=points, scores=np.concatenate(scores))
            yield replace(now, steps=tuple(steps.values()))

    def _log_narrowing(self, width: float) -> Array:
        z, old = self.points.z, self.width
        return squared_norms(z) / 2 * (old**-2 - width**-2) + z.shape[1] * np.log(old / width)

    def _next(self, ahead: Array, n: int) -> tuple[float, Array]:
        """The farthest t that keeps enough for `n` chains, and the log-weights there."""

        def log_weights(t: float) -> Array:
            old, new = (self.bridge.log_target(self.scores, each) for each in (self.t, t))
            return new - old + self._log_narrowing(self.bridge.widest**t)

        low, high, enough = 0, len(ahead), KEPT * max(len(self.points), n)
        while high - low > 1:
            size = effective_size(normalized(log_weights(ahead[middle := (low + high) // 2])))
            low, high = (middle, high) if size >= enough else (low, middle)
        return float(ahead[low]), log_weights(ahead[low])

    def _moved(self, budget: PilotBudget, move: str, step: float, rng: Generator) -> "Population":
        """One Metropolis step of every chain."""
        propose, n = self.mover.moved if self.mover else moved, len(self.points)
        y, gain = propose(self.points.z / self.width, move, step, rng)
        points = budget.probe(self.width * y)
        scores = np.append(self.scores, self.bridge.score(points))
        gain += np.diff(self.bridge.log_target(scores, self.t).reshape(2, n), axis=0)[0]
        rows = np.arange(n) + n * (gain > -rng.exponential(size=n))
        points = Sample.join([self.points, points]).take(rows)
        return replace(self, points=points, scores=scores[rows])
