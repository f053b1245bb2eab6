"""An objective as some evaluated points estimate it, for every θ at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.sample import Hits
from qmcpy_ais.estimation.weights import effective_size, normalized, tempered
from qmcpy_ais.parametric.families.base import Family, ample
from qmcpy_ais.parametric.objectives import Objective
from qmcpy_ais.proposals.base import log_sum_exp

# The log of how many of the present proposal's points one from a worse proposal may stand for.
_LOG_MOST_COPIES = 2.0

Redraw = Callable[[Array | None, int | None], "Loss"]


@dataclass(frozen=True, eq=False)
class Loss:
    r"""What an optimizer sees of a batch.

    For a self-tuned optimizer this is the log of the objective, which is free of the integrand's
    scale, with weights tempered until enough points carry them. For one with given constants
    `gradient` is the unbiased gradient of the objective itself, as the papers have it.

    Attributes:
        family: The family, bound to the measure.
        n: The number of this update, from 1.
        redraw: `redraw(theta, size)` is the loss on new points, which count as evaluations and
            stay out of the estimate. `None` means the measure itself, and the size of a batch.
    """

    family: Family
    n: int
    redraw: Redraw
    _objective: Objective
    _dual: Array | None
    _scale_free: bool
    # Each output's moment at one θ, the anchor, and each point's share of it.
    _points: Array
    _anchor: Array
    _log_shares: Array
    _log_moments: Array
    _log_means: Array
    _drawn: float
    _tempered: bool = False

    @classmethod
    def of(
        cls,
        hits: Hits,
        theta: Array,
        family: Family,
        objective: Objective,
        *,
        redraw: Redraw,
        n: int = 1,
        dual: Array | None = None,
        scale_free: bool = True,
    ) -> "Loss":
        """The loss on some points, whichever proposals drew them, with its anchor at θ."""
        sample, points = hits.sample, family.features(hits.sample.z)
        anchor = family.log_ratio(theta, points)
        log_weight = sample.log_weight
        if scale_free:
            log_weight = np.minimum(log_weight, _LOG_MOST_COPIES - anchor)
        sizes, log_drawn = sample.log_sizes(), np.log(max(hits.drawn, 1))
        first = sizes + log_weight
        terms = first + sizes - anchor if objective.order == 2 else first
        log_totals, log_shares = _log_parts(terms)
        log_means, parts = _log_parts(first)
        with np.errstate(divide="ignore"):
            log_means += np.log(abs((np.sign(sample.values) * np.exp(parts)).sum(1)))
        moments = (log_totals - log_drawn, log_means - log_drawn, hits.drawn)
        loss = cls(
            family, n, redraw, objective, dual, scale_free, points, anchor, log_shares, *moments
        )
        return loss._temper(theta) if scale_free and not loss.is_blank else loss

    @property
    def is_blank(self) -> bool:
        """Whether the integrand was 0 at every point, so that there is nothing to learn."""
        return not (self._log_moments > -np.inf).any()

    @property
    def is_ample(self) -> bool:
        """Whether enough points carry the weight for its minimum to be taken as it is."""
        return not (self._tempered or self.is_blank)

    def value(self, theta: Array) -> float:
        """The log of the objective, less a constant; inf outside the family."""
        with np.errstate(all="ignore"):
            log_moments = self._at(theta)[0]
        if not (log_moments < np.inf).all():
            return np.inf
        return self._objective.combine(log_moments, self._log_means)[0]

    def gradient(self, theta: Array) -> Array:
        """The gradient in θ."""
        if self.is_blank:
            return np.zeros_like(theta)
        return -self.family.total_score(theta, self._points, self._weights(theta))

    def newton(self, theta: Array) -> Array:
        """A step toward the minimum, with the family's information in place of the Hessian."""
        return self._toward(theta, self._weights(theta))

    def mean_square(self, theta: Array) -> float:
        """The mean of the squared gradients of single points."""
        terms = self.family.score(theta, self._points) * self._weights(theta)[:, None]
        return float(self._drawn * (terms**2).sum())

    @property
    def moments(self) -> tuple[Array, Array]:
        """Each output's log moment at the θ of the batch, and the log of its absolute mean."""
        return self._log_moments, self._log_means

    def signal(self, theta: Array, block: slice = slice(None)) -> float:
        """The share of a step in `block` that is not noise: how far two halves of it agree."""
        weights = self._weights(theta)
        first = np.zeros_like(weights)
        ranked = np.argsort(-weights, kind="stable")
        first[ranked[::2]] = weights[ranked[::2]]
        halves = first, weights - first
        if not halves[1].any():
            return 0.0
        steps = [self._toward(theta, half)[block] for half in halves]
        slopes = [self.family.total_score(theta, self._points, half)[block] for half in halves]
        across = float(steps[0] @ slopes[1] + steps[1] @ slopes[0])
        within = float(steps[0] @ slopes[0] + steps[1] @ slopes[1])
        return min(2 * across / (across + within), 1.0) if across > 0 and within > 0 else 0.0

    def _toward(self, theta: Array, weights: Array) -> Array:
        return self.family.toward(theta, self._points, weights / weights.sum())

    def _at(self, theta: Array) -> tuple[Array, Array]:
        """Each output's log moment at θ, and the log of each point's share in its derivative."""
        change = self._anchor - self.family.log_ratio(theta, self._points)
        if self._objective.order == 1:
            return self._log_moments + self._shares @ change, self._log_shares
        growth, log_shares = _log_parts(self._log_shares + change)
        return self._log_moments + growth, log_shares

    @cached_property
    def _shares(self) -> Array:
        return np.exp(self._log_shares)

    def _weights(self, theta: Array) -> Array:
        """Weights under which the gradient is minus the sum of the scores."""
        log_moments, log_shares = self._at(theta)
        if self._scale_free:
            return self._objective.combine(log_moments, self._log_means)[1] @ np.exp(log_shares)
        log_moments = log_moments if self._objective.order == 2 else self._log_moments
        factors = self._objective.log_factors(log_moments, self._log_means, self._dual)
        return np.exp(np.minimum(log_shares + (factors + log_moments)[:, None], 300)).sum(0)

    def _temper(self, theta: Array) -> "Loss":
        """With the weights raised to the largest power that leaves enough of them."""
        factors = self._objective.combine(self._log_moments, self._log_means)[1]
        with np.errstate(divide="ignore"):
            logs = log_sum_exp(self._log_shares + np.log(factors)[:, None])
        seen = logs > -np.inf
        logs = logs[seen] - logs.max()
        enough = ample(self.family.domain.freedom(theta))
        if effective_size(normalized(logs)) >= enough:
            return self
        lift = np.zeros(seen.size)
        lift[seen] = (tempered(logs, min(enough, logs.size / 3))[1] - 1) * logs
        return replace(self, _log_shares=_log_parts(self._log_shares + lift)[1], _tempered=True)


