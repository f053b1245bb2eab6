"""A decomposition must not end a run."""

import numpy as np
import pytest

from qmcpy_ais.kernels.svd import svd


@pytest.mark.parametrize(("full", "rows"), [(True, 7), (False, 4)])
def test_a_matrix_on_which_numpy_gives_up_is_decomposed_all_the_same(full, rows, monkeypatch):
    """Which matrices those are depends on the processor, so NumPy is made to give up."""

    def give_up(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", give_up)
    matrix = np.random.default_rng(7).standard_normal((4, 7))
    left, sizes, right = svd(matrix, full_matrices=full)
    assert right.shape == (rows, 7) and np.allclose(right @ right.T, np.eye(rows))
    assert np.allclose(left * sizes @ right[:4], matrix)
