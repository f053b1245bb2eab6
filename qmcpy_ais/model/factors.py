"""A factor of a covariance matrix that is accurate in every coordinate, whatever its units."""

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.kernels.svd import svd

# A factor is mended if a correlation, or a variance as a share of itself, is off by more than this.
_ALLOWED_ERROR = 1e-11
# An eigenproblem may err by this share of the largest variance. A factor that is further off is
# the user's own, and is taken as it is.
_EIGEN_ERROR = 1e-8


def faithful(factor: Array, covariance: Array) -> Array:
    """Return the matrix nearest to `factor` for which `matrix.T @ matrix` is the covariance.

    QMCPy's principal components err by a share of the largest variance, which may be all of the
    smallest. And an eigenvalue that has rounded below 0 gives NaN in its factor.
    """
    failed = np.isnan(factor).any()
    factor = np.nan_to_num(factor)
    errors = abs(factor.T @ factor - covariance)
    deviations = np.sqrt(covariance.diagonal())
    units = np.where(deviations > 0, deviations, 1)
    if (errors <= _ALLOWED_ERROR * np.outer(units, units)).all():
        return factor
    if not failed and errors.max() > _EIGEN_ERROR * covariance.max():
        return factor
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    if variances[0] < -_EIGEN_ERROR * len(units):
        raise ParameterError(
            "The covariance has a negative eigenvalue. Give a positive semidefinite matrix."
        )
    root = np.sqrt(np.maximum(variances, 0))[:, None] * axes.T
    # The orthogonal Procrustes problem keeps the order of the components, where they were right.
    left, _, right = svd(np.clip(factor / units, -1, 1) @ root.T)
    return left @ right @ root * deviations
