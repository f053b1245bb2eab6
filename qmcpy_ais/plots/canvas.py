"""Axes, line styles and legends."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError

INK = "#08457e"  # dark blue, for lines and marks
SHADE = "0.82"  # light grey, for bands and areas
# These line styles differ in dash and in lightness, so that they can be told apart in grey.
STYLES: tuple[dict[str, Any], ...] = (
    {"color": INK, "linestyle": "-"},
    {"color": "#d55e00", "linestyle": "--"},
    {"color": "black", "linestyle": ":"},
    {"color": "#56b4e9", "linestyle": "-."},
)


def panels(ax: Any, most: int = 1) -> list[Any]:
    """Return a list of up to `most` axes that the user gave, or of `most` new ones side by side."""
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, most, figsize=(1 + 4.4 * most, 3.6), layout="constrained")[1]
    given = list(np.ravel(ax))
    if not 0 < len(given) <= most or not all(isinstance(each, Axes) for each in given):
        or_two = " or two" if most > 1 else ""
        raise ParameterError(
            f"ax is a {type(ax).__name__}, and this plot takes one Matplotlib Axes"
            f"{or_two}. Give ax=plt.subplots()[1], or leave it out."
        )
    return given


def input_names(names: Any, d: int) -> list[str]:
    """Return the user's names for the `d` inputs, or by default x[0], x[1] and so on."""
    given = [f"x[{j}]" for j in range(d)] if names is None else list(map(str, names))
    if len(given) != d:
        raise ParameterError(f"names has length {len(given)}. Give {d} names, one for each input.")
    return given


def span_counts(ax: Any, n: Array) -> None:
    """Make the horizontal axis a logarithmic one for the rising counts `n`.

    It spans more than a decade, so that a power of 10 labels even a single count.
    """
    first, last = (n[0], n[-1]) if n.size else (1, 1)
    limits = [first / 1.5, 1.5 * max(last, 5 * first)]
    # What is there already stays in view, even the counts of a run that had no line to draw.
    ax.update_datalim(np.column_stack([n, n]), updatey=False)
    limits += [each for each in ax.dataLim.intervalx if 0 < each < np.inf]
    ax.set(xscale="log", xlim=(min(limits), max(limits)))
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def finish(ax: Any, xlabel: str, ylabel: str, named: Sequence[Any] = ()) -> Any:
    """Label the axes, and raise their top until the legend has a band of its own.

    The labels of the lines in `named` are the user's, and are shown letter for letter.
    """
    ax.set(xlabel=xlabel, ylabel=ylabel)
    handles = [each for each in ax.get_legend_handles_labels()[0] if each not in named]
    handles += named
    if handles:
        # The texts are set afterwards, since Matplotlib drops a label that begins with "_".
        style = {"loc": "upper center", "ncols": 2, "fontsize": "small", "frameon": False}
        legend = ax.legend(handles, [" "] * len(handles), **style)
        for handle, text in zip(handles, legend.get_texts(), strict=True):
            text.set_text(handle.get_label())
            if handle in named:
                text.set(parse_math=False, usetex=False)
        band = min(legend.get_window_extent().height / ax.bbox.height + 0.04, 0.6)
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(np.array(ax.get_ylim()))
        ends = np.array([low, low + (high - low) / (1 - band)])
        ax.set_ylim(scale.inverted().transform(ends), auto=None)
    return ax


def remark(ax: Any, text: str) -> None:
    """Say in the middle of an empty panel why it is empty."""
    ax.text(0.5, 0.4, text, transform=ax.transAxes, ha="center", va="center")
    ax.set_yticks([])
