"""Choosing among proposals by their measured error, on points that stay out of the estimate."""

from dataclasses import dataclass, field, replace

import numpy as np

from qmcpy_ais.adaptation.auto.scout import DetectionLimit
from qmcpy_ais.adaptation.auto.study import Study
from qmcpy_ais.adaptation.protocol import Trial
from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.proposals import Proposal

# A standard error times this is about the half-width of an interval.
_T = 3.0


def forecast(count: float, excess: float, independent: bool) -> float:
    """The evaluations that would cut the error of `count` by the factor `excess`."""
    return count * min(excess, 1e9) ** (2 if independent else 1.2)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A proposal that has had its trial.

    Attributes:
        proposal: The candidate.
        trial: Its measurement.
        log_excess: log of its error in tolerances, for the worst output.
        handicap: The factor that this includes for what a short trial cannot show.
        unseen: How much of the integral pilots found where it all but never goes, in tolerances,
            for the worst output.
    """

    proposal: Proposal
    trial: Trial
    log_excess: float
    handicap: float
    unseen: float = np.inf

    @property
    def safe(self) -> bool:
        return self.unseen < 0.5

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better. Missing a region lowers the measured error, so safety comes first."""
        return not self.safe, self.log_excess


@dataclass
class Contest:
    """Trials of one size.

    Attributes:
        study: What they aim at and may spend.
        evidence: Fair samples with their counts, of which some entries are to be kept in reach.
        n: Points in a randomization.
        copies: Randomizations in a trial.
        spending: Whether the run spends a budget, so that no tolerance says how long it takes.
    """

    study: Study
    evidence: list[tuple[Sample, int]]
    n: int
    copies: int
    spending: bool
    entries: list[Candidate] = field(default_factory=list)
    _log_tolerance: Array | None = None

    @property
    def cost(self) -> int:
        """Evaluations in one trial."""
        return self.n * self.copies

    @property
    def best(self) -> Candidate:
        return min(self.entries, key=lambda entry: entry.rank)

    def work(self, entry: Candidate) -> float:
        """The evaluations that an entry would need, if it gets no more than are left."""
        pilots = self.study.pilots
        if self.spending:
            return pilots.remaining
        excess = np.exp(min(entry.log_excess, 50)) / entry.handicap
        # Twice as many replications of the same points give 1/√2 of the error.
        needed = forecast(2 * self.cost, excess / np.sqrt(2), pilots.independent)
        return min(needed, pilots.remaining)

    def enter(self, proposal: Proposal, handicap: float = 1.0) -> Candidate:
        """Measure a proposal. Its error counts `handicap` times, as for work that it adds."""
        target = self.study.target
        trial = self.study.pilots.trial(proposal, self.n, self.copies, target.baseline)
        seen = np.isfinite(trial.log_error)
        if self._log_tolerance is None:
            self._log_tolerance = np.full(seen.size, np.nan)
        # The first measurement of an output sets the yardstick for all.
        fresh = seen & np.isnan(self._log_tolerance)
        self._log_tolerance[fresh] = np.maximum(trial.log_tolerance, trial.log_error - 40)[fresh]
        counted = target.needed & ~np.isnan(self._log_tolerance)
        errors = (trial.log_error - self._log_tolerance)[counted]
        log_excess = float(errors.max() + np.log(_T * handicap)) if errors.size else np.inf
        entry = Candidate(proposal, trial, log_excess, handicap)
        if np.isfinite(log_excess):
            entry = replace(entry, unseen=self._unseen(entry))
        self.entries.append(entry)
        return entry

    def play_off(self, funds: float) -> "Contest":
        """Close rivals meet again on longer point sets, as far as `funds` go.

        A variance from eight replications is rough, and the ranking can change with n.
        """
        best = self.best
        close = [e for e in self.entries if e.safe and e.log_excess < best.log_excess + np.log(2)]
        close = sorted(close, key=lambda entry: entry.rank)[:3]
        n = min(power_below(funds / self.copies / max(len(close), 1)), 8 * self.n)
        if len(close) < 2 or n < 2 * self.n:
            return self
        final = Contest(self.study, self.evidence, n, self.copies, self.spending)
        for entry in close:
            # The first trial still counts for a third.
            final.enter(
                entry.proposal, entry.handicap * np.exp((entry.log_excess - best.log_excess) / 2)
            )
        return final

    def entry_of(self, proposal: Proposal) -> Candidate | None:
        """A proposal's entry, if it has had a trial."""
        return next(
            (
                entry
                for entry in self.entries
                if entry.proposal is proposal or not (entry.proposal.steps or proposal.steps)
            ),
            None,
        )

    def lead(self, winner: Candidate, proposal: Proposal) -> float:
        """By how much, in logs, an entry's error is below a proposal's; inf if that is unfit."""
        rival = self.entry_of(proposal)
        if rival is None or winner.safe > rival.safe or np.isinf(rival.log_excess):
            return np.inf
        return rival.log_excess - winner.log_excess

    def detection(self, entry: Candidate) -> DetectionLimit:
        """What a run under an entry can be trusted to see."""
        assert self._log_tolerance is not None
        count = max(self.work(entry), self.cost)
        log_tolerance = np.nan_to_num(self._log_tolerance, nan=np.inf)
        if self.spending:
            log_tolerance = entry.trial.log_error + np.log(_T * (self.cost / count) ** 0.7)
        log_tolerance = np.where(self.study.target.needed, log_tolerance, np.inf)
        return DetectionLimit(
            self.study.target.baseline, log_tolerance, entry.trial.log_largest, count
        )

    def log_unseen(self, entry: Candidate) -> Array:
        """log of the part of each output that pilots found beyond an entry's reach."""
        return self.detection(entry).log_beyond(self.evidence, entry.proposal)

    def _unseen(self, entry: Candidate) -> float:
        log_unseen = self.log_unseen(entry)
        seen = np.isfinite(log_unseen)
        excess = log_unseen[seen] - self.detection(entry).log_tolerance[seen]
        return float(np.exp(min(excess.max(initial=-np.inf), 700)))
