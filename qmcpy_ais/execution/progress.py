"""The progress bar of a long run."""

import sys
import time
from typing import Any

import numpy as np

from qmcpy_ais.estimation.tolerance import Tolerance
from qmcpy_ais.estimation.verdict import Verdict

_DELAY_SECONDS = 2.0
_REDRAW_SECONDS = 0.1


class ProgressBar:
    """Evaluations, the estimate, and its error against the tolerance, on standard error.

    Args:
        tolerance: That of the run.
        n_limit: Its budget.
        wanted: `None` shows it after a delay, and only where someone is watching.
    """

    def __init__(self, tolerance: Tolerance, n_limit: int, wanted: bool | None) -> None:
        self._tolerance, self._n_limit, self._wanted = tolerance, n_limit, wanted
        self._next = time.perf_counter() + {None: _DELAY_SECONDS, True: 0.0, False: np.inf}[wanted]
        self._bar: Any = None

    @property
    def is_due(self) -> bool:
        """Whether to draw now."""
        return time.perf_counter() >= self._next

    def draw(self, n_total: int, verdict: Verdict | None) -> None:
        """Show where the run stands."""
        if self._bar is None and not (self._wanted or _is_watched()):
            self._next = np.inf
            return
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
        """Of several solutions, the one that is farthest from its tolerance."""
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
    """Whether standard error is a terminal or a notebook's cell."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())
