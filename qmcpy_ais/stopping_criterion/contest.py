"""Choosing the proposal under which one of QMCPy's own criteria will stop soonest.

The bare integrand, a few plain densities and the proposal of a learning run take part in a race. A
search then looks for any region that the winner's short run would miss.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qmcpy_ais.arrays import quietly
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.model.samplers import read_seed
from qmcpy_ais.model.streams import TUNING, child
from qmcpy_ais.proposals import Mixture, Proposal
from qmcpy_ais.stopping_criterion.race import FIRST_PILOT, LEAST_FUNDS, PILOT_SHARE, Race
from qmcpy_ais.stopping_criterion.result import AdaptiveData
from qmcpy_ais.stopping_criterion.stock_bounds import FIRST_POINTS, gauge_for

# The learning run may take this share of the evaluations that the leader needs.
_LEARNING_SHARE = 1 / 8
# It is made again if the winner has proved unsound, and it can then be this many times longer.
_LEAST_GROWTH = 4
# The pilots may take this share of a limit on all evaluations.
_LIMIT_SHARE = 1 / 4


class Choice(NamedTuple):
    """A choice is a proposal and its baseline, with the learning run, which counts all pilots."""

    proposal: Proposal
    baseline: Any
    tuning: AdaptiveData


def given_tolerance(
    integrand: Any, abs_tol: Any, rel_tol: Any, error_fun: Any = "EITHER"
) -> Tolerance | None:
    """Check the tolerances that a wrapper is told of, and return `None` if there are none."""
    abs_tol = 0 if abs_tol is None else abs_tol
    tolerance = Tolerance.parse(abs_tol, rel_tol, error_fun, integrand.d_comb)
    return tolerance if tolerance.absolute.any() or tolerance.relative.any() else None


@quietly
def choose(
    integrand: Any,
    aim: Tolerance | int,
    learn: Callable[[int], AdaptiveData],
    n_limit: int,
    dims: tuple[int, ...] | None = None,
) -> Choice:
    """Return the proposal that needs the fewest points of the sampler's usual criterion.

    Args:
        integrand: The bare integrand.
        aim: The criterion's tolerance. Without one, this is the length at which the bound counts,
            and a proposal must also keep up with the bare integrand at every looser tolerance.
        learn: Makes a learning run of at most some number of evaluations.
        n_limit: The most evaluations of the pilots and that run together.
        dims: The coordinates to periodize, if the user has named them.
    """
    seed = child(child(read_seed(integrand.discrete_distrib), TUNING), 0)
    gauge = gauge_for(integrand.discrete_distrib, seed)
    funds = int(_LIMIT_SHARE * n_limit)
    if funds < max(LEAST_FUNDS, 2 * gauge.cost(FIRST_PILOT)):
        tuning = learn(n_limit)
        return Choice(tuning.proposal, tuning.baseline, tuning)
    race = Race.of(integrand, aim, gauge, funds, dims)
    if dims or race.length > FIRST_POINTS:
        race = race.with_plain_rules(seed).run()

    room = n_limit - funds
    # An integrand that has shown one value only may be a rare event, whose run is long.
    if isinstance(aim, Tolerance) and not race.first.is_flat:
        room = int(np.clip(_LEARNING_SHARE * race.length, FIRST_PILOT, room))
    tuning = learn(room)
    # A short pilot of the others would miss a small region, and take that for a low bound.
    if _has_regions(tuning):
        return _counting(Choice(tuning.proposal, tuning.baseline, tuning), race.spent)
    race = race.entering(race.variants(tuning.proposal), tuning.baseline).run()
    choice = Choice(race.leader.wrapper.proposal, race.leader.baseline, tuning)
    is_sound, cost = race.surveyed()
    spent = race.spent + cost
    if is_sound:
        return _counting(choice, spent)

    # The winner would stop before it meets a region that the bare integrand's long run may meet.
    room = int(min(PILOT_SHARE * race.bare.need, n_limit - spent - tuning.n_total))
    if room > _LEAST_GROWTH * tuning.n_total:
        spent, tuning = spent + tuning.n_total, learn(room)
        if _has_regions(tuning):
            return _counting(Choice(tuning.proposal, tuning.baseline, tuning), spent)
    return _counting(Choice(race.bare.wrapper.proposal, 0.0, tuning), spent)


def _counting(choice: Choice, pilots: int) -> Choice:
    """Add the evaluations of some pilots to the count of a choice's learning run."""
    choice.tuning.n_total += pilots
    return choice


def _has_regions(tuning: AdaptiveData) -> bool:
    """Tell whether a learning run has had to search for the integral, or for a part of it."""
    is_mixture = any(isinstance(step, Mixture) for step in tuning.proposal.steps)
    return is_mixture or tuning._outcome.step.state.memory.findings.rare
