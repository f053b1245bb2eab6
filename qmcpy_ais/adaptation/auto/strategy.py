"""When to learn, when to look around, and when just to go on sampling."""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.adaptation.auto.bump import Bump
from qmcpy_ais.adaptation.auto.contest import Entry, forecast
from qmcpy_ais.adaptation.auto.crowd import disperse, recapture
from qmcpy_ais.adaptation.auto.lesson import Lesson
from qmcpy_ais.adaptation.auto.scout import LADDER, Bar, Strays, width_for
from qmcpy_ais.adaptation.auto.study import Study, power_below
from qmcpy_ais.adaptation.auto.survey import Survey
from qmcpy_ais.adaptation.auto.target import Target, common_value
from qmcpy_ais.adaptation.protocol import Lab, Plan, Review
from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals import Chain, Proposal

# Learning takes some thousands of evaluations, so a shorter run just goes on.
_WORTH_LEARNING = 6000
_FIRST_SAMPLE = 2**12


@dataclass(frozen=True, eq=False)
class Memory:
    """What `Auto` has learned.

    Attributes:
        proposal: The proposal in use.
        stage: How many times it has changed.
        points: The size of its first block.
        baseline: For each output, a value that the integrand has almost everywhere.
        unseen: See `Plan`.
        missing: The share of a crowd of regions that seems to have no bump yet.
        bumps: The regions that are known, the largest first; or else the bumps on their way.
        learned_at: The count of evaluations when learning last ended.
        swept_at: The size of the estimate when widened points last checked it.
        widest: The largest width that a search has tried.
    """

    proposal: Proposal
    stage: int = 0
    points: int | None = None
    baseline: Array | float = 0.0
    unseen: Array | float = 0.0
    missing: float = 0.0
    bumps: tuple[Bump, ...] = ()
    learned_at: int = 0
    swept_at: int = 0
    widest: float = 0.0


