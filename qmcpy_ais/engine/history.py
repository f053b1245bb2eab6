"""The history of a run, which has a row of plain values for each block."""

from typing import Any

import numpy as np

from qmcpy_ais.engine.loop import Step
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.tolerance import width

Row = dict[str, Any]


def row(step: Step) -> Row:
    """Return the row of the history for a step that measured a block."""
    stage = step.state.stage
    estimate = step.state.estimate
    verdict = step.verdict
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
    """Return each output's diagnostics, under the names that users see."""
    with np.errstate(all="ignore"):
        disagreement = np.where(estimate.gap == 0, 0.0, estimate.gap / estimate.gap_error)
    return {
        "ess": estimate.ess,
        "hits": estimate.hits.astype(int),
        "max_share": estimate.share,
        "pareto_k": estimate.pareto_k,
        "disagreement": disagreement,
    }


def worst_diagnostics(estimate: Estimate) -> Row:
    """Return the worst value of each diagnostic over the outputs.

    An output that has had only zeros is left out, unless all the outputs have had only zeros.
    """
    each = diagnostics(estimate)
    if estimate.hits.size == 1:
        return {name: values.item() for name, values in each.items()}
    counted = estimate.hits > 0 if estimate.hits.any() else slice(None)
    worst: Row = {}
    for name, values in each.items():
        worse_of = np.fmin if name in ("ess", "hits") else np.fmax
        worst[name] = worse_of.reduce(values[counted]).item()
    return worst
