"""Calling a user's function, and checking what it returns."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model.problem import Response

# BLAS works on blocks of this number of rows, and rounds the remaining rows differently.
ALIGNED = 8
# The fewest points in a call, since many functions drop an axis of length 1.
FEWEST = 2

# The size of a double in bytes.
_DOUBLE_BYTES = 8
# A function that has a wrong idea of its argument raises one of these.
_MISREADINGS = (TypeError, ValueError, IndexError)
_HOW_TO_VECTORIZE = (
    "Write x[:, 0] for the first coordinate, a, b = x.T to unpack them, x.sum(-1) for a sum and "
    "np.where for a branch"
)
_ALONG_ROWS = "lambda x: np.apply_along_axis(f, -1, x)"


def takes_flags(function: Callable[..., Any]) -> bool | None:
    """Tell whether a function takes QMCPy's `compute_flags`; `None` if its signature is silent."""
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters
    except ValueError:  # compiled code may have no signature
        return None
    if "compute_flags" in parameters:
        return True
    return None if any(each.kind is each.VAR_KEYWORD for each in parameters.values()) else False


@dataclass(frozen=True)
class Flagged:
    """An adapter that makes a QMCPy-style function serve as `Problem.respond`.

    Attributes:
        function: The user's function of points `(n, d)`.
        shape: The shape of its outputs at one point.
        takes_flags: Whether it takes `compute_flags`; `None` if only a call can show that.
    """

    function: Callable[..., Any]
    shape: tuple[int, ...]
    takes_flags: bool | None = True

    def __call__(self, x: Array, flags: Mask) -> Response:
        values = call("g", self._offer_flags, self.shape, x, flags).reshape(-1, len(x))
        if np.count_nonzero(flags) < flags.size:
            values[~flags] = 0  # outputs that were not asked for may hold anything
        return Response(values)

    def _offer_flags(self, x: Array, flags: Mask) -> Any:
        """Call the function with `compute_flags` if it takes them, and otherwise without."""
        if self.takes_flags is not False:
            try:
                return self.function(x, compute_flags=flags.reshape(self.shape).copy())
            except TypeError:
                # If the flags were not the cause, the second call raises the same error.
                if self.takes_flags:
                    raise
        return self.function(x)


def call(
    name: str, function: Callable[..., Any], shape: tuple[int, ...], x: Array, *more: Any
) -> Array:
    """Call a user's function at points `(n, d)`, and return real values of shape `(*shape, n)`."""
    return shaped(name, as_real(name, at_rows(name, function, x, *more)), shape, x)


def at_rows(name: str, function: Callable[..., Any], x: Array, *more: Any) -> Any:
    """Call a user's function at points `(n, d)`, and return its result unchecked."""
    try:
        # Non-finite values get a better message than NumPy's, or lie where they cannot matter.
        with np.errstate(all="ignore"):
            return function(x, *more)
    except _MISREADINGS as error:
        _note(
            error,
            name,
            f"one array of shape {x.shape}, a point in each row. Coordinates count from 0, and "
            "x[:, [0]] broadcasts against a vector of observations. If it is not vectorized: "
            f"{_vectorize(name)}",
        )
        raise


def shaped(name: str, values: Array, shape: tuple[int, ...], x: Array) -> Array:
    """Check that a function's values at points `(n, d)` have the shape `(*shape, n)`."""
    if len(x) == 1 and values.squeeze().shape == np.empty(shape).squeeze().shape:
        return values.reshape(*shape, 1)  # SciPy's densities, among others, drop an axis of 1
    if values.shape != (*shape, len(x)):
        raise ParameterError(
            f"{name} returned shape {values.shape} for {len(x)} points of dimension {x.shape[1]}, "
            f"but {(*shape, len(x))} is needed. {_shape_cure(name, values.shape, shape, len(x))}"
        )
    return values


def at_one_point(name: str, function: Callable[[Array], Any], point: Array) -> Any:
    """Call a user's function that is not vectorized, at one point of shape `(d,)`."""
    try:
        return function(point)
    except _MISREADINGS as error:
        _note(
            error,
            name,
            f"one point of shape {point.shape}, since vectorized=False. Write x[0] for the first "
            "coordinate, or unpack it as a, b = x.",
        )
        raise


def _note(error: Exception, name: str, given: str) -> None:
    """Add a note of what a function was given to its error, unless the error has such a note."""
    opening = f"{name} was given"
    if not any(note.startswith(opening) for note in getattr(error, "__notes__", ())):
        error.add_note(f"{opening} {given}")


def as_real(name: str, result: Any) -> Array:
    """Convert a user's result to floats. They are a copy, since the user may reuse the array."""
    if isinstance(result, float):  # as from a function of one point, which is called very often
        return cast(Array, np.float64(result))
    if result is None:
        raise ParameterError(f"{name} returned None. Return one value for each point.")
    try:
        # What a masked array hides is not a value.
        values = (
            result.astype(float).filled(np.nan) if np.ma.is_masked(result) else np.asarray(result)
        )
        if values.dtype.kind != "c":
            # Floats of less precision keep their type, which says how far they are rounded.
            short = values.dtype.kind == "f" and values.itemsize < _DOUBLE_BYTES
            return np.array(values, dtype=values.dtype if short else float, order="C")
    except (TypeError, ValueError) as error:
        raise ParameterError(
            f"{name} did not return an array of real numbers ({error}). "
            "Return one number for each output at each point."
        ) from None
    raise ParameterError(
        f"{name} returned complex values. Return the parts as two outputs: "
        "np.stack([y.real, y.imag]), with dimension_indv=(2,)."
    )


def _vectorize(name: str) -> str:
    """Say how to vectorize the function `name`, or how to do without."""
    cure = "give vectorized=False" if name == "limit_state" else f"wrap it as {_ALONG_ROWS}"
    return f"{_HOW_TO_VECTORIZE}, or {cure}."


def _shape_cure(name: str, got: tuple[int, ...], shape: tuple[int, ...], n: int) -> str:
    """Say how to mend a function that has returned the shape `got` in place of `(*shape, n)`."""
    if n not in got:
        given = "It gets an array of shape (n, d), a point in each row."
        return f"It is not vectorized. {given} {_vectorize(name)}"
    if name == "limit_state":
        return (
            f"Return a number for each point, or shape ({n}, m) for m margins in series, as "
            "np.column_stack gives."
        )
    if name != "g":
        terms = (
            "the log-likelihoods of observations" if name.startswith("log_") else "several terms"
        )
        order = " In SelfNormalized, g comes before log_weight." if name == "log_weight" else ""
        return (
            "Return one number for each point: x[:, 0] takes a coordinate, and a sum over the "
            f"last axis joins {terms}.{order}"
        )
    if got[-1] == n:
        return f"Declare these outputs with dimension_indv={got[:-1]}."
    if got == (n, *shape):
        return "Outputs come first and points last: return np.moveaxis(y, 0, -1)."
    return (
        "Reduce over the last axis, as x.sum(-1) or x[:, 0] do. For several outputs, "
        "put them first and declare them with dimension_indv."
    )