@dataclass(frozen=True, eq=False)
class Auto:
    """The default strategy: it starts with the untouched integrand, and learns when that pays.

    Attributes:
        family: `"auto"`, or `"axis"`, `"mixture"` or `"periodic"` to keep to such candidates.
        proposal: A proposal to start from instead.
        dims: For `"periodic"`, the coordinates to periodize.
    """

    family: str = "auto"
    proposal: Proposal | None = None
    dims: tuple[int, ...] | None = None

    def start(self, lab: Lab) -> Memory:
        return Memory(self.proposal or Chain(lab.d))

    def plan(self, memory: Memory) -> Plan:
        note = f", spread up to {memory.widest:g} times as wide as the measure" * (
            memory.widest > 0
        )
        shifts = [bump.mean for bump in memory.bumps]
        return Plan(
            memory.stage,
            memory.proposal,
            memory.points,
            keep=0 if memory.bumps else _FIRST_SAMPLE,
            baseline=memory.baseline if memory.stage else 0.0,
            unseen=memory.unseen,
            note=note,
            parameter=shifts[0]
            if shifts and memory.proposal.steps
            else np.zeros(memory.proposal.d),
        )

    def review(self, memory: Memory, review: Review, lab: Lab) -> Memory:
        memory = self._adapt(memory, review, lab)
        missed = memory.missing * abs(review.mean - memory.baseline)
        unseen = np.maximum(memory.unseen, np.where(missed > review.tolerance / 2, missed, 0))
        return replace(memory, unseen=unseen)

    def _adapt(self, memory: Memory, review: Review, lab: Lab) -> Memory:
        if not memory.swept_at + memory.learned_at and not review.sample.log_factor.any():
            nominal = not memory.proposal.steps
            memory = replace(memory, baseline=common_value(review.sample.values) * nominal)
        if memory.stage and review.count <= (memory.points or 0):
            memory = replace(memory, unseen=0.0)  # this stage was opened to see it
        baseline = np.broadcast_to(memory.baseline, lab.outputs)
        blank = _blank_outputs(memory, review, baseline)
        needed = review.needed | blank if review.needed.any() else np.ones_like(blank)
        target = Target(baseline, needed, lab.ratio)
        survey = Survey(Study(lab, target, lab.spent + lab.remaining // 2))
        horizon = forecast(review.count, review.excess, lab.independent)
        ahead = min(horizon - review.count, lab.remaining)
        nothing = blank.all() and not baseline.any()
        troubled = review.doubtful or nothing or bool(np.any(memory.unseen))
        troubled |= bool((blank & review.needed).any())
        troubled |= _rests_on_few(memory, review, baseline)
        due = troubled and lab.spent >= (1 if nothing else 3) * memory.learned_at
        due |= ahead > max(_WORTH_LEARNING, 2 * review.count) and lab.spent >= self._patience(
            memory
        )
        strays = None
        if not (due or review.disagrees):
            if review.count < 4 * memory.swept_at:
                return memory
            strays, unseen = _look_around(survey, memory, review, blank)
            memory = replace(memory, swept_at=review.count, unseen=unseen)
            if strays is None:
                return memory
        elif blank.any() and not nothing and (not memory.swept_at or (blank & review.needed).any()):
            strays = replace(target, needed=blank).is_hit if survey.search(256, blank) else None
        return self._learn(memory, review, survey, strays, np.inf if troubled else horizon)

    def _patience(self, memory: Memory) -> int:
        """The count of evaluations at which learning for speed is worth another try."""
        if self.proposal is not None and not memory.learned_at:
            return 2**16  # it was learned already
        return 6 * memory.learned_at

    def _learn(
        self, memory: Memory, review: Review, survey: Survey, strays: Strays | None, horizon: float
    ) -> Memory:
        lab, surprised = survey.study.lab, strays is not None
        if memory.bumps:
            survey.climb(list(memory.bumps))
        else:
            survey.start_from(review.sample)
        searched = not survey.reached()[0] and strays is None
        if strays is not None:
            survey.follow(strays)
        elif searched:
            survey.explore(review.peaks, max(1024, power_below(lab.spent / 8)))
        disperse(survey)
        missing = recapture(survey)
        guided = (review.peaks.guide is not None and review.doubtful) or not review.hits.any()
        wary = review.disagrees or searched or guided
        lesson = Lesson(survey, self.family, horizon, review.excess == np.inf, wary, self.dims)
        work = min(horizon, lab.remaining)
        longest = min(work / 512, lab.spent / 32 if memory.stage else 128, 2**14)
        outcome = lesson.learn(memory.proposal, max(power_below(1.4 * longest), 64))
        memory = replace(
            memory,
            bumps=tuple(region.bump for region in survey.reached()[0] or survey.regions),
            missing=missing,
            learned_at=lab.spent,
            widest=LADDER[-1] if searched else memory.widest,
        )
        if outcome is None:
            return memory
        contest, winner = outcome
        rival = contest.entry_of(memory.proposal)
        if survey.sweep:
            memory = replace(memory, swept_at=max(memory.swept_at, 16 * survey.sweep.count))
        ahead = min(horizon - review.count, lab.remaining)
        if not review.disagrees and not _gains(winner, rival, ahead, review.count, lab):
            return replace(memory, unseen=0.0 if winner.safe or not surprised else memory.unseen)
        points = max(power_below(contest.work(winner) / 3), contest.cost)
        return replace(
            memory,
            proposal=winner.proposal,
            stage=memory.stage + 1,
            points=min(points, 8 * contest.cost),
        )


def _blank_outputs(memory: Memory, review: Review, baseline: Array) -> np.ndarray:
    """The outputs that have shown one value only."""
    if memory.stage or not baseline.any():
        return review.hits == 0
    values = np.hstack([review.sample.values, review.peaks.values])
    constant = (values == baseline[:, None]).all(1) & np.isclose(review.mean, baseline, 1e-13, 0)
    return np.where(baseline == 0, review.hits == 0, constant)


def _rests_on_few(memory: Memory, review: Review, baseline: Array) -> bool:
    """The first stage takes no baseline off, so its diagnostics cannot see this."""
    if memory.stage or not baseline.any():
        return False
    hits = (review.sample.values != baseline[:, None]).sum(1)[baseline != 0]
    return bool(((hits > 0) & (hits < 40)).any())


def _look_around(
    survey: Survey, memory: Memory, review: Review, blank: np.ndarray
) -> tuple[Strays | None, Array | float]:
    """Hits that the stage cannot reach, if they may matter, and how much they hold."""
    baseline = survey.study.target.baseline
    with np.errstate(divide="ignore"):
        log_tolerance, log_largest = np.log([review.tolerance, review.largest]) + review.log_scale
    bar = Bar(baseline, log_tolerance, np.where(blank, -np.inf, log_largest), review.count)
    if blank.any() and survey.study.room < 2**8:
        # With no room to look, a constant is only as sure as the rule of three makes it.
        return None, np.where(blank, 5 * abs(baseline) / review.count, memory.unseen)
    if blank.any() and not memory.swept_at:
        survey.search(256, blank)
    if survey.sweep is None and not blank.all():
        typical = review.peaks.log_sizes(baseline).max(1)
        width = width_for(np.min((log_tolerance - np.nan_to_num(typical))[~blank]))
        survey.widen(width, max(power_below(review.count / 32), 512))
    if (sweep := survey.sweep) is None:
        return None, memory.unseen
    strays = sweep.strays(memory.proposal, bar)
    if not strays:
        return None, 0.0
    log_unseen = bar.log_unseen(
        sweep.hits, bar.out_of_reach(sweep.hits, memory.proposal), sweep.count
    )
    unseen = np.exp(np.minimum(log_unseen - review.log_scale, 700))
    return strays, np.where(np.isfinite(log_unseen), np.maximum(unseen, review.tolerance / 4), 0.0)


def _gains(winner: Entry, rival: Entry | None, ahead: float, count: int, lab: Lab) -> bool:
    """Whether starting afresh under the winner beats going on with the `count` points in hand."""
    if not np.isfinite(winner.log_excess) or winner is rival:
        return False
    if rival is None or winner.safe > rival.safe:
        return True
    needed = forecast(1, np.exp(winner.log_excess - rival.log_excess), lab.independent)
    return needed < 0.85 * max(ahead, 0) / (max(ahead, 0) + count)
