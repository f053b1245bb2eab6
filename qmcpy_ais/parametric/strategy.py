"""The strategy that runs a family, an objective and an optimizer: a stage for each batch."""

import sys
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.base import Estimand
from qmcpy_ais.estimation.review import Review
from qmcpy_ais.estimation.sample import SAMPLE_LIMIT, Hits
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.parametric import search
from qmcpy_ais.parametric.batches import LEAST_BATCH, BatchSchedule
from qmcpy_ais.parametric.families.axes import LeadingAxes
from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.families.domains import Simplex
from qmcpy_ais.parametric.first_hits import FirstHits
from qmcpy_ais.parametric.loss import Loss
from qmcpy_ais.parametric.memory import MethodMemory
from qmcpy_ais.parametric.objectives import Minimax, Objective
from qmcpy_ais.parametric.optimizers.base import Optimizer
from qmcpy_ais.parametric.optimizers.descent import Mirror
from qmcpy_ais.parametric.search import ENOUGH
from qmcpy_ais.pilots.protocol import Pilots, Plan
from qmcpy_ais.proposals import Chain

# The warm-up ends when an update lowers the log of the objective by less than this.
_SETTLED_GAIN = 0.1
# It also ends after this number of batches, once there has been a hit.
_MOST_WARM_UP_BATCHES = 40
# Above this dimension a limit state is a far better guide than a wider proposal.
_MOST_WIDENED_DIMENSIONS = 16


