"""The course of a run of embedded lattice rules, rule by rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.checks import ParameterError, as_index
from qmcpy_ais.plots.canvas import INK, SHADE, STYLES, finish, panels, remark, span_counts
from qmcpy_ais.plots.sources import EmbeddedResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@quietly
def embedded_rules(
    data: EmbeddedResult,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    *,
    output: int | None = None,
) -> Axes | np.ndarray:
    """Draw each rule's estimate within its bounds, and its errors against the tolerance.

    The errors are the half-width of the bounds, and Sloan and Joe's estimate if the solutions are
    the outputs' own means. `data.plot()` calls this.

    Args:
        data: The result of `CubQMCEmbeddedLattice`.
        ax: Two axes, for the estimate and the errors; or one, for the errors alone.
        output: Which of several solutions to draw, as an index into `data.solution.flat`. By
            default it is the one that ended farthest from its tolerance.

    Returns:
        An array of the two axes, or the one that was given.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> from matplotlib.figure import Figure
        >>> keister = qp.Keister(qa.EmbeddedLattice(3, seed=7))
        >>> _, data = qa.CubQMCEmbeddedLattice(keister, abs_tol=1e-6).integrate()
        >>> embedded_rules(data, Figure().subplots()).get_legend_handles_labels()[1]
        ['heuristic bound', "Sloan and Joe's estimate", 'tolerance']
    """
    if not isinstance(data, EmbeddedResult):
        raise ParameterError(
            f"This {type(data).__name__} has no embedded rules to draw. Give the data of "
            "solution, data = qa.CubQMCEmbeddedLattice(integrand).integrate()."
        )
    index = _worst(data) if output is None else as_index("output", output, np.size(data.solution))
    place = ", ".join(map(str, np.unravel_index(index, np.shape(data.solution))))
    name = f" of solution[{place}]" if np.size(data.solution) > 1 else ""
    n = data.history.n_total.to_numpy(dtype=float)
    solution, low, high = (
        _column(data, key, index) for key in ("solution", "bound_low", "bound_high")
    )
    low, high = np.where(np.isfinite(high - low), [low, high], np.nan)
    axes = panels(ax, 2)
    for each in axes:
        span_counts(each, n)
    if len(axes) == 2:
        axes[0].plot(n, solution, "o-", color=INK, markersize=4, label="estimate")
        if np.isfinite(low).any():
            axes[0].vlines(n, low, high, color=SHADE, linewidth=5, zorder=1, label="bounds")
        finish(axes[0], "evaluations", f"estimate{name}")
    errors = {"heuristic bound": np.maximum(high - solution, solution - low)}
    if not data._is_combined:
        errors["Sloan and Joe's estimate"] = _column(data, "error_estimate", index)
    allowed = np.ravel(data._tolerance.at(np.asarray(data.solution)))[index]
    _draw_errors(axes[-1], n, errors, allowed)
    finish(axes[-1], "evaluations", f"error{name}")
    return np.array(axes) if len(axes) == 2 else axes[0]


def _worst(data: EmbeddedResult) -> int:
    """Return the flat index of the solution that is farthest from its tolerance."""
    ends = np.array([data.solution, data.comb_bound_low, data.comb_bound_high])
    tolerance = data._tolerance
    return int(np.argmax(ends[2] - ends[1] if tolerance.is_zero else tolerance.excess(*ends)))


def _column(data: EmbeddedResult, key: str, index: int) -> Array:
    """Return one solution's entry in a column of the history, for each rule."""
    return np.array([np.ravel(each)[index] for each in data.history[key]])


def _draw_errors(ax: Any, n: Array, errors: dict[str, Array], allowed: float) -> None:
    """Draw those of the errors that a logarithmic axis can show, and the tolerance."""
    if not any((error > 0).any() for error in errors.values()):
        return remark(ax, "no error bound yet")
    ax.set_yscale("log")
    for (label, error), style, marker in zip(errors.items(), STYLES[::2], "os", strict=False):
        if (error > 0).any():
            shown = np.where(error > 0, error, np.nan)
            ax.plot(n, shown, **style, marker=marker, markersize=4, label=label)
    if allowed > 0:
        ax.plot(ax.get_xlim(), [allowed] * 2, **STYLES[1], label="tolerance")
