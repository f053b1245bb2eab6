"""This module says how the package compiles a function, and adds a few primitives to Numba."""

from collections.abc import Callable
from functools import reduce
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

    The loop is unrolled, so that the calling kernel vectorizes. The even and the odd powers are
    summed apart, so that neither waits for the other.
    """

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def fused(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

        x, series = arguments
        square = builder.fmul(x, x)
        terms = [builder.extract_value(series, k) for k in range(len(coefficients))]
        # The constant comes last, so that a small x adds its part with a single rounding.
        *higher, constant = terms
        odd, even = (
            reduce(lambda total, term: fused(total, square, term), higher[start::2])
            for start in ((len(higher) - 1) % 2, len(higher) % 2)
        )
        return fused(fused(even, x, odd), x, constant)

    return types.float64(types.float64, coefficients), emit