@dataclass(frozen=True)
class Method:
    """The `Strategy` of a named family: it updates θ after each batch.

    If the user gives the optimizer's constants, this is the published algorithm, and every batch
    is in the estimate. A self-tuned method first warms up, on batches that are left out.

    Attributes:
        family: The family, as the user gave it.
        objective: The objective, as the user gave it.
        optimizer: The optimizer, as the user gave it.
        d: The dimension.
        bound: The family and the objective, made ready for the problem. They follow from the other
            fields.
        estimand: What is asked for.
        axes: The axes on which to lay low-discrepancy points.
    """

    family: Family
    objective: Objective
    optimizer: Optimizer
    d: int
    bound: tuple[Family, Objective] = field(compare=False, repr=False)
    estimand: Estimand = field(compare=False, repr=False)
    axes: LeadingAxes = field(compare=False, repr=False)
    # A user's family may make proposals that no file can hold.
    most_draws: ClassVar[int] = 0
    pools: ClassVar[bool] = True

    @cached_property
    def first_theta(self) -> Array:
        """The first θ. An error is raised if the user's `initial` is outside the family."""
        family = self.bound[0]
        given = self.family.initial
        theta = family.domain.project(np.array(family.start(self.d), dtype=float).ravel())
        if given is None:
            return theta
        try:
            initial = np.broadcast_to(np.asarray(given, dtype=float).ravel(), theta.shape).copy()
            inside = np.allclose(family.domain.project(initial), initial, rtol=1e-9, atol=1e-9)
            at_origin = family.log_ratio(initial, family.features(np.full((1, self.d), 0.1)))
            if inside and not np.isnan(at_origin).any():
                return initial
        except (TypeError, ValueError):
            pass
        raise ParameterError(
            f"initial={given!r} is not a parameter of this family. Give {theta.size} numbers "
            "within its bounds, such as data.history.parameter.iloc[-1] of another run."
        )

    @cached_property
    def _batches(self) -> BatchSchedule:
        return BatchSchedule(self.optimizer, self.bound[0].domain.freedom(self.first_theta))

    @property
    def arguments(self) -> dict[str, Any]:
        return {"family": self.family, "objective": self.objective, "optimizer": self.optimizer}

    def check(self, memory: Any, problem: Problem) -> None:
        theta = self.first_theta
        dual = self._first_dual(self.estimand.fitted_outputs(problem.outputs))
        if not isinstance(memory, MethodMemory) or memory.theta.shape != theta.shape:
            raise ValueError("it was learned by another family")
        if getattr(memory.dual, "shape", None) != getattr(dual, "shape", None):
            raise ValueError("it was learned for another objective")
        # The state of a user's optimizer may change its form as it likes.
        ours = type(self.optimizer).__module__.startswith("qmcpy_ais.")
        in_use = memory.phase != "frozen"
        if ours and in_use and not _has_same_form(memory.state, self.optimizer.start(theta)):
            raise ValueError("it was learned by another optimizer")
        with np.errstate(all="ignore"):
            self.plan(memory)  # which refuses a θ outside the family

    def _first_dual(self, outputs: int) -> Array | None:
        """Return equal multipliers for the outputs, or `None` unless the method seeks a saddle."""
        saddle = getattr(self.objective, "step", None) is not None
        return np.full(outputs, 1 / outputs) if saddle else None

    def start(self, pilots: Pilots) -> MethodMemory:
        theta = self.first_theta
        optimizer = self.optimizer
        dual = self._first_dual(self.estimand.fitted_outputs(pilots.outputs))
        phase = "warm-up" if optimizer.warms_up else "learning"
        memory = MethodMemory(
            theta, optimizer.start(theta), dual, phase, turned=not pilots.independent
        )
        points = self._batches.size(memory, pilots)
        usual = points == LEAST_BATCH and not (optimizer.batch or optimizer.freeze_after)
        return replace(memory, points=None if usual else points)

    def plan(self, memory: MethodMemory) -> Plan:
        family = self.bound[0]
        if memory.turned:
            proposal = family.turned(memory.theta, self.axes)
        else:
            proposal = family.proposal(memory.theta, self.d)
        return Plan(
            memory.stage,
            Points(proposal),
            points=memory.points,
            keep=0 if memory.phase == "frozen" else memory.points or SAMPLE_LIMIT,
            pooled=memory.pooled,
            weight=self._batches.weight(memory),
            parameter=memory.theta,
        )

    def review(self, memory: MethodMemory, review: Review, pilots: Pilots) -> MethodMemory:
        memory = self._with_first_hits(memory, review, pilots)
        if memory.phase == "frozen":
            return memory
        if memory.phase == "warm-up":
            memory = self._warm_up(memory, review, pilots)
        else:
            memory = replace(self._learn(memory, review, pilots), n=memory.n + 1, pooled=True)
        memory = replace(memory, stage=memory.stage + 1)
        memory = self._batches.frozen_if_due(memory, review, pilots)
        return replace(memory, points=self._batches.size(memory, pilots))

    def is_reviewing(self, memory: MethodMemory) -> bool:
        return False

    def proceed(self, memory: MethodMemory, pilots: Pilots) -> MethodMemory:
        return memory

    def restarted(self, memory: MethodMemory, points: int) -> MethodMemory:
        return replace(memory, stage=memory.stage + 1, points=points, pooled=False)

    def _with_first_hits(
        self, memory: MethodMemory, review: Review, pilots: Pilots
    ) -> MethodMemory:
        """Add the last block's hits to the run's first hits, if there are still few of them."""
        if memory.phase == "warm-up" or not self.estimand.keeps_first_hits:
            return memory
        hits = Hits.of(review.sample)
        known = memory.first_hits
        if not (known or hits.drawn):
            return memory
        return replace(memory, first_hits=known.topped_up(hits) if known else FirstHits.of(hits))

    def _warm_up(self, memory: MethodMemory, review: Review, pilots: Pilots) -> MethodMemory:
        """Take one full step from a fresh optimizer state, and decide whether the warm-up ends."""
        hits = Hits.of(review.sample)
        memory, target = self._gather_hits(memory, hits, review, pilots)
        loss = self._loss(target, memory, review, pilots, 1)
        steady = False
        if not loss.is_blank:
            theta = self._updated(memory, loss).theta
            steady = loss.value(memory.theta) - loss.value(theta) < _SETTLED_GAIN
            if not memory.first_hits and memory.waiting >= ENOUGH:
                memory = replace(memory, first_hits=FirstHits.of(*memory.recent), recent=())
            memory = replace(
                self._without_used_hits(memory), theta=theta, state=self.optimizer.start(theta)
            )
        # The batch just measured stays in the estimate if it meets the goal, or if no room is left.
        met = review.hits.any() and not review.needed.any()
        kept = met or pilots.remaining < len(review.sample)
        settled = steady and len(hits) >= ENOUGH and not review.doubtful
        late = pilots.remaining < pilots.spent or memory.stage >= _MOST_WARM_UP_BATCHES
        if kept or settled or (late and (memory.first_hits or memory.waiting)):
            return replace(memory, phase="learning", pooled=bool(kept))
        return memory

    def _gather_hits(
        self, memory: MethodMemory, hits: Hits, review: Review, pilots: Pilots
    ) -> tuple[MethodMemory, Hits]:
        """Add a warm-up batch to the memory, and search more widely if hits are still too few.

        Returns:
            The new memory, and the points to fit on.
        """
        memory = memory.adding(hits, self._batches.most_kept(pilots))
        if memory.first_hits or memory.waiting >= ENOUGH:
            return memory, self._hits_to_fit(memory)
        level = self.estimand.near_hits(review.sample)
        # Without a limit state, look again whenever the batches have doubled in number.
        again = level is None and (memory.stage + 1).bit_count() == 1
        if again or (memory.stage == 0 and self.d <= _MOST_WIDENED_DIMENSIONS):
            wide = search.widen(pilots, max(len(review.sample), LEAST_BATCH))
            memory = memory.adding(wide, self._batches.most_kept(pilots)) if wide else memory
        return memory, level if level and memory.waiting < ENOUGH else self._hits_to_fit(memory)

    def _learn(self, memory: MethodMemory, review: Review, pilots: Pilots) -> MethodMemory:
        """Add a batch to the memory, and update θ unless a self-tuned method has too few hits."""
        memory = memory.adding(Hits.of(review.sample), self._batches.most_kept(pilots))
        n = memory.updates
        if self.optimizer.self_tuned and memory.waiting < ENOUGH:
            return memory
        loss = self._loss(self._hits_to_fit(memory), memory, review, pilots, n + 1)
        if self.optimizer.self_tuned and loss.is_blank:
            return self._without_used_hits(memory)
        dual = self._dual_ascent(memory.dual, loss, len(review.sample))
        return replace(
            self._without_used_hits(self._updated(memory, loss)), updates=n + 1, dual=dual
        )

    def _hits_to_fit(self, memory: MethodMemory) -> Hits:
        """Return the recent hits, together with the first hits if the optimizer has warmed up."""
        if memory.first_hits and self.optimizer.warms_up:
            proposal = self.bound[0].proposal(memory.theta, self.d)
            return memory.first_hits.beside(memory.recent, proposal)
        return Hits.join(memory.recent)

    def _without_used_hits(self, memory: MethodMemory) -> MethodMemory:
        """Drop the recent hits, unless the optimizer remembers them or they are still too few."""
        few = self.optimizer.self_tuned and memory.waiting < ENOUGH
        return memory if self.optimizer.remembers or few else replace(memory, recent=())

    def _loss(
        self, hits: Hits, memory: MethodMemory, review: Review, pilots: Pilots, n: int
    ) -> Loss:
        """Build the loss that the optimizer sees in its update number `n`."""
        family, objective = self.bound

        def redraw(theta: Array | None, size: int | None) -> Loss:
            size = min(size or len(review.sample), pilots.remaining)
            proposal = Chain(self.d) if theta is None else family.proposal(theta, self.d)
            sample = pilots.sample(proposal, size) if size else review.sample.take(slice(0))
            return self._loss(Hits.of(sample), memory, review, pilots, n)

        hits = self.estimand.fitted_hits(hits, review.mean, guarded=self.optimizer.self_tuned)
        return Loss.of(
            hits,
            memory.theta,
            family,
            objective,
            redraw=redraw,
            n=n,
            dual=memory.dual,
            scale_free=self.optimizer.self_tuned,
        )

    def _updated(self, memory: MethodMemory, loss: Loss) -> MethodMemory:
        """Let the optimizer take one step, check its θ, and project that into the domain."""
        theta, state = self.optimizer.update(memory.theta, memory.state, loss)
        theta = np.asarray(theta, dtype=float)
        if theta.shape != memory.theta.shape or not (abs(theta) < 1e100).all():
            raise ParameterError(
                f"{type(self.optimizer).__name__} took theta to {theta!r}, not to "
                f"{memory.theta.size} finite numbers. Give a smaller step or none, or give the "
                "family bounds."
            )
        return replace(memory, theta=self.bound[0].domain.project(theta), state=state)

    def _dual_ascent(self, dual: Array | None, loss: Loss, size: int) -> Array | None:
        """Return the multipliers after a step up the outputs' sample variances."""
        objective = self.bound[1]
        optimizer = self.optimizer
        if dual is None or loss.is_blank or size < 2:
            return dual
        assert isinstance(objective, Minimax) and objective.step and isinstance(optimizer, Mirror)
        variances = np.exp(np.minimum(objective.log_variances(*loss.moments), 300))
        step = objective.step / loss.n**0.5 * size / (size - 1) * variances
        return optimizer.move(Simplex(), dual, -step)


def _has_same_form(state: Any, first: Any) -> bool:
    """Tell whether an optimizer's state has the form of its first state.

    An array may have gained rows, and a `None` may have become a number.
    """
    if isinstance(first, tuple):
        alike = type(state) is tuple and len(state) == len(first)
        return alike and all(map(_has_same_form, state, first))
    if isinstance(first, np.ndarray):
        alike = isinstance(state, np.ndarray) and (state.dtype, state.ndim) == (float, first.ndim)
        return alike and state.size > 0 and state.shape[-1] == first.shape[-1]
    number = isinstance(state, int | float | np.integer | np.floating)
    return state is first or (number and 0 <= state <= sys.float_info.max)
