"""A row of plain values for each block of a run."""

from typing import Any

import numpy as np

from qmcpy_ais.engine.loop import Step
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.tolerance import width

Row = dict[str, Any]


def row(step: Step) -> Row:
    """The row for a step that measured a block."""
    stage, estimate, verdict = step.state.stage, step.state.estimate, step.verdict
    assert stage is not None and stage.tally is not None and estimate and verdict
    return {
        "stage": stage.number,
        "n_total": step.state.n_total,
        "n": int(estimate.count.max()),
        "replications": stage.tally.totals.shape[1],
        "solution": verdict.solution[()],
        "bound_low": verdict.low[()],
        "bound_high": verdict.high[()],
        "error": float(width(verdict.low, verdict.high).max() / 2),
        **worst_diagnostics(estimate),
        "proposal": str(step.plan.proposal),
        "parameter": step.plan.parameter,
    }


def diagnostics(estimate: Estimate) -> dict[str, Any]:
    """Each output's diagnostics, under the names that users see."""
    with np.errstate(all="ignore"):
        apart = np.where(estimate.gap == 0, 0.0, estimate.gap / estimate.gap_error)
    return {
        "ess": estimate.ess,
        "hits": estimate.hits.astype(int),
        "max_share": estimate.share,
        "pareto_k": estimate.pareto_k,
        "disagreement": apart,
    }


def worst_diagnostics(estimate: Estimate) -> Row:
    """The worst of each diagnostic over the outputs that are not all zeros."""
    seen = estimate.hits > 0 if estimate.hits.any() else slice(None)
    return {
        name: (np.fmin if name in ("ess", "hits") else np.fmax).reduce(values[seen]).item()
        for name, values in diagnostics(estimate).items()
    }
