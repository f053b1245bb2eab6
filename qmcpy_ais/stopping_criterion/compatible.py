"""The further attributes that a script written for QMCPy's criteria may read on `data`."""

from typing import Any

import numpy as np

from qmcpy_ais.engine.session import Outcome

_NO_POINTS = (
    "No points are kept, so that memory stays level. data.weighted_samples(n) draws new ones."
)
# QMCPy's names of attributes, and the key of each in the result of `_of_outputs`.
_NAMES = {
    "solution_indv": "mean",
    "muhat": "mean",
    "muhats": "means",
    "indv_bound_low": "low",
    "indv_bound_high": "high",
    "bounds_half_width": "margin",
    "ci_half_width": "margin",
    "sigmahat": "spread",
    "sighat": "spread",
    "flags_indv": "flags_indv",
    "compute_flags": "compute_flags",
    "n_mu": "count",
    "n_rep": "n_rep",
    "n_min": "n_min",
    "n_max": "n_max",
    "m": "m",
    "cone_violation": "none",
}


def attribute(outcome: Outcome, data: Any, name: str) -> Any:
    """Return an attribute that QMCPy's criteria give their `data`, with its meaning there."""
    if name in ("xfull", "yfull"):
        raise AttributeError(f"data has no {name}. {_NO_POINTS}")
    if name in ("bound_low", "bound_high", "bound_diff"):
        return getattr(data, f"comb_{name}")
    if name == "bound_half_width":
        return data.comb_bound_diff / 2
    if name in _NAMES:
        return _of_outputs(outcome)[_NAMES[name]]
    raise AttributeError(
        f"data has no {name}. The estimate is data.solution, and its interval runs from "
        "comb_bound_low to comb_bound_high. data.summary() shows the main facts."
    )


def _of_outputs(outcome: Outcome) -> dict[str, Any]:
    """Compute all the figures that QMCPy reports for single outputs, under the keys of `_NAMES`."""
    state = outcome.step.state
    verdict = outcome.step.verdict
    problem = outcome.job.problem
    estimate = state.estimate
    tally = state.stage.tally if state.stage else None
    # These values stand for a run that has no estimate yet.
    mean, error = np.full((2, problem.outputs), np.nan)
    margin = np.full((2, problem.outputs), np.inf)
    needed = np.ones(problem.outputs, dtype=bool)
    count = 0
    means = np.zeros((problem.outputs, 0))  # a column for each randomization
    if verdict and estimate and tally:
        count = tally.count
        with np.errstate(all="ignore"):  # a likelihood may pass the range of floats
            unit = np.exp(estimate.log_scale)
            mean = estimate.mean * unit
            error = estimate.error * unit
            means = tally.totals * (np.exp(tally.log_scale) * tally.totals.shape[1] / count)
            means += mean[:, None] - means.mean(1, keepdims=True)
        if not estimate.is_blank:
            margin = verdict.margin * unit
            needed = verdict.needed
    copies = max(means.shape[1], 1)
    each = {
        "mean": mean,
        "low": mean - margin[0],
        "high": mean + margin[1],
        "margin": margin.max(0),
        "flags_indv": ~needed,
        "compute_flags": needed,
        "spread": error * np.sqrt(count if outcome.job.independent else copies),
        "n_rep": np.full(problem.outputs, count // copies),
    }
    rows = outcome.snapshot.history
    return {name: values.reshape(problem.shape)[()] for name, values in each.items()} | {
        "means": means.reshape(*problem.shape, -1),
        "count": count,
        "n_min": rows[-2]["n_total"] if len(rows) > 1 else 0,
        "n_max": outcome.n_total,
        "m": max(count // copies, 1).bit_length() - 1,
        "none": None,
    }
