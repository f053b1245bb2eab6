"""Checks of what users type. Each returns the value in its plain form or says how to mend it."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qmcpy.util import ParameterError

# A number of points or evaluations. It may be typed as a float, such as `1e6`.
Count = int | float | np.integer


def _is_real(value: Any) -> bool:
    """Tell whether a value is a real number. `True` and `False` do not count."""
    return isinstance(value, Real) and not isinstance(value, bool)


def as_number(name: str, value: Any, *, above: float = -math.inf, below: float = math.inf) -> float:
    """Check that a value is a real number strictly between two bounds."""
    if _is_real(value) and above < float(value) < below:
        return float(value)
    limits = []
    if above > -math.inf:
        limits.append(f" above {above:g}")
    if below < math.inf:
        limits.append(f" below {below:g}")
    raise ParameterError(
        f"{name}={value!r} is not allowed. Give a finite number{' and'.join(limits)}."
    )


def as_numbers(name: str, value: Any) -> float | NDArray[np.float64]:
    """Check that a value is one finite number, or an array of finite numbers in any shape."""
    entries = np.array(value, dtype=object)
    if not entries.size:
        raise ParameterError(f"{name} is empty. Give a number, or an array of numbers.")
    numbers = np.reshape([as_number(name, each) for each in entries.flat], entries.shape)
    return numbers if numbers.ndim else float(numbers)


def as_count(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> int:
    """Check that a value is a whole number in a range. It may be typed as a float such as `1e6`."""
    if not _is_real(value) or value % 1 != 0:
        raise ParameterError(f"{name}={value!r} is not a whole number. Give one, at least {least}.")
    count = int(value)
    if count < least:
        raise ParameterError(f"{name}={count} is too small. Give at least {least}.")
    if count > most:
        raise ParameterError(f"{name}={count} is too large. Give at most {most}.")
    return count


def as_index(name: str, value: Any, size: int) -> int:
    """Check that a value is an index from 0 to `size - 1`."""
    index = as_count(name, value, least=0)
    if index >= size:
        raise ParameterError(
            f"{name}={index} is too large. Count from 0, and give at most {size - 1}."
        )
    return index


def as_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Check that a value is one of the lower-case `choices`, typed in any letter case."""
    names = list(choices)
    if isinstance(value, str) and (choice := value.lower().replace("-", "_")) in names:
        return choice
    raise ParameterError(f"{name}={value!r} is unknown. Choose from {', '.join(map(repr, names))}.")


def as_function(name: str, value: Any) -> Any:
    """Check that a value can be called."""
    if not callable(value):
        raise ParameterError(
            f"{name} is of type {type(value).__name__}, not a function. Check the order of the "
            "arguments, and give a function of points (n, d), such as lambda x: x.sum(-1)."
        )
    return value


def as_vector(name: str, value: Any, d: int) -> NDArray[np.float64]:
    """Return `d` finite numbers, given one for all coordinates or one for each."""
    try:
        given = np.asarray(value, dtype=float)
        vector = np.full(d, given) if given.ndim < 2 else np.broadcast_to(given, (d,)).copy()
    except (TypeError, ValueError):
        raise ParameterError(
            f"{name}={value!r} does not fit {d} coordinates. Give one number, or a list of {d}."
        ) from None
    if not np.isfinite(vector).all():
        raise ParameterError(f"{name}={value!r} holds NaN or inf. Give finite numbers.")
    return vector
