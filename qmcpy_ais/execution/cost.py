"""How many points to give the integrand at once, from what its calls have cost."""

import math

from qmcpy_ais.model.calls import ALIGNED, FEWEST

# A call should be over within this many seconds, so that a run can stop, report and save itself.
CALL_SECONDS = 0.25
# Sharing out work of fewer seconds costs more than it gains.
_SHARE_SECONDS = 0.02
# A call may last this multiple of the integrand's fixed overhead, even beyond `CALL_SECONDS`.
_CALL_OVERHEADS = 10
# A worker's share lasts at least this multiple of the fixed overhead.
_SHARE_OVERHEADS = 4


class CostModel:
    """A model of a call's time as a fixed overhead plus a cost for each row.

    Attributes:
        rows: The most rows that a call should have.
        calls: How many calls it has seen.
        busy: Their seconds in all.
        latest: The seconds of the last one.
    """

    def __init__(self, rows: int = ALIGNED) -> None:
        self.rows = rows
        self.calls = 0
        self.busy = 0.0
        self.latest = 0.0
        self._quickest = (math.inf, 0)  # the seconds and the rows of the quickest call
        self._longest = 0.0  # the seconds of the longest call
        self._overhead = 0.0  # the seconds that a call would take with no rows
        self._row_seconds = math.inf  # the least time for each row that any call has taken

    def observe(self, rows: int, seconds: float) -> None:
        """Learn from one call."""
        seconds = max(seconds, 1e-7)
        self.calls, self.busy, self.latest = self.calls + 1, self.busy + seconds, seconds
        self._row_seconds = min(self._row_seconds, seconds / rows)
        self._longest = max(self._longest, seconds)
        self._fit_overhead(rows, seconds)
        # Cutting up the calls of an integrand that is slow to start would multiply its cost.
        target = max(CALL_SECONDS, _CALL_OVERHEADS * self._overhead)
        affordable = int(rows * target / seconds)
        self.rows = affordable if seconds > target else max(self.rows, affordable)

    def _fit_overhead(self, rows: int, seconds: float) -> None:
        """Extend the line through the quickest call and this one to a call with no rows."""
        quick, few = self._quickest
        if few and max(rows, few) >= 2 * min(rows, few):
            self._overhead = max((quick * rows - seconds * few) / (rows - few), 0.0)
        self._quickest = min(self._quickest, (seconds, rows))
        self._overhead = min(self._overhead, self._quickest[0])

    @property
    def is_costly(self) -> bool:
        """Whether any call has been worth sharing out."""
        return self._longest >= _SHARE_SECONDS

    def share(self, left: int, workers: int) -> int:
        """Give one worker its share of the rows `left`. Shares shrink, so all finish together."""
        if not self.is_costly:
            return self.rows
        worthwhile = max(_SHARE_SECONDS, _SHARE_OVERHEADS * self._overhead) / self._row_seconds
        return int(min(self.rows, max(left / (2 * workers), worthwhile)))

    def cut(self, start: int, end: int, rows: int, opening: bool) -> int:
        """Choose the end of a slice of about `rows` that begins at `start` and must stop by `end`.

        The opening of a run is cut in the same places however it is run, and shows the cost.
        """
        if opening and start < ALIGNED:
            stop = FEWEST if start < FEWEST else ALIGNED
        elif start + rows >= end:
            stop = end
        elif rows < ALIGNED and self.calls > 1 and self._row_seconds >= _SHARE_SECONDS / FEWEST:
            # An integrand this slow takes its points one by one, so alignment changes no bit.
            stop = start + max(rows, FEWEST)
        else:
            stop = (start + max(rows, ALIGNED)) // ALIGNED * ALIGNED
            if stop - start < FEWEST:
                stop += ALIGNED
        return stop if end - stop >= FEWEST else end
