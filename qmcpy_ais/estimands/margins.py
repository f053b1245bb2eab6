"""What events and tails share: each point has a safety margin, which is at most 0 at a hit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimands.base import Estimand
from qmcpy_ais.estimation.missing import INFINITE
from qmcpy_ais.estimation.sample import Hits, Sample
from qmcpy_ais.model.problem import Response
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.target import Target

# While hits are few, this share of the points stands in for them: those with the least margins.
_LEVEL_SHARE = 0.1
# A new level must lie below the last by this share of that.
_LEAST_FALL = 0.1


@dataclass(frozen=True, eq=False)
class MarginTarget(Target):
    """The margin is smooth where the outputs jump, and shows the way where they are all 0."""

    def smooth_parts(self, sample: Sample) -> Array:
        return np.asarray(sample.safety_margin)[None]

    def stand_ins(self, sample: Sample, rows: Mask, level: float) -> tuple[float, Array]:
        margins = np.asarray(sample.safety_margin)
        new = float(np.quantile(margins[rows], _LEVEL_SHARE, method="lower"))
        new = new if 0 < new < (1 - _LEAST_FALL) * level else 0.0
        return new, np.where(margins <= new, 0.0, -np.inf)


@dataclass(frozen=True, eq=False)
class WithMargins(Estimand):
    """This is an estimand that is learned through a limit state or a loss."""

    has_margins: ClassVar[bool] = True
    draws_follow_measure: ClassVar[bool] = False

    def check_controls(self) -> None:
        raise ParameterError(
            "control_variates apply to plain means, and this integrand is learned through its "
            "limit state or loss. Leave them out, or write it as a qp.CustomFun."
        )

    def has_trends(self, kinds: Indices) -> bool:
        # An indicator has no trend. Only points that were held back from a wall have one.
        return bool((kinds > INFINITE).any())

    def target(self, incumbent: Incumbent) -> Target:
        return MarginTarget(**vars(super().target(incumbent)))

    def near_hits(self, sample: Sample) -> Hits | None:
        margins = sample.safety_margin
        if margins is None or not np.isfinite(margins).any():
            return None
        level = np.quantile(margins, _LEVEL_SHARE, method="lower")
        # On a plateau only the points below it are any nearer.
        near = margins < level if level == margins.max() else margins <= level
        return Hits.of(replace(sample, values=near[None].astype(float))) if near.any() else None

    def log_weights_of_draws(self, log_weight: Array, respond: Callable[[], Response]) -> Array:
        return np.where(np.asarray(respond().safety_margin) <= 0, log_weight, -np.inf)