def _log_parts(logs: Array) -> tuple[Array, Array]:
    """The log of each row's sum, and of each entry's share in it."""
    if not logs.size:
        return np.full(len(logs), -np.inf), logs
    totals = log_sum_exp(logs, axis=1)
    return totals, logs - np.where(totals == -np.inf, 0.0, totals)[:, None]


def line_search(loss: Loss, path: Callable[[float], Array], t: float) -> float:
    """A `t ≥ 0` that all but minimizes the loss along a path, starting from a guess."""

    def along(t: float) -> float:
        return loss.value(path(t))

    here, there = along(0), along(t)
    beyond = None
    for _ in range(60):
        if there < here:
            break
        t, beyond = t / 2, there
        there = along(t)
    else:
        return 0.0
    before = (0.0, here)
    for _ in range(60):
        beyond = along(2 * t) if beyond is None else beyond
        if not beyond < there:
            break
        before, t, there, beyond = (t, there), 2 * t, beyond, None
    if beyond is None or beyond == np.inf:
        return t
    # The vertex of the parabola through the three points that hold the minimum.
    fall, rise = (there - before[1]) / (t - before[0]), (beyond - there) / t
    vertex = (before[0] + t) / 2 - fall * (2 * t - before[0]) / (2 * (rise - fall))
    return vertex if along(vertex) < there else t
