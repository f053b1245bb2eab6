"""The course of a run, block by block."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import as_index
from qmcpy_ais.plots.canvas import INK, SHADE, STYLES, finish, panels, remark, span_counts
from qmcpy_ais.plots.sources import AdaptiveResult, Iterates, check_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Blocks get no marks if there are more than this number, since the marks would cover the curve. New
# proposals have larger marks, and half this limit.
_MOST_MARKS = 24
# The most characters in a line of a proposal's name beside an axis.
_NAME_WIDTH = 16


def convergence(
    data: AdaptiveResult,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    *,
    output: int | None = None,
) -> Axes | np.ndarray:
    """Draw the estimate within its interval, and the error bar against the tolerance.

    Both are drawn against all evaluations so far, pilots included. `data.plot()` calls this.

    Args:
        data: The result of an adaptive criterion.
        ax: Two axes, for the estimate and the error; or one, for the error alone.
        output: Which of several solutions to draw, as an index into `data.solution.flat`. By
            default it is the one that ended farthest from its tolerance.

    Returns:
        An array of the two axes, or the one that was given.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> from matplotlib.figure import Figure
        >>> _, data = qa.CubQMCAdaptiveIS(qp.Keister(qp.DigitalNetB2(3, seed=7))).integrate()
        >>> [ax.get_ylabel() for ax in convergence(data, Figure().subplots(2))]
        ['estimate', 'error']
    """
    n = _evaluations(data)
    index, name = _choose(data, output)
    solution, low, high = (
        _column(data, key)[:, index] for key in ("solution", "bound_low", "bound_high")
    )
    # An interval of no width around 0 says only that nothing was hit.
    known = np.isfinite(low) & np.isfinite(high) & ((low != 0) | (high != 0))
    low, high = np.where(known, low, np.nan), np.where(known, high, np.nan)
    level = f"{100 * (1 - data._job.goal.alpha):g}%"
    axes = panels(ax, 2)
    for each in axes:
        span_counts(each, n)
    if len(axes) == 2:
        _draw_estimate(axes[0], n, solution, low, high, level)
        finish(axes[0], "evaluations", f"estimate{name}")
    _draw_error(axes[-1], data, np.maximum(high - solution, solution - low), index, level)
    finish(axes[-1], "evaluations", f"error{name}")
    return np.array(axes) if len(axes) == 2 else axes[0]


def _evaluations(data: Any) -> Array:
    """Return the run's count of evaluations at the end of each block."""
    check_result(data, "history to draw")
    return np.array(data.history.get("n_total", []), dtype=float)


def _column(data: AdaptiveResult, key: str) -> Array:
    """Return one field of the run's history, shape `(blocks, solutions)`."""
    return np.reshape(list(data.history.get(key, [])), (-1, np.size(data.solution)))


def _choose(data: AdaptiveResult, output: int | None) -> tuple[int, str]:
    """Return the flat index of the solution to draw, and the words that name it in a label."""
    size = np.size(data.solution)
    tolerance = data._job.goal.tolerance
    if output is not None:
        index = as_index("output", output, size)
    else:
        ends = np.array([data.solution, data.comb_bound_low, data.comb_bound_high])
        gauge = data.comb_bound_diff if tolerance.is_zero else tolerance.excess(*ends)
        index = int(np.argmax(gauge))
    place = ", ".join(map(str, np.unravel_index(index, np.shape(data.solution))))
    return index, f" of solution[{place}]" if size > 1 else ""


def _marker(n: Array) -> str:
    """Return the marker for a curve over the counts `n`: none if there are too many."""
    return "o" if len(n) <= _MOST_MARKS else ""


def _draw_estimate(ax: Any, n: Array, solution: Array, low: Array, high: Array, level: str) -> None:
    """Draw the estimate after each block, within the band of its interval."""
    if not np.isfinite(solution).any():
        return remark(ax, "no estimate yet")
    ax.plot(n, solution, color=INK, marker=_marker(n), markersize=4, label="estimate")
    if np.isfinite(low).any():
        ax.fill_between(n, low, high, color=SHADE, label=f"{level} interval")
        if len(n) <= _MOST_MARKS:  # a band over a single block has no width
            ax.vlines(n, low, high, color="0.5", linewidth=1, zorder=1.5)


