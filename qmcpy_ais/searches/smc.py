"""A population of particles, led from an easy density to a hard one by reweighting and moving.

This is waste-free sequential Monte Carlo (Dau and Chopin 2022): every state of every chain is
kept. Its estimate of the mass that it finds shares no assumption with a fitted proposal.

A bridge is the family of densities that leads the way. Each has a parameter t, which falls from
the bridge's `start` to its `end`. At t the density is exp(`log_target`) times that of a normal of
the width `widest ** t`, and `log_target` reads a point only through its `score`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice, repeat
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import effective_size, normalized, systematic
from qmcpy_ais.estimators.moves import KEPT, LEVEL_MOVES, MOVES, moved, next_states
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.proposals.base import log_sum_exp, squared_norms
from qmcpy_ais.searches.fitted_moves import FittedMoves

# Two states of a chain count as independent if they are this many moves apart.
_INDEPENDENT_MOVES = 4
# A population usually gives up after this many stages.
_MOST_STAGES = 100
# The size of each move in the first stage, on a scale on which 1 is the greatest.
_FIRST_STEP = 0.5
# The steps adapt until this share of the moves is accepted.
_ACCEPTANCE = 0.35
# A step shrinks by this factor after a move that no chain has accepted.
_MOST_SHRINKING = 7
# A population has this many chains for each dimension, within the next two bounds.
_CHAINS_PER_DIMENSION = 16
# The fewest chains of a population.
_FEWEST_CHAINS = 32
# More chains than this are only for a long run, a fit, or very many dimensions.
_AMPLE_CHAINS = 128
# In a long run, a stage takes this share of the run's evaluations so far.
_STAGE_SHARE = 1 / 64
# In a short run, the chains are few enough to leave room for this many stages.
_PLANNED_STAGES = 16
# Tempering lowers t by at most this in a stage, so that a few particles have time to spread.
_LONGEST_STRIDE = 3 / 16
# The strides that it may take, as shares of the longest. There are eight to each doubling.
_STRIDES = 2.0 ** np.linspace(-48, 0, 385)
# A score is cut here before it is multiplied, since 0 times -inf is no number.
_LEAST_SCORE = -1e300


class Levels:
    """This is the bridge of subset simulation (Au and Beck 2001): the score is at most t.

    The score is the safety margin, and t falls to 0. That works in any dimension, but among several
    margins it leads to the one with the smallest units.
    """

    start = np.inf
    end = 0.0
    widest = 1.0
    moves: tuple[str, ...] = LEVEL_MOVES

    def score(self, points: Sample) -> Array:
        """Return the number by which the bridge judges each point."""
        return np.asarray(points.safety_margin)

    def log_target(self, scores: Array, t: float) -> Array:
        """Return the log of the density at t, without its normal factor."""
        return np.where(scores <= t, 0.0, -np.inf)

    def ahead(self, scores: Array, t: float) -> Array:
        """Return the values of t that the next stage may take, the nearest first."""
        return np.unique(np.maximum(scores[scores < t], self.end))[::-1]


@dataclass(frozen=True)
class Tempering:
    """This bridge raises exp(score) to the power 1 − t, while t falls from 1 to 0.

    At width 1 this is annealed importance sampling (Neal 2001). For an event it narrows a widened
    normal, and never reads the limit state, so that no unit can mislead it.

    Attributes:
        score: It gives the log of the function that the particles are led to.
        widest: The width of the normal at the start.
    """

    score: Callable[[Sample], Array]
    widest: float = 1.0
    start = 1.0
    end = 0.0

    @property
    def moves(self) -> tuple[str, ...]:
        """The names of the moves that the chains make in turn."""
        # Particles that narrow have few ancestors, so moves by their differences would be biased.
        return "step", "coordinates", "difference" if self.widest == 1 else "radius"

    def log_target(self, scores: Array, t: float) -> Array:
        """Return the log of the density at t, without its normal factor."""
        return np.where(scores > -np.inf, (1 - t) * np.maximum(scores, _LEAST_SCORE), -np.inf)

    def ahead(self, scores: Array, t: float) -> Array:
        """Return the values of t that the next stage may take, the nearest first."""
        return t - min(t, _LONGEST_STRIDE) * _STRIDES


class Size(NamedTuple):
    """A size says how much work a population may take.

    Attributes:
        chains: The number of its chains.
        moves: The moves of each chain in a stage.
        stages: The most stages.
        thinning: A chain leaves a particle after every this many moves.
    """

    chains: int
    moves: int = MOVES
    stages: int = _MOST_STAGES
    thinning: int = 1


def chains(budget: PilotBudget, fitted: bool = False) -> int:
    """Return the usual number of chains. If their moves are `fitted`, it is enough for the fit."""
    d, spent = budget.pilots.d, budget.pilots.spent
    usual = np.clip(_CHAINS_PER_DIMENSION * d, _FEWEST_CHAINS, _AMPLE_CHAINS)
    wanted = max(usual, d / 2, _STAGE_SHARE * spent / MOVES)
    if fitted:
        wanted = max(wanted, _AMPLE_CHAINS, _CHAINS_PER_DIMENSION * d / 2)
    affordable = min(budget.room / _PLANNED_STAGES, budget.affordable()) / MOVES
    return int(max(min(wanted, affordable), _FEWEST_CHAINS))


@dataclass(frozen=True, eq=False)
class Population:
    """A population is a sample of one of a bridge's densities, with an estimate of its mass.

    Attributes:
        bridge: The densities.
        t: The parameter of the present one.
        points: The particles, which all have the same weight.
        scores: Their scores under the bridge.
        log_mass: The log of the estimated integral of the density.
        ancestors: The number of independent points that it began with.
        steps: The step of each kind of move, as the last stage has left it.
        mover: The fitted moves that took the place of the bridge's own, if any did.
    """

    bridge: Levels | Tempering
    t: float
    points: Sample
    scores: Array
    log_mass: float
    ancestors: int
    steps: tuple[float, ...] = ()
    mover: FittedMoves | None = None

    @classmethod
    def of(cls, bridge: Levels | Tempering, points: Sample, count: int) -> "Population":
        """Start a population on a bridge, from some of `count` draws of its widest normal.

        The draws that are not among `points` must be ones at which the first density is 0.
        """
        scores = bridge.score(points)
        rows = np.flatnonzero(bridge.log_target(scores, bridge.start) > -np.inf)
        log_mass = np.log(rows.size / count) if rows.size else -np.inf
        return cls(bridge, bridge.start, points.take(rows), scores[rows], log_mass, rows.size)

    @property
    def width(self) -> float:
        """The standard deviation of the normal factor of its density."""
        return float(self.bridge.widest**self.t)

    def log_chances(self) -> Array:
        """Return the log of the probability that each particle stands for under that normal."""
        log_target = self.bridge.log_target(self.scores, self.t)
        return self.log_mass - np.log(len(self.points) or 1) - log_target

    def weighed(self) -> Sample:
        """Return the particles, with weights that make their sum an estimate of their integral."""
        return replace(self.points, log_weight=self.log_chances() + self._log_narrowing(1))

    def evolved(
        self, budget: PilotBudget, until: Callable[["Population"], bool] | None = None
    ) -> "Population":
        """Return the population after its last stage, or after the first that passes `until`."""
        now = self
        for now in self.stages(budget):
            if until and until(now):
                break
        return now

    def stages(
        self, budget: PilotBudget, mover: FittedMoves | None = None, size: Size | None = None
    ) -> Iterator["Population"]:
        """Yield the population after each further stage, until the bridge or the room has ended.

        Args:
            budget: What the moves may spend.
            mover: Moves to use in place of the bridge's own. They are refitted at every stage.
            size: By default it has the usual number of `chains`.
        """
        size = size or Size(chains(budget, fitted=bool(mover)))
        now, rng = self, budget.pilots.rng()
        names = (mover or self.bridge).moves
        steps = dict(zip(names, self.steps or repeat(_FIRST_STEP), strict=False))
        moves = cycle(names)
        for _ in range(size.stages):
            if now.t == self.bridge.end or not len(now.points):
                return
            ahead = self.bridge.ahead(now.scores, now.t)
            if not ahead.size or budget.room < size.chains * size.moves:
                return
            now = now._resampled(ahead, size.chains, now.mover or mover, rng)
            states = []
            for move in islice(moves, size.moves):
                now, has_moved = now._moved(budget, move, steps[move], rng)
                steps[move] = _adapted(steps[move], has_moved.mean())
                states.append(now)
            # Only further stages and fits gain from states that are nearly the same.
            is_last = now.t == self.bridge.end and not mover
            thinning = _INDEPENDENT_MOVES if is_last else size.thinning
            states = states[thinning - 1 :: thinning]
            points = Sample.join([each.points for each in states])
            scores = np.concatenate([each.scores for each in states])
            now = replace(now, points=points, scores=scores, steps=tuple(steps.values()))
            yield now

    def _log_narrowing(self, width: float) -> Array:
        """Return the log of the ratio of a normal of that width to its own, at each particle."""
        z, old = self.points.z, self.width
        return squared_norms(z) / 2 * (old**-2 - width**-2) + z.shape[1] * np.log(old / width)

    def _log_weights_at(self, t: float) -> Array:
        """Return the log of the ratio of the density at t to its own, at each particle."""
        old = self.bridge.log_target(self.scores, self.t)
        new = self.bridge.log_target(self.scores, t)
        if self.bridge.widest == 1:
            return new - old
        return new - old + self._log_narrowing(self.bridge.widest**t)

    def _farthest(self, ahead: Array, n: int) -> float:
        """Bisect for the farthest t whose weights keep enough particles for `n` chains."""
        low, high = 0, len(ahead)
        enough = KEPT * max(len(self.points), n)
        while high - low > 1:
            middle = (low + high) // 2
            if effective_size(normalized(self._log_weights_at(ahead[middle]))) >= enough:
                low = middle
            else:
                high = middle
        return float(ahead[low])

    def _resampled(
        self, ahead: Array, n: int, mover: FittedMoves | None, rng: Generator
    ) -> "Population":
        """Go on to the next density, and draw the first states of `n` chains from the particles."""
        t = self._farthest(ahead, n)
        log_weights = self._log_weights_at(t)
        weights = normalized(log_weights)
        rows = systematic(weights, n, rng.random())
        log_mass = self.log_mass + log_sum_exp(log_weights) - np.log(len(log_weights))
        if mover:
            mover = mover.refitted(Cloud(self.points.z, weights), rng)
        points, scores = self.points.take(rows), self.scores[rows]
        return replace(self, t=t, points=points, scores=scores, log_mass=log_mass, mover=mover)

    def _moved(
        self, budget: PilotBudget, move: str, step: float, rng: Generator
    ) -> tuple["Population", Mask]:
        """Take one Metropolis step with every chain. Also return which of the chains have moved."""
        propose = self.mover.moved if self.mover else moved
        z, log_ratios = propose(self.points.z / self.width, move, step, rng)
        tried = budget.probe(self.width * z)
        scores = self.bridge.score(tried)
        log_target = self.bridge.log_target
        log_ratios += log_target(scores, self.t) - log_target(self.scores, self.t)
        accepted = log_ratios > -rng.exponential(size=len(tried))
        points = next_states(self.points, tried, accepted)
        # A move by the difference of two equal particles is accepted, but goes nowhere.
        has_moved = (points.z != self.points.z).any(1)
        scores = np.where(accepted, scores, self.scores)
        return replace(self, points=points, scores=scores), has_moved


def _adapted(step: float, rate: float) -> float:
    """Return the next step of a move that the share `rate` of the chains have just accepted."""
    growth = (_MOST_SHRINKING - 1) * rate + _ACCEPTANCE
    return min(step * growth / (_MOST_SHRINKING * _ACCEPTANCE), 1)
