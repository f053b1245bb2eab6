"""The error that the user allows in each solution."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_choice

# How each named `error_fun` combines the absolute and the relative allowance.
_ERROR_FUNCTIONS = {"either": np.maximum, "both": np.minimum}
# The absolute tolerance of a user who gives no tolerance at all.
_DEFAULT_ABS_TOL = 0.01


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The error that is allowed at a true value: QMCPy's `error_fun(value, abs_tol, rel_tol)`."""

    absolute: Array
    relative: Array
    error_fun: str | Callable[..., Any]

    @classmethod
    def parse(
        cls, abs_tol: Any, rel_tol: Any, error_fun: Any, shape: tuple[int, ...]
    ) -> "Tolerance":
        """Check the tolerances that a user typed, and broadcast them to the solutions' shape.

        If only one tolerance is given, the other is 0. If neither is, `abs_tol` is 0.01.
        """
        if abs_tol is None:
            abs_tol = _DEFAULT_ABS_TOL if rel_tol is None else 0.0
        absolute = _as_tolerance("abs_tol", abs_tol, shape)
        relative = _as_tolerance("rel_tol", 0.0 if rel_tol is None else rel_tol, shape)
        if not callable(error_fun):
            error_fun = as_choice("error_fun", error_fun, _ERROR_FUNCTIONS)
        if error_fun == "both" and absolute.any() != relative.any():
            raise ParameterError(
                "error_fun='BOTH' with one tolerance at 0 can never be met. "
                "Give both abs_tol and rel_tol, or leave error_fun at 'EITHER'."
            )
        return cls(absolute, relative, error_fun)

    @cached_property
    def is_zero(self) -> bool:
        """Whether no error is allowed, which asks the run to spend its whole budget."""
        return not (callable(self.error_fun) or self.absolute.any() or self.relative.any())

    def at(self, value: Array) -> Array:
        """Return the error that is allowed if `value` is the true value."""
        if callable(self.error_fun):
            return _as_allowed(self.error_fun(value, self.absolute, self.relative), value)
        return _ERROR_FUNCTIONS[self.error_fun](self.absolute, self.relative * abs(value))

    def excess(self, solution: Array, low: Array, high: Array) -> Array:
        """Return the error at the worse end of an interval, in tolerances. At most 1 means met."""
        with np.errstate(all="ignore"):
            below = np.where(solution == low, 0.0, (solution - low) / self.at(low))
            above = np.where(solution == high, 0.0, (high - solution) / self.at(high))
        return np.fmin(np.maximum(below, above), np.inf)


def width(low: Array, high: Array) -> Any:
    """Return the widths of intervals. Equal ends give 0, even those of an infinite quantile."""
    with np.errstate(invalid="ignore"):
        return np.where(low == high, 0.0, high - low)[()]


def _as_allowed(result: Any, value: Array) -> Array:
    """Check what a user's `error_fun` returned for the solution `value`."""
    with contextlib.suppress(TypeError, ValueError):
        allowed = np.broadcast_to(np.asarray(result, dtype=float), np.shape(value))
        if ((allowed >= 0) | ~np.isfinite(value)).all():
            return allowed
    raise ParameterError(
        f"error_fun returned {result!r} for the solution {value}. Return the error allowed in each "
        "solution, at least 0, as np.maximum(abs_tol, rel_tol * abs(solution)) does."
    )


def _as_tolerance(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Check one tolerance, and return it as an array of the solutions' shape."""
    if type(value) is float and 0 <= value < np.inf:
        return np.full(shape, value)
    try:
        if isinstance(value, str | bool) or np.iscomplexobj(value):
            raise TypeError
        array = np.broadcast_to(np.asarray(value, dtype=float), shape)
    except (TypeError, ValueError):
        each = f", or an array of shape {shape} with one for each solution" if shape else ""
        raise ParameterError(f"{name}={value!r} is not usable. Give a number{each}.") from None
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ParameterError(
            f"{name}={value!r} is negative or not finite. Give a positive number, "
            "or 0 to switch this tolerance off."
        )
    return array