def _draw_error(ax: Any, data: AdaptiveResult, error: Array, index: int, level: str) -> None:
    """Draw the error bar after each block, the tolerance, and a mark for each new proposal."""
    if not (error > 0).any():
        zeros = len(error) and not _column(data, "solution")[:, index].any()
        return remark(ax, "only zeros, so no error bar" if zeros else "no error bar yet")
    n = _evaluations(data)
    error = np.where(error > 0, error, np.nan)
    ax.set_yscale("log")
    ax.plot(n, error, color=INK, marker=_marker(n), markersize=4, label=f"{level} error bar")
    allowed = np.ravel(data._job.goal.tolerance.at(np.asarray(data.solution)))[index]
    if allowed > 0:
        ax.plot(ax.get_xlim(), [allowed] * 2, **STYLES[1], label="tolerance")
    fresh = np.flatnonzero(np.diff(data.history.stage)) + 1
    if 0 < fresh.size <= _MOST_MARKS / 2:
        ring = {"markersize": 9, "markerfacecolor": "none", "color": "black"}
        ax.plot(n[fresh], error[fresh], "s", **ring, label="new proposal")


def parameter(data: AdaptiveResult | Iterates, ax: Axes | None = None) -> Axes:
    """Draw the path of the parameter θ, from `data.history.parameter`.

    The components that moved the farthest get lines, and the others a band. Under
    `family="auto"`, θ is the centre of the main region in standard normal space. If θ never left
    0, the plot names the proposals that the run has learned, or says that there were none.

    Args:
        data: The result of an adaptive criterion, or of `ais`.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import qmcpy_ais as qa
        >>> from matplotlib.figure import Figure
        >>> result = qa.ais(lambda u: u.prod(), 2, n=500, lb=-2, ub=2, seed=7)
        >>> parameter(result, Figure().subplots()).get_legend_handles_labels()[1]
        ['θ[0]', 'θ[1]']
    """
    name = ""
    proposals: list[str] = []
    if isinstance(data, Iterates):
        unit = "iteration"
        n = np.arange(1.0, len(data.theta) + 1)
        path = data.theta
    else:
        unit = "evaluations"
        n = _evaluations(data)
        path = np.array(list(data.history.get("parameter", [])))
        proposals = list(data.history.get("proposal", []))
        name = getattr(data._job.strategy.arguments["family"], "_parameter_name", "")
    (ax,) = panels(ax)
    label = name or "parameter θ"
    if not n.size:
        remark(ax, "no block yet")
        return finish(ax, unit, label)
    if path.any():
        _draw_path(ax, n, path, name)
    elif set(proposals) - {"nominal"}:  # a turn or a periodization moves no centre
        _draw_proposals(ax, n, proposals)
        label = "proposal"
    else:
        remark(ax, "nothing was learned:\nevery block sampled the integrand as given")
    span_counts(ax, n)
    return finish(ax, unit, label)


def _draw_path(ax: Any, n: Array, path: Array, name: str) -> None:
    """Draw the components of θ that are not 0 throughout. A `name` is that of the only one."""
    # Of components that moved alike, as when a run starts at its goal, the largest comes first.
    order = np.lexsort((-abs(path).max(0), -abs(path[-1] - path[0])))
    order = order[path[:, order].any(0)]
    marker = _marker(n)
    for j, style in zip(np.sort(order[: len(STYLES)]), STYLES, strict=False):
        ax.plot(n, path[:, j], **style, marker=marker, markersize=3, label=name or f"θ[{j}]")
    rest = path[:, order[len(STYLES) :]]
    if rest.size:
        label = f"the other {rest.shape[1]}"
        ax.fill_between(n, rest.min(1), rest.max(1), color=SHADE, label=label)


def _draw_proposals(ax: Any, n: Array, proposals: list[str]) -> None:
    """Draw which proposal each block has sampled, with a row for each, named in words."""
    names = list(dict.fromkeys(proposals))
    rows = [names.index(each) for each in proposals]
    ax.step(n, rows, **STYLES[0], marker=_marker(n), markersize=3)
    ax.set_yticks(range(len(names)), [textwrap.fill(each, _NAME_WIDTH) for each in names])
    ax.set_ylim(-0.5, len(names) - 0.5)
