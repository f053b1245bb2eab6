"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and keep the result on disk where that is possible.

    Division does not test for zero, and a product may fuse with a sum: both let loops vectorize.
    Nothing is reordered, so results do not depend on the length of an array.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the home directory is writable
        return numba.njit(**options)(function)
