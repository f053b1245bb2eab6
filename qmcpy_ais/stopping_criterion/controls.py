"""QMCPy's arguments for control variates, checked and read."""

from typing import Any

import numpy as np
from qmcpy import AbstractIntegrand

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.controlled import controlled
from qmcpy_ais.estimands.mean import estimand_of
from qmcpy_ais.model.problem import MOST_OUTPUTS, Problem
from qmcpy_ais.model.reading import read_integrand

# The largest number of control variates that a run takes.
MOST_CONTROLS = 32


def with_controls(problem: Problem, variates: Any, means: Any) -> Problem:
    """Return the problem with its control variates, or the same problem if there are none."""
    listed = [] if variates is None else variates
    listed = [listed] if isinstance(listed, AbstractIntegrand) else listed
    if not (
        isinstance(listed, list | tuple) and all(isinstance(h, AbstractIntegrand) for h in listed)
    ):
        raise ParameterError(
            "control_variates must be a QMCPy integrand, or a list of them. Wrap a function as "
            "qp.CustomFun(integrand.true_measure, h)."
        )
    shape = (len(listed), *problem.shape)
    known = _as_means(means, shape)
    if not listed:
        return problem
    estimand_of(problem).check_controls()
    if len(listed) > MOST_CONTROLS or known.size > MOST_OUTPUTS:
        raise ParameterError(
            f"There are {len(listed):,} control_variates with {known.size:,} outputs in all, and "
            f"the limits are {MOST_CONTROLS} and {MOST_OUTPUTS:,}. Give the best few."
        )
    controls = [read_integrand(each, warn=False) for each in listed]
    for k, each in enumerate(controls):
        if (each.d, each.shape) != (problem.d, problem.shape):
            raise ParameterError(
                f"control_variates[{k}] has dimension {each.d} and outputs of shape {each.shape}, "
                f"and the integrand {problem.d} and {problem.shape}. Build it on the same sampler, "
                "with one output for each of the integrand's."
            )
    return controlled(problem, controls, known.reshape(len(listed), -1))


def _as_means(means: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Check that the controls' means are finite and have this shape, but for axes of length 1."""
    try:
        known = np.array([] if means is None else means, dtype=float)
    except (TypeError, ValueError):
        known = np.array(np.nan)
    fits = known.squeeze().shape == np.empty(shape).squeeze().shape or known.size == shape[0] == 0
    if not (fits and np.isfinite(known).all()):
        raise ParameterError(
            f"control_variate_means={means!r} does not fit {shape[0]} control_variates. Give the "
            f"exact mean of each, as finite numbers of shape {shape}."
        )
    return known
