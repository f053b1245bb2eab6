"""The error of several methods against their evaluations."""

from itertools import cycle
from typing import Any

import numpy as np

from qmcpy_ais.plots.canvas import STYLES, finish, panels, remark, span_counts

# A method whose name ends so is the same points under importance sampling.
WITH_IS = " + IS"
# Methods differ in marker as well as in colour, so that they can be told apart in grey.
_COLOURS = (*(style["color"] for style in STYLES), "#009e73", "#cc79a7", "#e69f00")
_MARKERS = "os^DvPX*<"


def error_curves(table: Any, ax: Any = None) -> Any:
    """Draw `rmse` against `n` for each `method` of a table, on logarithmic axes.

    A method and its twin with importance sampling share a colour, and the plain one is dashed.
    """
    (ax,) = panels(ax)
    span_counts(ax, np.sort(table.n.to_numpy(dtype=float)))
    table = table.assign(rmse=table.rmse.where((table.rmse > 0) & (table.rmse < np.inf)))
    if table.rmse.isna().all():
        remark(ax, "no error to draw")
        return finish(ax, "evaluations", "root mean square error")
    ax.set_yscale("log")
    names = list(dict.fromkeys(table.method))
    kinds = dict.fromkeys(name.removesuffix(WITH_IS) for name in names)
    looks = dict(zip(kinds, zip(cycle(_COLOURS), cycle(_MARKERS)), strict=False))
    lines = []
    for name in names:
        curve = table[table.method == name]
        colour, marker = looks[name.removesuffix(WITH_IS)]
        (line,) = ax.plot(curve.n, curve.rmse, color=colour, marker=marker, markersize=4)
        line.set(label=name, linestyle="-")
        if name + WITH_IS in names:
            line.set(linestyle="--", markerfacecolor="white")
        lines.append(line)
    return finish(ax, "evaluations", "root mean square error", named=lines)
