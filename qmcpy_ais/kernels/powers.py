"""Round a count to a power of 2. These are the sizes at which point sets are even."""

import numpy as np


def power_below(n: float) -> int:
    """Return the largest power of 2 that is at most `n`, or 0 if `n` is below 1."""
    return 1 << int(n).bit_length() >> 1


def power_above(n: float) -> int:
    """Return the least power of 2 that is at least `n`."""
    return 1 << (int(np.ceil(n)) - 1).bit_length()
