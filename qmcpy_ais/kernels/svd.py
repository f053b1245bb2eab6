"""The singular value decomposition that every fit uses."""

import numpy as np
import scipy.linalg

from qmcpy_ais.arrays import Array


def svd(matrix: Array, full_matrices: bool = True) -> tuple[Array, Array, Array]:
    """Return the left vectors, the singular values and the right vectors, as NumPy does.

    NumPy's divide and conquer now and then fails on a finite matrix of low rank, such as one of
    gradients. QR iteration is slower, but converges on those.
    """
    try:
        left, sizes, right = np.linalg.svd(matrix, full_matrices=full_matrices)
    except np.linalg.LinAlgError:
        left, sizes, right = scipy.linalg.svd(matrix, full_matrices, lapack_driver="gesvd")
    return left, sizes, right
