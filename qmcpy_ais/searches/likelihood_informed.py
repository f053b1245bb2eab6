"""Find the likelihood-informed subspace (Cui et al. 2014), outside which a posterior is its prior.

The subspace spans the gradients of the log-likelihood. The part of those gradients that lies
outside a span bounds the divergence of the approximation (Zahm et al. 2022), so directions are
added until that part is small.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.svd import svd
from qmcpy_ais.searches.ascents import Surface, ascend, laplace

# The fewest gradients in a batch.
_LEAST_BATCH = 4
# A batch has this number of gradients for each direction of the span, if that makes more.
_GRADIENTS_PER_DIRECTION = 1 / 2
# The span is complete when the gradients' mean squared length outside it is at most this.
_MOST_MEAN_SQUARE_OUTSIDE = 0.02
# A span with this share of the dimensions saves nothing, so the whole space is taken.
_FULL_RANK_SHARE = 1 / 2


def informed(surface: Surface, start: Array, basis: Array) -> tuple[Surface, Array, Array]:
    """Extend the orthonormal rows of `basis` until they span the directions that the data inform.

    The first gradient is taken at the point `start`. Each later batch is taken at draws from
    Laplace's approximation on the span so far, with the prior in all other directions.

    Returns:
        The surface on the span, a high point in the coordinates of the span, and the shape of the
        peak there in the form of `Place.directions`.
    """
    d = start.size
    rng = surface.budget.pilots.rng()
    point = basis @ start
    axes = np.eye(len(basis))
    draws, noise_step = start[None], 0.0
    while True:
        # The log-likelihood is the height plus |z|²/2, so its gradient is z plus the height's.
        heights = surface.heights(draws)
        slopes = draws[heights > -np.inf]
        for slope, height in zip(slopes, heights[heights > -np.inf], strict=True):
            slope += surface.parabolas(slope[None], height[None], None, noise_step).slopes[0]
        _, sizes, new = svd(slopes - slopes @ basis.T @ basis, full_matrices=False)
        is_first_batch = len(draws) == 1
        if not is_first_batch and sizes @ sizes <= _MOST_MEAN_SQUARE_OUTSIDE * len(slopes):
            return replace(surface, basis=basis), point, axes

        # Add the directions in which much lies outside the span, and at least the largest one.
        wanted = sizes**2 >= min(_MOST_MEAN_SQUARE_OUTSIDE, sizes.max(initial=0) ** 2)
        whole = np.linalg.qr(np.vstack([basis, new[wanted]]).T, "complete")[0].T
        rank = len(basis) + wanted.sum()
        end = rank if rank < _FULL_RANK_SHARE * d else d
        basis = np.vstack([basis, whole[len(basis) : end]])
        inner = replace(surface, basis=basis)
        point = np.append(point, np.zeros(len(basis) - len(point)))
        axes = block_diag(axes, np.eye(len(basis) - len(axes)))
        if len(basis) == d:
            return inner, point, axes

        path = ascend(inner, point[None], axes, lambda z: np.zeros(len(z), dtype=bool))
        if path:
            top, _ = laplace(inner, path[-1])
            point, axes = top.point, top.directions
        count = max(_LEAST_BATCH, int(_GRADIENTS_PER_DIRECTION * rank))
        factor = np.eye(d) + basis.T @ (axes - np.eye(rank)) @ basis
        draws = point @ basis + rng.standard_normal((count, d)) @ factor
        noise_step = surface.noise_step(draws[0], factor)
