"""The progress bar of a long run."""

import sys
import time
from typing import Any

import numpy as np

from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.estimation.verdict import Verdict

# A run that is over within this many seconds shows no bar, unless the user has asked for one.
_DELAY_SECONDS = 2.0
# The least time between two drawings of the bar, in seconds.
_REDRAW_SECONDS = 0.1


class ProgressBar:
    """A bar on standard error, with the evaluations, the estimate, its error and the tolerance.

    Args:
        tolerance: The tolerance of the run.
        n_limit: The most evaluations that the run may spend.
        wanted: Whether to show it. `None` does so after a delay, if someone is watching.
    """

    def __init__(self, tolerance: Tolerance, n_limit: int, wanted: bool | None) -> None:
        self._tolerance, self._n_limit = tolerance, n_limit
        self._bar: Any = None
        if wanted is None:
            self._next = time.perf_counter() + _DELAY_SECONDS if _is_watched() else np.inf
        else:
            self._next = 0.0 if wanted else np.inf

    @property
    def is_due(self) -> bool:
        """Whether to draw now."""
        return time.perf_counter() >= self._next

    def draw(self, n_total: int, verdict: Verdict | None) -> None:
        """Show where the run stands."""
        if self._bar is None:
            self._bar = self._open(n_total, self._describe(verdict))
        self._bar.n = n_total
        self._bar.set_postfix_str(self._describe(verdict))
        self._next = time.perf_counter() + _REDRAW_SECONDS

    def close(self, n_total: int, verdict: Verdict | None) -> None:
        """Leave the last state on the screen."""
        if self._bar is not None:
            self.draw(n_total, verdict)
            self._bar.close()

    def _open(self, n_total: int, text: str) -> Any:
        # The plain bar also works in notebooks, where the other kind warns if it lacks widgets.
        from tqdm import tqdm

        # Only a run that spends its budget knows where it will end.
        total = self._n_limit if self._tolerance.is_zero else None
        layout = "{n_fmt} evaluations [{elapsed}{postfix}]"
        if total:
            layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]"
        style: dict[str, Any] = {"unit_scale": True, "bar_format": layout, "smoothing": 0}
        return tqdm(total=total, initial=n_total, postfix=text, **style)

    def _describe(self, verdict: Verdict | None) -> str:
        """Describe the solution, or of several the one that is farthest from its tolerance."""
        if verdict is None:
            return "no estimate yet"
        worst, tolerance = verdict.excess.argmax(), self._tolerance
        solution, low, high = (a.flat[worst] for a in (verdict.solution, verdict.low, verdict.high))
        if solution == low == high == 0:
            return "only zeros so far"
        text = f"estimate {solution:.7g} +/- {max(high - solution, solution - low):.1e}"
        if tolerance.is_zero:
            return text
        return f"{text}, tolerance {np.ravel(tolerance.at(verdict.solution))[worst]:.1e}"


def _is_watched() -> bool:
    """Say whether standard error is a terminal or a notebook's cell."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())
