"""The `data` that a run of embedded lattice rules returns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from qmcpy.util.data import Data

from qmcpy_ais.arrays import BoolOrArray, FloatOrArray
from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.plots import embedded_rules

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# The fields that the repr shows.
_SHOWN_FIELDS = (
    "solution",
    "comb_bound_low",
    "comb_bound_high",
    "comb_bound_diff",
    "comb_flags",
    "bound_kind",
    "error_estimate",
    "status",
    "m",
    "n_total",
)


class EmbeddedData(Data):
    """The result of `CubQMCEmbeddedLattice`.

    Attributes:
        solution: The estimate of the last rule: a float, or an array of shape `d_comb`.
        comb_bound_low: Its lower bound.
        comb_bound_high: Its upper bound.
        comb_bound_diff: The width of the bounds.
        comb_flags: Whether each solution is within its tolerance.
        bound_kind: `"heuristic"`, since the bounds have no confidence level.
        error_estimate: Sloan and Joe's estimate $E$ for the last rule, of shape `d_indv`.
        status: `"converged"`, `"n_limit"`, `"precision_limit"` or `"all_zero"`.
        m: The prime of the last rule, which has $2^d m$ points.
        n_total: The evaluations of all rules and of the searches.
        time_integrate: Seconds of wall time.
    """

    solution: FloatOrArray
    comb_bound_low: FloatOrArray
    comb_bound_high: FloatOrArray
    comb_bound_diff: FloatOrArray
    comb_flags: BoolOrArray
    bound_kind: Literal["heuristic"]
    error_estimate: FloatOrArray
    status: Literal["converged", "n_limit", "precision_limit", "all_zero"]
    m: int
    n_total: int
    time_integrate: float

    def __init__(self, tolerance: Tolerance, is_combined: bool) -> None:
        super().__init__(list(_SHOWN_FIELDS))
        self.bound_kind = "heuristic"
        self.n_total = 0
        self._tolerance = tolerance
        self._is_combined = is_combined  # whether a `bound_fun` makes the solutions
        self._rows: list[dict[str, Any]] = []

    def _record(self, n: int) -> None:
        """Add the present result to the history, as that of a rule of `n` points."""
        self._rows.append(
            {
                "m": self.m,
                "n_total": self.n_total,
                "n": n,
                "solution": self.solution,
                "bound_low": self.comb_bound_low,
                "bound_high": self.comb_bound_high,
                "error": float(np.max(self.comb_bound_diff) / 2),
                "error_estimate": self.error_estimate,
            }
        )

    @cached_property
    def history(self) -> pd.DataFrame:
        """A table with a row for each rule.

        Its columns are `m`, `n_total`, the rule's own points `n`, `solution`, `bound_low`,
        `bound_high`, `error` (half the width of the widest bounds) and `error_estimate`. The
        bounds are infinite until there are three rules.
        """
        import pandas as pd

        return pd.DataFrame(self._rows)

    def plot(self, ax: Axes | Sequence[Axes] | np.ndarray | None = None) -> Axes | np.ndarray:
        """Draw the estimate and its error against evaluations: see `plots.embedded_rules`."""
        return embedded_rules(self, ax=ax)
