"""What the planner carries from one step of a run to the next. All of it is immutable."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.diagnostics import baseline_of
from qmcpy_ais.estimation.forecast import LARGEST_EXCESS
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.stage import StageSums
from qmcpy_ais.estimators.base import Estimator
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Check, Offer, Sequel
from qmcpy_ais.pilots.protocol import Pilots, Plan
from qmcpy_ais.pilots.ranking import Candidate, Ranking, tolerances_of
from qmcpy_ais.pilots.target import noise_level_of
from qmcpy_ais.searches.examination import Examination

# The version of the scratch in a checkpoint. Raise it whenever a step of a round, a recipe or a
# search changes what it does. A checkpoint of another version then resumes from its facts alone.
VERSION = 4
# The most points of a block that a first fit reads.
_FIRST_SAMPLE = 2**12
# The most that a later fit reads, if there is one common region.
_LATER_SAMPLE = 2**9
# A stage is a surprise if it needs this many times the work that was foreseen.
_SURPRISE = 4
# Trials are blamed for at most this factor of such work. The rest is the fault of the stage.
_MOST_OPTIMISM = 2


@dataclass(frozen=True, eq=False)
class Round:
    """This is a round of learning between two of its steps.

    Attributes:
        incumbent: The estimator in hand, as it stood when the round began.
        findings: What is known now, with the ranking of the candidates.
        since: The run's count of evaluations at which it began.
        until: The run's count of evaluations at which its pilots must end.
        in_doubt: Whether the incumbent's estimate is in doubt, so that it must be replaced.
        asked: The name of the recipe that was asked last.
        leader: The name of the one that has last made a new best candidate.
        invested: The effort that has since gone into candidates that lost.
        unjudged: The effort since the last new candidate, which counts only once there is another.
        finished: The names of the recipes that have nothing more to offer.
        declined: Those that have had nothing to offer since the last search.
        sequels: The rest of each recipe that has begun, by its name.
        check: The search that comes next, if one was asked for.
    """

    incumbent: Incumbent
    findings: Findings
    since: int
    until: int
    in_doubt: bool
    asked: str = ""
    leader: str = ""
    invested: int = 0
    unjudged: int = 0
    finished: tuple[str, ...] = ()
    declined: tuple[str, ...] = ()
    sequels: dict[str, Sequel] = field(default_factory=dict)
    check: Check | None = None

    def asking(self, name: str, offer: Offer) -> "Round":
        """Note that the recipe of this name has made an offer, and whether it has more to come."""
        sequels = {other: each for other, each in self.sequels.items() if other != name}
        return replace(
            self,
            asked=name,
            finished=self.finished if offer.sequel or offer.check else (*self.finished, name),
            sequels=sequels | {name: offer.sequel} if offer.sequel else sequels,
        )

    def after(self, offer: Offer, effort: int) -> "Round":
        """Take over what a step has given, for this effort, on behalf of the recipe last asked."""
        findings = offer.findings or self.findings
        known = {id(each.estimator) for each in self.findings.ranking.candidates}
        is_new = [id(each.estimator) not in known for each in findings.ranking.candidates]
        after = replace(self, findings=findings, check=offer.check, unjudged=0)
        if is_new[0] or self.asked == self.leader:
            return replace(after, leader=self.asked, invested=0)
        if any(is_new):
            return replace(after, invested=self.invested + self.unjudged + effort)
        return replace(after, unjudged=self.unjudged + effort)


class Filed(NamedTuple):
    """This is an earlier stage to which the run may go back: how it ranks, and its sums."""

    candidate: Candidate
    sums: StageSums

    def rate_beside(self, other: Candidate) -> float | None:
        """Return the rate of its error, which is no better than that of a longer stage."""
        rate = self.candidate.rate
        is_shorter = self.candidate.count < other.count
        return min(rate, other.rate) if rate and other.rate and is_shorter else rate

    @property
    def ahead(self) -> float:
        """The evaluations that it still needed when it was left; 0 if it had no tolerance."""
        candidate, excess = self.candidate, self.sums.excess
        if excess == np.inf or not candidate.rate:
            return 0.0
        return candidate.count * (min(excess, LARGEST_EXCESS) ** (1 / candidate.rate) - 1)


@dataclass(frozen=True, eq=False)
class Memory:
    """The first six fields are facts, from which any version can go on. The rest is scratch.

    Attributes:
        estimator: The estimator in hand.
        stage: The number of its stage.
        points: The observations in the first block of that stage. `None` means `n_init`.
        baseline: The constant that later stages take off each output.
        noise_level: The size up to which the values of each output count as 0.
        findings: What the last round or search has left.
        learned_at: The count of evaluations when the last full round ended, and else 0.
        round_cost: The evaluations that it took.
        foreseen: The evaluations that it foresaw for the whole stage that it chose.
        tried: The recipes of any lesser rounds since, which never came to cover the integral.
        searched_at: The count when a search last ended, or 0 if none has had room.
        reviewed_excess: The excess of the stage in hand at its last review.
        opened_with: The evaluations that were left for the opening, if they were too few for it.
        filed: The first and the latest of the other stages that were sound.
        examination: What the examinations of stages have found.
        round: The round of learning that is in progress.
    """

    estimator: Estimator
    stage: int = 0
    points: int | None = None
    baseline: Array | float = 0.0
    noise_level: Array | float = 0.0
    findings: Findings = Findings()  # noqa: RUF009  (it is immutable)
    learned_at: int = 0
    round_cost: int = 0
    foreseen: float = np.inf
    tried: tuple[str, ...] = ()
    searched_at: int = 0
    reviewed_excess: float = np.inf
    opened_with: int | None = None
    filed: tuple[Filed, ...] = ()
    examination: Examination = Examination()  # noqa: RUF009  (it is immutable)
    round: Round | None = None

    @property
    def lasting_findings(self) -> Findings:
        """The findings to go on from if the round in progress were dropped."""
        if not (self.round and self.round.findings.components):
            return self.findings
        # No search has looked beyond these components yet.
        return replace(self.round.findings.lasting(), checked=False)

    def opening(self, estimator: Estimator, points: int | None) -> "Memory":
        """Return the memory with a new stage."""
        stage = 1 + max([self.stage, *(each.sums.number for each in self.filed)])
        return replace(self, estimator=estimator, stage=stage, points=points)

    def is_surprised_by(self, incumbent: Incumbent) -> bool:
        """Whether a stage proves to need far more work than the last round foresaw."""
        return _SURPRISE * self.foreseen < incumbent.horizon < np.inf

    def ending(self, ended: Round, pilots: Pilots) -> "Memory":
        """Return the memory after a round. A lesser one leaves the dearer recipes their turn."""
        findings, ranking = ended.findings, ended.findings.ranking
        if not (findings.covering or findings.is_covered):
            return replace(self, tried=ended.finished, round=None)
        foreseen = ranking.work(pilots) + ranking.best.in_hand
        if self.is_surprised_by(ended.incumbent):
            # Trials may mislead in the same way again, so the next surprise must be greater still.
            foreseen = max(foreseen, ended.incumbent.horizon)
        return replace(
            self,
            learned_at=pilots.spent,
            round_cost=pilots.spent - ended.since,
            foreseen=foreseen,
            tried=(),
            round=None,
        )

    def reopened(self, start: "Memory") -> "Memory":
        """Return the memory that goes on from a new start, if that has found anything."""
        if not start.findings.components:
            return replace(self, opened_with=start.opened_with)
        return replace(start, stage=self.opening(start.estimator, None).stage)

    def adopting(self, best: Candidate, points: int | None, sound: Incumbent | None) -> "Memory":
        """Return the memory that goes on under a candidate, with any `sound` stage on file."""
        memory = self.opening(best.estimator, points)
        filed = [each for each in self.filed if each.sums.number != self.stage]
        # Two stages must not take turns for ever, so one that has lost to another twice is dropped.
        is_beaten = best.stage is not None and len(filed) < len(self.filed)
        tally = sound.review.sums.stage.tally if sound else None
        # Sums that lack some values could not be mended on file.
        if sound and tally and not (tally.errors or is_beaten):
            filed.append(Filed(sound.candidate, sound.review.sums))
        filed.sort(key=lambda each: each.sums.number)
        kept = (each for each in filed[1:-1] if each.sums.number == best.stage)
        number = memory.stage if best.stage is None else best.stage
        return replace(memory, stage=number, filed=(*filed[:1], *kept, *filed[1:][-1:]))

    def ranking(self, incumbent: Incumbent, pilots: Pilots, in_doubt: bool = False) -> Ranking:
        """Rank the stage in hand and those on file. Points `in_doubt` earn no credit."""
        own, review = incumbent.candidate, incumbent.review
        n = incumbent.trial_length(pilots)
        if in_doubt:
            return Ranking(n, pressing=~review.waiting).adding(pilots, replace(own, in_hand=0))
        filed = (
            replace(each.candidate, log_tolerance=own.log_tolerance, rate=each.rate_beside(own))
            for each in self.filed
            if each.sums.number != self.stage and each.sums.suit(review.sums.fitted)
        )
        ranking = Ranking(n, (own, *filed), tolerances_of(own), rate_in_hand=incumbent.rate)
        if self.stage and incumbent.horizon < np.inf:
            optimism = min(max(incumbent.horizon / self.foreseen, 1), _MOST_OPTIMISM)
            ranking = replace(ranking, optimism=optimism)
        # The error of the stage in hand allows for what it lacks.
        return ranking.charged(pilots, spared=(own,))

    def incumbent(self, review: Review, pilots: Pilots) -> Incumbent:
        """Return the estimator in hand, with the review of its last block."""
        was_learned = bool(self.learned_at and self.findings.rare)
        return Incumbent(
            self.estimator, review, self.baseline, self.noise_level, pilots.independent, was_learned
        )

    def with_baseline(self, review: Review, pilots: Pilots) -> "Memory":
        """Read a baseline and a noise level off the first points of the untouched integrand."""
        untouched = not (self.stage or self.estimator.proposal.steps)
        first = untouched and not (self.findings.checked or self.learned_at)
        sample = review.sample
        if not (first and len(sample)) or sample.log_factor.any():
            return self
        noise_level = noise_level_of(pilots, sample, review.tolerance)
        return replace(self, baseline=baseline_of(sample.values), noise_level=noise_level)

    @cached_property
    def plan(self) -> Plan:
        """What the engine should sample."""
        findings, proposal = self.findings, self.estimator.proposal
        components = findings.components
        # A constant must be checked, and so must a list of regions.
        needs_check = bool(components or np.count_nonzero(self.baseline))
        fitted = components and proposal.steps
        filed = next((each.sums for each in self.filed if each.sums.number == self.stage), None)
        has_regions = findings.rare or len(components) > 1
        keep = _FIRST_SAMPLE if not components else 0 if has_regions else _LATER_SAMPLE
        return Plan(
            self.stage,
            self.estimator,
            self.points,
            keep=keep,
            baseline=self.baseline if self.stage else 0.0,
            noise_level=self.noise_level,
            unchecked=needs_check and not findings.checked,
            parameter=components[0].normal.mean if fitted else np.zeros(proposal.d),
            design_points=findings.design_points,
            caveat=findings.caveat,
            reviewed_excess=self.reviewed_excess,
            filed=filed,
            is_unsearched=not self.searched_at,
            is_patient=not self.round and (findings.checked or not needs_check),
            hazards=self.examination.hazards,
        )
