"""A user's limit state as `Problem.respond`.

The limit state gives one margin or several. They act in series: the system fails if the least of
them is at or below a threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model.calls import as_real, at_one_point, at_rows, shaped
from qmcpy_ais.model.errors import COMPLAINTS
from qmcpy_ais.model.problem import Response

# It takes at least this number of random points to show that a limit state is an indicator.
_FEWEST_CHECKED_POINTS = 256
_INDICATOR_MESSAGE = (
    "limit_state returned only 0 and 1, or False and True, so its zeros would count "
    "as failure. Return a margin that is at most the threshold on failure, such as "
    "5 - x[:, 0] for x[:, 0] > 5. If the zeros are the failures, give threshold=0.5."
)


@dataclass(frozen=True, eq=False)
class Indicators:
    """The indicators of failure: whether the least margin is at or below each threshold.

    The `safety_margin` is measured from the lowest threshold. A margin that is NaN leaves the
    answer open, unless another margin has failed.
    """

    limit_state: Callable[[Array], Any]
    thresholds: Array
    vectorized: bool

    def __call__(self, x: Array, flags: Mask) -> Response:
        if self.vectorized:
            return self._response(self._at_rows(x))
        with np.errstate(all="ignore"):
            return self._response(_stacked([self._at_point(point) for point in x], x))

    def point_by_point(self, x: Array) -> tuple[Response, dict[int, Exception]]:
        """Evaluate each point on its own, and collect the errors: see `Problem.point_by_point`."""
        rows = []
        errors = {}
        with np.errstate(all="ignore"):
            for row, point in enumerate(x.copy()):
                try:
                    rows.append(self._at_point(point))
                except COMPLAINTS:
                    raise
                except Exception as error:
                    rows.append(np.array(np.nan))
                    errors[row] = error
        return self._response(_stacked(rows, x)), errors

    def _response(self, margins: Array) -> Response:
        """Turn margins of shape `(n, m)` into an indicator for each threshold."""
        excess = np.fmin.reduce(margins, axis=1).astype(float) - self.thresholds[:, None]
        unknown = np.isnan(margins)
        if unknown.any():
            excess[(excess > 0) & unknown.any(1)] = np.nan
        values = np.where(np.isnan(excess), np.nan, excess <= 0)
        several = (margins - self.thresholds.min()).T if margins.shape[1] > 1 else None
        return Response(values, safety_margin=excess[self.thresholds.argmin()], margins=several)

    def _at_point(self, point: Array) -> Array:
        return _as_margins(at_one_point("limit_state", self.limit_state, point))

    def _at_rows(self, x: Array) -> Array:
        """Return the margins of a vectorized limit state, shape `(n, m)`."""
        margins = at_rows("limit_state", lambda x: _as_margins(self.limit_state(x)), x)
        # Many functions drop an axis of length 1.
        margins = margins[None] if len(x) == 1 and margins.ndim == 1 else margins
        if margins.ndim == 2 and len(margins) == len(x) and margins.size:
            return margins
        return shaped("limit_state", margins, (), x)[:, None]

    def check_sample(self, safety_margin: Array) -> None:
        """Refuse a large sample whose margins are all 0 or 1, and mostly 0.

        No rare event has such margins, so the limit state must be an indicator. That holds for
        random points only: the points of a search for roots may all give 0.
        """
        # These are the safety margins at which the limit state is 0 and 1.
        zero = -self.thresholds.min()
        one = 1 - self.thresholds.min()
        enough = len(safety_margin) >= _FEWEST_CHECKED_POINTS
        if enough and safety_margin[0] in (zero, one) and 0 in self.thresholds:
            ones = np.count_nonzero(safety_margin == one)
            zeros = np.count_nonzero(safety_margin == zero)
            if ones < zeros and ones + zeros == len(safety_margin):
                raise ParameterError(_INDICATOR_MESSAGE)


def _as_margins(state: Any) -> Array:
    """Convert a limit state's result to floats, and refuse `True` and `False`."""
    margins = as_real("limit_state", state)
    if not isinstance(state, float) and np.asarray(state).dtype == np.bool_:
        raise ParameterError(_INDICATOR_MESSAGE)
    return margins


def _stacked(rows: list[Array], x: Array) -> Array:
    """Stack the margins of single points into an array of shape `(n, m)`."""
    shapes = {row.shape for row in rows}
    if len(shapes) > 1:  # a point that gave no number need not have one NaN for each margin
        shapes = {row.shape for row in rows if not (row.size and np.isnan(row).all())} or {()}
        blank = np.full(min(shapes), np.nan)
        rows = [row if row.shape == blank.shape else blank for row in rows]
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        raise ParameterError(
            f"limit_state returned shape {' and '.join(map(str, sorted(shapes)))} for a point "
            f"of shape {x.shape[1:]}, but () is needed, or (m,) for m margins in series. With "
            "vectorized=False, return one number, or the same number of margins at each call."
        )
    return np.reshape(rows, (len(x), -1))
