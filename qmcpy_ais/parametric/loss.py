"""A loss is an objective as some evaluated points estimate it, for every θ at once."""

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

# A point from an earlier, worse proposal may stand for several points of the present proposal. This
# is the log of the largest such number.
_LOG_MOST_COPIES = 2.0
# The largest log of a point's weight in a gradient. It keeps the weight and its square finite.
_LOG_MOST_WEIGHT = 300
# The most times that a line search halves its step, and the most times that it doubles the step.
_MOST_LINE_STEPS = 60

Redraw = Callable[[Array | None, int | None], "Loss"]


@dataclass(frozen=True, eq=False)
class Loss:
    r"""A loss is what an optimizer sees of a batch.

    For a self-tuned optimizer the loss is the log of the objective, which is free of the
    integrand's scale. Its weights are tempered until enough points carry them. For an optimizer
    with given constants, `gradient` is the unbiased gradient of the objective itself, as the papers
    have it.

    Attributes:
        family: The family, bound to the measure.
        n: The number of this update, from 1.
        redraw: `redraw(theta, size)` is the loss on new points, which count as evaluations and
            stay out of the estimate. A `theta` of `None` draws from the measure itself, and a
            `size` of `None` draws as many points as a batch has.
    """

    family: Family
    n: int
    redraw: Redraw
    _objective: Objective
    _dual: Array | None  # the outputs' multipliers, in a saddle-point method
    _scale_free: bool  # whether the loss is the log of the objective
    _points: Array  # the family's features of the hits
    # The moments are kept at one θ, the anchor. Those at any other θ follow by reweighting.
    _anchor: Array  # log q/φ of each point at the anchor
    _log_shares: Array  # each point's share in each output's moment; shape (outputs, points)
    _log_moments: Array  # for each output
    _log_means: Array  # log |E f| for each output
    _drawn: float  # the number of points among which the hits were found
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
        """Return the loss on some hits, whichever proposals drew them, with its anchor at θ."""
        sample = hits.sample
        points = family.features(sample.z)
        anchor = family.log_ratio(theta, points)
        log_weight = sample.log_weight
        if scale_free:
            log_weight = np.minimum(log_weight, _LOG_MOST_COPIES - anchor)
        log_sizes = sample.log_sizes()
        log_drawn = np.log(max(hits.drawn, 1))
        # These are the logs of each point's term in the mean of |f|, and in the objective's moment.
        mean_terms = log_sizes + log_weight
        moment_terms = mean_terms + log_sizes - anchor if objective.order == 2 else mean_terms
        log_totals, log_shares = _log_parts(moment_terms)
        log_sums, log_parts = _log_parts(mean_terms)
        with np.errstate(divide="ignore"):  # values of both signs may cancel
            log_sums += np.log(abs((np.sign(sample.values) * np.exp(log_parts)).sum(1)))
        loss = cls(
            family=family,
            n=n,
            redraw=redraw,
            _objective=objective,
            _dual=dual,
            _scale_free=scale_free,
            _points=points,
            _anchor=anchor,
            _log_shares=log_shares,
            _log_moments=log_totals - log_drawn,
            _log_means=log_sums - log_drawn,
            _drawn=hits.drawn,
        )
        return loss._temper(theta) if scale_free and not loss.is_blank else loss

    @property
    def is_blank(self) -> bool:
        """Tell whether the integrand was 0 at every point, so that there is nothing to learn."""
        return not (self._log_moments > -np.inf).any()

    @property
    def is_ample(self) -> bool:
        """Tell whether enough points carry the weight for the minimum to be taken as it is."""
        return not (self._tempered or self.is_blank)

    def value(self, theta: Array) -> float:
        """Return the log of the objective, less a constant. It is inf outside the family."""
        with np.errstate(all="ignore"):
            log_moments = self._at(theta)[0]
        if not (log_moments < np.inf).all():
            return np.inf
        return self._objective.combine(log_moments, self._log_means)[0]

    def gradient(self, theta: Array) -> Array:
        """Return the gradient of the loss in θ."""
        if self.is_blank:
            return np.zeros_like(theta)
        return -self.family.total_score(theta, self._points, self._weights(theta))

    def newton(self, theta: Array) -> Array:
        """Return a step toward the minimum, with the family's information for the Hessian."""
        return self._toward(theta, self._weights(theta))

    def mean_square(self, theta: Array) -> float:
        """Return the mean squared length of the gradients that single points give."""
        terms = self.family.score(theta, self._points) * self._weights(theta)[:, None]
        return float(self._drawn * (terms**2).sum())

    @property
    def moments(self) -> tuple[Array, Array]:
        """These are each output's log moment at the batch's θ, and the log of its absolute mean."""
        return self._log_moments, self._log_means

    def signal(self, theta: Array, block: slice = slice(None)) -> float:
        """Return the share, from 0 to 1, of a step in the entries `block` of θ that is not noise.

        The points are dealt into two halves, and the share says how far the steps of the halves
        agree.
        """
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
        """Return the family's Newton step for the points under some weights of any sum."""
        return self.family.toward(theta, self._points, weights / weights.sum())

    def _at(self, theta: Array) -> tuple[Array, Array]:
        """Return each output's log moment at θ, and the log of each point's share in its slope."""
        change = self._anchor - self.family.log_ratio(theta, self._points)
        if self._objective.order == 1:
            return self._log_moments + self._shares @ change, self._log_shares
        growth, log_shares = _log_parts(self._log_shares + change)
        return self._log_moments + growth, log_shares

    @cached_property
    def _shares(self) -> Array:
        return np.exp(self._log_shares)

    def _weights(self, theta: Array) -> Array:
        """Return the weights under which the gradient is minus the sum of the points' scores."""
        log_moments, log_shares = self._at(theta)
        if self._scale_free:
            return self._objective.combine(log_moments, self._log_means)[1] @ np.exp(log_shares)
        if self._objective.order != 2:
            log_moments = self._log_moments  # the weights of a cross-entropy do not depend on θ
        log_factors = self._objective.log_factors(log_moments, self._log_means, self._dual)
        log_weights = log_shares + (log_factors + log_moments)[:, None]
        return np.exp(np.minimum(log_weights, _LOG_MOST_WEIGHT)).sum(0)

    def _temper(self, theta: Array) -> "Loss":
        """Raise the weights to the largest power up to 1 that leaves enough effective points."""
        factors = self._objective.combine(self._log_moments, self._log_means)[1]
        with np.errstate(divide="ignore"):
            logs = log_sum_exp(self._log_shares + np.log(factors)[:, None])
        seen = logs > -np.inf
        logs = logs[seen] - logs.max()
        enough = ample(self.family.domain.freedom(theta))
        if effective_size(normalized(logs)) >= enough:
            return self
        _, power = tempered(logs, min(enough, logs.size / 3))
        lift = np.zeros(seen.size)
        lift[seen] = (power - 1) * logs
        return replace(self, _log_shares=_log_parts(self._log_shares + lift)[1], _tempered=True)


