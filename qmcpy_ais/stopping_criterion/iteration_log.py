"""The blocks of a run, replayed into QMCPy's iteration log."""

from types import SimpleNamespace
from typing import Any

from qmcpy_ais.engine.session import Outcome
from qmcpy_ais.estimation.tolerance import width


def log_blocks(trace: Any, outcome: Outcome) -> None:
    """Give QMCPy's iteration log a row for each block. The last row is the result."""
    rows = outcome.rows
    verdict = outcome.step.verdict
    if rows and verdict:  # a search may have followed the last block
        ends = {"bound_low": verdict.low, "bound_high": verdict.high}
        rows[-1] = rows[-1] | ends | {"n_total": outcome.n_total}
    resumed_at = outcome.origin[0] if outcome.origin else 0  # in evaluations
    n_min = 0  # the evaluations before the present block
    entry = None
    for row in rows:
        if entry and n_min <= resumed_at < row["n_total"]:
            trace.resume(SimpleNamespace(**vars(entry) | {"n_total": resumed_at}))
        entry = SimpleNamespace(
            solution=row["solution"],
            comb_bound_diff=width(row["bound_low"], row["bound_high"]),
            n_min=n_min,
            n_total=row["n_total"],
            stopping_crit=trace.stopping_criterion,
        )
        trace.iteration(entry)
        n_min = row["n_total"]
    trace.finalize()
