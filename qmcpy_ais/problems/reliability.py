"""Failure probabilities from TNO's black-box reliability challenge, as otbenchmark collects them.

Failure is a limit state at or below 0. Inputs are independent, and standard normal unless stated.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import qmcpy as qp
from scipy import stats

from qmcpy_ais.arrays import Array
from qmcpy_ais.integrand.rare_event import RareEvent
from qmcpy_ais.problems.example import Example

_ROOT_2 = np.sqrt(2)


def lognormal(mean: float, sd: float) -> Any:
    """Return the lognormal law with this mean and standard deviation."""
    spread = 1 + (sd / mean) ** 2
    return stats.lognorm(np.sqrt(np.log(spread)), scale=mean / np.sqrt(spread))


def event(
    name: str, d: int, value: float, margin: Callable[[Array], Array], laws: Any = None
) -> Example:
    """Return the example P(margin(x) ≤ 0), where `x[j]` is coordinate j of all the points."""

    def build(sampler: Any) -> RareEvent:
        measure = qp.Gaussian(sampler) if laws is None else qp.SciPyWrapper(sampler, laws)
        return RareEvent(measure, lambda points: margin(points.T))

    return Example(name, d, value, build)


def _rp110(x: Array) -> Array:
    first = np.where(x[0] <= 3.5, 0.85 - 0.1 * x[0], 4 - x[0])
    return np.minimum(first, np.where(x[1] <= 2, 2.3 - x[1], 0.5 - 0.1 * x[1]))


def _four_branch(x: Array) -> Array:
    along, across = x[0] + x[1], x[0] - x[1]
    return np.minimum(3 + 0.1 * across**2 - abs(along) / _ROOT_2, 7 / _ROOT_2 - abs(across))


# The laws of the inputs, for the problems of these names.
_RP8 = [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)]
_RP28 = [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)]
_BEAM = [lognormal(300, 30), stats.norm(75000, 5000)]

EXAMPLES = (
    event("RP8", 6, 7.897937e-4, lambda x: np.array([1, 2, 2, 1, -5, -5]) @ x, _RP8),
    event("RP22", 2, 4.207306e-3, lambda x: 2.5 - x.sum(0) / _ROOT_2 + 0.1 * (x[0] - x[1]) ** 2),
    event(
        "RP25",
        2,
        4.148566e-5,
        lambda x: np.maximum(x[0] ** 2 - 8 * x[1] + 16, 32 - 16 * x[0] + x[1]),
    ),
    event("RP28", 2, 1.453295e-7, lambda x: x[0] * x[1] - 146.14, _RP28),
    event("RP31", 2, 3.226681e-3, lambda x: 2 - x[1] + 256 * x[0] ** 4),
    event("RP54", 20, 9.906031e-4, lambda x: x.sum(0) - 8.951, stats.expon()),
    event("RP63", 100, 3.769436e-4, lambda x: 0.1 * (x[1:] ** 2).sum(0) - 4.5 - x[0]),
    event("RP75", 2, 9.819299e-3, lambda x: 3 - x[0] * x[1]),
    event("RP107", 10, float(stats.norm.sf(5)), lambda x: 5 * np.sqrt(10) - x.sum(0)),
    event("RP110", 2, 3.195788e-5, _rp110),
    event("four_branch", 2, 2.222795e-3, _four_branch),
    event("axial_beam", 2, 2.919819e-2, lambda x: x[0] - x[1] / (100 * np.pi), _BEAM),
)
