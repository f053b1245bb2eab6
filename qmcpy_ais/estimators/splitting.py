"""Subset simulation with levels and steps that are fixed beforehand, which makes it unbiased.

See Cérou, Del Moral, Furon and Guyader (2012). It shares an event with a proposal, whose own points
count wherever their weight is moderate. So it need only be right about the rest.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimators.moves import LEVEL_MOVES, moved

# The variance of a population grows with its levels, so it has so many chains for each.
_CHAINS, _FEWEST = 1.5, 8
# A few long chains give less variance than many short ones, whose states are correlated.
_LENGTH = 32
# With its draws of the proposal, it costs so many times as much as those.
COST = 3

_Probe = Callable[[Array], Sample]


@dataclass(frozen=True, eq=False)
class Splitting:
    """The schedule of a population.

    Attributes:
        levels: Those of the limit state above 0, falling.
        steps: For each, the step of each of `LEVEL_MOVES`.
        log_cut: The proposal's log-weight above which a point counts in the population alone.
    """

    levels: Array
    steps: Array
    log_cut: float

    def __post_init__(self) -> None:
        if self.steps.shape != (len(self.levels), len(LEVEL_MOVES)):
            raise ValueError("its steps do not fit its levels")

    @property
    def chains(self) -> int:
        """How many it has."""
        return chains_for(len(self.levels))

    @property
    def size(self) -> int:
        """Its particles at each level."""
        return self.chains * _LENGTH

    @property
    def draws(self) -> int:
        """The points of the proposal that go with it."""
        return draws_for(len(self.levels))

    @property
    def cost(self) -> int:
        """The evaluations of both."""
        return COST * self.draws

    def walk(self, probe: _Probe, points: Sample, level: int, rng: Generator) -> Iterator[Sample]:
        """The next states of chains within a level, without end."""
        while True:
            for move, step in zip(LEVEL_MOVES, self.steps[level], strict=True):
                tried = probe(moved(points.z, move, step, rng)[0])
                accepted = np.asarray(tried.safety_margin) <= self.levels[level]
                points = Sample.join([points, tried])
                yield (points := points.take(np.arange(len(tried)) + len(tried) * accepted))

    def run(
        self, probe: _Probe, count: int, d: int, rng: Generator
    ) -> Iterator[tuple[Indices, Sample]]:
        """Independent populations. Gives the particles that each level leaves behind, and whose.

        With their weights, those of one population are an unbiased sample of the nominal law.
        """
        size, own = self.size, np.arange(count)[:, None]
        points = probe(rng.standard_normal((count * size, d)))
        owners, log_chances = own.repeat(size), np.full(count, -np.log(size))
        for k, level in enumerate([*self.levels, -np.inf]):
            within = (np.asarray(points.safety_margin) <= level) & (level > -np.inf)
            left = np.flatnonzero(~within)
            yield owners[left], replace(points, log_weight=log_chances[owners]).take(left)
            if level == -np.inf:
                return
            alive = np.bincount(owners[within], minlength=count)[:, None]
            with np.errstate(divide="ignore"):
                log_chances = log_chances + np.log(alive[:, 0] / size)
            # Systematic resampling. A population that has died out goes on with a weight of 0.
            marks = (np.arange(self.chains) + rng.random((count, 1))) / self.chains
            ranked = np.lexsort((~within, owners))[size * own + (marks * alive).astype(int)]
            walk = self.walk(probe, points.take(ranked.ravel()), k, rng)
            points = Sample.join([next(walk) for _ in range(_LENGTH)])
            owners = np.tile(own.repeat(self.chains), _LENGTH)


def chains_for(levels: float) -> int:
    """`Splitting.chains` for so many levels."""
    return int(max(_CHAINS * levels, _FEWEST))


def draws_for(levels: float) -> int:
    """`Splitting.draws` for so many levels: half the evaluations of the population."""
    return int(chains_for(levels) * (levels + 1)) * _LENGTH // 2
