"""This module says how the package compiles a function, and adds a few primitives to Numba."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic as _intrinsic

# Callers of an intrinsic leave out its first argument, which type checkers cannot know.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic


def kernel(function: Callable[..., Any], *liberties: str) -> Callable[..., Any]:
    """Compile a function on its first call, and keep the result on disk where that is possible.

    The compiled function runs without the GIL. Division does not test for zero, and a product may
    fuse with a sum: both let loops vectorize. Unless LLVM's fast-math flags are given as further
    `liberties`, nothing is reordered, so results do not depend on the length of an array.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _refuse
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", *liberties},
        "no_cfunc_wrapper": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the home directory is writable
        return numba.njit(**options)(function)


def _refuse(*arguments: Any) -> None:
    raise ValueError(
        "NUMBA_DISABLE_JIT is set, and the kernels of qmcpy_ais run only compiled. Unset it. To "
        "debug a jitted function of your own, pass its py_func."
    )


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums along a row may be reordered, which lets them vectorize."""
    return kernel(function, "reassoc")


def reducing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `summing_kernel` whose extremes vectorize too. It must never meet NaN."""
    return kernel(function, "reassoc", "nnan", "nsz")


@intrinsic
def to_bits(_context: Any, value: Any) -> Any:
    """Return the bits of a double as an unsigned integer. This works only inside a kernel."""
    return types.uint64(types.float64), _reinterpret


@intrinsic
def from_bits(_context: Any, bits: Any) -> Any:
    """Return the double that has these bits. This works only inside a kernel."""
    return types.float64(types.uint64), _reinterpret


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def polynomial(_context: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a polynomial by Horner's rule, from a tuple with the highest power first.

    The loop is unrolled, so that the calling kernel vectorizes.
    """

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total = builder.extract_value(arguments[1], 0)
        for power in range(1, len(coefficients)):
            product = builder.fmul(total, arguments[0], flags=("contract",))
            term = builder.extract_value(arguments[1], power)
            total = builder.fadd(product, term, flags=("contract",))
        return total

    return types.float64(types.float64, coefficients), emit
