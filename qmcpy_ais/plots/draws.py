"""The draws of a run, by pairs of inputs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qmcpy_ais.checks import Count, ParameterError, as_count
from qmcpy_ais.plots.canvas import INK, SHADE, input_names
from qmcpy_ais.plots.sources import AdaptiveResult, check_result
from qmcpy_ais.proposals.density import as_dims

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The number of inputs that are shown by default.
_DEFAULT_INPUTS = 6
# The largest number of inputs that fit on a page.
_MOST_INPUTS = 12


def corner(
    data: AdaptiveResult,
    ax: Axes | Sequence[Sequence[Axes]] | np.ndarray | None = None,
    *,
    dims: Iterable[int] | None = None,
    names: Iterable[object] | None = None,
    n: Count = 2000,
) -> np.ndarray:
    """Plot `data.draws(n)` as a histogram for each input, above a scatter plot for each pair.

    Dashed lines mark the 2.5%, 50% and 97.5% quantiles. The axes leave out 0.2% on each side.

    Args:
        data: The result of an adaptive criterion.
        ax: A square grid of axes to draw on, with a row for each of `dims`.
        dims: Up to 12 inputs to show. By default they are the first six.
        names: A name for each input, shown or not. By default they are x[0], x[1] and so on.
        n: The number of draws.
    """
    check_result(data, "draws")
    d = data._job.problem.d
    dims = as_dims(range(min(d, _DEFAULT_INPUTS)) if dims is None else dims, d)
    labels = input_names(names, d)
    grid = _grid(ax, as_count("The number of dims", len(dims), most=_MOST_INPUTS))
    x = data.draws(as_count("n", n, least=2))[:, dims]
    low, high = np.quantile(x, [0.002, 0.998], axis=0)
    margin = np.where(high > low, (high - low) / 20, 0.5)
    ranges = np.array([low - margin, high + margin]).T
    for (i, j), panel in np.ndenumerate(grid):
        if j > i:
            panel.set_axis_off()
            continue
        if i == j:
            panel.hist(x[:, j], 30, range=tuple(ranges[j]), color=SHADE)
            for level in np.quantile(x[:, j], [0.025, 0.5, 0.975]):
                panel.axvline(level, color=INK, linestyle="--", linewidth=0.8)
            panel.set_yticks([])
        else:
            panel.plot(x[:, j], x[:, i], ".", color=INK, markersize=1.5, alpha=0.4, rasterized=True)
            panel.set(ylim=ranges[i], ylabel="" if j else labels[dims[i]])
        last = i == len(dims) - 1
        panel.set(xlim=ranges[j], xlabel=labels[dims[j]] if last else "")
        panel.tick_params(labelbottom=last, labelleft=not j, labelsize="small")
        panel.locator_params(axis="x" if i == j else "both", nbins=3)
    return grid


def _grid(ax: Any, k: int) -> Any:
    """Return the user's `k` by `k` grid of axes, or a new one."""
    import matplotlib.pyplot as plt

    if ax is None:
        side = 1 + 1.5 * k
        return plt.subplots(k, k, figsize=(side, side), layout="constrained", squeeze=False)[1]
    if np.size(ax) != k * k or not all(isinstance(each, plt.Axes) for each in np.ravel(ax)):
        raise ParameterError(
            f"ax is not a grid of {k} by {k} Matplotlib Axes. Give ax=plt.subplots({k}, {k})[1], "
            "or leave it out."
        )
    return np.reshape(ax, (k, k))
