"""The multivariate Student law and its copula, as maps of independent standard normals.

As in QMCPy, each coordinate inverts its distribution given the earlier ones (Rosenblatt 1952). On
the axes of the shape's Cholesky factor, that is Student's law with one more degree of freedom for
each earlier coordinate, and with a scale that grows with their squares.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.kernels.student import LEAST_TAIL, student_quantile, student_score
from qmcpy_ais.model.spaces import Limits, Linear, Space

# A coordinate is held at this size, so that a sum of squares stays finite.
_LARGEST = 1e150


@dataclass(frozen=True, eq=False)
class Student(Space):
    """This is the image under `linear` of a spherical Student law with `df` degrees of freedom."""

    df: float
    linear: Linear

    @quietly
    def points(self, z: Array) -> tuple[Array, float]:
        rows = z.T.copy()
        squares = np.full(len(z), self.df)  # the degrees of freedom, plus the earlier squares
        for j, row in enumerate(rows):
            t = student_quantile(self.df + j, row) * np.sqrt(squares / (self.df + j))
            squares += np.clip(t, -_LARGEST, _LARGEST, out=row) ** 2
        return self.linear.points(rows.T)

    def principal_axes(self, count: int) -> Array | None:
        return self.linear.principal_axes(count)

    @cached_property
    def limits(self) -> Limits:
        shape = 2, self.linear.offset.size
        return Limits(np.full(shape, -ndtri(LEAST_TAIL)), np.zeros(shape, dtype=bool))


class StudentCopula(Student):
    """Its points are the normal scores of a `Student` law whose shape is a correlation matrix."""

    @quietly
    def points(self, z: Array) -> tuple[Array, float]:
        return student_score(self.df, super().points(z)[0]), 0.0
