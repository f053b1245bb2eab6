"""One coordinate's law given the earlier ones: a few terms for its location and for its scale.

Throughout, `least` is the log-likelihood that a term must add for each point.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtr

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.proposals.triangular import Conditional, monomials, pooling, precision_at

# A location has at most so many terms, a scale so many, and products take so many parents.
_TERMS, _SCALE_TERMS, _PARENTS = 16, 4, 4
# Location and scale are fitted in turn up to so many times, the latter by so many steps.
_TURNS, _SCORING = 8, 3
# Pooled terms are much alike, so their coefficients have a normal prior: its precision, in `least`.
_RIDGE = 0.1
# Shapes are fitted at these normal scores, among these skews and powers.
_SCORES = np.linspace(-2.4, 2.4, 9)
_SHAPES = np.array(np.meshgrid(np.linspace(-1, 1, 21), 1.1 ** np.arange(10))).reshape(2, -1)


def fit_conditional(rows: Array, y: Array, weights: Array, least: float) -> Conditional:
    """Of y given some standardized rows."""
    simple = _candidates(len(rows), [], False)[:, :3]
    features, scaled, floor, scale = monomials(rows, simple), [0], 0.0, np.zeros(1)
    parents, score = list[int](), -np.inf
    for turn in range(_TURNS):
        precision = precision_at(floor, logs := scale @ features[scaled])
        terms = _candidates(len(rows), parents, floor > 0)
        x = monomials(rows, terms[:, :3])
        if floor:
            pooled = np.flatnonzero(terms[:, 3])
            x[pooled] *= pooling(floor / precision)[terms[pooled, 3]]
        means = [0, *(j for j in parents if floor and j not in simple[scaled, 0])]
        chosen, location = _location(x, y, weights, precision, least, terms, means)
        fitted = Conditional(terms[chosen], location, simple[scaled], scale, floor, np.zeros(4))
        residual = (y - location @ x[chosen]) * np.sqrt(precision)
        variance = residual**2 @ weights + 1e-17
        before, score = score, float(np.log(precision / variance) @ weights) / 2
        if turn == _TURNS - 1 or (turn > 1 and score < before + least / 4):
            break
        # The working response of the polynomial, which counts only where it outweighs the floor.
        clear = residual if turn else _robust(x[chosen], residual, weights)
        sizes, share = log_sizes(clear / np.sqrt(variance)), (1 - floor / precision).clip(1e-3)
        working = logs - np.log(variance) - (sizes - sizes @ weights) / share
        # The floor bends the log of a scale already, and a square would mislead down a neck.
        allowed = (simple[:, 1] == 0) | ~np.isin(simple[:, 0], simple[scaled, 0])
        allowed[scaled] = True
        offered = features * allowed[:, None]
        scaled, scale = _selected(offered, working, weights, share**2, least, scaled, _SCALE_TERMS)
        floor, scale = _precision(features[scaled], scale, floor, clear**2 / precision, weights)
        named = dict.fromkeys([*simple[scaled, 0], *terms[chosen, :3].ravel()])
        known, parents = set(parents), [int(j) for j in named if j][:_PARENTS]
        if len(scaled) == len(fitted.scale_terms) == 1 and set(parents) == known:
            break
    return replace(fitted, shape=_shape(residual, weights, least))


def log_sizes(residuals: Array) -> Array:
    """log e², which shows a scale of any range. Its noise is less without the smallest values."""
    return np.log(residuals**2 + 1e-6)


def _candidates(count: int, parents: list[int], pooled: bool) -> Indices:
    """Of `count` rows, 1, each row and its square; of the parents, products and pooled terms."""
    terms = [(j, 0, 0, 0) for j in range(count)] + [(j, j, 0, 0) for j in range(1, count)]
    terms += [(i, j, 0 if i != j else j, 0) for i, j in combinations_with_replacement(parents, 2)]
    terms += [(j, 0, 0, k) for j in (0, *parents) for k in (1, 2) if pooled]
    return np.array(terms)


def _location(
    x: Array,
    y: Array,
    weights: Array,
    precision: Array,
    least: float,
    terms: Indices,
    means: list[int],
) -> tuple[list[int], Array]:
    """From the terms of a centred hierarchy in its `means`, or from those of a non-centred one.

    Singly those are much alike, but only all of them hold in a neck.
    """
    pooled, own = terms[:, 3] > 0, np.isin(terms[:, 0], means) & (terms[:, 1] == 0)
    prior = np.sqrt(_RIDGE * least) * np.eye(len(terms))[:, pooled]
    fits = []
    for kind in (2, 1) if pooled.any() else (0,):
        first = np.flatnonzero(own & np.isin(terms[:, 3], (0, kind))).tolist()
        chosen, location = _selected(x, y, weights, precision, least, first, _TERMS, prior)
        variance = (y - location @ x[chosen]) ** 2 @ (weights * precision) + 1e-300
        fits.append((np.log(variance) / 2 + least * len(chosen), chosen, location))
    return min(fits, key=lambda fit: fit[0])[1:]


def _selected(
    x: Array,
    y: Array,
    weights: Array,
    precision: Array,
    least: float,
    first: list[int],
    most: int,
    prior: Array | None = None,
) -> tuple[list[int], Array]:
    """The `first` rows of x, and more that explain y by forward selection; and coefficients.

    The columns of a `prior` are further points, at which y is 0.
    """
    root = np.sqrt(weights * precision)
    x, y = x * root, y * root
    if prior is not None and prior.size:
        x, y = np.hstack([x, prior]), np.append(y, np.zeros(prior.shape[1]))
    squares = np.einsum("ij,ij->i", x, x)
    left, along, basis = squares.copy(), x @ y, np.empty((most, len(y)))
    chosen, parts, columns, (k, *waiting) = [], [], [], first
    for m in range(most):
        new = x[k] - (basis[:m] @ x[k]) @ basis[:m]
        new -= (basis[:m] @ new) @ basis[:m]
        basis[m] = new = new / np.sqrt(new @ new)
        # A few points of high leverage prove nothing, so the test takes its variance from them.
        votes = new * y
        if k not in first and votes.sum() ** 2 * (weights @ weights) < 2 * least * votes @ votes:
            break
        chosen.append(k)
        parts.append(votes.sum())
        columns.append(x @ new)
        y, left, along = y - parts[m] * new, left - columns[m] ** 2, along - parts[m] * columns[m]
        gains = along**2 / np.where(left > 1e-13 * squares, left, np.inf)
        if waiting := [j for j in waiting if left[j] > 1e-9 * squares[j]]:
            k = waiting.pop(0)
        elif gains[k := int(gains.argmax())] <= -np.expm1(-2 * least) * (y @ y) + 1e-300:
            break
    return chosen, np.linalg.solve(np.triu(np.array(columns)[:, chosen]), parts)


def _robust(x: Array, residual: Array, weights: Array) -> Array:
    """After steps toward least absolute errors, or a funnel's mouth would hide its neck."""
    for _ in range(_SCORING):
        weighed = x * (weights / (abs(residual) + abs(residual) @ weights / 100 + 1e-17))
        residual = residual - np.linalg.lstsq(weighed @ x.T, weighed @ residual)[0] @ x
    return residual


