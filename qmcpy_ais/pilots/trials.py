"""Ranking proposals by their measured error, and by the evidence of what they would miss."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.estimation.important_points import ValueRange, log_harm
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.protocol import HALF_WIDTH, QUICKENING, Trial
from qmcpy_ais.proposals import Mixture, Proposal

# Cutting the error by a factor takes that factor to this power in points, if they are not IID.
EFFORT = 1.2
# With a lower relative variance than this, a proposal beats any population.
_EFFICIENT = 300
# A mixture of so many parts more than a few takes twice the time for a point.
_PARTS, _FEW = 16, 4
# Up to so many candidates within this factor of the best meet again, on this share of the work
# ahead, in trials up to so many times as long.
_FINALISTS, _LOG_CLOSE, _PLAY_OFF, _FINAL = 3, np.log(1.8), 1 / 8, 16


def forecast(count: float, excess: float, independent: bool) -> float:
    """The evaluations that would cut the error of `count` by the factor `excess`."""
    return count * min(excess, 1e9) ** (2 if independent else EFFORT)


def _slowness(proposal: Proposal, budget: PilotBudget) -> float:
    """The factor in error that is worth the time which a mixture adds to a point."""
    if not isinstance(proposal, Mixture):
        return 1.0
    parts = len(proposal.components)
    if budget.pilots.overhead:  # the integrand is taken to be cheap
        return float(np.sqrt(1 + parts / _PARTS + (parts - proposal.normal_count) / _FEW))
    return float(np.sqrt(1 + max(parts - _FEW, 0) / _PARTS))


class Entry(NamedTuple):
    """A candidate, its trial, and log of its worst error in tolerances, times its handicap."""

    proposal: Proposal
    trial: Trial
    log_excess: float
    handicap: float
    log_lacking: float = -np.inf  # the same of what the trial did not meet, alone


@dataclass(frozen=True, eq=False)
class Trials:
    """Trials of one size."""

    budget: PilotBudget  # what they aim at and may spend
    n: int  # points in a randomization
    copies: int  # randomizations in a trial
    spending: bool  # whether the run spends a budget, so that no tolerance says how long it takes
    entries: tuple[Entry, ...] = ()  # those so far
    # The yardstick of each output, from its first measurement.
    log_tolerance: Array | float = np.nan

    @property
    def cost(self) -> int:
        """Evaluations in one trial."""
        return self.n * self.copies

    @property
    def best(self) -> Entry:
        return min(self.entries, key=lambda entry: entry.log_excess)

    def work(self, entry: Entry) -> float:
        """The evaluations that an entry would need, if it gets no more than are left."""
        pilots = self.budget.pilots
        if pilots.overhead:
            return min(self.likely_work(entry), pilots.remaining)
        excess = np.exp(min(entry.log_excess, 50)) / entry.handicap
        # Twice as many replications of the same points give 1/√2 of the error.
        needed = forecast(2 * self.cost, excess / np.sqrt(2), pilots.independent)
        return pilots.remaining if self.spending else min(needed, pilots.remaining)

    def likely_work(self, entry: Entry) -> float:
        """The same at the rate that its trial shows, however many are left.

        What the trial did not meet is too rare for a point set to even out.
        """
        rate = 1 / 2 if self.budget.pilots.independent else entry.trial.rate + QUICKENING
        excess, lacking = np.exp(np.minimum([entry.log_excess, entry.log_lacking], 50))
        whole, rare = (excess / entry.handicap) ** (1 / rate), (lacking / entry.handicap) ** 2
        return float(self.cost * max(whole, rare))

    def played_off(self) -> "Trials":
        """With the few best ranked anew by longer trials, if the run is long enough to pay for it.

        The error of a trial is itself in error by a quarter, and its rate by as much.
        """
        best, ranked = self.best, sorted(self.entries, key=lambda entry: entry.log_excess)
        close = [each for each in ranked if each.log_excess < best.log_excess + _LOG_CLOSE]
        if len(close := close[:_FINALISTS]) < 2 or self.spending:
            return self
        funds = min(_PLAY_OFF * self.likely_work(best), _PLAY_OFF * self.budget.room)
        if (n := power_below(funds / len(close) / self.copies)) < 2 * self.n:
            return self
        final = replace(self, n=min(n, _FINAL * self.n), entries=())
        for each in close:
            final = final.entering(
                each.proposal, each.handicap / _slowness(each.proposal, self.budget)
            )
        if final.best.log_excess == np.inf:
            return self
        # The winner takes the place of the best, so that all stay in the units of these trials.
        shift = best.log_excess - final.best.log_excess
        moved = [
            old._replace(log_excess=new.log_excess + shift)
            for old, new in zip(close, final.entries, strict=True)
        ]
        return replace(self, entries=(*moved, *ranked[len(close) :]))

    def is_efficient(self, entry: Entry) -> bool:
        """Whether a point has a modest variance for its mean, with what the trial did not meet."""
        log_errors = entry.log_excess - np.log(HALF_WIDTH * entry.handicap) + self.log_tolerance
        return bool(
            (2 * (log_errors - entry.trial.log_mean) < np.log(_EFFICIENT / self.cost)).all()
        )

    @property
    def log_goal(self) -> Array:
        """log of the error that each output should have at the end of the run."""
        pilots, left = self.budget.pilots, max(self.budget.pilots.remaining / self.cost, 1)
        gain = np.log(left) / (2 if pilots.independent else EFFORT) * self.spending
        return np.fmin(self.log_tolerance - gain, np.full(pilots.outputs, np.inf))

    def entering(
        self,
        proposal: Proposal,
        handicap: float = 1.0,
        vector: Bits | None = None,
        doubted: bool = False,
    ) -> "Trials":
        """With a proposal measured. Its error counts `handicap` times, and more if it is slow.

        One that is `doubted` is charged what it lacks even if it loses, to tell by how much.
        """
        pilots, handicap = self.budget.pilots, handicap * _slowness(proposal, self.budget)
        trial = pilots.trial(proposal, self.n, self.copies, self.budget.target.baseline, vector)
        own = np.maximum(trial.log_tolerance, trial.log_error - 40)  # a tolerance may be 0
        fresh = np.isnan(self.log_tolerance) & np.isfinite(own)
        new = replace(self, log_tolerance=np.where(fresh, own, self.log_tolerance))
        log_excess, log_lacking = new.log_measured(trial.log_error, handicap), -np.inf
        if doubted or log_excess < (self.best.log_excess if self.entries else np.inf):
            # Missing a region lowers the measured error. So add the variance of what the evidence
            # shows and the trial did not meet, unless the candidate has lost without it.
            lacking = new.log_lacking(trial.value_range) - np.log(self.cost)
            log_excess = new.log_measured(np.logaddexp(2 * trial.log_error, lacking) / 2, handicap)
            log_lacking = new.log_measured(lacking / 2, handicap)
        entry = Entry(proposal, trial, log_excess, handicap, log_lacking)
        return replace(new, entries=(*self.entries, entry))

    def log_lacking(self, value_range: ValueRange) -> Array:
        """For each output, log of the variance of the evidence beyond a range."""
        unmet, goal = (
            self.budget.pilots.important.unmet(value_range),
            np.minimum(self.log_goal, 1e100),
        )
        log_values = unmet.log_excess - goal[:, None]
        return log_harm(unmet.log_chance + log_values, log_values) + 2 * goal

    def log_equivalent(self, log_excess: float, count: float) -> float:
        """The `log_excess` of a trial that foretells this one after `count` evaluations."""
        return float(log_excess + np.log(count / self.cost) / EFFORT)

    def log_measured(self, log_error: Array, handicap: float) -> float:
        """log of some standard errors as half-widths in tolerances, for the worst output."""
        # A new stage estimates every output afresh, so those that are done count too.
        errors = (log_error - self.log_tolerance)[~np.isnan(self.log_tolerance)]
        return float(errors.max() + np.log(HALF_WIDTH * handicap)) if errors.size else np.inf

    def entry_of(self, proposal: Proposal) -> Entry | None:
        """A proposal's entry, if it has had a trial."""
        for entry in self.entries:
            if entry.proposal is proposal or not (entry.proposal.steps or proposal.steps):
                return entry
        return None
