"""The methods that `compare` measures. Each makes estimates of several sizes from one seed."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.discrete_distribution.embedded_lattice import M_LIMIT, EmbeddedLattice
from qmcpy_ais.engine.loop import run
from qmcpy_ais.engine.state import Job, State
from qmcpy_ais.estimands.mean import estimand_of
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.execution.worker import run_serially
from qmcpy_ais.kernels.cbc import next_prime
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.model.combination import Combination
from qmcpy_ais.model.errors import respond_counting
from qmcpy_ais.model.problem import Problem, weighed
from qmcpy_ais.model.streams import Stream, child
from qmcpy_ais.planner.policy import Planner
from qmcpy_ais.planner.tables import Table

# The fewest evaluations of an adaptive run.
SMALLEST_RUN = 2**8
# The evaluations in its first block, as under the adaptive criteria.
_FIRST_BLOCK = 2**10
# The chance that its interval misses, as under those criteria.
_ALPHA = 0.01
# The most floats in a chunk of points or of values.
_CHUNK_NUMBERS = 2**18
# A chunk may always hold this number of points, however wide a point is.
_LEAST_CHUNK_POINTS = 64


class Question(NamedTuple):
    """An integrand without its sampler.

    Attributes:
        problem: The integral.
        combination: How its outputs become its solutions.
        periodic: The coordinates that a wrapper has periodized.
    """

    problem: Problem
    combination: Combination
    periodic: frozenset[int]


class Attempt(NamedTuple):
    """One estimate: the most evaluations that it used, its flat solutions, and its seconds."""

    n: int
    solution: Array
    seconds: float


def plain(
    question: Question, stream: Stream, sizes: Sequence[int], seed: SeedSequence
) -> Iterator[Attempt]:
    """Yield the mean over the first points of one randomization, for each of the `sizes`."""

    def points(start: int, stop: int) -> Array:
        return stream.uniforms(seed, range(1), range(start, stop), question.periodic)[0]

    return _running_means(question, points, sizes)


def embedded(question: Question, sizes: Sequence[int], seed: SeedSequence) -> Iterator[Attempt]:
    """Yield the mean over the largest copy rule that fits into each of the `sizes`."""
    d = question.problem.d
    primes = sorted({_prime_below(min(n >> d, M_LIMIT)) for n in sizes} - {0})
    if not primes:
        raise ParameterError(
            f"The smallest embedded rule in {d} dimensions has 3 * 2^{d} points. Give an n_limit "
            f"of at least 2**{d + 2}."
        )
    for m in primes:
        sampler = EmbeddedLattice(d, seed=child(seed, m), m=m)
        yield from _running_means(question, sampler, [m << d])


def adaptive(
    question: Question, stream: Stream, sizes: Sequence[int], seed: SeedSequence
) -> Iterator[Attempt]:
    """Yield the result of an adaptive run that may spend n, for every other n from the largest.

    Each size has a run of its own, since a long run spends its first evaluations on learning.
    """
    problem, combination, _ = question
    estimand = estimand_of(problem)
    budget = Tolerance.parse(0, 0, "either", combination.solutions)
    for n in sorted(n for n in sizes[::-2] if n >= SMALLEST_RUN):
        began = time.perf_counter()
        planner = Planner(estimand, Table.of(estimand, "auto"))
        goal = estimand.goal(budget, combination, _ALPHA)
        job = Job(problem, stream, child(seed, n), planner, goal, _FIRST_BLOCK, n)
        (last,) = deque(run(job, State(), run_serially), maxlen=1)
        solution = last.verdict.solution if last.verdict else np.full(combination.solutions, np.nan)
        yield Attempt(n, np.ravel(solution), time.perf_counter() - began)


def _running_means(
    question: Question, points: Callable[[int, int], Array], sizes: Sequence[int]
) -> Iterator[Attempt]:
    """Yield the estimate from the first n of some `points` of the cube, for each of the `sizes`."""
    problem = question.problem
    estimand = estimand_of(problem)
    chunk = max(power_below(_CHUNK_NUMBERS / max(problem.d, problem.outputs)), _LEAST_CHUNK_POINTS)
    total = np.zeros(problem.outputs)
    # A likelihood may be far below the smallest float, so its sum is in units of the largest.
    log_unit = np.finfo(float).min if estimand.stays_in_logs else 0.0
    began = time.perf_counter()
    for done, n in pairwise([0, *sizes]):
        for start in range(done, n, chunk):
            z = normal_quantile(points(start, min(start + chunk, n)))
            x, log_weight = problem.space.points(z)
            response = respond_counting(problem, x, problem.every_row)
            if estimand.stays_in_logs and response.log_factor is not None:
                logs = response.log_factor + log_weight
                largest = max(log_unit, logs.max())
                total *= np.exp(log_unit - largest)
                log_unit = largest
                response, log_weight = response._replace(log_factor=None), logs - largest
            total += weighed(response, log_weight).sum(1)
        solution = estimand.solutions(total / n, log_unit, question.combination)
        yield Attempt(n, np.ravel(solution), time.perf_counter() - began)


def _prime_below(most: int) -> int:
    """Return the largest odd prime that is at most `most`, or 0 if there is none."""
    return next((k for k in range(most, 2, -1) if next_prime(k) == k), 0)
