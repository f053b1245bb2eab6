"""Choosing the proposal under which one of QMCPy's own criteria will stop soonest.

The bare integrand, a few plain densities and the proposal of a learning run race on ever longer
pilots, and those that fall far behind drop out. The pilots and the learning each get a share of the
evaluations that the leader still seems to need.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import qmcpy as qp
from qmcpy.util import ParameterWarning

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.discrete_distribution.embedded_lattice import EmbeddedLattice
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.fitting.smooth_densities import MOST_DIMENSIONS, best_fit
from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.model.combination import Combination
from qmcpy_ais.model.reading import read_combination, read_integrand
from qmcpy_ais.model.samplers import read_sampler, read_seed
from qmcpy_ais.model.silence import silenced
from qmcpy_ais.model.streams import TUNING, child
from qmcpy_ais.proposals import Chain, Mixture, Proposal
from qmcpy_ais.proposals.densities import Periodizing, periodizing
from qmcpy_ais.stopping_criterion.result import AdaptiveData
from qmcpy_ais.stopping_criterion.stock_bounds import FIRST_POINTS, Bound, Gauge, gauge_for

# The periodizing densities that race on a copy rule, which integrates their weights exactly.
_SINES = (("sine", 2), ("sine", 4))
# Those that race on any other lattice, each with its scale or order.
_DENSITIES = (("normal", 1.4), ("normal", 2.1), *_SINES)
# They are put on all coordinates in up to this number of dimensions.
_MOST_PERIODIZED = 12
# The evaluations of the first pilot of each entry, and of the shortest learning run.
_FIRST_PILOT = 2**8
# Each round of pilots is this many times longer than the one before.
_GROWTH = 4
# The most floats in a pilot's points or values.
_MOST_PILOT_NUMBERS = 2**22
# The points on which an analytic density is fitted.
_FIT_POINTS = 2**10
# The pilots may always take this number of evaluations, which is enough for a first round.
_LEAST_FUNDS = 2**12 - _FIRST_PILOT
# Beyond that, they may take this share of what the leader needs.
_PILOT_SHARE = 1 / 4
# For the sake of a new entry, they may take this share.
_ENTRY_SHARE = 1 / 2
# The learning run may take this further share.
_LEARNING_SHARE = 1 / 8
# The pilots may take this share of a limit on all evaluations.
_LIMIT_SHARE = 1 / 4
# An entry drops out if it seems to need this many times as much as the leader. A periodized
# integrand gains ever faster, so it may yet make up for less.
_LOST_FACTOR = 16
# The most entries that go on to a longer pilot.
_MOST_RIVALS = 4
# A proposal must promise this many times fewer evaluations than the bare integrand. Its points take
# longer, and the least of several noisy figures is too low.
_LEAST_GAIN = 1.5
# With no tolerance, no proposal may need more than this many times the bare integrand's points.
_MOST_LAG = 2
# The lengths of a run at which its bounds are compared with the tolerance.
_LENGTHS = 2.0 ** np.arange(10, 50.1, 1 / 2)


class Choice(NamedTuple):
    """A choice is a proposal and its baseline, with the learning run, which counts all pilots."""

    proposal: Proposal
    baseline: Any
    tuning: AdaptiveData


class _Entry(NamedTuple):
    """An entry is a wrapper with its latest bound, and the evaluations that it seems to need."""

    wrapper: Reweighted
    baseline: Any
    bound: Bound
    need: float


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
    if 2 * gauge.cost(_FIRST_PILOT) > funds:
        tuning = learn(n_limit)
        return Choice(tuning.proposal, tuning.baseline, tuning)
    race = _Race.of(integrand, aim, gauge, funds, dims)
    if dims or race.length > FIRST_POINTS:
        race = race.with_plain_rules(seed).run()

    room = n_limit - funds
    # An integrand that has shown one value only may be a rare event, whose run is long.
    if isinstance(aim, Tolerance) and not race.first.is_flat:
        room = int(np.clip(_LEARNING_SHARE * race.length, _FIRST_PILOT, room))
    tuning = learn(room)
    choice = Choice(tuning.proposal, tuning.baseline, tuning)
    # A short pilot of the others would miss a small region, and take that for a low bound.
    if not _has_regions(tuning):
        race = race.entering(race.variants(tuning.proposal), tuning.baseline).run()
        choice = Choice(race.leader.wrapper.proposal, race.leader.baseline, tuning)
    tuning.n_total += race.spent
    return choice


def _has_regions(tuning: AdaptiveData) -> bool:
    """Tell whether a learning run has had to search for the integral, or for a part of it."""
    is_mixture = any(isinstance(step, Mixture) for step in tuning.proposal.steps)
    return is_mixture or tuning._outcome.step.state.memory.findings.rare


@dataclass(frozen=True, eq=False)
class _Race:
    """This is the state of a race.

    Attributes:
        integrand: As for `choose`.
        aim: As for `choose`.
        dims: As for `choose`.
        combination: How the integrand's outputs become its solutions.
        gauge: It measures the bounds.
        funds: The most evaluations of all pilots.
        entries: The bare integrand, and then the others that are still in the race.
        first: The bare integrand's first bound.
        count: The evaluations that the latest pilots were asked for.
        spent: The evaluations of all pilots so far.
    """

    integrand: Any
    aim: Tolerance | int
    dims: tuple[int, ...] | None
    combination: Combination
    gauge: Gauge
    funds: int
    first: Bound
    entries: tuple[_Entry, ...] = ()
    count: int = _FIRST_PILOT
    spent: int = 0

    @classmethod
    def of(
        cls,
        integrand: Any,
        aim: Tolerance | int,
        gauge: Gauge,
        funds: int,
        dims: tuple[int, ...] | None,
    ) -> "_Race":
        """Start a race with a pilot of the bare integrand."""
        bare = _wrapped(integrand, Chain(integrand.d), 0.0)
        first = gauge.measure(bare, _FIRST_PILOT)
        race = cls(integrand, aim, dims, read_combination(integrand), gauge, funds, first)
        entry = _Entry(bare, 0.0, first, race._need(first))
        return replace(race, entries=(entry,), spent=gauge.cost(_FIRST_PILOT))

    @property
    def bare(self) -> _Entry:
        """The entry of the integrand as it is."""
        return self.entries[0]

    @property
    def leader(self) -> _Entry:
        """The entry that would be chosen now."""
        return self._ranked()[0]

    @property
    def length(self) -> float:
        """The evaluations that the criterion's run seems to take."""
        return self.aim if isinstance(self.aim, int) else self.leader.need

    def with_plain_rules(self, seed: np.random.SeedSequence) -> "_Race":
        """Enter each periodizing density, on the integrand as it is and under an analytic fit."""
        d = self.integrand.d
        dims = self.dims or tuple(range(d) if d <= _MOST_PERIODIZED else ())
        race = self.entering(self._periodized(Chain(d), dims))
        is_single = self.first.mean.size == 1 and d <= MOST_DIMENSIONS
        if self.dims or not is_single or race.spent + 2 * _FIT_POINTS > self.funds:
            return race
        net = read_sampler(qp.DigitalNetB2(d))
        points = net.uniforms(seed, range(1), range(_FIT_POINTS), frozenset())[0]
        log_heights = np.log(abs(self.bare.wrapper.f(points).ravel()))
        is_box = read_integrand(self.integrand, warn=False).space.is_box(d)
        fit = best_fit(normal_quantile(points), np.zeros(_FIT_POINTS), log_heights, is_box)
        race = replace(race, spent=race.spent + _FIT_POINTS)
        return race.entering([fit.proposal, *self._periodized(fit.proposal, dims)]) if fit else race

    def variants(self, learned: Proposal) -> list[Proposal]:
        """Return a learned proposal, and the same under other periodizing densities.

        The run has chosen its densities for the true error, and a bound often wants milder ones.
        """
        if not learned.steps or (self.dims and learned.periodic != set(self.dims)):
            return []
        if not isinstance(learned.steps[0], Periodizing):
            return [learned]
        base, dims = Chain(learned.d, learned.steps[1:]), tuple(sorted(learned.periodic))
        return [learned, *self._periodized(base, dims)]

    def entering(self, proposals: Iterable[Proposal], baseline: Any = 0.0) -> "_Race":
        """Give some more proposals a pilot of the present length, while the funds last."""
        race = self
        for proposal in proposals:
            wrapper = _wrapped(self.integrand, proposal, baseline)
            counts = {_FIRST_PILOT, self.count} if isinstance(self.aim, int) else {self.count}
            if race.spent + sum(map(self.gauge.cost, counts)) > self._allowed(_ENTRY_SHARE):
                break
            for count in sorted(counts):
                bound = self.gauge.measure(wrapper, count)
                race = replace(race, spent=race.spent + self.gauge.cost(count))
                if count == _FIRST_PILOT and self._lags(bound):
                    break
            else:
                entry = _Entry(wrapper, baseline, bound, self._need(bound))
                race = replace(race, entries=(*race.entries, entry))
        return race

    def run(self) -> "_Race":
        """Give the leading entries longer pilots, until those show the end or cost too much."""
        race = self
        while True:
            leader, count = race.leader, _GROWTH * race.count
            rivals = race._ranked()[:_MOST_RIVALS]
            rivals = [each for each in rivals if each.need <= _LOST_FACTOR * leader.need]
            spent = race.spent + len(rivals) * self.gauge.cost(count)
            is_dear = spent > race._allowed(_PILOT_SHARE)
            is_large = count * max(self.integrand.d, self.first.mean.size) > _MOST_PILOT_NUMBERS
            if is_dear or is_large or race.length <= leader.bound.n:
                return race
            renewed = []
            for entry in race.entries:
                if any(entry is each for each in rivals):
                    bound = self.gauge.measure(entry.wrapper, count)
                    renewed.append(entry._replace(bound=bound, need=self._need(bound)))
                elif entry is race.bare:
                    renewed.append(entry)
            race = replace(race, entries=tuple(renewed), count=count, spent=spent)

    def _allowed(self, share: float) -> float:
        """Return the evaluations that all pilots may take, as a share of the run's length."""
        return min(max(share * self.length, _LEAST_FUNDS), self.funds)

    def _ranked(self) -> list[_Entry]:
        """Return the entries that may be chosen, the best first."""
        bare, *others = self.entries
        allowed = others if self.dims and others else self.entries
        return sorted(allowed, key=lambda each: each.need * (1 if each is bare else _LEAST_GAIN))

    def _need(self, bound: Bound) -> float:
        """Return the evaluations at which a bound meets the tolerance, or inf if it never does.

        Without a tolerance, the figure is in proportion to the bound at the aim.
        """

        aim = self.aim
        if isinstance(aim, int):
            return aim * float(np.nan_to_num(bound.at(aim) / self.first.at(aim), nan=1).max())

        def meets(n: float) -> bool:
            interval = self.combination.bounds(bound.mean, bound.at(n))
            return bool((aim.excess(*interval) <= 1).all())

        return float(np.append(_LENGTHS, np.inf)[bisect_left(_LENGTHS, True, key=meets)])

    def _lags(self, bound: Bound) -> bool:
        """Tell whether a first pilot is far behind the bare integrand at the loosest tolerance."""
        if self.dims or isinstance(self.aim, Tolerance):
            return False
        return not (bound.at(_MOST_LAG * FIRST_POINTS) <= self.first.at(FIRST_POINTS)).all()

    def _periodized(self, base: Proposal, dims: Sequence[int]) -> Iterator[Proposal]:
        """Yield a proposal under each periodizing density, if the points are those of a lattice."""
        sampler = self.integrand.discrete_distrib
        if dims and (self.dims or isinstance(sampler, qp.Lattice | EmbeddedLattice)):
            for name, scale in _SINES if isinstance(sampler, EmbeddedLattice) else _DENSITIES:
                yield Chain.of(periodizing(name, base.d, dims, scale), base)


def _wrapped(integrand: Any, proposal: Proposal, baseline: Array | float) -> Reweighted:
    with silenced(ParameterWarning):
        return Reweighted(integrand, proposal, baseline=baseline)