def _precision(
    x: Array, guess: Array, floor: float, squares: Array, weights: Array
) -> tuple[float, Array]:
    """The floor and the coefficients that make squared residuals likeliest, by Fisher's scoring."""
    if len(x) == 1:
        return 0.0, -np.log([squares @ weights + 1e-17])
    logs, squares = guess @ x, squares + 1e-17
    # The floor starts among the precisions, and stays near them: far below, it could not rise.
    spread = float(np.sqrt((logs - logs @ weights) ** 2 @ weights))
    low = logs @ weights - spread - 1
    theta = np.append(guess, np.log(floor) if floor else low + min(spread, 1))
    for _ in range(_SCORING):
        precision = precision_at(floor := np.exp(theta[-1]), theta[:-1] @ x)
        theta[[0, -1]] -= np.log(level := squares * precision @ weights)
        slopes = np.vstack([x * (1 - floor / precision), floor / precision])
        information = (slopes * weights) @ slopes.T + 1e-3 * np.eye(len(theta))
        step = np.linalg.solve(information, slopes @ (weights * (1 - squares * precision / level)))
        theta += step / max(abs(step).max() / 1.5, 1)
        theta[-1] = max(theta[-1], low - 2 * spread)
    return float(np.exp(theta[-1])), theta[:-1]


def _shape(residual: Array, weights: Array, least: float) -> Array:
    """By weighted least squares on quantiles, if those are clearly not a normal law's."""
    order, p = np.argsort(residual), ndtr(_SCORES)
    quantiles = np.interp(p, weights[order].cumsum() - weights[order] / 2, residual[order])
    curves = np.sinh(_SHAPES[0, :, None] + _SHAPES[1, :, None] * np.arcsinh(_SCORES))
    w = np.exp(-(_SCORES**2) / 4)
    w /= w.sum()
    centred, target = curves - (curves @ w)[:, None], quantiles - quantiles @ w
    slopes = centred @ (w * target) / (centred**2 @ w)
    misfits = (target - slopes[:, None] * centred) ** 2 @ w
    k, normal = misfits.argmin(), abs(_SHAPES - [[0], [1]]).sum(0).argmin()
    if misfits[normal] - misfits[k] <= 2 * least * slopes[normal] ** 2 or slopes[k] <= 0:
        return np.array([0, np.sqrt(residual**2 @ weights + 1e-17), 0, 1])
    return np.array([quantiles @ w - slopes[k] * (curves[k] @ w), slopes[k], *_SHAPES[:, k]])
