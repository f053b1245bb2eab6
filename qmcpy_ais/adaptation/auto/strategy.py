"""When to learn, when to look around, and when just to go on sampling."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmcpy_ais.adaptation.auto.contest import forecast
from qmcpy_ais.adaptation.auto.crowd import disperse, recapture
from qmcpy_ais.adaptation.auto.lesson import Choice, Lesson
from qmcpy_ais.adaptation.auto.memory import AutoMemory, Situation
from qmcpy_ais.adaptation.auto.region import Region, depths
from qmcpy_ais.adaptation.auto.scout import LADDER, Strays, lone_seeds
from qmcpy_ais.adaptation.auto.study import Study
from qmcpy_ais.adaptation.auto.survey import Survey
from qmcpy_ais.adaptation.auto.target import common_value
from qmcpy_ais.adaptation.protocol import Pilots, Plan, Review
from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.powers import power_below
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.proposals import Chain, Proposal

# Learning takes some thousands of evaluations, so a shorter run just goes on.
_WORTH_LEARNING = 6000
# A proposal that was given has been learned already; only a run this long tries to better it.
_WORTH_RELEARNING = 2**16
_FIRST_SAMPLE = 2**12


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

    @property
    def arguments(self) -> dict[str, Any]:
        return {"family": self.family, "proposal": self.proposal}

    def check(self, memory: Any, problem: Problem) -> None:
        if not isinstance(memory, AutoMemory):
            raise ValueError("it was learned by another family")

    def start(self, pilots: Pilots) -> AutoMemory:
        return AutoMemory(self.proposal or Chain(pilots.d))

    def plan(self, memory: AutoMemory) -> Plan:
        note = f", spread up to {memory.widest:g} times as wide as the measure"
        learned = memory.bumps and memory.proposal.steps
        return Plan(
            memory.stage,
            memory.proposal,
            memory.points,
            keep=0 if memory.bumps else _FIRST_SAMPLE,
            baseline=memory.baseline if memory.stage else 0.0,
            unseen=memory.unseen,
            note=note if memory.widest else "",
            parameter=memory.bumps[0].mean if learned else np.zeros(memory.proposal.d),
        )

    def review(self, memory: AutoMemory, review: Review, pilots: Pilots) -> AutoMemory:
        first = not (memory.swept_at or memory.learned_at)
        if first and not (memory.proposal.steps or review.sample.log_factor.any()):
            memory = replace(memory, baseline=common_value(review.sample.values))
        if memory.stage and review.count <= (memory.points or 0):
            memory = replace(memory, unseen=0.0)  # this stage was opened to see it
        memory = self._adapt(Situation(memory, review, pilots))
        # What learning left uncovered stays in doubt until a later spell covers it.
        missed = memory.missing * abs(review.mean - memory.baseline)
        missed = np.maximum(missed, _in_units(memory.log_beyond, review))
        unseen = np.maximum(memory.unseen, np.where(missed > review.tolerance / 2, missed, 0))
        return replace(memory, unseen=unseen)

    def _adapt(self, now: Situation) -> AutoMemory:
        memory, review, pilots = now.memory, now.review, now.pilots
        study = Study(pilots, now.target, pilots.spent + pilots.remaining // 2)
        survey = Survey(study, peaks=(review.peaks, review.count))
        if self._is_due(now):
            return self._learn(now, survey, None)
        if review.count < 4 * memory.swept_at:
            return memory
        strays, unseen = _look_around(now, survey)
        memory = replace(memory, swept_at=review.count, unseen=unseen)
        return self._learn(replace(now, memory=memory), survey, strays) if strays else memory

    def _is_due(self, now: Situation) -> bool:
        """Spells of learning grow apart geometrically, so they cost a bounded share of a run."""
        spent, last = now.pilots.spent, now.memory.learned_at
        if now.review.disagrees or now.is_void or (now.is_troubled and spent >= 3 * last):
            return True
        patience = _WORTH_RELEARNING if self.proposal and not last else 6 * last
        return now.ahead > max(_WORTH_LEARNING, 2 * now.review.count) and spent >= patience

    def _learn(self, now: Situation, survey: Survey, strays: Strays | None) -> AutoMemory:
        memory, review, pilots = now.memory, now.review, now.pilots
        searched = _find_regions(now, survey, strays)
        recapture(survey)
        rare = searched or (review.peaks.guide is not None and now.is_troubled)
        spending = review.excess == np.inf
        lesson = Lesson(
            survey,
            self.family,
            memory.proposal,
            now.horizon,
            spending,
            rare or review.disagrees,
            self.dims,
        )
        work = min(now.horizon, pilots.remaining)
        n = min(work / 400, pilots.spent / 24 if memory.stage else 128, 2**14)
        choice = lesson.learn(max(power_below(n), 64))
        memory = replace(
            memory,
            bumps=tuple(region.bump for region in survey.reached()[0] or survey.regions),
            missing=survey.missing,
            learned_at=pilots.spent,
            swept_at=max(
                memory.swept_at, 16 * survey.sweep.count if choice and survey.sweep else 0
            ),
            widest=LADDER[-1] if searched else memory.widest,
        )
        if choice is None:
            return memory
        if review.disagrees or _gains(choice, now):
            memory = replace(memory, log_beyond=choice.log_unseen)
            return replace(
                memory, proposal=choice.proposal, stage=memory.stage + 1, points=choice.points
            )
        # The stage goes on. What it has yet to see holds it back until the next look around.
        unseen = _in_units(now.detection.log_beyond(survey.evidence(), memory.proposal), review)
        unseen = np.where(unseen > review.tolerance / 2, unseen, 0.0)
        return replace(memory, unseen=unseen, log_beyond=choice.log_unseen)


def _in_units(log_size: Array | float, review: Review) -> Array:
    return np.exp(np.minimum(log_size - review.log_scale, 700))


def _find_regions(now: Situation, survey: Survey, strays: Strays | None) -> bool:
    """Fill a survey from all that the run knows. True if the integrand had to be searched for."""
    review, target = now.review, survey.study.target
    if now.memory.bumps:
        survey.climb(Region(bump, near=1) for bump in now.memory.bumps)
    else:
        survey.start_from(review.sample)
    if now.memory.bumps and review.doubtful:
        # The points that outweigh all others may lie where a bump is missing.
        peaks = review.peaks.take(target.is_hit(review.peaks))
        faces = [region for region in survey.regions if region.is_face]
        peaks = peaks.take(depths(peaks.z, faces).max(1, initial=0) < 0.5)
        survey.climb(map(Region, lone_seeds(peaks, 2)))
    if strays:
        survey.follow(strays)
    searched = not survey.reached()[0]
    survey.explore(review.peaks, max(1024, power_below(now.pilots.spent / 8)))
    disperse(survey)
    return searched


def _look_around(now: Situation, survey: Survey) -> tuple[Strays | None, Array | float]:
    """A test for hits that the stage cannot reach, if they may matter, and how much they hold."""
    memory, review, detection, blank = now.memory, now.review, now.detection, now.blank
    if blank.any() and not memory.swept_at and survey.study.room < 2**10:
        # With no room to look, a constant is only as sure as the rule of three makes it.
        size = np.where(now.baseline == 0, abs(review.mean).max(), abs(now.baseline))
        return None, np.where(blank, 5 * size / review.count, memory.unseen)
    if blank.any() and not memory.swept_at:
        survey.search(128, blank)
    if survey.sweep is None and not blank.all():
        survey.widen(detection.width(review.peaks), max(power_below(review.count / 32), 512))
    if (sweep := survey.sweep) is None:
        return None, 0.0 if blank.all() else memory.unseen
    if not (strays := sweep.strays(memory.proposal, detection)):
        return None, 0.0
    log_unseen = detection.log_beyond([(sweep.hits, sweep.count)], memory.proposal)
    unseen = _in_units(log_unseen, review)
    return strays, np.where(np.isfinite(log_unseen), np.maximum(unseen, review.tolerance / 4), 0.0)


def _gains(choice: Choice, now: Situation) -> bool:
    """Whether starting afresh under a choice beats going on with the points in hand."""
    if choice.lead == np.inf:
        return True
    share = forecast(1, np.exp(-choice.lead), now.pilots.independent)
    return share < 0.85 * now.ahead / (now.ahead + now.review.count)
