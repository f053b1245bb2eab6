"""The directions that the data inform (Cui et al. 2014): elsewhere a posterior is its prior.

They span the gradients of the log-likelihood. What a span leaves of those gradients bounds the
divergence of the approximation (Zahm et al. 2022), so directions are added until that is small.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from qmcpy_ais.arrays import Array
from qmcpy_ais.searches.ascents import Surface, ascend, differences, laplace

# Gradients come in batches of so many, or of this share of the rank. Their mean square outside the
# span may be this.
_BATCH, _SHARE, _LEFT = 4, 1 / 2, 0.02
# A rank above this share of the dimension saves nothing.
_FULL = 1 / 2


def informed(surface: Surface, start: Array, basis: Array) -> tuple[Surface, Array, Array]:
    """The surface on a span that holds a `basis`; a high point there, and its directions."""
    d, rng = start.size, surface.budget.pilots.rng()
    point, axes, draws = basis @ start, np.eye(len(basis)), start[None]
    while True:
        heights = surface.heights(draws)
        slopes = draws[heights > -np.inf]  # the prior's part, to which the target's is added
        for slope, height in zip(slopes, heights[heights > -np.inf], strict=True):
            slope += differences(surface, slope[None], height[None], np.eye(d)[None])[0][0]
        _, sizes, new = np.linalg.svd(slopes - slopes @ basis.T @ basis, full_matrices=False)
        if len(draws) > 1 and sizes @ sizes <= _LEFT * len(slopes):
            return replace(surface, basis=basis), point, axes
        wanted = sizes**2 >= min(_LEFT, sizes.max(initial=0) ** 2)
        whole = np.linalg.qr(np.vstack([basis, new[wanted]]).T, "complete")[0].T
        rank = len(basis) + wanted.sum()
        basis = np.vstack([basis, whole[len(basis) : rank if rank < _FULL * d else d]])
        inner = replace(surface, basis=basis)
        point = np.append(point, np.zeros(len(basis) - len(point)))
        axes = block_diag(axes, np.eye(len(basis) - len(axes)))
        if len(basis) == d:
            return inner, point, axes
        if path := ascend(inner, point[None], axes, lambda z: np.zeros(len(z), dtype=bool)):
            point, _, _, axes = laplace(inner, path[-1])[0]
        noise = rng.standard_normal((max(_BATCH, int(_SHARE * rank)), d))
        draws = noise + (point + noise @ basis.T @ (axes - np.eye(rank))) @ basis
