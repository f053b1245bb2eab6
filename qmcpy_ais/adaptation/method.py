"""The strategy that runs a family, an objective and an optimizer: a stage for each batch."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qmcpy_ais.adaptation import first_hits
from qmcpy_ais.adaptation.families.base import Family
from qmcpy_ais.adaptation.families.domains import Simplex
from qmcpy_ais.adaptation.loss import Hits, Loss
from qmcpy_ais.adaptation.objectives import Minimax, Objective
from qmcpy_ais.adaptation.optimizers.base import Optimizer
from qmcpy_ais.adaptation.optimizers.descent import Mirror
from qmcpy_ais.adaptation.protocol import Lab, Plan, Review
from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.proposals import Chain

_LEAST_BATCH = 2**10
# Numbers in the points that are kept for fitting.
_MOST_KEPT = 2**22
_WITNESSES = 512
# The warm-up ends when an update gains less than this in the log of the objective, or at last.
_SETTLED = 0.1
_MOST_WARM_UPS = 40
# Above this dimension a limit state is a far better guide than a wider proposal.
_MOST_WIDENED = 16
# The denominator of a ratio is fitted at this multiple of the numerators' size.
_DENOMINATOR = 0.3


@dataclass(frozen=True, eq=False)
class Memory:
    """What a method has learned, and what it samples next.

    Attributes:
        theta: The parameter to sample from.
        state: The optimizer's.
        dual: The outputs' multipliers, in a saddle-point method.
        phase: "warm-up", "learning" or "frozen".
        turned: Whether the points are low-discrepancy ones.
        points: Evaluations in the next batch; `None` means `n_init`.
        stage: Batches so far.
        n: Those of them that are in the estimate.
        updates: Updates since the warm-up.
        pooled: Whether the next batch joins the estimate so far.
        witnesses: Some of the first hits. They stay in every self-tuned fit, so that a proposal
            cannot leave a region behind without paying for it.
        recent: Hits that await an update, or that the optimizer remembers.
    """

    theta: Array
    state: Any
    dual: Array | None
    phase: str
    turned: bool
    points: int | None
    stage: int = 0
    n: int = 0
    updates: int = 0
    pooled: bool = False
    witnesses: tuple[Hits, ...] = ()
    recent: tuple[Hits, ...] = ()


@dataclass(frozen=True)
class Method:
    """A `Strategy`.

    With given constants it is the published algorithm: every batch is in the estimate. A
    self-tuned one first warms up, on batches that stay out of it.

    Attributes:
        family: As the user gave it; so are `objective` and `optimizer`.
        d: The dimension.
        bound: The family and the objective made ready for the problem. It follows from the rest.
    """

    family: Family
    objective: Objective
    optimizer: Optimizer
    d: int
    bound: tuple[Family, Objective] = field(compare=False, repr=False)

    @cached_property
    def first_theta(self) -> Array:
        """Where θ starts, or an error if `initial` is outside the family."""
        family, given = self.bound[0], self.family.initial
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
    def _freedom(self) -> int:
        return self.bound[0].domain.freedom(self.first_theta)

    @property
    def _published(self) -> bool:
        """Whether every batch counts: the constants are given, or the only one is the batch."""
        optimizer = self.optimizer
        return not optimizer.self_tuned or (optimizer.remembers and optimizer.batch is not None)

    def start(self, lab: Lab) -> Memory:
        theta, outputs = self.first_theta, lab.outputs - lab.ratio
        saddle = getattr(self.objective, "step", None) is not None
        dual = np.full(outputs, 1 / outputs) if saddle else None
        phase = "learning" if self._published else "warm-up"
        memory = Memory(theta, self.optimizer.start(theta), dual, phase, not lab.independent, None)
        points = self._size(memory, lab)
        as_asked = points == _LEAST_BATCH and self.optimizer.batch is None
        return replace(memory, points=None if as_asked else points)

    def plan(self, memory: Memory) -> Plan:
        family, optimizer = self.bound[0], self.optimizer
        weight = optimizer.weight(memory.n + 1)
        if memory.turned and optimizer.weights is None and optimizer.batch is None:
            # A longer low-discrepancy set has less variance for each of its points.
            weight = (memory.points or _LEAST_BATCH) / _LEAST_BATCH
        return Plan(
            memory.stage,
            (family.turned if memory.turned else family.proposal)(memory.theta, self.d),
            points=memory.points,
            keep=0 if memory.phase == "frozen" else memory.points or _MOST_KEPT,
            pooled=memory.pooled,
            weight=weight,
            note="" if self._published else f", out to {first_hits.SCALES[-1]} times as wide",
            parameter=memory.theta,
        )

    def review(self, memory: Memory, review: Review, lab: Lab) -> Memory:
        if memory.phase == "frozen":
            return memory
        if memory.phase == "warm-up":
            memory = self._warm_up(memory, review, lab)
        else:
            memory = replace(self._learn(memory, review, lab), n=memory.n + 1, pooled=True)
        memory = self._frozen_if_due(replace(memory, stage=memory.stage + 1), review, lab)
        return replace(memory, points=self._size(memory, lab))

    def _warm_up(self, memory: Memory, review: Review, lab: Lab) -> Memory:
        """One full step of the optimizer, from a fresh state; then decide whether that will do."""
        hits, level = Hits.of(review.sample), None
        found = len(hits) >= first_hits.ENOUGH
        if not found:
            level = first_hits.next_level(review.sample)
            # Look again after each doubling of the effort, as long as nothing has been found.
            due = not memory.witnesses and memory.stage & (memory.stage + 1) == 0
            if due and (level is None or (self.d <= _MOST_WIDENED and memory.stage == 0)):
                wide = first_hits.widen(lab, max(len(review.sample), _LEAST_BATCH))
                hits = Hits.join([hits, wide]) if wide else hits
        settled = False
        if level and len(hits) < first_hits.ENOUGH:
            parts: tuple[Hits, ...] = (level,)
        else:
            memory, parts = self._kept(memory, hits, lab)
        loss = self._loss(Hits.join(parts), memory, review, lab, 1)
        if not loss.is_blank:
            theta = self.optimizer.update(memory.theta, memory.state, loss)[0]
            theta = self._checked(theta, memory.theta)
            steady = loss.value(memory.theta) - loss.value(theta) < _SETTLED
            settled = found and steady and not review.doubtful
            memory = self._after_update(memory, theta, self.optimizer.start(theta))
        # With the goal met or the budget half gone, the batch just measured is worth keeping.
        last = (review.hits.any() and not review.needed.any()) or lab.remaining < lab.spent
        if settled or last or (memory.stage >= _MOST_WARM_UPS and memory.witnesses):
            return replace(memory, phase="learning", pooled=bool(last))
        return memory

    def _learn(self, memory: Memory, review: Review, lab: Lab) -> Memory:
        optimizer, n = self.optimizer, memory.updates + 1
        memory, parts = self._kept(memory, Hits.of(review.sample), lab)
        if optimizer.self_tuned and sum(map(len, memory.recent or parts)) < first_hits.ENOUGH:
            return memory
        loss = self._loss(Hits.join(parts), memory, review, lab, n)
        if optimizer.self_tuned and loss.is_blank:
            return memory
        theta, state = optimizer.update(memory.theta, memory.state, loss)
        memory = self._after_update(memory, self._checked(theta, memory.theta), state)
        return replace(memory, updates=n, dual=self._climbed(memory.dual, loss, len(review.sample)))

    def _kept(self, memory: Memory, hits: Hits, lab: Lab) -> tuple[Memory, tuple[Hits, ...]]:
        """The memory with a new batch, and all the points to fit on."""
        most = min(max(2**14, 64 * self._freedom), _MOST_KEPT // (self.d + lab.outputs))
        recent = (*memory.recent, hits)
        if len(recent) > 16:
            recent = (Hits.join(recent).thinned(most),)
        while len(recent) > 1 and sum(map(len, recent)) > most:
            recent = recent[1:]
        parts = (*memory.witnesses, *recent)
        if memory.phase == "warm-up" and not memory.witnesses and len(hits) >= 4:
            return replace(memory, witnesses=(hits.thinned(_WITNESSES),), recent=()), parts
        return replace(memory, recent=recent), parts

    def _after_update(self, memory: Memory, theta: Array, state: Any) -> Memory:
        recent = memory.recent if self.optimizer.remembers else ()
        return replace(memory, theta=theta, state=state, recent=recent)

    def _loss(self, hits: Hits, memory: Memory, review: Review, lab: Lab, n: int) -> Loss:
        family, objective = self.bound

        def redraw(theta: Array | None, size: int | None) -> Loss:
            size = min(size or len(review.sample), lab.remaining)
            proposal = Chain(self.d) if theta is None else family.proposal(theta, self.d)
            sample = lab.sample(proposal, size) if size else review.sample.take(slice(0))
            return self._loss(Hits.of(sample), memory, review, lab, n)

        if lab.ratio:
            hits = _residuals(hits, review.mean, guarded=self.optimizer.self_tuned)
        options = {"n": n, "dual": memory.dual, "scale_free": self.optimizer.self_tuned}
        return Loss.of(hits, memory.theta, family, objective, redraw=redraw, **options)  # type: ignore[arg-type]

    def _checked(self, theta: Any, old: Array) -> Array:
        theta = np.asarray(theta, dtype=float)
        if theta.shape != old.shape or not (abs(theta) < 1e100).all():
            raise ParameterError(
                f"{type(self.optimizer).__name__} took θ to {theta!r}, which is not {old.size} "
                "finite numbers. Give a smaller step or none, or give the family bounds."
            )
        return self.bound[0].domain.project(theta)

    def _climbed(self, dual: Array | None, loss: Loss, size: int) -> Array | None:
        """The multipliers after a step up the outputs' sample variances."""
        objective, optimizer = self.bound[1], self.optimizer
        if dual is None or loss.is_blank or size < 2:
            return dual
        assert isinstance(objective, Minimax) and objective.step and isinstance(optimizer, Mirror)
        variances = np.exp(np.minimum(objective.log_variances(*loss.moments), 300))
        step = objective.step / loss.n**0.5 * size / (size - 1) * variances
        return optimizer.move(Simplex(), dual, -step)

    def _frozen_if_due(self, memory: Memory, review: Review, lab: Lab) -> Memory:
        optimizer = self.optimizer
        frozen = replace(memory, phase="frozen", state=(), witnesses=(), recent=())
        if optimizer.freeze_after is not None:
            due = lab.spent >= optimizer.freeze_after
            return replace(frozen, pooled=False) if due else memory
        # Learning has little left to give, and low-discrepancy points gain from one long stage.
        enough = max(2**15, 128 * self._freedom) * (1 if memory.turned else 8)
        if (
            optimizer.batch
            or memory.phase != "learning"
            or review.doubtful
            or review.count < enough
        ):
            return memory
        far = memory.turned and review.excess > 4 and lab.remaining > 4 * lab.spent
        return replace(frozen, pooled=memory.pooled and not far)

    def _size(self, memory: Memory, lab: Lab) -> int:
        """Evaluations in the next batch."""
        optimizer, least = self.optimizer, max(_LEAST_BATCH, 8 * self._freedom)
        if memory.phase == "frozen":
            size = max(lab.spent, least)
        elif optimizer.batch and memory.phase == "learning":
            size = optimizer.batch
        else:
            doubling = memory.turned and memory.phase == "learning"
            size = max(
                min(least, lab.remaining // 8), _LEAST_BATCH, lab.spent // (8 - 7 * doubling)
            )
        if memory.phase != "frozen" and optimizer.freeze_after:
            size = min(size, optimizer.freeze_after - lab.spent)
        size = max(min(size, lab.remaining or size), 1)
        return 1 << (size.bit_length() - 1) if memory.turned and not optimizer.batch else size


def _residuals(hits: Hits, mean: Array, *, guarded: bool) -> Hits:
    """The outputs whose variances are those of the ratios: (g − Î)·w.

    Where g is near Î the denominator still needs points, so a guarded fit pads each residual.
    """
    sample = hits.sample
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(mean[:-1] / mean[-1], posinf=0.0, neginf=0.0)
    values = sample.values[:-1] - ratios[:, None]
    if guarded and len(sample):
        logs = sample.log_factor + sample.log_weight
        weights = np.exp(logs - logs.max())
        pad = _DENOMINATOR * abs(values) @ (weights / weights.sum())
        values = np.copysign(np.hypot(values, np.where(pad > 0, pad, 1.0)[:, None]), values)
    return replace(hits, sample=replace(sample, values=values))
