"""A shear bends the first axis so that it follows a curved boundary."""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, freeze
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.kernels.maps import weighted_squares
from qmcpy_ais.proposals.base import Proposal


@dataclass(frozen=True, eq=False)
class Shear(Proposal):
    """A shear adds Σ curvatureⱼ·(yⱼ² − 1)/2 to the first coordinate, for the next coordinates yⱼ.

    A kink or a jump on that paraboloid then depends on the first coordinate of the noise alone,
    where a point set is at its best. The map keeps volumes.

    Args:
        d: The dimension.
        curvature: The curvatures along coordinates 1 to k, shape `(k,)` with k < d.
    """

    d: int
    curvature: Array

    def __post_init__(self) -> None:
        freeze(self, curvature=self.curvature)
        if self.curvature.ndim != 1 or self.curvature.size >= self.d:
            raise ParameterError(
                f"curvature has shape {self.curvature.shape}. Give at most {self.d - 1} numbers."
            )

    @property
    def span(self) -> int:
        return self.curvature.size + 1

    def rise(self, y: Array) -> Array:
        """Return what the shear adds to the first coordinate of each row of `y`."""
        self._check_width(y)
        total = np.empty(len(y))
        weighted_squares(self.curvature, np.ascontiguousarray(y), total)
        return (total - self.curvature.sum()) / 2

    def push(self, noise: Array) -> tuple[Array, Array]:
        rise = self.rise(noise)
        log_weight = -rise * (noise[:, 0] + rise / 2)
        noise[:, 0] += rise
        return noise, log_weight

    def pull(self, z: Array) -> tuple[Array, Array]:
        rise = self.rise(z)
        noise = z.copy()
        noise[:, 0] -= rise
        return noise, -rise * (noise[:, 0] + rise / 2)

    def __str__(self) -> str:
        return f"shear {self.curvature.size}"