def _log_parts(logs: Array) -> tuple[Array, Array]:
    """Return the log of each row's sum and of each entry's share in it, given the entries' logs."""
    if not logs.size:
        return np.full(len(logs), -np.inf), logs
    totals = log_sum_exp(logs, axis=1)
    return totals, logs - np.where(totals == -np.inf, 0.0, totals)[:, None]


def line_search(loss: Loss, path: Callable[[float], Array], t: float) -> float:
    """Return a `t ≥ 0` that all but minimizes the loss along a path. The given `t` is a guess."""

    def along(t: float) -> float:
        return loss.value(path(t))

    at_start = along(0)
    at_t = along(t)
    at_double = None  # the loss at 2t, if it is known
    # Halve the step until it gains.
    for _ in range(_MOST_LINE_STEPS):
        if at_t < at_start:
            break
        at_double = at_t
        t = t / 2
        at_t = along(t)
    else:
        return 0.0
    # Double the step while that gains more.
    previous, at_previous = 0.0, at_start
    for _ in range(_MOST_LINE_STEPS):
        if at_double is None:
            at_double = along(2 * t)
        if not at_double < at_t:
            break
        previous, at_previous = t, at_t
        t, at_t = 2 * t, at_double
        at_double = None
    if at_double is None or at_double == np.inf:
        return t
    # Try the vertex of the parabola through the three points that enclose the minimum.
    fall = (at_t - at_previous) / (t - previous)
    rise = (at_double - at_t) / t
    vertex = (previous + t) / 2 - fall * (2 * t - previous) / (2 * (rise - fall))
    return vertex if along(vertex) < at_t else t
