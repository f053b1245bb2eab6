"""What drives a failure, and how its probability falls with the threshold."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from qmcpy_ais.checks import ParameterError, as_count
from qmcpy_ais.plots.canvas import INK, SHADE, finish, input_names, panels, remark
from qmcpy_ais.plots.sources import AdaptiveResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def importance(
    data: AdaptiveResult,
    ax: Axes | None = None,
    *,
    names: Iterable[object] | None = None,
    most: int = 12,
) -> Axes:
    """Draw a bar for each of the largest `data.importance_factors`, and one for all the others.

    Args:
        data: The result of an adaptive criterion on a `RareEvent`.
        ax: The axes to draw on.
        names: A name for each input. By default they are x[0], x[1] and so on.
        most: How many inputs get a bar of their own.
    """
    factors = _event(data).importance_factors
    inputs = input_names(names, factors.size)
    shown, rest = np.split(np.argsort(-factors, kind="stable"), [as_count("most", most)])
    labels = [inputs[j] for j in shown]
    if rest.size:
        labels.append(f"{rest.size} more")
    (ax,) = panels(ax)
    if np.isnan(factors).any():
        remark(ax, "No input stands out among the failures seen.")
    else:
        lengths = np.append(factors[shown], factors[rest].sum())[: len(labels)]
        colours = ([INK] * shown.size + [SHADE])[: len(labels)]
        ax.barh(-np.arange(len(labels)), lengths, color=colours, tick_label=labels)
    return finish(ax, "importance factor", "")


def exceedance(data: AdaptiveResult, ax: Axes | None = None) -> Axes:
    """Draw the probability at each threshold within its interval, on a logarithmic axis.

    Args:
        data: The result of an adaptive criterion on a `RareEvent` with an array of thresholds.
        ax: The axes to draw on.
    """
    event = _event(data).integrand
    while not hasattr(event, "threshold"):
        event = event.integrand
    thresholds = np.ravel(event.threshold)
    order = np.argsort(thresholds, kind="stable")
    ends = data.solution, data.comb_bound_low, data.comb_bound_high
    middle, low, high = (np.clip(np.ravel(each)[order], 0, 1) for each in ends)
    (ax,) = panels(ax)
    seen = middle > 0
    if seen.any():
        x = thresholds[order][seen]
        level = f"{100 * (1 - data._job.goal.alpha):g}% interval"
        # A lower bound of 0 has no place on a logarithmic axis.
        low = np.maximum(low[seen], middle[seen].min() / 100)
        ax.fill_between(x, low, high[seen], color=SHADE, label=level)
        ax.semilogy(x, middle[seen], color=INK, marker=".", label="estimate")
    else:
        remark(ax, "No failure was seen.")
    return finish(ax, "threshold", "P(limit state ≤ threshold)")


def _event(data: Any) -> Any:
    """Return `data` if it is the result of a `RareEvent`, and raise an error otherwise."""
    if not (isinstance(data, AdaptiveResult) and hasattr(data, "reliability_index")):
        raise ParameterError(
            f"This {type(data).__name__} is not the result of a RareEvent. Give the data of "
            "solution, data = qa.CubQMCAdaptiveIS(qa.RareEvent(...)).integrate()."
        )
    return data
