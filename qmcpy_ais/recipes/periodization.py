"""Which proposals and coordinates get a lattice rule of their own."""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.fitting.spectra import DENSITIES, NODES, Spectra
from qmcpy_ais.pilots.trials import Trials
from qmcpy_ais.proposals import Chain, Mixture, Proposal, Turn
from qmcpy_ais.recipes.candidates import Findings
from qmcpy_ais.searches.active_subspace import INERT, Directions, learn_directions
from qmcpy_ais.searches.lattice_trials import COPIES, FIRST, Forecast, LatticeCandidate
from qmcpy_ais.searches.line_spectra import PAIRS, power_along, rest_beside

# Lines are drawn along so many coordinates at most, and at least along those with this share of
# the gradients.
_MOST_COORDINATES, _MAIN = 16, 0.97
# Each gets up to so many lines in this share of the work; one line or a trial may take that.
_MOST_LINES, _LINE_SHARE, _MOST_SHARE = 4, 1 / 20, 1 / 4
_LINE = len(DENSITIES) * NODES
# A built vector ignores the other coordinates, which may hold this share of the variance. They
# have a jump if they hold more, and so many times what their gradients say.
_MOST_REST, _UNEXPLAINED = 1e-6, 30
# A forecast reaches so many doublings past its last trial. Fewer than that between two trials
# would show nothing but noise.
_REACH, _LEAST_STEP = 4, 2
# So large a lead is more than the noise of trials.
_LOG_CLEAR = np.log(3)


def _better(*candidates: LatticeCandidate | None) -> LatticeCandidate | None:
    return min(filter(None, candidates), key=lambda each: each.log_excess, default=None)


@dataclass(frozen=True, eq=False)
class LatticeSearch:
    """The lattice rules for some findings. `family` and `dims` are those of `Auto`."""

    found: Findings
    family: str
    dims: tuple[int, ...] | None
    incumbent: Proposal

    def best(self, trials: Trials) -> LatticeCandidate | None:
        """The better of those for a single peak, and for the integrand as it is."""
        (main, *others), candidate = self.found.shapes, None
        if self.dims is not None:
            return self._measured(trials, Chain(main.mean.size), self.dims, np.inf)
        if not (main.directions and self._is_wanted(trials)):
            return None
        if self.family == "auto" and not others and (main.normal.is_peak or self.found.defensive):
            candidate = self._on(trials, main.scaled(), main.directions)
        decisive = candidate and candidate.is_decisive(trials)
        # The evidence keeps few points of a small region that a mixture has sampled well. So it
        # could not charge a rule that ignores the components for leaving that region out.
        needs_components = self.found.defensive or (others and isinstance(self.incumbent, Mixture))
        if decisive or (self.family == "auto" and needs_components):
            return candidate
        trials = candidate.sparing(trials) if candidate else trials
        return _better(candidate, self._plain(trials, main.directions))

    def _plain(self, trials: Trials, directions: Directions) -> LatticeCandidate | None:
        """For the integrand's own coordinates, or the directions of its gradients if fewer."""
        shares, rank = directions.by_coordinate, len(directions.axes)
        if rank >= (active := (shares > INERT).sum()):
            # The leading coordinates of a given lattice are its best.
            order = np.sort(np.argsort(-shares, kind="stable")[: min(active, _MOST_COORDINATES)])
            return self._on(trials, Turn.bringing_forward(shares.size, order), directions)
        count, cheap = 2 * rank + 2, _LINE_SHARE * trials.work(trials.best)
        if rank <= _MOST_COORDINATES and 2 * count * shares.size <= min(cheap, trials.budget.room):
            # Any error in these axes leaks into coordinates that no density smooths.
            exact = learn_directions(trials.budget, self.found.cloud(), count, central=True)
            directions = exact if exact and len(exact.axes) == rank else directions
        return self._on(trials, Turn(directions.axes), directions)

    def _is_wanted(self, trials: Trials) -> bool:
        pilots = trials.budget.pilots
        # An event is not smooth, whatever its limit state is.
        event = pilots.important.kept.points.safety_margin is not None
        return bool(pilots.lattice) and not event and self.family in ("auto", "periodic")

    def _on(
        self, trials: Trials, base: Proposal, directions: Directions
    ) -> LatticeCandidate | None:
        """For the input coordinates of a proposal that matter most, if they are few."""
        shares = directions.by_coordinate
        if base.steps and isinstance(turn := base.steps[-1], Turn):
            shares = directions.shares @ turn.pull(directions.axes)[0] ** 2
        order = np.argsort(-shares, kind="stable")
        if (main := (shares[order].cumsum() < _MAIN).sum() + 1) > _MOST_COORDINATES:
            return None
        cheap = int(_LINE_SHARE * trials.work(trials.best) / _LINE)
        count = max(main, min(cheap, (shares > INERT).sum(), _MOST_COORDINATES))
        most = max(_UNEXPLAINED * shares[order[count:]].sum(), _MOST_REST)
        return self._measured(trials, base, tuple(np.sort(order[:count]).tolist()), most)

    def _measured(
        self, trials: Trials, base: Proposal, dims: tuple[int, ...], most_rest: float
    ) -> LatticeCandidate | None:
        """By lines and trials; `None` if the run is too short for them, or if there are jumps."""
        budget, work, cloud = trials.budget, trials.work(trials.best), self.found.cloud()
        lattice, free = budget.pilots.lattice, self.dims is None
        each, others = len(dims) * _LINE, 2 * PAIRS + (COPIES << FIRST)
        lines = int(np.clip(_LINE_SHARE * work / each, 1, _MOST_LINES))
        cramped = each + others > _MOST_SHARE * work or lines * each + others > budget.room
        if cramped or not (cloud and lattice) or lattice.limit <= 2**FIRST:
            return None
        # The error from a jump along an axis takes two values, on which a few shifts may agree.
        if (rest := rest_beside(budget, base, dims, cloud)) > most_rest:
            return None
        vector = None if lattice.named or rest > _MOST_REST else lattice.vector
        power = power_along(budget, base, dims, cloud, lines)
        if (spectra := Spectra(base, dims, power, rest, vector, free)).has_jump and free:
            return None
        forecast, m = Forecast(trials, spectra, lattice.limit), FIRST
        while True:
            candidate, last = (forecast := forecast.tried(m)).candidate, m
            # A forecast from far below is rough, so a trial goes only part of the way to it.
            m = min(candidate.m - _REACH, last + _REACH)
            lost = candidate.log_excess > trials.best.log_excess + _LOG_CLEAR
            if lost or m < last + _LEAST_STEP or COPIES << m > min(budget.room, _MOST_SHARE * work):
                return candidate
