"""The arguments that the criteria share, and those that QMCPy's users may bring along."""

import difflib
import inspect
from typing import Any

from numpy.typing import ArrayLike
from qmcpy import AbstractStoppingCriterion

from qmcpy_ais.arrays import Array, FloatOrArray
from qmcpy_ais.checks import ParameterError, as_number
from qmcpy_ais.estimation.tolerance import Tolerance

_BELONGS_TO_SAMPLER = (
    "It belongs to the sampler, as in qp.DigitalNetB2(d, seed=7, replications=16)."
)
# What to tell a user who gives one of these keywords to a criterion.
_CURES = {
    "n_max": "It is called n_limit.",
    "tol": "Give abs_tol or rel_tol.",
    "seed": _BELONGS_TO_SAMPLER,
    "replications": _BELONGS_TO_SAMPLER,
}
# These keywords tune the error bounds and transforms of QMCPy's own criteria. They have no
# counterpart here, and are accepted without effect.
_IGNORED = {
    "inflate",
    "fudge",
    "check_cone",
    "ptransform",
    "errbd_type",
    "order",
    "update_cv_coeffs",
}


class Criterion(AbstractStoppingCriterion):
    """A QMCPy criterion with an absolute and a relative tolerance."""

    error_fun: Any

    def set_tolerance(
        self,
        abs_tol: ArrayLike | None = None,
        rel_tol: ArrayLike | None = None,
        rmse_tol: None = None,
    ) -> None:
        """Change the tolerances that are given, and keep the other."""
        if rmse_tol is not None:
            raise ParameterError("rmse_tol is for multilevel criteria. Give abs_tol or rel_tol.")
        self._set_tolerance(
            self.abs_tol if abs_tol is None else abs_tol,
            self.rel_tol if rel_tol is None else rel_tol,
        )

    def _set_tolerance(self, abs_tol: Any, rel_tol: Any) -> None:
        tolerance = Tolerance.parse(abs_tol, rel_tol, self.error_fun, self.integrand.d_comb)
        self.abs_tol: FloatOrArray = _plain(tolerance.absolute)
        self.rel_tol: FloatOrArray = _plain(tolerance.relative)

    @property
    def _tolerance(self) -> Tolerance:
        return Tolerance.parse(self.abs_tol, self.rel_tol, self.error_fun, self.integrand.d_comb)


def _plain(values: Array) -> FloatOrArray:
    """Return one Python number if all the values are equal, and otherwise a copy of the array."""
    return values.flat[0].item() if values.min() == values.max() else values.copy()


def as_alpha(alpha: Any) -> float:
    """Check `alpha`, the chance of a miss, which is easily mistaken for the confidence."""
    if as_number("alpha", alpha, above=0) > 0.5:
        raise ParameterError(
            f"alpha={alpha} is the chance that the interval misses, not its confidence. "
            "Give at most 0.5, such as 0.05 for 95% confidence."
        )
    return float(alpha)


def refuse_keywords(criterion: type, given: dict[str, Any]) -> None:
    """Refuse keywords that neither the criterion nor QMCPy has, and say what to give instead."""
    for name in given:
        if name in _IGNORED:
            continue
        known = [each for each in inspect.signature(criterion).parameters if each != "others"]
        close = difflib.get_close_matches(name, known, 1)
        guess = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(known)}."
        cure = _CURES.get(name, guess)
        raise ParameterError(f"{criterion.__name__} has no argument {name}. {cure}")
